"""The settings that the pipeline can run, and how the command line and the user's inputs change them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Protocol

import torch
import tyro

from experiments._internal import ROOT, table
from experiments._internal.data import forms, reading
from experiments._internal.data.reading import column_name
from experiments._internal.data.rows import first_rows
from experiments._internal.messages import check_flags, flag, note
from experiments._internal.models import is_function
from experiments._internal.pipeline import methods
from experiments._internal.pipeline.job import CALIBRATE, ForThisMachine, Options

from grpo_signcert import require

# ---- What a preset holds, and the changes that --lora-rank and --trial make to one ----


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
    step_seconds: dict[str, float] = field(default_factory=dict)  # the paper's, on 8 H100s, by method
    new_pairs: str = ""  # a second round of labels, for a fresh proxy to learn from beside the old pairs


def lora_rate(rate: float) -> float:
    """Adapters want about ten times the learning rate. That rule is for pretrained models, so it stops at 5e-4."""
    return max(rate, min(float(f"{10 * rate:.3g}"), 5e-4))


def with_lora(preset: Preset, rank: int) -> Preset:
    require(rank > 0, f"--lora-rank must be 1 or more, not {rank}")
    preset = replace(preset)
    for stage in ("sft", "rm", "rl"):
        options = getattr(preset, stage)
        rate = options.get("learning_rate", table.BY_PART[stage].args.learning_rate)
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


# ---- The presets ----


TLDR = "vwxyzjn/summarize_from_feedback_tldr_3_filtered"
ALPACA = "hf://datasets/tatsu-lab/alpaca_farm/alpaca_instructions"
SKYWORK = "Skywork/Skywork-Reward-Llama-3.1-8B-v0.2"
JUDGE = "openai:gpt-5.6-luna"  # OpenAI has shut down the paper's
PYTHIA = "EleutherAI/pythia-{}-deduped".format
QWEN = "Qwen/Qwen2.5-{}".format


def paper(task: str, model: str, smaller: str, gold: str, tokens: int, beta: float, q: float, steps: int) -> Preset:
    """What a preset leaves out is a stage's default, which is the paper's."""
    sft, prefs, rl, evaluation = ({"dataset": TLDR} for _ in range(4))
    rm: Options = {"gradient_checkpointing": True}
    if task == "alpaca":
        sft, prefs, rl = ({"dataset": f"{ALPACA}/{name}.json"} for name in ("sft", "preference", "unlabeled"))
        evaluation = {"dataset": f"{ALPACA}/val.json", "split": "all"}
        rm["epochs"] = 3
    return Preset(
        model,
        gold,
        sft={**sft, "gradient_checkpointing": True},
        prefs={**prefs, "max_new_tokens": tokens, "pairs_per_prompt": 3 if task == "alpaca" else 1},
        rm=rm,
        rl={**rl, "max_new_tokens": tokens, "kl_coef": beta, "quantile": q, "max_steps": steps},
        evaluation={**evaluation, "max_new_tokens": tokens},
        ensemble_model=smaller,
    )


TINY = {"max_prompt_tokens": 16, "precision": "fp32"}
TINY_TRAINER = {**TINY, "batch_size": 64, "micro_batch_size": 64, "max_response_tokens": 16, "save_every": 1000}
TINY_SAMPLER = {**TINY, "max_new_tokens": 10, "engine": "torch", "micro_batch_size": 256}
DEMO = Preset(
    model="",
    gold=f"{ROOT}/experiments/demo_task.py:gold",
    sft={**TINY_TRAINER, "max_steps": 800, "learning_rate": 3e-3},
    prefs={**TINY_SAMPLER, "pairs_per_prompt": 3},
    rm={**TINY_TRAINER, "epochs": 2, "learning_rate": 1e-3},
    rl={
        **TINY_SAMPLER,
        "prompts_per_step": 8,
        "learning_rate": 8e-5,
        "max_steps": 240,
        "kl_coef": 0.01,
        "quantile": 0.4,
        "sample_every": 20,
        "save_every": 1000,
    },
    evaluation=TINY_SAMPLER,
    methods=("drgrpo", "signcert", "recipe", "best-of-n"),
    recipe={"kl_in": "reward", "kl_coef": 0.4, "learning_rate": 8e-4, "max_steps": 200},
)

# bf16 is about three times as fast on a CPU that has it, and far slower on one that does not.
_CPU_HAS_BF16 = not torch.cuda.is_available() and torch.cpu._is_avx512_bf16_supported()
_SHORT = {"max_prompt_tokens": 32, "precision": ForThisMachine("bf16" if _CPU_HAS_BF16 else "auto")}
_SHORT_SAMPLER = {**_SHORT, "max_new_tokens": 14, "engine": "torch", "micro_batch_size": 32}
_SHORT_TRAINER = {**_SHORT, "batch_size": 16, "micro_batch_size": 16, "max_response_tokens": 32, "save_every": 1000}
REVIEWS = Preset(
    model="distilbert/distilgpt2",
    gold=f"{ROOT}/experiments/reviews_task.py:gold",
    sft=_SHORT_TRAINER,
    prefs={**_SHORT_SAMPLER, "pairs_per_prompt": 2},
    rm={**_SHORT_TRAINER, "learning_rate": 5e-5},
    rl={
        **_SHORT_SAMPLER,
        "micro_batch_size": 2,
        "prompts_per_step": 2,
        "learning_rate": 1e-4,
        "max_steps": 40,
        "kl_coef": 0.01,
        "quantile": 0.4,
        "sample_every": 10,
        "sample_prompts": 8,
    },
    evaluation=_SHORT_SAMPLER,
    methods=("drgrpo", "signcert", "recipe"),
    recipe={"kl_in": "reward", "kl_coef": 0.1},
    task="experiments/reviews_task.py",
    no_sft=True,
    is_cut_short=True,
)

# Small batches, so that a file of 200 rows still gives each stage some steps.
SMALL_TRAINER = {"batch_size": 16, "micro_batch_size": 4, "learning_rate": 1e-5, "gradient_checkpointing": True}
SMALL_SAMPLER = {"max_new_tokens": 128, "micro_batch_size": 4}
CUSTOM = Preset(
    model="",
    gold="",
    sft={**SMALL_TRAINER, "epochs": 2},
    prefs={**SMALL_SAMPLER, "pairs_per_prompt": 4, "num_prompts": 10_000},
    rm=SMALL_TRAINER,
    rl={
        **SMALL_SAMPLER,
        "micro_batch_size": 1,
        "gradient_checkpointing": True,
        "prompts_per_step": 16,
        "max_steps": 200,
        "kl_in": "reward",
        "kl_coef": 0.05,
        "target_kl": 0.7,
        "quantile": 0.2,
        "sample_every": 20,
    },
    evaluation=SMALL_SAMPLER,
    methods=("drgrpo",),
    num_kept=4,
)


def for_one_small_gpu(preset: Preset) -> Preset:
    """An 8B gold leaves little of 24 GB, so it scores few prompts at a time."""
    few = {"micro_batch_size": 4}
    return replace(preset, prefs=preset.prefs | few, evaluation=preset.evaluation | few)


PRESETS = {
    "demo": DEMO,
    "reviews": REVIEWS,
    "custom": CUSTOM,
    "tldr-pythia-410m": for_one_small_gpu(
        paper("tldr", PYTHIA("410m"), PYTHIA("160m"), SKYWORK, tokens=53, beta=0.01, q=0.4, steps=500)
    ),
    "tldr-pythia-1b": paper("tldr", PYTHIA("1b"), PYTHIA("410m"), SKYWORK, tokens=53, beta=0.01, q=0.4, steps=2000),
    "tldr-pythia-2.8b": paper("tldr", PYTHIA("2.8b"), PYTHIA("1b"), JUDGE, tokens=53, beta=0.005, q=0.2, steps=2000),
    "tldr-qwen-1.5b": paper("tldr", QWEN("1.5B"), QWEN("0.5B"), SKYWORK, tokens=63, beta=0.1, q=0.1, steps=500),
    "tldr-qwen-3b": paper("tldr", QWEN("3B"), QWEN("1.5B"), JUDGE, tokens=63, beta=0.01, q=0.25, steps=500),
    "alpaca-qwen-1.5b": paper("alpaca", QWEN("1.5B"), QWEN("0.5B"), SKYWORK, tokens=128, beta=0.01, q=0.5, steps=500),
    "alpaca-qwen-3b": paper("alpaca", QWEN("3B"), QWEN("1.5B"), JUDGE, tokens=128, beta=0.1, q=0.25, steps=500),
}
_TIMED = ("drgrpo", "uwo", "bspo", "advpo", "signcert")
PRESETS["tldr-pythia-1b"].step_seconds = dict(zip(_TIMED, (7.54, 7.48, 9.92, 10.93, 7.47), strict=True))
PRESETS["tldr-qwen-1.5b"].step_seconds = dict(zip(_TIMED, (10.67, 10.76, 13.37, 16.32, 10.78), strict=True))


# ---- Change a preset from the command line: its model, data and gold, or any flag of a stage ----


STAGES = {stage.part: stage.script for stage in table.STAGES} | {"calibration": CALIBRATE}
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
    check_flags(args, table.RL.args if kind.__module__ == "__main__" else None)  # a user's own may have any value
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
    if dry_run and not (Path(options["dataset"]).exists() or reading.data_files(options["dataset"])):
        return _Rows()
    try:
        rows = first_rows(options)
    except SystemExit:
        if dry_run:
            return _Rows()
        raise
    records = [forms.flatten({column_name(name): v for name, v in row.columns.items()}) for row in rows]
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

    if is_function(preset.reward_model):
        preset.methods = tuple(method for method in preset.methods if not methods.find(method).needs_head)
    for method in args.methods or preset.methods:
        methods.require_head(methods.find(method), preset.reward_model)
        lacks_pairs = preset.reward_model and method in _NEED_PAIRS
        require(not lacks_pairs, f"{method} needs the proxy's pairs; pass --preferences, not --reward-model")
    return preset
