"""Dr.GRPO with SignCert-PO (Ono et al.) in one short file. It has the loss and the flags of grpo_signcert.py.

    python minimal_grpo_signcert.py --policy runs/sft --reward-model runs/rm --dataset prompts.jsonl
    torchrun --nproc-per-node 8 minimal_grpo_signcert.py --policy runs/sft --reward-model runs/rm

A step samples K completions for each of B prompts, scores them, and moves the policy toward those that beat their
group's mean. SignCert first shrinks each such advantage by how easily another reward head could flip its sign.

Move to grpo_signcert.py when you need speed (vLLM, and one pass over each prompt), LoRA, a run that can be resumed,
chats, long prompts, or a reward model of another kind than train_rm.py makes.
"""

import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import datasets
import numpy as np
import torch
import torch.distributed as dist
import tyro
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
    reward_model: str = "runs/rm"  # the output of train_rm.py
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
    """The training prompts, less the tenth that the other stages hold out, so that eval.py meets unseen ones."""
    kind = Path(source).suffix[1:].replace("jsonl", "json")
    data = datasets.load_dataset(kind, data_files=source) if os.path.isfile(source) else datasets.load_dataset(source)
    if getattr(data["train"].features.get("prompt"), "dtype", None) not in ("string", "large_string"):
        raise SystemExit(f"error: {source} has no text column 'prompt'; grpo_signcert.py reads other forms")
    prompts = list(data["train"]["prompt"])
    by_hash = sorted(set(prompts), key=lambda text: hashlib.sha256(json.dumps(["held out", text]).encode()).digest())
    held_out = set(by_hash[: min(max(len(by_hash) // 10, 1), 1024)])
    return [prompt for prompt in prompts if prompt not in held_out]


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


def pad(rows: list[Tokens]) -> torch.Tensor:
    """On the right, where a causal model cannot see it, so no attention mask is needed."""
    return torch.nn.utils.rnn.pad_sequence([torch.tensor(row) for row in rows], batch_first=True).to(DEVICE)


def sample(args: Args, policy: Any, tokenizer: Any, prompt: Tokens) -> list[Tokens]:
    """K completions, each up to and including its end token."""
    inputs = pad([prompt] * args.group_size)
    spare_rows = list(range(len(tokenizer), policy.config.vocab_size)) or None  # of the embedding: they have no token
    options = {"do_sample": True, "top_k": 0, "max_new_tokens": args.max_new_tokens, "suppress_tokens": spare_rows}
    completions = []
    for ids in policy.generate(inputs, attention_mask=torch.ones_like(inputs), **options)[:, len(prompt) :].tolist():
        ends = [index + 1 for index, token in enumerate(ids) if token in policy.generation_config.eos_token_id]
        completions.append(ids[: min(ends, default=len(ids))])
    return completions


@torch.no_grad()
def score(reward_model: Any, tokenizer: Any, prompt: str, texts: list[str]) -> tuple[torch.Tensor, torch.Tensor]:
    """Rewards [K] and features [K, D], read at an end token after the prompt and each text."""
    start = encode(tokenizer, prompt, is_start=True)
    rows = [start + encode_response(tokenizer, text) + [tokenizer.eos_token_id] for text in texts]
    states = reward_model.base_model(pad(rows)).last_hidden_state  # [K, L, D]
    features = states[range(len(rows)), [len(row) - 1 for row in rows]]
    return reward_model.score(features)[:, 0] - reward_model.config.reward_mean, features


def compute_advantages(args: Args, rewards: torch.Tensor, features: torch.Tensor) -> torch.Tensor:
    advantages = rewards - rewards.mean()  # Dr.GRPO does not divide by the group's spread
    if args.method == "signcert":
        return signcert_advantages(advantages[None], features[None], args.quantile)[0]
    return advantages


def token_logprobs(model: Any, vocab_size: int, prompt: Tokens, completions: list[Tokens]) -> torch.Tensor:
    """[K, T], and zero after a completion's end."""
    ids = pad([prompt + completion for completion in completions])
    targets = ids[:, len(prompt) :]
    logits = model(ids, use_cache=False).logits[:, len(prompt) - 1 : -1, :vocab_size]
    is_token = pad([[1] * len(completion) for completion in completions])
    return logits.log_softmax(-1).gather(-1, targets[..., None])[..., 0] * is_token


def group_loss(args: Args, logprobs: torch.Tensor, reference: torch.Tensor, advantages: torch.Tensor) -> torch.Tensor:
    """One group's share of the step's loss. With one update per rollout, PPO's ratio is 1 and needs no clip."""
    if args.kl_in == "reward":
        kl = (logprobs.detach() - reference).sum(1)  # [K]
        losses = -(advantages - args.kl_coef * (kl - kl.mean()))[:, None] * logprobs
    else:
        x = (reference - logprobs).clamp(max=20)
        losses = -advantages[:, None] * logprobs + args.kl_coef * (x.exp() - x - 1)
    return losses.sum() / (args.prompts_per_step * args.group_size * args.max_new_tokens)  # a constant, as in Dr.GRPO


def main(args: Args) -> None:
    if (args.output_dir / "config.json").exists():
        raise SystemExit(f"error: {args.output_dir} holds a model; choose another --output-dir")
    if WORLD_SIZE > 1:
        dist.init_process_group(device_id=DEVICE if DEVICE.type == "cuda" else None)
    tokenizer = AutoTokenizer.from_pretrained(args.policy)
    candidates = load_prompts(args.dataset)
    prompts = [prompt for prompt in candidates if 0 < len(encode(tokenizer, prompt, is_start=True)) <= 512]
    if RANK == 0:
        print(f"{len(prompts)} prompts; dropped {len(candidates) - len(prompts)} that are empty or over 512 tokens")

    # Models load in eval mode, so there is no dropout.
    policy = AutoModelForCausalLM.from_pretrained(args.policy, dtype=torch.float32).to(DEVICE)
    reference = AutoModelForCausalLM.from_pretrained(args.policy, dtype=torch.float32).to(DEVICE)
    reward_tokenizer = AutoTokenizer.from_pretrained(args.reward_model)
    reward_model = AutoModelForSequenceClassification.from_pretrained(args.reward_model, dtype=torch.float32).to(DEVICE)
    if not hasattr(reward_model.config, "reward_mean"):
        raise SystemExit(f"error: train_rm.py did not make {args.reward_model}; grpo_signcert.py reads other kinds")
    end_ids = np.append(policy.generation_config.eos_token_id or [], tokenizer.eos_token_id).astype(int).tolist()
    policy.generation_config = GenerationConfig(eos_token_id=sorted(set(end_ids)), pad_token_id=end_ids[0])
    optimizer = torch.optim.AdamW(policy.parameters(), args.learning_rate, weight_decay=0.0)

    log = []
    for step in range(1, args.max_steps + 1):
        sums = torch.zeros(2, device=DEVICE)  # reward and KL
        for place in range((step - 1) * args.prompts_per_step + RANK, step * args.prompts_per_step, WORLD_SIZE):
            epoch, offset = divmod(place, len(prompts))
            prompt = prompts[np.random.default_rng([args.seed, epoch]).permutation(len(prompts))[offset]]
            prompt_ids = encode(tokenizer, prompt, is_start=True)
            torch.manual_seed(hash((args.seed, place)))  # so that the samples do not depend on the ranks

            # Sample and score.
            completions = sample(args, policy, tokenizer, prompt_ids)
            texts = [decode(tokenizer, ids[:-1] if ids[-1] in end_ids else ids) for ids in completions]
            rewards, features = score(reward_model, reward_tokenizer, prompt, texts)

            # Centre, apply SignCert, and add this group's gradient.
            advantages = compute_advantages(args, rewards, features)
            logprobs = token_logprobs(policy, len(tokenizer), prompt_ids, completions)
            with torch.no_grad():
                reference_logprobs = token_logprobs(reference, len(tokenizer), prompt_ids, completions)
            group_loss(args, logprobs, reference_logprobs, advantages).backward()
            sums += torch.stack([rewards.mean(), (logprobs.detach() - reference_logprobs).sum(1).mean()])

        # Sum over the ranks, and update.
        if WORLD_SIZE > 1:
            dist.all_reduce(sums)
            for parameter in policy.parameters():
                if parameter.grad is None:  # this rank had no prompt
                    parameter.grad = torch.zeros_like(parameter)
                dist.all_reduce(parameter.grad)
        grad_norm = torch.nn.utils.clip_grad_norm_(policy.parameters(), 1.0, error_if_nonfinite=True)
        optimizer.step()
        optimizer.zero_grad()

        reward, kl = (sums / args.prompts_per_step).tolist()
        log.append(json.dumps({"step": step, "reward": reward, "kl": kl, "grad_norm": grad_norm.item()}) + "\n")
        if RANK == 0:
            print(f"step {step}: reward {reward:.3f}, KL {kl:.2f}", flush=True)

    if RANK == 0:
        policy.save_pretrained(args.output_dir)
        tokenizer.save_pretrained(args.output_dir)
        (args.output_dir / "metrics.jsonl").write_text("".join(log))
    if WORLD_SIZE > 1:
        dist.destroy_process_group()


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
