"""The settings that the pipeline can run: two for a laptop, the paper's six, a small one and your own."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch

from experiments._internal.stages import ARGS, ROOT, require

# ---- What a preset holds, and the changes that --lora-rank and --trial make to one ----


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
    step_seconds: dict[str, float] = field(default_factory=dict)  # the paper's, on 8 H100s, by method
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


# ---- The presets ----


TLDR = "vwxyzjn/summarize_from_feedback_tldr_3_filtered"
ALPACA = "hf://datasets/tatsu-lab/alpaca_farm/alpaca_instructions"
SKYWORK = "Skywork/Skywork-Reward-Llama-3.1-8B-v0.2"
JUDGE = "openai:gpt-5.6-luna"
RETIRED_JUDGE = "openai:gpt-4.1-nano"  # the paper's, which OpenAI has shut down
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
