"""A job is one run of one script. Its folder records its flags and inputs, which tell whether it is finished."""

import glob
import json
import os
import re
import shlex
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from experiments._internal import ROOT, files, table
from experiments._internal.data import reading
from experiments._internal.messages import flag, note
from experiments._internal.models import byte_fingerprint, is_function, rule_source
from experiments._internal.pipeline import code
from experiments._internal.table import HARMLESS_FLAGS

from grpo_signcert import CHECKPOINTS, hash_file, matching, read_jsonl, require, stable_hash

TASK = "experiments/demo_task.py"
REVIEWS_TASK = "experiments/reviews_task.py"
TRIAL = "experiments/_internal/pipeline/trial.py"
CALIBRATE = "experiments/calibrate.py"
BEST_OF_N = "experiments/best_of_n.py"
MERGE = "experiments/_internal/pipeline/merge_pairs.py"

# The file that each script writes last. The other scripts are trainers.
RESULTS = {
    TASK: "posts.jsonl",
    REVIEWS_TASK: "posts.jsonl",
    TRIAL: "rows.jsonl",
    MERGE: "pairs/train.jsonl",
    "experiments/validate_radius.py": "radius.json",
    CALIBRATE: "eps.txt",
    BEST_OF_N: "samples.jsonl",
    **{stage.script: stage.result for stage in (table.PREFS, table.EVAL)},
}
INPUTS = ("model", "policy", "reward_model", "gold", "convert", "dataset")
_UNRECORDED = HARMLESS_FLAGS - {"output_dir", "keep_every"}  # these two say what is saved where


note_once = cache(note)

Options = dict[str, Any]  # a stage's flags, by their names in its Args


class ForThisMachine(str):
    """A flag's value that only suits this machine. A job that has already begun keeps the value that it had."""


@dataclass
class Contents:
    """A flag's value, which an earlier job writes into a file."""

    path: Path

    def __str__(self) -> str:
        return f"$(cat {shlex.quote(str(self.path))})"


@dataclass
class Job:
    script: str
    folder: Path
    options: Options
    needs: list["Job"] = field(default_factory=list)
    adjustable: frozenset[str] = frozenset()  # the flags that the pipeline may change to fit the memory

    def __post_init__(self) -> None:
        for name, value in self.options.items():
            if isinstance(value, ForThisMachine) and (stored := self.stored_flags()):
                self.options = self.options | {name: stored[-1].get(name, value)}

    @property
    def stage(self) -> table.Stage | None:
        """The stage that it runs or, like every RL method, builds on."""
        is_method = self.script not in RESULTS or self.script == BEST_OF_N
        return table.BY_SCRIPT.get(self.script, table.RL if is_method else None)

    def command(self, **changes: object) -> list[str]:
        """A change to None leaves a flag out."""
        words = [str(ROOT / self.script)]
        for name, value in {**self.options, **changes, "output_dir": self.folder}.items():
            if isinstance(value, bool):
                words.append(flag(name if value else f"no_{name}"))
            elif isinstance(value, list):
                words += [flag(name), *map(str, value)]
            elif name not in changes or value is not None:
                words += [flag(name), str(value)]
        return words if self.script in RESULTS else [*words, "--resume"]

    def environment(self) -> dict[str, str]:
        """Lets a script that lies elsewhere import the stages."""
        if Path(self.script).is_absolute() or "_internal" in self.script:
            return {"PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))}
        return {}

    def awaited(self) -> dict[str, Path]:
        return {str(value): value.path for value in self.options.values() if isinstance(value, Contents)}

    def filled_in(self, words: list[str]) -> list[str]:
        paths = self.awaited()
        return [paths[word].read_text().strip() if word in paths else word for word in words]

    def for_a_shell(self, words: list[str]) -> str:
        quoted = [f'"{word}"' if word in self.awaited() else shlex.quote(word) for word in words]
        return " ".join([*(f"{name}={shlex.quote(value)}" for name, value in self.environment().items()), *quoted])

    def identity(self) -> list[dict[str, str]]:
        """The stage and the flags of this job and of all before it, less the harmless ones. Saved as job.json."""
        return [job._own_identity() for job in in_order([self])]

    def _own_identity(self) -> dict[str, str]:
        flags = {"stage": Path(self.script).stem}
        for name, value in {**self.options, "output_dir": self.folder}.items():
            text = " ".join(map(str, value)) if isinstance(value, list) else str(value)
            flags[name] = text.lower() if isinstance(value, bool) else text.replace(f"{ROOT}/", "")
        if self.stage or self.script == CALIBRATE:
            flags["code"] = self._code()
            if (functions := code.code_of(*self._function_files())) != code.RELEASED:
                flags["functions"] = functions
        return {name: value for name, value in flags.items() if name not in _UNRECORDED}

    def _code(self) -> str:
        return code.code_of(self.script, (self.stage or table.RL).script)

    def _function_files(self) -> list[str]:
        sources = [*(str(self.options.get(name)) for name in INPUTS), *self.options.get("extra_reward", ())]
        return [os.path.abspath(found[1]) for source in sources if (found := re.match(r"(.+\.py):", source))]

    def recipe(self) -> str:
        """This command and all before it, for people to read. Saved as commands.txt."""
        lines = [line for need in self.needs for line in need.recipe().splitlines()]
        lines.append(shlex.join(word.replace(f"{ROOT}/", "") for word in self.command()))
        return "\n".join(dict.fromkeys(lines)) + "\n"

    def inputs(self) -> dict[str, int | None]:
        """A hash of each input on this machine. Saved as inputs.json."""
        sources = {name: str(self.options[name]) for name in INPUTS if name in self.options}
        hashes: dict[str, int | None] = {}
        for name, source in sources.items():
            if name == "dataset":
                hashes[name] = hash_files(dataset_files(source))
            elif Path(source).exists() or Path(source.rpartition(":")[0] or source).exists():
                hashes[name] = byte_fingerprint(source)
                if (script := source.rpartition(":")[0]).endswith(".py"):
                    hashes[f"{name} code"] = code.hash_without_comments(Path(script))
        if rules := self.options.get("extra_reward"):
            scripts = [Path(rule_source(rule).rpartition(":")[0]) for rule in rules]
            hashes["extra_reward"] = stable_hash([code.hash_without_comments(script) for script in scripts])
        return hashes

    def has_result(self) -> bool:
        return (self.folder / RESULTS.get(self.script, "config.json")).exists()

    def stored_flags(self) -> list[dict[str, str]]:
        """The identity of the job that ran in this folder. If the whole run has moved, its paths follow it."""
        saved = self.folder / "commands.txt"
        commands = read_jsonl(self.folder / "job.json") or (_flags_in(saved.read_text()) if saved.exists() else [])
        if not commands:
            return []
        for flags in commands:
            if flags.get("code") in code.RELEASED_BEFORE:
                flags["code"] = code.RELEASED
            elif "code" in flags and (job := self._with_method_unchanged(flags["stage"])):
                flags["code"] = job._code()
        old = root_of(commands[-1].get("output_dir", ""))
        new = root_of(str(self.folder).replace(f"{ROOT}/", ""))
        root = re.compile(rf"(?<!\S){re.escape(old)}(?=seed-)")
        return [{name: root.sub(lambda _: new, value) for name, value in flags.items()} for flags in commands]

    def _with_method_unchanged(self, name: str) -> "Job | None":
        """An older release hashed a user's method together with its own stage, but the run also recorded it alone."""
        for job in (job for job in in_order([self]) if Path(job.script).stem == name):
            record = files.first_record(job.folder / "args.json")
            is_older = record.get("rules", 0) < 5 and code.code_of(table.RL.script) == code.RELEASED
            if is_older and record.get("fingerprints", {}).get("own_method", 0) == byte_fingerprint(f"{job.script}:"):
                return job
        return None

    def changes(self) -> dict[str, tuple[str, str]]:
        """The flags of this job that differ from those in its folder, each with its old and new value."""
        if not (stored := self.stored_flags()):
            return {}
        new = self._own_identity()
        old = _as_asked(stored[-1], new)
        names = [name for name in old | new if old.get(name) != new.get(name)]
        return {name: (old.get(name, "unset"), new.get(name, "unset")) for name in names}

    def has_recipe(self) -> bool:
        stored = self.stored_flags()
        wanted = self.identity()
        return len(stored) == len(wanted) and list(map(_as_asked, stored, wanted)) == wanted

    def finished(self) -> bool:
        if self.has_result() and not self.has_recipe():
            causes = [f"{flag(name)} was {old}, and is now {new}" for name, (old, new) in self.changes().items()]
            cause = "; ".join(causes) or "an earlier stage had other flags"
            remedy = "Undo that, remove the folder and what was made from it, or change --output-dir"
            raise SystemExit(f"error: {self.folder} was made with other arguments: {cause}. {remedy}")
        return self.has_result()

    def check_inputs(self) -> None:
        saved = self.folder / "inputs.json"
        if not saved.exists():
            return
        old = json.loads(saved.read_text())
        now = self.inputs()

        def is_the_same(name: str) -> bool:
            if str(self.options.get(name)).startswith((f"{ROOT / TASK}:", f"{ROOT / REVIEWS_TASK}:")):
                return True  # every release has had the same golds
            if "functions" in self.stored_flags()[-1] and (
                name == "extra_reward" or is_function(str(self.options[name]))
            ):
                return True  # an edit gives a new job
            key = f"{name} code" if f"{name} code" in old else name
            return now.get(key) == old[key]

        changed = [flag(name) for name in (*INPUTS, "extra_reward") if name in old and not is_the_same(name)]
        remedy = "remove it and what was made from it, or change --output-dir"
        require(not changed, f"{self.folder} was made before {', '.join(changed)} changed; {remedy}")

    def prepare(self) -> None:
        files.write(self.folder / "commands.txt", self.recipe())
        files.write_rows(self.folder / "job.json", self.identity())
        files.write_rows(self.folder / "inputs.json", [self.inputs()])


def root_of(folder: str) -> str:
    """All that comes before the folder of a job's seed."""
    return folder[: f"/{folder}".rfind("/seed-")] if "/seed-" in f"/{folder}" else ""


def hash_files(paths: list[Path]) -> int:
    return stable_hash(list(map(hash_file, paths)))


def _flags_in(recipe: str) -> list[dict[str, str]]:
    """The identity of a job whose folder is from before job.json, and so has only its commands."""
    commands = []
    for script, *words in map(shlex.split, recipe.splitlines()):
        name = "stage"
        flags = {name: Path(script).stem}
        for word in words:
            if word.startswith("--"):
                name = word[2:].removeprefix("no-").replace("-", "_")
                flags[name] = "false" if word.startswith("--no-") else ""
            else:
                flags[name] = f"{flags[name]} {word}".strip()
        commands.append({name: value or "true" for name, value in flags.items() if name not in _UNRECORDED})
    return commands


def _as_asked(stored: dict[str, str], wanted: dict[str, str]) -> dict[str, str]:
    """A run that kept steps also serves a command that does not say which to keep, and older runs name less code."""
    unknown = {name: wanted[name] for name in ("code", "functions") if name in wanted}
    if "code" in wanted and code.is_ours(stored["stage"]):
        unknown["code"] = code.RELEASED
    return unknown | {name: value for name, value in stored.items() if name != "keep_every" or name in wanted}


def beside_other_code(job: Job) -> Job:
    """A job gets a folder beside its own, if other code has made that or one of its inputs."""

    def codes(identity: list[dict[str, str]]) -> list[list[str | None]]:
        return [[flags.get("code"), flags.get("functions")] for flags in identity]

    stored, wanted = job.stored_flags(), job.identity()
    has_work = job.has_result() or matching(job.folder, f"{CHECKPOINTS} partial-*.jsonl")
    if len(stored) != len(wanted) or not has_work or codes(list(map(_as_asked, stored, wanted))) == codes(wanted):
        return job
    for folder in sorted(job.folder.parent.glob(f"{glob.escape(job.folder.name)}+*")):
        if (other := replace(job, folder=folder)).has_recipe():
            return other
    for name, what in {"code": Path(job.script).name, "functions": "a function that you gave"}.items():
        if name in job.changes():
            note_once(f"the code of {what} has changed, so new runs go beside the old ones, in folders with +code-")
    suffix = f"+code-{stable_hash(codes(wanted)):015x}"[:12]
    return replace(job, folder=job.folder.with_name(job.folder.name + suffix))


def beside_earlier_runs(job: Job) -> Job:
    """An RL job whose folder holds a run with other flags gets a folder beside it, which is named for the change."""

    def can_use(candidate: Job) -> bool:
        changed = candidate.changes().keys() - {"output_dir"}
        if candidate.has_result():
            return not changed
        return changed <= {"max_steps", "keep_every"} or not any(candidate.folder.glob(CHECKPOINTS))

    beside = sorted(job.folder.parent.glob(f"{glob.escape(job.folder.name)}+*"))
    others = [replace(job, folder=folder) for folder in beside]
    if found := [other for other in others if not other.changes() and other.stored_flags()]:
        return found[0]
    if can_use(job):
        return job
    for other in others:
        if not other.has_result() and other.changes().keys() <= {"max_steps", "keep_every"}:
            return other
    changes = [f"{name}-{new}" for name, (_, new) in job.changes().items()]
    suffix = re.sub(r"[^\w.-]+", "-", "_".join(changes))[-100:]
    return replace(job, folder=job.folder.with_name(f"{job.folder.name}+{suffix}"))


def dataset_files(source: str) -> list[Path]:
    if Path(source).is_file():
        return [Path(source)]
    tables = [Path(path) for paths in reading.data_files(source).values() for path in paths]
    return tables + sorted(Path(source).rglob("data-*.arrow"))


def in_order(jobs: list[Job]) -> list[Job]:
    """The jobs and all that they need, once each, needs first."""
    return list({step.folder: step for job in jobs for step in [*in_order(job.needs), job]}.values())


def first_model(job: Job, name: str) -> str:
    """The model that a flag names or, if an earlier job will make that, the one which that job starts from."""
    model = str(job.options[name])
    for need in in_order(job.needs):
        if str(need.folder) == model and not need.has_result():
            return first_model(need, "model" if "model" in need.options else "policy")
    return model
