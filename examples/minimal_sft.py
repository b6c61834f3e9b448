"""Stage 1 in one short file: fine-tune a language model on the response tokens of prompt/completion rows.

A deduplicated Pythia never saw its end token, and is slow to learn it here. sft.py fits that token first.
"""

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
from transformers import AutoModelForCausalLM, AutoTokenizer

RANK = int(os.environ.get("RANK", 0))
WORLD_SIZE = int(os.environ.get("WORLD_SIZE", 1))
DEVICE = torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if torch.cuda.is_available() else "cpu")
Tokens = list[int]


@dataclass
class Args:
    model: str = "EleutherAI/pythia-1b-deduped"  # the base model
    dataset: str = "trl-lib/tldr"  # a Hub id, or a JSON Lines, CSV or Parquet file
    output_dir: Path = Path("runs/sft")  # receives the model and metrics.jsonl
    learning_rate: float = 3e-6  # the peak of a cosine schedule
    batch_size: int = 128  # rows per step, over all ranks
    micro_batch_size: int = 16  # rows per forward pass
    max_steps: int | None = None  # by default, one pass over the rows
    seed: int = 0  # seeds the order of the rows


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


def pad(rows: list[Tokens], value: int = 0, side: str = "right") -> torch.Tensor:
    return torch.nn.utils.rnn.pad_sequence([torch.tensor(row) for row in rows], True, value, side).to(DEVICE)


def micro_batches(examples: list[tuple[Tokens, Tokens]], size: int) -> list[list[tuple[Tokens, Tokens]]]:
    """Only rows of about one length go together, so that little is padding."""
    by_length: dict[int, list] = {}
    for prompt, response in examples:
        by_length.setdefault(len(prompt + response) // 64, []).append((prompt, response))
    return [alike[first : first + size] for alike in by_length.values() for first in range(0, len(alike), size)]


def summed_loss(model: Any, examples: list[tuple[Tokens, Tokens]]) -> torch.Tensor:
    """Padding is on the right, where a causal model cannot see it, so no attention mask is needed."""
    ids = pad([prompt + response[:-1] for prompt, response in examples])
    targets = pad([[-100] * (len(prompt) - 1) + response for prompt, response in examples], -100)
    is_target = targets >= 0  # only these positions go on to the output layer
    with model.get_output_embeddings().register_forward_pre_hook(lambda _, inputs: inputs[0][is_target]):
        logits = model(ids, use_cache=False).logits  # [N, V]
    return F.cross_entropy(logits, targets[is_target], reduction="sum")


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
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        if (args.output_dir / "config.json").exists():
            raise ValueError(f"{args.output_dir} holds a finished run, so choose another --output-dir")
        rows, _ = load_rows(args.dataset, "prompt", "completion")
        tokenizer = AutoTokenizer.from_pretrained(args.model)
        model = AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32).to(DEVICE)  # without dropout
        examples = [tokenize(tokenizer, row["prompt"], row["completion"]) for row in rows if row["completion"].strip()]
        examples = [example for example in examples if all(0 < len(ids) <= 512 for ids in example)]
        if not examples:
            raise ValueError("every row has a part that is empty or over 512 tokens")
    except Exception as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise SystemExit(f"error: {cause}. The full sft.py takes more kinds of input") from None
    if WORLD_SIZE > 1:
        dist.init_process_group(device_id=DEVICE if DEVICE.type == "cuda" else None)
    args.output_dir.mkdir(parents=True, exist_ok=True)
    log = open(args.output_dir / "metrics.jsonl" if RANK == 0 else os.devnull, "w", buffering=1)  # noqa: SIM115

    print(f"{len(examples)} rows; dropped {len(rows) - len(examples)} with a part that is empty or over 512 tokens")
    num_steps = args.max_steps or math.ceil(len(examples) / args.batch_size)
    model.get_input_embeddings().sparse = True  # faster: a pass writes a gradient for only the tokens that it read
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.0, fused=True)
    epochs = (np.random.default_rng([args.seed, epoch]) for epoch in itertools.count())
    shuffled = (examples[at] for epoch in epochs for at in epoch.permutation(len(examples)))  # made only as it is read

    for step in trange(1, num_steps + 1, disable=RANK > 0):
        batch = [next(shuffled) for _ in range(args.batch_size)]
        num_tokens = sum(len(response) for _, response in batch)
        loss = torch.zeros((), device=DEVICE)
        for micro_batch in micro_batches(batch[RANK::WORLD_SIZE], args.micro_batch_size):
            part = summed_loss(model, micro_batch) / num_tokens
            part.backward()
            loss += part.detach()
        if WORLD_SIZE > 1:
            dist.all_reduce(loss)
        cosine = (1 + math.cos(math.pi * (step - 1) / num_steps)) / 2
        grad_norm = update(model, optimizer, args.learning_rate * cosine)
        print(json.dumps({"step": step, "loss": loss.item(), "grad_norm": grad_norm}), file=log)

    torch.nn.utils.get_total_norm(model.parameters(), error_if_nonfinite=True)  # save only finite weights
    if RANK == 0:
        tokenizer.save_pretrained(args.output_dir)
        model.save_pretrained(args.output_dir)
    if WORLD_SIZE > 1:
        dist.destroy_process_group()


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
