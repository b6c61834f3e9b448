"""Fit a preset to the command line, and to what the user has."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Protocol

import tyro

from experiments._internal import forms, methods
from experiments._internal.forms import first_rows
from experiments._internal.job import CALIBRATE
from experiments._internal.presets import Options, Preset
from experiments._internal.stages import PARTS, flag, note, require, rl

# ---- Change a preset from the command line: its model, data and gold, or any flag of a stage ----


STAGES = {**{part: script for script, part in PARTS.items()}, "rl": methods.STAGE, "calibration": CALIBRATE}
OTHER_NAMES = {"eval": "evaluation", "gen_prefs": "prefs", "train_rm": "rm", "grpo_signcert": "rl", "grpo": "rl"}
READ_THE_DATASET = ("sft", "prefs", "rl", "evaluation")
PIPELINE_SETS = ("output_dir", "resume", "overwrite", "method")


def with_inputs(
    preset: Preset, model: str | None, dataset: str | None, gold: str | None, convert: str | None
) -> Preset:
    preset = replace(preset, gold=gold or preset.gold)
    if model:
        preset = replace(preset, model=model, ensemble_model="", step_seconds={})
    for stage in READ_THE_DATASET:
        options = dict(getattr(preset, stage))
        if dataset:
            options["dataset"] = dataset
            options.pop("split", None)  # it was chosen for the preset's own data
        if convert:
            options["convert"] = convert
        setattr(preset, stage, options)
    return preset


def parse_value(kind: Any, name: str, text: str) -> Any:
    if next(option.type for option in fields(kind) if option.name == name) in (bool, "bool"):
        require(text.lower() in ("true", "false"), f"{flag(name)} must be true or false, not {text!r}")
        return text.lower() == "true"
    args = tyro.cli(kind, args=[f"{flag(name)}={text}"], prog="--set")
    rl.check_flags(args)
    value = getattr(args, name)
    return list(value) if isinstance(value, tuple) else value


def _owners(stage: str, chosen: Iterable[methods.Method]) -> dict[str, type]:
    """For each flag of a part, the first Args that has it."""
    scripts = [method.script for method in (*chosen, *methods.ours().values())] if stage == "rl" else [STAGES[stage]]
    kinds = list(map(methods.args_of, scripts))
    return {option.name: kind for kind in reversed(kinds) for option in fields(kind)}


def with_flags(preset: Preset, assignments: Iterable[str], chosen: Sequence[methods.Method] = ()) -> Preset:
    """Each assignment is STAGE.flag=value."""
    preset = replace(preset)
    for assignment in assignments:
        target, equals, text = assignment.partition("=")
        prefix, _, name = target.replace("-", "_").partition(".")
        require(equals and name, f"--set {assignment} is not of the form STAGE.flag=value")
        prefix = OTHER_NAMES.get(prefix, prefix)
        require(prefix in (*STAGES, "all"), f"--set {assignment}: the stage must be all or one of {', '.join(STAGES)}")
        require(name not in PIPELINE_SETS, f"--set {assignment}: the pipeline sets {flag(name)} itself")
        offered = {stage: _owners(stage, chosen) for stage in STAGES if prefix in (stage, "all")}
        stages = [stage for stage in offered if name in offered[stage]]
        known = ", ".join(sorted({option for options in offered.values() for option in options}))
        require(stages, f"--set {assignment}: {prefix} has no flag {name}; it has {known}")
        for stage in stages:
            setattr(preset, stage, getattr(preset, stage) | {name: parse_value(offered[stage][name], name, text)})
            preset.user_set |= {(stage, name)}
        if "rl" in stages:  # the user's word beats the recipe's
            preset.recipe = {key: value for key, value in preset.recipe.items() if key != name}
    return preset


# ---- Fit a preset to what the user has: pairs, a reward model or a function, with or without responses and a gold ----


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
    if dry_run and not (Path(options["dataset"]).exists() or forms.data_files(options["dataset"])):
        return _Rows()
    try:
        rows = first_rows(options)
    except SystemExit:
        if dry_run:
            return _Rows()
        raise
    records = [forms.flatten({rl.column_name(name): v for name, v in row.columns.items()}) for row in rows]
    are_pairs = any(forms.find(record, "chosen") and forms.find(record, "rejected") for record in records)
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

    if rl.is_function(preset.reward_model):
        preset.methods = tuple(method for method in preset.methods if not methods.find(method).needs_head)
    for method in args.methods or preset.methods:
        methods.require_head(methods.find(method), preset.reward_model)
        lacks_pairs = preset.reward_model and method in _NEED_PAIRS
        require(not lacks_pairs, f"{method} needs the proxy's pairs; pass --preferences, not --reward-model")
    return preset
