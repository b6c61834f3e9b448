"""The settings that experiments/pipeline.py can run: the laptop demo and the paper's six."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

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


TLDR = "vwxyzjn/summarize_from_feedback_tldr_3_filtered"
ALPACA = "hf://datasets/tatsu-lab/alpaca_farm/alpaca_instructions"
SKYWORK, JUDGE = "Skywork/Skywork-Reward-Llama-3.1-8B-v0.2", "openai:gpt-4.1-nano"
PYTHIA, QWEN = "EleutherAI/pythia-{}-deduped".format, "Qwen/Qwen2.5-{}".format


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
)

PRESETS = {
    "demo": DEMO,
    "tldr-pythia-1b": paper("tldr", PYTHIA("1b"), PYTHIA("410m"), SKYWORK, tokens=53, beta=0.01, q=0.4, steps=2000),
    "tldr-pythia-2.8b": paper("tldr", PYTHIA("2.8b"), PYTHIA("1b"), JUDGE, tokens=53, beta=0.005, q=0.2, steps=2000),
    "tldr-qwen-1.5b": paper("tldr", QWEN("1.5B"), QWEN("0.5B"), SKYWORK, tokens=63, beta=0.1, q=0.1, steps=500),
    "tldr-qwen-3b": paper("tldr", QWEN("3B"), QWEN("1.5B"), JUDGE, tokens=63, beta=0.01, q=0.25, steps=500),
    "alpaca-qwen-1.5b": paper("alpaca", QWEN("1.5B"), QWEN("0.5B"), SKYWORK, tokens=128, beta=0.01, q=0.5, steps=500),
    "alpaca-qwen-3b": paper("alpaca", QWEN("3B"), QWEN("1.5B"), JUDGE, tokens=128, beta=0.1, q=0.25, steps=500),
}
