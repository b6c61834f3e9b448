"""Smoke test: grpo_signcert.py raises a tiny policy's reward, while SignCert shrinks the advantages."""

from statistics import fmean

from support import read_jsonl, run_alone


def test_signcert_raises_the_reward(world, tmp_path):
    run_alone(
        tmp_path,
        f"grpo_signcert.py --policy {world.policy} --reward-model {world.reward_model} --dataset {world.data}"
        f" --output-dir {tmp_path} --max-prompt-tokens 64 --max-new-tokens 4 --prompts-per-step 8 --max-steps 30"
        " --learning-rate 1e-2 --quantile 0.2",
    )
    metrics = read_jsonl(tmp_path / "metrics.jsonl")
    assert fmean(step["reward"] for step in metrics[-5:]) > fmean(step["reward"] for step in metrics[:5]) + 0.1
    assert 0 < metrics[0]["signal_kept"] < 1
