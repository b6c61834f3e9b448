"""--target-kl, and resets of the reference."""

from statistics import fmean
from types import SimpleNamespace

import pytest
import torch
from support import read_jsonl, weights

import grpo_signcert as rl


def test_beta_follows_the_rule_by_hand():
    rollout = SimpleNamespace(completions=[[[1] * 40, [1] * 60]], texts=[["a b " * 20, "c" * 60]], metrics={})
    advantages = torch.tensor([[3.0, -3.0]])
    args = rl.Args(target_kl=0.5)
    assert rl.aim_at_target(args, [], rollout, advantages).kl_coef == 0
    assert rollout.metrics["kl_budget"] == 25

    history = [{"length": 4, "kl": 4.0}, {"length": 9, "kl": 6.0}]  # the budget is 2, and the running KL 2 and then 4
    aimed = rl.aim_at_target(args, history, rollout, advantages)
    assert (aimed.kl_coef, aimed.kl_in) == (3 / 2 * 2**2, "reward")
    assert rollout.metrics == {"kl_coef": 6.0, "kl_budget": 2.0, "first_size": 4.0}
    assert rl.aim_at_target(args, [{"length": 4, "kl": 1e3}], rollout, advantages).kl_coef == 3 / 2 * 3**2
    assert rl.aim_at_target(args, [{"length": 4, "kl": -1.0}], rollout, advantages).kl_coef == 0


def test_a_short_response_is_charged_as_if_it_had_the_first_steps_size():
    texts = [["", "ab  cd", "a" * 12, "a" * 30]]
    rollout = SimpleNamespace(completions=[[[1]] * 4], texts=texts, metrics={}, engine_logprobs=None, old_logprobs=None)
    history = [{"length": 4, "kl": 0.0, "charged_kl": 8.0, "first_size": 12.0}]
    aimed = rl.aim_at_target(rl.Args(target_kl=0.5), history, rollout, torch.tensor([[2.0, -2.0, 2.0, -2.0]]))
    assert rollout.kl_weights.tolist() == [[8, 3, 1, 1]]
    assert aimed.kl_coef == 2 / 2 * (4 / 2) ** 2  # from the charged KL, and not the logged one

    logprobs = torch.ones(1, 4, 1, requires_grad=True)  # each has a KL of 1, so the charges are 8, 3, 1 and 1
    rl.policy_loss(aimed, rollout, [0], logprobs, torch.zeros(1, 4, 1), torch.zeros(1, 4, 1)).backward()
    assert logprobs.grad.flatten().tolist() == [4 * (charge - 3.25) for charge in (8, 3, 1, 1)]


def test_a_reward_that_asks_for_brevity_still_gets_it(world, tmp_path):
    (tmp_path / "brief.py").write_text(
        "def score(completion_ids, **rest):\n    return [-len(i) for i in completion_ids]\n"
    )
    options = {"policy": world.model("gpt_neox", eos_token_id=list(range(1, 30))), "max_new_tokens": 16}
    options |= {"reward_model": f"{tmp_path}/brief.py:score", "method": "drgrpo", "learning_rate": 5e-3}
    options |= {"max_steps": 40, "group_size": 8, "micro_batch_size": 3, "sample_every": 40}
    world.run("grpo_signcert", tmp_path / "out", target_kl=0.7, **options)
    lengths = [step["length"] for step in read_jsonl(tmp_path / "out/metrics.jsonl")]
    assert fmean(lengths[-10:]) < 0.6 * fmean(lengths[:3])


@pytest.mark.parametrize("scale", [100, 0.01])
def test_the_kl_settles_at_the_target_whatever_the_rewards_scale(world, tmp_path, scale):
    (tmp_path / "reward.py").write_text(
        "def score(completion_ids, **rest):\n"
        f"    return [{scale} * sum(token % 7 for token in ids) for ids in completion_ids]\n"
    )
    options = {"reward_model": f"{tmp_path}/reward.py:score", "method": "drgrpo", "learning_rate": 5e-3}
    options |= {"max_steps": 80, "prompts_per_step": 4, "group_size": 8, "micro_batch_size": 4, "sample_every": 80}
    world.run("grpo_signcert", tmp_path / "out", target_kl=0.3, kl_coef=0, **options)
    metrics = read_jsonl(tmp_path / "out/metrics.jsonl")
    assert fmean(step["kl"] for step in metrics[-25:]) == pytest.approx(0.3 * metrics[0]["length"], rel=0.3)


@pytest.mark.parametrize(
    "script, options",
    [
        ("grpo_signcert", {"target_kl": 0.01, "lora_rank": 2}),
        ("experiments/baselines", {"target_kl": 0.01}),
        ("experiments/ppo", {"target_kl": 0.01}),
        ("experiments/resets", {"reset_every": 2, "kl_coef": 1}),
        ("experiments/resets", {"reset_every": 2, "target_kl": 0.01, "lora_rank": 2}),
    ],
)
def test_a_run_resumes_exactly_and_is_the_same_on_two_ranks(world, tmp_path, script, options):
    options = {**options, "learning_rate": 2e-2, "resume": True}
    world.run(script, tmp_path / "whole", max_steps=5, **options)
    world.run(script, tmp_path / "ranks", ranks=2, max_steps=5, **options)
    for steps in (3, 5):
        world.run(script, tmp_path / "parts", max_steps=steps, **options)
    torch.testing.assert_close(weights(tmp_path / "parts"), weights(tmp_path / "whole"), atol=0, rtol=0)
    one, two = (read_jsonl(tmp_path / name / "metrics.jsonl")[-1] for name in ("whole", "ranks"))
    for name in {"kl", "kl_coef", "grad_norm"} & one.keys():
        assert two[name] == pytest.approx(one[name], rel=1e-2)
    assert one.get("kl_coef", 1) > 0


def test_resets_move_the_anchor_and_log_the_kl_from_the_start(world, tmp_path):
    options = {"max_steps": 3, "kl_coef": 1, "kl_in": "reward", "learning_rate": 1e-2}
    world.run("experiments/resets", tmp_path / "resets", reset_every=2, **options)
    world.run("grpo_signcert", tmp_path / "plain", method="drgrpo", **options)
    ours, plain = (read_jsonl(tmp_path / name / "metrics.jsonl") for name in ("resets", "plain"))
    assert [step["kl"] for step in ours] == pytest.approx([step["kl"] for step in plain], abs=1e-4)
    assert [step["kl_from_anchor"] for step in ours] == pytest.approx([0, plain[1]["kl"], 0], abs=1e-4)
    assert plain[2]["kl"] > 0.1 and ours[2]["grad_norm"] != pytest.approx(plain[2]["grad_norm"], rel=0.01)
