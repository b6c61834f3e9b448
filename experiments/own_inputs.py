"""Fit a preset to what the user has: pairs, a reward model or a function, with or without responses and a gold."""

import contextlib
import io
import itertools
import re
import sys
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import eval as stage
from experiments.presets import Preset

_NEEDS = (
    "custom needs --model, --dataset and --gold, or in place of the gold one of these: preference pairs as --dataset, "
    "--preferences PAIRS, or --reward-model MODEL or FILE.py:FUNCTION"
)
_NEED_NO_HEAD = ("drgrpo", "recipe", "best-of-n", "ppo")
_READING = {"split", "convert"}
_NEED_PAIRS = ("uwo", "bspo", "advpo", "calibrated")


@dataclass
class _Rows:
    """What the first rows of a dataset hold. The defaults are assumed where it is not read."""

    have_responses: bool = True
    are_pairs: bool = True


def _is_function(name: str) -> bool:
    return bool(re.search(r"\.py(:\w*)?$", name))


def _require_head(method: str, reward: str) -> None:
    lacks_head = _is_function(reward) and method not in _NEED_NO_HEAD
    stage.require(not lacks_head, f"{method} needs a reward model's linear head, which a function lacks; use drgrpo")


def _first_records(source: str, split: str, count: int) -> list[tuple[str, Any]]:
    """From the named split or, where the stages would hold that out themselves, from the training split."""
    with contextlib.redirect_stdout(io.StringIO()):
        tables = stage.read_splits(source)
        roles = stage.name_splits(list(tables), split, stage.RULES)
        name = split if split in tables else roles.get(split) or roles.get("train", "")
        stage.require(name, f"{source} has no split {split!r}; choose --split from {sorted(tables)}")
        return list(itertools.islice(tables[name], count))


def _first_rows(options: dict[str, Any], parse: Any = None, count: int = 64) -> list[stage.Row]:
    """As a stage with these flags would read them."""
    records = _first_records(str(options["dataset"]), options.get("split", "train"), count)
    convert = stage.load_function(options["convert"], "--convert") if options.get("convert") else None
    parse = parse or partial(stage.parse_example, need_response=False)
    with contextlib.redirect_stdout(io.StringIO()):
        return stage.parse_records(iter(records), "the first rows", parse, convert)


def _look_at(options: dict[str, Any], dry_run: bool) -> _Rows:
    """A dry run fetches nothing, and works on a machine that lacks the data."""
    if dry_run and not (Path(options["dataset"]).exists() or stage.data_files(options["dataset"])):
        return _Rows()
    try:
        rows = _first_rows(options)
    except SystemExit:
        if dry_run:
            return _Rows()
        raise
    records = [stage.flatten({stage.column_name(name): v for name, v in row.columns.items()}) for row in rows]
    are_pairs = any(stage.find(record, "chosen") and stage.find(record, "rejected") for record in records)
    return _Rows(any(row.responses for row in rows) or not rows, are_pairs)


def _fitted(preset: Preset, args: Any) -> Preset:
    """`args` are the pipeline's."""
    stage.require(preset.model and "dataset" in preset.sft or args.preset != "custom", _NEEDS)
    stage.require(not (args.preferences and args.reward_model), "pass --preferences or --reward-model, not both")
    preset = replace(preset, no_sft=preset.no_sft or args.no_sft, reward_model=args.reward_model or "")
    rows = _look_at(preset.sft, args.dry_run) if args.dataset else _Rows(are_pairs=False)
    if not rows.have_responses and not preset.no_sft:
        preset.no_sft = True
        stage.require(not preset.gold.startswith("openai:"), "a judge needs rows with reference responses")
        _note("the rows have no responses, so SFT is left out")

    preferences = args.preferences
    if not (preferences or preset.reward_model or preset.gold):
        stage.require(rows.are_pairs, f"{args.dataset} holds no preference pairs. {_NEEDS}")
        preferences = args.dataset
    if preferences:
        is_the_dataset = preferences == args.dataset
        reading = {name: value for name, value in preset.sft.items() if is_the_dataset and name in _READING}
        preset = replace(preset, own_pairs=True, rm={"dataset": preferences, **reading, **preset.rm})
    elif rows.are_pairs and not preset.reward_model and not args.dry_run:
        _note(f"the gold labels new pairs; to train the proxy on your own, add --preferences {args.dataset}")

    if _is_function(preset.reward_model):
        preset.methods = tuple(method for method in preset.methods if method in _NEED_NO_HEAD)
    for method in args.methods or preset.methods:
        _require_head(method, preset.reward_model)
        lacks_pairs = preset.reward_model and method in _NEED_PAIRS
        stage.require(not lacks_pairs, f"{method} needs the proxy's pairs; pass --preferences, not --reward-model")
    return preset


def _note(text: str) -> None:
    """On stderr, since the output of a dry run is a shell script."""
    print(f"note: {text}", file=sys.stderr)
