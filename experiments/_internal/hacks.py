"""Find the symptoms of a hacked reward in the samples of an RL run."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import fmean

from experiments._internal.stages import Record, rl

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
        prompt = "\n".join(message["content"] for message in rl.as_chat(sample["prompt"]))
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
