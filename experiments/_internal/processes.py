"""Start a job's processes, on this node or on all, and find out how they ended."""

import os
import pty
import re
import signal
import subprocess
import sys
import termios
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import FrameType

from experiments._internal.nodes import Nodes, Team
from experiments._internal.stages import ROOT, Record, require, rl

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
        lines = own or messages or output.strip().splitlines() or [f"exit code {code}"]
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

    def __init__(self, command: list[str], variables: dict[str, str] | None = None) -> None:
        reading, writing = pty.openpty() if os.isatty(2) else os.pipe()
        if os.isatty(2):
            termios.tcsetwinsize(writing, termios.tcgetwinsize(2))
        environment = {**os.environ, **(variables or {})}
        super().__init__(command, stdin=subprocess.DEVNULL, stderr=writing, env=environment, process_group=0)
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


def run_here(command: list[str], stop: Stop) -> Ending:
    process = _Process(command)
    stop.pids = {process.pid}
    ending = process.ending()
    stop.pids = set()
    return ending


def _start_ranks(order: Record, nodes: Nodes) -> list[_Process]:
    """As torchrun would, but as our own children, so that a failure on another node can end them at once."""
    command = [sys.executable, *(word.replace(f"{order['root']}/", f"{ROOT}/") for word in order["words"])]
    require(ROOT in Path(command[1]).resolve().parents, f"node 0 asked for {command[1]}, which is none of our scripts")
    shared = {"MASTER_ADDR": nodes.address, "MASTER_PORT": nodes.port + 1, "WORLD_SIZE": nodes.count * order["nproc"]}
    shared["LOCAL_WORLD_SIZE"] = order["nproc"]
    if order["nproc"] > 1 and "OMP_NUM_THREADS" not in os.environ:
        shared["OMP_NUM_THREADS"] = 1
    processes = []
    for local in range(order["nproc"]):
        variables = {**shared, "LOCAL_RANK": local, "RANK": nodes.rank * order["nproc"] + local}
        processes.append(_Process(command, {name: str(value) for name, value in variables.items()}))
    return processes


def _sees(path: Path) -> bool:
    """A network file system may take a minute to show a new file."""
    deadline = time.monotonic() + 70
    while not path.exists() and time.monotonic() < deadline:
        time.sleep(1)
    return path.exists()


def _run_share(team: Team, order: Record, stop: Stop) -> None:
    """Run this node's ranks until they end, or until another node has failed. Then post how they ended."""
    job = f"job {team.jobs_run}"
    record = Path(order["cwd"], order["folder"], "commands.txt")
    if not _sees(record):
        ending = Ending(1, f"it cannot see {record}; the nodes need a shared folder")
    else:
        os.chdir(order["cwd"])
        ranks = _start_ranks(order, team.nodes)
        stop.pids = {rank.pid for rank in ranks}
        try:
            ending = _watch(team, job, ranks)
        finally:
            stop.pids = set()
            for rank in ranks:
                rank.kill()
                rank.wait()
                rank.guard.dismiss()
    team.post(f"{job} on {team.nodes.rank}", {"code": ending.code, "cause": ending.cause, "node": team.label()})


def _watch(team: Team, job: str, ranks: list[_Process]) -> Ending:
    deadline = float("inf")  # after a failure the other ranks get a moment, since one of them may know the cause
    while any(rank.poll() is None for rank in ranks) and time.monotonic() < deadline:
        has_failed = any(rank.returncode for rank in ranks)
        for other in range(team.nodes.count):
            has_failed |= bool((team.read(f"{job} on {other}") or {}).get("code")) or team.is_silent(other)
        if has_failed:
            deadline = min(deadline, time.monotonic() + 3)
        time.sleep(0.2)
    return _most_telling([rank.ending() for rank in ranks if rank.poll() is not None])


def _most_telling(endings: list[Ending]) -> Ending:
    """A stop that was asked for comes first, then a failure with a cause of its own, and then a kill."""
    failures = [ending for ending in endings if ending.code] or [Ending(0)]

    def rank(one: Ending) -> tuple[bool, ...]:
        return one.code not in (130, 143), bool(re.search(_ECHO, one.cause)), KILLED in one.cause

    return min(failures, key=rank)


def run_everywhere(team: Team, words: list[str], folder: Path, nproc: int, stop: Stop) -> Ending:
    """On the first node: run a script's command line with `nproc` ranks on each node."""
    team.jobs_run += 1
    order = {"words": words, "root": str(ROOT), "cwd": os.getcwd(), "folder": str(folder), "nproc": nproc}
    team.post(f"job {team.jobs_run}", order)
    _run_share(team, order, stop)
    endings = []
    for rank in range(team.nodes.count):
        while not (posted := team.read(f"job {team.jobs_run} on {rank}")) and not team.is_silent(rank):
            time.sleep(0.1)
        posted = posted or {"code": 1, "node": f"node {rank}", "cause": "it stopped answering"}
        endings.append(Ending(posted["code"], f"on {posted['node']}, {posted['cause']}"))
    return _most_telling(endings)


def follow(nodes: Nodes, flags: Record) -> None:
    """The whole life of a node other than the first. It ends as the first one does."""
    keep_freed_memory()
    team = Team(nodes)
    try:
        team.require_same(flags)
        with Stop().listening() as stop:
            while (end := team.read("end")) is None:
                stop.exit_if_asked()
                if order := team.read(f"job {team.jobs_run + 1}"):
                    team.jobs_run += 1
                    print(f"running {Path(order['words'][0]).name} in {order['folder']}", flush=True)
                    _run_share(team, order, stop)
                elif team.is_silent(0):
                    raise SystemExit("error: node 0 stopped answering; the same command continues")
                time.sleep(0.2)
    finally:
        team.leave()
    if end["exit"]:
        raise SystemExit(end["exit"])
    print("finished; node 0 has written the page")
