"""How the tools speak to their user."""

import contextlib
import io
import math
import os
import sys
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from grpo_signcert import require

_SHARES = ("quantile", "warmup_ratio", "vllm_memory", "gamma", "gae_lambda")


def note(text: str) -> None:
    """On stderr, since the output of a dry run is a shell script."""
    print(f"note: {text}", file=sys.stderr)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without the stages' messages."""
    with contextlib.redirect_stdout(io.StringIO()):
        yield


@contextlib.contextmanager
def explained(context: str, remedy: str = "") -> Iterator[None]:
    """Turn a library's complaint about the user's input into one line."""
    try:
        yield
    except Exception as error:
        cause = " ".join(str(error).split("\n")[:2]).strip() or type(error).__name__
        raise SystemExit(f"error: {context}: {cause}" + (remedy and f". {remedy}")) from None


def stop_now(number: int, _: Any) -> None:
    os.write(2, b"\nstopped; what was saved is kept\n")
    os._exit(128 + number)


def check_flags(args: Any, kind: Any = None) -> None:
    """The ranges of the numbers in one of our dataclasses of flags. `kind` limits the check to a base class."""
    for option in fields(kind or args):
        name, value = option.name, getattr(args, option.name)
        least = 1 if option.type in (int, int | None) and name != "seed" else 0
        if isinstance(value, int | float) and not option.metadata.get("signed"):
            require(least <= value < math.inf, f"{flag(name)} must be {least} or more, not {value}")
        if name in _SHARES:
            require(value <= 1, f"{flag(name)} must be between 0 and 1, not {value}")
        if name == "target_kl" or (name == "temperature" and option.default):  # eval.py may be greedy
            require(value != 0, f"{flag(name)} must be above 0")
