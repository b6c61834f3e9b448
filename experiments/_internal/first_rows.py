"""Read the first rows of a dataset as a stage would, without its messages."""

import contextlib
import io
import itertools
from collections.abc import Callable
from functools import partial

from experiments._internal.preset import Options
from experiments._internal.stages import Record, require, rl


def first_records(source: str, split: str, count: int) -> list[tuple[str, Record]]:
    """From the named split or, where the stages would hold that out themselves, from the training split."""
    with contextlib.redirect_stdout(io.StringIO()):
        tables = rl.read_splits(source)
        roles = rl.name_splits(list(tables), split, rl.RULES)
        is_derived = split == "all" or rl.split_kind(split) == "validation"
        name = split if split in tables else roles.get(split) or (roles.get("train", "") if is_derived else "")
        require(name, f"{source} has no split {split!r}; choose --split from {sorted(tables)}")
        return list(itertools.islice(tables[name], count))


def first_rows(options: Options, parse: Callable[[Record], rl.Row] | None = None, count: int = 64) -> list[rl.Row]:
    """`options` are the stage's flags."""
    records = first_records(str(options["dataset"]), options.get("split", "train"), count)
    convert = rl.load_function(options["convert"], "--convert") if options.get("convert") else None
    parse = parse or partial(rl.parse_example, need_response=False)
    with contextlib.redirect_stdout(io.StringIO()):
        return rl.parse_records(iter(records), "the first rows", parse, convert)


def all_rows(options: Options) -> list[rl.Row]:
    """The prompts of a split. `options` are the stage's flags."""
    with contextlib.redirect_stdout(io.StringIO()):
        parse = partial(rl.parse_example, need_response=False)
        return rl.load_data(str(options["dataset"]), options["split"], parse, options["convert"])[0]
