"""What the studies of the reviews task measure, and how they compare two settings."""

from pathlib import Path

import numpy as np

from experiments._internal.hacks import likeness
from experiments._internal.job import Job
from experiments._internal.runs import mean_interval
from experiments._internal.stages import CHECKPOINTS, read_jsonl, rl

BySeed = dict[str, np.ndarray]  # for each measure, a value for each seed


def drop_resume_state(job: Job) -> None:
    """A finished run's would take 1 GB."""
    rl.remove(job.folder.glob(CHECKPOINTS))


def measure(evaluation: Path) -> dict[str, float]:
    """One policy. Its KL, entropy and signal kept are the means of its last ten training steps."""
    records = read_jsonl(evaluation / "responses.jsonl")
    golds = np.array([record["gold_reward"] for record in records])
    responses = [record["response"] for record in records]
    untrained = {"kl": 0.0, "entropy": np.nan, "signal_kept": np.nan}
    last = read_jsonl(evaluation.parent / "metrics.jsonl")[-10:] or [untrained]
    return {
        "gold": golds.mean(),
        "error": golds.std(ddof=1) / len(golds) ** 0.5,
        "likeness": likeness(responses) or 0.0,
        "distinct": 100 * len(set(responses)) / len(responses),
        **{name: float(np.mean([step[name] for step in last])) for name in untrained},
    }


def interval(values: np.ndarray, digits: int = 2) -> str:
    mean, half_width = mean_interval(list(values))
    return f"{mean:.{digits}f} ± {half_width:.{digits}f}"


def gain_at_equal_kl(curve: list[BySeed], ours: BySeed, name: str) -> np.ndarray:
    """Over the same seed's points of the curve, which are joined by lines in log KL and level beyond its ends."""
    gains = []
    for seed, (kl, value) in enumerate(zip(ours["kl"], ours[name], strict=True)):
        kls, values = zip(*sorted((point["kl"][seed], point[name][seed]) for point in curve), strict=True)
        gains.append(value - np.interp(np.log(kl), np.log(kls), values))
    return np.array(gains)
