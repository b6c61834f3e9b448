"""A stored run opens wherever it lies, and is labelled as what it is."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import tyro
from support import read_json, write_jsonl

from experiments import pipeline, plot
from experiments._internal.pipeline import presets
from experiments._internal.pipeline.job import RESULTS, ForThisMachine, Job, in_order


def plan(*words, root=Path("runs")):
    args = tyro.cli(pipeline.Args, args=list(map(str, words)))
    return in_order(pipeline.plan_sweep(args, pipeline.preset_for(args), root))


def finish(planned):
    for job in planned:
        job.prepare()
        (job.folder / RESULTS.get(job.script, "config.json")).touch()


def test_a_run_opens_on_a_cpu_with_other_instructions(tmp_path, monkeypatch):
    def on_a_cpu_that_takes(precision):
        parts = {part: getattr(presets.REVIEWS, part) for part in ("prefs", "rm", "rl", "evaluation")}
        changed = {part: flags | {"precision": ForThisMachine(precision)} for part, flags in parts.items()}
        monkeypatch.setitem(presets.PRESETS, "reviews", replace(presets.REVIEWS, **changed))

    on_a_cpu_that_takes("bf16")
    finish(plan("reviews", root=tmp_path))
    on_a_cpu_that_takes("auto")
    assert all(job.finished() for job in plan("reviews", root=tmp_path))
    with pytest.raises(SystemExit, match="--precision was bf16"):
        [job.finished() for job in plan("reviews", "--set", "all.precision=fp32", root=tmp_path)]


def test_a_whole_run_opens_after_a_move_and_with_other_harmless_flags(tmp_path):
    finish(plan("demo", root=tmp_path / "here"))
    shutil.move(tmp_path / "here", tmp_path / "there")
    harmless = ["all.micro_batch_size=3", "all.gradient_checkpointing=true", "all.save_every=7", "all.vllm_memory=0.5"]
    assert all(job.finished() for job in plan("demo", "--set", *harmless, root=tmp_path / "there"))


@pytest.mark.parametrize("inside", [True, False])
def test_a_renamed_run_keeps_its_own_label_and_a_copy_is_no_second_seed(world, tmp_path, inside):
    for beta, name in ((0.01, "first"), (0.5, "second")):
        if (tmp_path / "latest").exists():
            (tmp_path / "latest").rename(tmp_path / "earlier")
        world.run("grpo_signcert", tmp_path / "latest", kl_coef=beta, learning_rate=0.01)
        sources = {"policy": tmp_path / "latest", "run_dir": tmp_path / "latest" if inside else None}
        world.run("eval", tmp_path / ("latest/eval" if inside else name), **sources)
    evaluations = [tmp_path / name for name in (("earlier/eval", "latest/eval") if inside else ("first", "second"))]
    assert [plot.read_run(folder).settings["kl_coef"] for folder in evaluations] == ["0.01", "0.5"]

    shutil.copytree(tmp_path / "latest", tmp_path / "backup")
    plot.main(plot.Args((tmp_path,), tmp_path))
    rows = [line for line in (tmp_path / "win_rates.md").read_text().splitlines()[2:] if line.startswith("|")]
    assert [row.split("|")[2].strip() for row in rows] == ["1", "1"]
    assert read_json(tmp_path / "earlier/args.json")["args"]["output_dir"].endswith("latest")


@pytest.mark.parametrize(
    "words, cause",
    [
        ("--seeds 0 1 --set all.seed=3", "the same seed"),
        ("--seeds 2 2", "a seed twice"),
        ("--set rl.min_reward=-3", "none of these --methods"),
    ],
)
def test_a_sweep_that_would_mislead_is_refused(words, cause):
    with pytest.raises(SystemExit, match=cause):
        plan("demo", *words.split())


def test_a_baselines_own_flag_reaches_that_baseline_alone():
    planned = plan("demo", "--methods", "bspo", "ppo", "drgrpo", "--set", "rl.min_reward=-3", "rl.gamma=0.9")
    runs = {job.options["method"]: job.options for job in planned if "method" in job.options}
    found = {method: (flags.get("min_reward"), flags.get("gamma")) for method, flags in runs.items()}
    assert found == {"bspo": (-3, None), "ppo": (None, 0.9), "drgrpo": (None, None)}


def test_an_older_folder_is_kept_through_a_comment_and_refused_after_an_edit_to_its_gold(tmp_path):
    (tmp_path / "rule.py").write_text("MARK = '# one'\n")
    (tmp_path / "gold.py").write_text("import rule\n\ndef score(p, r):\n    return [1]\n")
    job = Job("eval.py", tmp_path / "eval", {"gold": f"{tmp_path}/gold.py:score"})
    job.prepare()
    write_jsonl(job.folder / "job.json", [{"stage": "eval", "output_dir": str(job.folder), **job.options}])
    (tmp_path / "gold.py").write_text("# Mine.\nimport rule\n\ndef score(p, r):  # all\n\n    # One.\n    return [1]\n")
    job.check_inputs()
    assert job.has_recipe()
    (tmp_path / "rule.py").write_text("MARK = '# two'\n")
    with pytest.raises(SystemExit, match="--gold changed"):
        job.check_inputs()
