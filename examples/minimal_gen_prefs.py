"""Stage 2 in one short file: sample pairs of responses to each prompt, and let the gold say which is better."""

import hashlib
import json
import os
import runpy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
import tyro
from datasets import load_dataset
from tqdm import trange
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer, GenerationConfig

RANK = int(os.environ.get("RANK", 0))
WORLD_SIZE = int(os.environ.get("WORLD_SIZE", 1))
DEVICE = torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if torch.cuda.is_available() else "cpu")
Tokens = list[int]


@dataclass
class Args:
    policy: str = "runs/sft"  # the model to sample from
    dataset: str = "trl-lib/tldr"  # a Hub id, or a JSON Lines, CSV or Parquet file
    gold: str = "Skywork/Skywork-Reward-Llama-3.1-8B-v0.2"  # a reward model, or FILE.py:FUNCTION
    output_dir: Path = Path("runs/prefs")  # receives prefs.jsonl and metrics.jsonl
    pairs_per_prompt: int = 1  # fresh pairs for each prompt
    max_new_tokens: int = 53  # the longest response, its end token included
    micro_batch_size: int = 16  # prompts per forward pass
    seed: int = 0  # seeds the sampling


def stable_hash(*values: Any) -> int:
    return int(hashlib.sha256(json.dumps(values).encode()).hexdigest()[:15], 16)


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


def load_gold(name: str) -> Callable[[list[str], list[str]], list[float]]:
    """FUNCTION(prompts, responses) -> scores: the user's own, or a reward model in its chat template if it has one."""
    if ".py:" in name:
        script, function = name.rsplit(":", 1)
        return runpy.run_path(script)[function]
    tokenizer = AutoTokenizer.from_pretrained(name)
    model, report = AutoModelForSequenceClassification.from_pretrained(name, output_loading_info=True)
    if report["missing_keys"] or model.num_labels != 1 or not hasattr(model, "score"):
        raise ValueError(f"{name} is not a causal reward model with one label")
    if model.config.pad_token_id is None:  # the reward is read at the last token that is not this one
        model.config.pad_token_id = int(tokenizer.eos_token_id == 0)

    def encode(prompt: str, response: str) -> Tokens:
        if not tokenizer.chat_template or hasattr(model.config, "reward_mean"):  # our own models read plain text
            return sum(tokenize(tokenizer, prompt, response), [])
        chat = [{"role": "user", "content": prompt}, {"role": "assistant", "content": response.strip()}]
        return tokenizer.apply_chat_template(chat)["input_ids"]

    @torch.no_grad()
    def score(prompts: list[str], responses: list[str]) -> list[float]:
        logits = model(pad(list(map(encode, prompts, responses)), model.config.pad_token_id)).logits
        return (logits[:, 0].float() - getattr(model.config, "reward_mean", 0)).tolist()

    model.to(DEVICE)
    return score


def tokenize(tokenizer: Any, prompt: str, response: str = "") -> tuple[Tokens, Tokens]:
    """The prompt's ids, after any start token, and the response's, with the end token."""
    encode = partial(tokenizer.encode, add_special_tokens=False, split_special_tokens=True)
    start = [tokenizer.bos_token_id] if tokenizer.encode("a")[0] == tokenizer.bos_token_id else []
    before = "\n" if len(encode("\n")) > 1 else ""  # SentencePiece would put a space before a text that stands alone
    return start + encode(prompt), encode(before + response)[len(encode(before)) :] + [tokenizer.eos_token_id]


def pad(rows: list[Tokens], value: int = 0, side: str = "right") -> torch.Tensor:
    return torch.nn.utils.rnn.pad_sequence([torch.tensor(row) for row in rows], True, value, side).to(DEVICE)


def generate(policy: Any, tokenizer: Any, prompts: list[Tokens], draws: np.ndarray) -> list[Tokens]:
    """A response to each prompt, with its end token. Uniform draws [N, T] pick the tokens, alike in any batch."""
    ids = pad(prompts, side="left")
    mask = pad([[1] * len(prompt) for prompt in prompts], side="left")
    columns = iter(torch.from_numpy(draws).to(DEVICE).T)

    def pick(_: torch.Tensor, logits: torch.Tensor) -> torch.Tensor:
        cdf = logits[:, : len(tokenizer)].softmax(-1).cumsum(-1)  # the model's spare rows have no token
        tokens = torch.searchsorted(cdf, next(columns)[:, None] * cdf[:, -1:], right=True)
        return torch.zeros_like(logits).scatter(1, tokens, 1.0)

    output = policy.generate(ids, attention_mask=mask, max_new_tokens=draws.shape[1], logits_processor=[pick])
    responses = output[:, ids.shape[1] :]
    is_end = torch.isin(responses, responses.new_tensor(policy.generation_config.eos_token_id)).int()
    return [row[kept].tolist() for row, kept in zip(responses, is_end.cumsum(1) - is_end == 0, strict=True)]


def to_text(tokenizer: Any, response: Tokens, end_ids: Tokens) -> str:
    """Decoded after another token, since SentencePiece would lose a first space."""
    before = tokenizer.encode("a", add_special_tokens=False)
    text = tokenizer.decode(before + [token for token in response if token not in end_ids])
    return text.removeprefix(tokenizer.decode(before))


def main(args: Args) -> None:
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        if (args.output_dir / "prefs.jsonl").exists():
            raise ValueError(f"{args.output_dir} holds a finished run, so choose another --output-dir")
        rows, _ = load_rows(args.dataset, "prompt")
        tokenizer = AutoTokenizer.from_pretrained(args.policy)
        policy = AutoModelForCausalLM.from_pretrained(args.policy, dtype=torch.float32).to(DEVICE)
        gold = load_gold(args.gold)
        prompts = [row["prompt"] for row in rows if 0 < len(tokenize(tokenizer, row["prompt"])[0]) <= 512]
        if not prompts:
            raise ValueError("every prompt is empty or over 512 tokens")
    except Exception as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise SystemExit(f"error: {cause}. The full gen_prefs.py takes more kinds of input") from None
    if WORLD_SIZE > 1:
        dist.init_process_group(device_id=DEVICE if DEVICE.type == "cuda" else None)
    args.output_dir.mkdir(parents=True, exist_ok=True)
    log = open(args.output_dir / "metrics.jsonl" if RANK == 0 else os.devnull, "w", buffering=1)  # noqa: SIM115

    ends = np.union1d(policy.generation_config.eos_token_id or [], [tokenizer.eos_token_id]).astype(int).tolist()
    policy.generation_config = GenerationConfig(eos_token_id=ends, pad_token_id=ends[0])  # and no other setting
    print(f"{len(prompts)} prompts; dropped {len(rows) - len(prompts)} that are empty or over 512 tokens")
    share = range(len(prompts) * RANK // WORLD_SIZE, len(prompts) * (RANK + 1) // WORLD_SIZE)
    shape = (2 * args.pairs_per_prompt, args.max_new_tokens)

    pairs = []
    for step, first in enumerate(trange(0, len(share), args.micro_batch_size, disable=RANK > 0), 1):
        batch = share[first : first + args.micro_batch_size]
        asked = [prompts[index] for index in batch for _ in range(shape[0])]
        draws = [np.random.default_rng(stable_hash(args.seed, index)).random(shape, np.float32) for index in batch]
        responses = generate(policy, tokenizer, [tokenize(tokenizer, text)[0] for text in asked], np.concatenate(draws))
        texts = [to_text(tokenizer, ids, ends) for ids in responses]
        scores = np.asarray_chkfinite(gold(asked, texts), float)
        for at in range(0, len(asked), 2):
            loser, winner = sorted([at, at + 1], key=scores.__getitem__)
            if scores[winner] > scores[loser] and texts[winner] != texts[loser]:
                pairs.append({"prompt": asked[at], "chosen": texts[winner], "rejected": texts[loser]})
        print(json.dumps({"step": step, "gold_reward": scores.mean()}), file=log)

    shares = [pairs] * WORLD_SIZE
    if WORLD_SIZE > 1:
        dist.all_gather_object(shares, pairs)
    if RANK == 0:
        pairs = sum(shares, [])
        (args.output_dir / "prefs.jsonl").write_text("".join(json.dumps(pair) + "\n" for pair in pairs))
        print(f"saved {len(pairs)} pairs; dropped {len(prompts) * args.pairs_per_prompt - len(pairs)} ties")
    if WORLD_SIZE > 1:
        dist.destroy_process_group()


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
