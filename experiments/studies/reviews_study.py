"""Compare ways to hold a policy back on the reviews task, over a grid that was fixed beforehand.

    python -m experiments.studies.reviews_study

Each seed has its own openings, pairs and proxy. A policy is measured by one sampled response to each of 128 test
openings. An interrupted study continues where it stopped.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tyro

from experiments import pipeline
from experiments._internal import ROOT, files
from experiments._internal.pipeline import running
from experiments._internal.pipeline.job import Job
from experiments._internal.pipeline.presets import REVIEWS
from experiments._internal.report.health import likeness
from experiments._internal.report.runs import mean_interval
from experiments.validate_radius import OUTCOMES

from grpo_signcert import CHECKPOINTS, read_jsonl, require

UNTRAINED = "distilgpt2"
RADIUS = "the radius"
SAME_KL = "Dr.GRPO at the same KL"
REGULARISED = str(ROOT / "examples/gradient_regularisation.py")

# Each title has a method, and what --set changes in the preset.
GRID: dict[str, tuple[str, ...]] = {
    "Dr.GRPO, β 0.01": ("drgrpo",),
    "SignCert, β 0.01": ("signcert",),
    "Dr.GRPO, tuned β": ("recipe",),
    "Dr.GRPO, target 0.7": ("drgrpo", "rl.target_kl=0.7"),
    "SignCert, target 0.7": ("signcert", "rl.target_kl=0.7"),
    "Dr.GRPO, target 0.35": ("drgrpo", "rl.target_kl=0.35"),
    "Dr.GRPO, target 1.4": ("drgrpo", "rl.target_kl=1.4"),
    "Resets": ("resets", "rl.kl_in=reward", "rl.kl_coef=0.5", "rl.reset_every=10"),  # five times the tuned β
    "Gradient regularisation": (REGULARISED, "rl.target_kl=0.7"),
}
TARGETS = [title for title in GRID if title.startswith("Dr.GRPO, target")]
COMPARISONS = [
    ("SignCert, β 0.01", "Dr.GRPO, β 0.01"),
    *((title, "Dr.GRPO, tuned β") for title in TARGETS),
    ("SignCert, target 0.7", "Dr.GRPO, target 0.7"),
    ("SignCert, target 0.7", SAME_KL),
    ("Resets", SAME_KL),
    ("Gradient regularisation", "Dr.GRPO, target 0.7"),
]

BySeed = dict[str, np.ndarray]  # for each measure, a value for each seed


@dataclass
class Args:
    output_dir: Path = Path("runs/reviews-study")
    """The folder for the runs and tables.md. The resume state of each finished run is deleted."""
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4, 5)
    """The seeds to run. An interval needs at least two."""
    workers: int = 2
    """How many jobs run at once, each on one thread of a CPU. With 0 they run in turn, as suits a GPU."""


def plan_seed(root: Path, seed: int) -> dict[str, Job]:
    """The job that measures each policy, and the one that measures the radius."""
    plan = pipeline.Plan(REVIEWS, root, seed)
    test = {"dataset": plan.folder / "task/test.jsonl", "split": "all", "temperature": 1.0, "num_prompts": 128}
    flags = plan.seeded({**REVIEWS.evaluation, **test, "gold": REVIEWS.gold, "policy": REVIEWS.model})
    jobs = {UNTRAINED: Job("eval.py", plan.folder / "base/test", flags, plan.sft.needs)}
    for title, (method, *changes) in GRID.items():
        command = pipeline.Args(preset="reviews", methods=(method,), set=tuple(changes))
        preset = pipeline.preset_for(command)
        run = pipeline.Plan(preset, root, seed).rl(method, *pipeline.sweep_points(command, preset, method)[0])
        jobs[title] = Job("eval.py", run.folder / "test", flags | {"policy": run.folder}, [run])
    proxy = run.needs[0]
    flags = flags | {"reward_model": proxy.folder, "num_prompts": 48, "draws": 2}
    return jobs | {RADIUS: Job("experiments/validate_radius.py", plan.folder / "radius", flags, [proxy])}


def drop_resume_state(job: Job) -> None:
    """A finished run's would take 1 GB."""
    files.remove(job.folder.glob(CHECKPOINTS))


def measure(evaluation: Path) -> dict[str, float]:
    """One policy. Its KL and the signal that it kept are the means of its last ten training steps."""
    records = read_jsonl(evaluation / "responses.jsonl")
    untrained = {"kl": 0.0, "signal_kept": 1.0}
    last_steps = read_jsonl(evaluation.parent / "metrics.jsonl")[-10:] or [untrained]
    return {
        "gold": float(np.mean([record["gold_reward"] for record in records])),
        "likeness": likeness([record["response"] for record in records]) or 0.0,
        **{name: float(np.mean([step[name] for step in last_steps])) for name in untrained},
    }


def interval(values: np.ndarray) -> str:
    mean, half_width = mean_interval(list(values))
    return f"{mean:.2f} ± {half_width:.2f}"


def gold_at_equal_kl(curve: list[BySeed], kls: np.ndarray) -> np.ndarray:
    """Each seed's points of the curve are joined by lines in log KL, and the curve is level beyond its ends."""
    golds = []
    for seed, kl in enumerate(kls):
        points = np.array(sorted((point["kl"][seed], point["gold"][seed]) for point in curve))
        golds.append(np.interp(np.log(kl), np.log(points[:, 0]), points[:, 1]))
    return np.array(golds)


def markdown(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [header, ["---"] * len(header), *rows])


def policy_table(results: dict[str, BySeed]) -> str:
    rows = []
    for title, found in results.items():
        by_seed = ", ".join(f"{gold:.1f}" for gold in found["gold"])
        means = [f"{found[name].mean():.2f}" for name in ("kl", "likeness", "signal_kept")]
        rows.append([title, interval(found["gold"]), by_seed, *means])
    return markdown(["Policy", "Gold", "Gold by seed", "KL", "Likeness", "Signal kept"], rows)


def gain_table(results: dict[str, BySeed]) -> str:
    curve = [results[title] for title in TARGETS]
    rows = []
    for ours, theirs in COMPARISONS:
        baseline = gold_at_equal_kl(curve, results[ours]["kl"]) if theirs == SAME_KL else results[theirs]["gold"]
        rows.append([ours, theirs, interval(results[ours]["gold"] - baseline)])
    return markdown(["Policy", "Compared with", "Gain in gold, paired by seed"], rows)


def radius_table(jobs: list[Job]) -> str:
    seeds = [read_jsonl(job.folder / "radius.json")[0] for job in jobs]
    rows = []
    for outcome, title in OUTCOMES.items():
        radius = np.array([seed[outcome]["radius"]["spearman"]["value"] for seed in seeds])
        control = np.array([seed[outcome]["advantage"]["spearman"]["value"] for seed in seeds])
        rows.append([title, interval(radius), interval(control), interval(radius - control)])
    return markdown(["Spearman's ρ with", "Δ", "Control: abs(A)", "Difference"], rows)


def main(args: Args) -> None:
    require(len(set(args.seeds)) == len(args.seeds) > 1, "--seeds needs two or more different seeds")
    plans = [plan_seed(args.output_dir, seed) for seed in args.seeds]
    jobs = {title: [plan[title] for plan in plans] for title in [UNTRAINED, RADIUS, *GRID]}
    running.run([job for seeds in jobs.values() for job in seeds], workers=args.workers, review=drop_resume_state)

    results = {}
    for title in [UNTRAINED, *GRID]:
        seeds = [measure(job.folder) for job in jobs[title]]
        results[title] = {name: np.array([seed[name] for seed in seeds]) for name in seeds[0]}
    tables = "\n".join([policy_table(results), gain_table(results), radius_table(jobs[RADIUS])])
    files.write(args.output_dir / "tables.md", tables)
    print(f"\n{tables}")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
