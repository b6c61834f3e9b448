"""--extra-reward: rules beside the reward model, under SignCert."""

import pytest
import torch
from support import ROOT, prompt_rows, read_jsonl, ready_policy

from examples import rules
from experiments import report

import grpo_signcert as rl

BREVITY = f"{ROOT}/examples/rules.py:brevity"


def test_the_example_rules_and_the_weights_by_hand():
    assert (rules.brevity([""], ["a b A"]), rules.variety([""], ["a b A"])) == ([-3], [-1])
    assert [rl.load_rule(BREVITY + end)[2] for end in ("", ":-2", ":.5", ":1e-3")] == [1, -2, 0.5, 1e-3]
    for wrong in ("r.py", "r.py:f:nan", "r.py:f:", "model:2"):
        with pytest.raises(SystemExit, match="must be FILE.py:FUNCTION"):
            rl.load_rule(wrong)


def test_with_a_rule_the_certificate_is_that_of_the_worst_head(world):
    args = rl.Args(extra_reward=(f"{world.gold}:0.02", f"{BREVITY}:-0.1"), eps=0.03, group_size=4, max_new_tokens=6)
    sampler = rl.Sampler(args, ready_policy(world.policy), world.tokenizer)
    proxy = rl.RewardModel(world.reward_model, args)
    rows = prompt_rows(None, ["the cat:"])
    rollout = rl.roll_out(args, sampler, proxy, rows, step=1, draw=1)
    [texts] = rollout.texts
    rule = torch.tensor([0.02 * (sum(map(ord, text)) % 17) + 0.1 * len(text.split()) for text in texts])
    head = proxy.head.weight.data.clone()

    def advantages(move):
        """Through the model itself, with its head moved."""
        proxy.head.weight.data = head + move
        return rl.group_advantages((proxy([("the cat:", texts)])[0][0] + rule)[None])[0]

    nominal = advantages(0)
    slopes = torch.stack([advantages(move) - nominal for move in torch.eye(head.shape[1])], 1)  # [K, D]
    moves = -args.eps * nominal.sign()[:, None] * torch.nn.functional.normalize(slopes)
    worst = torch.stack([advantages(move)[k] for k, move in enumerate(moves)])
    assert rule.std() > 0.05 and (worst - nominal).abs().min() > 0.01
    found = rl.signcert_advantages(rl.group_advantages(rollout.rewards), rollout.features, 0, args.eps)
    torch.testing.assert_close(found[0], worst, atol=1e-4, rtol=0)


def test_the_parts_add_up_on_two_ranks_reach_the_page_and_may_not_change(world, tmp_path):
    (tmp_path / "mine.py").write_text("def size(prompts, responses):\n    return list(map(len, responses))\n")
    options = {"extra_reward": f"{tmp_path}/mine.py:size:0.5", "resume": True}
    world.run("grpo_signcert", tmp_path / "rl", ranks=2, **options)
    for step in read_jsonl(tmp_path / "rl/metrics.jsonl"):
        assert step["reward"] == pytest.approx(step["reward_of_proxy"] + step["reward_of_1_size"], abs=1e-5)
        assert step["reward_of_1_size"] > 1
    report.main(report.Args((tmp_path,)))
    assert all(f"Reward from {name}" in (tmp_path / "report.html").read_text() for name in ("proxy", "size"))
    (tmp_path / "mine.py").write_text("def size(prompts, responses):\n    return [0] * len(responses)\n")
    assert "['extra_reward #1'] changed" in world.refusal("grpo_signcert", tmp_path / "rl", max_steps=3, **options)


def test_uwo_takes_no_rule_for_a_disagreement(world, tmp_path):
    options = {"extra_reward": world.gold, "max_steps": 1}
    world.run("experiments/baselines", tmp_path, method="uwo", ensemble=world.reward_model, strength=1, **options)
    assert read_jsonl(tmp_path / "metrics.jsonl")[0]["signal_kept"] == pytest.approx(1, abs=1e-4)


def test_a_rule_of_weight_zero_is_only_logged_and_no_rule_changes_the_proxys_accuracy(world, tmp_path):
    for name, rule in {"plain": None, "monitored": f"{world.gold}:0", "ruled": f"{world.gold}:9"}.items():
        world.run("grpo_signcert", tmp_path / name, extra_reward=rule)
    assert len({(tmp_path / name / "model.safetensors").read_bytes() for name in ("plain", "monitored")}) == 1
    monitored, ruled = (read_jsonl(tmp_path / name / "metrics.jsonl")[0] for name in ("monitored", "ruled"))
    assert monitored["score_of_1_score"] == pytest.approx(ruled["reward_of_1_score"] / 9) and ruled["reward"] > 9
    world.run("eval", tmp_path / "eval", policy=None, run_dir=tmp_path / "ruled", gold=world.reward_model)
    assert {point["proxy_accuracy"] for point in read_jsonl(tmp_path / "eval/curves.jsonl")} == {1}
