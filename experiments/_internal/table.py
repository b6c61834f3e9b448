"""What each of the five stages is."""

from dataclasses import dataclass
from typing import Any

import eval as evaluation
import gen_prefs
import grpo_signcert
import sft
import train_rm


@dataclass(frozen=True)
class Stage:
    name: str  # of its script, and in its args.json
    part: str  # its part of a preset
    args: Any  # the dataclass of its flags
    own_flag: str  # no other stage has it, so a renamed copy is known by it
    result: str = "config.json"  # the file that it writes last
    num_responses: int = 0  # that it learns from each row

    @property
    def script(self) -> str:
        return f"{self.name}.py"


SFT = Stage("sft", "sft", sft.Args, "train_on_prompt", num_responses=1)
PREFS = Stage("gen_prefs", "prefs", gen_prefs.Args, "pairs_per_prompt", "prefs.jsonl")
RM = Stage("train_rm", "rm", train_rm.Args, "lm_loss_coef", num_responses=2)
RL = Stage("grpo_signcert", "rl", grpo_signcert.Args, "kl_coef")
EVAL = Stage("eval", "evaluation", evaluation.Args, "run_dir", "eval.json")
STAGES = (SFT, PREFS, RM, RL, EVAL)
BY_SCRIPT = {stage.script: stage for stage in STAGES}
BY_PART = {stage.part: stage for stage in STAGES}

# The flags that change no result.
HARMLESS_FLAGS = {"output_dir", "resume", "overwrite", "save_every", "keep_every", "track"}
HARMLESS_FLAGS |= {"micro_batch_size", "gradient_checkpointing", "vllm_memory", "judge_concurrency"}


def stage_of(record: dict[str, Any]) -> Stage | None:
    """The stage that wrote an args.json."""
    named = [stage for stage in STAGES if stage.name == record.get("stage")]
    return next(iter(named + [stage for stage in STAGES if stage.own_flag in record.get("args", {})]), None)
