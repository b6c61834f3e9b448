"""Run stage scripts in the order that they need each other, and skip those already finished."""

import itertools
import math
import os
import pty
import re
import signal
import socket
import subprocess
import sys
import termios
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from types import FrameType

import psutil

from experiments._internal import ROOT, files, table
from experiments._internal.pipeline import launchers, sizing
from experiments._internal.pipeline.job import MERGE, REVIEWS_TASK, TASK, TRIAL, Job, in_order
from experiments._internal.pipeline.nodes import Nodes, Team

import grpo_signcert as rl
from grpo_signcert import Record

# ---- Start a job's processes, on this node or on all, and find out how they ended ----


KILLED = "it was killed, most likely for lack of memory"
_ECHO = r"(?i)connection (closed|reset)|broken pipe|gloo|nccl|socket"  # what a rank says once another has failed


class Stop:
    """Passes Ctrl-C on to the running jobs. They have process groups of their own, so each hears it only once."""

    def __init__(self) -> None:
        self.pids: set[int] = set()
        self.signal = 0

    def forward(self, number: int, _: FrameType | None) -> None:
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


@dataclass
class Ending:
    code: int
    cause: str = ""

    @classmethod
    def of(cls, code: int, output: str) -> "Ending":
        """The cause is a stage's own message or exception, even if the ranks that waited for it were then killed."""
        if not code:
            return cls(0)
        messages = re.findall(r"error: (.*)", output)
        exceptions = re.findall(r"(?m)^(?:\[rank\d+\]: )?([\w.]*(?:Error|Exception)\b.*)", output)
        own = [line for line in messages or exceptions if not re.search(_ECHO, line)]
        if not own and code in (-signal.SIGKILL, 128 + signal.SIGKILL):
            return cls(code, KILLED)
        lines = own or messages or exceptions or output.strip().splitlines() or [f"exit code {code}"]
        return cls(code, lines[-1].strip())

    @property
    def lacked_memory(self) -> bool:
        return bool(re.search("out of memory|lack of memory", self.cause))


def keep_freed_memory() -> None:
    """For processes started later. glibc gives large blocks back, and a CPU step must then fault them in again."""
    if rl.DEVICE.type == "cpu":
        os.environ.setdefault("MALLOC_MMAP_MAX_", "0")
        os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", "100000000000")


class Guard(subprocess.Popen):
    """Stops a job when we die, even by SIGKILL: our end of its pipe then closes. The job gets ten minutes to save."""

    _SCRIPT = """read line; kill -TERM "$1" || exit; waited=0
    while [ $waited -lt 600 ]; do sleep 1; kill -0 "$1" || exit; waited=$((waited + 1)); done; kill -KILL "$1"
    """

    def __init__(self, pid: int) -> None:
        command = ["sh", "-c", self._SCRIPT, "guard", str(pid)]
        silent = subprocess.DEVNULL
        super().__init__(command, stdin=subprocess.PIPE, stdout=silent, stderr=silent, start_new_session=True)

    def dismiss(self) -> None:
        if self.poll() is None:
            self.kill()
            self.communicate()


class _Process(subprocess.Popen):
    """Its stderr reaches ours as it comes, and the end of it is kept. On a terminal it gets one, for its bars."""

    def __init__(self, command: list[str]) -> None:
        reading, writing = pty.openpty() if os.isatty(2) else os.pipe()
        if os.isatty(2):
            termios.tcsetwinsize(writing, termios.tcgetwinsize(2))
        super().__init__(command, stdin=subprocess.DEVNULL, stderr=writing, process_group=0)
        os.close(writing)
        self.guard = Guard(self.pid)
        self._tail = b""
        self._copier = threading.Thread(target=self._copy, args=(reading,), daemon=True)
        self._copier.start()

    def _copy(self, reading: int) -> None:
        with open(reading, "rb", buffering=0) as source, suppress(OSError):  # a closed terminal raises
            while chunk := source.read(2**16):
                self._tail = (self._tail + chunk)[-(2**14) :]
                with suppress(OSError):
                    os.write(2, chunk)

    def ending(self) -> Ending:
        self.wait()
        self.guard.dismiss()
        self._copier.join(5)  # a process that it left behind may hold the pipe open
        return Ending.of(self.returncode, self._tail.decode(errors="replace"))

    def kill_all(self) -> None:
        """torchrun gives each rank a session of its own, so killing it alone would leave them waiting."""
        with suppress(psutil.Error):
            for process in [*psutil.Process(self.pid).children(recursive=True), psutil.Process(self.pid)]:
                with suppress(psutil.Error):
                    process.kill()


def _run_here(command: list[str], stop: Stop, team: Team) -> Ending:
    """Until it ends, or until the job has failed on another node."""
    process = _Process(command)
    stop.pids = {process.pid}
    deadline = math.inf  # after a failure our ranks get a moment, since one of them may know the cause
    try:
        while process.poll() is None and time.monotonic() < deadline:
            if any(code for code, _ in team.ahead()):
                deadline = min(deadline, time.monotonic() + 3)
            time.sleep(0.1)
    finally:
        stop.pids = set()
        if is_cut_off := process.poll() is None:
            process.kill_all()
        ending = process.ending()
    return Ending(0) if is_cut_off else ending


def run_together(command: list[str] | None, stop: Stop, team: Team) -> Ending:
    """Run this node's part of a job, if it has one. Every node gets the most telling of their endings."""
    ending = _run_here(command, stop, team) if command else Ending(0)
    place = f"on node {team.nodes.rank} ({socket.gethostname()}), " if team.nodes.count > 1 else ""
    failures = [Ending(*one) for one in team.exchange([ending.code, place + ending.cause]) if one[0]]

    def rank(one: Ending) -> tuple[bool, ...]:  # a stop that was asked for, then a cause of its own, then a kill
        return one.code not in (130, 143), bool(re.search(_ECHO, one.cause)), KILLED in one.cause

    return min(failures, key=rank, default=Ending(0))


# ---- Run the jobs of a plan ----


TORCHRUN = ["-m", "torch.distributed.run"]
_UNSHARED = (TASK, REVIEWS_TASK, TRIAL, MERGE)  # these run in one process

_SIZES = (*sizing.ADJUSTABLE, "keep_every", "precision")  # node 0 chooses these for its own GPU and disk

_Review = Callable[[Job], None]
_Data = Callable[[Job], Record]


def launch_command(job: Job, nproc: int, nodes: Nodes | None = None, **changes: object) -> list[str]:
    """The command that does by hand what the pipeline does."""
    place = ["--standalone"]
    if nodes and nodes.count > 1:
        place = [f"--nnodes={nodes.count}", f"--node-rank={nodes.rank}"]
        place += [f"--master-addr={nodes.address}", f"--master-port={nodes.port}"]
    if job.script in _UNSHARED or (nproc == 1 and len(place) == 1):
        return [sys.executable, *job.command(**changes)]
    return [sys.executable, *TORCHRUN, *place, f"--nproc-per-node={nproc}", *job.command(**changes)]


def run(
    jobs: list[Job],
    nproc: int = 1,
    workers: int = 0,
    review: _Review = lambda job: None,
    team: Team | None = None,
    data_for: _Data = lambda job: {},
) -> None:
    """Stops at the first failure. With `workers`, so many jobs run at once, each on one thread and with a log file.

    `review` is called for each job once it has its result, before any job that needs it starts.
    `data_for` is called as a job starts, and gives the flags that replace its own.
    """
    keep_freed_memory()
    team = team or Team()

    def those(jobs: list[Job], condition: Callable[[Job], bool]) -> list[Job]:
        """As node 0 sees it, since a network file system may show the others an older state."""
        return list(itertools.compress(jobs, team.exchange([team.is_first and condition(job) for job in jobs])[0]))

    jobs = in_order(jobs)
    finished = those(jobs, Job.finished)
    print(f"{len(jobs) - len(finished)} jobs to run, {len(finished)} already finished", flush=True)

    def run_missing(wanted: list[Job]) -> None:
        waiting = those(wanted, lambda job: not job.has_result())
        if workers:
            _run_forked(waiting, workers, review, data_for)
        else:
            _run_in_turn(waiting, nproc, review, data_for, team)

    run_missing(in_order(finished))  # an input that was removed is made again, and may come out differently
    for job in finished if team.is_first else ():
        job.check_inputs()
        review(job)
    run_missing(jobs)


def _failure(job: Job, ending: Ending, where: str) -> SystemExit:
    part = (job.stage or table.RL).part
    remedy = "The same command continues"
    if ending.lacked_memory:
        changes = sizing.ways_to_shrink(job)
        remedy = f"Add {sizing.as_set(job, changes)}" if changes else "Use a smaller model, or lower limits on tokens"
    elif job.stage and re.search(r"--\w|\w_\w+ must be", ending.cause):
        remedy += f"; to give that stage a flag such as --some-flag, add --set {part}.some_flag=VALUE"
    return SystemExit(f"error: {job.script} failed{where}: {ending.cause.rstrip('.')}. {remedy}")


def _run_in_turn(waiting: list[Job], nproc: int, review: _Review, data_for: _Data, team: Team) -> None:
    def attempt(job: Job, title: str) -> Ending:
        if team.is_first:
            job.prepare()
        data = data_for(job) if team.is_first else {}
        sizes, data = team.exchange([{name: job.options.get(name) for name in _SIZES}, data])[0]
        job.options = job.options | {name: sizes[name] for name in _SIZES if sizes[name] is not None}
        command = launch_command(job, nproc, team.nodes, **data)
        print(f"\n{title} {job.for_a_shell(command)}", flush=True)
        stop.exit_if_asked()
        if command[1:3] == TORCHRUN:
            command[1:3] = [str(ROOT / "experiments/_internal/pipeline/launchers.py")]
        has_a_part = team.is_first or job.script not in _UNSHARED
        variables = [f"{name}={value}" for name, value in job.environment().items()]
        command = ["env", *variables, *command] if variables else command
        return run_together(job.filled_in(command) if has_a_part else None, stop, team)

    with Stop().listening() as stop:
        for number, job in enumerate(waiting, 1):
            while (ending := attempt(job, f"[{number}/{len(waiting)}]")).code:
                if ending.code in (128 + signal.SIGINT, 128 + signal.SIGTERM):  # perhaps on another node
                    stop.signal = stop.signal or ending.code - 128
                stop.exit_if_asked()
                if not (ending.lacked_memory and sizing.shrink(job, waiting)):
                    raise _failure(job, ending, f" in {job.folder}")
            stop.exit_if_asked()
            review(job)


def _log(job: Job) -> str:
    path = job.folder / "log.txt"
    return path.read_text(errors="replace").strip() if path.exists() else ""


def _run_forked(waiting: list[Job], workers: int, review: _Review, data_for: _Data) -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    running: dict[object, tuple[BaseProcess, Job]] = {}
    guards: dict[BaseProcess, Guard] = {}
    with Stop().listening() as stop:
        while running or (waiting and not stop.signal):
            unfinished = {job.folder for job in waiting} | {job.folder for _, job in running.values()}
            ready = [job for job in waiting if not any(need.folder in unfinished for need in job.needs)]
            for job in ready[: 0 if stop.signal else workers - len(running)]:
                waiting.remove(job)
                print(f"[{len(waiting)} to go] {job.folder}", flush=True)
                job.prepare()
                command = job.filled_in(job.command(**data_for(job)))
                files.make_room(job.folder / "log.txt")
                process = launchers.start(command, job.folder / "log.txt", os.environ | job.environment())
                running[process.sentinel] = process, job
                guards[process] = Guard(process.pid or 0)
                stop.pids.add(process.pid or 0)
            while not (ended := wait([process.sentinel for process, _ in running.values()], timeout=60)):
                for _, job in running.values():
                    print(f"    {job.folder.name}: {_log(job).splitlines()[-1][:100] if _log(job) else ''}", flush=True)
            process, job = running.pop(ended[0])
            process.join()
            guards.pop(process).dismiss()
            files.claim(job.folder / "log.txt")
            stop.pids.discard(process.pid or 0)
            ending = Ending.of(process.exitcode or 0, _log(job))
            if not ending.code:
                review(job)
            elif ending.lacked_memory and sizing.shrink(job, waiting):
                waiting.insert(0, job)
            elif not stop.signal:
                for other, its_job in running.values():
                    other.terminate()
                    other.join()  # it saves first, and the same command must find its folder free
                    guards.pop(other).dismiss()
                    files.claim(its_job.folder / "log.txt")
                raise _failure(job, ending, f", see {job.folder / 'log.txt'}")
        stop.exit_if_asked()
