"""Change a preset from the command line: its model, data and gold, or any flag of a stage."""

from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any, get_type_hints

import tyro

import eval as evaluation
import gen_prefs
import grpo_signcert
import sft
import train_rm
from eval import flag, require
from experiments import calibrate
from experiments.presets import Preset

# The flags of each part of a preset.
STAGES: dict[str, Any] = {
    "sft": sft.Args,
    "prefs": gen_prefs.Args,
    "rm": train_rm.Args,
    "rl": grpo_signcert.Args,
    "evaluation": evaluation.Args,
    "calibration": calibrate.Args,
}
OTHER_NAMES = {"eval": "evaluation", "gen_prefs": "prefs", "train_rm": "rm", "grpo_signcert": "rl", "grpo": "rl"}
READ_THE_DATASET = ("sft", "prefs", "rl", "evaluation")
PIPELINE_SETS = ("output_dir", "resume", "overwrite", "method")


def with_inputs(
    preset: Preset, model: str | None, dataset: str | None, gold: str | None, convert: str | None
) -> Preset:
    preset = replace(preset, gold=gold or preset.gold)
    if model:
        preset = replace(preset, model=model, ensemble_model="")
    for stage in READ_THE_DATASET:
        options = dict(getattr(preset, stage))
        if dataset:
            options["dataset"] = dataset
            options.pop("split", None)  # it was chosen for the preset's own data
        if convert:
            options["convert"] = convert
        setattr(preset, stage, options)
    return preset


def _with_lora(preset: Preset, rank: int) -> Preset:
    """Adapters want about ten times the learning rate. That rule is for pretrained models, so it stops at 5e-4."""

    def raised(rate: float) -> float:
        return max(rate, min(float(f"{10 * rate:.3g}"), 5e-4))

    require(rank > 0, f"--lora-rank must be 1 or more, not {rank}")
    preset = replace(preset)
    for stage in ("sft", "rm", "rl"):
        options = getattr(preset, stage)
        rate = options.get("learning_rate", STAGES[stage].learning_rate)
        setattr(preset, stage, options | {"lora_rank": rank, "learning_rate": raised(rate)})
    if "learning_rate" in preset.recipe:
        preset.recipe = preset.recipe | {"learning_rate": raised(preset.recipe["learning_rate"])}
    return preset


def parse_value(kind: Any, name: str, text: str) -> Any:
    if get_type_hints(kind)[name] is bool:
        require(text.lower() in ("true", "false"), f"{flag(name)} must be true or false, not {text!r}")
        return text.lower() == "true"
    args = tyro.cli(kind, args=[f"{flag(name)}={text}"], prog="--set")
    evaluation.check_flags(args)
    return getattr(args, name)


def with_flags(preset: Preset, assignments: Iterable[str]) -> Preset:
    """Each assignment is STAGE.flag=value."""
    preset = replace(preset)
    for assignment in assignments:
        target, equals, text = assignment.partition("=")
        prefix, _, name = target.replace("-", "_").partition(".")
        require(equals and name, f"--set {assignment} is not of the form STAGE.flag=value")
        prefix = OTHER_NAMES.get(prefix, prefix)
        require(prefix in (*STAGES, "all"), f"--set {assignment}: the stage must be all or one of {', '.join(STAGES)}")
        require(name not in PIPELINE_SETS, f"--set {assignment}: the pipeline sets {flag(name)} itself")
        offered = {stage: [f.name for f in fields(kind)] for stage, kind in STAGES.items() if prefix in (stage, "all")}
        stages = [stage for stage in offered if name in offered[stage]]
        known = ", ".join(sorted({option for options in offered.values() for option in options}))
        require(stages, f"--set {assignment}: {prefix} has no flag {name}; it has {known}")
        for stage in stages:
            setattr(preset, stage, getattr(preset, stage) | {name: parse_value(STAGES[stage], name, text)})
        if "rl" in stages:  # the user's word beats the recipe's
            preset.recipe = {key: value for key, value in preset.recipe.items() if key != name}
    return preset
