"""A run knows the code that made it."""

import shutil
from pathlib import Path

import pytest
from support import ROOT, STAGES, TRAINERS, read_json, read_jsonl, run_forked

from experiments._internal.pipeline import code

import grpo_signcert as rl

SOURCE = 'def f(x):\n    """One.\n\n    More."""\n    return x + 1\n'
SAME = [SOURCE.replace("One.", 'It\'s "two".'), "# mine\n" + SOURCE.replace("x + 1", "(x+1)  # yes")]
SAME += ['"""A file."""\n\n' + SOURCE, "def f(x):\n    return x + 1\n"]
OTHER = [SOURCE.replace("+", "-"), SOURCE + 'A = """text"""\n', SOURCE + "\n\nif f:\n    f(2)\n"]


@pytest.mark.parametrize("hash_code", [rl.hash_code, code.tree_hash])
def test_code_is_known_by_its_syntax_tree(tmp_path, hash_code):
    def known_as(text):
        (tmp_path / "a.py").write_text(text)
        return hash_code(tmp_path / "a.py")

    assert {known_as(text) for text in SAME} == {known_as(SOURCE)}
    assert len({known_as(text) for text in [SOURCE, *OTHER]}) == 4


@pytest.mark.parametrize("stage", STAGES)
def test_a_run_keeps_its_source(world, tmp_path, stage):
    world.run(stage, tmp_path)
    sources = [ROOT / f"{stage}.py", *([world.folder / "gold.py"] if stage in ("gen_prefs", "eval") else [])]
    assert {path.read_text() for path in tmp_path.glob("source-*.py")} == {path.read_text() for path in sources}


@pytest.mark.parametrize("stage", TRAINERS)
def test_a_resume_after_an_edit_names_both_versions_and_credits_no_old_weights(world, tmp_path, stage):
    script, out = Path(shutil.copy(ROOT / f"{stage}.py", tmp_path)), tmp_path / "out"
    options = {"root": tmp_path, "resume": True}
    world.run(stage, out, **options)
    first = read_json(out / "provenance.json")["code"]
    script.write_text(script.read_text().replace('"""', '"""Reworded. ', 1))
    assert "other code" not in world.run(stage, out, **options)

    script.write_text(script.read_text() + "EDITED = True\n")
    assert "with other code" in world.run(stage, out, **options)
    assert read_json(out / "provenance.json")["code"] == first
    world.run(stage, out, max_steps=5, **options)
    record = read_json(out / "provenance.json")
    assert record["last_step_by_code"] == {first: 2, record["code"]: 5}
    assert len(list(out.glob("source-*.py"))) == 2


BASELINE = """
import sys
sys.path.insert(0, {root!r})
import grpo_signcert as rl

def less_a_running_mean(args, rollout, proxy):
    baseline = rollout.state["mean"] = (rollout.state.get("mean", 0) + rollout.rewards.mean()) / 2
    return rollout.rewards - baseline

rl.launch(lambda args: rl.main(args, less_a_running_mean), rl.Args, "")
"""


def test_a_method_keeps_its_state_and_one_group_a_step_across_a_resume(world, tmp_path):
    (tmp_path / "mine.py").write_text(BASELINE.format(root=str(ROOT)))
    for name, steps in (("whole", 4), ("parts", 2), ("parts", 4)):
        flags = world.command("grpo_signcert", tmp_path / name, max_steps=steps, resume=True)[1:]
        printed = run_forked([tmp_path / "mine.py", *flags])
    for name in ("model.safetensors", "rollouts.jsonl"):
        assert (tmp_path / "parts" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    groups = read_jsonl(tmp_path / "whole/rollouts.jsonl")
    assert [(group["step"], len(group["proxy_rewards"])) for group in groups] == [(step, 4) for step in (1, 2, 3, 4)]
    assert all(word in "".join(printed.splitlines()[-2:]) for word in ("'reward'", "'kl'", "a response"))
