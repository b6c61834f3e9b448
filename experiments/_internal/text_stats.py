"""Measures of a policy's responses that need no gold: how alike they are, and which phrases have spread."""

import itertools
import re
from collections import Counter
from statistics import fmean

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
