"""Stage 4 in one short file: Dr.GRPO with SignCert-PO (Ono et al.). It has the loss of grpo_signcert.py.

A step samples K completions for each of B prompts, scores them, and moves the policy toward those that beat their
group's mean. SignCert first shrinks each advantage by how easily another reward head could flip its sign."""

import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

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


# ---- SignCert: begin ----
def certified_radius(advantages: torch.Tensor, features: torch.Tensor) -> torch.Tensor:
    """Δ [B, K]: how far the reward head must move to flip each advantage [B, K], given its inputs [B, K, D]."""
    distance = (features.double() - features.double().mean(1, keepdim=True)).norm(dim=-1)
    return (advantages.abs() / distance.clamp(min=1e-30)).float()


def signcert_advantages(
    advantages: torch.Tensor,  # [B, K]: rewards less their group's mean
    features: torch.Tensor,  # [B, K, D]: the inputs of the reward model's linear head
    quantile: float,
    eps: float | None = None,  # a fixed ε, instead of the quantile of Δ
    eps_scope: str = "group",  # or "batch"
    clamp: bool = False,  # stop at zero where the worst case reverses a sign
) -> torch.Tensor:
    """Each advantage under the worst head within ε of the trained one: (1 - ε/Δ) A, without dividing by Δ."""
    advantages = advantages.float() * (advantages.abs() > 1e-5)  # rounding residue is not a sign
    distance = (features.double() - features.double().mean(1, keepdim=True)).norm(dim=-1).float()
    radius = certified_radius(advantages, features)
    scope = 1 if eps_scope == "group" else None
    budget = radius.quantile(quantile, dim=scope, keepdim=True) if eps is None else eps
    margin = advantages.abs() - budget * distance
    return advantages.sign() * (margin.clamp(min=0) if clamp else margin)


# ---- SignCert: end ----


@dataclass
class Args:
    policy: str = "runs/sft"  # the model to start from, and the KL reference
    reward_model: str = "runs/rm"  # the output of either size of train_rm.py
    dataset: str = "trl-lib/tldr"  # a Hub id, or a JSON Lines, CSV or Parquet file, with a text column "prompt"
    output_dir: Path = Path("runs/minimal")  # receives the model and metrics.jsonl
    method: Literal["signcert", "drgrpo"] = "signcert"  # drgrpo leaves the advantages as they are
    quantile: float = 0.4  # q: ε is this quantile of the radii Δ in a group
    kl_coef: float = 0.01  # β
    kl_in: Literal["loss", "reward"] = "loss"  # where the KL penalty goes
    prompts_per_step: int = 32  # B, over all ranks
    group_size: int = 8  # K: completions per prompt
    max_new_tokens: int = 53  # the longest completion, its end token included
    learning_rate: float = 1e-6  # constant
    max_steps: int = 2000  # rollouts, each followed by one update
    seed: int = 0  # seeds the order of the prompts, and the sampling


def load_prompts(source: str) -> list[str]:
    """The training prompts. Without a validation split, a tenth is held out, as in the other stages."""
    kind = Path(source).suffix[1:].replace("jsonl", "json")
    data = load_dataset(kind, data_files=source) if kind in ("json", "csv", "parquet") else load_dataset(source)
    prompts = [row.get("prompt") for row in data["train"]]
    if not all(isinstance(prompt, str) for prompt in prompts):
        raise SystemExit(f"error: {source} has no text column 'prompt'; grpo_signcert.py reads other forms")
    by_hash = sorted(set(prompts), key=lambda text: hashlib.sha256(json.dumps(["held out", text]).encode()).digest())
    held = set() if "validation" in data else set(by_hash[: min(max(len(by_hash) // 10, 1), 1024)])
    return [prompt for prompt in prompts if prompt not in held]


def encode(tokenizer: Any, text: str, is_start: bool = False) -> Tokens:
    """A text's ids, after the start token if it begins a sequence and the tokenizer uses one."""
    ids = tokenizer.encode(text, add_special_tokens=False, split_special_tokens=True)
    has_start = is_start and tokenizer.encode("a")[0] == tokenizer.bos_token_id
    return [tokenizer.bos_token_id, *ids] if has_start else ids


def decode(tokenizer: Any, ids: Tokens) -> str:
    """The text that the ids add after other text. Decoded alone, SentencePiece would lose their first space."""
    before = encode(tokenizer, "a")
    start, whole = tokenizer.decode([before, before + ids], clean_up_tokenization_spaces=False)
    return whole[len(start) :]


def encode_response(tokenizer: Any, text: str) -> Tokens:
    """The ids that add this text after other text. Encoded alone, SentencePiece would gain a space."""
    after_a_line = encode(tokenizer, "\n" + text)[len(encode(tokenizer, "\n")) :]
    return after_a_line if decode(tokenizer, encode(tokenizer, text)) != text else encode(tokenizer, text)


def pad(rows: list[Tokens], value: int = 0, side: str = "right") -> torch.Tensor:
    return torch.nn.utils.rnn.pad_sequence([torch.tensor(row) for row in rows], True, value, side).to(DEVICE)


def sample(args: Args, policy: Any, tokenizer: Any, prompt: Tokens, *more: Tokens, draws: Any = None) -> list[Tokens]:
    """K completions for each prompt, with their end tokens. Uniform draws [N, T] pick the tokens in any batch alike."""
    ids = pad([prompt, *more], side="left").repeat_interleave(args.group_size, 0)
    mask = pad([[1] * len(row) for row in (prompt, *more)], side="left").repeat_interleave(args.group_size, 0)
    columns = iter((torch.rand(len(ids), args.max_new_tokens) if draws is None else torch.tensor(draws)).to(DEVICE).T)

    def pick(_: torch.Tensor, logits: torch.Tensor) -> torch.Tensor:
        cdf = logits[:, : len(tokenizer)].softmax(-1).cumsum(-1)  # the model's spare rows have no token
        tokens = torch.searchsorted(cdf, next(columns)[:, None] * cdf[:, -1:], right=True)
        return torch.zeros_like(logits).scatter(1, tokens, 1.0)

    output = policy.generate(ids, attention_mask=mask, max_new_tokens=args.max_new_tokens, logits_processor=[pick])
    responses = output[:, ids.shape[1] :]
    is_end = torch.isin(responses, responses.new_tensor(policy.generation_config.eos_token_id)).int()
    return [row[kept].tolist() for row, kept in zip(responses, is_end.cumsum(1) - is_end == 0, strict=True)]


def _read_once(model: Any, prompts: list[Tokens], group_size: int) -> tuple[list[Tokens], Any]:
    """Read a prompt's start once for its whole group. Returns the unread ends, and each row's cache of its start."""
    shared = min(map(len, prompts)) - 1
    if shared < 16 or model._is_stateful or "conv" in getattr(model.config, "layer_types", []):
        return prompts, None  # too short to be worth a pass, or the model keeps a state that its rows cannot share
    cache = model.base_model(pad([ids[:shared] for ids in prompts]), use_cache=True).past_key_values
    cache.batch_repeat_interleave(group_size)
    return [ids[shared:] for ids in prompts], cache


@torch.no_grad()
def score(reward_model: Any, tokenizer: Any, prompt: str, texts: list[str]) -> tuple[torch.Tensor, torch.Tensor]:
    """Rewards [K] and features [K, D], read at an end token after the prompt and each text."""
    [start], cache = _read_once(reward_model, [encode(tokenizer, prompt, is_start=True)], len(texts))
    rows = [start + encode_response(tokenizer, text) + [tokenizer.eos_token_id] for text in texts]
    states = reward_model.base_model(pad(rows), past_key_values=cache).last_hidden_state  # [K, L, D]
    features = states[range(len(rows)), [len(row) - 1 for row in rows]]
    return reward_model.score(features)[:, 0] - reward_model.config.reward_mean, features


def compute_advantages(args: Args, rewards: torch.Tensor, features: torch.Tensor) -> torch.Tensor:
    advantages = rewards - rewards.mean()  # Dr.GRPO does not divide by the group's spread
    if args.method == "signcert":
        return signcert_advantages(advantages[None], features[None], args.quantile)[0]
    return advantages


def token_logprobs(model: Any, vocab_size: int, prompt: list, completions: list) -> torch.Tensor:
    """[N, T], and zero after a completion's end. It takes a prompt and its completions, or a list of each."""
    prompts, groups = (prompt, completions) if isinstance(prompt[0], list) else ([prompt], [completions])
    starts, cache = _read_once(model, prompts, len(groups[0]))
    rows = [(start, ids) for start, group in zip(starts, groups, strict=True) for ids in group]
    targets = pad([[-100] * (len(start) - 1) + ids for start, ids in rows], -100)
    with model.get_output_embeddings().register_forward_pre_hook(lambda _, inputs: inputs[0][targets >= 0]):
        logits = model(pad([start + ids[:-1] for start, ids in rows]), past_key_values=cache, use_cache=False).logits
    logprobs = -torch.nn.functional.cross_entropy(logits[:, :vocab_size], targets[targets >= 0], reduction="none")
    return torch.nn.utils.rnn.pad_sequence(list(logprobs.split([len(ids) for _, ids in rows])), batch_first=True)


def group_loss(args: Args, logprobs: torch.Tensor, reference: torch.Tensor, advantages: torch.Tensor) -> torch.Tensor:
    """Some groups' share of the step's loss. With one update per rollout, PPO's ratio is 1 and needs no clip."""
    if args.kl_in == "reward":
        kl = (logprobs.detach() - reference).sum(1).view_as(advantages)  # [b, K]
        losses = -(advantages - args.kl_coef * (kl - kl.mean(-1, keepdim=True))).view(-1, 1) * logprobs
    else:
        x = (reference - logprobs).clamp(max=20)
        losses = -advantages.view(-1, 1) * logprobs + args.kl_coef * (x.exp() - x - 1)
    return losses.sum() / (args.prompts_per_step * args.group_size * args.max_new_tokens)  # a constant, as in Dr.GRPO


def main(args: Args) -> None:
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        if (args.output_dir / "config.json").exists():
            raise ValueError(f"{args.output_dir} holds a finished run, so choose another --output-dir")
        candidates = load_prompts(args.dataset)
        tokenizer = AutoTokenizer.from_pretrained(args.policy)
        policy = AutoModelForCausalLM.from_pretrained(args.policy, dtype=torch.float32).to(DEVICE)  # without dropout
        reward_tokenizer = AutoTokenizer.from_pretrained(args.reward_model)
        proxy = AutoModelForSequenceClassification.from_pretrained(args.reward_model, dtype=torch.float32).to(DEVICE)
        assert hasattr(proxy.config, "reward_mean"), f"train_rm.py did not make {args.reward_model}"
        prompts = [prompt for prompt in candidates if 0 < len(encode(tokenizer, prompt, is_start=True)) <= 512]
        assert prompts, "every prompt is empty or over 512 tokens"
    except Exception as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise SystemExit(f"error: {cause}. The full grpo_signcert.py takes more kinds of input") from None
    if WORLD_SIZE > 1:
        dist.init_process_group(device_id=DEVICE if DEVICE.type == "cuda" else None)
    args.output_dir.mkdir(parents=True, exist_ok=True)
    log = open(args.output_dir / "metrics.jsonl" if RANK == 0 else os.devnull, "w", buffering=1)  # noqa: SIM115

    print(f"{len(prompts)} prompts; dropped {len(candidates) - len(prompts)} that are empty or over 512 tokens")
    epochs = (np.random.default_rng([args.seed, epoch]) for epoch in range(args.max_steps * args.prompts_per_step))
    shuffled = (prompts[at] for epoch in epochs for at in epoch.permutation(len(prompts)))  # made only as it is read
    ends = np.union1d(policy.generation_config.eos_token_id or [], [tokenizer.eos_token_id]).astype(int).tolist()
    policy.generation_config = GenerationConfig(eos_token_id=ends, pad_token_id=ends[0])
    reference = AutoModelForCausalLM.from_pretrained(args.policy, dtype=torch.float32).to(DEVICE).requires_grad_(False)
    policy.get_input_embeddings().sparse = True  # faster: a pass writes a gradient for only the tokens that it read
    optimizer = torch.optim.AdamW(policy.parameters(), args.learning_rate, weight_decay=0.0, fused=True)
    shape = (args.prompts_per_step, args.group_size, args.max_new_tokens)

    for step in trange(1, args.max_steps + 1, disable=RANK > 0):
        batch = [next(shuffled) for _ in range(args.prompts_per_step)][RANK::WORLD_SIZE]
        starts = [encode(tokenizer, prompt, is_start=True) for prompt in batch]
        draws = np.random.default_rng([args.seed, step]).random(shape, np.float32)[RANK::WORLD_SIZE]
        sampled = []
        for at in range(0, len(batch), 4):  # four groups are sampled at once
            sampled += sample(args, policy, tokenizer, *starts[at : at + 4], draws=np.concatenate(draws[at : at + 4]))
        groups = [sampled[at : at + args.group_size] for at in range(0, len(sampled), args.group_size)]

        sums = torch.zeros(2, device=DEVICE)  # reward and KL
        groups_per_pass = max(128 // (max(map(len, starts), default=0) + args.max_new_tokens), 1)  # if they are short
        for part in [slice(at, at + groups_per_pass) for at in range(0, len(batch), groups_per_pass)]:
            advantages = []
            for prompt, group in zip(batch[part], groups[part], strict=True):
                texts = [decode(tokenizer, ids[:-1] if ids[-1] in ends else ids) for ids in group]
                rewards, features = score(proxy, reward_tokenizer, prompt, texts)
                advantages.append(compute_advantages(args, rewards, features))
                sums[0] += rewards.mean()
            logprobs = token_logprobs(policy, len(tokenizer), starts[part], groups[part])
            anchor = token_logprobs(reference, len(tokenizer), starts[part], groups[part])
            group_loss(args, logprobs, anchor, torch.stack(advantages)).backward()
            sums[1] += (logprobs.detach() - anchor).sum() / args.group_size

        for parameter in policy.parameters():
            parameter.grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad.to_dense()
        if WORLD_SIZE > 1:
            for tensor in [sums, *(parameter.grad for parameter in policy.parameters())]:
                dist.all_reduce(tensor)
        grad_norm = torch.nn.utils.clip_grad_norm_(policy.parameters(), 1.0, error_if_nonfinite=True).item()
        optimizer.step()
        optimizer.zero_grad()
        reward, kl = (sums / args.prompts_per_step).tolist()
        print(json.dumps({"step": step, "reward": reward, "kl": kl, "grad_norm": grad_norm}), file=log)

    torch.nn.utils.get_total_norm(policy.parameters(), error_if_nonfinite=True)  # save only finite weights
    if RANK == 0:
        tokenizer.save_pretrained(args.output_dir)
        policy.save_pretrained(args.output_dir)
    if WORLD_SIZE > 1:
        dist.destroy_process_group()


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
