"""Smoke test: toy_bandit.py draws the paper's first figure."""

from support import read_json, run_script


def test_signcert_earns_the_most_true_reward(tmp_path):
    run_script(f"toy_bandit.py --output-dir {tmp_path}")
    reward = read_json(tmp_path / "toy_bandit.json")["true_reward"]
    assert reward["SignCert"] > reward["Global robust"] > reward["Dr.GRPO"]
    assert (tmp_path / "toy_bandit.png").read_bytes().startswith(b"\x89PNG")
