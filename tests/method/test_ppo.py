"""PPO: its advantages and radii against plain computations, and its runs."""

import shutil

import pytest
import torch
from support import read_jsonl, weights

from experiments import ppo

LENGTHS = torch.tensor([3, 1, 5])


def test_gae_equals_hand_worked_numbers():
    args = ppo.Args(gamma=0.5, gae_lambda=0.5, kl_in="reward", kl_coef=0.1)
    scores, kl, values = torch.tensor([4.0, 2.0]), torch.tensor([10.0, 0, 0]), torch.tensor([1.0, 2.0, 3.0])
    # The errors are -1 + 0.5 * 2 - 1 = -1 and 4 - 2 = 2 for the first completion, and 2 - 3 for the second.
    assert ppo._group_advantages(args, scores, kl, values, torch.tensor([2, 1])).tolist() == [-0.5, 2.0, -1.0]


@pytest.mark.parametrize("seed, gamma, gae_lambda", [(0, 1.0, 0.95), (1, 0.9, 0.7), (2, 1.0, 0.0)])
def test_the_radius_and_the_worst_case_follow_from_a_numerical_gradient(seed, gamma, gae_lambda):
    torch.manual_seed(seed)
    args = ppo.Args(gamma=gamma, gae_lambda=gae_lambda, kl_in="reward", kl_coef=0.1, eps=0.2)
    features, head, kl, values = torch.randn(3, 6), torch.randn(6), torch.randn(9), torch.randn(9)

    def advantages(head):
        return ppo._group_advantages(args, features @ head + 0.3, kl, values, LENGTHS)

    gradient = torch.stack([(advantages(head + step) - advantages(head - step)) / 2 for step in torch.eye(6)], 1)
    sensitivity = ppo._sensitivity(features, LENGTHS, gamma * gae_lambda)
    torch.testing.assert_close(sensitivity.float(), gradient.norm(dim=1))
    nominal = advantages(head)
    certified, _ = ppo._certified(args, nominal, sensitivity)
    for token, direction in enumerate(torch.nn.functional.normalize(gradient) * nominal.sign()[:, None]):
        assert certified[token] == pytest.approx(advantages(head - 0.2 * direction)[token].item(), abs=1e-5)


def test_the_quantile_leaves_out_tokens_that_the_head_cannot_move():
    advantages, sensitivity = torch.tensor([5.0, 1.0, -6.0]), torch.tensor([0.0, 1.0, 2.0]).double()
    certified, eps = ppo._certified(ppo.Args(quantile=0.5), advantages, sensitivity)
    assert (eps, certified.tolist()) == (2.0, [5.0, -1.0, -2.0])


def test_a_run_resumes_with_its_critic_on_any_number_of_ranks(world, tmp_path):
    options = {"resume": True, "learning_rate": 1e-4, "critic_learning_rate": 0.01, "kl_in": "reward"}
    world.run("experiments/ppo", tmp_path / "whole", max_steps=4, **options)
    world.run("experiments/ppo", tmp_path / "one", **options)
    shutil.copytree(tmp_path / "one", tmp_path / "two")
    world.run("experiments/ppo", tmp_path / "one", max_steps=4, **options)
    world.run("experiments/ppo", tmp_path / "two", ranks=2, max_steps=4, **options)
    torch.testing.assert_close(weights(tmp_path / "one"), weights(tmp_path / "whole"), atol=0, rtol=0)
    for whole, two in zip(*(read_jsonl(tmp_path / name / "metrics.jsonl") for name in ("whole", "two")), strict=True):
        for name in ("grad_norm", "value_loss", "signal_kept", "eps"):
            assert two[name] == pytest.approx(whole[name], rel=1e-3)


def test_it_learns_a_function_reward_and_the_critic_learns_its_level(world, tmp_path):
    (tmp_path / "reward.py").write_text("def score(p, r):\n    return [3 + sum(map(str.isalpha, t)) / 6 for t in r]\n")
    options = {"reward_model": f"{tmp_path}/reward.py:score", "max_steps": 40, "learning_rate": 3e-3}
    assert "linear head" in world.refusal("experiments/ppo", tmp_path / "out", **options)
    world.run("experiments/ppo", tmp_path / "out", method="ppo", critic_learning_rate=0.01, sample_every=99, **options)
    metrics = read_jsonl(tmp_path / "out/metrics.jsonl")
    assert min(row["reward"] for row in metrics[-5:]) > max(row["reward"] for row in metrics[:5])
    assert metrics[-1]["value_loss"] < metrics[0]["value_loss"] / 5
