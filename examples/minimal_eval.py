"""Stage 5 in one short file: how often does the gold prefer the policy's greedy response to the dataset's own?"""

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
    policy: str = "runs/minimal"  # the model to evaluate
    dataset: str = "trl-lib/tldr"  # a Hub id, or a JSON Lines, CSV or Parquet file
    gold: str = "Skywork/Skywork-Reward-Llama-3.1-8B-v0.2"  # a reward model, or FILE.py:FUNCTION
    output_dir: Path = Path("runs/eval")  # receives eval.json and metrics.jsonl
    num_prompts: int = 512  # the first so many held-out prompts
    max_new_tokens: int = 53  # the longest response, its end token included
    micro_batch_size: int = 16  # prompts per forward pass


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


def respond(args: Args, policy: Any, tokenizer: Any, prompts: list[str]) -> list[str]:
    rows = [tokenize(tokenizer, prompt)[0] for prompt in prompts]
    ids = pad(rows, side="left")
    mask = pad([[1] * len(row) for row in rows], side="left")
    spare = list(range(len(tokenizer), policy.config.vocab_size)) or None  # rows of the model that have no token
    output = policy.generate(ids, attention_mask=mask, max_new_tokens=args.max_new_tokens, suppress_tokens=spare)
    end_ids = policy.generation_config.eos_token_id
    return [to_text(tokenizer, response, end_ids) for response in output[:, ids.shape[1] :].tolist()]


def to_text(tokenizer: Any, response: Tokens, end_ids: Tokens) -> str:
    """Decoded after another token, since SentencePiece would lose a first space."""
    before = tokenizer.encode("a", add_special_tokens=False)
    text = tokenizer.decode(before + [token for token in response if token not in end_ids])
    return text.removeprefix(tokenizer.decode(before))


def main(args: Args) -> None:
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        if (args.output_dir / "eval.json").exists():
            raise ValueError(f"{args.output_dir} holds a finished run, so choose another --output-dir")
        first_rows = load_rows(args.dataset, "prompt", "completion")[1][: args.num_prompts]
        tokenizer = AutoTokenizer.from_pretrained(args.policy)
        policy = AutoModelForCausalLM.from_pretrained(args.policy, dtype=torch.float32).to(DEVICE)
        gold = load_gold(args.gold)
        rows = [row for row in first_rows if 0 < len(tokenize(tokenizer, row["prompt"])[0]) <= 512]
        if not rows:
            raise ValueError("every held-out prompt is empty or over 512 tokens")
    except Exception as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise SystemExit(f"error: {cause}. The full eval.py takes more kinds of input") from None
    if WORLD_SIZE > 1:
        dist.init_process_group(device_id=DEVICE if DEVICE.type == "cuda" else None)
    args.output_dir.mkdir(parents=True, exist_ok=True)
    log = open(args.output_dir / "metrics.jsonl" if RANK == 0 else os.devnull, "w", buffering=1)  # noqa: SIM115

    ends = np.union1d(policy.generation_config.eos_token_id or [], [tokenizer.eos_token_id]).astype(int).tolist()
    policy.generation_config = GenerationConfig(eos_token_id=ends, pad_token_id=ends[0])  # and no other setting
    share = rows[RANK::WORLD_SIZE]
    counts = torch.zeros(2, device=DEVICE)  # wins and ties
    for step, first in enumerate(trange(0, len(share), args.micro_batch_size, disable=RANK > 0), 1):
        batch = share[first : first + args.micro_batch_size]
        prompts = [row["prompt"] for row in batch]
        responses = respond(args, policy, tokenizer, prompts)
        references = [row["completion"] for row in batch]
        scores = np.asarray_chkfinite(gold(prompts * 2, responses + references), float).reshape(2, -1)
        margins = np.where(np.equal(responses, references), 0, scores[0] - scores[1])
        counts += counts.new_tensor([sum(margins > 0), sum(margins == 0)])
        print(json.dumps({"step": step, "gold_reward": scores[0].mean(), "response": responses[0]}), file=log)

    if WORLD_SIZE > 1:
        dist.all_reduce(counts)
    summary = {"win_rate": int(counts[0]) / len(rows), "ties": int(counts[1]), "num_prompts": len(rows)}
    if RANK == 0:
        (args.output_dir / "eval.json").write_text(json.dumps(summary) + "\n")
        print(f"{json.dumps(summary)}; left out {len(first_rows) - len(rows)} prompts: empty, or over 512 tokens")
    if WORLD_SIZE > 1:
        dist.destroy_process_group()


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
