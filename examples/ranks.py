"""A method that changes the advantages: only the order of a group's rewards counts, so no outlier can dominate.

./run.sh demo --methods drgrpo examples/ranks.py --set rl.power=2
"""

from dataclasses import dataclass

from torch import Tensor

import grpo_signcert as rl


@dataclass
class Args(rl.Args):
    power: float = 1.0  # Above 1, the best responses of a group count for more.


def ranked(args: Args, rollout: rl.Rollout, proxy: rl.RewardModel) -> Tensor:
    rewards = rollout.rewards  # [B, K], from all ranks
    share_beaten = (rewards[:, :, None] > rewards[:, None, :]).float().mean(-1)
    return rl.group_advantages(share_beaten**args.power)


if __name__ == "__main__":
    rl.launch(lambda args: rl.main(args, ranked), Args, __doc__)
