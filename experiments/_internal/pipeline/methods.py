"""The methods that the pipeline can run: the stage's own, those that our scripts declare, and a user's file.

A script in experiments/ joins by defining METHODS, which maps each value of its --method to the flag that
--quantiles or --strengths sweeps, or to None.
"""

import importlib
import re
import runpy
import sys
from dataclasses import dataclass, field, fields
from functools import cache
from pathlib import Path
from typing import Any
from unittest.mock import patch

from experiments._internal import ROOT, table
from experiments._internal.messages import explained
from experiments._internal.models import is_function

import grpo_signcert as rl
from grpo_signcert import Record, require

STAGE = table.RL.script


@dataclass(frozen=True)
class Method:
    name: str
    script: str  # from the repository's root, or absolute for a user's file
    flags: Record = field(default_factory=dict)
    knob: str | None = None  # the flag that sets its strength

    @property
    def needs_head(self) -> bool:
        return bool(self.knob) or self.flags.get("method") == "signcert"


@cache
def ours() -> dict[str, Method]:
    methods = [
        Method("drgrpo", STAGE, {"method": "drgrpo"}),
        Method("signcert", STAGE, {"method": "signcert"}, "quantile"),
        Method("signcert-clamp", STAGE, {"method": "signcert", "clamp": True}, "quantile"),
        Method("signcert-batch", STAGE, {"method": "signcert", "eps_scope": "batch"}, "quantile"),
        Method("calibrated", STAGE, {"method": "signcert", "clamp": True}),
        Method("recipe", STAGE, {"method": "drgrpo"}),
    ]
    for path in sorted(ROOT.glob("experiments/*.py")):
        if re.search(r"^METHODS\b", path.read_text(encoding="utf-8"), re.MULTILINE):
            declared = importlib.import_module(f"experiments.{path.stem}").METHODS
            for name, knob in declared.items():
                flags = {} if name == "best-of-n" else {"method": name}
                methods.append(Method(name, f"experiments/{path.name}", flags, knob))
    return {method.name: method for method in methods}


def find(name: str) -> Method:
    """From a value of --methods."""
    if not name.endswith(".py"):
        require(name in ours(), f"{name!r} is not a FILE.py, nor one of {', '.join(ours())}")
        return ours()[name]
    path = Path(name).resolve()
    require(path.is_file(), f"there is no file {name} (in {Path.cwd()})")
    require(path.stem not in ours(), f"{path.stem} is the name of one of our methods; give {name} another")
    return Method(path.stem, str(path))


class _Parsing(BaseException):
    """A script has come as far as parsing its flags."""


def _stop_at_parsing(kind: Any, **_: Any) -> None:
    raise _Parsing(kind)


@cache
def args_of(script: str) -> Any:
    """The dataclass of a script's flags. A user's file is run until it asks for them."""
    if script in table.BY_SCRIPT:
        return table.BY_SCRIPT[script].args
    if not Path(script).is_absolute():
        return importlib.import_module(script.removesuffix(".py").replace("/", ".")).Args
    sys.path.insert(0, str(Path(script).parent))
    try:
        with explained(f"cannot load {script}"), patch("tyro.cli", _stop_at_parsing):
            runpy.run_path(script, run_name="__main__")
    except _Parsing as stop:
        kind = stop.args[0]
        lacking = {option.name for option in fields(rl.Args)} - {option.name for option in fields(kind)}
        require(not lacking, f"the flags of {script} must be rl.Args or a subclass of it")
        return kind
    finally:
        sys.path.remove(str(Path(script).parent))
    raise SystemExit(f"error: {script} is no method: it must end with rl.launch(...), as docs/method.md shows")


def require_head(method: Method, reward: str) -> None:
    lacks_head = method.needs_head and is_function(reward)
    require(not lacks_head, f"{method.name} needs a reward model's linear head, which a function lacks; use drgrpo")
