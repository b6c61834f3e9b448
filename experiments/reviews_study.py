"""Compare Dr.GRPO and SignCert on the reviews task, over a grid that was fixed beforehand. Nothing is tuned.

    python experiments/reviews_study.py

Each seed has its own openings, pairs and proxy. A policy is measured by one sampled response to each of 400 test
openings. An interrupted study continues where it stopped.
"""

import sys
from dataclasses import dataclass, replace
from pathlib import Path

import tyro

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import eval as stage
from experiments import jobs
from experiments.jobs import Job
from experiments.pipeline import Plan
from experiments.presets import REVIEWS

# Method, KL form and β. SignCert has the paper's q = 0.4. It shrinks the advantages, so a smaller β gives it the
# same KL; these values were chosen on seed 900, by the KL alone.
_GRID = [
    ("drgrpo", "loss", 0.01),
    ("signcert", "loss", 0.01),
    *(("drgrpo", "reward", beta) for beta in (0.03, 0.1, 0.3)),
    *(("signcert", "reward", beta) for beta in (0.006, 0.02, 0.06)),
]
_PRESET = replace(REVIEWS, rl=REVIEWS.rl | {"sample_every": 1000, "sample_prompts": 1})


@dataclass
class Args:
    output_dir: Path = Path("runs/reviews-study")
    """Receives the runs, tables.md and curves.png."""
    seeds: tuple[int, ...] = (1, 2, 3, 4)
    """At least two."""
    workers: int = 2
    """Jobs at once, each on one thread of a CPU. With 0 they run in turn, as suits a GPU."""


def _on_test_openings(plan: Plan, script: str, folder: Path, needs: list[Job], **flags: object) -> Job:
    data = {"dataset": plan.folder / "task/test.jsonl", "split": "all", "gold": _PRESET.gold, "temperature": 1.0}
    return Job(script, folder, plan.seeded({**data, **_PRESET.evaluation, **flags}), needs)


def _plan_seed(root: Path, seed: int) -> dict[object, Job]:
    plan = Plan(_PRESET, root, seed)
    pairs = _PRESET.prefs["pairs_per_prompt"]
    base = _PRESET.model
    found: dict[object, Job] = {}
    for method, kl_in, beta in _GRID:
        run = plan.rl(method, beta, 0.4, pairs, kl_in=kl_in)
        found[method, kl_in, beta] = _on_test_openings(plan, "eval.py", run.folder / "eval", [run], policy=run.folder)
    proxy = run.needs[0]
    found["base"] = _on_test_openings(plan, "eval.py", plan.folder / "base/eval", plan._start_needs, policy=base)
    flags = {"policy": base, "reward_model": proxy.folder, "num_prompts": 64, "draws": 3}
    found["radius"] = _on_test_openings(
        plan, "experiments/validate_radius.py", plan.folder / "radius", [proxy], **flags
    )
    return found


def _drop_resume_state(job: Job) -> None:
    """A finished run's would take 1 GB."""
    stage.remove(job.folder.glob("checkpoint-*"))


def main(args: Args) -> None:
    stage.require(len(args.seeds) > 1, "--seeds needs two or more seeds")
    plans = [_plan_seed(args.output_dir, seed) for seed in args.seeds]
    jobs.run([job for plan in plans for job in plan.values()], workers=args.workers, review=_drop_resume_state)


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
