"""The installed package, from outside the checkout. .ci/run installs it, from a wheel and from git, and runs these."""

import os
import shutil
import sys
import sysconfig
from importlib.metadata import distributions
from pathlib import Path

import pytest
from support import STAGES, read_json, shell, torchrun

pytestmark = pytest.mark.skipif(not os.environ.get("SIGNCERT_TEST_INSTALL"), reason="needs the package installed")


def test_everything_lands_inside_the_package():
    [installed] = distributions(name="signcert", path=[sysconfig.get_path("purelib")])
    tops = {path.parts[0] for path in installed.files if path.suffix == ".py"}
    assert tops == {"signcert"}


def test_the_trl_trainer_imports_beside_a_users_own_modules(tmp_path):
    (tmp_path / "experiments.py").write_text("WHOSE = 'mine'\n")
    (tmp_path / "grpo_signcert.py").touch()
    code = "from signcert.experiments.trl_trainer import rl; import experiments; print(rl.__name__, experiments.WHOSE)"
    assert shell([sys.executable, "-c", code], cwd=tmp_path) == "signcert.grpo_signcert mine\n"


def test_the_method_imports(tmp_path):
    code = (
        "import torch, importlib.util; from signcert.grpo_signcert import signcert_advantages as f\n"
        "print(f(torch.tensor([[1., -1]]), torch.tensor([[[0.], [4]]]), 0, eps=0.25).tolist())\n"
        "print(importlib.util.find_spec('eval'))"
    )
    assert shell([sys.executable, "-c", code], cwd=tmp_path) == "[[0.5, -0.5]]\nNone\n"


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_runs_as_a_module(world, tmp_path, stage):
    launcher = torchrun(2) if stage == "grpo_signcert" else [sys.executable]
    shell([*launcher, "-m", f"signcert.{stage}", *world.command(stage, "out")[1:]], cwd=tmp_path)
    assert read_json(tmp_path / "out/args.json")["stage"] == stage


def test_the_demo_runs(tmp_path):
    program = shutil.which("signcert-demo", path=Path(sys.executable).parent)
    shorter = ["--set", "sft.max_steps=100", "prefs.num_prompts=200", "rl.max_steps=20"]
    printed = shell([program, *shorter], cwd=tmp_path)
    assert all(name in printed for name in ("| SFT", "| Dr.GRPO", "| SignCert"))
    assert (tmp_path / "runs/demo/curves.png").exists()
