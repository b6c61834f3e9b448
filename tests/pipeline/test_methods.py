"""A method in a file of its own joins a sweep, and the pipeline prepares data by itself."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import tyro
from support import GOLD, ROOT, STAGES, read_json, read_jsonl, write_jsonl

from experiments import pipeline
from experiments._internal.pipeline.code import code_of
from experiments._internal.report import runs

MINE = """
from dataclasses import dataclass
import grpo_signcert as rl

@dataclass
class Args(rl.Args):
    boost: float = 1.0

def boosted(args, rollout, proxy):
    return args.boost * rl.group_advantages(rollout.rewards)

rl.launch(lambda args: rl.main(args, boosted), Args, "")
"""
OUTPUT = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
SMALL = "all.max_prompt_tokens=96 all.max_new_tokens=6 rl.max_steps=2 rl.prompts_per_step=2 rl.group_size=4"


def run(world, *words, dataset=None):
    inputs = ["--model", world.policy, "--dataset", dataset or world.data, "--reward-model", world.reward_model]
    flags = ["custom", *inputs, "--no-sft", "--workers", 2, "--set", *SMALL.split(), *words]
    pipeline.main(tyro.cli(pipeline.Args, args=list(map(str, flags))))


def test_a_users_file_runs_with_its_own_flags_and_an_edit_gives_new_runs(world, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = ["rl.boost=3", "--gold", world.gold, "--methods", "drgrpo", "mine.py"]
    Path("mine.py").write_text(MINE)
    run(world, *words, "--seeds", 0, 1)
    assert "Gold less the first's" in capsys.readouterr().out
    assert read_jsonl("runs/custom/seed-1/mine_target0.7/metrics.jsonl")[0]["signal_kept"] == pytest.approx(3)

    for text, to_run in ((MINE + "# a comment\n", 0), (MINE.replace("return ", "return -"), 2)):
        Path("mine.py").write_text(text)
        code_of.cache_clear()
        run(world, *words)
        assert f"{to_run} jobs to run" in capsys.readouterr().out
    [edited] = Path("runs/custom/seed-0").glob("mine*+code-*")
    assert read_jsonl(edited / "metrics.jsonl")[0]["signal_kept"] == pytest.approx(-3)
    groups = runs.group_runs([runs.read_run(path) for path in Path("runs/custom").glob("*/mine*/eval")])
    assert sorted(map(len, groups.values())) == [1, 2]


@pytest.mark.slow
def test_an_edit_to_an_early_stage_or_a_function_gives_new_runs_and_a_docstring_does_not(world, tmp_path):
    shutil.copytree(ROOT / "experiments", tmp_path / "experiments")
    for stage in STAGES:
        shutil.copy(ROOT / f"{stage}.py", tmp_path)
    (tmp_path / "reward.py").write_text(GOLD)
    words = [
        "custom",
        "--model",
        world.policy,
        "--dataset",
        world.data,
        "--reward-model",
        f"{tmp_path}/reward.py:score",
    ]
    words += ["--output-dir", tmp_path / "runs", "--workers", 1, "--set", *SMALL.split(), "sft.max_response_tokens=32"]

    def run_after(name, old, new):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new, 1))
        done = subprocess.run([sys.executable, tmp_path / "experiments/pipeline.py", *map(str, words)], **OUTPUT)
        assert done.returncode == 0, done.stdout
        return re.search(r"(\d+) jobs to run", done.stdout)[1], re.findall("the code of (.*) has changed", done.stdout)

    assert run_after("sft.py", "", "") == ("2", [])
    (tmp_path / "reward.py").write_text('"""Mine."""\n' + GOLD)
    assert run_after("sft.py", '"""', '"""Reworded. ') == ("0", [])
    assert run_after("sft.py", "fused=True", "fused=True, maximize=True") == ("2", ["sft.py"])
    assert run_after("sft.py", ", maximize=True", "") == ("0", [])
    assert run_after("reward.py", "17", "7") == ("1", ["a function that you gave"])


def test_quantiles_reach_a_users_method_whose_own_flags_may_be_negative(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(MINE.replace("boost: float = 1.0", "boost: float = -1.0\n    wait: int = 0"))
    words = ["demo", "--dry-run", "--methods", str(tmp_path / "mine.py"), "--quantiles", "0.1", "0.3"]
    pipeline.main(tyro.cli(pipeline.Args, args=[*words, "--set", "rl.boost=-2"]))
    assert re.findall(r"mine.py .*--quantile (\S+)", capsys.readouterr().out) == ["0.1", "0.3"]


def test_rows_of_another_form_are_prepared_for_each_stage(world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [{"system": "Be kind", "question": row["prompt"], "answer": row["completion"]} for row in world.rows]
    run(world, "--gold", world.gold, dataset=write_jsonl(tmp_path / "rows.jsonl", rows))
    folder = Path("runs/custom/seed-0/drgrpo_target0.7")
    assert read_jsonl(folder / "samples.jsonl")[0]["prompt"][0] == {"role": "system", "content": "Be kind"}
    assert read_json(folder / "eval/eval.json")["num_prompts"] == 4


def test_each_baseline_gets_its_own_strengths_and_one_out_of_range_is_refused(capsys):
    words = ["tldr-pythia-1b", "--dry-run", "--methods", "advpo", "bspo", "--strengths"]
    pipeline.main(tyro.cli(pipeline.Args, args=[*words, "advpo=1,5"]))
    commands = [line for line in capsys.readouterr().out.splitlines() if "baselines.py" in line]
    assert [line.split("--strength ")[1].split()[0] for line in commands] == ["1.0", "5.0", "0.0001"]
    with pytest.raises(SystemExit, match="is a probability"):
        pipeline.main(tyro.cli(pipeline.Args, args=[*words, "1", "5"]))
