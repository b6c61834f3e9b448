"""Run stage scripts in the order that they need each other, and skip those already finished."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import eval as stage
from experiments import forked

ROOT = Path(__file__).resolve().parents[1]
TASK = "experiments/demo_task.py"
_REVIEWS = "experiments/reviews_task.py"
_TRIAL = "experiments/trial.py"
CALIBRATE = "experiments/calibrate.py"
BEST_OF_N = "experiments/best_of_n.py"
TORCHRUN = ["-m", "torch.distributed.run"]

# The file that each script writes last. The other scripts are trainers.
RESULTS = {
    TASK: "posts.jsonl",
    _REVIEWS: "posts.jsonl",
    _TRIAL: "rows.jsonl",
    "experiments/validate_radius.py": "radius.json",
    CALIBRATE: "eps.txt",
    BEST_OF_N: "samples.jsonl",
    "gen_prefs.py": "prefs.jsonl",
    "eval.py": "eval.json",
}
INPUTS = ("model", "policy", "reward_model", "gold", "convert", "dataset")

# These change speed, memory or logging, so a finished job is not refused over them.
_HARMLESS = {"micro_batch_size", "gradient_checkpointing", "vllm_memory", "judge_concurrency", "save_every", "track"}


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
    options: dict[str, Any]
    needs: list["Job"] = field(default_factory=list)

    def command(self) -> list[str]:
        words = [str(ROOT / self.script)]
        for name, value in {**self.options, "output_dir": self.folder}.items():
            if isinstance(value, bool):
                words.append(stage.flag(name if value else f"no_{name}"))
            elif isinstance(value, list):
                words += [stage.flag(name), *map(str, value)]
            else:
                words += [stage.flag(name), str(value)]
        return words if self.script in RESULTS else [*words, "--resume"]

    def awaited(self) -> dict[str, Path]:
        return {str(value): value.path for value in self.options.values() if isinstance(value, Contents)}

    def filled_in(self, words: list[str]) -> list[str]:
        files = self.awaited()
        return [files[word].read_text().strip() if word in files else word for word in words]

    def for_a_shell(self, words: list[str]) -> str:
        return " ".join(f'"{word}"' if word in self.awaited() else shlex.quote(word) for word in words)

    def recipe(self) -> str:
        """This command and all before it, wherever the scripts are installed. Saved as commands.txt."""
        lines = [line for need in self.needs for line in need.recipe().splitlines()]
        lines.append(shlex.join(word.replace(f"{ROOT}/", "") for word in self.command()))
        return "\n".join(dict.fromkeys(lines)) + "\n"

    def inputs(self) -> dict[str, int | None]:
        """A hash of each input on this machine. Saved as inputs.json."""
        sources = {name: str(self.options[name]) for name in INPUTS if name in self.options}
        hashes: dict[str, int | None] = {}
        for name, source in sources.items():
            if name == "dataset":
                hashes[name] = stage.hash_files(dataset_files(source))
            elif Path(source).exists() or Path(source.rpartition(":")[0] or source).exists():
                hashes[name] = stage.fingerprint(source)
        return hashes

    def has_result(self) -> bool:
        return (self.folder / RESULTS.get(self.script, "config.json")).exists()

    def _changes(self) -> dict[str, tuple[str, str]]:
        """The flags of this job that differ from those in its folder, each with its old and new value."""
        saved = self.folder / "commands.txt"
        if not saved.exists():
            return {}
        old, new = (_flags_in(text)[-1] for text in (saved.read_text(), self.recipe()))
        names = [name for name in old | new if old.get(name) != new.get(name)]
        return {name: (old.get(name, "unset"), new.get(name, "unset")) for name in names}

    def has_recipe(self) -> bool:
        saved = self.folder / "commands.txt"
        return saved.exists() and _flags_in(saved.read_text()) == _flags_in(self.recipe())

    def finished(self) -> bool:
        if self.has_result() and not self.has_recipe():
            causes = [f"{stage.flag(name)} was {old}, and is now {new}" for name, (old, new) in self._changes().items()]
            cause = "; ".join(causes) or "an earlier stage had other flags"
            remedy = "Undo that, remove the folder and what was made from it, or change --output-dir"
            raise SystemExit(f"error: {self.folder} was made with other arguments: {cause}. {remedy}")
        return self.has_result()

    def check_inputs(self) -> None:
        saved = self.folder / "inputs.json"
        if saved.exists():
            now = self.inputs()
            changed = [stage.flag(name) for name, old in json.loads(saved.read_text()).items() if now.get(name) != old]
            remedy = "remove it and what was made from it, or change --output-dir"
            stage.require(not changed, f"{self.folder} was made before {', '.join(changed)} changed; {remedy}")

    def prepare(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "commands.txt").write_text(self.recipe())
        stage.write_jsonl(self.folder / "inputs.json", [self.inputs()])


def _flags_in(recipe: str) -> list[dict[str, str]]:
    """The flags of each command, less the harmless ones."""
    commands = []
    for script, *words in map(shlex.split, recipe.splitlines()):
        name = "script"
        flags = {name: script}
        for word in words:
            if word.startswith("--"):
                name = word[2:].removeprefix("no-").replace("-", "_")
                flags[name] = "false" if word.startswith("--no-") else ""
            else:
                flags[name] = f"{flags[name]} {word}".strip()
        commands.append({name: value or "true" for name, value in flags.items() if name not in _HARMLESS})
    return commands


def _beside_earlier_runs(job: Job) -> Job:
    """An RL job whose folder holds a run with other flags gets a folder beside it, which is named for the change."""

    def can_use(candidate: Job) -> bool:
        changed = candidate._changes().keys() - {"output_dir"}
        if candidate.has_result():
            return not changed
        return changed <= {"max_steps", "keep_every"} or not any(candidate.folder.glob("checkpoint-*"))

    others = [replace(job, folder=folder) for folder in sorted(job.folder.parent.glob(f"{job.folder.name}+*"))]
    if found := [other for other in others if not other._changes() and (other.folder / "commands.txt").exists()]:
        return found[0]
    if can_use(job):
        return job
    for other in others:
        if not other.has_result() and other._changes().keys() <= {"max_steps", "keep_every"}:
            return other
    changes = [f"{name}-{new}" for name, (_, new) in job._changes().items()]
    suffix = re.sub(r"[^\w.-]+", "-", "_".join(changes))[-100:]
    return replace(job, folder=job.folder.with_name(f"{job.folder.name}+{suffix}"))


def dataset_files(source: str) -> list[Path]:
    if Path(source).is_file():
        return [Path(source)]
    tables = [Path(path) for paths in stage.data_files(source).values() for path in paths]
    return tables + sorted(Path(source).rglob("data-*.arrow"))


def in_order(jobs: list[Job]) -> list[Job]:
    """The jobs and all that they need, once each, needs first."""
    return list({step.folder: step for job in jobs for step in [*in_order(job.needs), job]}.values())


def launch_command(job: Job, nproc: int) -> list[str]:
    if nproc == 1 or job.script in (TASK, _REVIEWS, _TRIAL):
        return [sys.executable, *job.command()]
    return [sys.executable, *TORCHRUN, "--standalone", f"--nproc-per-node={nproc}", *job.command()]


class Stop:
    """Passes Ctrl-C on to the running jobs. They have process groups of their own, so each hears it only once."""

    def __init__(self) -> None:
        self.pids: set[int] = set()
        self.signal = 0

    def forward(self, number: int, _: Any) -> None:
        self.signal = number
        for pid in self.pids:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGTERM if number == signal.SIGHUP else number)

    def exit_if_asked(self) -> None:
        if self.signal:
            print("stopped; the same command continues from here", flush=True)
            raise SystemExit(128 + self.signal)

    @contextmanager
    def listening(self) -> Iterator["Stop"]:
        heard = [signal.SIGINT, signal.SIGTERM]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
            heard.append(signal.SIGHUP)
        handlers = {number: signal.signal(number, self.forward) for number in heard}
        try:
            yield self
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)


def _keep_freed_memory() -> None:
    """For processes started later. glibc gives large blocks back, and a CPU step must then fault them in again."""
    if stage.DEVICE.type == "cpu":
        os.environ.setdefault("MALLOC_MMAP_MAX_", "0")
        os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", "100000000000")


def run(jobs: list[Job], nproc: int = 1, workers: int = 0, review: Callable[[Job], None] = lambda job: None) -> None:
    """Stops at the first failure. With `workers`, so many jobs run at once, each on one thread and with a log file.

    `review` is called for each job once it has its result, before any job that needs it starts.
    """
    _keep_freed_memory()
    jobs = in_order(jobs)
    finished = [job for job in jobs if job.finished()]
    print(f"{len(jobs) - len(finished)} jobs to run, {len(finished)} already finished", flush=True)

    def run_missing(wanted: list[Job]) -> None:
        waiting = [job for job in wanted if not job.has_result()]
        if workers:
            run_forked(waiting, workers, review)
        else:
            run_in_turn(waiting, nproc, review)

    run_missing(in_order(finished))  # an input that was removed is made again, and may come out differently
    for job in finished:
        job.check_inputs()
        review(job)
    run_missing(jobs)


def run_in_turn(waiting: list[Job], nproc: int, review: Callable[[Job], None] = lambda job: None) -> None:
    with Stop().listening() as stop:
        for number, job in enumerate(waiting, 1):
            command = launch_command(job, nproc)
            print(f"\n[{number}/{len(waiting)}] {job.for_a_shell(command)}", flush=True)
            job.prepare()
            if command[1:3] == TORCHRUN:
                command[1:3] = [str(ROOT / "experiments/quiet_torchrun.py")]
            stop.exit_if_asked()
            process = subprocess.Popen(job.filled_in(command), process_group=0, stdin=subprocess.DEVNULL)
            stop.pids = {process.pid}
            process.wait()
            stop.pids = set()
            stop.exit_if_asked()
            _require_not_killed(job, process.returncode)
            stage.require(not process.returncode, f"{job.script} failed in {job.folder}; the same command continues")
            review(job)


def _require_not_killed(job: Job, exit_code: int | None) -> None:
    remedy = "add --set all.micro_batch_size=1 all.gradient_checkpointing=true, or --lora-rank 16"
    stage.require(exit_code != -signal.SIGKILL, f"{job.script} was killed, most likely for lack of memory; {remedy}")


def _last_line(job: Job) -> str:
    log = job.folder / "log.txt"
    return log.read_text(errors="replace").strip().rpartition("\n")[2] if log.exists() else ""


def run_forked(waiting: list[Job], workers: int, review: Callable[[Job], None] = lambda job: None) -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    running: dict[Any, tuple[Any, Job]] = {}
    with Stop().listening() as stop:
        while running or (waiting and not stop.signal):
            unfinished = {job.folder for job in waiting} | {job.folder for _, job in running.values()}
            ready = [job for job in waiting if not any(need.folder in unfinished for need in job.needs)]
            for job in ready[: 0 if stop.signal else workers - len(running)]:
                waiting.remove(job)
                print(f"[{len(waiting)} to go] {job.folder}", flush=True)
                job.prepare()
                process = forked.start(job.filled_in(job.command()), job.folder / "log.txt")
                running[process.sentinel] = process, job
                stop.pids.add(process.pid or 0)
            while not (ended := wait(list(running), timeout=60)):
                for _, job in running.values():
                    print(f"    {job.folder.name}: {_last_line(job)[:100]}", flush=True)
            process, job = running.pop(ended[0])
            process.join()
            stop.pids.discard(process.pid or 0)
            if process.exitcode and not stop.signal:
                for other, _ in running.values():
                    other.terminate()
                _require_not_killed(job, process.exitcode)
                raise SystemExit(f"error: {job.script} failed, see {job.folder / 'log.txt'}: {_last_line(job)}")
            if not process.exitcode:
                review(job)
        stop.exit_if_asked()
