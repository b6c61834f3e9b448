"""Read finished runs from their folders, and label each by the settings that it was trained with."""

import json
import os
import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from experiments._internal.stages import HARMLESS_FLAGS, Record, read_jsonl, rl

NAMES = {"drgrpo": "Dr.GRPO", "signcert": "SignCert", "uwo": "UWO", "bspo": "BSPO", "advpo": "AdvPO"}
NAMES |= {"ppo": "PPO", "ppo-signcert": "PPO with SignCert"}
SYMBOLS = {
    "kl_coef": "β=",
    "quantile": "q=",
    "eps": "ε=",
    "num_samples": "N=",
    "kl_in": "KL in ",
    "learning_rate": "lr=",
}
BEST_OF_N = "best-of-n"
INCIDENTAL = HARMLESS_FLAGS | {"seed"}
COLOURS = ["#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"]


@dataclass
class Run:
    settings: Record  # how the policy was trained, whatever its seed
    summary: Record
    curves: list[Record]
    seed: int | None = field(default=None, kw_only=True)


def first_record(path: Path) -> Record:
    return next(iter(read_jsonl(path)), {})


def settings_of(trained: Record, folder_name: str) -> dict[str, str]:
    """From a stage's args.json."""
    settings = {"method": "SFT" if trained["stage"] == "sft" else trained["stage"], **trained["args"]}
    if "kl_coef" in settings:
        settings.setdefault("kl_in", "loss")  # runs from before that flag
    if folder_name.startswith("calibrated"):
        settings["eps"] = "calibrated"  # its value differs by seed
    for name in ("convert", "lora_rank"):
        settings.setdefault(name, None)
    return {k: re.sub(r"seed-?\d+", "seed", str(v)) for k, v in settings.items() if k not in INCIDENTAL}


def _lines(path: Path) -> list[Record]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def _was_evaluated(run: Path, record: Record, curves: list[Record]) -> bool:
    """Whether a folder holds what an evaluation saw, as far as the files that are left can tell."""
    if curves and "proxy_reward" in curves[-1] and (samples := read_jsonl(run / "samples.jsonl")):
        last = curves[-1]
        rewards = [reward for sample in samples if sample["step"] == last["step"] for reward in sample["proxy_rewards"]]
        return bool(rewards) and abs(fmean(rewards) - last["proxy_reward"]) < 1e-9
    content = record.get("fingerprints", {}).get("policy")
    return not (content and any(run.glob("model*.safetensors"))) or rl.fingerprint(str(run)) == content


def evaluated_run(folder: Path) -> Path | None:
    """The output folder of the stage whose work eval.py scored in `folder`. Either may have moved or been renamed."""
    record = json.loads((folder / "args.json").read_text())
    source = record["args"]["run_dir"] or record["args"]["policy"] or "runs/grpo"
    moved = (folder / os.path.relpath(source, record["args"].get("output_dir", folder))).resolve()
    candidates = [moved, Path(source)]
    curves = _lines(folder / "curves.jsonl")
    if curves or record.get("fingerprints", {}).get("policy"):  # a renamed run can then be recognised
        beside = sorted(path.parent for path in moved.parent.glob("*/args.json"))
        evidence = "samples.jsonl" if curves else "model*.safetensors"
        candidates += [other for other in beside if any(other.glob(evidence))]
    found = (run for run in candidates if (run / "args.json").exists() and _was_evaluated(run, record, curves))
    return next(found, None)


def read_run(folder: Path) -> Run:
    """From the output folder of eval.py."""
    evaluated = json.loads((folder / "args.json").read_text())["args"]
    source = evaluated["run_dir"] or evaluated["policy"] or "runs/grpo"
    run = evaluated_run(folder)
    trained = json.loads((run / "args.json").read_text()) if run else {"stage": source, "args": {}}
    summary = json.loads((folder / "eval.json").read_text()) | {"temperature": evaluated.get("temperature")}
    seed = trained["args"].get("seed", evaluated.get("seed"))
    return Run(settings_of(trained, folder.parent.name), summary, _lines(folder / "curves.jsonl"), seed=seed)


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
    return " ".join([NAMES.get(method) or method, *details])


def group_runs(runs: list[Run]) -> dict[str, list[Run]]:
    groups = defaultdict(list)
    for run in runs:
        groups[label_of(run, runs)].append(run)
    return groups


def colours(count: int) -> list[str]:
    return COLOURS[:count] if count <= len(COLOURS) else list(map(to_hex, colormaps["turbo"](np.linspace(0, 1, count))))
