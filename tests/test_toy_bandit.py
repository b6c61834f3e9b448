"""Smoke test: toy_bandit.py draws the paper's first figure."""

import numpy as np
from support import read_json, run_alone


def test_signcert_distrusts_the_two_hacks_and_earns_the_most_true_reward(tmp_path):
    run_alone(tmp_path, f"toy_bandit.py --output-dir {tmp_path}")
    results = read_json(tmp_path / "toy_bandit.json")
    assert set(np.argsort(results["proxy_advantages"])[-2:]) == set(np.argsort(results["radii"])[:2]) == {6, 7}
    assert max(results["true_advantages"][6:]) < 0
    reward = results["true_reward"]
    assert reward["SignCert"] > reward["Global robust"] > reward["Dr.GRPO"]
    assert (tmp_path / "toy_bandit.png").read_bytes().startswith(b"\x89PNG")
