"""Run stage scripts in the order that they need each other, and skip those already finished."""

import itertools
import os
import signal
import sys
from collections.abc import Callable
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

from experiments._internal import files, launchers, sizing
from experiments._internal.job import (
    MERGE,
    REVIEWS_TASK,
    TASK,
    TRIAL,
    Job,
    in_order,
)
from experiments._internal.nodes import Nodes, Team
from experiments._internal.processes import Ending, Guard, Stop, keep_freed_memory, run_together
from experiments._internal.stages import PARTS, ROOT, Record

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
    part = PARTS.get(job.script, "rl")
    remedy = "The same command continues"
    if ending.lacked_memory:
        changes = sizing.ways_to_shrink(job)
        remedy = f"Add {sizing.as_set(job, changes)}" if changes else "Use a smaller model, or lower limits on tokens"
    elif "--" in ending.cause and job.script not in _UNSHARED:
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
            command[1:3] = [str(ROOT / "experiments/_internal/launchers.py")]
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
