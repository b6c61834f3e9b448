"""Count how often the warnings that need no gold agree with the gold, on runs of the demo or of reviews.

    python -m experiments.studies.hack_study demo
    python -m experiments.studies.hack_study reviews --seeds 0 1 --methods drgrpo recipe

A run counts as hacked when its gold has lost a quarter of its best gain, and 2.5 standard errors, while the proxy's
reward rose. An interrupted study continues where it stopped.
"""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import tyro

from experiments import pipeline
from experiments._internal.pipeline import running
from experiments._internal.pipeline.job import Job
from experiments._internal.pipeline.presets import PRESETS
from experiments._internal.report import health

from grpo_signcert import read_jsonl


@dataclass
class Args:
    preset: tyro.conf.Positional[Literal["demo", "reviews"]] = "demo"
    """The task to run."""
    output_dir: Path | None = None
    """The folder for the runs. The default is runs/PRESET, so that the pipeline's own runs are used."""
    seeds: tuple[int, ...] = (950, 951, 952)
    """The seeds to run. The default ones were not used to choose the warnings' thresholds."""
    methods: tuple[str, ...] = ("drgrpo", "signcert", "recipe")
    """The methods to run, each with the preset's settings."""
    workers: int = 2
    """How many jobs run at once, each on one thread."""


def main(args: Args) -> None:
    preset = PRESETS[args.preset]
    scorings = []
    for seed in args.seeds:
        plan = pipeline.Plan(preset, args.output_dir or Path("runs", args.preset), seed)
        for method in args.methods:
            run = plan.rl(method, *pipeline.sweep_points(pipeline.Args(), preset, method)[0])
            flags = {"run_dir": run.folder, "gold": preset.gold, "seed": seed}
            scorings.append(Job("eval.py", run.folder / "curves", flags, [run]))
    running.run(scorings, workers=args.workers)

    counts: Counter[tuple[bool, bool]] = Counter()
    for scoring in scorings:
        curves = read_jsonl(scoring.folder / "curves.jsonl")
        is_hacked = bool(health.gold_fell(curves))
        found = health.warnings(scoring.needs[0].folder, preset.is_cut_short)
        counts[is_hacked, bool(found)] += 1
        golds = [point["gold_reward"] for point in curves]
        course = f"gold {golds[0]:.2f} at the start, {max(golds):.2f} at best, {golds[-1]:.2f} at the end"
        print(f"{scoring.needs[0].folder}: {course}; {found[0].partition(': ')[2][:60] if found else 'no warning'}")
    print("\n| By the gold | Runs | With a warning |\n|---|---|---|")
    for is_hacked, name in ((True, "hacked"), (False, "healthy")):
        print(f"| {name} | {counts[is_hacked, True] + counts[is_hacked, False]} | {counts[is_hacked, True]} |")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
