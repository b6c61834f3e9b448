"""What a preset holds, and the changes that --lora-rank and --trial make to one."""

from dataclasses import dataclass, field, replace
from typing import Any

from experiments._internal.stages import ARGS, require

Options = dict[str, Any]  # a stage's flags, by their names in its Args


@dataclass
class Preset:
    model: str  # the base model; empty for the demo, which generates its own
    gold: str
    sft: Options
    prefs: Options
    rm: Options
    rl: Options
    evaluation: Options
    ensemble_model: str = ""  # what UWO's members start from; empty for the SFT model
    strengths: dict[str, float] = field(default_factory=lambda: {"uwo": 0.1, "bspo": 1e-4, "advpo": 5, "global": 0.1})
    calibration: Options = field(default_factory=dict)
    methods: tuple[str, ...] = ("drgrpo", "signcert")
    recipe: Options = field(default_factory=lambda: {"kl_in": "reward"})  # what the method "recipe" changes in rl
    task: str = "experiments/demo_task.py"  # makes the data, where sft names no dataset
    no_sft: bool = False
    own_pairs: bool = False  # rm names its dataset, and the gold labels nothing
    reward_model: str = ""  # a ready one, in place of a proxy that is trained here
    trial: bool = False  # each stage reads only the first rows of its dataset
    is_cut_short: bool = False  # responses are meant to stop at max_new_tokens, so that is no cause for a warning
    user_set: frozenset[tuple[str, str]] = frozenset()  # the part and name of each flag that came from --set
    num_kept: int = 0  # steps that an RL run keeps unless the user says otherwise, if the disk has room
    new_pairs: str = ""  # a second round of labels, for a fresh proxy to learn from beside the old pairs


class ForThisMachine(str):
    """A flag's value that only suits this machine. A job that has already begun keeps the value that it had."""


def lora_rate(rate: float) -> float:
    """Adapters want about ten times the learning rate. That rule is for pretrained models, so it stops at 5e-4."""
    return max(rate, min(float(f"{10 * rate:.3g}"), 5e-4))


def with_lora(preset: Preset, rank: int) -> Preset:
    require(rank > 0, f"--lora-rank must be 1 or more, not {rank}")
    preset = replace(preset)
    for stage in ("sft", "rm", "rl"):
        options = getattr(preset, stage)
        rate = options.get("learning_rate", vars(ARGS[stage])["learning_rate"])
        setattr(preset, stage, options | {"lora_rank": rank, "learning_rate": lora_rate(rate)})
    if "learning_rate" in preset.recipe:
        preset.recipe = preset.recipe | {"learning_rate": lora_rate(preset.recipe["learning_rate"])}
    return preset


_TRIAL_TRAINER = {"max_steps": 2, "batch_size": 4}
_TRIAL_LIMITS = {
    "sft": _TRIAL_TRAINER,
    "prefs": {"num_prompts": 12, "pairs_per_prompt": 1, "max_new_tokens": 32},
    "rm": _TRIAL_TRAINER,
    "rl": {"max_steps": 2, "prompts_per_step": 2, "group_size": 4, "sample_prompts": 3, "max_new_tokens": 32},
    "evaluation": {"num_prompts": 4, "max_new_tokens": 32},
}


def as_trial(preset: Preset) -> Preset:
    """Every stage on a few rows, for two steps."""

    def limited(options: Options, limits: Options) -> Options:
        return options | {name: min(limit, options.get(name) or limit) for name, limit in limits.items()}

    preset = replace(preset, trial=True, num_kept=0)
    for part, limits in _TRIAL_LIMITS.items():
        setattr(preset, part, limited(getattr(preset, part), limits))
    preset.recipe = {name: value for name, value in preset.recipe.items() if name not in _TRIAL_LIMITS["rl"]}
    return preset
