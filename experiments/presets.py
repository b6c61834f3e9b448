"""The settings that experiments/pipeline.py can run: two for a laptop, the paper's six, a small one and your own."""

from dataclasses import replace
from pathlib import Path

import torch

from experiments._internal.preset import ForThisMachine, Options, Preset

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
    gold=f"{Path(__file__).with_name('demo_task.py')}:gold",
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
    recipe={"kl_in": "reward", "kl_coef": 0.4, "learning_rate": 8e-4, "max_steps": 200},  # from study.py
)

# bf16 is about three times as fast on a CPU that has it, and far slower on one that does not.
_CPU_HAS_BF16 = not torch.cuda.is_available() and torch.cpu._is_avx512_bf16_supported()
_SHORT = {"max_prompt_tokens": 32, "precision": ForThisMachine("bf16" if _CPU_HAS_BF16 else "auto")}
_SHORT_SAMPLER = {**_SHORT, "max_new_tokens": 14, "engine": "torch", "micro_batch_size": 32}
_SHORT_TRAINER = {**_SHORT, "batch_size": 16, "micro_batch_size": 16, "max_response_tokens": 32, "save_every": 1000}
REVIEWS = Preset(
    model="distilbert/distilgpt2",
    gold=f"{Path(__file__).with_name('reviews_task.py')}:gold",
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
