"""Run stage scripts in the order that they need each other, and skip those already finished."""

import os
import shlex
import subprocess
import sys
from dataclasses import dataclass, field
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from experiments import forked

ROOT = Path(__file__).resolve().parents[1]
TASK = "experiments/demo_task.py"
RESULTS = {TASK: "posts.jsonl", "gen_prefs.py": "prefs.jsonl", "eval.py": "eval.json"}  # the others are trainers


@dataclass
class Job:
    script: str
    folder: Path
    options: dict[str, Any]
    needs: list["Job"] = field(default_factory=list)

    def command(self) -> list[str]:
        words = [str(ROOT / self.script)]
        for name, value in {**self.options, "output_dir": self.folder}.items():
            values = [] if value is True else value if isinstance(value, list) else [value]
            words += ["--" + name.replace("_", "-"), *map(str, values)]
        return words if self.script in RESULTS else [*words, "--resume"]

    def recipe(self) -> str:
        """This command and all before it, wherever the scripts are installed. Saved as commands.txt."""
        lines = [line for need in self.needs for line in need.recipe().splitlines()]
        lines.append(shlex.join(word.replace(f"{ROOT}/", "") for word in self.command()))
        return "\n".join(dict.fromkeys(lines)) + "\n"

    def finished(self) -> bool:
        if not (self.folder / RESULTS.get(self.script, "config.json")).exists():
            return False
        saved = self.folder / "commands.txt"
        if not saved.exists() or saved.read_text() != self.recipe():
            raise SystemExit(f"error: {self.folder} was made with other arguments; remove it or change --output-dir")
        return True

    def prepare(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "commands.txt").write_text(self.recipe())


def in_order(jobs: list[Job]) -> list[Job]:
    """The jobs and all that they need, once each, needs first."""
    return list({step.folder: step for job in jobs for step in [*in_order(job.needs), job]}.values())


def launch_command(job: Job, nproc: int) -> list[str]:
    torchrun = ["-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={nproc}"]
    return [sys.executable, *(torchrun if nproc > 1 and job.script != TASK else []), *job.command()]


def run(jobs: list[Job], nproc: int = 1, workers: int = 0) -> None:
    """Stops at the first failure. With `workers`, so many jobs run at once, each on one thread and with a log file."""
    jobs = in_order(jobs)
    waiting = [job for job in jobs if not job.finished()]
    print(f"{len(waiting)} jobs to run, {len(jobs) - len(waiting)} already finished", flush=True)
    if workers:
        run_forked(waiting, workers)
        return
    for number, job in enumerate(waiting, 1):
        print(f"\n[{number}/{len(waiting)}] {shlex.join(launch_command(job, nproc))}", flush=True)
        job.prepare()
        if subprocess.run(launch_command(job, nproc)).returncode:
            raise SystemExit(f"error: {job.script} failed in {job.folder}; the same command continues from there")


def run_forked(waiting: list[Job], workers: int) -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    running: dict[Any, tuple[Any, Job]] = {}
    while waiting or running:
        unfinished = {job.folder for job in waiting} | {job.folder for _, job in running.values()}
        ready = [job for job in waiting if not any(need.folder in unfinished for need in job.needs)]
        for job in ready[: workers - len(running)]:
            waiting.remove(job)
            print(f"[{len(waiting)} to go] {job.folder}", flush=True)
            job.prepare()
            process = forked.start(job.command(), job.folder / "log.txt")
            running[process.sentinel] = process, job
        process, job = running.pop(wait(list(running))[0])
        process.join()
        if process.exitcode:
            for other, _ in running.values():
                other.terminate()
            last_line = (job.folder / "log.txt").read_text().strip().rpartition("\n")[2]
            raise SystemExit(f"error: {job.script} failed, see {job.folder / 'log.txt'}: {last_line}")
