"""Run a script's command line in a fork of a process that has already imported torch and transformers.

A tiny model trains in less time than those imports take, so sweeps and tests start their scripts this way.
"""

import gc
import multiprocessing
import os
import runpy
import sys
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
    gc.freeze()  # or each collection would walk, and so copy, all that was preloaded
    os.environ.update(environment)
    os.chdir(folder)
    with log.open("w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.argv = command
    runpy.run_path(command[0], run_name="__main__")


def start(command: list[str], log: Path, environment: dict[str, str] | None = None) -> BaseProcess:
    """Like `python *command > log 2>&1 &`."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOAD)
    process = context.Process(target=run_as_main, args=(command, log, environment or {}, os.getcwd()))
    process.start()
    return process
