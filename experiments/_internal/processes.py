"""Start a job's processes, on this node or on all, and find out how they ended."""

import math
import os
import pty
import re
import signal
import socket
import subprocess
import termios
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import FrameType

import psutil

from experiments._internal.nodes import Team
from experiments._internal.stages import rl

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
