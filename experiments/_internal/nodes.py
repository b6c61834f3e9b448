"""Run the pipeline on several nodes. The first one plans, and the others run the ranks that it asks of them.

They talk through a key-value store on the first node's --master-port, and each job's ranks meet on the port after it.
"""

import json
import os
import re
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta

from torch.distributed import DistError, TCPStore

from experiments._internal.stages import Record, explained, flag, note, require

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
    """One node's link to the others. Each posts named messages, and beats a pulse to show that it lives."""

    def __init__(self, nodes: Nodes) -> None:
        self.nodes = nodes
        self.jobs_run = 0
        print(f"node {nodes.rank} of {nodes.count}: meeting the others at {nodes.address}:{nodes.port}", flush=True)
        remedy = "Run the same command on every node, each with its own --node-rank"
        with explained(f"the nodes did not meet at {nodes.address}:{nodes.port}", remedy):
            wait = timedelta(seconds=_JOIN_SECONDS)
            self._store = TCPStore(nodes.address, nodes.port, nodes.count, nodes.rank == 0, wait)
        require(self._store.add(f"joined {nodes.rank}", 1) == 1, f"two nodes have --node-rank {nodes.rank}")
        self._pulses = {rank: (0, time.monotonic()) for rank in range(nodes.count)}
        self._left = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def _beat(self) -> None:
        with suppress(DistError):
            while not self._left.wait(1):
                self._store.add(f"pulse {self.nodes.rank}", 1)

    def post(self, name: str, message: Record) -> None:
        with suppress(DistError):  # the first node is gone, which the next read reports
            self._store.set(name, json.dumps(message))

    def read(self, name: str) -> Record | None:
        try:
            return json.loads(self._store.get(name)) if self._store.check([name]) else None
        except DistError:
            raise SystemExit("error: node 0 stopped answering; the same command continues") from None

    def is_silent(self, rank: int) -> bool:
        with suppress(DistError):
            if (pulse := self._store.add(f"pulse {rank}", 0)) != self._pulses[rank][0]:
                self._pulses[rank] = pulse, time.monotonic()
        return time.monotonic() - self._pulses[rank][1] > _SILENCE_SECONDS

    def require_same(self, flags: Record) -> None:
        """Only node 0's flags are used, so every node stops if any has others."""
        self.post(f"flags of {self.nodes.rank}", flags)
        with explained("a node did not say what its flags are"):
            first, *others = (json.loads(self._store.get(f"flags of {rank}")) for rank in range(self.nodes.count))
        for rank, theirs in enumerate(others, 1):
            names = ", ".join(flag(name) for name in first if theirs.get(name) != first[name])
            require(not names, f"the commands of nodes 0 and {rank} differ in {names}; give every node the same")

    def label(self) -> str:
        return f"node {self.nodes.rank} ({socket.gethostname()})"

    def leave(self) -> None:
        """The store lives on the first node, which therefore leaves last."""
        self.post(f"left {self.nodes.rank}", {})
        for rank in range(1, self.nodes.count) if self.nodes.rank == 0 else ():
            while self.read(f"left {rank}") is None and not self.is_silent(rank):
                time.sleep(0.1)
        self._left.set()
        self._heart.join()


@contextmanager
def leading(nodes: Nodes) -> Iterator[Team | None]:
    """For the first node. However the block ends, the others learn why."""
    if nodes.count == 1:
        yield None
        return
    team = Team(nodes)
    ending: str | int | None = None
    try:
        yield team
    except BaseException as error:
        ending = error.code if isinstance(error, SystemExit) else f"error: node 0 failed: {error!r}"
        raise
    finally:
        team.post("end", {"exit": ending})
        team.leave()
