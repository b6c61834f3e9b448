"""Stage 4: train a policy against a proxy reward, with SignCert-PO (arxiv.org/abs/2604.02986) or Dr.GRPO.

    torchrun grpo_signcert.py --policy runs/sft --reward-model runs/rm --dataset data.jsonl

The defaults are the paper's, but ε is taken within each group, as in its code.
"""

import ast
import asyncio
import atexit
import copy
import hashlib
import inspect
import itertools
import json
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import time
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib import import_module, util
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any, Literal

import datasets
import filelock
import numpy as np
import torch
import torch.nn.functional as F
import transformers as hf
import tyro
from huggingface_hub import snapshot_download
from safetensors.torch import load_file, save_file
from torch import Tensor, distributed as dist, nn, optim
from torch.autograd.graph import save_on_cpu
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.utils.checkpoint import checkpoint
from tqdm import tqdm

RANK = int(os.getenv("RANK", 0))
WORLD_SIZE = int(os.getenv("WORLD_SIZE", 1))
ON_GPU = torch.cuda.is_available()
DEVICE = torch.device(f"cuda:{os.getenv('LOCAL_RANK', 0)}" if ON_GPU else "cpu")
SCRIPT = Path(__file__).resolve()
SOURCES = {SCRIPT}
LABEL = ":(?!.*/)"
CHECKPOINTS = "checkpoint-" + 8 * "[0-9]"
Tokens = list[int]
Record = dict[str, Any]
Prompt = str | list[Record]
say = tqdm.write if RANK == 0 else lambda text: None
say_once = cache(say)
progress_bar = partial(tqdm, disable=RANK > 0, miniters=1, mininterval=1 if sys.stderr.isatty() else 30)
autocast = partial(torch.autocast, DEVICE.type, torch.bfloat16)
hold_lock = cache(lambda path: filelock.FileLock(path, blocking=False).acquire())
sdpa = hf.AttentionInterface()["sdpa"]
event_loop = cache(asyncio.new_event_loop)
RULE = r"(.+\.py:\w+)(?::([-+]?\d*\.?\d+(?:e[-+]?\d\d?)?))?"


@dataclass
class Args:
    # The inputs
    policy: str = "runs/sft"  # The model to start from.
    reward_model: str = "runs/rm"  # The proxy: MODEL, MODEL:LABEL or FILE.py:FUNCTION.
    extra_reward: tuple[str, ...] = ()  # Rules to add, each FILE.py:FUNCTION[:WEIGHT].
    dataset: str = "vwxyzjn/summarize_from_feedback_tldr_3_filtered"  # A file, folder or Hub id.
    split: str = "train"  # The split to take prompts from.
    convert: str | None = None  # A FILE.py:FUNCTION to rewrite each row.
    output_dir: Path = Path("runs/grpo")  # Where the model is saved.
    # The method
    method: Literal["signcert", "drgrpo"] = "signcert"  # drgrpo turns SignCert off.
    quantile: float = 0.4  # SignCert zeroes or reverses this share of advantages.
    eps: float | None = None  # A fixed ε, which replaces --quantile.
    eps_scope: Literal["group", "batch"] = "group"  # Where the quantile is taken.
    clamp: bool = False  # Zero an advantage instead of reversing it.
    kl_coef: float = 0.01  # β, the weight of the KL penalty.
    kl_in: Literal["loss", "reward"] = "loss"  # Where the penalty is applied.
    target_kl: float | None = None  # The KL per token to aim at. It replaces --kl-coef and --kl-in.
    # The training
    prompts_per_step: int = 32  # Prompts per step (B), over all ranks.
    group_size: int = 8  # Responses to each prompt (K).
    learning_rate: float = 1e-6  # It stays constant.
    max_steps: int = 2000  # Each step samples one rollout.
    update_epochs: int = 1  # Passes over each rollout.
    num_minibatches: int = 1  # Updates in each pass.
    clip_low: float = 0.2  # PPO clips a ratio this far below 1.
    clip_high: float = 0.2  # PPO clips a ratio this far above 1.
    temperature: float = 1.0  # The sampling temperature.
    max_new_tokens: int = 53  # The longest response, with its end token.
    missing_eos_penalty: float = 0.0  # A cut-off response loses this reward.
    lora_rank: int | None = None  # Train LoRA adapters of this rank.
    max_grad_norm: float = 1.0  # The gradient's limit, or 0 for none.
    # The run
    sample_every: int = 50  # Sample held-out prompts every N steps.
    sample_prompts: int = 64  # Held-out prompts to sample each time.
    keep_every: int | None = None  # Keep a copy of the model every N steps.
    max_prompt_tokens: int = 512  # Longer prompts are shortened.
    seed: int = 0  # The random seed.
    resume: bool = False  # Continue a stopped run.
    overwrite: bool = False  # Replace an earlier run.
    save_every: int | None = None  # Save every N steps, not every 15 minutes.
    track: Literal["none", "wandb", "tensorboard"] = "none"  # Send the metrics here too.
    # The machine
    micro_batch_size: int = 2  # Prompts per forward pass.
    gradient_checkpointing: bool = False  # Slower, but saves memory.
    engine: Literal["auto", "vllm", "torch"] = "auto"  # auto uses vLLM where it can.
    vllm_memory: float = 0.3  # vLLM's share of GPU memory.
    precision: Literal["auto", "bf16", "fp32"] = "auto"  # auto means bf16 on a GPU.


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
class Row:
    prompt: Prompt
    responses: list[str]  # a reference, or chosen and rejected
    prompt_ids: Any = ()
    columns: Any = None
    response_ids: Any = ()


@dataclass
class Rollout:  # B prompts with K scored completions each, whole on every rank
    rows: list[Row]
    completions: list[list[Tokens]]
    texts: list[list[str]]
    finished: Tensor  # [B, K]
    rewards: Tensor  # [B, K]
    features: Tensor  # [B, K, D]
    metrics: Record
    engine_logprobs: Any = None
    kl_weights: Tensor | None = None  # [B, K], under --target-kl
    proxy_alone: Any = None  # [B, K], without the rules
    old_logprobs: Any = None  # [B, K, T], before the first of several updates
    state: Any = None  # a dict for your method, which a resume restores


def main(args: Args, advantage_step: Any = None, make_training: Any = None, learn: Any = None) -> None:
    """Another method passes advantage_step(args, rollout, proxy), which gives advantages [B, K]."""
    # 1. Read the prompts, load the reward, and claim the output folder.
    start(args)
    own_step = advantage_step or learn
    check_flags(args, own_step)
    require(not learn or len(minibatches(args, 0)) == 1, "this method makes one update per rollout")
    length = args.max_prompt_tokens + args.max_new_tokens
    tokenizer = load_tokenizer(args.policy, length)
    rows, held_out = gather(load_rows(args, tokenizer) if RANK == 0 else None)[0]
    proxy = load_reward(args.reward_model, args)
    record = open_run(args, rows, own_step) if RANK == 0 else {}

    # 2. Load the policy, and freeze a copy of it as the reference.
    policy = load_policy(args.policy, tokenizer)
    ours = to_logits(policy, policy.base_model(pad([[3]]))[0])
    require(ours.allclose(policy(pad([[3]]))[0], atol=0.01), "a model that rescales its logits is refused")
    if uses_bf16(args):
        guard_precision(policy, partial(probe_gradient, policy, tokenizer), record.setdefault("needs_float32", {}))
    try_sharing(policy, length)
    if args.lora_rank:
        add_lora(policy, args)
    reference = frozen_copy(args, policy) if args.kl_coef or args.target_kl else None
    training = (make_training or Training)(args, policy, record)
    require(len(training.history) == training.step or not args.target_kl, "--target-kl needs all of metrics.jsonl")
    sampler = Sampler(args, policy, tokenizer)
    measure = partial(save_samples, args, sampler, proxy, reference, held_out[: args.sample_prompts])
    measure(training.step, is_due=not training.step)
    kept_groups = args.output_dir / "rollouts.jsonl"
    if RANK == 0:
        write_jsonl(kept_groups, [x for x in read_jsonl(kept_groups) if x["step"] <= training.step])

    for step in training.steps(args.max_steps, args.keep_every):
        # 3. Sample K completions for each prompt, and score them.
        began = time.perf_counter()
        batch = batch_at(rows, step, args.prompts_per_step, args.seed)
        rollout = replace(roll_out(args, sampler, proxy, batch, step, draw=step), state=training.state)

        # 4. Centre the rewards in each group. SignCert then shrinks these advantages.
        with timed(rollout.metrics, "advantage"):
            advantages = group_advantages(rollout.rewards)
            if advantage_step:
                advantages = advantage_step(args, rollout, proxy)
            elif args.method == "signcert" and not learn:
                settings = args.quantile, args.eps, args.eps_scope, args.clamp
                advantages = signcert_advantages(advantages, rollout.features, *settings)

        # 5. Update the policy. Before several updates, note where it stands.
        if learn:
            metrics = learn(training, sampler, proxy, reference, rollout)
            update(training, metrics)
        else:
            step_args = aim_at_target(args, training.history, rollout, advantages)
            parts = minibatches(args, step)
            before = policy_pass(args, sampler, reference, rollout) if len(parts) > 1 else None
            for part in parts:
                latest = policy_pass(step_args, sampler, reference, rollout, advantages, part)
                update(training, rollout.metrics)
            metrics = describe(args, rollout, advantages, *before or latest)

        # 6. Log, and now and then sample the held-out prompts.
        training.log(metrics | {"time_step": time.perf_counter() - began})
        if RANK == 0:
            write_jsonl(kept_groups, [group_record(rollout, step % len(batch), step)], append=True)
        is_kept = args.keep_every and step % args.keep_every == 0
        if is_kept or step % args.sample_every == 0:
            figures = measure(step, True)
        if is_kept and RANK == 0:
            training.save_model(tokenizer, args.output_dir / f"step-{step}", figures)
    training.finish(tokenizer, {"training_prompts": len(rows)}, **measure(training.step, True))
    say(f"a response: {read_jsonl(args.output_dir / 'samples.jsonl')[-1]['responses'][0]!r}" if held_out else "")


def train(args: Args, learn: Callable, make_training: Any = None) -> None:
    """learn(training, sampler, proxy, reference, rollout) takes the gradient, and gives metrics."""
    main(args, None, make_training, learn)


def to_row(record: Record) -> Row:
    """Edit this for other prompts or columns."""
    names = "response completion output answer summary gold_response solution target"
    replies = [record[name] for name in names.split() if name in record][:1]
    prompt = record.get("messages") or record.get("prompt", "")
    if "post" in record and not prompt:
        prompt = "SUBREDDIT: r/{subreddit}\n\nTITLE: {title}\n\nPOST: {post}\n\nTL;DR:".format(**record)
        replies = [" " + record["summary"] for _ in replies]
    if "messages" in record and prompt[-1]["role"] == "assistant":
        prompt, replies = prompt[:-1], [prompt[-1:]]
    if "chosen" in record:
        replies = [record["chosen"], record["rejected"]]
    return Row(prompt, replies or ([record["label"]] if type(record.get("label")) is str else []))


def check_flags(args: Args, own_step: Any) -> None:
    require(args.group_size > 1 or own_step, "--group-size must be 2 or more")
    require(args.quantile <= 1, "--quantile must be 1 or less")
    require(args.num_minibatches <= args.prompts_per_step, "--num-minibatches exceeds --prompts-per-step")
    require(args.temperature > 0 and args.target_kl != 0, "--temperature and --target-kl must be above 0")
    needs_head = args.method == "signcert" and not own_step
    require(not (needs_head and ".py" in args.reward_model), "a function has no head; pass --method drgrpo")
    require(args.reward_model != "runs/rm" or os.path.exists("runs/rm"), "run train_rm.py first")
    require(sys.argv.count("--extra-reward") < 2, "list all rules after one --extra-reward")
    if own_step and args.method in ("signcert", "drgrpo"):
        vars(args)["own_method"] = getattr(own_step, "__name__", type(own_step).__name__)


def load_reward(source: str, args: Args) -> Any:
    for rule in args.extra_reward:
        load_rule(rule)
    return load_function(source) if re.search(r"\.py(:|$)", source) else RewardModel(source, args)


@cache
def load_rule(rule: str) -> tuple[str, Callable, float]:
    parts: Any = re.fullmatch(RULE, rule)
    require(parts, f"{rule} must be FILE.py:FUNCTION[:WEIGHT]")
    return parts[1], load_function(parts[1]), float(parts[2] or 1)


def open_run(args: Args, rows: list, own_step: Any) -> Record:
    sources = {"policy": args.policy, "reward_model": args.reward_model}
    sources |= {f"extra_reward #{at}": load_rule(rule)[0] for at, rule in enumerate(args.extra_reward, 1)}
    script = Path(getattr(getattr(own_step, "func", own_step), "__globals__", {}).get("__file__", ""))
    if script.is_file() and script.parent.name != "experiments":
        sources["own_method"] = f"{script}:"
    results = ["config.json", "metrics.jsonl", "summary.json", "samples.jsonl", "rollouts.jsonl"]
    results += saved_files(args.output_dir)
    for folder in matching(args.output_dir, "step-[0-9]*"):
        if folder.resolve() == Path(args.policy).resolve():
            require(not args.keep_every, f"--keep-every might replace {folder}, which is an input")
        elif args.overwrite:
            results += [f"{folder.name}/{name}" for name in saved_files(folder)]
    inputs = {name: fingerprint(source) for name, source in sources.items()}
    return open_output(args, (row.prompt for row in rows), inputs, results, CHECKPOINTS)


def frozen_copy(args: Args, policy: Any) -> Any:
    shared = {id(w): w for w in policy.parameters() if not w.requires_grad}  # LoRA's base
    twin = copy.deepcopy(policy, shared)
    return twin.requires_grad_(False) if args.lora_rank else freeze(twin, args)


def roll_out(args: Args, sampler: Any, proxy: Any, rows: list, step: int, draw: int) -> Rollout:
    metrics: Record = {}
    rows = sorted(rows, key=lambda row: len(row.prompt_ids))
    with timed(metrics, "sample"):
        samples = map_ranks(sampler, [(row, stable_hash(args.seed, draw, at)) for at, row in enumerate(rows)])
    completions = [group for group, _ in samples]
    finished = torch.tensor([[ids[-1] in sampler.stop_ids for ids in group] for group in completions])
    with timed(metrics, "reward"):
        texts = [[sampler.text(ids, row.prompt) for ids in group] for row, group in zip(rows, completions)]
        groups = [{**vars(row), "responses": texts[at], "ids": completions[at]} for at, row in enumerate(rows)]
        *scores, features = score(args, proxy, groups, step, metrics)
    rewards, alone = (fill_unscored(x - args.missing_eos_penalty * ~finished) for x in scores)
    require(rewards.isfinite().all(), f"a reward is not finite at step {step}")
    engine_logprobs = [logprobs for _, logprobs in samples] if sampler.engine else None
    return Rollout(rows, completions, texts, finished, rewards, features, metrics, engine_logprobs, None, alone)


def score(args: Args, proxy: Any, groups: list, step: int, metrics: Record) -> tuple:
    """Rewards [B, K] with and without the rules, and features [B, K, D]."""

    def log_metric(name: str, value: float) -> None:
        metrics.setdefault("logged", {})[name] = value

    def call(function: Callable, share: list) -> list:
        state = SimpleNamespace(global_step=max(step - 1, 0), max_steps=args.max_steps)
        extras = {"trainer_state": state, "log_metric": log_metric, "log_extra": lambda *_: None}
        ids = [ids for group in share for ids in group["ids"]]
        return batches(function_scores(function, share, completion_ids=ids, **extras), args.group_size)

    if hasattr(proxy, "head"):
        scored = map_ranks(proxy, [(group["prompt"], group["responses"]) for group in groups])
        rewards, features = map(torch.stack, zip(*scored))
        rewards = rewards.nan_to_num(np.inf, np.inf, np.inf)
        for name in ("prompts_shortened", "responses_cut"):
            metrics[f"proxy_{name}"] = sum(gather(proxy.counts.pop(name, 0)))
    else:
        rewards = torch.tensor(map_ranks(partial(call, proxy), groups))
        features = torch.zeros(*rewards.shape, 0)
    parts = {"reward_of_proxy": rewards}
    for at, (source, function, weight) in enumerate(map(load_rule, args.extra_reward), 1):
        scores = torch.tensor(map_ranks(partial(call, function), groups))
        name = f"{at}_{source.rpartition(':')[2]}"
        parts[f"reward_of_{name}"], metrics[f"score_of_{name}"] = weight * scores, fill_unscored(scores).mean()
    if args.extra_reward:
        metrics |= {name: fill_unscored(part).mean() for name, part in parts.items()}
    unscored = torch.stack([*parts.values()]).isnan()
    if unscored.any():
        metrics["unscored"] = unscored.sum()
    total = torch.stack([*map(fill_unscored, parts.values())]).sum(0)
    return total.masked_fill(unscored.all(0), np.nan), rewards, features


def fill_unscored(rewards: Tensor) -> Tensor:
    """A response with no score gets its group's mean, and so no advantage."""
    return torch.where(rewards.isnan(), rewards.nanmean(1, keepdim=True).nan_to_num(posinf=np.inf), rewards)


def group_advantages(rewards: Tensor) -> Tensor:  # Dr.GRPO's: not divided by their spread
    advantages = (rewards.double() - rewards.double().mean(1, keepdim=True)).float()
    return advantages * (advantages.abs() > 1e-5)  # a flat group gives 0


def aim_at_target(args: Any, history: list, rollout: Rollout, advantages: Tensor) -> Any:  # gives the step's flags
    if not args.target_kl:
        return args
    length = fmean(len(ids) for group in rollout.completions for ids in group)
    first = history[0] if history else {"length": length}
    budget = args.target_kl * first["length"]  # so padding earns no budget

    # Ending early lowers a sum over tokens, so a short response is charged at the first size.
    sizes = torch.tensor([[len("".join(text.split())) for text in group] for group in rollout.texts]).float()
    latest = history[-1] if history else {}
    first_size = latest.get("first_size", sizes.mean().item() * first["length"] / length)
    rollout.kl_weights = (first_size / sizes.clamp(min=1e-9)).clamp(1, 8)
    spent = 0.0
    for earlier in history:
        spent = (spent + earlier["charged_kl" if "charged_kl" in earlier else "kl"]) / 2

    # For Gaussian rewards with spread σ, the best policy at β has KL = σ² / 2β².
    ideal = advantages.square().mean().sqrt().item() / (2 * budget) ** 0.5
    kl_coef = ideal * min(max(spent, 0) / budget, 3) ** 2
    rollout.metrics.update(kl_coef=kl_coef, kl_budget=budget, first_size=first_size)
    return replace(args, kl_coef=kl_coef, kl_in="reward")


def minibatches(args: Args, step: int) -> list:  # the groups of each update
    rng = np.random.default_rng([args.seed, step])
    orders = [rng.permutation(args.prompts_per_step) for _ in range(args.update_epochs)]
    return [sorted(x.tolist()) for order in orders for x in np.array_split(order, args.num_minibatches)]


def policy_pass(args: Args, sampler: Any, reference: Any, rollout: Any, advantages: Any = None, part: Any = ()) -> Any:
    """Each completion's log-probability and KL [B, K]. Given advantages, also this rank's gradient."""
    part = part or range(len(rollout.rows))
    sums = torch.zeros(2, *rollout.rewards.shape)
    if advantages is None and args.update_epochs * args.num_minibatches > 1:
        rollout.old_logprobs = torch.zeros(*sums.shape[1:], args.max_new_tokens, device=DEVICE)
    for batch in batches([at for at in part if at % WORLD_SIZE == RANK], args.micro_batch_size):
        inputs = args, [rollout.rows[at] for at in batch], [rollout.completions[at] for at in batch], sampler.size
        with timed(rollout.metrics, "reference"), torch.no_grad():
            anchor = response_logprobs(reference, *inputs) if reference else None
        with timed(rollout.metrics, "policy"), torch.set_grad_enabled(advantages is not None):
            logprobs = response_logprobs(sampler.policy, *inputs)  # [b, K, T]
            if advantages is not None:
                loss = policy_loss(args, rollout, batch, logprobs, anchor, advantages[batch, :, None].to(DEVICE))
                (loss / (advantages[part].numel() * args.max_new_tokens)).backward()  # a constant, as in Dr.GRPO
            elif rollout.old_logprobs is not None:
                rollout.old_logprobs[batch, :, : logprobs.shape[2]] = logprobs
        sums[0, batch] = logprobs.detach().sum(-1).cpu()
        sums[1, batch] = (logprobs.detach() - anchor).sum(-1).cpu() if anchor is not None else 0
    return torch.stack(gather(sums)).sum(0).unbind()


def response_logprobs(model: Any, args: Args, rows: list, groups: list, size: Any = None) -> Tensor:
    """log π of each response's tokens, [b, K, T], with zeros after its end."""
    sequences = [[[*row.prompt_ids, *ids[:-1]] for ids in group] for row, group in zip(rows, groups)]
    responses: list = sum(groups, [])
    with autocast(uses_bf16(args)):
        states = final_states(model, sequences, map(len, responses))
        logprobs = target_logprobs(model, states, sum(responses, []), args.temperature, size)
    return spread(logprobs, groups)


def spread(values: Tensor, groups: list) -> Tensor:  # [N] -> [b, K, T]
    mask = pad([1] * len(ids) for group in groups for ids in group).bool().unflatten(0, (len(groups), -1))
    return values.new_zeros(mask.shape).masked_scatter(mask, values)


def policy_loss(args: Args, rollout: Rollout, batch: list, logprobs: Tensor, anchor: Any, advantages: Any) -> Any:
    """PPO's clipped loss and the KL penalty, summed over tokens [b, K, T]."""
    old = logprobs.detach() if rollout.old_logprobs is None else rollout.old_logprobs[batch, :, : logprobs.shape[2]]
    penalty = 0
    if anchor is not None and args.kl_in == "loss":
        x = (anchor - logprobs).clamp(max=20)  # or exp would overflow
        penalty = args.kl_coef * (x.exp() - x - 1).sum()
    elif anchor is not None:  # after SignCert, since the KL does not depend on the proxy
        kl = (old - anchor).sum(-1) * (1 if rollout.kl_weights is None else rollout.kl_weights[batch].to(DEVICE))
        advantages = advantages - args.kl_coef * (kl - kl.mean(1, keepdim=True))[..., None]
    ratio = (logprobs - old).clamp(max=20).exp()
    plain, clipped = ratio * advantages, ratio.clamp(1 - args.clip_low, 1 + args.clip_high) * advantages
    rollout.metrics["clipped"] = rollout.metrics.get("clipped", 0) + (clipped < plain).sum().item()
    return penalty - (importance_weights(old, rollout, batch) * plain.minimum(clipped)).sum()


def importance_weights(old: Tensor, rollout: Rollout, batch: list) -> Any:
    """π_old / π_engine [b, K, T], which corrects for vLLM's rounding."""
    if rollout.engine_logprobs is None:
        return 1
    theirs = torch.tensor([value for at in batch for value in rollout.engine_logprobs[at]], device=DEVICE)
    gaps = old - spread(theirs, [rollout.completions[at] for at in batch])
    totals = torch.stack([gaps.abs(), gaps.exp() > 3], -1).sum((1, 2))
    rollout.metrics.setdefault("gaps", {}).update(zip(batch, totals.tolist()))
    return gaps.exp().clamp(max=3)


def update(training: Any, metrics: Record) -> None:
    with timed(metrics, "update"):
        metrics.setdefault("grad_norm", training.update(training.args.learning_rate))


def describe(args: Args, rollout: Rollout, advantages: Tensor, logprobs: Tensor, kl: Tensor) -> Record:
    nominal = group_advantages(rollout.rewards)
    num_tokens = sum(len(ids) for group in rollout.completions for ids in group)
    metrics: Record = {"reward": rollout.rewards.mean()}
    if args.kl_coef or args.target_kl:
        metrics["kl"] = kl.mean()
    if rollout.kl_weights is not None:
        metrics["charged_kl"] = (kl * rollout.kl_weights).mean()
    metrics.update(entropy=-logprobs.sum() / num_tokens, length=num_tokens / nominal.numel(), eps=0)
    metrics.update(unfinished=(~rollout.finished).float().mean(), flat_groups=(nominal == 0).all(1).float().mean())
    metrics["reversed_signs"] = (advantages * nominal.sign() < -1e-5).float().mean()
    metrics["signal_kept"] = (advantages * nominal).sum() / nominal.square().sum() if nominal.any() else 1
    radius = certified_radius(nominal, rollout.features)
    if rollout.features.numel():
        metrics |= {f"radius_p{percent}": radius.quantile(percent / 100) for percent in (10, 50, 90)}
    if args.method == "signcert" and not hasattr(args, "own_method"):
        adaptive = radius.quantile(args.quantile, dim=1 if args.eps_scope == "group" else None)
        metrics["eps"] = adaptive.mean() if args.eps is None else args.eps
    if rollout.engine_logprobs is not None:
        gap, cut = np.sum(sum(gather([*rollout.metrics.pop("gaps", {}).values()]), []), 0) / num_tokens
        limit = (0.5 if uses_bf16(args) else 0.02) / min(args.temperature, 1)
        require(gap < limit, f"vLLM is {gap:.3f} nats a token from the policy; use --engine torch")
        metrics.update(logprob_gap=gap, weights_cut=cut)
    metrics["clipped"] = sum(gather(rollout.metrics.pop("clipped", 0))) / (num_tokens * args.update_epochs)
    logged = rollout.metrics.pop("logged", {})
    metrics |= rollout.metrics
    for name, value in logged.items():  # by a reward function
        metrics[f"function_{name}" if name in (*metrics, "step", "grad_norm") else name] = value
    return {name: float(value) for name, value in metrics.items()}


def save_samples(args: Args, sampler: Any, proxy: Any, reference: Any, rows: list, step: int, is_due: bool) -> Record:
    """Let samples.jsonl end at this step, and give its means."""
    path = args.output_dir / "samples.jsonl"
    saved = gather(read_jsonl(path) if RANK == 0 else None)[0]
    saved = [sample for sample in saved if step and sample["step"] <= step]
    if rows and is_due and all(sample["step"] < step for sample in saved):
        rollout = roll_out(args, sampler, proxy, rows, step, draw=0)  # the same draw smooths the curves
        kl = policy_pass(args, sampler, reference, rollout)[1].tolist() if reference else [None] * len(rows)
        radius = certified_radius(group_advantages(rollout.rewards), rollout.features).tolist()
        for at in range(len(rows)):
            saved.append(group_record(rollout, at, step))
            saved[-1].update(radius=radius[at] if rollout.features.numel() else None, kl=kl[at])
    if RANK == 0 and rows:
        write_jsonl(path, saved)
    wanted = {"initial_reward": ("proxy_rewards", 0), "reward": ("proxy_rewards", step), "kl": ("kl", step)}
    values = {name: [x for s in saved if s["step"] == at for x in s[key] or []] for name, (key, at) in wanted.items()}
    return {name: fmean(found) for name, found in values.items() if found}


def group_record(rollout: Rollout, at: int, step: int) -> Record:
    row = rollout.rows[at]
    record = {"step": step, "prompt": row.prompt, "reference": (*row.responses, None)[0], "columns": row.columns}
    record.update(responses=rollout.texts[at], lengths=[*map(len, rollout.completions[at])])
    scores = {"finished": rollout.finished, "proxy_rewards": rollout.rewards, "proxy_alone": rollout.proxy_alone}
    return record | {name: x[at].tolist() for name, x in scores.items()}


@contextmanager
def timed(metrics: Record, phase: str) -> Iterator[None]:
    began = time.perf_counter()
    yield
    if ON_GPU:
        torch.cuda.synchronize()
    metrics[f"time_{phase}"] = metrics.get(f"time_{phase}", 0) + time.perf_counter() - began


def trained(model: Any) -> Record:
    return {name: w for name, w in model.named_parameters() if w.requires_grad}


def sum_gradients(weights: Iterable) -> list[Tensor]:
    gradients = []
    for w in weights:
        w.grad = torch.zeros_like(w) if w.grad is None else w.grad
        gradients.append(w.grad)
        if WORLD_SIZE > 1:
            dist.all_reduce(w.grad)
    return gradients


def pack(groups: list) -> tuple[Record, list[Tokens]]:
    """One row that has each group's common start once, and each sequence's places."""
    ids: Tokens = []
    positions: Tokens = []
    places = []
    for group in groups:
        size = len(os.path.commonprefix(group))
        start = range(len(ids), len(ids) + size)
        ids += group[0][:size]
        positions += range(size)
        for sequence in group:
            places.append([*start, *range(len(ids), len(ids) + len(sequence) - size)])
            ids += sequence[size:]
            positions += range(size, len(sequence))
    no_mask = torch.ones(1, 1, 1, 1, dtype=torch.bool, device=DEVICE)  # or the model builds one of N²
    return {"input_ids": pad([ids]), "position_ids": pad([positions]), "attention_mask": no_mask}, places


def take(heads: Tensor, index: Tensor) -> Tensor:  # [1, H, N, d] -> [rows, H, columns, d]
    tokens = heads[0].transpose(0, 1).index_select(0, index.flatten().clamp(min=0))
    return tokens.unflatten(0, index.shape).transpose(1, 2)


def try_sharing(model: Any, length: int) -> None:
    """Let a pass bring its own attention, if at this length that gives the model's own states."""
    hf.AttentionInterface.register("routed", lambda *x, attend=sdpa, **options: attend(*x, **options))
    hf.AttentionMaskInterface.register("routed", hf.AttentionMaskInterface()["sdpa"])
    config = model.config.get_text_config()
    before, model.shares_up_to = config._attn_implementation, 0
    ids = np.random.default_rng(0).integers(3, 20, length).tolist()
    with torch.no_grad(), suppress(Exception):
        plain = model.base_model(pad([ids])).last_hidden_state[0, -2:]
        config._attn_implementation = "routed" if before == "sdpa" else before
        states, places = group_states(model, [[[*ids[:-2], 1, 2], ids]])
        if torch.dist(states[places[1][-2:]], plain) < max(1e-3, 4 * torch.finfo(plain.dtype).eps) * plain.norm():
            model.shares_up_to = length * (before == "sdpa")
    config._attn_implementation = "routed" if model.shares_up_to else before
    say(f"{model.name_or_path}: {'shared-prompt' if model.shares_up_to else 'plain'} layout")


def final_states(model: Any, groups: list, counts: Iterable[int]) -> Tensor:
    rows: list = sum(groups, [])
    longest = max(map(len, rows))
    if longest <= model.shares_up_to:
        states, places = group_states(model, groups)
    else:  # padding on the right needs no mask
        states = model.base_model(pad(rows), use_cache=False).last_hidden_state.flatten(0, 1)
        places = [[*range(at * longest, at * longest + len(ids))] for at, ids in enumerate(rows)]
    return states.index_select(0, pad([[at for place, n in zip(places, counts) for at in place[-n:]]])[0])


def group_states(model: Any, groups: list) -> tuple[Tensor, list[Tokens]]:
    """Hidden states [N, D] with each prompt once. Attention takes the prompts, and then the rest."""
    inputs, places = pack(groups)
    sizes = [len(os.path.commonprefix(group)) for group in groups for _ in group]
    starts = {tuple(place[:size]) for place, size in zip(places, sizes)}
    start, whole = pad(sorted(starts), -1), pad(places, -1)  # [B, P], [S, L]
    rest = pad((place[size:] for place, size in zip(places, sizes)), -1)  # [S, T]
    is_short = 0 < rest.shape[1] <= start.shape[1]  # or L² / 2 is less than T × L
    asked = torch.cat([start.flatten(), rest.flatten()]) if is_short else whole.flatten()
    first = torch.tensor(np.unique(asked.cpu(), return_index=True)[1][-inputs["input_ids"].numel() :], device=DEVICE)
    visible = torch.arange(-(-whole.shape[1] // 8) * 8, device=DEVICE) <= inputs["position_ids"][0, rest][..., None]

    @cache  # for all layers; CUDA needs rows of 8
    def bias(repeats: int, dtype: torch.dtype) -> Tensor:
        return torch.where(visible, 0, -np.inf).to(dtype).repeat(1, repeats, 1)[:, None, :, : whole.shape[1]]

    def attend(module: Any, query: Tensor, key: Tensor, value: Tensor, _: Any, **options: Any) -> tuple:
        query, key = query.to(value.dtype), key.to(value.dtype)
        rows = [take(heads, start if is_short else whole) for heads in (query, key, value)]
        output = sdpa(module, *rows, None, **options)[0].flatten(0, 1)
        if is_short:  # heads that share their keys are stacked into one
            stacked = take(query, rest).unflatten(1, (key.shape[1], -1)).flatten(2, 3)
            mask = bias(query.shape[1] // key.shape[1], value.dtype)
            key, value = take(key, whole), take(value, whole)
            more = F.scaled_dot_product_attention(stacked, key, value, mask, scale=options.get("scaling"))
            more = more.reshape(len(rest), query.shape[1], rest.shape[1], -1)
            output = torch.cat([output, more.transpose(1, 2).flatten(0, 1)])
        return output.index_select(0, first)[None], None

    return model.base_model(**inputs, use_cache=False, attend=attend)[0][0], places


class Sampler:  # for each (row, seed): K completions, and vLLM's log-probabilities
    def __init__(self, args: Args, policy: Any, tokenizer: Any) -> None:
        self.args, self.policy, self.tokenizer = args, policy, tokenizer
        self.stop_ids = policy.generation_config.eos_token_id
        config = copy.deepcopy(policy.config.get_text_config())
        self.size = min(len(tokenizer), config.vocab_size)
        kept = getattr(policy, "kept_in_float32", "") if uses_bf16(args) else "all layers"
        dtype = {"": "bfloat16", "all layers": "float32"}.get(kept, "float16")
        config.architectures = [hf.MODEL_FOR_CAUSAL_LM_MAPPING[type(config)].__name__]
        self.folder = TemporaryDirectory()
        config.save_pretrained(self.folder.name)
        overrides = {"tie_word_embeddings": False, "vocab_size": self.size}  # a tied head reloads wrongly
        self.engine = start_vllm(args, policy, self.folder.name, dtype, overrides, load_format="dummy")

    def text(self, ids: Tokens, prompt: Prompt = "") -> str:
        return decode_reply(self.tokenizer, prompt, ids[:-1] if ids[-1] in self.stop_ids else ids)

    @torch.no_grad()
    def __call__(self, requests: list) -> list[tuple]:
        args, n = self.args, self.args.group_size
        if not self.engine:
            plain = partial(sample_torch, args, self.policy, self.size, n=n)
            sample = self.sample_shared if self.policy.shares_up_to else plain
            with autocast(uses_bf16(args)):
                samples = [ids for part in batches(requests, 8 * args.micro_batch_size) for ids in sample(part)]
            return [(group, None) for group in batches(samples, n)]
        if self.engine.llm_engine.is_sleeping():
            torch.cuda.empty_cache()
            self.engine.wake_up()
        self.engine.collective_rpc("reload_weights", kwargs={"weights_iterator": self.weights()})
        require(self.engine.reset_prefix_cache(), "vLLM kept a cache of the old weights")
        groups = batches(sample_vllm(args, self.engine, requests, n=n, stop_token_ids=self.stop_ids), n)
        if ON_GPU:
            self.engine.sleep(level=2)  # training needs its memory
        logprobs = [[found[x].logprob for one in g for x, found in zip(one.token_ids, one.logprobs)] for g in groups]
        return [*zip([[[*one.token_ids] for one in group] for group in groups], logprobs)]

    def weights(self) -> Iterator:
        tables = self.policy.get_input_embeddings(), self.policy.get_output_embeddings()
        for key, w in self.policy.state_dict().items():
            name = key.replace(".base_layer", "")
            if not re.search("lora_|vis|audio|modal", name):
                layer = self.policy.get_submodule(name.rpartition(".")[0])
                w = w + layer.get_delta_weight("default") if key.endswith("base_layer.weight") else w
                yield name.replace(".language_model", ""), w[: self.size] if layer in tables else w

    def sample_shared(self, requests: list) -> list[Tokens]:
        """Decode with one copy of each prompt's keys and values."""
        n, length = self.args.group_size, self.args.max_new_tokens
        draws = [np.random.default_rng(seed).random((n, length), np.float32) for _, seed in requests]
        uniform = torch.tensor(np.concatenate(draws), device=DEVICE)
        prompts = pad((row.prompt_ids for row, _ in requests), -1)  # [B, P]
        sizes = (prompts >= 0).sum(1)
        visible = (prompts >= 0)[:, None, None]
        caches = {}

        def remember(module: Any, query: Tensor, key: Tensor, value: Tensor, _: Any, **options: Any) -> tuple:
            prompt = [x.float().contiguous() for x in (key, value)]  # [B, H, P, d]
            caches[module] = prompt + [x.new_zeros(*x.shape[:2], n, length, x.shape[-1]) for x in prompt]
            return sdpa(module, query, key, value, None, **options)

        def attend(module: Any, query: Tensor, key: Tensor, value: Tensor, _: Any, **options: Any) -> tuple:
            prompt_keys, prompt_values, keys, values = caches[module]
            keys, values = keys[..., : t + 1, :], values[..., : t + 1, :]  # [B, H, n, t, d]
            ours = running // n, slice(None), running % n
            keys[*ours, t], values[*ours, t] = key[:, :, 0].float(), value[:, :, 0].float()
            scaled = query[:, :, 0].float() * (options.get("scaling") or query.shape[-1] ** -0.5)
            queries = keys.new_zeros(*keys.shape[:3], query.shape[1] // key.shape[1], key.shape[-1])  # [B, H, n, G, d]
            queries[ours] = scaled.unflatten(1, (key.shape[1], -1))
            with autocast(False):
                on_prompt = (queries.flatten(2, 3) @ prompt_keys.mT).where(visible, -np.inf)
                weights = torch.cat([on_prompt, (queries @ keys.mT).flatten(2, 3)], -1).softmax(-1)
                output = weights[..., -t - 1 :].unflatten(2, queries.shape[2:4]) @ values
                output += (weights[..., : -t - 1] @ prompt_values).view_as(output)
            return output[ours].flatten(1, 2)[:, None].to(value.dtype), None

        forward = partial(self.policy.base_model, attention_mask=visible, use_cache=False)
        states = forward(prompts.clamp(min=0), attend=remember).last_hidden_state
        states = states[range(len(sizes)), sizes - 1].repeat_interleave(n, 0)
        tokens = torch.full(uniform.shape, -1, device=DEVICE)
        running = torch.arange(len(tokens), device=DEVICE)
        for t in range(length):
            cdf = (to_logits(self.policy, states)[:, : self.size] / self.args.temperature).softmax(-1).cumsum(-1)
            picked = torch.searchsorted(cdf, uniform[running, t, None] * cdf[:, -1:], right=True)
            picked = picked.clamp(max=self.size - 1)
            tokens[running, t] = picked[:, 0]
            goes_on = ~torch.isin(picked[:, 0], pad([self.stop_ids]))
            running = running[goes_on]
            if not len(running) or t + 1 == length:
                break
            states = forward(picked[goes_on], position_ids=sizes[running // n, None] + t, attend=attend)[0][:, 0]
        return [[token for token in ids if token >= 0] for ids in tokens.tolist()]


class Classifier:
    def __init__(self, source: str, args: Any, kind: Any = hf.AutoModelForSequenceClassification) -> None:
        name, label, *_ = re.split(LABEL, source + ":")
        self.model = load_model(kind, name, "auto" if uses_bf16(args) else "float32")
        unused = [key for key in self.model.report["unexpected_keys"] if not re.search("head|_out|pool|ias$", key)]
        require(not unused, f"{name} would be scored without {unused[:3]}")
        config = self.model.config
        self.rules = getattr(config, "reward_rules", 1) if hasattr(config, "reward_mean") else None
        self.tokenizer = load_tokenizer(name) if self.rules in (None, 5) else load_tokenizer(name, 1, "(?!)")
        self.head: Any = [m for m in self.model.modules() if isinstance(m, nn.Linear)][-1]
        self.is_decoder = hasattr(self.model, "score")
        self.context = min(self.tokenizer.context, 2**30 if self.is_decoder else self.tokenizer.model_max_length)
        self.counts: Counter = Counter()
        labels = [text for _, text in sorted(config.id2label.items())]
        require(label in labels or (len(labels) == 1 and not label), f"pass {name}:LABEL, with one of {labels}")
        rivals = 0 if config.problem_type in ("regression", "multi_label_classification") else -1
        self.mix = torch.tensor([1.0 if label in (other, "") else rivals / (len(labels) - 1) for other in labels])

    def encode_chat(self, chat: list, reply: Any = None) -> Tokens:
        fence = partial(self.tokenizer.markers.sub, "\0\\1\0")  # or a text could forge a turn
        turns = [turn | {"content": fence(turn["content"].replace("\0", "\ufffd"))} for turn in chat]
        first, *rest = render_chat(self.tokenizer, turns, reply and fence(reply.replace("\0", "\ufffd"))).split("\0")
        pieces = [encode_piece(self.tokenizer, piece, at % 2) for at, piece in enumerate(rest, 1)]
        return sum(pieces, self.tokenizer.encode(first, add_special_tokens=False))

    def encode(self, prompt: Prompt, reply: str) -> Record:
        tokenizer, chat = self.tokenizer, as_chat(prompt)
        text = "\n\n".join(turn["content"] for turn in chat)
        is_begun = chat[-1]["role"] == "assistant"
        if tokenizer.chat_template and not self.rules:
            turns, reply = (chat[:-1], chat[-1]["content"] + reply) if is_begun else (chat, reply)
            return {"input_ids": self.encode_chat(turns, reply.strip())}
        if not self.is_decoder:
            texts = [(text, reply) if len(self.mix) == 1 else text + ("" if text == prompt else "\n\n") + reply]
            return {key: rows[0] for key, rows in tokenizer(texts, split_special_tokens=True).items()}
        is_chat = text != prompt and tokenizer.chat_template
        start = self.encode_chat(chat) if is_chat else encode_prompt(tokenizer, text)
        end = tokenizer.convert_tokens_to_ids(tokenizer.end_of_turn if is_chat else tokenizer.eos_token)
        rest = encode_piece(tokenizer, reply, tokenizer.markers.search(reply))
        if self.rules == 1:  # our first format
            start, end = start if is_chat else tokenizer.encode(text), tokenizer.eos_token_id
            rest = tokenizer.encode(reply, add_special_tokens=False, split_special_tokens=True)
        elif is_chat and not is_begun and (ids := self.encode_chat(chat, reply))[: len(start)] == start:
            rest = ids[len(start) : [*ids, end].index(end, len(start))]
        return {"input_ids": [*start, *rest, end]}

    def encode_group(self, prompt: Prompt, replies: list) -> list:
        def longest(texts: list, prompt: Prompt) -> Tokens:
            return max((self.encode(prompt, text)["input_ids"] for text in texts), key=len)

        floor, _ = shorten(prompt, partial(longest, [""]), self.context // 4)
        kept = [*replies]
        for at in range(len(kept)):
            while kept[at] and (length := len(longest([kept[at]], floor))) > self.context:
                kept[at] = kept[at][: len(kept[at]) * self.context // length]
        fitted, _ = shorten(prompt, partial(longest, kept), self.context)
        self.counts.update(prompts_shortened=int(fitted != prompt), responses_cut=sum(map(str.__ne__, kept, replies)))
        return [self.encode(fitted, text) for text in kept]

    def features(self, texts: list) -> Tensor:
        inputs = {key: pad(text[key] for text in texts) for key in texts[0]}
        inputs["attention_mask"] = pad([1] * len(text["input_ids"]) for text in texts)
        if self.is_decoder:
            pad_id = self.model.config.get_text_config().pad_token_id
            last = [max(at for at, token in enumerate(text["input_ids"]) if token != pad_id) for text in texts]
            return self.model.base_model(**inputs, use_cache=False).last_hidden_state[range(len(texts)), last]
        seen = []
        with self.head.register_forward_pre_hook(lambda _, given: seen.append(given[0])):
            require(self.model(**inputs).logits.ndim == seen[-1].ndim, "the reward has no linear head")
        return seen[-1]

    def rewards(self, features: Tensor) -> Tensor:
        outputs = F.linear(features.float(), *(w.float() for w in self.head.parameters()))
        return outputs.cpu() @ self.mix - getattr(self.model.config, "reward_mean", 0)


class RewardModel(Classifier):  # the proxy: weight · h + bias
    def __init__(self, source: str, args: Any) -> None:
        self.args = args
        super().__init__(source, args, classifier_class(re.split(LABEL, source)[0]))
        model = self.model.to(DEVICE)
        if model.num_parameters() < 4e9 and not hasattr(model, "hf_quantizer"):
            model.float()
        model.shares_up_to = 0
        if self.is_decoder:
            try_sharing(model, min(self.context, args.max_prompt_tokens + 2 * args.max_new_tokens))
        self.is_cast = uses_bf16(args) and model.dtype == torch.float32
        if self.is_cast:
            guard_precision(model, self.probe, {})
            self.head.forward = partial(in_float32, self.head)
            freeze(model, args)
        model.requires_grad_(False)
        self.weight = self.mix @ self.head.weight.data.float().cpu()

    @torch.no_grad()
    def probe(self) -> Tensor:
        """What SignCert leaves of the advantages of responses that are all alike."""
        endings = ["late", "early", "on time", "at noon", "without us", "in the rain", "half empty", "an hour ago"]
        features = self.features([self.encode("The ferry was due at ten.", f" It left {x}.") for x in endings])
        advantages = group_advantages(autocast(False)(self.rewards)(features)[None])
        return advantages.sign() * signcert_advantages(advantages, features[None].cpu(), 0.4)

    @torch.no_grad()
    def __call__(self, items: list[tuple[Prompt, list[str]]]) -> list[tuple[Tensor, Tensor]]:
        results = []
        pad_id = self.model.config.get_text_config().pad_token_id
        for batch in batches(items, self.args.micro_batch_size):
            groups = [self.encode_group(*item) for item in batch]
            rows = [[text["input_ids"] for text in group] for group in groups]
            rows = [[ids[: len(ids) - (ids[-1] == pad_id)] for ids in group] for group in rows]  # it is not read
            with autocast(self.is_cast):
                if self.model.shares_up_to and all(ids[-1] != pad_id for ids in sum(rows, [])):
                    features = final_states(self.model, rows, itertools.repeat(1))
                else:
                    features = self.features(sum(groups, []))
            results += [(self.rewards(h), h.float().to("cpu", copy=True)) for h in features.split([*map(len, groups)])]
        return results


# ---- Helpers
def launch(main: Callable, kind: Any, description: Any) -> None:
    signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    sys.stdout.reconfigure(line_buffering=True, errors="replace")
    try:
        main(tyro.cli(kind, description=description))
    except BaseException as error:
        if WORLD_SIZE > 1 and getattr(error, "code", 1) not in (0, 130, 143):
            atexit.register(os._exit, 1)  # or it waits for the others
        text = " ".join(str(error).split()).replace("could not be acquired", "is held by another run")
        require(not re.search("(of|ate) memory|MemoryE", repr(error)), "out of memory; lower --micro-batch-size")
        require(not (isinstance(error, OSError | ImportError) or re.search("os error|_KEY|^Unrec", text)), text[:400])
        raise


def start(args: Any) -> None:
    for name, kind in Args.__annotations__.items():
        value, least = getattr(args, name), int(kind in (int, int | None) and name != "seed")
        require(not isinstance(value, int | float) or value >= least, f"{name} must be {least} or more")
    hf.logging.set_verbosity_error()
    if ON_GPU:
        torch.cuda.set_device(DEVICE)
        torch.backends.cuda.enable_cudnn_sdp(False)  # it replans for each length
    if WORLD_SIZE > 1 and not dist.is_initialized():
        dist.init_process_group("nccl" if ON_GPU else "gloo", timeout=4 * dist.default_pg_timeout)
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())


def require(condition: Any, message: str) -> None:
    if not condition:
        sys.exit(f"error: {message}")


def gather(value: Any) -> list:
    values = [value] * WORLD_SIZE
    if dist.is_initialized():
        dist.all_gather_object(values, value)
    return values


def map_ranks(function: Callable, items: list) -> list:
    shares = gather([*function(items[RANK::WORLD_SIZE])] if items[RANK:] else [])
    return [shares[at % WORLD_SIZE][at // WORLD_SIZE] for at in range(len(items))]


def batches(items: Any, size: int) -> list:
    return [items[at : at + size] for at in range(0, len(items), size)]


def stable_hash(*values: Any) -> int:
    return int(hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:15], 16)


def read_jsonl(path: Path) -> list:
    return [*map(json.loads, path.read_text().split("\n")[:-1])] if os.path.isfile(path) else []


def write_jsonl(path: Path, records: Iterable, append: bool = False) -> None:
    target = path if append else path.with_name(f".{path.name}.tmp")
    with target.open("a" if append else "w") as file:
        file.writelines(json.dumps(x, default=str) + "\n" for x in records)
    target.replace(path)


# ---- Data
def load_rows(args: Any, tokenizer: Any, num_responses: int = 0, encode: Any = None) -> list:
    try:
        require(not args.convert, "--convert")
        splits = read_splits(args, tokenizer)
        for row in progress_bar(sum(splits, []), "encoding", delay=2):
            row.prompt, ids = shorten(row.prompt, partial(encode_prompt, tokenizer), args.max_prompt_tokens)
            row.prompt_ids = array("i", ids)
            row.response_ids = [encode(tokenizer, row.prompt, row.responses[i]) for i in range(num_responses)]
            require(len(ids) <= args.max_prompt_tokens, "a prompt is too long")
    except (Exception, SystemExit) as error:
        tool = SCRIPT.parent / "experiments/prepare_data.py"
        reason = f"{args.dataset} is not plain ({str(error).removeprefix('error: ')})"
        require(tool.exists(), reason + '. Use rows like {"prompt": "1+1=", "completion": "2"}, or edit to_row')
        say(f"{reason}, so {tool.name} reads it")
        request = json.dumps([SCRIPT, vars(args), tokenizer.name_or_path, num_responses], default=str)
        answer = subprocess.run([sys.executable, tool, "--for-stage", request], stdout=subprocess.PIPE).stdout
        splits = [[Row(*row) for row in rows] for rows in pickle.loads(answer or sys.exit(1))]
    say(f"shortened {sum(row.prompt != row.columns['full_prompt'] for row in splits[0])} prompts")
    say(f"running on {DEVICE}\nfirst prompt: {tokenizer.decode([*splits[0][0].prompt_ids])!r}")
    return splits


def read_splits(args: Any, tokenizer: Any) -> list:
    source = Path(args.dataset)
    if source.exists() or source.suffix == ".jsonl":
        paths = {path.name.removesuffix(".jsonl"): path for path in source.glob("[!.]*")} or {"train": source}
        require(max(map(os.path.getsize, paths.values())) < 2**33, "over 8 GB")
        tables = {name: [*map(json.loads, filter(bytes.strip, paths[name].open("rb")))] for name in paths}
    else:
        tables = datasets.load_dataset(*args.dataset.rsplit(":", 1))
        require(tables["train"].info.builder_name != "csv", "CSV")
    require({*tables} <= {"train", "validation", "test"}, "other splits")
    rows = {name: [*read_rows(tables[name], tokenizer)] for name in tables}
    rows = {"validation": rows["train"], "all": rows["train"] + rows.get("validation", []), **rows}
    key = partial(stable_hash, "held out")
    trained = {key(row.prompt) for row in rows["train"]}
    if "validation" not in tables:  # hold out a tenth
        trained = set(sorted(trained)[min(len(trained) // 10 or 1, 1024) :])
    for name in {args.split, "validation"} - {"all"}:
        rows[name] = [row for row in rows[name] if (key(row.prompt) in trained) == (name == "train")]
        say(f"{name}: {len(rows[name])} of {len(tables.get(name, tables['train']))} rows")
    require(rows[args.split], "no rows")
    return [rows[name][: vars(args).get("num_prompts")] for name in (args.split, "validation")]


def read_rows(records: Any, tokenizer: Any) -> Iterator:
    hard = "system.*|history|context|input|tools|chat.temp.*|conversations?|source_columns|.+(response|chosen)"
    marks = rf"""(?s)^(\s*\[\s*{{.*["'](role|from)["']|\[INST\] |<\S*assistant)|{tokenizer.markers.pattern}"""
    blank = dict.fromkeys(name for record in records for name in record)
    for record in records:
        known = {name.strip().lower(): x for name, x in record.items() if x is not None}
        row = to_row(known)
        chat, replies = as_chat(row.prompt), row.responses
        row.responses = [str(x[0]["content"] if type(x) is list else x) for x in replies]
        turns = [as_chat(text, "assistant") for text in row.responses if chat is row.prompt]
        roles = "".join(turn["role"] if len(turn) == 2 and turn["content"].strip() else "?" for turn in chat)
        texts = [turn["content"] for turn in chat] + row.responses * ("chosen_score" not in record)
        is_odd = any(re.search(marks, x) for x in texts) or any(re.fullmatch(hard, x) and known[x] for x in known)
        is_odd |= any(type(x) not in (str, int) and x not in turns for x in replies)
        require(re.fullmatch("(system)?(userassistant)*user", roles) and not is_odd, f"{record!r:.200}")
        row.columns = {"full_prompt": row.prompt, "reference": (*row.responses, None)[0], **blank, **record}
        if not replies or (str(known.get("label")).lower() != "false" and known.get("weight") not in (0, "0")):
            yield row


# ---- Tokens
def load_tokenizer(name: str, num_tokens: int = 1, in_replies: str = "(?i)think|thought|reason|answer") -> Any:
    config = hf.AutoConfig.from_pretrained(name, trust_remote_code=False).get_text_config()
    tokenizer = hf.AutoTokenizer.from_pretrained(name)
    tokenizer.context = getattr(config, "max_position_embeddings", 2**30)
    require(num_tokens <= tokenizer.context, f"{name} fits {tokenizer.context} tokens; lower the token limits")
    added = tokenizer.added_tokens_decoder.values()
    require(len(tokenizer) > len(added) + 1, f"{name} has no tokenizer")
    markers = [re.escape(t.content) for t in added if t.special and not re.search(in_replies, t.content)]
    tokenizer.markers = re.compile(f"({'|'.join(markers) or '(?!)'})")  # in a text, these stay text
    render = partial(render_chat, tokenizer, as_chat("?"))
    frame = render("REPLY").removeprefix(render()) if tokenizer.chat_template else ""
    tokenizer.opening, _, after = frame.partition("REPLY")
    ends = [x for x in map(str, added) if x.strip() and x in after]
    tokenizer.end_of_turn = min(ends, key=after.index, default=tokenizer.eos_token)
    tokenizer.closing = after.partition(tokenizer.end_of_turn or "?")[0]
    return tokenizer


def as_chat(text: Prompt, role: str = "user") -> list:
    return [{"role": role, "content": text}] if isinstance(text, str) else text


def render_chat(tokenizer: Any, chat: list, reply: Any = None) -> str:
    options = {"add_generation_prompt": reply is None, **chat[-1].get("chat_template_kwargs", {})}
    turns = chat if reply is None else chat + as_chat(reply, "assistant")
    text = tokenizer.apply_chat_template(turns, chat[-1].get("tools"), tokenize=False, **options)
    require(chat[0]["content"].strip() in text, "the template omits a turn")
    return text


def encode_prompt(tokenizer: Any, prompt: Prompt) -> Tokens:
    if isinstance(prompt, list):
        return tokenizer.encode(render_chat(tokenizer, prompt), add_special_tokens=False)
    ids = tokenizer.encode(prompt, split_special_tokens=True)
    return ids[:-1] if ids[-1] == tokenizer.eos_token_id else ids


def encode_piece(tokenizer: Any, text: str, is_literal: object) -> Tokens:
    lead = "" if tokenizer.tokenize("a") == ["a"] else "\n"  # or SentencePiece adds a space
    encode = partial(tokenizer.encode, add_special_tokens=False, split_special_tokens=bool(is_literal))
    return encode(lead + text)[len(encode(lead)) :]


def decode_reply(tokenizer: Any, prompt: Prompt, ids: Tokens) -> str:
    lead = tokenizer.encode("a", add_special_tokens=False)
    text = tokenizer.decode(lead + ids, clean_up_tokenization_spaces=False)[len(tokenizer.decode(lead)) :]
    return text if isinstance(prompt, str) else text.removeprefix(tokenizer.opening).removesuffix(tokenizer.closing)


def shorten(prompt: Prompt, encode: Callable, limit: int) -> tuple:
    while len(ids := encode(prompt)) > limit:
        sizes = [len(turn["content"]) for turn in as_chat(prompt)]
        size = max(max(sizes) - int(np.ceil(sum(sizes) * (1 - limit / len(ids)))), max(sizes) // 2)
        chat = [turn | {"content": cut(turn["content"], size)} for turn in as_chat(prompt)]
        if chat == as_chat(prompt):
            break
        prompt = chat[0]["content"] if isinstance(prompt, str) else chat
    return prompt, ids


def cut(text: str, size: int) -> str:
    if "TL;DR" not in text[-40:] or len(text) <= size:
        third = max(size - 5, 36) // 3
        return text if len(text) <= max(size, 41) else f"{text[:third]} ... {text[-2 * third :]}"
    cue = text[max(text.rfind("\n\n"), len(text) - 40) :]
    body = text[: max(size - len(cue), 0)]
    end = body.rfind("\n", max(len(body) // 2, body.find("POST:")))
    return (body[:end].rstrip() if end > 0 else body) + cue


# ---- Models
def pad(rows: Iterable, value: int = 0, side: str = "right") -> Tensor:
    return nn.utils.rnn.pad_sequence([torch.tensor(x).long() for x in rows], True, value, side).to(DEVICE)


def uses_bf16(args: Any) -> bool:
    return args.precision == "bf16" or (args.precision == "auto" and ON_GPU and torch.cuda.is_bf16_supported(False))


def load_model(kind: Any, name: str, dtype: Any = "float32", new: str = "", **options: Any) -> Any:
    require(not Path(name, "adapter_config.json").exists(), f"merge or move the adapter in {name}")
    options.update(trust_remote_code=False, ignore_mismatched_sizes=True, output_loading_info=True)
    model, model.report = kind.from_pretrained(name, dtype=dtype, **options)
    missing = {*model.report["missing_keys"], *model.report["mismatched_keys"]} - {new}
    require(not missing, f"{name} lacks weights: {missing!s:.99}")
    return model


def load_policy(name: str, tokenizer: Any) -> Any:
    model = load_model(hf.AutoModelForCausalLM, name).to(DEVICE)
    require(model(pad([[3, 4], [3, 5]])).logits[:, 0].std(0).max() < 0.01, f"{name} is not a causal model")
    ends = tokenizer.convert_tokens_to_ids([tokenizer.eos_token, tokenizer.end_of_turn])
    ends += np.ravel(model.generation_config.eos_token_id).tolist()
    model.generation_config = hf.GenerationConfig(eos_token_id=sorted({*ends} - {None}))
    return model


def probe_gradient(model: Any, tokenizer: Any) -> Tensor:
    ids = pad([tokenizer.encode("The ferry left late, as a lorry had broken down on the ramp. Nobody minded.")[-32:]])
    embedded = []
    with model.get_input_embeddings().register_forward_hook(lambda *seen: embedded.append(seen[2])), save_on_cpu():
        logits = model(ids).logits[0].float()
    loss = F.cross_entropy(logits[:-1], ids[0, 1:]) if logits.ndim > 1 else logits
    return autocast(False)(torch.autograd.grad)(loss, embedded)[0]


def guard_precision(model: Any, probe: Callable, verdicts: Record) -> None:  # since bf16 ruins Pythia
    delicate = [m for m in model.modules() if "Attention" in type(m).__name__ or m is model.get_output_embeddings()]
    for parts, modules in (("attention and output", delicate), ("all layers", model.modules())):
        exact, rounded = probe(), autocast(cache_enabled=False)(probe)()
        if not gather(verdicts.setdefault(parts, not rounded.dist(exact) <= 0.07 * exact.norm()))[0]:
            break
        say(f"{model.name_or_path}: keeping {parts} in float32")
        model.kept_in_float32 = parts
        for module in modules:
            module.forward = partial(in_float32, module)


def in_float32(module: Any, *inputs: Any, **options: Any) -> Any:
    wide = [x.float() if getattr(x, "dtype", None) == torch.bfloat16 else x for x in inputs]
    return autocast(False)(type(module).forward)(module, *wide, **options)


def freeze(model: Any, args: Any) -> Any:  # in bf16 where autocast would cast
    wide = {part for m in model.modules() if "forward" in vars(m) for part in m.modules()}
    for m in {*model.modules()} - wide:
        if uses_bf16(args) and isinstance(m, nn.Linear | hf.Conv1D):
            m.weight = nn.Parameter(m.weight.data.bfloat16())
    return model.requires_grad_(False)


def add_lora(model: Any, args: Any) -> None:
    rounded = [(name, w) for name, w in model._apply(Tensor.clone).named_parameters() if (w != w.bfloat16()).any()]
    model.get_exact = {name: w.data.cpu() for name, w in rounded if RANK == 0 and uses_bf16(args)}.get
    layers = {m for m in freeze(model, args).base_model.modules() if type(m) in (nn.Linear, hf.Conv1D)}
    names = [name for name, m in model.named_modules() if m in layers and not re.search("mamba|vis|audio", name)]
    say(f"LoRA trains {len(names)} layers, and no experts")
    peft = import_module("peft")
    torch.manual_seed(args.seed)
    peft.get_peft_model(model, peft.LoraConfig(r=args.lora_rank, lora_alpha=32, target_modules=names))


def merged_weights(model: Any) -> Iterator:
    for key, w in model.state_dict().items():
        name = key.replace(".base_layer", "")
        if "lora_" not in name and name not in model.all_tied_weights_keys:
            w = (model.get_exact(name, w) if w.dtype == torch.bfloat16 else w).cpu().float()
            if key.endswith("base_layer.weight"):
                w = w + model.get_submodule(name[:-7]).get_delta_weight("default").detach().cpu()
            yield name, w


def to_logits(model: Any, states: Tensor) -> Tensor:
    logits = model.get_output_embeddings()(states).float()
    cap = getattr(model.config.get_text_config(), "final_logit_softcapping", None)
    return cap * torch.tanh(logits / cap) if cap else logits


def target_logprobs(model: Any, states: Tensor, targets: Tokens, temperature: float = 1, size: Any = None) -> Tensor:
    def compute(states: Tensor, ids: Tensor) -> Tensor:
        logits = to_logits(model, states)[:, :size]
        return -F.cross_entropy(logits if temperature == 1 else logits / temperature, ids, reduction="none")

    [ids] = pad([targets])
    if len(ids) * len(model.get_output_embeddings().weight) <= 2**26:
        return compute(states, ids)
    return torch.cat([checkpoint(compute, *x, use_reentrant=False) for x in zip(states.split(256), ids.split(256))])


def classifier_class(name: str) -> Any:  # Gemma 4 has none of its own
    kind = type(hf.AutoConfig.from_pretrained(name, trust_remote_code=False))
    if kind in hf.MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING:
        return hf.AutoModelForSequenceClassification
    bases = hf.modeling_layers.GenericForSequenceClassification, hf.MODEL_MAPPING[kind].__base__
    return type("GenericClassifier", bases, {"config_class": kind})


# ---- Sampling
def start_vllm(args: Any, policy: Any, source: str, dtype: str, overrides: Record, **options: Any) -> Any:
    can_serve = ON_GPU and util.find_spec("vllm") and args.temperature <= 2
    if args.engine == "torch" or (args.engine == "auto" and not can_serve):
        return None
    say("sampling with vLLM")
    os.environ.update(VLLM_ENABLE_V1_MULTIPROCESSING="0", VLLM_NO_USAGE_STATS="1", VLLM_LOGGING_LEVEL="ERROR")
    torch.cuda.empty_cache()
    options["distributed_executor_backend"] = "external_launcher" if "RANK" in os.environ else "uni"
    options["hf_overrides"] = overrides | ({"head_dtype": "float32"} if dtype == "float16" else {})
    options.update(max_model_len=args.max_prompt_tokens + args.max_new_tokens, generation_config="vllm")
    options.update(skip_tokenizer_init=True, language_model_only=True, logprobs_mode="processed_logprobs")
    options.update(enable_sleep_mode=ON_GPU, enforce_eager=not ON_GPU)
    engine = import_module("vllm").LLM(source, dtype=dtype, gpu_memory_utilization=args.vllm_memory, **options)
    type(policy.base_model).do_not_compile = True  # vLLM patches GPT-NeoX's class
    atexit.register(engine.llm_engine.engine_core.shutdown)
    atexit.register(lambda: engine.llm_engine.is_sleeping() and engine.wake_up())
    atexit.register(torch.cuda.empty_cache)
    return engine


def sample_vllm(args: Any, engine: Any, requests: list, **options: Any) -> list:
    options.update(temperature=args.temperature, max_tokens=args.max_new_tokens, logprobs=0, ignore_eos=True)
    settings = [import_module("vllm").SamplingParams(seed=seed, detokenize=False, **options) for _, seed in requests]
    prompts = [{"prompt_token_ids": [*row.prompt_ids]} for row, _ in requests]
    samples = [one for result in engine.generate(prompts, settings, use_tqdm=False) for one in result.outputs]
    require(np.isfinite(sum(one.cumulative_logprob for one in samples)), "vLLM overflowed; use --engine torch")
    return samples


def sample_torch(args: Any, policy: Any, size: int, requests: list, n: int) -> list:
    draws = [np.random.default_rng(seed).random((n, args.max_new_tokens), np.float32) for _, seed in requests]
    steps = iter(torch.tensor(np.concatenate(draws).T, device=DEVICE))  # so batching changes no sample
    prompts = pad((row.prompt_ids for row, _ in requests), -1, "left").repeat_interleave(n, 0)

    def draw(_: Tensor, logits: Tensor) -> Tensor:
        cdf = (logits[:, :size] / args.temperature).softmax(-1).cumsum(-1)
        return (cdf > next(steps)[:, None] * cdf[:, -1:]).float() if args.temperature else logits[:, :size]

    options = {"attention_mask": (prompts >= 0).long(), "max_new_tokens": args.max_new_tokens, "pad_token_id": 0}
    outputs = policy.generate(prompts.clamp(min=0), logits_processor=[draw], **options)[:, prompts.shape[1] :]
    is_end = torch.isin(outputs, pad([policy.generation_config.eos_token_id]))
    return [ids[keep].tolist() for ids, keep in zip(outputs, is_end.cumsum(1) <= is_end)]


# ---- Rewards
def load_function(source: str) -> Callable:
    script, _, name = source.rpartition(":")
    path = Path(script).resolve()
    require(path.is_file(), f"{source} is not a FILE.py:FUNCTION")
    root = next(folder for folder in path.parents if not (folder / "__init__.py").exists())
    sys.path[:0] = [str(path.parent), str(root)]
    module = ".".join(path.relative_to(root).with_suffix("").parts)
    module += f"_{stable_hash(str(path))}" if module in sys.modules else ""
    spec: Any = util.spec_from_file_location(module, path)
    spec.loader.exec_module(sys.modules.setdefault(module, util.module_from_spec(spec)))
    require(hasattr(sys.modules[module], name), f"{script} has no function {name}")
    return getattr(sys.modules[module], name)


def function_scores(function: Any, groups: list, **extras: Any) -> list:
    owners = [group for group in groups for _ in group["responses"]]
    prompts = [group["prompt"] for group in owners]
    texts = [text for group in groups for text in group["responses"]]
    given = {name: [group["columns"].get(name) for group in owners] for name in groups[0].get("columns", {})}
    given |= {"_".join(name.lower().split()): given[name] for name in given}
    is_chat = isinstance(prompts[0], list)
    turns = [as_chat(text, "assistant") for text in texts]
    given.update(prompts=prompts, responses=texts, completions=turns if is_chat else texts, **extras)
    kinds = {name: x.kind.name for name, x in inspect.signature(function).parameters.items()}
    first = [name for name in kinds if kinds[name].startswith("POS")][:2]
    takes_all = "VAR_KEYWORD" in kinds.values()
    is_bare = is_chat and first[1:] == ["completions"] and not takes_all
    require(not is_bare, "on chats, rename completions to responses for text, or add **kwargs for messages")
    say_once(f"a function of {[*kinds]} gets {'messages' if is_chat and 'completions' in kinds else 'text'}")
    if len(first) == 2 and not {*kinds} & {"completions", "completion_ids"} and first[0] != "responses":
        given.update(zip(first, [texts, prompts] if re.match("response|completion", first[0]) else [prompts, texts]))
    given = {name: given[name] for name in given if name in kinds or takes_all}
    scores = function(*[given.pop(name) for name in first if name in given], **given)
    scores = event_loop().run_until_complete(scores) if inspect.isawaitable(scores) else scores
    scores = [*scores] if isinstance(scores, Iterable) and not isinstance(scores, dict | set | str) else []
    require(len(scores) == len(texts), "a function must return a list with a number for each response")
    return [np.nan if score is None else float(score) for score in scores]


# ---- Output
def matching(folder: Path, globs: str) -> list:
    return [path for glob in globs.split() for path in sorted(folder.glob(glob))]


def hash_file(path: Path) -> str:
    return hashlib.file_digest(path.open("rb"), "sha256").hexdigest()


def hash_code(path: Path) -> int:  # less comments and docstrings
    return stable_hash(re.sub(r'(?ms)^ *""".*?"""\s', "", ast.unparse(ast.parse(path.read_bytes()))).strip())


def model_files(name: str, globs: str) -> list:
    with suppress(OSError, ValueError):  # offline
        name = name if os.path.isdir(name) else snapshot_download(name, allow_patterns=globs.split())
    return matching(Path(name), globs)


def hash_model(name: str) -> int:
    files = model_files(name, "model*.safetensors") or model_files(name, "pytorch_model*.bin")
    files += model_files(name, "config.json generation_config.json tokenizer* vocab.* *_tokens*.json *.jinja")
    return stable_hash([*map(hash_file, files)])


def fingerprint(source: str) -> int | None:
    name, part, *_ = re.split(LABEL, source + ":")
    if not name.endswith(".py"):
        return None if source[:7] == "openai:" else stable_hash(hash_model(name), part) if part else hash_model(name)
    files = [Path(name)]
    for path in files:
        words = re.findall(r"\w+", " ".join(re.findall(r"(?m)^\s*(?:from|import) .*", path.read_text())))
        globs = " ".join(f"{word}.py {word}/**/*.py" for word in words if word != "grpo_signcert")
        files += [other for other in matching(files[0].parent, globs) if other not in files]
    SOURCES.update(files)
    return stable_hash(*map(hash_code, files), part)


def open_output(args: Any, data: Iterable, inputs: Record, results: list, progress: str) -> Record:
    folder = args.output_dir
    hold_lock(folder.resolve() / ".lock")
    code = f"{sum(map(hash_code, SOURCES)):x}"
    record: Record = {"format_version": 1, "rules": 5, "stage": SCRIPT.stem, "code": code, "latest_code": code}
    record["versions"] = {x.__name__: x.__version__ for x in (torch, hf, datasets)} | {"signcert": "0.2.0"}
    record["args"] = json.loads(json.dumps(vars(args), default=str))
    record.update(data_digest=stable_hash([*map(stable_hash, data)]), fingerprints=inputs)
    sources = {name: Path(vars(args).get(name, name)).resolve() for name in ["dataset", *inputs]}
    made = {name: x for name in inputs for x in read_jsonl(sources[name] / "provenance.json")}
    record["made_from"] = {name: x for name, x in made.items() if x["fingerprint"] == inputs[name]}
    [earlier] = read_jsonl(folder / "args.json") or [{}]
    saved, aside = matching(folder, progress), folder / ".replaced"
    written = {*filter(Path.exists, [folder / name for name in (*results, "args.json")]), *saved}
    require(earlier.get("stage") == SCRIPT.stem or not written, f"{folder} holds another program's files")
    require(not {*sources.values()} & {*map(Path.resolve, [folder, aside, *written])}, f"{folder} holds an input")
    if args.overwrite:
        aside /= str(len(matching(aside, "*")) or "")
        say(f"any earlier run lies in {aside} until this one succeeds")
        for path in written:
            os.renames(path, aside / path.relative_to(folder))
    elif saved and vars(args).get("resume", True):
        free = "dataset|convert|output|resume|overwrite|max_steps|save|keep|track|micro|gradient|vllm|judge|own"
        free += "|gold" * ("sampling" in saved[-1].name)
        known = {name: x for name, x in earlier.get("fingerprints", {}).items() if x}  # so a model may move
        old = earlier["args"] | known | {"data": earlier["data_digest"]}
        new = record["args"] | {name: inputs.get(name) for name in known} | {"data": record["data_digest"]}
        changed = [name for name in old if old[name] != new.get(name) and not re.match(free, name)]
        require(earlier.get("rules", 0) >= 4 + bool(changed), f"first run experiments/upgrade.py {folder}")
        require(not changed, f"{changed} changed; undo that, or pass --overwrite")
        record = earlier | record | {"code": earlier.get("code")}
        say("continuing" + " with other code" * (record["code"] != code))
    else:
        require(not saved and folder / results[0] not in written, f"{folder} holds a run; pass --resume or --overwrite")
    for path in SOURCES:
        shutil.copyfile(path, folder / f"source-{hash_code(path):x}.py")
    write_jsonl(folder / "args.json", [record])
    return record


# ---- Training
def batch_at(items: list, step: int, size: int, seed: int) -> list:
    order = cache(lambda epoch: np.random.default_rng([seed, epoch]).permutation(len(items)))
    return [items[order(at // len(items))[at % len(items)]] for at in range((step - 1) * size, step * size)]


def saved_files(folder: Path) -> list:  # less any that was edited
    hashes = (read_jsonl(folder / "provenance.json") or [{}])[0].get("files", {})
    return ["provenance.json"] + [x for x in hashes if (folder / x).exists() and hash_file(folder / x) == hashes[x]]


class Training:  # AdamW and checkpoints
    def __init__(self, args: Any, model: Any, record: Record, decay: float = 0) -> None:
        self.args, self.model, self.record, self.folder = args, model, record, args.output_dir
        self.staging, self.step, self.stop, self.state = self.folder / ".partial", 0, 0, {}
        require(not hasattr(model, "hf_quantizer"), "a quantised model cannot be trained")
        torch.backends.cuda.matmul.allow_tf32 = hasattr(model, "kept_in_float32")
        hf.integrations.sdpa_attention.use_gqa_in_sdpa = lambda mask, *_: mask is None and torch.is_autocast_enabled()
        for layer in model.modules():
            if args.gradient_checkpointing and isinstance(layer, hf.GradientCheckpointingLayer):
                layer.forward = partial(checkpoint, layer.forward, use_reentrant=False)
        self.weights = {name: w for name, w in model.named_parameters() if w.requires_grad}
        by_size = sorted(self.weights.values(), key=Tensor.numel)[::-1]
        groups = [{"params": [w], "weight_decay": decay * (w.ndim > 1)} for w in by_size]
        adam: Any = partial(ZeroRedundancyOptimizer, optimizer_class=optim.AdamW) if WORLD_SIZE > 1 else optim.AdamW
        self.optimizer = adam(groups, fused=True)
        self.shard = getattr(self.optimizer, "optim", self.optimizer)
        for folder in gather(matching(self.folder, CHECKPOINTS))[0][-1:]:
            self.step = int(folder.name[-8:])
            say(f"resuming after step {self.step}")
            tensors = {key: x for path in folder.glob("shard-*") for key, x in load_file(path).items()}
            self.state = dict(*(torch.load(x, "cpu") for x in folder.glob("state.pt")))
            ours = {w for group in self.shard.param_groups for w in group["params"]}
            for name, w in self.weights.items():
                w.data.copy_(tensors[f"{name}/weight"])
                for key in ("step", "exp_avg", "exp_avg_sq") if w in ours else ():
                    self.shard.state[w][key] = tensors[f"{name}/{key}"].to(DEVICE, copy=True)
        self.history = gather(read_jsonl(self.folder / "metrics.jsonl"))[0][: self.step]
        if RANK == 0:
            shutil.rmtree(self.staging, ignore_errors=True)
            write_jsonl(self.folder / "metrics.jsonl", self.history)
            record.setdefault("last_step_by_code", {record["code"]: self.step})
            self.track: Any = lambda *_: None
            if args.track == "wandb":
                self.track = import_module("wandb").init(dir=self.folder, config=vars(args)).log
            if args.track == "tensorboard":
                board = import_module("torch.utils.tensorboard").SummaryWriter(self.folder / args.track)
                self.track = lambda metrics, step: [board.add_scalar(*item, step) for item in metrics.items()]

    def steps(self, last: int, period: Any = None) -> Iterator:
        require(self.step <= last, f"the checkpoint is past step {last}")
        signal.signal(signal.SIGINT, self.ask_to_stop)
        signal.signal(signal.SIGTERM, self.ask_to_stop)
        saved_at, every = time.monotonic(), self.args.save_every
        self.bar = progress_bar(range(self.step + 1, last + 1), "training", last, initial=self.step)
        for step in self.bar:
            self.step = step
            yield step
            stop, seconds = max(gather((self.stop, time.monotonic() - saved_at)))
            if stop or any(step % n == 0 for n in (last, every, period) if n) or (seconds > 840 and not every):
                self.save_checkpoint()
                saved_at = time.monotonic()
            if stop:
                say(f"saved step {step}; --resume continues")
                sys.exit(128 + stop)

    def ask_to_stop(self, number: int, _: Any) -> None:
        self.stop = number
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    def update(self, rate: float) -> float:
        for w in self.weights.values():
            w.grad = torch.zeros_like(w) if w.grad is None else w.grad
            if WORLD_SIZE > 1:
                dist.all_reduce(w.grad)
        norm = nn.utils.clip_grad_norm_(self.weights.values(), self.args.max_grad_norm or np.inf)
        require(norm.isfinite(), f"the gradient is not finite at step {self.step}")
        for group in self.optimizer.param_groups:
            group["lr"] = rate
        self.optimizer.step()
        self.model.zero_grad()
        return norm.item()

    def log(self, metrics: Record) -> None:
        self.history.append({"step": self.step, **metrics})
        self.bar.set_postfix(dict([*metrics.items()][:2]), False)
        if RANK == 0:
            write_jsonl(self.folder / "metrics.jsonl", self.history[-1:], append=True)
            code = self.record["code"] = self.record["latest_code"]
            self.record["last_step_by_code"][code] = self.step
            self.track(metrics, self.step)

    def save_checkpoint(self) -> None:
        require(all(w.isfinite().all() for w in self.weights.values()), "the weights are not finite")
        ours = {name: {"weight": w, **state} for name, w in self.weights.items() if (state := self.shard.state.get(w))}
        tensors = {f"{name}/{key}": x.data.contiguous() for name in ours for key, x in ours[name].items()}
        self.staging.mkdir(exist_ok=True)
        save_file(tensors, self.staging / f"shard-{RANK}.safetensors")
        gather("saved")
        if RANK == 0:
            write_jsonl(self.folder / "args.json", [self.record])
            torch.save(self.state, self.staging / "state.pt")
            self.staging.rename(self.folder / f"checkpoint-{self.step:08d}")
            for older in matching(self.folder, CHECKPOINTS)[:-1]:
                shutil.rmtree(older)

    def save_model(self, tokenizer: Any, target: Path, figures: Record) -> None:
        model, staging = self.model, self.staging
        model.save_pretrained(staging, state_dict=dict(merged_weights(model)) if self.args.lora_rank else None)
        for x in model_files(model.name_or_path, "*processor* chat_*.json *.model *.tiktoken vocab.* merges* *_*.py"):
            shutil.copyfile(x, staging / x.name)
        tokenizer.save_pretrained(staging)
        record = {**self.record, "step": self.step, "figures": figures, "fingerprint": hash_model(str(staging))}
        record["files"] = {path.name: hash_file(path) for path in staging.glob("*.*")}
        write_jsonl(staging / "provenance.json", [record])
        for name in saved_files(target):
            (target / name).unlink(missing_ok=True)
        for yours in filter(Path.exists, map(target.joinpath, {*record["files"], "chat_template.jinja"})):
            say(f"your file is now {yours.rename(f'{yours}.kept-{time.time():.0f}')}")
        for path in sorted(staging.iterdir(), key=lambda path: path.name == "config.json"):  # it marks the end
            os.renames(path, target / path.name)

    def finish(self, tokenizer: Any, summary: Record, **figures: float) -> None:
        self.optimizer.process_group = None  # so that it can end
        if RANK == 0:
            write_jsonl(self.folder / "summary.json", [{"steps": self.step, **summary}])
            self.save_model(tokenizer, self.folder, summary | figures)
            shutil.rmtree(self.folder / ".replaced", ignore_errors=True)
        say(f"saved {self.folder}: {summary | figures}")


if __name__ == "__main__":
    launch(main, Args, __doc__)
