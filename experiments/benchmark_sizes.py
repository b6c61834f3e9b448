"""Time a training step of each short script against the full stage's, in seconds of processor time.

    OMP_NUM_THREADS=1 python experiments/benchmark_sizes.py --dataset DATA --reward-model runs/rm

Both sizes get the same rows and flags, and run in turn. Each step counts with its least time over the repeats, since
other work on a machine only ever adds to it. The first step is not timed.
"""

import contextlib
import io
import runpy
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tyro
from torch.optim.optimizer import register_optimizer_step_post_hook

from experiments._internal.first_rows import first_rows
from experiments._internal.stages import ROOT, rl


@dataclass
class Args:
    dataset: str
    """Text prompts with responses, in any form that the stages read."""
    reward_model: str
    """The output of train_rm.py."""
    model: str = "distilbert/distilgpt2"
    """The model to train."""
    batch_size: int = 16
    """Rows or pairs in a step."""
    prompts_per_step: int = 4
    """In RL."""
    max_new_tokens: int = 16
    """In RL."""
    steps: int = 8
    """How many to time."""
    repeats: int = 3
    """How often to run each script."""


class _Timed(BaseException):
    """Ends a run before it saves."""


def _seconds(script: Path, flags: list[object], steps: int) -> np.ndarray:
    times: list[float] = []

    def note_time(*_: object) -> None:
        times.append(time.process_time())
        if len(times) > steps:
            raise _Timed

    with tempfile.TemporaryDirectory() as folder, register_optimizer_step_post_hook(note_time):
        sys.argv = list(map(str, [script, *flags, "--max-steps", steps + 1, "--output-dir", folder]))
        with contextlib.suppress(_Timed), contextlib.redirect_stdout(io.StringIO()):
            runpy.run_path(str(script), run_name="__main__")
    return np.diff(times)


def main(args: Args) -> None:
    rows = first_rows({"dataset": args.dataset}, rl.parse_example, count=300)
    records = []
    for row, other in zip(rows, [*rows[1:], rows[0]], strict=True):
        [ours], [theirs] = row.responses, other.responses
        records.append({"prompt": row.prompt, "completion": ours, "chosen": ours, "rejected": theirs})
    trainer = ["--model", args.model, "--batch-size", args.batch_size]
    sampler = ["--policy", args.model, "--reward-model", args.reward_model, "--max-new-tokens", args.max_new_tokens]
    sampler += ["--prompts-per-step", args.prompts_per_step]
    with tempfile.TemporaryDirectory() as folder:
        rl.write_jsonl(data := Path(folder, "rows.jsonl"), records)
        for stage, flags in (("sft", trainer), ("train_rm", trainer), ("grpo_signcert", sampler)):
            few_samples = ["--sample-prompts", 1] if flags is sampler else []
            sizes = {f"{stage}.py": [*flags, *few_samples], f"examples/minimal_{stage}.py": flags}
            times = [  # [repeats, 2, steps]
                [_seconds(ROOT / script, [*given, "--dataset", data], args.steps) for script, given in sizes.items()]
                for _ in range(args.repeats)
            ]
            full, short = np.min(times, 0).mean(1)
            print(f"{stage}: short {short:.1f} s, full {full:.1f} s, ratio {short / full:.2f}")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
