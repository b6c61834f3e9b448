"""Read finished runs from their folders, label each by its settings, and put their win rates in a table."""

import itertools
import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from experiments._internal import table
from experiments._internal.files import first_record
from experiments._internal.models import fingerprint
from experiments._internal.pipeline.code import RELEASED, RELEASED_BEFORE
from experiments._internal.pipeline.job import root_of
from experiments._internal.table import HARMLESS_FLAGS, stage_of

from grpo_signcert import Record, read_jsonl

# ---- Read finished runs from their folders, and label each by the settings that it was trained with ----


NAMES = {"drgrpo": "Dr.GRPO", "signcert": "SignCert", "uwo": "UWO", "bspo": "BSPO", "advpo": "AdvPO"}
NAMES |= {"ppo": "PPO", "ppo-signcert": "PPO with SignCert", "resets": "Dr.GRPO with resets", "best-of-n": "Best of N"}
PHRASES = {  # for the settings in a label
    "kl_coef": "β {}",
    "target_kl": "target KL {}",
    "extra_reward": "with {}",
    "quantile": "q {}",
    "eps": "ε {}",
    "num_samples": "up to {} samples",
    "kl_in": "KL in the {}",
    "max_steps": "{} steps",
}
BEST_OF_N = "best-of-n"
INCIDENTAL = HARMLESS_FLAGS | {"seed"}
COLOURS = ["#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"]


@dataclass
class Run:
    settings: Record  # how the policy was trained, whatever its seed
    summary: Record
    curves: list[Record]
    seed: int | None


def find_folders(root: Path) -> list[Path]:
    """The stages' output folders at or under `root`, less trials and what --overwrite has set aside."""
    found = []
    for path in sorted(root.rglob("args.json")):
        with suppress(SystemExit, AttributeError):  # another program's file
            parts = path.parent.relative_to(root).parts
            if "trial" not in parts[:-1] and ".replaced" not in parts and stage_of(first_record(path)):
                found.append(path.parent)
    return found


def saved_models(run: Path) -> list[Path]:
    """The steps that an RL run kept, in order, and then its final model."""
    steps = sorted((path for path in run.glob("step-*") if path.name[5:].isdigit()), key=lambda p: int(p.name[5:]))
    return [path for path in [*steps, run] if (path / "config.json").exists()]


def follow_move(path: str, record: Record, folder: Path) -> str:
    """A path in the args.json of `folder`, as it reads today if the pipeline's whole output folder has moved."""
    old = root_of(str(record["args"].get("output_dir", "")))
    return root_of(str(folder)) + path.removeprefix(old) if path.startswith(f"{old}seed-") else path


def settings_of(trained: Record, folder: Path) -> dict[str, str]:
    """From the args.json in a stage's folder."""
    stage = stage_of(trained)
    settings = {"method": "SFT" if stage is table.SFT else trained["stage"], **trained["args"]}
    if stage is table.RL and trained["stage"] != stage.name:  # a copy, which may have been edited
        settings["method"] = f"{trained['stage']}.py --method {settings['method']}"
    job = (read_jsonl(folder / "job.json") or [{}])[-1]
    if "own_method" in settings:
        name = settings.pop("own_method")
        settings["method"] = f"Own method {job.get('stage', name)}"
    if code := job.get("code") or trained.get("latest_code") or trained.get("fingerprints", {}).get("own_method"):
        code = RELEASED if code in RELEASED_BEFORE else code
        settings["code"] = code if job else "+".join(x[:6] for x in trained.get("last_step_by_code", [f"{code}"]))
    if "functions" in job:
        settings["functions"] = job["functions"]
    if "kl_coef" in settings:
        for name in ("kl_in", "update_epochs", "num_minibatches", "clip_low", "clip_high"):  # older runs lack them
            settings.setdefault(name, getattr(table.RL.args, name))
    for name in ("kl_coef", "kl_in") if settings.get("target_kl") else ("target_kl",):  # the run did not use these
        settings.pop(name, None)
    if rules := settings.pop("extra_reward", None):
        settings["extra_reward"] = " ".join(rules)
    if folder.name.startswith("calibrated"):
        settings["eps"] = "calibrated"  # its value differs by seed
    for name in ("convert", "lora_rank"):
        settings.setdefault(name, None)
    texts = {name: follow_move(str(value), trained, folder) for name, value in settings.items()}
    return {name: re.sub(r"seed-?\d+", "seed", text) for name, text in texts.items() if name not in INCIDENTAL}


def _lines(path: Path) -> list[Record]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def _was_evaluated(run: Path, record: Record, curves: list[Record]) -> bool:
    """Whether a folder holds what an evaluation saw, as far as the files that are left can tell."""
    if curves and "proxy_reward" in curves[-1] and (samples := read_jsonl(run / "samples.jsonl")):
        last = curves[-1]
        rewards = [reward for sample in samples if sample["step"] == last["step"] for reward in sample["proxy_rewards"]]
        return bool(rewards) and abs(fmean(rewards) - last["proxy_reward"]) < 1e-9
    content = record.get("fingerprints", {}).get("policy")
    return not (content and any(run.glob("model*.safetensors"))) or fingerprint(str(run)) == content


def evaluated_run(folder: Path) -> Path | None:
    """The output folder of the stage whose work eval.py scored in `folder`. Either may have moved or been renamed."""
    record = json.loads((folder / "args.json").read_text())
    source = record["args"]["run_dir"] or record["args"]["policy"] or "runs/grpo"
    moved = (folder / os.path.relpath(source, record["args"].get("output_dir", folder))).resolve()
    curves = _lines(folder / "curves.jsonl")

    def candidates() -> Iterator[Path]:
        yield from (moved, Path(source))
        if curves or record.get("fingerprints", {}).get("policy"):  # a renamed run can then be recognised
            beside = sorted(path.parent for path in moved.parent.glob("*/args.json"))
            yield from (
                other for other in beside if any(other.glob("samples.jsonl" if curves else "model*.safetensors"))
            )

    found = (run for run in candidates() if (run / "args.json").exists() and _was_evaluated(run, record, curves))
    return next(found, None)


def read_run(folder: Path) -> Run:
    """From the output folder of eval.py."""
    evaluated = json.loads((folder / "args.json").read_text())["args"]
    source = evaluated["run_dir"] or evaluated["policy"] or "runs/grpo"
    run = evaluated_run(folder)
    trained = json.loads((run / "args.json").read_text()) if run else {"stage": source, "args": {}}
    summary = json.loads((folder / "eval.json").read_text()) | {"temperature": evaluated.get("temperature")}
    seed = trained["args"].get("seed", evaluated.get("seed"))
    place = folder.parent if run and run.resolve() == folder.parent.resolve() else run or folder
    return Run(settings_of(trained, place), summary, _lines(folder / "curves.jsonl"), seed=seed)


def _label(settings: Record, varying: set[str]) -> str:
    """The method, its strength, and the settings in which runs of that method differ."""
    method = settings["method"]
    shown = set(varying)
    shown |= (
        {"num_samples"} if method == BEST_OF_N else {"kl_coef", "target_kl", "extra_reward", "strength", "reset_every"}
    )
    if method in ("signcert", "ppo-signcert"):
        shown -= {"eps", "quantile"}
        shown.add("quantile" if settings.get("eps", "None") == "None" else "eps")
    details = [
        PHRASES.get(key, key.replace("_", " ") + " {}").format(settings[key]) for key in settings if key in shown
    ]
    return ", ".join([NAMES.get(method) or method, *details])


def group_runs(runs: list[Run]) -> dict[str, list[Run]]:
    first: dict[str, Record] = {}
    varying: dict[str, set[str]] = defaultdict(set)
    for run in runs:
        method = run.settings["method"]
        varying[method] |= {key for key, _ in run.settings.items() ^ first.setdefault(method, run.settings).items()}
    for method, name in itertools.product(varying, ("code", "functions")):  # older runs name neither
        if len({run.settings.get(name) for run in runs if run.settings["method"] == method} - {None}) < 2:
            varying[method].discard(name)
    groups = defaultdict(list)
    for run in runs:
        groups[_label(run.settings, varying[run.settings["method"]])].append(run)
    return groups


def colours(count: int) -> list[str]:
    return COLOURS[:count] if count <= len(COLOURS) else list(map(to_hex, colormaps["turbo"](np.linspace(0, 1, count))))


# ---- The table of win rates ----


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


def paired_difference(ours: dict[Any, Record], first: dict[Any, Record], name: str, scale: float = 1) -> str:
    """Between two methods' summaries, over the seeds that both have. A seed's runs share their start and proxy."""
    pairs = [(ours[seed][name], first[seed][name]) for seed in ours if seed in first]
    differences = [scale * (own - other) for own, other in pairs if None not in (own, other)]
    if len(differences) < 2:
        return "".join(f"{difference:+.2f} (one seed)" for difference in differences)
    mean, half_width = mean_interval(differences)
    return f"{mean:+.2f} ± {half_width:.2f}"


def win_rate_table(groups: dict[str, list[Run]]) -> str:
    rows = [["Policy", "Seeds", "Win rate, % (95%)", "Gold reward", "KL", "Responses", "Left out as unclear"]]
    first: dict[Any, Record] = {}  # the first RL method's summaries, by seed
    first_label = ""
    for label, runs in groups.items():
        summaries = [run.summary for run in runs if "win_rate" in run.summary]
        decoding = "sampled" if runs[0].summary.get("temperature") else "greedy"
        if is_best_of_n := runs[0].settings["method"] == BEST_OF_N:  # it has no greedy response
            summaries = [run.curves[-1] for run in runs]
            decoding = "sampled"
        if not summaries:
            continue
        rewards = [summary["gold_reward"] for summary in summaries]
        reward = "no scores" if None in rewards else f"{np.mean(rewards):.2f}"
        kls = [run.curves[-1].get("kl") if run.curves else None for run in runs]
        kl = "" if None in kls else f"{np.mean(np.array(kls)):z.2f}"
        unclear = str(sum(summary.get("unclear", 0) for summary in summaries))
        by_seed = {run.seed: run.summary for run in runs if "win_rate" in run.summary}
        differences = ["", ""]
        if "quantile" in runs[0].settings and not is_best_of_n and first:
            differences = [paired_difference(by_seed, first, *rule) for rule in (("win_rate", 100), ("gold_reward", 1))]
        elif "quantile" in runs[0].settings and not is_best_of_n:
            first, first_label = by_seed, label
        name = label.replace("|", "\\|")
        rows.append([name, str(len(summaries)), win_rate_cell(summaries), reward, kl, decoding, unclear, *differences])
    notes = ["± is half of a 95% interval over the seeds, where the paper's is a standard deviation."]
    if any(any(row[7:]) for row in rows):
        rows[0] += ["Win rate less the first's", "Gold less the first's"]
        notes.append(f"The last two columns are paired by seed, and the first method is {first_label}.")
    if any(row[4] for row in rows[1:]):
        notes.append("The KL is in nats per sampled response. Compare two methods only where their KLs are alike.")
    rows = [row[: len(rows[0])] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    text = "".join("| " + " | ".join(map(str.ljust, row, widths)) + " |\n" for row in rows)
    notes = notes if "±" in text else notes[1:]
    return text + "".join(f"\n{note}\n" for note in notes)
