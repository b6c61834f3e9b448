"""Kills, full disks, non-finite numbers and changed arguments."""

import pickle
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
import torch
from support import HUNG_AFTER, TRAINERS, Launched, read_jsonl, torchrun, weights, write_jsonl

import sft

SIX = {"max_steps": 6, "save_every": 3}


def at_step(step, action):
    """Do something just after a step's metrics are logged."""
    return f"""
log = stage.Training.log
def faulty(self, metrics):
    log(self, metrics)
    if self.step == {step}:
        {action}
stage.Training.log = faulty
"""


def timeless(folder):
    return [{k: v for k, v in row.items() if not k.startswith("time_")} for row in read_jsonl(folder / "metrics.jsonl")]


def assert_same_run(first, second):
    assert timeless(first) == timeless(second)
    for name in ("model.safetensors", "config.json", "summary.json", "samples.jsonl"):
        assert not (first / name).exists() or (first / name).read_bytes() == (second / name).read_bytes(), name


def checkpoints(folder):
    return [int(path.name.split("-")[1]) for path in folder.glob("checkpoint-*")]


@pytest.mark.parametrize("stage", TRAINERS)
@pytest.mark.parametrize("ranks, size", [(1, 12), (2, 8)])  # 36 rows: the checkpoint ends an epoch, or is inside one
def test_six_steps_equal_three_a_kill_and_three_more(world, tmp_path, stage, ranks, size):
    options = {**SIX, "prompts_per_step" if stage == "grpo_signcert" else "batch_size": size}
    world.run(stage, tmp_path / "whole", ranks, **options)
    killed = world.patched(
        stage, tmp_path / "cut", at_step(5, "os.kill(os.getpid(), signal.SIGKILL)"), ranks, **options
    )
    assert killed.wait() == [-9] * ranks
    with (tmp_path / "cut/metrics.jsonl").open("a") as file:
        file.write('{"step": 6, "lo')
    assert "--resume" in world.refusal(stage, tmp_path / "cut", **options)
    shutil.copytree(tmp_path / "cut", tmp_path / "moved")
    assert "resuming after step 3" in world.run(stage, tmp_path / "cut", ranks, resume=True, **options)
    assert_same_run(tmp_path / "whole", tmp_path / "cut")
    assert checkpoints(tmp_path / "cut") == [6]

    world.run(stage, tmp_path / "moved", 3 - ranks, resume=True, micro_batch_size=3, **options)
    for moved, whole in zip(timeless(tmp_path / "moved"), timeless(tmp_path / "whole"), strict=True):
        assert moved == pytest.approx(whole, rel=1e-3, abs=1e-4)


def test_a_finished_run_is_kept_or_extended_and_changes_are_refused_by_name(world, tmp_path):
    data, out = write_jsonl(tmp_path / "data.jsonl", world.rows), tmp_path / "out"
    world.run("grpo_signcert", out, max_steps=3, dataset=data)
    before = weights(out)
    for changes, cause in [
        ({}, "--overwrite"),
        ({"resume": True, "kl_coef": 0.5}, "kl_coef"),
        ({"resume": True, "max_steps": 2}, "past step 2"),
        ({"overwrite": True, "policy": out}, "holds an input"),
    ]:
        assert cause in world.refusal("grpo_signcert", out, **{"max_steps": 3, "dataset": data, **changes})
    assert "another program" in world.refusal("eval", out)
    write_jsonl(data, world.rows[1:])
    assert "['data'] changed" in world.refusal("grpo_signcert", out, max_steps=3, dataset=data, resume=True)
    torch.testing.assert_close(weights(out), before, rtol=0, atol=0)

    write_jsonl(data, world.rows)
    world.run("grpo_signcert", out, max_steps=6, dataset=data, resume=True)
    world.run("grpo_signcert", tmp_path / "whole", max_steps=6, dataset=data)
    assert_same_run(out, tmp_path / "whole")
    world.run("grpo_signcert", out, max_steps=1, overwrite=True)
    assert len(timeless(out)) == 1 and checkpoints(out) == [1]


DIES_WHILE_SAVING = """
save = stage.save_file
def faulty(tensors, path):
    save(tensors, path)
    if list(path.parents[1].glob("checkpoint-*")):
        os.truncate(path, 100)
        os.kill(os.getpid(), signal.SIGKILL)
stage.save_file = faulty
"""
DISK_FILLS = at_step(5, "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))")


@pytest.mark.parametrize("fault, code", [(DIES_WHILE_SAVING, -9), (DISK_FILLS, 1)], ids=["kill", "disk"])
def test_a_failed_save_leaves_the_last_good_checkpoint(world, tmp_path, fault, code):
    launched = world.patched("sft", tmp_path / "cut", fault, **SIX)
    assert launched.wait() == [code]
    assert code == -9 or "too large" in launched.output
    assert checkpoints(tmp_path / "cut") == [3] and not (tmp_path / "cut/config.json").exists()
    world.run("sft", tmp_path / "cut", resume=True, **SIX)
    world.run("sft", tmp_path / "whole", **SIX)
    assert_same_run(tmp_path / "whole", tmp_path / "cut")


def test_sigterm_on_one_rank_saves_and_stops_all(world, tmp_path):
    fault = at_step(2, "stage.RANK == 1 and os.kill(os.getpid(), signal.SIGTERM)")
    assert world.patched("train_rm", tmp_path, fault, 2, **SIX).wait() == [143, 143]
    assert checkpoints(tmp_path) == [2]


@pytest.mark.parametrize("number, ranks", [(signal.SIGTERM, 2), (signal.SIGINT, 1)])
def test_a_signal_to_torchrun_saves_the_last_logged_step(world, tmp_path, number, ranks):
    command = world.command("grpo_signcert", tmp_path, max_steps=2000, save_every=2000)
    launcher = subprocess.Popen(list(map(str, [*torchrun(ranks), *command])), stderr=subprocess.DEVNULL)
    while not sft.read_jsonl(tmp_path / "metrics.jsonl") and launcher.poll() is None:
        time.sleep(0.1)
    launcher.send_signal(number)
    assert launcher.wait(HUNG_AFTER) != 0
    assert checkpoints(tmp_path) == [timeless(tmp_path)[-1]["step"]]


@pytest.mark.parametrize("presses, code, saved", [(1, 130, [2]), (2, -2, [])])
def test_ctrl_c_saves_and_a_second_one_stops_at_once(world, tmp_path, presses, code, saved):
    launched = world.patched("sft", tmp_path, at_step(2, "signal.raise_signal(signal.SIGINT); " * presses), **SIX)
    assert launched.wait() == [code] and "Traceback" not in launched.output
    assert checkpoints(tmp_path) == saved


def interrupting_gold(folder, body="[len(r) for r in responses]"):
    """A gold that presses Ctrl-C at its second call, while a file named "interrupt" lies beside it."""
    (folder / "interrupt").touch()
    (folder / "rule.py").write_text(f"def rule(responses):\n    return {body}\n")
    (folder / "gold.py").write_text(
        "import pathlib, signal\nfrom rule import rule\ncalls = []\n"
        "def score(prompts, responses):\n"
        "    calls.append(1)\n"
        "    if len(calls) == 2 and pathlib.Path(__file__).with_name('interrupt').exists():\n"
        "        signal.raise_signal(signal.SIGINT)\n"
        "    return rule(responses)\n"
    )
    return f"{folder}/gold.py:score"


@pytest.mark.parametrize("stage", ["gen_prefs", "eval"])
def test_saved_samples_and_labels_are_tied_to_the_content_of_policy_and_gold(world, tmp_path, stage):
    policy, out = shutil.copytree(world.policy, tmp_path / "policy"), tmp_path / "out"
    options = {"policy": policy, "gold": interrupting_gold(tmp_path), "split": "all", "micro_batch_size": 1}
    launched = Launched(world.command(stage, out, **options))
    assert launched.wait() == [130] and "Traceback" not in launched.output

    shutil.copytree(world.model("gpt_neox", seed=1), policy, dirs_exist_ok=True)
    assert "['policy'] changed" in world.refusal(stage, out, **options)
    options["policy"] = world.policy  # the first content, at another path
    interrupting_gold(tmp_path, "[-len(r) for r in responses]")
    message = world.refusal(stage, out, **options)
    assert "['gold'] changed" in message
    (tmp_path / "interrupt").unlink()
    next(path for path in out.glob("partial-*") if "sampling" not in path.name).unlink()
    world.run(stage, out, **options)
    world.run(stage, tmp_path / "whole", **options)
    name = "prefs.jsonl" if stage == "gen_prefs" else "responses.jsonl"
    assert read_jsonl(out / name) == read_jsonl(tmp_path / "whole" / name)
    assert "--overwrite" in world.refusal(stage, out, **options)


@pytest.mark.parametrize(
    "stage, name", [("sft", "model"), ("grpo_signcert", "policy"), ("grpo_signcert", "reward_model")]
)
def test_a_trainer_does_not_resume_on_a_model_that_was_retrained_in_place(world, tmp_path, stage, name):
    is_proxy = name == "reward_model"
    folder = shutil.copytree(world.reward_model if is_proxy else world.policy, tmp_path / "model")
    world.run(stage, tmp_path / "out", **{name: folder})
    other = world.model("llama" if is_proxy else "gpt_neox", reward=is_proxy, seed=1)
    shutil.copy(Path(other, "model.safetensors"), folder)
    assert f"['{name}'] changed" in world.refusal(stage, tmp_path / "out", resume=True, max_steps=3, **{name: folder})
    assert "resuming after step 2" in world.run(stage, tmp_path / "out", resume=True, max_steps=3)


def test_a_hub_model_has_the_fingerprint_of_its_files(world, tmp_path, monkeypatch):
    repository, commit = tmp_path / "models--owner--model", "0" * 40
    shutil.copytree(world.policy, repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text(commit)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    assert sft.hash_model("owner/model") == sft.hash_model(world.policy) != sft.hash_model(world.reward_model)


NAN_GRADIENT = "stage.RANK == 1 and next(self.model.parameters()).register_hook(lambda g: g * torch.nan)"
NAN_REWARD = """score = stage.RewardModel.__call__; stage.RewardModel.__call__ = lambda self, items: [
            (r / (1 - stage.RANK), h) for r, h in score(self, items)]"""


@pytest.mark.parametrize(
    "fault, cause",
    [
        (NAN_GRADIENT, "gradient is not finite at step 5"),
        (NAN_REWARD, "reward is not finite at step 5"),
        ("assert stage.RANK == 0, 'out of luck'", "out of luck"),
    ],
    ids=["gradient", "reward", "exception"],
)
def test_a_fault_on_one_rank_stops_all_and_poisons_nothing(world, tmp_path, fault, cause):
    launched = world.patched("grpo_signcert", tmp_path, at_step(4, fault), 2, **SIX)
    assert all(launched.wait()) and cause in launched.output
    assert checkpoints(tmp_path) == [3]
    world.run("grpo_signcert", tmp_path, resume=True, **SIX)
    assert all(tensor.isfinite().all() for tensor in weights(tmp_path).values())


@pytest.mark.parametrize("phase", ["sampling", "labelling"])
def test_gen_prefs_continues_with_no_pair_lost_or_doubled(world, tmp_path, phase):
    fault = f"""
write = stage.write_jsonl
def faulty(path, records, append=False):
    second_chunk = append and "{phase}" in path.name and path.exists()
    write(path, records, append)
    if second_chunk:
        os.truncate(path, path.stat().st_size - 9)
        os.kill(os.getpid(), signal.SIGKILL)
stage.write_jsonl = faulty
"""
    assert world.patched("gen_prefs", tmp_path / "cut", fault, micro_batch_size=1).wait() == [-9]
    assert not (tmp_path / "cut/prefs.jsonl").exists()
    assert "['seed'] changed" in world.refusal("gen_prefs", tmp_path / "cut", seed=1)
    world.run("gen_prefs", tmp_path / "cut", 2)
    world.run("gen_prefs", tmp_path / "whole")
    assert read_jsonl(tmp_path / "cut/prefs.jsonl") == read_jsonl(tmp_path / "whole/prefs.jsonl")
    assert "--overwrite" in world.refusal("gen_prefs", tmp_path / "cut")


def test_loading_runs_no_code_from_a_checkpoint(world, tmp_path):
    marker = tmp_path / "ran"

    class Payload:
        def __reduce__(self):
            return open, (str(marker), "w")

    world.run("sft", tmp_path / "run")
    next(tmp_path.glob("run/checkpoint-*/shard-*")).write_bytes(pickle.dumps(Payload()))
    assert Launched(world.command("sft", tmp_path / "run", resume=True, max_steps=3)).wait() == [1]
    model = shutil.copytree(world.policy, tmp_path / "model", ignore=shutil.ignore_patterns("*.safetensors"))
    torch.save({"weight": Payload()}, model / "pytorch_model.bin")
    assert Launched(world.command("sft", tmp_path / "pickled", model=model)).wait() == [1]
    (model / "custom.py").write_text(f"open({str(marker)!r}, 'w')")
    (model / "config.json").write_text('{"model_type": "custom", "auto_map": {"AutoConfig": "custom.Config"}}')
    assert Launched(world.command("sft", tmp_path / "custom", model=model)).wait() == [1]
    assert not marker.exists()


CLOCK = """
save = stage.Training.save_checkpoint
stage.Training.save_checkpoint = lambda self: (print("saved at", self.step, end=";"), save(self))
log, now = stage.Training.log, [0]
stage.Training.log = lambda self, metrics: (log(self, metrics), now.append(now[-1] + 300))  # five minutes a step
stage.time = type("Clock", (), {"monotonic": lambda: now[-1]})
"""


@pytest.mark.parametrize("save_every, steps", [(None, [3, 6, 8]), (5, [5, 8])])
def test_checkpoints_come_within_a_quarter_of_an_hour_unless_a_period_is_given(world, tmp_path, save_every, steps):
    launched = world.patched("sft", tmp_path, CLOCK, max_steps=8, save_every=save_every)
    assert launched.wait() == [0] and len(read_jsonl(tmp_path / "metrics.jsonl")) == 8
    assert [int(part.partition(";")[0]) for part in launched.output.split("saved at")[1:]] == steps
