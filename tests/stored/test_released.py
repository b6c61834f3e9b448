"""What each release offered still works: its flags, its numbers, and the folders that it wrote."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from io import BytesIO
from pathlib import Path

import datasets
import pytest
import torch
import tyro
from support import (
    ROOT,
    STAGES,
    TRAINERS,
    Launched,
    first_gradient,
    from_the_hub,
    make_sentencepiece,
    read_json,
    read_jsonl,
    relative_error,
    run_forked,
    shell,
    weights,
    write_jsonl,
)

from experiments import export, pipeline, upgrade
from experiments._internal import files
from experiments._internal.pipeline.job import in_order

import grpo_signcert as rl

pytestmark = pytest.mark.slow
RELEASES = ["ffb7874", "234dcd3", "e5cd3db", "99cadd6", "2319d3f"]  # rules 1, 2, 3 and 4, and 4 with provenance.json


@pytest.fixture(scope="module", params=RELEASES)
def released(request, tmp_path_factory):
    archive = subprocess.run(["git", "archive", request.param], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs a clone that has commit {request.param}")
    folder = tmp_path_factory.mktemp(request.param)
    tarfile.open(fileobj=BytesIO(archive.stdout)).extractall(folder)  # noqa: SIM115
    return folder


def run_in(release, code, *words):
    """The output of some lines of Python, whose imports and relative paths are that release's."""
    script = Path(tempfile.mkdtemp(), "script.py")
    script.write_text(
        f"import os, runpy, sys\nos.chdir({str(release)!r})\nsys.path.insert(0, os.getcwd())\n"
        f"for name in [name for name in sys.modules if name.startswith('experiments')]: del sys.modules[name]\n{code}"
    )
    return run_forked([script, *words])


def run_tool(release, name, *words):
    return run_in(release, f"runpy.run_path({str(release / 'experiments' / name)!r}, run_name='__main__')", *words)


DEFAULTS = """
import dataclasses, importlib, json, sys
kinds = {name: importlib.import_module(name).Args for name in sys.argv[1:]}
found = {name: {f.name: f.default for f in dataclasses.fields(kind)} for name, kind in kinds.items()}
print(json.dumps(found, default=lambda value: None if value is dataclasses.MISSING else str(value)))
"""
TOOLS = "pipeline compare export report plot baselines radii ppo resets best_of_n validate_radius calibrate"
last_release = pytest.mark.parametrize("released", RELEASES[-1:], indirect=True)
before_prepare_data = pytest.mark.parametrize("released", ["99cadd6"], indirect=True)


@last_release
def test_every_released_flag_has_its_default(released):
    names = [*STAGES, "toy_bandit", *(f"experiments.{name}" for name in TOOLS.split())]
    then, now = (json.loads(run_in(root, DEFAULTS, *names)) for root in (released, ROOT))
    changed = {(name, flag) for name in then for flag in then[name] if now[name][flag] != then[name][flag]}
    assert not changed


@last_release
@pytest.mark.parametrize("real", [False, True], ids=["tiny", "distilgpt2"])
def test_the_stages_give_the_released_samples_losses_and_gradients(world, released, tmp_path, real):
    policy = from_the_hub("distilbert/distilgpt2") if real else world.policy
    proxy = tmp_path / "old/train_rm"
    # After a colon, distilgpt2's likeliest reply is empty lines, whatever the prompt.
    openings = write_jsonl(tmp_path / "openings.jsonl", [{"prompt": row["prompt"] + " the"} for row in world.rows])
    for stage in ("train_rm", "sft", "grpo_signcert", "gen_prefs", "eval"):
        options = {"model" if stage in ("sft", "train_rm") else "policy": policy, "max_prompt_tokens": 24}
        options |= {"max_steps": 1, "max_grad_norm": 0} if stage in TRAINERS else {"gold": proxy, "num_prompts": 4}
        options |= {"reward_model": proxy, "sample_prompts": 2} if stage == "grpo_signcert" else {}
        options |= {} if stage in TRAINERS else {"dataset": openings}
        if real and stage == "gen_prefs":
            # The two layouts round differently, which flips 1 draw in 200 at temperature 1 and 1 in 30,000 at 0.3.
            options["temperature"] = 0.3
        old, new = tmp_path / "old" / stage, tmp_path / "new" / stage
        launched = Launched(world.command(stage, old, released, **options))
        world.run(stage, new, **options)
        assert launched.wait() == [0], launched.output
        for name in ("data_digest", "fingerprints"):
            assert read_json(new / "args.json")[name] == read_json(old / "args.json")[name]
        for path in {*old.glob("*.jsonl"), *old.glob("summary.json"), *old.glob("eval.json")}:
            for then, now in zip(read_jsonl(path), read_jsonl(new / path.name), strict=True):
                for key in (key for key in then if not key.startswith("time_")):
                    assert now[key] == about(then[key]), (stage, path.name, key)
        if stage in TRAINERS:
            assert relative_error(first_gradient(new), first_gradient(old)) < 1e-4
            for folder in (old, new):
                shutil.rmtree(folder / "checkpoint-00000001")


def about(value):
    is_numeric = isinstance(value[0] if isinstance(value, list) else value, float)
    return pytest.approx(value, rel=1e-3, abs=1e-4) if is_numeric else value


@before_prepare_data
def test_the_released_examples_still_serve(world, released, tmp_path):
    records = [{"article": row["prompt"], "highlights": row["completion"].strip()} for row in world.rows]
    options = {"dataset": write_jsonl(tmp_path / "news.jsonl", records), "gold": f"{released}/examples/gold.py:score"}
    options["convert"] = f"{released}/examples/convert.py:convert"
    run_released(world, released, "eval", tmp_path / "old", **options)
    world.run("eval", tmp_path / "new", prepared=True, **options)
    assert read_jsonl(tmp_path / "new/responses.jsonl") == read_jsonl(tmp_path / "old/responses.jsonl")


@last_release
def test_overwrite_clears_a_released_run(world, released, tmp_path):
    run_released(world, released, "grpo_signcert", tmp_path / "old")
    plain = world.model("gpt_neox", tokenizer=make_sentencepiece())
    for name in ("old", "new"):
        world.run("grpo_signcert", tmp_path / name, policy=plain, overwrite=True, max_steps=1)
    assert sorted(os.listdir(tmp_path / "old")) == sorted(os.listdir(tmp_path / "new"))


def run_released(world, released, script, output, **options):
    path, *flags = world.command(script, output, released, **options)
    run_in(released, f"runpy.run_path({str(path)!r}, run_name='__main__')", *flags)


@pytest.fixture(scope="module")
def awkward(world, tmp_path_factory):
    """A model and data for which today's rules of encoding, shortening and holding out all differ from the first."""
    rows = [{**row, "chosen": row["completion"], "rejected": "dog"} for row in world.rows]
    rows[0]["prompt"] = "the rent " * 40
    splits = {"train": datasets.Dataset.from_list(rows[:30]), "valid": datasets.Dataset.from_list(rows[30:])}
    folder = tmp_path_factory.mktemp("awkward")
    datasets.DatasetDict(splits).save_to_disk(folder)
    return world.model("llama", tokenizer=make_sentencepiece(add_eos_token=True), eos_token_id=2), folder


@pytest.mark.parametrize("stage", TRAINERS)
def test_a_released_run_continues_as_it_would_have(world, released, awkward, tmp_path, stage):
    source = {"policy" if stage == "grpo_signcert" else "model": awkward[0]}
    options = {**source, "dataset": awkward[1], "resume": True, "learning_rate": 1e-4}
    if released.name.startswith(("e5cd3db", "99cadd6", "2319d3f")) and stage == "sft":
        options["lora_rank"] = 2
    if stage == "grpo_signcert":  # today's decoding keeps a response's first space, which this proxy strips
        options["reward_model"] = world.model("llama", reward=True)
    if released.name.startswith("2319d3f"):  # its stages read only prepared rows
        run_tool(released, "prepare_data.py", "--dataset", awkward[1], "--output-dir", tmp_path / "rows")
        options["dataset"] = tmp_path / "rows"
    run_released(world, released, stage, tmp_path / "old", **options)
    shutil.copytree(tmp_path / "old", tmp_path / "new")
    if not released.name.startswith(("99cadd6", "2319d3f")):
        assert "upgrade.py" in world.refusal(stage, tmp_path / "new", **options)
    before = files_in(tmp_path / "new")
    rows = upgrade.upgrade(tmp_path / "new")
    assert set(before.values()) <= set(files_in(tmp_path / "new").values())
    assert (rows is not None) == released.name.startswith("ffb7874")
    ours = options | {"dataset": rows or options["dataset"]}
    if stage == "grpo_signcert":
        assert "kl_in" in world.refusal(stage, tmp_path / "new", kl_in="reward", **ours)
    if options.get("lora_rank"):
        export.main(export.Args(str(tmp_path / "old"), tmp_path / "adapter", adapter=True))  # it checks the logits
        assert read_json(tmp_path / "adapter/adapter_config.json")["r"] == 2
    for steps in (3, 4):  # twice, since the first rewrites args.json
        run_released(world, released, stage, tmp_path / "old", max_steps=steps, **options)
        assert "resuming after" in run_forked(world.command(stage, tmp_path / "new", max_steps=steps, **ours))
    if released.name.startswith("ffb7874"):  # it goes on with its rows, but with today's encoding of them
        return
    for old, new in zip(*(read_jsonl(tmp_path / name / "metrics.jsonl") for name in ("old", "new")), strict=True):
        assert new["grad_norm"] == pytest.approx(old["grad_norm"], rel=1e-3)
    torch.testing.assert_close(weights(tmp_path / "new"), weights(tmp_path / "old"), atol=2e-5, rtol=0)


def files_in(folder):
    return {name: rl.hash_file(path) for name, path in files.files_in(folder).items()}


def test_a_released_reward_model_is_scored_in_its_own_format(world, released, tmp_path):
    source = (
        "{% for m in messages %}{{ m.role }}: {{ m.content }}<s>{% endfor %}{{ 'assistant:' if add_generation_prompt }}"
    )
    model = world.model("llama", tokenizer=make_sentencepiece(template=source, add_eos_token=True))
    items = [("cat:", ["dog", " cat"]), ([{"role": "user", "content": "cat"}], ["dog", " cat"])]
    run_released(world, released, "train_rm", tmp_path, model=model)
    scored = f"rl.RewardModel({str(tmp_path)!r}, rl.Args())({items})"
    code = f"import grpo_signcert as rl; print([rewards.tolist() for rewards, _ in {scored}])"
    then = json.loads(run_in(released, code).splitlines()[-1])
    upgrade.main(upgrade.Args(tmp_path))
    now = [rewards.tolist() for rewards, _ in rl.RewardModel(str(tmp_path), rl.Args())(items)]
    torch.testing.assert_close(torch.tensor(now), torch.tensor(then))


@pytest.mark.parametrize("stage", ["gen_prefs", "eval"])
def test_released_samples_and_verdicts_are_not_made_again(world, released, server, tmp_path, stage):
    honest = server.reply
    server.reply = lambda question: 401 if len(server.answered) >= 30 else honest(question)
    options = {"gold": "openai:judge", "split": "all", "judge_concurrency": 1}
    launched = Launched(world.command(stage, tmp_path, released, **options), 1, server.options["environment"])
    assert launched.wait() == [1] and len(server.answered) == 30
    server.reply = honest
    assert upgrade.upgrade(tmp_path) is None
    world.run(stage, tmp_path, environment=server.options["environment"], **options)
    assert len(server.answered) == len(set(server.answered)) == 80


@before_prepare_data
def test_data_that_was_read_rightly_has_the_same_digest(world, released, tmp_path):
    post = {"subreddit": "s", "title": "t", "summary": "a"}
    rows = [{**post, "post": f"{i} cat dog\n" * 10 * i} for i in range(1, 9)]
    rows += [{"instruction": f"cat {i}", "input": "dog" * (i % 2), "output": "a", "system": ""} for i in range(9)]
    rows += [{"messages": [{"role": "user", "content": f"{i}", "name": "x"}]} for i in range(9)]
    options = {"dataset": write_jsonl(tmp_path / "data.jsonl", rows), "max_steps": 1, "max_prompt_tokens": 120}
    run_released(world, released, "grpo_signcert", tmp_path / "old", **options)
    assert "shortened" in world.run("grpo_signcert", tmp_path / "new", prepared=True, **options)
    assert len({read_json(tmp_path / name / "args.json")["data_digest"] for name in ("old", "new")}) == 1


def leave_as_released(released, folder, preset, until):
    """The records that the released pipeline leaves for its first jobs, with empty results."""
    code = (
        "from experiments import pipeline as p; from pathlib import Path\njobs = sys.modules[p.Job.__module__]\n"
        f"plan = p.plan_sweep(p.Args(), p.PRESETS[{preset!r}], Path({str(folder)!r}))\n"
        f"for job in jobs.in_order(plan)[:{until}]:\n"
        "    job.prepare(); (job.folder / jobs.RESULTS.get(job.script, 'config.json')).touch()"
    )
    run_in(released, code)


@pytest.mark.parametrize("words", [["demo"], ["alpaca-qwen-3b", "--methods", "uwo", "advpo", "calibrated"]])
@last_release
def test_a_released_command_plans_the_same_jobs(released, words, capsys):
    then = re.findall("(?m)^/.* --output-dir .*\n", run_tool(released, "pipeline.py", *words, "--dry-run"))
    pipeline.main(tyro.cli(pipeline.Args, args=[*words, "--dry-run"]))
    assert capsys.readouterr().out == "".join(then).replace(str(released), str(ROOT))


@pytest.mark.parametrize("preset, made", [("demo", 9), ("tldr-qwen-3b", 5)])
def test_the_pipeline_keeps_what_a_released_preset_made(released, tmp_path, preset, made):
    leave_as_released(released, tmp_path, preset, made)
    is_first_judge = preset == "tldr-qwen-3b" and released.name.startswith("ffb7874")
    args = pipeline.Args(preset, gold="openai:gpt-4.1-nano" if is_first_judge else None)  # as the changelog says
    plan = in_order(pipeline.plan_sweep(args, pipeline.preset_for(args), tmp_path))
    assert sum(job.finished() for job in plan) == made


@last_release
def test_a_released_ballot_opens_with_all_its_votes(world, released, tmp_path):
    world.run("grpo_signcert", tmp_path / "rl")
    words = [tmp_path / "rl", "--output-dir", tmp_path / "votes", "--num-votes", 4]
    for root in (released, released, ROOT):
        run_tool(root, "compare.py", *words)
        if not (tmp_path / "votes/votes.csv").exists():
            rows = list(csv.DictReader(next((tmp_path / "votes").glob("ballot*.csv")).open(encoding="utf-8-sig")))
            with (tmp_path / "votes/votes.csv").open("w", newline="") as file:
                writer = csv.DictWriter(file, list(rows[0]))
                writer.writeheader()
                writer.writerows(row | {"vote": "AB"[index % 2]} for index, row in enumerate(rows))
        elif root == released:
            then = read_jsonl(tmp_path / "votes/pairs.jsonl")
            (tmp_path / "votes/votes.csv").write_text("id,vote\n")  # so that only the ledger holds them
    assert len(then) == 4 and read_jsonl(tmp_path / "votes/pairs.jsonl") == then


@before_prepare_data
@pytest.mark.parametrize("stage", TRAINERS)
def test_a_stopped_run_continues_on_data_that_needs_preparing(world, released, tmp_path, stage):
    sides = {"chosen": " cat<|eos|>", "rejected": " dog"}
    data = write_jsonl(
        tmp_path / "a.jsonl", [{"system": "s", "question": row["prompt"], **sides} for row in world.rows]
    )
    options = {"dataset": data, "resume": True}
    run_released(world, released, stage, tmp_path / "old", **options)
    shutil.copytree(tmp_path / "old", tmp_path / "new")
    run_released(world, released, stage, tmp_path / "old", max_steps=4, **options)
    assert upgrade.upgrade(tmp_path / "new") is None
    assert "resuming after" in world.run(stage, tmp_path / "new", prepared=True, max_steps=4, **options)
    for old, new in zip(*(read_jsonl(tmp_path / name / "metrics.jsonl") for name in ("old", "new")), strict=True):
        assert new["grad_norm"] == pytest.approx(old["grad_norm"], rel=1e-3)


@last_release
@pytest.mark.parametrize("script", [*TRAINERS, "experiments/ppo", "experiments/resets"])
def test_a_stopped_run_on_plain_chats_continues_unchanged(world, released, tmp_path, script):
    pairs = [pair | {"prompt": [{"role": "user", "content": pair["prompt"]}]} for pair in read_jsonl(world.pairs)]
    options = {"dataset": write_jsonl(tmp_path / "chats.jsonl", pairs), "resume": True, "precision": "fp32"}
    run_released(world, released, script, tmp_path / "old", **options)
    shutil.copytree(tmp_path / "old", tmp_path / "new")
    run_released(world, released, script, tmp_path / "old", max_steps=4, **options)
    assert "resuming after step 2" in world.run(script, tmp_path / "new", max_steps=4, **options)
    for old, new in zip(*(read_jsonl(tmp_path / name / "metrics.jsonl") for name in ("old", "new")), strict=True):
        assert new.keys() >= old.keys() and new["grad_norm"] == pytest.approx(old["grad_norm"], rel=1e-3)
    assert {path.name for path in tmp_path.glob("old/*")} <= {path.name for path in tmp_path.glob("new/*")}
    for name in ("args.json", "provenance.json", "summary.json", "config.json"):
        assert read_json(tmp_path / "old" / name).keys() <= read_json(tmp_path / "new" / name).keys()


@last_release
def test_a_finished_pipeline_with_a_users_method_and_function_is_not_trained_again(world, released, tmp_path):
    shutil.copy(released / "examples/ranks.py", tmp_path)
    words = ["custom", "--model", world.policy, "--dataset", world.data, "--gold", world.gold, "--workers", 2]
    words += [
        "--methods",
        "drgrpo",
        tmp_path / "ranks.py",
        "--output-dir",
        tmp_path / "run",
        "--set",
        "all.max_steps=2",
    ]
    words += ["all.max_prompt_tokens=64", "all.max_response_tokens=32", "all.max_new_tokens=4", "rl.prompts_per_step=2"]
    shell([sys.executable, released / "experiments/pipeline.py", *words], cwd=released)
    assert "0 jobs to run" in run_tool(ROOT, "pipeline.py", *words)


@last_release
def test_a_stopped_run_with_a_reward_function_continues_after_the_upgrade(world, released, tmp_path):
    options = {"reward_model": world.gold, "extra_reward": f"{world.gold}:2", "method": "drgrpo", "resume": True}
    run_released(world, released, "grpo_signcert", tmp_path, **options)
    assert "upgrade.py" in world.refusal("grpo_signcert", tmp_path, max_steps=3, **options)
    upgrade.main(upgrade.Args(tmp_path))
    world.run("grpo_signcert", tmp_path, max_steps=3, **options)
    assert list(read_json(tmp_path / "provenance.json")["last_step_by_code"].values()) == [2, 3]
