"""Imported once by the process that every launched script is forked from, so that none repeats this work."""

import os
import runpy
import subprocess
import sys
import tempfile
import traceback

import tyro
from transformers.conversion_mapping import get_checkpoint_conversion_mapping

get_checkpoint_conversion_mapping("llama")
tyro.cli(int, args=["0"])
in_a_new_python = subprocess.run


def run(command, **options):
    """A stage's prepare_data.py is forked too, which saves seconds of imports. On several ranks it starts as usual."""
    if "--for-stage" not in command or "RANK" in os.environ:
        return in_a_new_python(command, **options)
    with tempfile.TemporaryFile() as answer:
        if not (child := os.fork()):
            os.dup2(answer.fileno(), 1)
            sys.argv = list(map(str, command[1:]))
            sys.path[0] = os.path.dirname(sys.argv[0])
            try:
                runpy.run_path(sys.argv[0], run_name="__main__")
            except SystemExit as ending:
                print(ending.code, file=sys.stderr, flush=True)
            except BaseException:
                traceback.print_exc()
            os._exit(0)
        os.waitpid(child, 0)
        answer.seek(0)
        return subprocess.CompletedProcess(command, 0, answer.read())


subprocess.run = run
