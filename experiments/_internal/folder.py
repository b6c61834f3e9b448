"""A stage's output folder, and the flags that run that stage again with a change."""

import itertools
import shlex
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any

from experiments._internal.hacks import by_step
from experiments._internal.job import root_of
from experiments._internal.runs import first_record, stage_of
from experiments._internal.stages import ARGS, PARTS, Record, flag, read_jsonl


def _unused_name(path: Path) -> str:
    path = path if path.name else path.resolve()
    names = (path.with_name(f"{path.name}-{number}") for number in itertools.count(2))
    return shlex.quote(str(next(name for name in names if not name.exists())))


class Folder:
    def __init__(self, path: Path, memo: dict[Path, Any] | None = None) -> None:
        self.memo = {} if memo is None else memo  # what was found beside it, shared by the folders of one report
        self.record = first_record(path / "args.json")
        self.stage = stage_of(self.record)
        self.part = PARTS.get(f"{self.stage}.py", "rl")
        self.args = {option.name: option.default for option in fields(ARGS[self.part])} | self.record.get("args", {})
        self.summary = first_record(path / "summary.json")
        self.path = path
        self.is_piped = (path / "commands.txt").exists()

    @cached_property
    def metrics(self) -> list[Record]:
        return read_jsonl(self.path / "metrics.jsonl")

    @cached_property
    def steps(self) -> list[list[Record]]:
        """The lines of samples.jsonl, for each step that has some."""
        return by_step(read_jsonl(self.path / "samples.jsonl"))

    def again(self, **changes: float | str) -> str:
        """A sentence that ends in the flags to add to the command that made this folder."""
        values = {name: f"{v:.2g}" if isinstance(v, float) else v for name, v in changes.items()}
        if not self.is_piped:
            words = [f"{flag(name)} {value}" for name, value in values.items()]
            return f"Run it again with {' '.join(words)} --output-dir {_unused_name(self.path)}"
        own_flags = {"target_kl": "--target-kl", "quantile": "--quantiles"}  # these would override --set
        words = [f"{option} {values.pop(name)}" for name, option in own_flags.items() if name in values]
        words += ["--set", *(f"{self.part}.{name}={value}" for name, value in values.items())] if values else []
        if self.part != "rl":  # only an RL run can get a folder beside the last
            words += ["--output-dir", _unused_name(Path(root_of(str(self.path))))]
        return f"Run the pipeline again with {' '.join(words)}"

    def scaled(self, name: str, factor: float) -> str:
        value = self.args[name] * factor
        return self.again(**{name: max(round(value), 1) if isinstance(self.args[name], int) else value})
