"""Run the pipeline on several nodes. Each plans the jobs from its own command line, and starts torchrun for them.

The nodes keep in step through the shared output folder. Only torchrun uses the network, and it carries no command.
"""

import math
import os
import re
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from experiments._internal import files
from experiments._internal.messages import flag, note

from grpo_signcert import Record, read_jsonl, require, write_jsonl

_JOIN_SECONDS = 900  # nodes may start minutes apart
_SILENCE_SECONDS = 60  # after which a node counts as dead


@dataclass(frozen=True)
class Nodes:
    count: int = 1
    rank: int = 0
    address: str = "127.0.0.1"
    port: int = 29500


def _first_host(hosts: str) -> str:
    """Of a Slurm list such as gpu[03-05,9],big."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", hosts).partition(",")[0]


def find_nodes(count: int | None, rank: int | None, address: str | None, port: int | None) -> Nodes:
    """From the flags, and for those left out, from the srun that started us."""
    slurm = os.environ
    allocated = int(slurm.get("SLURM_NNODES", 1))
    is_a_step = "SLURM_NODEID" in slurm and slurm.get("ENVIRONMENT") != "BATCH"
    is_first_task = slurm.get("SLURM_LOCALID", "0") == "0" or count == 1
    require(is_first_task, "the pipeline starts its own ranks; give srun --ntasks-per-node=1")
    if count is None:
        count = int(slurm.get("SLURM_STEP_NUM_NODES", allocated if is_a_step else 1))
        if count == 1 < allocated:
            note(f"using 1 of the job's {allocated} nodes; start the pipeline with srun --ntasks-per-node=1 to use all")
    require(count > 0, f"--nnodes must be 1 or more, not {count}")
    if count == 1:
        require(not rank, "--node-rank needs --nnodes")
        return Nodes()
    rank = int(slurm.get("SLURM_NODEID", -1)) if rank is None else rank
    hosts = slurm.get("SLURM_STEP_NODELIST") or slurm.get("SLURM_JOB_NODELIST", "")
    address = address or slurm.get("MASTER_ADDR") or _first_host(hosts)
    require(0 <= rank < count, f"--nnodes {count} needs a --node-rank from 0 to {count - 1}")
    require(address, f"--nnodes {count} needs --master-addr, the address of node 0")
    by_job = 20000 + 2 * (int(slurm["SLURM_JOB_ID"]) % 4000) if "SLURM_JOB_ID" in slurm else Nodes.port
    return Nodes(count, rank, address, port or int(slurm.get("MASTER_PORT", by_job)))


class Team:
    """This node's link to the others, through files in the folder that they share. Each writes only its own file.

    The file has a token that is new for each start, the tokens that the node has seen, a pulse, and all that it posted.
    """

    def __init__(self, nodes: Nodes | None = None, folder: Path = Path()) -> None:
        self.nodes = nodes or Nodes()
        self.is_first = self.nodes.rank == 0
        self._folder = folder
        self._status: Record = {"token": secrets.token_hex(8), "seen": [], "pulse": 0, "posts": []}
        self._pulses: dict[int, tuple[int, float]] = {}  # each with the time at which it was first seen
        self._writing = threading.Lock()
        self._left = threading.Event()

    def _write(self, **changes: Any) -> None:
        with self._writing:
            self._status |= {**changes, "pulse": self._status["pulse"] + 1}
            write_jsonl(self._folder / str(self.nodes.rank) / "status.json", [self._status])

    def _read(self, rank: int) -> Record:
        with suppress(OSError, IndexError):  # a network file system may lose sight of a file while it is replaced
            return read_jsonl(self._folder / str(rank) / "status.json")[0]
        return {}

    def _beat(self) -> None:
        while not self._left.wait(1):
            self._write()

    def join(self) -> None:
        """Wait until every node has seen our token, which no file that an earlier start left behind can have."""
        print(f"node {self.nodes.rank} of {self.nodes.count}: waiting for the others in {self._folder}", flush=True)
        deadline = time.monotonic() + _JOIN_SECONDS
        while True:
            statuses = [self._read(rank) for rank in range(self.nodes.count)]
            self._write(seen=[status.get("token") for status in statuses])
            if all(self._status["token"] in status.get("seen", ()) for status in statuses):
                break
            remedy = "run the same command on every node, in a folder that they share, each with its own --node-rank"
            require(time.monotonic() < deadline, f"the nodes did not meet in {self._folder}; {remedy}")
            time.sleep(0.1)
        threading.Thread(target=self._beat, daemon=True).start()

    def leave(self, ending: str | int | None) -> None:
        self._left.set()
        self._write(exit=ending)

    def posted(self, rank: int, number: int) -> list[Any]:
        """A node's post of that number in a list, or an empty list if it is yet to come. Exits if it never will."""
        status = self._read(rank)
        if status.get("token") != self._status["seen"][rank]:
            status = {}
        if posts := status.get("posts", [])[number : number + 1]:
            return posts
        pulse, since = self._pulses.get(rank, (0, math.inf))
        if status.get("pulse", pulse) != pulse or rank not in self._pulses:
            self._pulses[rank] = status.get("pulse", 0), time.monotonic()
        elif time.monotonic() - since > _SILENCE_SECONDS:
            raise SystemExit(f"error: node {rank} stopped answering; the same command continues")
        if status.get("exit"):
            raise SystemExit(status["exit"])
        return []

    def ahead(self) -> list[Any]:
        """What other nodes have already posted for our next exchange."""
        others = [rank for rank in range(self.nodes.count) if rank != self.nodes.rank]
        return [post for rank in others for post in self.posted(rank, len(self._status["posts"]))]

    def exchange(self, value: Any = None) -> list[Any]:
        """Every node's value, in order. All nodes must call this at the same places."""
        if self.nodes.count == 1:
            return [value]
        number = len(self._status["posts"])
        self._write(posts=[*self._status["posts"], value])
        values = []
        for rank in range(self.nodes.count):
            while not (post := self.posted(rank, number)):
                time.sleep(0.1)
            values += post
        return values

    def require_same(self, flags: Record) -> None:
        first, *others = self.exchange(flags)
        for rank, theirs in enumerate(others, 1):
            names = ", ".join(flag(name) for name in first if theirs.get(name) != first[name])
            require(not names, f"the commands of nodes 0 and {rank} differ in {names}; give every node the same")


@contextmanager
def joined(nodes: Nodes, root: Path) -> Iterator[Team]:
    """However the block ends, the other nodes learn why."""
    team = Team(nodes, root / ".nodes")
    if nodes.count == 1:
        yield team
        return
    with files.sole_writer(root / ".nodes" / str(nodes.rank)):  # which refuses a second node with this rank
        team.join()
        ending: str | int | None = None
        try:
            yield team
        except BaseException as error:
            ending = error.code if isinstance(error, SystemExit) else f"error: node {nodes.rank} failed: {error!r}"
            raise
        finally:
            team.leave(ending)
