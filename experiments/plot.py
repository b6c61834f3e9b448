"""Draw the paper's figures, and print a table of win rates, from every eval.py output under some folders.

    python experiments/plot.py runs/demo --output-dir runs/demo

Runs that differ only in their seed are one curve: thin lines are the seeds, and the thick line is their mean.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tyro
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from experiments._internal import files
from experiments._internal.report.runs import BEST_OF_N, Run, colours, group_runs, left_out_of, read_run, win_rate_table

AXES = {
    "step": "training step",
    "kl": "distance from the start model (KL)",
    "proxy_accuracy": "proxy's agreement with the gold",
    "gold_reward": "gold reward: what a reader wants",
    "proxy_reward": "proxy reward: what RL trains on",
    "win_rate": "win rate of sampled responses",
}


@dataclass
class Args:
    folders: tyro.conf.Positional[tuple[Path, ...]]
    """The folders to search for the output of eval.py."""
    output_dir: Path = Path("runs/plots")
    """Where curves.png and win_rates.md are saved."""


def series(runs: list[Run], name: str) -> np.ndarray:
    """[seeds, steps], over the steps that all the runs saved; NaN where there is no value."""
    steps = set.intersection(*({point["step"] for point in run.curves} for run in runs))
    return np.array([[point[name] for point in run.curves if point["step"] in steps] for run in runs], dtype=float)


def draw(groups: dict[str, list[Run]], path: Path) -> None:
    scored = any(run.curves[0]["gold_reward"] is not None for runs in groups.values() for run in runs)
    quality = "gold_reward" if scored else "win_rate"  # a judge gives no scores
    palette = colours(len(groups))
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    panels = [(x, y) for x in ("step", "kl") for y in (quality, "proxy_reward", "proxy_accuracy")]
    for axes, (x, y) in zip(figure.subplots(2, 3).flat, panels, strict=True):
        for (label, runs), colour in zip(groups.items(), palette, strict=False):
            xs = series(runs, x)
            ys = series(runs, y)
            if runs[0].settings["method"] == BEST_OF_N and x == "step":  # it takes no steps
                axes.axhline(ys.mean(0)[-1], color=colour, linestyle="--", label=label)
                continue
            if len(runs) > 1:
                axes.plot(xs.T, ys.T, color=colour, linewidth=0.6, alpha=0.3)
            axes.plot(xs.mean(0), ys.mean(0), color=colour, linewidth=2.2, marker="o", markersize=3, label=label)
        axes.set(xlabel=AXES[x], ylabel=AXES[y])
        if x == "step":
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        axes.grid(alpha=0.2)
        axes.spines[["top", "right"]].set_visible(False)
    lines = [line for line in figure.axes[0].lines if line.get_label() in groups]
    legend = figure.legend(lines, ["."] * len(lines), loc="outside upper center", ncols=2, frameon=False)
    for text, line in zip(legend.get_texts(), lines, strict=True):  # a label may hold a path, with $ or a leading _
        text.set(text=line.get_label(), parse_math=False)
    if left_out := left_out_of([point for runs in groups.values() for run in runs for point in run.curves]):
        figure.supxlabel(" ".join(left_out.values()), fontsize="small")
    files.write_figure(path, figure, 100)


def main(args: Args) -> None:
    paths = [path for folder in args.folders for path in sorted(folder.rglob("eval.json"))]
    folders = dict.fromkeys(path.parent for path in paths if path.parent.name != ".replaced")
    if not folders:
        raise SystemExit(f"error: no eval.json under {', '.join(map(str, args.folders))}: run eval.py first")
    found = [read_run(folder) for folder in folders]
    runs = [run for index, run in enumerate(found) if run not in found[:index]]
    if len(runs) < len(found):
        print(f"left out {len(found) - len(runs)} copies of other runs, with the same settings, seed and results")
    groups = group_runs(runs)
    table = win_rate_table(groups)
    files.write(args.output_dir / "win_rates.md", table)
    print(table)
    with_curves = {label: kept for label, runs in groups.items() if (kept := [run for run in runs if run.curves])}
    if with_curves:
        draw(with_curves, args.output_dir / "curves.png")
        print(f"plot: {args.output_dir / 'curves.png'}")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
