"""Compare methods on the demo task: tune each on some seeds with the same budget, then report it on others.

    python experiments/study.py --workers 2

It prints the tables of docs/results.md and draws their figure. An interrupted study continues where it stopped.
"""

import itertools
import sys
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

import tyro

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from experiments import jobs, plot
from experiments.pipeline import Plan
from experiments.presets import DEMO

Setting = tuple[str, float, float | None]  # method, β, strength

# Six settings each. Dr.GRPO spends them all on β; the others cross three values of β with two strengths.
BETAS = (0.01, 0.2, 0.8)
STRENGTHS = {"signcert": (0.2, 0.4), "uwo": (0.5, 2), "bspo": (1e-4, 1e-2), "advpo": (1, 15), "global": (0.1, 0.5)}
GRIDS: dict[str, list[Setting]] = {
    "drgrpo": [("drgrpo", beta, None) for beta in (0.01, 0.1, 0.2, 0.4, 0.8, 1.6)],
    **{method: list(itertools.product([method], BETAS, values)) for method, values in STRENGTHS.items()},
}
VARIANTS = ("signcert-clamp", "signcert-batch", "feature", "reinforce", "grpo", "shared", "full")  # not tuned


@dataclass
class Args:
    output_dir: Path = Path("runs/study")
    """Receives the runs, tables.md and curves.png."""
    tuning_seeds: tuple[int, ...] = (10, 11)
    """Choose each method's setting."""
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4)
    """Are reported."""
    workers: int = 2
    """Jobs at once, each on one thread."""


def evaluate(args: Args, settings: list[Setting], seeds: tuple[int, ...]) -> dict[Setting, list[Path]]:
    """Run what is missing, and return each setting's evaluation folders."""
    plans = [Plan(DEMO, args.output_dir, seed) for seed in seeds]
    wanted = {
        setting: [
            plan.evaluation(plan.sft if setting[0] == "sft" else plan.rl(*setting, DEMO.prefs["pairs_per_prompt"]))
            for plan in plans
        ]
        for setting in settings
    }
    jobs.run(list(itertools.chain(*wanted.values())), workers=args.workers)
    return {setting: [job.folder for job in found] for setting, found in wanted.items()}


def final_gold(folders: list[Path]) -> list[float]:
    return [plot.read_run(folder).curves[-1]["gold_reward"] for folder in folders]


def label(setting: Setting) -> str:
    method, beta, strength = setting
    return f"{plot.NAMES.get(method, method)}, β {beta:g}" + ("" if strength is None else f", {strength:g}")


def cell(values: list[float], digits: int = 2) -> str:
    mean, half_width = plot.mean_interval(values)
    return f"{mean:.{digits}f} ± {half_width:.{digits}f}"


def paired_gain(folders: list[Path], control: list[Path]) -> str:
    gains = [ours - theirs for ours, theirs in zip(final_gold(folders), final_gold(control), strict=True)]
    return "" if folders == control else cell(gains)


def result_row(name: str, folders: list[Path], controls: list[list[Path]]) -> str:
    runs = [plot.read_run(folder) for folder in folders]
    cells = [
        name,
        cell(final_gold(folders)),
        *(paired_gain(folders, control) for control in controls),
        cell([max(point["gold_reward"] for point in run.curves) for run in runs]),
        cell([100 * run.summary["win_rate"] for run in runs], 0),
        cell([run.curves[-1]["kl"] for run in runs], 1),
        cell([100 * fmean(p["proxy_accuracy"] for p in run.curves if p["num_pairs"]) for run in runs], 0),
    ]
    return "| " + " | ".join(cells) + " |"


def main(args: Args) -> None:
    if set(args.seeds) & set(args.tuning_seeds) or len(args.seeds) < 2:
        raise SystemExit("error: --seeds needs two or more seeds, none of them among --tuning-seeds")
    tuning = evaluate(args, list(itertools.chain(*GRIDS.values())), args.tuning_seeds)
    scores = {setting: fmean(final_gold(folders)) for setting, folders in tuning.items()}
    best = {method: max(grid, key=scores.__getitem__) for method, grid in GRIDS.items()}

    beta, quantile = DEMO.rl["kl_coef"], DEMO.rl["quantile"]
    sft = ("sft", 0.0, None)
    defaults: list[Setting] = [("drgrpo", beta, None), ("signcert", beta, quantile)]
    same_beta = sorted({("drgrpo", setting[1], None) for setting in best.values()} - {best["drgrpo"]})
    reported = [*best.values(), *same_beta, *defaults, *((method, beta, quantile) for method in VARIANTS)]
    results = evaluate(args, [sft, *reported], args.seeds)

    before = [plot.read_run(folder).curves[0] for folder in results[best["drgrpo"]]]
    sft_wins = [100 * plot.read_run(folder).summary["win_rate"] for folder in results[sft]]
    lines = [
        "| Method | Final gold | Gain, same β | Gain, tuned | Peak gold | Win rate, % | KL | Proxy accuracy, % |",
        "|---" * 8 + "|",
        f"| SFT | {cell([point['gold_reward'] for point in before])} | | | | {cell(sft_wins, 0)} | 0 | "
        f"{cell([100 * point['proxy_accuracy'] for point in before], 0)} |",
    ]
    for setting in dict.fromkeys(reported):
        controls = [results["drgrpo", setting[1], None], results[best["drgrpo"]]]
        lines.append(result_row(label(setting) + " (tuned)" * (setting in best.values()), results[setting], controls))
    lines += ["", "| Method | Final gold on the tuning seeds, by β/strength |", "|---|---|"]
    for method, grid in GRIDS.items():
        tried = ("/".join(f"{value:g}" for value in s[1:] if value is not None) + f": {scores[s]:.2f}" for s in grid)
        lines.append(f"| {plot.NAMES.get(method, method)} | {'; '.join(tried)} |")
    (args.output_dir / "tables.md").write_text("\n".join(lines) + "\n")
    print("\n".join(lines))
    shown = [*defaults, best["drgrpo"], best["signcert"]]
    runs = [plot.read_run(folder) for setting in dict.fromkeys(shown) for folder in results[setting]]
    plot.draw(plot.group_runs(runs), args.output_dir / "curves.png")
    print(f"plot: {args.output_dir / 'curves.png'}")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
