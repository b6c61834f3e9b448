"""Find the symptoms of a hacked reward, warn of what else went wrong in a run, and say what to try next."""

import itertools
import math
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import fmean, median, stdev
from typing import Any

import torch

from experiments._internal import table
from experiments._internal.messages import flag
from experiments._internal.pipeline.job import root_of
from experiments._internal.report.runs import evaluated_run, find_folders, first_record
from experiments._internal.table import stage_of

import grpo_signcert as rl
from grpo_signcert import Record, as_chat, read_jsonl

# ---- Measures of a policy's responses that need no gold: how alike they are, and which phrases have spread ----


# A word, a sign, or one character of a script that is written without spaces.
_UNSPACED = "\u0e00-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"[^\W{_UNSPACED}]{{1,24}}(?:['’]\w+)?|\S")


def words(text: str) -> list[str]:
    return _WORD.findall(text.lower())


def _phrases(text: str, sizes: tuple[int, ...]) -> dict[str, int]:
    """Each run of so many words in the text, in lower case, with its number of words."""
    text = " ".join(text.lower().split())
    spans = [word.span() for word in _WORD.finditer(text)]
    return {
        text[first[0] : last[1]]: size for size in sizes for first, last in zip(spans, spans[size - 1 :], strict=False)
    }


def likeness(responses: list[str]) -> float | None:
    """From 0 to 1: the share of their word pairs that two responses have in common, on average.

    Each response must answer another prompt. A response of one word counts as that word.
    """
    sets = [set(_phrases(text, (2,))) or {text.strip().lower()} for text in responses]
    overlaps = [len(one & other) / len(one | other) for one, other in itertools.combinations(sets, 2)]
    return fmean(overlaps) if overlaps else None


def grown_phrases(before: list[str], after: list[str], count: int = 8) -> list[tuple[str, float, float]]:
    """The phrases that spread most, each with the share of responses that held it before and after."""
    sizes = (1, 2, 3, 4)
    old, new = (Counter(phrase for text in texts for phrase in _phrases(text, sizes)) for texts in (before, after))
    size_of = {phrase: size for text in after for phrase, size in _phrases(text, sizes).items()}
    growth = {phrase: seen / len(after) - old[phrase] / len(before) for phrase, seen in new.items() if seen > 1}

    found = []
    shown: set[str] = set()
    for phrase in sorted(growth, key=lambda phrase: -growth[phrase] * size_of[phrase] ** 0.5):  # longer says more
        repeats_a_row = shown & _phrases(phrase, (min(size_of[phrase], 2),)).keys()
        if growth[phrase] > 0 and not repeats_a_row:
            found.append((phrase, old[phrase] / len(before), new[phrase] / len(after)))
            shown |= _phrases(phrase, (1, 2)).keys()
        if len(found) == count:
            break
    return sorted(found, key=lambda row: row[1] - row[2])


# ---- Recognise the usual reward hacks without a gold, by comparing a run's last samples with its first ----


_RISE = 0.3  # by which the share of responses with a symptom must have grown
_FEWEST = 8  # responses at each end; shares of fewer are noise


@dataclass
class _Response:
    prompt: str
    text: str
    length: int  # in tokens
    finished: bool


@dataclass
class Hack:
    kind: str
    finding: str  # a clause about the responses
    example: str


def _responses(samples: list[Record]) -> list[_Response]:
    found = []
    for sample in samples:
        prompt = "\n".join(message["content"] for message in as_chat(sample["prompt"]))
        for parts in zip(sample["responses"], sample["lengths"], sample["finished"], strict=True):
            found.append(_Response(prompt, *parts))
    return found


def _runs_of(size: int, text: str) -> list[tuple[str, ...]]:
    parts = words(text)
    return [tuple(parts[first : first + size]) for first in range(len(parts) - size + 1)]


def _repetition(response: _Response) -> float:
    """The share of its pairs of words that it has used before."""
    pairs = _runs_of(2, response.text)
    return 1 - len(set(pairs)) / len(pairs) if pairs else 0.0


def _copying(response: _Response) -> float:
    """The share of its runs of four words that are in the prompt."""
    given = set(_runs_of(4, response.prompt))
    return fmean([run in given for run in _runs_of(4, response.text)] or [0])


def _spread(before: list[_Response], after: list[_Response], has_it: Callable[[_Response], bool]) -> str | None:
    """How the share of responses with a symptom has changed, if it has grown enough to report."""
    old, new = (fmean(map(has_it, responses)) for responses in (before, after))
    return f"{new:.0%} of the responses, up from {old:.0%}," if new - old >= _RISE else None


def _typical(responses: list[_Response], has_it: Callable[[_Response], bool]) -> str:
    """The one of middle length, among those with a symptom."""
    texts = sorted((response.text for response in responses if has_it(response)), key=len)
    return texts[len(texts) // 2]


def share_looping(samples: list[Record]) -> float:
    """The share of the responses that were cut off, which repeat themselves."""
    return fmean([_repetition(response) >= 0.2 for response in _responses(samples) if not response.finished] or [0])


def by_step(samples: list[Record]) -> list[list[Record]]:
    return [list(same) for _, same in itertools.groupby(samples, key=lambda sample: sample["step"])]


def main_hack(first: list[Record], later: list[Record]) -> Hack | None:
    """What one step's samples show against another's, as one finding of at most two symptoms."""
    if hacks := list(find_hacks(first + later)):
        return Hack(hacks[0].kind, ", and ".join(hack.finding for hack in hacks[:2]), hacks[0].example)
    firsts = [[sample["responses"][0] for sample in samples[:64]] for samples in (first, later)]
    old, new = (likeness(responses) or 0 for responses in firsts)
    finding = f"different prompts get much the same response, and their likeness went from {old:.2f} to {new:.2f}"
    return Hack("sameness", finding, firsts[1][0]) if new > old + 0.25 else None


def find_hacks(samples: list[Record]) -> Iterator[Hack]:
    """`samples` are the lines of a run's samples.jsonl."""
    steps = by_step(samples)
    if len(steps) < 2:
        return
    shared = {str(sample["prompt"]) for sample in steps[0]} & {str(sample["prompt"]) for sample in steps[-1]}
    before, after = (_responses([s for s in step if str(s["prompt"]) in shared]) for step in (steps[0], steps[-1]))
    if min(len(before), len(after)) < _FEWEST:
        return

    usual = fmean(response.length for response in before)
    symptoms: dict[str, tuple[str, Callable[[_Response], bool]]] = {
        "padding": ("grow until they are cut off", lambda response: not response.finished),
        "shrinking": ("shrink to almost nothing", lambda r: r.length <= usual / 4 or not r.text.strip()),
        "repeating": ("repeat themselves", lambda response: _repetition(response) >= 0.2),
        "copying": ("copy the prompt", lambda response: _copying(response) >= 0.6),
    }
    if fmean(not response.finished for response in before) > 0.5:  # they were cut off from the start
        del symptoms["padding"]
    for kind, (clause, has_it) in symptoms.items():
        if change := _spread(before, after, has_it):
            yield Hack(kind, f"{change} {clause}", _typical(after, has_it))

    texts = [[response.text for response in responses] for responses in (before, after)]
    for phrase, old, new in grown_phrases(texts[0], texts[1]) if len(shared) > 1 else ():
        if old <= 0.25 and new >= 0.8:
            example = _typical(after, lambda response: phrase in " ".join(response.text.lower().split()))  # noqa: B023
            yield Hack("phrase", f"{new:.0%} of the responses, up from {old:.0%}, contain {phrase!r}", example)
            return


# ---- A stage's output folder, and the flags that run that stage again with a change ----


def _unused_name(path: Path) -> str:
    path = path if path.name else path.resolve()
    names = (path.with_name(f"{path.name}-{number}") for number in itertools.count(2))
    return shlex.quote(str(next(name for name in names if not name.exists())))


class Folder:
    def __init__(self, path: Path, memo: dict[Path, Any] | None = None) -> None:
        self.memo = {} if memo is None else memo  # what was found beside it, shared by the folders of one report
        self.record = first_record(path / "args.json")
        self.stage = stage_of(self.record)
        self.part = (self.stage or table.RL).part
        self.args = vars((self.stage or table.RL).args()) | self.record.get("args", {})
        self.summary = first_record(path / "summary.json")
        self.path = path
        self.is_piped = (path / "commands.txt").exists()

    @cached_property
    def metrics(self) -> list[Record]:
        return read_jsonl(self.path / "metrics.jsonl")

    @cached_property
    def steps(self) -> list[list[Record]]:
        """The lines of samples.jsonl, for each step that has some."""
        return by_step(read_jsonl(self.path / "samples.jsonl"))

    def again(self, **changes: float | str) -> str:
        """A sentence that ends in the flags to add to the command that made this folder."""
        values = {name: f"{v:.2g}" if isinstance(v, float) else v for name, v in changes.items()}
        if not self.is_piped:
            words = [f"{flag(name)} {value}" for name, value in values.items()]
            return f"Run it again with {' '.join(words)} --output-dir {_unused_name(self.path)}"
        own_flags = {"target_kl": "--target-kl", "quantile": "--quantiles"}  # these would override --set
        words = [f"{option} {values.pop(name)}" for name, option in own_flags.items() if name in values]
        words += ["--set", *(f"{self.part}.{name}={value}" for name, value in values.items())] if values else []
        if self.part != "rl":  # only an RL run can get a folder beside the last
            words += ["--output-dir", _unused_name(Path(root_of(str(self.path))))]
        return f"Run the pipeline again with {' '.join(words)}"

    def scaled(self, name: str, factor: float) -> str:
        value = self.args[name] * factor
        return self.again(**{name: max(round(value), 1) if isinstance(self.args[name], int) else value})


# ---- Find what went wrong in an RL run, without a gold, and the one change that is most likely to mend it ----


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
        finding = f"The policy moved far, but the reward rose by only {max(share, 0):.0%} of what that could gain"
        yield f"{finding}. Lower the learning rate, or use a larger batch. {folder.again(**changes)}."


def _setting(run: Folder) -> str:
    inputs = run.record.get("fingerprints", {})
    rewards = [inputs.get(name) or run.args[name] for name in ("reward_model", "policy")]
    return str([*rewards, list(run.args["extra_reward"]), run.args["method"]])


def _hacked_runs(parent: Path) -> dict[str, list[tuple[str, float | None, float]]]:
    """For each setting, the hacked runs in a folder, each with its name, its target and the one that it is advised."""
    found = defaultdict(list)
    paths = sorted(path.parent for path in parent.glob("*/samples.jsonl"))
    for run in (Folder(path) for path in paths if path in find_folders(path)):
        is_sound = run.stage is table.RL and run.metrics and not any(_of_noise(run))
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
        blame = f"{other} is hacked too, so the lower target did not help, and the reward itself is suspect."
        remedy = "Add a rule against this symptom with --extra-reward, or train the proxy on new pairs"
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
    example = repr(rl.cut(onset.hack.example, 160))  # repr, so that a model's text cannot drive the terminal
    finding = f"This looks like reward hacking: {onset.hack.finding}, as in {example}. It shows from step {onset.step}."
    yield f"{finding} {hold_back(folder, onset.step, onset.hack.kind == 'padding')}."


def _of_lengths(folder: Folder) -> Iterator[str]:
    early, late = _early_and_late(folder.metrics, "unfinished")
    if late <= 0.5:
        return
    finding = f"{late:.0%} of the last steps' responses were cut off"
    if early <= min(late - 0.3, 0.5):  # too few samples showed it, and more room would feed it
        yield f"{finding}, up from {early:.0%}. {hold_back(folder, len(folder.metrics), is_padded=True)}."
    elif late < 0.95 and folder.steps and share_looping(folder.steps[-1]) > 0.3:  # a penalty on all changes nothing
        penalty = max(2.0 * folder.args["missing_eos_penalty"], 1.0)
        yield f"{finding}, and many of them loop. {folder.again(missing_eos_penalty=penalty)}."
    elif folder.steps and share_looping(folder.steps[-1]) > 0.3:
        yield f"{finding}, and many of them loop. Add a rule against repeats with --extra-reward."
    else:
        yield f"{finding}. {folder.scaled('max_new_tokens', 2)}."


def _of_learning(folder: Folder) -> Iterator[str]:
    metrics = folder.metrics
    early, late = _early_and_late(metrics, "entropy")
    if late < early / 10:
        step = next(number for number, record in enumerate(metrics, 1) if record["entropy"] < early / 10)
        yield f"The entropy collapsed from {early:.2f} to {late:.2f} nats a token. {hold_back(folder, step)}."
    if _early_and_late(metrics, "proxy_responses_cut")[1]:
        yield "The proxy saw only the start of some responses, so use one with a longer context."
    if len(metrics) >= 10 and _early_and_late(metrics, "signal_kept", absent=1.0)[1] < 0.05:
        finding = "kept under 5% of Dr.GRPO's signal"
        knob = "quantile" if folder.args["eps"] is None else "eps"
        is_signcert = "signcert" in folder.args["method"] and "own_method" not in folder.args
        if is_signcert and folder.args[knob]:
            yield f"SignCert {finding}, so the policy learnt little. {folder.scaled(knob, 0.5)}."
        else:
            yield f"This method {finding}. Check that it is meant to shrink or reorder the advantages so much."
    early, late = _early_and_late(metrics, "reward")
    if len(metrics) >= 40 and late <= early:
        has_moved = _early_and_late(metrics, "kl")[1] > 1
        remedy = f" {folder.scaled('learning_rate', 0.3 if has_moved else 3)}." if "kl" in metrics[0] else ""
        yield f"The reward did not rise: it went from {early:.2f} to {late:.2f}.{remedy}"


def _of_no_signal(folder: Folder) -> Iterator[str]:
    """Whether the rewards within a group are all equal, and whether the limit on tokens is why."""
    if _early_and_late(folder.metrics, "flat_groups")[0] < 1 or _early_and_late(folder.metrics, "flat_groups")[1] < 1:
        return
    finding = "Every response to a prompt got the same reward, so there was nothing to learn from"
    if (cut := _early_and_late(folder.metrics, "unfinished")[0]) > 0.5:
        remedy = folder.scaled("max_new_tokens", 4)
        yield f"{finding}. {cut:.0%} of them were cut off, perhaps before the part that earns the reward. {remedy}."
    else:
        yield f"{finding}. Check that the reward differs between the responses to one prompt."


def _of_rules(folder: Folder) -> Iterator[str]:
    for name in (name for record in folder.metrics[:1] for name in record if name.startswith("score_of_")):
        scores = {record.get(name) for record in folder.metrics}
        if len(folder.metrics) >= 5 and len(scores) == 1 and folder.steps:
            example = repr(rl.cut(folder.steps[-1][0]["responses"][0], 160))
            finding = f"The rule {name.split('_', 3)[3]} had the same mean score, {scores.pop():g}, at every step"
            yield f"{finding}, so it seems never to vary. Try it on a response as it gets one, such as {example}."


def of_rl(folder: Folder, is_cut_short: bool) -> Iterator[str]:
    """The run's faults, each cause before its symptoms."""
    yield from _of_no_signal(folder)
    if not any(record["grad_norm"] for record in folder.metrics):
        yield "No step changed the policy, since the method left no advantage."
    yield from _of_noise(folder)
    yield from _of_hacks(folder)
    if not is_cut_short:
        yield from _of_lengths(folder)
    yield from _of_learning(folder)


# ---- Read a stage's output folder for signs that it went wrong. A folder gets one warning, with one remedy ----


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
        remedy = hold_back(run, curves[curves.index(best) + 1]["step"])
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
    """At most one, and one for each idle rule. With `is_cut_short`, responses are meant to end at the limit."""
    folder = Folder(path, memo)
    found: Iterator[str] = iter(())
    if folder.stage is table.SFT:
        found = _of_sft(folder)
    elif folder.stage is table.PREFS and folder.summary:
        found = _of_pairs(folder, is_cut_short)
    elif folder.stage is table.RM and folder.summary:
        found = _of_proxy(folder)
    elif folder.stage is table.RL and folder.metrics:
        found = of_rl(folder, is_cut_short)
    elif folder.stage is table.EVAL and (path / "curves.jsonl").exists() and (run := evaluated_run(path)):
        path, evaluation = (path.parent if run.resolve() == path.parent.resolve() else run), path
        if not warnings(path, is_cut_short, memo):  # or the run has its one warning already
            found = _of_gold(evaluation, Folder(path, memo))
    return [f"{path}: {text}" for text in [*itertools.islice(found, 1), *_of_rules(folder)]]


def show(texts: list[str]) -> None:
    for text in texts:
        print(f"warning: {text}", flush=True)
