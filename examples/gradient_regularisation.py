"""A method that changes the gradient: Ackermann et al.'s penalty on its norm (arXiv 2602.18037).

    ./run.sh reviews --methods drgrpo examples/gradient_regularisation.py --set rl.penalty=0.01

The loss gains (γ/2)‖∇L‖², whose gradient γ H g is taken by a finite difference on the same rollout. Here L is the
reward's part of the loss. As in their paper, the embeddings and the output layer are not moved.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

import grpo_signcert as rl


@dataclass
class Args(rl.Args):
    penalty: float = 0.01  # γ, the weight of the penalty.
    nudge: float = 1e-3  # The finite difference moves the weights by this times the gradient.


def exact_gradient(args: Args, sampler: rl.Sampler, rollout: rl.Rollout, advantages: Tensor) -> list[Tensor]:
    """Of the global batch, clipped to a norm of 10. It is in float32, since bf16 would round the nudge away."""
    torch.backends.cuda.matmul.allow_tf32 = False
    rl.policy_pass(replace(args, precision="fp32"), sampler, None, rollout, advantages)
    weights = list(rl.trained(sampler.policy).values())
    gradient = rl.sum_gradients(weights)
    torch.nn.utils.clip_grad_norm_(weights, 10.0)
    sampler.policy.zero_grad()
    return gradient


def learn(training: Any, sampler: rl.Sampler, proxy: Any, reference: Any, rollout: rl.Rollout) -> rl.Record:
    advantages = rl.group_advantages(rollout.rewards)
    args = rl.aim_at_target(training.args, training.history, rollout, advantages)
    rl.require(not (args.lora_rank and rl.uses_bf16(args)), "with --lora-rank this method needs --precision fp32")
    weights = list(rl.trained(sampler.policy).values())
    fixed = {sampler.policy.get_input_embeddings().weight, sampler.policy.get_output_embeddings().weight}
    originals = [weight.data for weight in weights]

    here = exact_gradient(args, sampler, rollout, advantages)
    for weight, gradient in zip(weights, here, strict=True):
        weight.data = weight.data if weight in fixed else weight.data + args.nudge * gradient
    there = exact_gradient(args, sampler, rollout, advantages)
    share = args.penalty / args.nudge / rl.WORLD_SIZE  # the update sums the ranks' gradients
    for weight, original, first, second in zip(weights, originals, here, there, strict=True):
        weight.data = original
        weight.grad = second.sub_(first).mul_(share)

    logprobs, kl = rl.policy_pass(args, sampler, reference, rollout, advantages)  # adds the usual gradient
    return rl.describe(training.args, rollout, advantages, logprobs, kl)


if __name__ == "__main__":
    rl.launch(lambda args: rl.train(args, learn), Args, __doc__)
