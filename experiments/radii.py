"""Train with another form of SignCert's radius. All the flags of grpo_signcert.py apply.

    torchrun --nproc-per-node 8 experiments/radii.py --method full --quantile 0.4

Each form has its own measure s of how sensitive an advantage is, and its radius is Δ = |A| / s. It then chooses ε from
those radii, as SignCert does.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from experiments._internal.messages import check_flags
from experiments._internal.pipeline import methods

import grpo_signcert as rl
from grpo_signcert import RewardModel, Rollout, group_advantages

METHODS = dict.fromkeys(("feature", "reinforce", "grpo", "shared", "full"), "quantile")  # for the pipeline


@dataclass
class Args(rl.Args):
    method: Literal["feature", "reinforce", "grpo", "shared", "full"] = "feature"  # type: ignore[assignment]
    """The form of the radius. docs/method.md describes each."""
    num_probes: int = 4
    """How many random directions the method full tries in a step. Each costs two float32 passes of the proxy."""


def choose_eps(args: Args, advantages: Tensor, sensitivity: Tensor) -> Tensor:
    if args.eps is not None:
        return torch.tensor(args.eps)
    radius = advantages.abs() / sensitivity.clamp(min=1e-30)
    return radius.quantile(args.quantile, dim=1 if args.eps_scope == "group" else None, keepdim=True)


def centre(features: Tensor) -> Tensor:
    return (features.double() - features.double().mean(1, keepdim=True)).float()


def grpo_sensitivity(advantages: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
    """Vanilla GRPO's advantages A / std(r), and the norms of their gradients with respect to the head."""
    std = advantages.square().mean(1, keepdim=True).sqrt().clamp(min=1e-8)  # [B, 1]
    normalised = advantages / std
    centred = centre(features)
    std_gradient = (normalised[..., None] * centred).mean(1, keepdim=True)  # [B, 1, D]
    return normalised, (centred - normalised[..., None] * std_gradient).norm(dim=-1) / std


def shared_shift(advantages: Tensor, features: Tensor) -> Tensor:
    """What each advantage loses to the unit move of the head that is worst for its group as a whole."""
    centred = centre(features)
    direction = torch.nn.functional.normalize((centred * (advantages > 0)[..., None]).sum(1, keepdim=True), dim=-1)
    return (centred * direction).sum(-1)


@contextmanager
def perturbed(model: torch.nn.Module, scale: Callable[[Tensor], float], seed: int) -> Iterator[None]:
    """Add scale(p) times standard normal noise to every parameter p, then put the exact values back."""
    generator = torch.Generator(rl.DEVICE).manual_seed(seed)
    originals = {parameter: parameter.clone() for parameter in model.parameters()}
    for parameter in originals:
        parameter.add_(torch.randn(parameter.shape, generator=generator, device=rl.DEVICE), alpha=scale(parameter))
    yield
    for parameter, original in originals.items():
        parameter.copy_(original)


def probed_sensitivity(proxy: RewardModel, items: list[tuple[rl.Prompt, list[str]]], probes: int, seed: int) -> Tensor:
    """Estimates ‖∇A‖ over all of a float32 proxy's parameters, [B, K], from E[(∇A·ξ)²] = ‖∇A‖² for ξ ~ N(0, I)."""

    def rewards_at(offset: float, probe: int) -> Tensor:
        with perturbed(proxy.model, lambda _: offset, rl.stable_hash(seed, probe)):
            return torch.stack([rewards for rewards, _ in rl.map_ranks(proxy, items)])

    step = 1e-4  # small beside the weights, large beside float32's rounding
    allowed = torch.backends.cuda.matmul.allow_tf32
    torch.backends.cuda.matmul.allow_tf32 = False  # its rounding is larger than the step
    slopes = torch.stack([(rewards_at(step, p) - rewards_at(-step, p)) / (2 * step) for p in range(probes)])
    torch.backends.cuda.matmul.allow_tf32 = allowed
    return (slopes - slopes.mean(-1, keepdim=True)).square().mean(0).sqrt()


def make_step(args: Args) -> Callable:
    float32_proxy = RewardModel(args.reward_model, replace(args, precision="fp32")) if args.method == "full" else None

    def step(args: Args, rollout: Rollout, proxy: RewardModel) -> Tensor:
        advantages = group_advantages(rollout.rewards)
        features = rollout.features
        if args.method == "feature":
            sensitivity = torch.full_like(advantages, proxy.weight.norm().item())
        elif args.method == "reinforce":  # the baseline is the proxy's recorded mean, a constant
            advantages = rollout.rewards
            sensitivity = features.norm(dim=-1)
        elif args.method == "grpo":
            advantages, sensitivity = grpo_sensitivity(advantages, features)
        elif float32_proxy:
            items = [(row.prompt, texts) for row, texts in zip(rollout.rows, rollout.texts, strict=True)]
            sensitivity = probed_sensitivity(float32_proxy, items, args.num_probes, rl.stable_hash(args.seed, items))
        else:
            sensitivity = centre(features).norm(dim=-1)
        eps = choose_eps(args, advantages, sensitivity)
        rollout.metrics["eps"] = eps.mean().item()
        shift = shared_shift(advantages, features) if args.method == "shared" else advantages.sign() * sensitivity
        worst = advantages - eps * shift
        return worst * (worst * advantages > 0) if args.clamp else worst

    return step


def main(args: Args) -> None:
    check_flags(args)
    rl.start(args)
    rl.require(args.group_size > 1 or args.method == "reinforce", "--group-size must be 2 or more")
    methods.require_head(methods.find(args.method), args.reward_model)
    rl.require(args.method != "grpo" or args.group_size > 2, "grpo needs --group-size 3 or more: a pair is always ±1")
    rl.main(args, make_step(args))


if __name__ == "__main__":
    rl.launch(main, Args, __doc__)
