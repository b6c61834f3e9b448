"""Stage 3 in one short file: train a reward model on prompt/chosen/rejected rows, with the Bradley-Terry loss."""

import hashlib
import itertools
import json
import math
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
import tyro
from datasets import load_dataset
from tqdm import trange
from transformers import AutoModelForSequenceClassification, AutoTokenizer, logging

RANK = int(os.environ.get("RANK", 0))
WORLD_SIZE = int(os.environ.get("WORLD_SIZE", 1))
DEVICE = torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if torch.cuda.is_available() else "cpu")
Tokens = list[int]


@dataclass
class Args:
    model: str = "runs/sft"  # the language model to start from
    dataset: str = "runs/prefs/prefs.jsonl"  # a Hub id, or a JSON Lines, CSV or Parquet file
    output_dir: Path = Path("runs/rm")  # receives the model and metrics.jsonl
    learning_rate: float = 2e-5  # the peak of a cosine schedule, after 3% of the steps
    batch_size: int = 128  # pairs per step, over all ranks
    micro_batch_size: int = 8  # pairs per forward pass
    max_steps: int | None = None  # by default, one pass over the pairs
    seed: int = 0  # seeds the order of the pairs, and the head


def load_rows(source: str, *columns: str) -> tuple[list[dict], list[dict]]:
    """The training rows, and the held-out ones: the validation split, or a tenth of the prompts by their hash."""
    kind = Path(source).suffix[1:].replace("jsonl", "json")
    data = load_dataset(kind, data_files=source) if kind in ("json", "csv", "parquet") else load_dataset(source)
    rows = data["train"].to_list()
    if not all(isinstance(row.get(name), str) for row in rows for name in columns):
        raise ValueError(f"every row of {source} needs text in the columns {columns}")
    prompts = {row["prompt"] for row in rows}
    if "validation" in data:
        return rows, [row for row in data["validation"] if row["prompt"] not in prompts]
    by_hash = sorted(prompts, key=lambda prompt: hashlib.sha256(json.dumps(["held out", prompt]).encode()).digest())
    held = set(by_hash[: min(max(len(prompts) // 10, 1), 1024)])
    return [row for row in rows if row["prompt"] not in held], [row for row in rows if row["prompt"] in held]


def tokenize(tokenizer: Any, prompt: str, response: str = "") -> tuple[Tokens, Tokens]:
    """The prompt's ids, after any start token, and the response's, with the end token."""
    encode = partial(tokenizer.encode, add_special_tokens=False, split_special_tokens=True)
    start = [tokenizer.bos_token_id] if tokenizer.encode("a")[0] == tokenizer.bos_token_id else []
    before = "\n" if len(encode("\n")) > 1 else ""  # SentencePiece would put a space before a text that stands alone
    return start + encode(prompt), encode(before + response)[len(encode(before)) :] + [tokenizer.eos_token_id]


def tokenize_pairs(tokenizer: Any, rows: list[dict]) -> list[list[Tokens]]:
    pairs = []
    for row in rows:
        prompt, chosen = tokenize(tokenizer, row["prompt"], row["chosen"])
        _, rejected = tokenize(tokenizer, row["prompt"], row["rejected"])
        if chosen != rejected and max(len(prompt), len(chosen), len(rejected)) <= 512:
            pairs.append([prompt + chosen, prompt + rejected])
    print(f"{len(pairs)} pairs; dropped {len(rows) - len(pairs)} with equal sides, or a part over 512 tokens")
    return pairs


def pad(rows: list[Tokens], value: int = 0, side: str = "right") -> torch.Tensor:
    return torch.nn.utils.rnn.pad_sequence([torch.tensor(row) for row in rows], True, value, side).to(DEVICE)


def rewards_of(model: Any, rows: list[Tokens]) -> torch.Tensor:
    """Each is read at its row's end token. Only rows of about one length go together, so that little is padding."""
    rewards = torch.zeros(len(rows), device=DEVICE)
    for length in {len(row) // 32 for row in rows}:
        alike = [at for at, row in enumerate(rows) if len(row) // 32 == length]
        ids = pad([rows[at] for at in alike], model.config.pad_token_id)
        rewards[alike] = model(ids, use_cache=False).logits[:, 0]
    return rewards


def score_pairs(args: Args, model: Any, pairs: list[list[Tokens]]) -> list[float]:
    """The mean loss, accuracy and reward over all ranks. With gradients on, it also adds this rank's gradient."""
    share = sorted(pairs, key=lambda pair: max(map(len, pair)))[RANK::WORLD_SIZE]  # less padding
    sums = torch.zeros(3, device=DEVICE)
    for first in range(0, len(share), args.micro_batch_size):
        rewards = rewards_of(model, sum(share[first : first + args.micro_batch_size], [])).view(-1, 2)
        margins = rewards[:, 0] - rewards[:, 1]
        loss = -F.logsigmoid(margins).sum()
        if loss.requires_grad:
            (loss / len(pairs)).backward()
        sums += torch.stack([loss, (margins > 0).sum(), rewards.mean(1).sum()]).detach()
    if WORLD_SIZE > 1:
        dist.all_reduce(sums)
    return (sums / len(pairs)).tolist()


def update(model: Any, optimizer: Any, learning_rate: float) -> float:
    """Sum the gradients over the ranks, clip them and apply them. Returns their norm."""
    for parameter in model.parameters():
        parameter.grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad.to_dense()
        if WORLD_SIZE > 1:
            dist.all_reduce(parameter.grad)
    norm = torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0, error_if_nonfinite=True)
    for group in optimizer.param_groups:
        group["lr"] = learning_rate
    optimizer.step()
    optimizer.zero_grad()
    return norm.item()


def main(args: Args) -> None:
    logging.set_verbosity_error()  # it would warn of the new head, and that we pass no attention mask
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        if (args.output_dir / "config.json").exists():
            raise ValueError(f"{args.output_dir} holds a finished run, so choose another --output-dir")
        splits = load_rows(args.dataset, "prompt", "chosen", "rejected")
        tokenizer = AutoTokenizer.from_pretrained(args.model)
        model = AutoModelForSequenceClassification.from_pretrained(args.model, num_labels=1, dtype=torch.float32)
        generator = torch.Generator().manual_seed(args.seed)
        torch.nn.init.normal_(model.score.weight, std=(model.score.in_features + 1) ** -0.5, generator=generator)
        pairs, held_out = (tokenize_pairs(tokenizer, rows) for rows in splits)
        if not (pairs and held_out):
            raise ValueError("every training or held-out pair has equal sides, or a part over 512 tokens")
    except Exception as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise SystemExit(f"error: {cause}. The full train_rm.py takes more kinds of input") from None
    if WORLD_SIZE > 1:
        dist.init_process_group(device_id=DEVICE if DEVICE.type == "cuda" else None)
    args.output_dir.mkdir(parents=True, exist_ok=True)
    log = open(args.output_dir / "metrics.jsonl" if RANK == 0 else os.devnull, "w", buffering=1)  # noqa: SIM115

    model.config.pad_token_id = int(tokenizer.eos_token_id == 0)  # any token but the end token will do
    matrices = [weight for weight in model.to(DEVICE).parameters() if weight.ndim > 1]
    vectors = [weight for weight in model.parameters() if weight.ndim <= 1]
    groups = [{"params": matrices, "weight_decay": 0.1}, {"params": vectors, "weight_decay": 0.0}]
    model.get_input_embeddings().sparse = True  # faster: a pass writes a gradient for only the tokens that it read
    optimizer = torch.optim.AdamW(groups, fused=True)
    num_steps = args.max_steps or math.ceil(len(pairs) / args.batch_size)
    warmup = math.ceil(0.03 * num_steps)
    epochs = (np.random.default_rng([args.seed, epoch]) for epoch in itertools.count())
    shuffled = (pairs[at] for epoch in epochs for at in epoch.permutation(len(pairs)))  # made only as it is read

    for step in trange(1, num_steps + 1, disable=RANK > 0):
        loss, accuracy, _ = score_pairs(args, model, [next(shuffled) for _ in range(args.batch_size)])
        cosine = (1 + math.cos(math.pi * (step - 1 - warmup) / max(num_steps - warmup, 1))) / 2
        grad_norm = update(model, optimizer, args.learning_rate * (step / warmup if step <= warmup else cosine))
        print(json.dumps({"step": step, "loss": loss, "accuracy": accuracy, "grad_norm": grad_norm}), file=log)

    with torch.no_grad():
        _, accuracy, mean = score_pairs(args, model, held_out)
    print(f"held-out accuracy {accuracy:.2f} on {len(held_out)} pairs")
    model.config.update({"reward_mean": mean, "reward_rules": 4})  # later stages subtract the mean; see docs/stages.md
    torch.nn.utils.get_total_norm(model.parameters(), error_if_nonfinite=True)  # save only finite weights
    if RANK == 0:
        tokenizer.save_pretrained(args.output_dir)
        model.save_pretrained(args.output_dir)
    if WORLD_SIZE > 1:
        dist.destroy_process_group()


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
