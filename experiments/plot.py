"""Draw the paper's figures, and print a table of win rates, from every eval.py output under some folders.

    python experiments/plot.py runs/demo --output-dir runs/demo

Runs that differ only in their seed are one curve: thin lines are the seeds, and the thick line is their mean.
"""

import json
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tyro
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

NAMES = {"drgrpo": "Dr.GRPO", "signcert": "SignCert", "uwo": "UWO", "bspo": "BSPO", "advpo": "AdvPO"}
NAMES |= {"ppo": "PPO", "ppo-signcert": "PPO with SignCert"}
AXES = {
    "step": "step",
    "kl": "KL from the start, nats per sequence",
    "proxy_accuracy": "proxy accuracy",
    "gold_reward": "gold reward of sampled responses",
    "proxy_reward": "proxy reward",
    "win_rate": "win rate of sampled responses",
}
SYMBOLS = {
    "kl_coef": "β=",
    "quantile": "q=",
    "eps": "ε=",
    "num_samples": "N=",
    "kl_in": "KL in ",
    "learning_rate": "lr=",
}
BEST_OF_N = "best-of-n"
INCIDENTAL = {"seed", "output_dir", "resume", "overwrite", "save_every", "track", "micro_batch_size", "vllm_memory"}
INCIDENTAL |= {"keep_every"}
COLOURS = ["#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"]


@dataclass
class Args:
    folders: tyro.conf.Positional[tuple[Path, ...]]
    """Searched for eval.json."""
    output_dir: Path = Path("runs/plots")
    """Receives curves.png and win_rates.md."""


@dataclass
class Run:
    settings: dict[str, Any]  # how the policy was trained, whatever its seed
    summary: dict[str, Any]
    curves: list[dict[str, Any]]


def _settings(trained: dict[str, Any], folder_name: str) -> dict[str, str]:
    """From a stage's args.json."""
    settings = {"method": "SFT" if trained["stage"] == "sft" else trained["stage"], **trained["args"]}
    if "kl_coef" in settings:
        settings.setdefault("kl_in", "loss")  # runs from before that flag
    if folder_name.startswith("calibrated"):
        settings["eps"] = "calibrated"  # its value differs by seed
    for name in ("convert", "lora_rank"):
        settings.setdefault(name, None)
    return {k: re.sub(r"seed-?\d+", "seed", str(v)) for k, v in settings.items() if k not in INCIDENTAL}


def read_run(folder: Path) -> Run:
    """From the output folder of eval.py."""
    evaluated = json.loads((folder / "args.json").read_text())["args"]
    source = evaluated["run_dir"] or evaluated["policy"] or "runs/grpo"
    records = [path / "args.json" for path in (Path(source), folder.parent) if (path / "args.json").exists()]
    trained = json.loads(records[0].read_text()) if records else {"stage": source, "args": {}}
    path = folder / "curves.jsonl"
    curves = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    summary = json.loads((folder / "eval.json").read_text()) | {"temperature": evaluated.get("temperature")}
    return Run(_settings(trained, folder.parent.name), summary, curves)


def label_of(run: Run, runs: list[Run]) -> str:
    """The method, its strength, and any setting in which runs of that method differ."""
    settings = run.settings
    method = settings["method"]
    peers = [other.settings for other in runs if other.settings["method"] == method]
    shown = {key for key, value in settings.items() if any(peer.get(key) != value for peer in peers)}
    shown |= {"num_samples"} if method == BEST_OF_N else {"kl_coef", "strength"}
    if method in ("signcert", "ppo-signcert"):
        shown -= {"eps", "quantile"}
        shown.add("quantile" if settings.get("eps", "None") == "None" else "eps")
    details = [SYMBOLS.get(key, f"{key}=") + value for key, value in settings.items() if key in shown]
    return " ".join([NAMES.get(method, method), *details])


def group_runs(runs: list[Run]) -> dict[str, list[Run]]:
    groups = defaultdict(list)
    for run in runs:
        groups[label_of(run, runs)].append(run)
    return groups


def mean_interval(values: list[float]) -> tuple[float, float]:
    """The mean, and half the width of its 95% Student interval."""
    degrees = len(values) - 1
    exact = {1: 12.706, 2: 4.303, 3: 3.182}
    t = exact.get(degrees) or 1.96 + 2.372 / degrees + 2.823 / degrees**2 + 2.556 / degrees**3  # within 0.01
    return float(np.mean(values)), t * float(np.std(values, ddof=1)) / len(values) ** 0.5


def win_rate_cell(summaries: list[dict[str, Any]]) -> str:
    """For one seed the interval is over prompts; for several, over seeds."""
    if any(summary["win_rate"] is None for summary in summaries):
        return "no references"
    percents = [100 * summary["win_rate"] for summary in summaries]
    if len(percents) > 1:
        mean, half_width = mean_interval(percents)
        return f"{mean:.1f} ± {half_width:.1f}"
    if interval := summaries[0].get("win_rate_interval"):
        return f"{percents[0]:.1f} ({100 * interval[0]:.1f} to {100 * interval[1]:.1f})"
    return f"{percents[0]:.1f}"


def win_rate_table(groups: dict[str, list[Run]]) -> str:
    rows = [["Policy", "Seeds", "Win rate, % (95%)", "Gold reward", "Responses"]]
    for label, runs in groups.items():
        summaries = [run.summary for run in runs if "win_rate" in run.summary]
        decoding = "sampled" if runs[0].summary.get("temperature") else "greedy"
        if runs[0].settings["method"] == BEST_OF_N:  # it has no greedy response
            summaries = [run.curves[-1] for run in runs]
            decoding = "sampled"
        if summaries:
            rewards = [summary["gold_reward"] for summary in summaries]
            reward = "no scores" if None in rewards else f"{np.mean(rewards):.2f}"
            rows.append([label, str(len(summaries)), win_rate_cell(summaries), reward, decoding])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "".join("| " + " | ".join(map(str.ljust, row, widths)) + " |\n" for row in rows)


def series(runs: list[Run], name: str) -> np.ndarray:
    """[seeds, steps], over the steps that all the runs saved; NaN where there is no value."""
    steps = set.intersection(*({point["step"] for point in run.curves} for run in runs))
    return np.array([[point[name] for point in run.curves if point["step"] in steps] for run in runs], dtype=float)


def _colours(count: int) -> list[str]:
    return COLOURS[:count] if count <= len(COLOURS) else list(map(to_hex, colormaps["turbo"](np.linspace(0, 1, count))))


def draw(groups: dict[str, list[Run]], path: Path) -> None:
    scored = any(run.curves[0]["gold_reward"] is not None for runs in groups.values() for run in runs)
    quality = "gold_reward" if scored else "win_rate"  # a judge gives no scores
    colours = _colours(len(groups))
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    panels = [(x, y) for x in ("step", "kl") for y in (quality, "proxy_reward", "proxy_accuracy")]
    for axes, (x, y) in zip(figure.subplots(2, 3).flat, panels, strict=True):
        for (label, runs), colour in zip(groups.items(), colours, strict=False):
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
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def main(args: Args) -> None:
    folders = dict.fromkeys(path.parent for folder in args.folders for path in sorted(folder.rglob("eval.json")))
    if not folders:
        raise SystemExit(f"error: no eval.json under {', '.join(map(str, args.folders))}: run eval.py first")
    groups = group_runs([read_run(folder) for folder in folders])
    args.output_dir.mkdir(parents=True, exist_ok=True)
    table = win_rate_table(groups)
    (args.output_dir / "win_rates.md").write_text(table)
    print(table)
    with_curves = {label: kept for label, runs in groups.items() if (kept := [run for run in runs if run.curves])}
    if with_curves:
        draw(with_curves, args.output_dir / "curves.png")
        print(f"plot: {args.output_dir / 'curves.png'}")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
