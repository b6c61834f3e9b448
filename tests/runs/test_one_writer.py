"""One process writes to a folder at a time, and what it saves is sound."""

import fcntl
import os
import time

import pytest
from support import ROOT, STAGES, TRAINERS, Launched, read_jsonl, wait_for

from experiments._internal import files


@pytest.mark.parametrize("stage", STAGES)
def test_a_folder_in_use_is_refused_and_left_alone(world, tmp_path, stage):
    with files.sole_writer(tmp_path):
        assert "held by another run" in world.refusal(stage, tmp_path, overwrite=True)
    assert os.listdir(tmp_path) == [".lock"]


@pytest.mark.parametrize("stage", TRAINERS)
def test_weights_that_are_not_finite_are_never_saved(world, tmp_path, stage):
    assert "weights are not finite" in world.refusal(stage, tmp_path, learning_rate=1e39, max_steps=1)
    assert not list(tmp_path.rglob("*.safetensors"))


@pytest.mark.slow
def test_a_second_pipeline_is_refused_and_a_killed_one_leaves_no_trainer(world, tmp_path):
    (tmp_path / "slow.py").write_text("import time\ndef score(p, r):\n    time.sleep(0.1)\n    return range(len(r))\n")
    words = f"custom --model {world.policy} --no-sft --dataset {world.data} --reward-model {tmp_path}/slow.py:score"
    words += f" --output-dir {tmp_path}/run --set all.max_prompt_tokens=64 rl.max_new_tokens=2 rl.max_steps=2000"
    command = [ROOT / "experiments/pipeline.py", *words.split(), "rl.prompts_per_step=1"]
    folder = tmp_path / "run/seed-0/drgrpo_target0.7"
    first = Launched(command).processes[0]
    try:
        while not (folder / "metrics.jsonl").exists() and first.is_alive():
            time.sleep(0.1)
        second = Launched(command)
        assert second.wait() == [1] and "another run is writing" in second.output
    finally:
        first.kill()
        first.join()
    wait_for(lambda: list(folder.glob("checkpoint-*")))
    with (folder / ".lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # waits until the trainer has gone
    assert len(read_jsonl(folder / "metrics.jsonl")) < 2000
