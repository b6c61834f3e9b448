"""Fit a preset to what the user has: pairs, a reward model or a function, with or without responses and a gold."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

from experiments._internal.first_rows import first_rows
from experiments._internal.preset import Options, Preset
from experiments._internal.rewards import NEED_NO_HEAD, is_function, require_head
from experiments._internal.stages import note, require, rl

_NEEDS = (
    "custom needs --model, --dataset and --gold, or in place of the gold one of these: preference pairs as --dataset, "
    "--preferences PAIRS, or --reward-model MODEL or FILE.py:FUNCTION"
)
_READING = {"split", "convert"}
_NEED_PAIRS = ("uwo", "bspo", "advpo", "calibrated")


class _Inputs(Protocol):
    """Those of the pipeline's flags that say what the user has."""

    preset: str
    methods: tuple[str, ...]
    dataset: str | None
    preferences: str | None
    reward_model: str | None
    no_sft: bool
    dry_run: bool


@dataclass
class _Rows:
    """What the first rows of a dataset hold. The defaults are assumed where it is not read."""

    have_responses: bool = True
    are_pairs: bool = True


def _look_at(options: Options, dry_run: bool) -> _Rows:
    """A dry run fetches nothing, and works on a machine that lacks the data."""
    if dry_run and not (Path(options["dataset"]).exists() or rl.data_files(options["dataset"])):
        return _Rows()
    try:
        rows = first_rows(options)
    except SystemExit:
        if dry_run:
            return _Rows()
        raise
    records = [rl.flatten({rl.column_name(name): v for name, v in row.columns.items()}) for row in rows]
    are_pairs = any(rl.find(record, "chosen") and rl.find(record, "rejected") for record in records)
    return _Rows(any(row.responses for row in rows) or not rows, are_pairs)


def fitted(preset: Preset, args: _Inputs) -> Preset:
    require(preset.model and "dataset" in preset.sft or args.preset != "custom", _NEEDS)
    require(not (args.preferences and args.reward_model), "pass --preferences or --reward-model, not both")
    preset = replace(preset, no_sft=preset.no_sft or args.no_sft, reward_model=args.reward_model or "")
    rows = _look_at(preset.sft, args.dry_run) if args.dataset else _Rows(are_pairs=False)
    if not rows.have_responses and not preset.no_sft:
        preset.no_sft = True
        require(not preset.gold.startswith("openai:"), "a judge needs rows with reference responses")
        note("the rows have no responses, so SFT is left out")

    preferences = args.preferences
    if not (preferences or preset.reward_model or preset.gold):
        require(rows.are_pairs, f"{args.dataset} holds no preference pairs. {_NEEDS}")
        preferences = args.dataset
    if preferences:
        is_the_dataset = preferences == args.dataset
        reading = {name: value for name, value in preset.sft.items() if is_the_dataset and name in _READING}
        preset = replace(preset, own_pairs=True, rm={"dataset": preferences, **reading, **preset.rm})
    elif rows.are_pairs and not preset.reward_model and not args.dry_run:
        note(f"the gold labels new pairs; to train the proxy on your own, add --preferences {args.dataset}")

    if is_function(preset.reward_model):
        preset.methods = tuple(method for method in preset.methods if method in NEED_NO_HEAD)
    for method in args.methods or preset.methods:
        require_head(method, preset.reward_model)
        lacks_pairs = preset.reward_model and method in _NEED_PAIRS
        require(not lacks_pairs, f"{method} needs the proxy's pairs; pass --preferences, not --reward-model")
    return preset
