"""Change a preset from the command line: its model, data and gold, or any flag of a stage."""

from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any, get_type_hints

import tyro

from experiments import baselines, best_of_n, calibrate, ppo, radii, resets
from experiments._internal.preset import Preset
from experiments._internal.stages import ARGS, PARTS, flag, require, rl

# The flags of each part of a preset, and those of the scripts that can take the RL stage's place.
STAGES: dict[str, Any] = {**ARGS, "calibration": calibrate.Args}
RL_SCRIPTS: dict[str, Any] = {
    "grpo_signcert.py": rl.Args,
    "experiments/baselines.py": baselines.Args,
    "experiments/radii.py": radii.Args,
    "experiments/ppo.py": ppo.Args,
    "experiments/resets.py": resets.Args,
    "experiments/best_of_n.py": best_of_n.Args,
}
SCRIPTS: dict[str, Any] = {script: ARGS[part] for script, part in PARTS.items()}
SCRIPTS |= {**RL_SCRIPTS, "experiments/calibrate.py": calibrate.Args}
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


def parse_value(kind: Any, name: str, text: str) -> Any:
    if get_type_hints(kind)[name] is bool:
        require(text.lower() in ("true", "false"), f"{flag(name)} must be true or false, not {text!r}")
        return text.lower() == "true"
    args = tyro.cli(kind, args=[f"{flag(name)}={text}"], prog="--set")
    rl.check_flags(args)
    value = getattr(args, name)
    return list(value) if isinstance(value, tuple) else value


def _owners(stage: str) -> dict[str, type]:
    """For each flag of a part, the first Args that has it."""
    kinds = list(RL_SCRIPTS.values()) if stage == "rl" else [STAGES[stage]]
    return {option.name: kind for kind in reversed(kinds) for option in fields(kind)}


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
        offered = {stage: _owners(stage) for stage in STAGES if prefix in (stage, "all")}
        stages = [stage for stage in offered if name in offered[stage]]
        known = ", ".join(sorted({option for options in offered.values() for option in options}))
        require(stages, f"--set {assignment}: {prefix} has no flag {name}; it has {known}")
        for stage in stages:
            setattr(preset, stage, getattr(preset, stage) | {name: parse_value(offered[stage][name], name, text)})
            preset.user_set |= {(stage, name)}
        if "rl" in stages:  # the user's word beats the recipe's
            preset.recipe = {key: value for key, value in preset.recipe.items() if key != name}
    return preset
