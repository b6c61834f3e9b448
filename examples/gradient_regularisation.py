"""A method that changes the gradient: Ackermann et al.'s penalty on its norm (arXiv 2602.18037).

    ./run.sh reviews --methods drgrpo examples/gradient_regularisation.py --set rl.penalty=0.01

The loss gains (γ/2)‖∇L‖², whose gradient γ H g is taken by a finite difference on the same rollout. As in their paper,
the embeddings and the output layer are not moved.
"""

from dataclasses import dataclass
from typing import Any

import torch

import grpo_signcert as rl


@dataclass
class Args(rl.Args):
    penalty: float = 0.01  # γ.
    nudge: float = 1e-3  # ε: the weights move by this times the gradient.


def take_gradient(weights: list[torch.nn.Parameter]) -> list[torch.Tensor]:
    """The global batch's gradient, clipped to a norm of 10. The weights are left with none."""
    gradient = rl.sum_gradients(weights)
    torch.nn.utils.clip_grad_norm_(weights, 10.0)
    for weight in weights:
        weight.grad = None
    return gradient


def learn(training: rl.Training, sampler: rl.Sampler, proxy: Any, reference: Any, rollout: rl.Rollout) -> rl.Record:
    advantages = rl.group_advantages(rollout.rewards)
    args = rl.aim_at_target(training.args, training.history, rollout, advantages)
    weights = list(rl.trained(sampler.policy).values())
    fixed = {sampler.policy.get_input_embeddings().weight, sampler.policy.get_output_embeddings().weight}

    logprobs, kl = rl.policy_pass(args, sampler, reference, rollout, advantages)
    here = take_gradient(weights)
    originals = [weight.data for weight in weights]
    for weight, gradient in zip(weights, here, strict=True):
        weight.data = weight.data if weight in fixed else weight.data + args.nudge * gradient
    rl.policy_pass(args, sampler, reference, rollout, advantages)
    there = take_gradient(weights)

    for weight, original, first, second in zip(weights, originals, here, there, strict=True):
        weight.data = original
        weight.grad = first.lerp_(second, args.penalty / args.nudge) / rl.WORLD_SIZE  # the update sums over the ranks
    return rl.describe(training.args, rollout, advantages, logprobs, kl)


if __name__ == "__main__":
    rl.launch(lambda args: rl.train(args, learn), Args, __doc__)
