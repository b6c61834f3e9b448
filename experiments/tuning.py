"""A search over β and a method's strength that gives every method the same number of tries."""

import itertools
import math
from typing import NamedTuple


class Setting(NamedTuple):
    method: str
    beta: float
    strength: float | None = None  # q, or a baseline's --strength
    kl_in: str = "loss"
    proxy: str = "demo"


FACTORS = {"uwo": 4, "bspo": 10, "advpo": 4, "global": 4}  # between neighbouring strengths; β and q double
RUN_OFF_NOISE = 0.05  # in gold; one seed has twice that


def rounded(value: float) -> float:
    return float(f"{value:.2g}")


def choose(scores: dict[Setting, float], noise: float = 0.1) -> Setting:
    """Of the settings within noise of the best, the most cautious: just below the best β, runs collapse."""
    return max(setting for setting, score in scores.items() if score >= max(scores.values()) - noise)


def open_sides(best: Setting, tried: list[Setting]) -> list[tuple[str, int]]:
    """The directions in which nothing beyond the best has been tried: there it is at the edge of its grid."""
    knobs = ["beta"] if best.strength is None else ["beta", "strength"]
    return [
        (knob, sign)
        for knob, sign in itertools.product(knobs, (1, -1))
        if not any(sign * (getattr(other, knob) - getattr(best, knob)) > 0 for other in tried)
    ]


def edges(scores: dict[Setting, float], tried: list[Setting], noise: float = 0.1) -> list[tuple[Setting, str, int]]:
    """The open sides of the best setting, and of the one that would be chosen."""
    leaders = max(scores, key=scores.__getitem__), choose(scores, noise)
    return [(setting, *side) for setting in leaders for side in open_sides(setting, tried)]


def moved(setting: Setting, knob: str, steps: float) -> Setting:
    if knob == "beta":
        return setting._replace(beta=rounded(setting.beta * 2**steps))
    return setting._replace(strength=rounded((setting.strength or 0) * FACTORS.get(setting.method, 2) ** steps))


def is_valid(setting: Setting) -> bool:
    return setting.method != "signcert" or (setting.strength or 0) <= 1


def is_close(one: Setting, other: Setting) -> bool:
    pairs = (one.beta, other.beta), (one.strength or 0, other.strength or 0)
    return all(math.isclose(*pair, rel_tol=0.05) for pair in pairs)


def next_setting(scores: dict[Setting, float]) -> Setting:
    """An untried neighbour of the best so far: first beyond an edge, then at ever smaller distances."""
    best = max(scores, key=scores.__getitem__)
    moves = edges(scores, list(scores)) + [(best, *side) for side in open_sides(best, [])]
    for distance, (origin, knob, sign) in itertools.product((1, 1 / 2, 1 / 4, 3 / 4, 2, 3), moves):
        candidate = moved(origin, knob, sign * distance)
        if is_valid(candidate) and not any(is_close(candidate, tried) for tried in scores):
            return candidate
    raise SystemExit("error: every setting near the best has been tried; lower --budget")


def beyond_edges(final: dict[Setting, float], search: dict[Setting, float]) -> list[Setting]:
    """The settings that would put the leaders of a run-off inside their grid."""
    return list(filter(is_valid, itertools.starmap(moved, edges(final, [*search, *final], RUN_OFF_NOISE))))
