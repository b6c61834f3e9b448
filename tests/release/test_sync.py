"""The command that keeps the stages' helpers the same."""

import shutil
import subprocess
import sys

import pytest
from support import ROOT, STAGES, shell


@pytest.fixture
def clone(tmp_path):
    (tmp_path / ".ci").mkdir()
    for name in [".ci/sync.py", "pyproject.toml", *(f"{stage}.py" for stage in STAGES)]:
        shutil.copy(ROOT / name, tmp_path / name)
    shell(["git", "init"], cwd=tmp_path)
    commit(tmp_path)
    return tmp_path


def commit(folder):
    shell(["git", "add", "."], cwd=folder)
    shell(
        ["git", "-c", "user.name=t", "-c", "user.email=t@example.com", "commit", "--no-gpg-sign", "-m", "t"], cwd=folder
    )


def sync(folder, *flags):
    return subprocess.run([sys.executable, folder / ".ci/sync.py", *flags], capture_output=True, text=True)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_the_copies_agree():
    assert sync(ROOT, "--check").stdout == "the copies agree\n"


@pytest.mark.parametrize("committed", [False, True])
def test_one_edit_reaches_every_stage_with_its_new_helper_and_import(clone, committed):
    edit(clone / "eval.py", "import sys\n", "import sys\nimport string\n")
    edit(clone / "eval.py", "def require(", "def colon() -> str:\n    return string.punctuation[15]\n\n\ndef require(")
    edit(clone / "eval.py", 'f"error: {message}"', 'f"error{colon()} {message}"')
    if committed:
        commit(clone)
    assert "require differ" in sync(clone, "--check").stderr
    assert sync(clone).returncode == sync(clone, "--check").returncode == 0
    for stage in STAGES:
        assert all(text in (clone / f"{stage}.py").read_text() for text in ("{colon()}", "def colon", "import string"))


def test_two_different_edits_are_refused_and_nothing_changes(clone):
    edit(clone / "sft.py", "error: {message}", "fault: {message}")
    edit(clone / "eval.py", "error: {message}", "sorry: {message}")
    before = shell(["git", "diff"], cwd=clone)
    assert "require was edited differently in sft.py and eval.py" in sync(clone).stderr
    assert shell(["git", "diff"], cwd=clone) == before
