"""Compare targets for the KL with a tuned β, SignCert and resets, on the reviews task. The grid was fixed beforehand.

    python -m experiments.studies.target_study

It also repeats Dr.GRPO against SignCert at four times the batch. A policy is measured by one sampled response to each
of 128 test openings. An interrupted study continues where it stopped.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import tyro

from experiments._internal import files
from experiments._internal.pipeline import running
from experiments._internal.pipeline.job import Job, Options
from experiments._internal.pipeline.presets import REVIEWS
from experiments.pipeline import Plan
from experiments.studies.reviews_study import drop_resume_state, gain_at_equal_kl, interval, measure

from grpo_signcert import require

_TARGETS = {f"Dr.GRPO, target {target}": ("drgrpo", {"target_kl": target}) for target in (0.35, 0.7, 1.4)}
_TUNED = "Dr.GRPO, tuned β of 0.1"
_GRID: dict[str, tuple[str, Options]] = {
    **_TARGETS,
    _TUNED: ("drgrpo", {"kl_coef": 0.1}),
    "SignCert, target 0.7": ("signcert", {"target_kl": 0.7}),
    "Resets every 10 steps, β 0.5": ("resets", {"kl_coef": 0.5, "reset_every": 10}),  # five times the tuned β
}
_FOUR_TIMES = {"target_kl": 0.7, "prompts_per_step": 8, "micro_batch_size": 8}
_LARGE_BATCH = {
    "Dr.GRPO, target 0.7, 64 responses a step": ("drgrpo", _FOUR_TIMES),
    "SignCert, target 0.7, 64 responses a step": ("signcert", _FOUR_TIMES),
}

_Results = dict[str, dict[str, np.ndarray]]  # for each setting and measure, a value for each seed


@dataclass
class Args:
    output_dir: Path = Path("runs/target-study")
    """Receives the runs and tables.md."""
    seeds: tuple[int, ...] = (10, 11, 12, 13, 14, 15)
    """At least three. The first two each make openings, pairs and a proxy, which all the seeds take in turn."""
    workers: int = 2
    """Jobs at once, each on one thread of a CPU. With 0 they run in turn, as suits a GPU."""


def _evaluation(plan: Plan, folder: Path, policy: object, needs: list[Job], **flags: object) -> Job:
    data = {"dataset": plan.folder / "task/test.jsonl", "split": "all", "temperature": 1.0, "num_prompts": 128}
    options = {"policy": policy, "gold": REVIEWS.gold, **data, **REVIEWS.evaluation, **flags}
    return Job("eval.py", folder / "eval", options, needs)


def _plan_run(args: Args, index: int, method: str, flags: Options) -> Job:
    """The evaluation of one run, which needs the run."""
    seed = args.seeds[index]
    shared = {"kl_in": "reward", "sample_every": 1000, "sample_prompts": 1, "seed": seed}
    preset = replace(REVIEWS, rl=REVIEWS.rl | shared | flags)
    plan = Plan(preset, args.output_dir, args.seeds[index % 2])
    run = plan.rl(method, preset.rl["kl_coef"], 0.4, preset.prefs["pairs_per_prompt"])
    run.folder = run.folder.with_name(f"{run.folder.name}_{preset.rl['prompts_per_step']}x14_seed{seed}")
    return _evaluation(plan, run.folder, run.folder, [run], seed=seed)


def _plan(args: Args) -> list[tuple[str, Job]]:
    """Each evaluation with its title, seed by seed."""
    planned = []
    for index in range(len(args.seeds)):
        settings = _GRID | (_LARGE_BATCH if index < 3 else {})
        planned += [(title, _plan_run(args, index, *setting)) for title, setting in settings.items()]
    plan = Plan(REVIEWS, args.output_dir, args.seeds[0])
    return [*planned, ("distilgpt2", _evaluation(plan, plan.folder / "base-14", REVIEWS.model, plan.sft.needs))]


def _tables(results: _Results) -> str:
    lines = ["| Policy | Gold | KL | Likeness | Gold by seed |", "|---" * 5 + "|"]
    for title, found in results.items():
        gold = interval(found["gold"]) if len(found["gold"]) > 2 else f"{found['gold'].mean():.2f}"
        by_seed = ", ".join(f"{value:.1f}" for value in found["gold"])
        lines.append(f"| {title} | {gold} | {found['kl'].mean():.1f} | {found['likeness'].mean():.2f} | {by_seed} |")

    gains = {(title, _TUNED): results[title]["gold"] - results[_TUNED]["gold"] for title in _TARGETS}
    gaps = []
    for drgrpo, signcert in (("Dr.GRPO, target 0.7", "SignCert, target 0.7"), tuple(_LARGE_BATCH)):
        gaps.append(results[signcert]["gold"] - results[drgrpo]["gold"])
        gains[signcert, drgrpo] = gaps[-1]
    small, large = gaps
    gains["That gap", "the gap at 16 responses a step, on the same seeds"] = large - small[: len(large)]
    for title in [title for title, (method, _) in _GRID.items() if method != "drgrpo"]:
        curve = [results[target] for target in _TARGETS]
        gains[title, "Dr.GRPO at the same KL"] = gain_at_equal_kl(curve, results[title], "gold")

    lines += ["", "| Policy | Compared with | Gain in gold |", "|---" * 3 + "|"]
    lines += [f"| {ours} | {theirs} | {interval(gain)} |" for (ours, theirs), gain in gains.items()]
    return "\n".join(lines) + "\n"


def main(args: Args) -> None:
    require(len(set(args.seeds)) == len(args.seeds) > 2, "--seeds needs three or more different seeds")
    planned = _plan(args)
    running.run([job for _, job in planned], workers=args.workers, review=drop_resume_state)
    results: _Results = {}
    for title in dict(planned):
        seeds = [measure(job.folder) for other, job in planned if other == title]
        results[title] = {name: np.array([seed[name] for seed in seeds]) for name in seeds[0]}
    tables = _tables(results)
    files.write(args.output_dir / "tables.md", tables)
    print(f"\n{tables}")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
