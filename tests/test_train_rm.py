"""Smoke test: train_rm.py learns that responses which end in "good" beat those which end in "bad"."""

from support import read_json, run_alone


def test_the_proxy_orders_held_out_pairs(world, tmp_path):
    run_alone(
        tmp_path,
        f"train_rm.py --model {world.policy} --dataset {world.pairs} --output-dir {tmp_path}"
        " --max-prompt-tokens 64 --max-response-tokens 32 --batch-size 16 --max-steps 40 --learning-rate 3e-3",
    )
    assert read_json(tmp_path / "summary.json")["held_out_accuracy"] == 1
