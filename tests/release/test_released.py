"""What each release offered still works: its names and flags, and the folders that it wrote."""

import ast
import importlib
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
from dataclasses import fields, is_dataclass
from io import BytesIO

import datasets
import pytest
import torch
import tyro
from support import ROOT, TRAINERS, Launched, make_sentencepiece, read_json, read_jsonl, shell, weights, write_jsonl

import grpo_signcert as rl
from experiments import export, pipeline

pytestmark = pytest.mark.slow
RELEASES = ["ffb7874", "234dcd3", "c9a9c2e", "e5cd3db"]
NEW_DEFAULTS = {"save_every": None, "steps": 5}  # neither changes a result: they say when to save, and how long to time


@pytest.fixture(scope="module", params=RELEASES)
def released(request, tmp_path_factory):
    archive = subprocess.run(["git", "archive", request.param], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs a clone that has commit {request.param}")
    folder = tmp_path_factory.mktemp(request.param)
    tarfile.open(fileobj=BytesIO(archive.stdout)).extractall(folder)  # noqa: SIM115
    return folder


def check_function(node, function):
    """The old parameters come first, keep their defaults, and every new one is optional."""
    now = inspect.signature(function).parameters
    positional = [argument.arg for argument in node.args.args]
    named = positional + [argument.arg for argument in node.args.kwonlyargs]
    assert list(now)[: len(positional)] == positional and set(named) <= set(now), function
    required = positional[: len(positional) - len(node.args.defaults)] + named[len(positional) :]
    for name, parameter in now.items():
        is_optional = parameter.default is not parameter.empty or parameter.kind.name.startswith("VAR")
        assert is_optional or name in required, (function, name)


def check_fields(node, kind):
    declared = [part for part in node.body if isinstance(part, ast.AnnAssign)]
    if declared and is_dataclass(kind):
        assert {part.target.id for part in declared} <= {option.name for option in fields(kind)}, kind
        old = [part.target.id for part in declared if "kw_only" not in ast.unparse(part)]
        now = [option.name for option in fields(kind) if not option.kw_only]
        assert node.bases or now[: len(old)] == old, kind


def public(nodes):
    return [node for node in nodes if not re.match("_[a-zA-Z]", getattr(node, "name", ""))]


def modules(released):
    """The path and name of each module that offers anything."""
    for path in [*released.glob("*.py"), *released.glob("experiments/[a-z]*.py"), *released.glob("examples/*.py")]:
        if re.search(r"^(def|class) [a-zA-Z]", path.read_text(), re.MULTILINE):
            yield path, ".".join(path.relative_to(released).with_suffix("").parts)


def test_every_released_function_class_parameter_and_flag_is_still_in_its_file(released):
    checked = 0
    for path, name in modules(released):
        module = importlib.import_module(name)
        for node in public(ast.parse(path.read_text()).body):
            if isinstance(node, ast.FunctionDef):
                check_function(node, getattr(module, node.name))
            elif isinstance(node, ast.ClassDef):
                kind = getattr(module, node.name)
                for method in (part for part in public(node.body) if isinstance(part, ast.FunctionDef)):
                    member = getattr(kind, method.name)
                    check_function(method, member.fget if isinstance(member, property) else member)
                check_fields(node, kind)
            elif isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name):
                constant = node.targets[0].id
                is_offered = not constant.startswith("_") and (
                    path.parent == released or released.name.startswith(tuple(RELEASES[2:]))
                )
                assert hasattr(module, constant) or not is_offered, (module, constant)
            checked += isinstance(node, ast.FunctionDef | ast.ClassDef)
    assert checked > 300


DEFAULTS = """
import dataclasses, importlib, json, sys
kinds = {name: getattr(importlib.import_module(name), "Args", None) for name in sys.argv[1:]}
found = {name: {f.name: f.default for f in dataclasses.fields(kind)} for name, kind in kinds.items() if kind}
print(json.dumps(found, default=lambda value: None if value is dataclasses.MISSING else str(value)))
"""


@pytest.mark.parametrize("released", RELEASES[-1:], indirect=True)  # where the releases differ, the last one holds
def test_every_released_flag_has_its_default(released):
    names = [name for _, name in modules(released)]
    then, now = (json.loads(shell([sys.executable, "-c", DEFAULTS, *names], cwd=root)) for root in (released, ROOT))
    assert len(then) > 20
    for name, defaults in then.items():
        expected = {flag: NEW_DEFAULTS.get(flag, value) for flag, value in defaults.items()}
        assert {flag: now[name][flag] for flag in defaults} == expected, name


def test_the_released_examples_still_serve(world, released, tmp_path):
    if not (released / "examples").exists():
        pytest.skip("this release had no examples")
    records = [{"article": row["prompt"], "highlights": row["completion"].strip()} for row in world.rows]
    options = {"dataset": write_jsonl(tmp_path / "news.jsonl", records), "gold": f"{released}/examples/gold.py:score"}
    options["convert"] = f"{released}/examples/convert.py:convert"
    run_released(world, released, "eval", tmp_path / "old", **options)
    world.run("eval", tmp_path / "new", **options)
    assert read_jsonl(tmp_path / "new/responses.jsonl") == read_jsonl(tmp_path / "old/responses.jsonl")


def test_overwrite_clears_a_released_run(world, released, tmp_path):
    run_released(world, released, "grpo_signcert", tmp_path / "old")
    plain = world.model("gpt_neox", tokenizer=make_sentencepiece())
    for name in ("old", "new"):
        world.run("grpo_signcert", tmp_path / name, policy=plain, overwrite=True, max_steps=1)
    assert sorted(os.listdir(tmp_path / "old")) == sorted(os.listdir(tmp_path / "new"))


def run_released(world, released, script, output, code=0, **options):
    launched = Launched(world.command(script, output, released, **options))
    assert launched.wait() == [code], launched.output


@pytest.fixture(scope="module")
def awkward(world, tmp_path_factory):
    """A model and data for which today's rules of encoding, shortening and holding out all differ from the first."""
    rows = [{**row, "chosen": " cat", "rejected": "dog"} for row in world.rows]
    rows[0]["prompt"] = "the rent " * 40
    splits = {"train": datasets.Dataset.from_list(rows[:30]), "valid": datasets.Dataset.from_list(rows[30:])}
    folder = tmp_path_factory.mktemp("awkward")
    datasets.DatasetDict(splits).save_to_disk(folder)
    return world.model("llama", tokenizer=make_sentencepiece(add_eos_token=True), eos_token_id=2), folder


@pytest.mark.parametrize("stage", TRAINERS)
def test_a_released_run_continues_as_it_would_have(world, released, awkward, tmp_path, stage):
    source = {"policy" if stage == "grpo_signcert" else "model": awkward[0]}
    options = {**source, "dataset": awkward[1], "resume": True, "learning_rate": 1e-4}
    if released.name.startswith(("c9a9c2e", "e5cd3db")) and stage == "sft":
        options["lora_rank"] = 2
    if stage == "grpo_signcert":  # today's decoding keeps a response's first space, which this proxy strips
        options["reward_model"] = world.model("llama", reward=True)
    run_released(world, released, stage, tmp_path / "old", **options)
    shutil.copytree(tmp_path / "old", tmp_path / "new")
    if stage == "grpo_signcert":
        assert "--kl-in was loss" in world.refusal(stage, tmp_path / "new", kl_in="reward", **options)
    if options.get("lora_rank"):
        export.main(export.Args(str(tmp_path / "old"), tmp_path / "adapter", adapter=True))  # it checks the logits
        assert read_json(tmp_path / "adapter/adapter_config.json")["r"] == 2
    for steps in (3, 4):  # twice, since the first rewrites args.json
        run_released(world, released, stage, tmp_path / "old", max_steps=steps, **options)
        assert "resuming after" in world.run(stage, tmp_path / "new", max_steps=steps, **options)
    for old, new in zip(*(read_jsonl(tmp_path / name / "metrics.jsonl") for name in ("old", "new")), strict=True):
        assert new["grad_norm"] == pytest.approx(old["grad_norm"], rel=1e-3)
    torch.testing.assert_close(weights(tmp_path / "new"), weights(tmp_path / "old"), atol=2e-5, rtol=0)


def test_a_released_reward_model_is_scored_in_its_own_format(world, released, tmp_path):
    source = (
        "{% for m in messages %}{{ m.role }}: {{ m.content }}<s>{% endfor %}{{ 'assistant:' if add_generation_prompt }}"
    )
    model = world.model("llama", tokenizer=make_sentencepiece(template=source, add_eos_token=True))
    items = [("cat:", ["dog", " cat"]), ([{"role": "user", "content": "cat"}], ["dog", " cat"])]
    run_released(world, released, "train_rm", tmp_path, model=model)
    scored = f"rl.RewardModel({str(tmp_path)!r}, rl.Args())({items})"
    code = f"import grpo_signcert as rl; print([rewards.tolist() for rewards, _ in {scored}])"
    then = json.loads(shell([sys.executable, "-c", code], cwd=released).splitlines()[-1])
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
    assert "sampling: 100%" in world.run(stage, tmp_path, environment=server.options["environment"], **options)
    assert len(server.answered) == len(set(server.answered)) == 80


def test_data_that_was_read_rightly_has_the_same_digest(world, released, tmp_path):
    post = {"subreddit": "s", "title": "t", "summary": "a"}
    rows = [{**post, "post": f"{i} cat dog\n" * 10 * i} for i in range(1, 9)]
    rows += [{"instruction": f"cat {i}", "input": "dog" * (i % 2), "output": "a", "system": ""} for i in range(9)]
    rows += [{"messages": [{"role": "user", "content": f"{i}", "name": "x"}]} for i in range(9)]
    options = {"dataset": write_jsonl(tmp_path / "data.jsonl", rows), "max_steps": 1, "max_prompt_tokens": 120}
    run_released(world, released, "grpo_signcert", tmp_path / "old", **options)
    assert "shortened" in world.run("grpo_signcert", tmp_path / "new", **options)
    assert len({read_json(tmp_path / name / "args.json")["data_digest"] for name in ("old", "new")}) == 1


def leave_as_released(released, folder, preset, until):
    """The records that the released pipeline leaves for its first jobs, with empty results."""
    code = (
        "from experiments import jobs, pipeline as p; from pathlib import Path\n"
        f"plan = p.plan_sweep(p.Args(), p.PRESETS[{preset!r}], Path({str(folder)!r}))\n"
        f"for job in jobs.in_order(plan)[:{until}]:\n"
        "    job.prepare(); (job.folder / jobs.RESULTS.get(job.script, 'config.json')).touch()"
    )
    shell([sys.executable, "-c", code], cwd=released)


@pytest.mark.parametrize("words", [["demo"], ["alpaca-qwen-3b", "--methods", "uwo", "advpo", "calibrated"], ["custom"]])
def test_a_released_command_plans_the_same_jobs(world, released, words, capsys):
    if released.name.startswith("ffb7874"):
        pytest.skip("the second release changed the judge and the demo's methods")
    if words == ["custom"]:
        words = ["custom", "--model", world.policy, "--dataset", str(world.pairs), "--gold", world.gold]
    then = shell([sys.executable, released / "experiments/pipeline.py", *words, "--dry-run"])
    pipeline.main(tyro.cli(pipeline.Args, args=[*words, "--dry-run"]))
    assert capsys.readouterr().out == then.replace(str(released), str(ROOT))


@pytest.mark.parametrize("preset, made", [("demo", 9), ("tldr-pythia-1b", 8), ("tldr-qwen-3b", 5)])
def test_the_pipeline_keeps_what_a_released_preset_made(released, tmp_path, preset, made):
    leave_as_released(released, tmp_path, preset, made)
    plan = pipeline.jobs.in_order(pipeline.plan_sweep(pipeline.Args(), pipeline.PRESETS[preset], tmp_path))
    finished = [job for job in plan if job.finished()]
    if preset == "tldr-qwen-3b" and released.name.startswith(
        "ffb7874"
    ):  # its pairs keep the retired judge's labels; every policy meets the new one
        assert [job.script for job in finished] == ["sft.py", "gen_prefs.py", "train_rm.py", "grpo_signcert.py"]
        assert {job.options["gold"] for job in plan if job.script == "eval.py"} == {pipeline.JUDGE}
    else:
        assert len(finished) == made
