"""A Bradley-Terry ranking from votes, and the pairs of models on which further votes would tell the most.

Model i beats model j with the chance sigmoid(s_i - s_j). The strengths s have a Gaussian prior, in which neighbouring
steps of one run are alike, and their posterior is taken as a Gaussian around its mode. Model 0 is the start model.
"""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

Result = tuple[int, int, float]  # two models, and the first one's share of that pair's votes; a tie is a half

_PRIOR_VARIANCE = 1.5**2
_NEIGHBOURS = 0.7  # the prior correlation of two steps that were kept one after the other


def _sigmoid(values: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-values))


@dataclass
class Ranking:
    strengths: np.ndarray  # [M]
    covariance: np.ndarray  # [M, M]

    @property
    def leader(self) -> int:
        return int(self.strengths.argmax())

    def win_rate(self, model: int, other: int = 0, z: float = 1.959964) -> tuple[float, float, float]:
        """The chance that a voter prefers the model, with the two ends of its interval."""
        gap = self.strengths[model] - self.strengths[other]
        variance = self.covariance[model, model] + self.covariance[other, other] - 2 * self.covariance[model, other]
        rate, low, high = _sigmoid(gap + z * max(variance, 0) ** 0.5 * np.array([0, -1, 1]))
        return float(rate), float(low), float(high)

    def beats(self, model: int, other: int) -> bool:
        """Surely so. The best of many is ahead partly by luck, so the bar rises with their number."""
        z = NormalDist().inv_cdf(1 - min(0.025, 0.05 / (len(self.strengths) - 1)))
        return self.win_rate(model, other, z)[1] > 0.5


def rank(runs: Sequence[Hashable], results: list[Result]) -> Ranking:
    """`runs` has each model's run, or None. The models of one run are in the order of their steps."""
    correlation = np.eye(len(runs))
    for run in set(runs) - {None}:
        members = [model for model, other in enumerate(runs) if other == run]
        order = np.arange(len(members))
        correlation[np.ix_(members, members)] = _NEIGHBOURS ** abs(order[:, None] - order)
    prior = np.linalg.inv(_PRIOR_VARIANCE * correlation)

    design = np.zeros((len(results), len(runs)))
    for row, (first, second, _) in zip(design, results, strict=True):
        row[[first, second]] = 1, -1
    shares = np.array([share for _, _, share in results])
    strengths = np.zeros(len(runs))
    for _ in range(50):  # Newton's method
        chances = _sigmoid(design @ strengths)
        precision = prior + design.T @ (design * (chances * (1 - chances))[:, None])
        strengths = strengths + np.linalg.solve(precision, design.T @ (shares - chances) - prior @ strengths)
    return Ranking(strengths, np.linalg.inv(precision))


def plan_pairs(ranking: Ranking, count: int, rng: np.random.Generator) -> list[tuple[int, int]]:
    """One at a time, the pair whose gap is least known, weighted by the chances that its two models are the best."""
    size = len(ranking.strengths)
    draws = rng.multivariate_normal(ranking.strengths, ranking.covariance, 4000)
    weights = np.bincount(draws.argmax(1), minlength=size) / len(draws) + 1e-3
    weights[0] = max(weights[0], weights.max() / 2)  # every claim is about the start model, so it stays in
    pairs = np.array(list(itertools.combinations(range(size), 2)))
    design = np.eye(size)[pairs[:, 0]] - np.eye(size)[pairs[:, 1]]
    chances = _sigmoid(design @ ranking.strengths)
    information = chances * (1 - chances)

    covariance = ranking.covariance
    planned = []
    for _ in range(count):
        variances = (design @ covariance * design).sum(1)
        best = (variances * weights[pairs].prod(1) ** 0.5).argmax()
        planned.append((int(pairs[best, 0]), int(pairs[best, 1])))
        change = covariance @ design[best]
        covariance = covariance - np.outer(change, change) / (1 / information[best] + variances[best])
    return planned


def verdict(ranking: Ranking, names: list[str], voter: str) -> str:
    """A sentence that says which model to ship, or that the votes cannot tell."""
    leader = ranking.leader
    others = [model for model in np.argsort(-ranking.strengths) if model != leader]
    if leader == 0 and all(ranking.beats(0, other) for other in others):
        return f"Keep the start model, {names[0]}: {voter} preferred it to every other model."
    if leader == 0:
        return f"The votes cannot yet tell. No model is ahead of the start model, {names[0]}."
    rate, low, high = ranking.win_rate(leader)
    finding = f"{voter} preferred it to the start model {rate:.0%} of the time (95% interval: {low:.0%} to {high:.0%})"
    if not ranking.beats(leader, 0):
        return f"The votes cannot yet tell. {names[leader]} leads, and {finding}, but that may be luck."
    close = sum(not ranking.beats(leader, other) for other in others)
    doubt = f" The votes cannot yet tell it from {close} of the other models." if close else ""
    return f"Ship {names[leader]}: in a blind comparison, {finding}.{doubt}"
