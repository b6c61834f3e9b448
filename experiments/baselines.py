"""Train with one of the paper's baselines. All the flags of grpo_signcert.py apply.

    torchrun --nproc-per-node 8 experiments/baselines.py --method advpo --strength 5

The paper does not define them and their authors' code is not public, so these forms are ours. At --strength 0,
each is the same as Dr.GRPO. A statistic of the batch is taken over all ranks.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor

from experiments._internal.data.rows import load_rows
from experiments._internal.messages import check_flags
from experiments._internal.models import load_tokenizer
from experiments._internal.pipeline import methods

import grpo_signcert as rl
from grpo_signcert import RewardModel, Rollout, group_advantages, map_ranks, require

AdvantageStep = Callable[..., Tensor]

METHODS = dict.fromkeys(("uwo", "bspo", "advpo", "global"), "strength")  # for the pipeline


@dataclass
class Args(rl.Args):
    method: Literal["uwo", "bspo", "advpo", "global"] = "global"  # type: ignore[assignment]
    """The baseline to train with. docs/method.md gives the formula of each."""
    strength: float = 0.1
    """This is λ for uwo, B for advpo and ε for global. bspo penalises any token whose probability is lower."""
    ensemble: tuple[str, ...] = ()
    """The further reward models that uwo uses beside --reward-model. All must come from train_rm.py."""
    spread: Literal["std", "variance"] = "std"
    """How uwo measures the disagreement of its models. The SignCert paper uses std, and Coste et al. variance."""
    min_reward: float = field(default=-15.0, metadata={"signed": True})
    """The reward that bspo gives to a response that it penalises. It must be lower than any of the proxy's."""
    preferences: str = "runs/prefs/prefs.jsonl"
    """The pairs that the proxy was trained on, which advpo needs."""

    def __post_init__(self) -> None:
        is_too_high = self.method == "bspo" and self.strength >= 1
        remedy = "In the pipeline, give each method its own values, as in --strengths advpo=1,5,10 bspo=1e-4"
        require(not is_too_high, f"bspo's strength is a probability, and cannot be {self.strength:g}. {remedy}")


def uwo_rewards(rewards: Tensor, strength: float, spread: str = "std") -> Tensor:
    """The mean less the disagreement of centred members' rewards [M, B, K]."""
    variance = rewards.var(0, correction=0)
    return rewards.mean(0) - strength * (variance.sqrt() if spread == "std" else variance)


def bspo_rewards(rewards: Tensor, lowest_logprobs: Tensor, threshold: float, min_reward: float) -> Tensor:
    return torch.where(lowest_logprobs.double().exp() < threshold, min_reward, rewards)


def advpo_rewards(rewards: Tensor, features: Tensor, references: Tensor, inverse: Tensor, budget: float) -> Tensor:
    """Rewards under w - √B M⁻¹g / √(gᵀM⁻¹g), where g is the mean of features [B, K, D] less that of references."""
    gap = features.double().mean((0, 1)) - references.double().mean(0)
    direction = inverse @ gap
    shift = budget**0.5 * direction / (gap @ direction).sqrt().clamp(min=1e-30)
    return rewards - features.double() @ shift


def global_rewards(rewards: Tensor, features: Tensor, eps: float) -> Tensor:
    """Rewards under w - ε m/‖m‖, the head that is worst for the batch's mean feature m."""
    return rewards - eps * features.double() @ torch.nn.functional.normalize(features.double().mean((0, 1)), dim=0)


def uwo(args: Args) -> AdvantageStep:
    require(args.ensemble, "uwo needs --ensemble: reward models trained with other seeds")
    members = [RewardModel(name, args) for name in args.ensemble]

    def step(args: Args, rollout: Rollout, proxy: RewardModel) -> Tensor:
        require(all(m.rules for m in [proxy, *members]), "uwo needs reward models that train_rm.py made")
        items = [(row.prompt, texts) for row, texts in zip(rollout.rows, rollout.texts, strict=True)]
        others = [torch.stack([rewards for rewards, _ in map_ranks(member, items)]) for member in members]
        penalty = args.missing_eos_penalty * ~rollout.finished
        if args.extra_reward:  # every member gets the same rules, or they would count as disagreement
            penalty = proxy.rewards(rollout.features.to(rl.DEVICE)) - rollout.rewards
        rewards = torch.stack([rollout.rewards, *(other - penalty for other in others)])
        return group_advantages(uwo_rewards(rewards, args.strength, args.spread))

    return step


def bspo(args: Args) -> AdvantageStep:
    tokenizer = load_tokenizer(args.reward_model, args.max_new_tokens)
    same_tokens = tokenizer.get_vocab() == load_tokenizer(args.policy).get_vocab()
    require(same_tokens, "bspo needs a proxy with the policy's tokenizer")
    trained_with = rl.read_jsonl(Path(args.reward_model, "args.json"))
    require(trained_with and trained_with[0]["args"].get("lm_loss_coef"), "bspo needs train_rm.py --lm-loss-coef 0.01")
    behaviour = rl.load_policy(args.reward_model, tokenizer)
    rl.try_sharing(behaviour, args.max_prompt_tokens + args.max_new_tokens)
    if rl.uses_bf16(args):
        rl.guard_precision(behaviour, partial(rl.probe_gradient, behaviour, tokenizer), {})
    rl.freeze(behaviour, args)

    def lowest_logprobs(share: list[tuple[rl.Row, list[rl.Tokens]]]) -> list[list[float]]:
        lowest = []
        for batch in rl.batches(share, args.micro_batch_size):
            rows = [row for row, _ in batch]
            groups = [group for _, group in batch]
            with torch.no_grad():
                lowest += rl.response_logprobs(behaviour, replace(args, temperature=1), rows, groups).amin(-1).tolist()
        return lowest

    def step(args: Args, rollout: Rollout, proxy: RewardModel) -> Tensor:
        lowest = torch.tensor(map_ranks(lowest_logprobs, list(zip(rollout.rows, rollout.completions, strict=True))))
        rewards = bspo_rewards(rollout.rewards, lowest, args.strength, args.min_reward)
        rollout.metrics["unsupported"] = (rewards != rollout.rewards).float().mean().item()
        return group_advantages(rewards)

    return step


def advpo(args: Args) -> AdvantageStep:
    pairs, _ = load_rows(args.preferences, "train", "pair")

    @cache
    def inverse_moment(proxy: RewardModel) -> Tensor:
        """M⁻¹, where M = I + Σ h hᵀ over the proxy's training responses."""
        identity = torch.eye(len(proxy.weight), dtype=torch.float64)
        moment = torch.zeros_like(identity)
        for batch in rl.progress_bar(rl.batches(pairs[rl.RANK :: rl.WORLD_SIZE], 256), "AdvPO's M"):
            features = torch.cat([h for _, h in proxy([(row.prompt, row.responses) for row in batch])]).double()
            moment += features.T @ features
        return torch.linalg.inv(identity + sum(rl.gather(moment)))

    def step(args: Args, rollout: Rollout, proxy: RewardModel) -> Tensor:
        require(all(row.responses for row in rollout.rows), "advpo needs a reference response for every prompt")
        references = torch.cat([h for _, h in map_ranks(proxy, [(row.prompt, row.responses) for row in rollout.rows])])
        rewards = advpo_rewards(rollout.rewards, rollout.features, references, inverse_moment(proxy), args.strength)
        return group_advantages(rewards)

    return step


def global_robust(args: Args) -> AdvantageStep:
    return lambda args, rollout, _: group_advantages(global_rewards(rollout.rewards, rollout.features, args.strength))


def main(args: Args) -> None:
    check_flags(args)
    rl.start(args)
    require(args.group_size > 1, "--group-size must be 2 or more")
    methods.require_head(methods.find(args.method), args.reward_model)
    makers = {"uwo": uwo, "bspo": bspo, "advpo": advpo, "global": global_robust}
    rl.main(args, makers[args.method](args))


if __name__ == "__main__":
    rl.launch(main, Args, __doc__)
