"""Train with PPO, alone or with a SignCert radius for each token. The flags of grpo_signcert.py apply.

    torchrun --nproc-per-node 8 experiments/ppo.py --method ppo-signcert --quantile 0.4

With the critic held fixed, the reward head w reaches a token's advantage only through the final reward. Under GAE the
gradient of A_t with respect to w is (γλ)^(T - t) h, so Δ_t = |A_t| / ((γλ)^(T - t) ‖h‖). ε is a quantile of Δ over
the tokens of a prompt's group. The critic is a small network on the policy's last hidden states, which it does not
train, so it needs no second language model. As in grpo_signcert.py, each rollout gives one update.
"""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn

from experiments._internal.messages import check_flags
from experiments._internal.pipeline import methods

import grpo_signcert as rl

METHODS = {"ppo": None, "ppo-signcert": "quantile"}  # for the pipeline


@dataclass
class Args(rl.Args):
    output_dir: Path = Path("runs/ppo")
    """Where the model and critic.pt are saved."""
    method: Literal["ppo", "ppo-signcert"] = "ppo-signcert"  # type: ignore[assignment]
    """ppo turns SignCert off."""
    eps_scope: Literal["group"] = "group"
    """The quantile is taken over the tokens of one prompt's completions."""
    gamma: float = 1.0
    """γ, the discount for each token."""
    gae_lambda: float = 0.95
    """λ of GAE. At 0 an advantage looks one token ahead, and at 1 it looks to the end."""
    critic_learning_rate: float = 1e-3
    """The critic's learning rate, which stays constant."""


def _gae(rewards: Tensor, values: Tensor, gamma: float, gae_lambda: float) -> Tensor:
    """Advantages [K, T], from rewards and values that are zero after each completion's end."""
    errors = rewards + gamma * nn.functional.pad(values[:, 1:], (0, 1)) - values
    advantages = errors.clone()
    for position in reversed(range(errors.shape[1] - 1)):
        advantages[:, position] += gamma * gae_lambda * advantages[:, position + 1]
    return advantages


def _sensitivity(features: Tensor, lengths: Tensor, decay: float) -> Tensor:
    """‖∇A_t‖ with respect to the reward head, for each token [N] of completions with features [K, D]."""
    to_the_end = torch.cat([torch.arange(length - 1, -1, -1) for length in lengths.tolist()])
    return decay ** to_the_end.double() * features.double().norm(dim=-1).repeat_interleave(lengths)


def _certified(args: Args, advantages: Tensor, sensitivity: Tensor) -> tuple[Tensor, float]:
    """Each token's advantage [N] under the worst head within ε, and that ε."""
    radius = (advantages.abs() / sensitivity)[sensitivity > 0]  # the head cannot move the others at all
    eps = radius.quantile(args.quantile).item() if args.eps is None else args.eps
    margin = (advantages.abs() - eps * sensitivity).float()
    return advantages.sign() * (margin.clamp(min=0) if args.clamp else margin), eps


def _group_advantages(args: Args, scores: Tensor, kl: Tensor, values: Tensor, lengths: Tensor) -> Tensor:
    """GAE for each token [N] of one group, from its scores [K], and each token's KL and value."""
    is_token = torch.arange(int(lengths.max())) < lengths[:, None]  # [K, T]
    rewards = torch.zeros(is_token.shape)
    if args.kl_in == "reward":
        rewards[is_token] = -args.kl_coef * kl
    rewards[torch.arange(len(lengths)), lengths - 1] += scores
    table = torch.zeros(is_token.shape).masked_scatter(is_token, values)
    return _gae(rewards, table, args.gamma, args.gae_lambda)[is_token]


class _Training(rl.Training):
    """Adds the critic. Every rank updates the whole of it, and it is saved beside every copy of the policy."""

    def __init__(self, args: Args, policy: Any, record: rl.Record) -> None:
        width = policy.get_output_embeddings().weight.shape[1]
        torch.manual_seed(args.seed)
        output = nn.Linear(256, 1)
        nn.init.zeros_(output.weight)
        self.critic = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 256), nn.GELU(), output).to(rl.DEVICE)
        self.critic_optimizer = torch.optim.Adam(self.critic.parameters(), args.critic_learning_rate)
        super().__init__(args, policy, record)
        if self.step:
            weights, moments = torch.load(self.folder / f"checkpoint-{self.step:08d}/critic.pt", "cpu")
            self.critic.load_state_dict(weights)
            self.critic_optimizer.load_state_dict(moments)

    def update(self, learning_rate: float) -> float:
        norm = super().update(learning_rate)
        rl.sum_gradients(self.critic.parameters())
        self.critic_optimizer.step()
        self.critic.zero_grad()
        return norm

    def stage_critic(self) -> None:
        if rl.RANK == 0:
            self.staging.mkdir(exist_ok=True)
            state = [self.critic.state_dict(), self.critic_optimizer.state_dict()]
            torch.save(torch.utils._pytree.tree_map_only(Tensor, Tensor.cpu, state), self.staging / "critic.pt")

    def save_checkpoint(self) -> None:
        self.stage_critic()
        super().save_checkpoint()

    def save_model(self, *inputs: Any) -> None:
        self.stage_critic()
        super().save_model(*inputs)


def _learn_from_group(
    args: Args, sampler: rl.Sampler, reference: Any, critic: nn.Module, rollout: rl.Rollout, index: int
) -> rl.Record:
    """Add one group's gradient to the policy and the critic. Returns its sums, for the metrics."""
    row = rollout.rows[index]
    group = rollout.completions[index]
    lengths = torch.tensor([len(ids) for ids in group])
    targets = list(itertools.chain(*group))
    sequences = [[*row.prompt_ids, *ids[:-1]] for ids in group]
    is_token = (torch.arange(int(lengths.max())) < lengths[:, None]).to(rl.DEVICE)  # [K, T]
    with rl.autocast(rl.uses_bf16(args)):
        states = rl.final_states(sampler.policy, [sequences], map(len, group))
        logprobs = rl.target_logprobs(sampler.policy, states, targets, args.temperature, sampler.size)  # [N]
        old = anchor = logprobs.detach()
        if reference:
            with torch.no_grad():
                anchor = rl.response_logprobs(reference, args, [row], [group], sampler.size)[0, is_token]
    values = critic(states.detach().float())[:, 0]  # [N]: of the state before each token

    charged = (old - anchor).cpu()
    if rollout.kl_weights is not None:
        charged *= rollout.kl_weights[index].repeat_interleave(lengths)
    nominal = _group_advantages(args, rollout.rewards[index], charged, values.detach().cpu(), lengths)
    advantages, eps = nominal, 0.0
    if args.method == "ppo-signcert":
        sensitivity = _sensitivity(rollout.features[index], lengths, args.gamma * args.gae_lambda)
        advantages, eps = _certified(args, nominal, sensitivity)

    logprobs, anchor, by_token = (rl.spread(x, [group]) for x in (logprobs, anchor, advantages.to(rl.DEVICE)))
    loss_args = replace(args, kl_in="loss", kl_coef=args.kl_coef if args.kl_in == "loss" else 0.0)
    policy_loss = rl.policy_loss(loss_args, rollout, [index], logprobs, anchor, by_token)
    returns = values.detach() + nominal.to(rl.DEVICE)  # the critic follows the proxy, not its worst case
    value_loss = (values - returns).square().sum()
    ((policy_loss + value_loss) / (rollout.rewards.numel() * args.max_new_tokens)).backward()
    return {
        "logprobs": logprobs.detach()[0].sum(-1).cpu(),
        "kl": (logprobs.detach() - anchor)[0].sum(-1).cpu(),
        "index": index,
        "nominal": nominal,
        "advantages": advantages,
        "eps": eps,
    }


def _describe(args: Args, rollout: rl.Rollout, groups: list[rl.Record]) -> dict[str, float]:
    """The RL stage's metrics, with those of the advantages taken over tokens."""
    logprobs, kl = (torch.stack([group[name] for group in groups]) for name in ("logprobs", "kl"))
    nominal, advantages = (torch.cat([group[name] for group in groups]) for name in ("nominal", "advantages"))
    metrics = rl.describe(args, rollout, rl.group_advantages(rollout.rewards), logprobs, kl)
    return {
        **{name: value for name, value in metrics.items() if not name.startswith("radius")},
        "reversed_signs": (advantages * nominal.sign() < -1e-5).float().mean().item(),
        "signal_kept": ((advantages * nominal).sum() / nominal.square().sum()).item() if nominal.any() else 1.0,
        "eps": sum(group["eps"] for group in groups) / len(groups),
        "value_loss": nominal.square().mean().item(),
    }


def main(args: Args) -> None:
    check_flags(args)
    methods.require_head(methods.find(args.method), args.reward_model)

    def learn(
        training: _Training, sampler: rl.Sampler, _: object, reference: Any, rollout: rl.Rollout
    ) -> dict[str, float]:
        ours = range(rl.RANK, len(rollout.rows), rl.WORLD_SIZE)
        step_args = rl.aim_at_target(args, training.history, rollout, rl.group_advantages(rollout.rewards))
        share = [_learn_from_group(step_args, sampler, reference, training.critic, rollout, index) for index in ours]
        return _describe(args, rollout, sorted(itertools.chain(*rl.gather(share)), key=lambda group: group["index"]))

    rl.train(args, learn, _Training)


if __name__ == "__main__":
    rl.launch(main, Args, __doc__)
