"""The two ways in which a job starts: in a fork, or under torchrun. This file must import no stage.

A tiny model trains in less time than it takes to import torch and transformers, so sweeps and tests fork a process
that has imported them. Run as a script, this is torchrun, but it waits for a save after Ctrl-C and adds no traceback.
"""

import atexit
import gc
import multiprocessing
import os
import runpy
import signal
import sys
import traceback
from multiprocessing.process import BaseProcess
from pathlib import Path

PRELOAD = [
    "torch._dynamo",
    "torch.distributed.optim",
    "transformers.models.auto.modeling_auto",
    "transformers.models.auto.tokenization_auto",
    "transformers.models.gpt_neox.modeling_gpt_neox",
    "datasets",
    "tyro",
    "pyarrow",
    "fsspec",
]


def run_as_main(command: list[str], log: Path, environment: dict[str, str], folder: str) -> None:
    os.setpgid(0, 0)  # Ctrl-C reaches it through its parent alone
    atexit._clear()  # those of the parent
    gc.freeze()  # or each collection would walk, and so copy, all that was preloaded
    os.environ.update(environment)
    os.chdir(folder)
    with log.open("w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.argv = command
    sys.path[:0] = [os.path.dirname(command[0]), *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))]
    try:
        runpy.run_path(command[0], run_name="__main__")
    except SystemExit as ending:
        if isinstance(ending.code, str):  # printed now, since a handler may end the process
            print(ending.code, file=sys.stderr, flush=True)
            raise SystemExit(1) from None
        raise
    except BaseException:
        traceback.print_exc()
        raise SystemExit(1) from None
    finally:
        atexit._run_exitfuncs()  # a fork would leave without them


def start(command: list[str], log: Path, environment: dict[str, str] | None = None) -> BaseProcess:
    """Like `python *command > log 2>&1 &`."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOAD)
    process = context.Process(target=run_as_main, args=(command, log, environment or {}, os.getcwd()))
    process.start()
    return process


def quiet_torchrun() -> None:
    from torch.distributed.elastic.multiprocessing.api import SignalException
    from torch.distributed.elastic.multiprocessing.errors import ChildFailedError
    from torch.distributed.run import main

    os.environ.setdefault("TORCH_ELASTIC_SHUTDOWN_TIMEOUT", "600")
    try:
        main()
    except SignalException as stop:
        sys.exit(128 + stop.sigval)
    except ChildFailedError as error:
        first = error.get_first_failure()[1].exitcode
        if first in (128 + signal.SIGINT, 128 + signal.SIGTERM):  # another node was asked to stop, and all have saved
            sys.exit(first)
        was_killed = any(failure.exitcode == -signal.SIGKILL for failure in error.failures.values())
        sys.exit(128 + signal.SIGKILL if was_killed else 1)


if __name__ == "__main__":
    quiet_torchrun()
