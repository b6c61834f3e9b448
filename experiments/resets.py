"""Dr.GRPO with resets of the reference (Ackermann et al., arXiv 2602.18037). The flags of grpo_signcert.py apply.

    torchrun --nproc-per-node 8 experiments/resets.py --reset-every 200 --kl-coef 0.05

The KL penalty holds the policy near an anchor, which becomes a copy of the policy every so many steps. The start model
is kept too, so the logged KL is the one from the start, as in every other run.
"""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch
from safetensors.torch import load_file, save_file

from experiments._internal.messages import check_flags

import grpo_signcert as rl

METHODS = {"resets": None}  # for the pipeline


@dataclass
class Args(rl.Args):
    output_dir: Path = Path("runs/resets")
    """Where the model is saved."""
    method: Literal["resets"] = "resets"  # type: ignore[assignment]
    """The name of the run in plots."""
    kl_coef: float = 0.05
    """β, the weight of the KL penalty. Resets need about five times the usual value."""
    reset_every: int = 200
    """Copy the policy into the anchor every N steps."""


class _Training(rl.Training):
    """Adds the anchor, which is saved in every checkpoint."""

    def __init__(self, args: Args, policy: Any, record: rl.Record) -> None:
        self.anchor = rl.frozen_copy(args, policy)
        super().__init__(args, policy, record)
        if self.step:
            self.move_anchor(load_file(self.folder / f"checkpoint-{self.step:08d}/anchor.safetensors"))

    @property
    def trained(self) -> dict[str, torch.Tensor]:
        """A tied weight stands under each of its names, since the anchor may hold it twice."""
        return {name: w for name, w in self.model.named_parameters(remove_duplicate=False) if w.requires_grad}

    @torch.no_grad()
    def move_anchor(self, weights: dict[str, torch.Tensor]) -> None:
        for name in self.trained:
            self.anchor.get_parameter(name).copy_(weights[name])

    def save_checkpoint(self) -> None:
        if rl.RANK == 0:
            self.staging.mkdir(exist_ok=True)
            weights = {name: self.anchor.get_parameter(name).to("cpu", copy=True) for name in self.trained}
            save_file(weights, self.staging / "anchor.safetensors")
        super().save_checkpoint()


def main(args: Args) -> None:
    check_flags(args)
    rl.require(args.kl_coef or args.target_kl, "resets move the anchor of the KL penalty, so --kl-coef must be above 0")
    rl.require(args.group_size > 1, "--group-size must be 2 or more: one completion has no advantage")

    def learn(training: _Training, sampler: rl.Sampler, _: object, start: Any, rollout: rl.Rollout) -> rl.Record:
        if training.step > 1 and (training.step - 1) % args.reset_every == 0:
            training.move_anchor(training.trained)
        advantages = rl.group_advantages(rollout.rewards)
        step_args = rl.aim_at_target(args, training.history, rollout, advantages)
        logprobs, from_anchor = rl.policy_pass(step_args, sampler, training.anchor, rollout, advantages)

        at_the_start = copy.copy(sampler)
        at_the_start.policy = start
        from_start = logprobs - rl.policy_pass(args, at_the_start, None, rollout)[0]
        metrics = rl.describe(args, rollout, advantages, logprobs, from_start)
        return metrics | {"kl_from_anchor": from_anchor.mean().item()}

    rl.train(args, learn, _Training)


if __name__ == "__main__":
    rl.launch(main, Args, __doc__)
