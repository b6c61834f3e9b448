"""Compare Dr.GRPO and SignCert on the reviews task, over a grid that was fixed beforehand. Nothing is tuned.

    python -m experiments.studies.reviews_study

Each seed has its own openings, pairs and proxy. A policy is measured by one sampled response to each of 300 test
openings. An interrupted study continues where it stopped.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import tyro
from matplotlib.figure import Figure

from experiments import plot
from experiments._internal import files
from experiments._internal.files import remove
from experiments._internal.pipeline import running
from experiments._internal.pipeline.job import Job
from experiments._internal.pipeline.presets import REVIEWS
from experiments._internal.report.health import likeness
from experiments._internal.report.runs import COLOURS, NAMES, mean_interval
from experiments.pipeline import Plan
from experiments.validate_radius import OUTCOMES

from grpo_signcert import CHECKPOINTS, read_jsonl, require

# ---- What the studies measure, and how they compare two settings ----


BySeed = dict[str, np.ndarray]  # for each measure, a value for each seed


def drop_resume_state(job: Job) -> None:
    """A finished run's would take 1 GB."""
    remove(job.folder.glob(CHECKPOINTS))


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


# ---- The grid ----


# Method, KL form and β. SignCert has the paper's q = 0.4. It shrinks the advantages, so a smaller β gives it the
# same KL; these values were chosen on seed 900, by the KL alone.
_GRID = [
    ("drgrpo", "loss", 0.01),
    ("signcert", "loss", 0.01),
    *(("drgrpo", "reward", beta) for beta in (0.03, 0.1, 0.3)),
    *(("signcert", "reward", beta) for beta in (0.006, 0.02, 0.06)),
]
_PRESET = replace(REVIEWS, rl=REVIEWS.rl | {"sample_every": 1000, "sample_prompts": 1})

_Setting = tuple[str, str, float] | str  # a point of the grid, or "base"
_Results = dict[_Setting, dict[str, np.ndarray]]  # for each setting and measure, a value for each seed


@dataclass
class Args:
    output_dir: Path = Path("runs/reviews-study")
    """Receives the runs, tables.md and curves.png."""
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4, 5)
    """At least two."""
    workers: int = 2
    """Jobs at once, each on one thread of a CPU. With 0 they run in turn, as suits a GPU."""


def _on_test_openings(plan: Plan, script: str, folder: Path, needs: list[Job], **flags: object) -> Job:
    data = {"dataset": plan.folder / "task/test.jsonl", "split": "all", "gold": _PRESET.gold, "temperature": 1.0}
    return Job(script, folder, plan.seeded({**data, **_PRESET.evaluation, "num_prompts": 300, **flags}), needs)


def _plan_seed(root: Path, seed: int) -> dict[object, Job]:
    plan = Plan(_PRESET, root, seed)
    pairs = _PRESET.prefs["pairs_per_prompt"]
    base = _PRESET.model
    found: dict[object, Job] = {}
    for method, kl_in, beta in _GRID:
        run = plan.rl(method, beta, 0.4, pairs, kl_in=kl_in)
        found[method, kl_in, beta] = _on_test_openings(plan, "eval.py", run.folder / "eval", [run], policy=run.folder)
    proxy = run.needs[0]
    found["base"] = _on_test_openings(plan, "eval.py", plan.folder / "base/eval", plan.sft.needs, policy=base)
    flags = {"policy": base, "reward_model": proxy.folder, "num_prompts": 48, "draws": 2}
    found["radius"] = _on_test_openings(
        plan, "experiments/validate_radius.py", plan.folder / "radius", [proxy], **flags
    )
    return found


def _title(setting: _Setting) -> str:
    return "distilgpt2" if isinstance(setting, str) else f"{NAMES[setting[0]]}, β {setting[2]:g} in the {setting[1]}"


def _gain_at_equal_kl(results: _Results, setting: _Setting, name: str) -> np.ndarray:
    """Over the same seed's Dr.GRPO with the KL in the reward, joined by lines in log KL and level beyond its ends."""
    curve = [results[key] for key in _GRID if key[:2] == ("drgrpo", "reward")]
    return gain_at_equal_kl(curve, results[setting], name)


def _tables(results: _Results, plans: list[dict[object, Job]]) -> str:
    lines = ["| Policy | Gold | KL | Entropy | Likeness | Distinct, % | Signal kept | Gold by seed |", "|---" * 8 + "|"]
    digits = {"kl": 0, "entropy": 1, "likeness": 2, "distinct": 0, "signal_kept": 2}
    for setting, found in results.items():
        means = [f"{found[name].mean():.{places}f}".replace("nan", "") for name, places in digits.items()]
        by_seed = ", ".join(f"{gold:.1f}" for gold in found["gold"])
        cells = [_title(setting), interval(found["gold"]), *means, by_seed]
        lines.append("| " + " | ".join(cells) + " |")

    lines += ["", "| Policy | Compared with | Gain in gold | Change in likeness |", "|---" * 4 + "|"]
    for setting in _GRID[1:]:
        changes = [interval(results[setting][name] - results[_GRID[0]][name]) for name in ("gold", "likeness")]
        lines.append("| " + " | ".join([_title(setting), _title(_GRID[0]), *changes]) + " |")
    for setting in (setting for setting in _GRID if setting[0] == "signcert"):
        changes = [interval(_gain_at_equal_kl(results, setting, name)) for name in ("gold", "likeness")]
        lines.append("| " + " | ".join([_title(setting), "Dr.GRPO at the same KL", *changes]) + " |")

    lines += ["", "| Spearman's ρ with | Δ | Control: abs(A) | Difference |", "|---" * 4 + "|"]
    radii = [read_jsonl(plan["radius"].folder / "radius.json")[0] for plan in plans]
    for outcome, title in OUTCOMES.items():
        ours, control = (
            np.array([seed[outcome][name]["spearman"]["value"] for seed in radii]) for name in ("radius", "advantage")
        )
        lines.append("| " + " | ".join([title, *map(interval, (ours, control, ours - control))]) + " |")

    proxies = [read_jsonl(plan["radius"].needs[0].folder / "summary.json")[0] for plan in plans]
    errors = np.concatenate([results[setting]["error"] for setting in _GRID])
    lines += ["", "Held-out accuracy of the proxies: " + ", ".join(f"{p['held_out_accuracy']:.0%}" for p in proxies)]
    lines.append(
        f"Standard error of a trained policy's gold: {errors.mean():.2f} on average, {errors.max():.2f} at most"
    )
    return "\n".join(lines) + "\n"


def _draw(results: _Results, path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    titles = {"gold": "gold reward of sampled responses", "likeness": "likeness of responses to different openings"}
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        for method, colour in zip(("drgrpo", "signcert"), COLOURS, strict=False):
            for kl_in, style in (("reward", "o-"), ("loss", "s")):
                points = [results[key] for key in _GRID if key[:2] == (method, kl_in)]
                kl, values = (np.array([point[key] for point in points]) for key in ("kl", name))  # [β, seeds]
                label = f"{NAMES[method]}, " + ("the paper's β in the loss" if kl_in == "loss" else "KL in the reward")
                axes.plot(kl.flatten(), values.flatten(), style[0], color=colour, markersize=4, alpha=0.35)
                axes.plot(kl.mean(1), values.mean(1), style, color=colour, markersize=8, label=label)
        axes.plot(0, results["base"][name].mean(), "k*", markersize=10, label="distilgpt2")
        axes.set(xlabel=plot.AXES["kl"], ylabel=title)
        axes.grid(alpha=0.2)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    files.write_figure(path, figure, 100)


def main(args: Args) -> None:
    require(len(args.seeds) > 1, "--seeds needs two or more seeds")
    require(len(set(args.seeds)) == len(args.seeds), "--seeds names a seed twice")
    plans = [_plan_seed(args.output_dir, seed) for seed in args.seeds]
    running.run([job for plan in plans for job in plan.values()], workers=args.workers, review=drop_resume_state)
    results: _Results = {}
    settings: list[_Setting] = ["base", *_GRID]
    for setting in settings:
        seeds = [measure(plan[setting].folder) for plan in plans]
        results[setting] = {name: np.array([seed[name] for seed in seeds]) for name in seeds[0]}
    tables = _tables(results, plans)
    files.write(args.output_dir / "tables.md", tables)
    _draw(results, args.output_dir / "curves.png")
    print(f"\n{tables}\nplot: {args.output_dir / 'curves.png'}")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
