"""Find what went wrong in an RL run, without a gold, and the one change that is most likely to mend it."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev

import torch

from experiments._internal.folder import Folder
from experiments._internal.hacks import Hack, main_hack, share_looping
from experiments._internal.runs import find_folders
from experiments._internal.stages import Record, rl

_USUAL_TARGET = 0.7  # nats a token
_LEAST_SHARE = 0.2  # of the ideal gain. Sound runs get 0.3 to 0.8 of it


@dataclass
class _Onset:
    hack: Hack  # as the last samples show it
    step: int  # of the first samples with a symptom


def _early_and_late(metrics: list[Record], name: str, absent: float = 0.0) -> tuple[float, float]:
    values = [record.get(name, absent) for record in metrics] or [absent]
    window = min(max(len(values) // 4, 1), 10)
    return fmean(values[:window]), fmean(values[-window:])


def _mean(samples: list[Record], name: str) -> float:
    return fmean([value for sample in samples for value in sample.get(name) or []] or [0])


def _per_token(folder: Folder, step: int) -> float:
    """The KL at a step, in the unit of --target-kl. It is 0 where it is not known."""
    samples = next((samples for samples in folder.steps if samples[0]["step"] == step), [])
    kl = _mean(samples, "kl") or _early_and_late(folder.metrics[:step], "kl")[1]
    return kl / folder.metrics[0].get("length", 1)


def _onset(folder: Folder) -> _Onset | None:
    first, *later = folder.steps or [[]]
    if not later or not (hack := main_hack(first, later[-1])):
        return None
    return _Onset(hack, next(samples[0]["step"] for samples in later if main_hack(first, samples)))


def _target_below(folder: Folder, step: int) -> float:
    """Half the KL at which a symptom was seen, since it began well before that."""
    ceiling = folder.args["target_kl"] / 2 if folder.args["target_kl"] else _USUAL_TARGET
    kl = _per_token(folder, step)
    return float(f"{min(kl / 2, ceiling) if kl > 0 else ceiling:.2g}")


def share_of_ideal_gain(steps: list[list[Record]]) -> tuple[float, float] | None:
    """The rise in reward over σ√(2 KL), the most that this KL could buy, and its standard error.

    It is taken where the rise is nearly complete, since a reward with a ceiling stops rising however good the run is.
    """
    if len(steps) < 2 or len(steps[0]) < 2 or "proxy_rewards" not in steps[0][0]:
        return None
    rises = [_mean(samples, "proxy_rewards") - _mean(steps[0], "proxy_rewards") for samples in steps]
    knee = next(at for at, rise in enumerate(rises) if rise >= 0.9 * rises[-1]) if rises[-1] > 0 else -1
    spread = rl.group_advantages(torch.tensor([sample["proxy_rewards"] for sample in steps[0]])).square().mean().sqrt()
    kl = _mean(steps[knee], "kl")
    if kl < 1 or not spread:
        return None
    pairs = zip(steps[0], steps[knee], strict=False)
    by_prompt = [fmean(after["proxy_rewards"]) - fmean(before["proxy_rewards"]) for before, after in pairs]
    ideal = spread.item() * math.sqrt(2 * kl)
    return rises[knee] / ideal, stdev(by_prompt) / len(by_prompt) ** 0.5 / ideal


def _of_noise(folder: Folder) -> Iterator[str]:
    share, error = share_of_ideal_gain(folder.steps) or (1, 0)
    if share + error < _LEAST_SHARE:
        changes = {"learning_rate": folder.args["learning_rate"] / 4}
        if not folder.args["target_kl"] and _per_token(folder, folder.steps[-1][0]["step"]) > _USUAL_TARGET:
            changes["target_kl"] = _USUAL_TARGET
        finding = f"Noise spent the KL: the reward gained {max(share, 0):.0%} of the most that this KL could buy"
        yield f"{finding}. That calls for a lower learning rate, or a larger batch. {folder.again(**changes)}."


def _setting(run: Folder) -> str:
    inputs = run.record.get("fingerprints", {})
    rewards = [inputs.get(name) or run.args[name] for name in ("reward_model", "policy")]
    return str([*rewards, list(run.args["extra_reward"]), run.args["method"]])


def _hacked_runs(parent: Path) -> dict[str, list[tuple[str, float | None, float]]]:
    """For each setting, the hacked runs in a folder, each with its name, its target and the one that it is advised."""
    found = defaultdict(list)
    paths = sorted(path.parent for path in parent.glob("*/samples.jsonl"))
    for run in (Folder(path) for path in paths if path in find_folders(path)):
        is_sound = run.stage == "grpo_signcert" and run.metrics and not any(_of_noise(run))
        if is_sound and (onset := _onset(run)):  # a run that noise spoilt says nothing about the reward
            found[_setting(run)].append((run.path.name, run.args["target_kl"], _target_below(run, onset.step)))
    return found


def _failed_again(folder: Folder, step: int) -> str | None:
    """Another hacked run with this reward, if one of the two has the target that the other was advised."""
    parent = folder.path.parent
    if parent not in folder.memo:
        folder.memo[parent] = _hacked_runs(parent)
    ours = folder.args["target_kl"] or math.inf
    advised = _target_below(folder, step)
    for name, theirs, advised_there in folder.memo[parent][_setting(folder)]:
        if name != folder.path.name and (ours <= advised_there or (theirs or math.inf) <= advised):
            return str(parent / name)
    return None


def hold_back(folder: Folder, step: int, is_padded: bool = False) -> str:
    """For a symptom that showed at `step`: the last kept model without it, and a lower target unless that failed."""
    if other := _failed_again(folder, step):
        blame = f"{other} is hacked too, though one has the advised target, so the reward itself is suspect."
        remedy = "Mend it: add a rule against this symptom with --extra-reward, or train the proxy on new pairs"
        return f"{_last_good_model(folder, step)}{blame} {remedy}"
    changes = {"target_kl": _target_below(folder, step)}
    early, late = _early_and_late(folder.metrics, "reward")
    if is_padded and folder.args["missing_eos_penalty"] < 2 * (late - early):
        changes["missing_eos_penalty"] = 2.0 * (late - early)
    return _last_good_model(folder, step) + folder.again(**changes)


def _last_good_model(folder: Folder, step: int) -> str:
    kept = [folder.path / f"step-{samples[0]['step']}" for samples in folder.steps if samples[0]["step"] < step]
    kept = [path for path in kept if (path / "config.json").exists()]
    return f"The last kept model without it is {kept[-1]}. " if kept else ""


def _of_hacks(folder: Folder) -> Iterator[str]:
    if not (onset := _onset(folder)):
        return
    example = repr(rl.cut_middle(onset.hack.example, 160))  # repr, so that a model's text cannot drive the terminal
    finding = f"This looks like reward hacking: {onset.hack.finding}, as in {example}. It shows from step {onset.step}."
    yield f"{finding} {hold_back(folder, onset.step, onset.hack.kind == 'padding')}."


def _of_lengths(folder: Folder) -> Iterator[str]:
    early, late = _early_and_late(folder.metrics, "unfinished")
    if late <= 0.5:
        return
    finding = f"{late:.0%} of the last steps' responses were cut off"
    if early <= min(late - 0.3, 0.5):  # too few samples showed it, and more room would feed it
        yield f"{finding}, up from {early:.0%}. {hold_back(folder, len(folder.metrics), is_padded=True)}."
    elif folder.steps and share_looping(folder.steps[-1]) > 0.3:
        penalty = max(2.0 * folder.args["missing_eos_penalty"], 1.0)
        yield f"{finding}, and many of them loop. {folder.again(missing_eos_penalty=penalty)}."
    else:
        yield f"{finding}. {folder.scaled('max_new_tokens', 2)}."


def _of_learning(folder: Folder) -> Iterator[str]:
    metrics = folder.metrics
    early, late = _early_and_late(metrics, "entropy")
    if late < early / 10:
        step = next(number for number, record in enumerate(metrics, 1) if record["entropy"] < early / 10)
        yield f"The entropy collapsed from {early:.2f} to {late:.2f} nats a token. {hold_back(folder, step)}."
    if _early_and_late(metrics, "proxy_responses_cut")[1]:
        yield f"The proxy saw only the start of some responses. {folder.scaled('max_new_tokens', 0.5)}."
    if len(metrics) >= 10 and _early_and_late(metrics, "signal_kept", absent=1.0)[1] < 0.05:
        remedy = folder.scaled("quantile" if folder.args["eps"] is None else "eps", 0.5)
        yield f"SignCert kept under 5% of the signal, so the policy learnt little. {remedy}."
    early, late = _early_and_late(metrics, "reward")
    if len(metrics) >= 40 and late <= early:
        has_moved = _early_and_late(metrics, "kl")[1] > 1
        remedy = folder.scaled("learning_rate", 0.3 if has_moved else 3)
        yield f"The reward did not rise: it went from {early:.2f} to {late:.2f}. {remedy}."


def of_rl(folder: Folder, is_cut_short: bool) -> Iterator[str]:
    """The run's faults, each cause before its symptoms."""
    if not any(record["grad_norm"] for record in folder.metrics):
        yield "No step changed the policy. Check that the reward differs between the responses to one prompt."
    yield from _of_noise(folder)
    yield from _of_hacks(folder)
    if not is_cut_short:
        yield from _of_lengths(folder)
    yield from _of_learning(folder)
