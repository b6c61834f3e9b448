"""Smoke test: toy_bandit.py draws the paper's first figure."""

import numpy as np
import pytest
from support import read_json, run_alone

import toy_bandit


def test_signcert_distrusts_the_two_hacks_and_earns_the_most_true_reward(tmp_path):
    run_alone(tmp_path, f"toy_bandit.py --output-dir {tmp_path}")
    results = read_json(tmp_path / "toy_bandit.json")
    assert set(np.argsort(results["proxy_advantages"])[-2:]) == set(np.argsort(results["radii"])[:2]) == {6, 7}
    assert max(results["true_advantages"][6:]) < 0
    reward = results["true_reward"]
    assert reward["SignCert"] > reward["Global robust"] > reward["Dr.GRPO"]
    assert (tmp_path / "toy_bandit.png").read_bytes().startswith(b"\x89PNG")


def test_the_bandits_global_step_is_the_gradient_of_the_worst_case_reward():
    def worst_case(logits):
        mean_feature = np.exp(logits) / np.exp(logits).sum() @ toy_bandit.FEATURES
        return mean_feature @ toy_bandit.PROXY_HEAD - 0.7 * np.linalg.norm(mean_feature)

    args = toy_bandit.Args(max_steps=1, learning_rate=1)
    logits = np.log(toy_bandit.train(args, lambda policy: toy_bandit.global_robust_values(policy, 0.7))[1])
    numeric = [(worst_case(1e-5 * move) - worst_case(-1e-5 * move)) / 2e-5 for move in np.eye(8)]
    assert logits - logits.mean() == pytest.approx(numeric, abs=1e-7)
