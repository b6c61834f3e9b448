"""The table of win rates."""

import numpy as np

from experiments._internal.runs import BEST_OF_N, Run
from experiments._internal.stages import Record


def mean_interval(values: list[float]) -> tuple[float, float]:
    """The mean, and half the width of its 95% Student interval."""
    degrees = len(values) - 1
    exact = {1: 12.706, 2: 4.303, 3: 3.182}
    t = exact.get(degrees) or 1.96 + 2.372 / degrees + 2.823 / degrees**2 + 2.556 / degrees**3  # within 0.01
    return float(np.mean(values)), t * float(np.std(values, ddof=1)) / len(values) ** 0.5


def left_out_of(points: list[Record]) -> dict[str, str]:
    """For each rate in some lines of curves.jsonl, a sentence on the cases that it leaves out."""
    counted = [point for point in points if "pairs_left_out" in point]  # older files have no such counts
    if not counted:
        return {}
    left, kept, unclear = (sum(point[name] for point in counted) for name in ("pairs_left_out", "num_pairs", "unclear"))
    return {
        "proxy_accuracy": f"The accuracy leaves out {left:,} of {left + kept:,} pairs as identical, tied or unclear.",
        "win_rate": f"The win rate leaves out {unclear:,} unclear verdicts.",
    }


def win_rate_cell(summaries: list[Record]) -> str:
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
    rows = [["Policy", "Seeds", "Win rate, % (95%)", "Gold reward", "Responses", "Left out as unclear"]]
    for label, runs in groups.items():
        summaries = [run.summary for run in runs if "win_rate" in run.summary]
        decoding = "sampled" if runs[0].summary.get("temperature") else "greedy"
        if runs[0].settings["method"] == BEST_OF_N:  # it has no greedy response
            summaries = [run.curves[-1] for run in runs]
            decoding = "sampled"
        if summaries:
            rewards = [summary["gold_reward"] for summary in summaries]
            reward = "no scores" if None in rewards else f"{np.mean(rewards):.2f}"
            unclear = str(sum(summary.get("unclear", 0) for summary in summaries))
            name = label.replace("|", "\\|")
            rows.append([name, str(len(summaries)), win_rate_cell(summaries), reward, decoding, unclear])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "".join("| " + " | ".join(map(str.ljust, row, widths)) + " |\n" for row in rows)
