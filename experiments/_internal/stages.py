"""The one way to the stages, and the plumbing that the other modules borrow from them."""

import contextlib
import io
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
if str(ROOT) not in sys.path[:1]:
    sys.path.insert(0, str(ROOT))  # the stages are scripts, and belong to no package

import eval as evaluation
import gen_prefs
import grpo_signcert as rl
import sft
import train_rm
from grpo_signcert import (
    CHECKPOINTS,
    FREE_FLAGS,
    Record,
    explained,
    first_record,
    flag,
    read_jsonl,
    require,
    stable_hash,
    write_jsonl,
)

__all__ = ["evaluation", "gen_prefs", "rl", "sft", "train_rm"]
__all__ += ["CHECKPOINTS", "Record", "explained", "first_record", "flag", "read_jsonl", "require", "stable_hash"]
__all__ += ["write_jsonl"]

# The flags that change no result. The stages let --convert change too, but only because they compare the rows it gives.
HARMLESS_FLAGS = FREE_FLAGS - {"convert"}

# For each part of a preset, its script and that script's flags.
PARTS = {"sft.py": "sft", "gen_prefs.py": "prefs", "train_rm.py": "rm", "eval.py": "evaluation"}
ARGS: dict[str, type] = {
    "sft": sft.Args,
    "prefs": gen_prefs.Args,
    "rm": train_rm.Args,
    "rl": rl.Args,
    "evaluation": evaluation.Args,
}


def note(text: str) -> None:
    """On stderr, since the output of a dry run is a shell script."""
    print(f"note: {text}", file=sys.stderr)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without the stages' messages."""
    with contextlib.redirect_stdout(io.StringIO()):
        yield
