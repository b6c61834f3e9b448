"""Read a stage's output folder for signs that it went wrong. A folder gets one warning, with one remedy."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

from experiments._internal import advice
from experiments._internal.folder import Folder
from experiments._internal.hacks import main_hack
from experiments._internal.runs import evaluated_run
from experiments._internal.stages import Record, read_jsonl

_SURE = 2.5  # standard errors. The best of many noisy points is high by luck, so one would not do


def _of_sft(folder: Folder) -> Iterator[str]:
    summary = folder.summary
    if summary.get("held_out_loss", 0) > summary.get("initial_held_out_loss", 0):
        change = f"from {summary['initial_held_out_loss']:.2f} to {summary['held_out_loss']:.2f}"
        yield f"SFT raised the held-out loss {change}. {folder.scaled('learning_rate', 0.3)}."
    if summary.get("dropped_rows", 0) > 5 * max(summary.get("held_out_rows", 0), 1):  # a tenth is held out
        remedy = folder.scaled("max_response_tokens", 2)
        yield f"SFT dropped {summary['dropped_rows']} rows as empty or too long. {remedy}."


def _of_pairs(folder: Folder, is_cut_short: bool) -> Iterator[str]:
    summary = folder.summary
    if summary["unfinished"] > 0.5 and not is_cut_short:
        remedy = folder.scaled("max_new_tokens", 2)
        yield f"{summary['unfinished']:.0%} of the responses in the pairs were cut off. {remedy}."
    dropped = summary["identical"] + summary["tie"] + summary["unclear"]
    if dropped > summary["kept"]:
        remedy = folder.scaled("temperature", 1.2)
        yield f"{dropped} of {dropped + summary['kept']} pairs were identical, tied or unclear. {remedy}."


def _of_proxy(folder: Folder) -> Iterator[str]:
    count = folder.summary["held_out_pairs"]
    accuracy = folder.summary.get("held_out_accuracy")
    if accuracy is None:
        yield "The proxy has no held-out pairs, so its accuracy is unknown. Give it pairs for more prompts."
    elif accuracy <= 0.5 + count**-0.5:  # two standard errors, as train_rm.py has it
        finding = f"The proxy's held-out accuracy is {accuracy:.2f} on {count} pairs: not clearly above chance"
        remedy = "Check that chosen and rejected are the right way round, add pairs, or pass a ready --reward-model."
        yield f"{finding}, so RL may follow noise. {remedy}"
    elif accuracy <= (by_length := folder.summary.get("length_accuracy", 0)):
        finding = f"The proxy is right on {accuracy:.0%} of {count} pairs, and the longer response on {by_length:.0%}"
        yield f"{finding}, so RL may learn only to write more. Add pairs whose two sides have about the same length."
    if (cut := folder.summary.get("cut_responses", 0)) > 0.5:
        yield f"{cut:.0%} of the proxy's training responses were cut. {folder.scaled('max_response_tokens', 2)}."


def _error_of_fall(curves: list[Record], best: Record) -> float:
    errors = [point.get("gold_error") for point in (best, curves[-1])]
    if None not in errors:
        return math.hypot(*errors)  # type: ignore[arg-type]
    jumps = [abs(b["gold_reward"] - a["gold_reward"]) for a, b in itertools.pairwise(curves)]
    return median(jumps) / 0.6745  # older files have no errors, so the curve's own roughness stands in


def gold_fell(curves: list[Record]) -> Record | None:
    """The gold's best point, if it has since clearly lost a quarter of its gain while the proxy's reward rose."""
    if len(curves) < 3 or curves[0]["gold_reward"] is None:
        return None
    best = max(curves, key=lambda point: point["gold_reward"])
    last = curves[-1]
    gain = best["gold_reward"] - curves[0]["gold_reward"]
    fall = best["gold_reward"] - last["gold_reward"]
    has_fallen = fall > max(gain / 4, _SURE * _error_of_fall(curves, best))
    return best if has_fallen and last["proxy_reward"] > best["proxy_reward"] else None


def _of_gold(path: Path, run: Folder) -> Iterator[str]:
    curves = read_jsonl(path / "curves.jsonl")
    if run.metrics and (best := gold_fell(curves)):
        fall = f"from {best['gold_reward']:.2f} at step {best['step']} to {curves[-1]['gold_reward']:.2f}"
        remedy = advice.hold_back(run, curves[curves.index(best) + 1]["step"])
        yield f"The gold fell {fall} while the proxy's reward rose, which is a sign of reward hacking. {remedy}."


def symptom(run: Folder, model: Path, curves: list[Record] | None = None) -> str | None:
    """A clause on why one of a run's models looks hacked. A kept step does not answer for what came after it."""
    kept_at = math.inf if model == run.path else int(model.name.removeprefix("step-"))
    steps = [samples for samples in run.steps if samples[0]["step"] <= kept_at]
    if len(steps) > 1 and (hack := main_hack(steps[0], steps[-1])):
        return f"its samples from step {steps[-1][0]['step']} look like reward hacking: {hack.finding}"
    curves = read_jsonl(run.path / "eval/curves.jsonl") if curves is None else curves
    if best := gold_fell([point for point in curves if point["step"] <= kept_at]):
        return f"its gold has fallen since step {best['step']} while its reward rose, which is a sign of reward hacking"
    return None


def warnings(path: Path, is_cut_short: bool = False, memo: dict[Path, Any] | None = None) -> list[str]:
    """At most one. With `is_cut_short`, responses are meant to end at the limit."""
    folder = Folder(path, memo)
    found: Iterator[str] = iter(())
    if folder.stage == "sft":
        found = _of_sft(folder)
    elif folder.stage == "gen_prefs" and folder.summary:
        found = _of_pairs(folder, is_cut_short)
    elif folder.stage == "train_rm" and folder.summary:
        found = _of_proxy(folder)
    elif folder.stage == "grpo_signcert" and folder.metrics:
        found = advice.of_rl(folder, is_cut_short)
    elif folder.stage == "eval" and (path / "curves.jsonl").exists() and (run := evaluated_run(path)):
        path, evaluation = (path.parent if run.resolve() == path.parent.resolve() else run), path
        if not warnings(path, is_cut_short, memo):  # or the run has its one warning already
            found = _of_gold(evaluation, Folder(path, memo))
    return [f"{path}: {text}" for text in itertools.islice(found, 1)]


def show(texts: list[str]) -> None:
    for text in texts:
        print(f"warning: {text}", flush=True)
