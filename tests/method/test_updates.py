"""Several updates per rollout, with PPO's clip."""

import math

import pytest
import torch
from support import read_jsonl, weights

import grpo_signcert as rl

SEVERAL = {"update_epochs": 2, "num_minibatches": 2, "prompts_per_step": 5, "learning_rate": 1e-2, "clip_high": 0.28}


def test_the_clip_and_the_engines_weight_by_hand():
    ratios, advantages = torch.tensor([1.25, 1.3, 0.7, 0.7, 1.3]), torch.tensor([1.0, 1, 1, -1, -1])
    rollout = rl.Rollout([], [[[7]] * 5], [], None, None, None, {}, engine_logprobs=[[-1 - math.log(2)] * 5])
    rollout.old_logprobs = torch.full((1, 5, 3), -1.0)  # twice the engine's chances
    logprobs = (ratios.log() - 1).view(1, 5, 1).requires_grad_()
    rl.policy_loss(rl.Args(clip_high=0.28), rollout, [0], logprobs, None, advantages.view(1, 5, 1)).backward()
    assert logprobs.grad.flatten().tolist() == pytest.approx([-2 * 1.25, 0, -2 * 0.7, 0, 2 * 1.3])
    assert rollout.metrics["clipped"] == 2


def test_each_epoch_has_every_group_once():
    parts = rl.minibatches(rl.Args(prompts_per_step=7, num_minibatches=3, update_epochs=2), step=1)
    assert [len(part) for part in parts] == [3, 2, 2] * 2
    assert sorted(sum(parts[:3], [])) == sorted(sum(parts[3:], [])) == list(range(7)) and parts[:3] != parts[3:]


@pytest.mark.parametrize("kl", [{"kl_coef": 0.1}, {"target_kl": 0.01}])
def test_the_kl_is_from_before_the_updates_and_the_ranks_change_nothing(world, tmp_path, kl):
    world.run("grpo_signcert", tmp_path / "one", **SEVERAL, **kl)
    world.run("grpo_signcert", tmp_path / "two", ranks=2, micro_batch_size=1, **SEVERAL, **kl)
    one, two = (read_jsonl(tmp_path / name / "metrics.jsonl") for name in ("one", "two"))
    assert one[0]["kl"] == 0 and one[1]["kl"] > 0.1 and 0.05 < one[0]["clipped"] < 0.75
    for name in ("kl", "clipped", "grad_norm"):
        assert [step[name] for step in two] == pytest.approx([step[name] for step in one], rel=1e-2)
    name = "gpt_neox.layers.0.mlp.dense_4h_to_h.weight"
    torch.testing.assert_close(weights(tmp_path / "two")[name], weights(tmp_path / "one")[name], atol=1e-3, rtol=0)


def test_one_update_clips_nothing_and_a_method_with_its_own_gradient_takes_only_one(world, tmp_path):
    world.run("grpo_signcert", tmp_path / "plain", clip_low=0, clip_high=0)
    assert [step["clipped"] for step in read_jsonl(tmp_path / "plain/metrics.jsonl")] == [0, 0]
    assert "one update per rollout" in world.refusal("experiments/resets", tmp_path / "resets", update_epochs=2)
