"""The pipeline on a user's own model, data and gold, from the user's own folder."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import tyro
from support import HUNG_AFTER, ROOT, read_json, read_jsonl, write_jsonl

from experiments import pipeline

import grpo_signcert as rl

SMALL = ["all.max_prompt_tokens=64", "all.max_response_tokens=32", "all.max_new_tokens=6", "rl.prompts_per_step=2"]
CUSTOM = ["custom", "--model", "model", "--dataset", "data.jsonl", "--gold", "mine/gold.py:score"]


@pytest.fixture
def home(world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(world.policy, "model")
    write_jsonl(tmp_path / "data.jsonl", world.rows)
    Path("mine").mkdir()
    Path("mine/beside.py").write_text("def size(text):\n    return len(text)\n")
    Path("mine/gold.py").write_text("import beside\ndef score(p, r):\n    return list(map(beside.size, r))\n")
    return tmp_path


def run(*words):
    pipeline.main(tyro.cli(pipeline.Args, args=list(words)))


@pytest.mark.slow
def test_custom_runs_to_its_plot_through_a_ctrl_c_and_notices_changed_inputs(home):
    words = [*CUSTOM, "--methods", "signcert", "calibrated", "best-of-n", "--set", *SMALL, "rl.max_steps=40"]
    command = [sys.executable, ROOT / "experiments/pipeline.py", *words]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "start_new_session": True}
    process = subprocess.Popen([*command, "--workers", "1"], **options)
    folder = home / "runs/custom/seed-0/pairs-4/signcert_target0.7_quantile0.2"
    while not rl.read_jsonl(folder / "metrics.jsonl") and process.poll() is None:
        time.sleep(0.02)
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does
    printed = process.communicate(timeout=HUNG_AFTER)[0]
    assert process.returncode == 130 and "Traceback" not in printed + (folder / "log.txt").read_text(), printed
    assert len(list(folder.glob("checkpoint-*"))) == 1

    run(*words, "--workers", "2")
    assert [row["step"] for row in read_jsonl(folder / "metrics.jsonl")] == list(range(1, 41))
    eps = float((folder.parent / "calibration/eps.txt").read_text())
    assert read_json(folder.parent / "calibrated_target0.7/args.json")["args"]["eps"] == eps
    assert all(name in Path("runs/custom/win_rates.md").read_text() for name in ("q 0.2", "calibrated", "Best of N"))
    assert Path("runs/custom/curves.png").stat().st_size > 10_000

    for path, cause in [("data.jsonl", "--dataset"), ("model/config.json", "--model")]:
        before = Path(path).read_text()
        Path(path).write_text(before + "\n")
        with pytest.raises(SystemExit, match=f"was made before {cause} changed"):
            run(*words)
        Path(path).write_text(before)


def test_overrides_reach_the_stages_of_any_preset(home, capsys):
    flags = ["rl.kl-coef=0.3", "rm.gradient_checkpointing=false", "eval.seed=7", "all.engine=torch"]
    run("alpaca-qwen-3b", *CUSTOM[1:], "--convert", "c.py:f", "--set", *flags, "--dry-run", "--methods", "drgrpo")
    sft, first_eval, prefs, rm, rl, _ = lines = capsys.readouterr().out.splitlines()
    assert "--model model" in sft and "--no-gradient-checkpointing" in rm and "--seed 7" in first_eval
    assert "--kl-coef 0.3" in rl and "drgrpo_beta0.3" in rl and "--gold mine/gold.py:score" in prefs
    assert "--split" not in first_eval
    assert [("--dataset data.jsonl" in line, "--convert" in line) for line in lines] == [
        (line != rm,) * 2 for line in lines
    ]
    assert sum("--engine torch" in line for line in lines) == 4


@pytest.mark.parametrize(
    "words, cause",
    [
        (["custom", "--model", "model"], "needs --model, --dataset and --gold"),
        ([*CUSTOM, "--set", "rl.max_step=2"], "rl has no flag max_step"),
        ([*CUSTOM, "--set", "ppo.max_steps=2"], "the stage must be"),
        ([*CUSTOM, "--set", "max_steps=2"], "STAGE.flag=value"),
        ([*CUSTOM, "--set", "rl.max_steps=0"], "--max-steps must be 1 or more"),
        ([*CUSTOM, "--set", "rl.clamp=maybe"], "true or false"),
        ([*CUSTOM[:-1], "mine/gold.py:scor"], "has no function scor"),
        ([*CUSTOM[:-1], "model"], "lacks weights: {'score.weight'}"),
    ],
)
def test_a_mistake_is_refused_before_any_work(home, capfd, words, cause):
    with pytest.raises(SystemExit) as refusal:
        run(*words)
    assert cause in str(refusal.value) + capfd.readouterr().err and not Path("runs").exists()


@pytest.mark.checks_apart
def test_the_judge_is_asked_one_question_before_any_training(home, server, monkeypatch, capfd):
    for name, value in server.options["environment"].items():
        monkeypatch.setenv(name, value)
    server.reply = lambda question: (404, "model_not_found")
    with pytest.raises(SystemExit):
        run(*CUSTOM[:-1], "openai:gone", "--max-requests", "100000")
    assert "model_not_found" in capfd.readouterr().err and server.requests == 1 and not Path("runs").exists()


def test_the_help_lists_the_presets_even_after_one_is_named(capsys):
    with pytest.raises(SystemExit):
        pipeline._parse(["custom", "--help"])
    printed = capsys.readouterr().out
    assert all(name in printed for name in pipeline.PRESETS)
