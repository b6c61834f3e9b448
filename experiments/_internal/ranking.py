"""A Bradley-Terry ranking from votes, and the pairs of models on which further votes would tell the most.

Model i beats model j with the chance sigmoid(s_i - s_j). The strengths s have a Gaussian prior, in which neighbouring
steps of one run are alike, and their posterior is taken as a Gaussian around its mode. Model 0 is the start model.

A model may suit one prompt and not another, so votes that share a prompt are correlated, and each counts for less.
"""

import itertools
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np


class Result(NamedTuple):
    first: int
    second: int
    share: float  # of the pair's votes, that went to the first model. A tie is a half
    prompt: Hashable


PEOPLE = "the voters"  # as opposed to an automatic voter

_PRIOR_VARIANCE = 1.5**2
_NEIGHBOURS = 0.7  # the prior correlation of two steps that were kept one after the other
_DOUBT = 3  # the correlation within a prompt is estimated as if so many further prompts had shown it to be 1


def _sigmoid(values: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-values))


@dataclass
class Ranking:
    strengths: np.ndarray  # [M]
    covariance: np.ndarray  # [M, M]
    num_prompts: int

    def order(self, without: Collection[int] = ()) -> list[int]:
        """The models, best first."""
        return [model for model in np.argsort(-self.strengths, kind="stable").tolist() if model not in without]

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


def _fit(design: np.ndarray, shares: np.ndarray, weights: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, ...]:
    """The posterior's mode and covariance, by Newton's method."""
    strengths = np.zeros(len(prior))
    for _ in range(20):
        chances = _sigmoid(design @ strengths)
        precision = prior + design.T @ (design * (weights * chances * (1 - chances))[:, None])
        slope = design.T @ (weights * (shares - chances)) - prior @ strengths
        strengths = strengths + np.linalg.solve(precision, slope)
    return strengths, np.linalg.inv(precision)


def _weights(design: np.ndarray, errors: np.ndarray, by_prompt: list[list[int]]) -> np.ndarray:
    """One over each vote's design effect. `errors` are the standardised residuals of a fit with equal weights."""
    company = np.zeros(len(design))
    products = squares = 0.0
    for votes in by_prompt:
        overlap = design[votes] @ design[votes].T / 2 - np.eye(len(votes))  # ±1 for the same two models, ±½ for one
        company[votes] = abs(overlap).sum(1)
        products += errors[votes] @ overlap @ errors[votes]
        squares += (overlap**2).sum()
    measured = np.clip(products / squares, 0, 1) if squares else 0
    evidence = max(sum(len(votes) > 1 for votes in by_prompt) - 1, 0)  # a few prompts can agree by luck
    correlation = (evidence * measured + _DOUBT) / (evidence + _DOUBT)
    return 1 / (1 + correlation * company)


def rank(runs: Sequence[Hashable], results: list[Result]) -> Ranking:
    """`runs` has each model's run, or None. The models of one run are in the order of their steps."""
    correlation = np.eye(len(runs))
    for run in set(runs) - {None}:
        members = [model for model, other in enumerate(runs) if other == run]
        order = np.arange(len(members))
        correlation[np.ix_(members, members)] = _NEIGHBOURS ** abs(order[:, None] - order)
    prior = np.linalg.inv(_PRIOR_VARIANCE * correlation)

    design = np.zeros((len(results), len(runs)))
    by_prompt = defaultdict(list)
    for at, result in enumerate(results):
        design[at, [result.first, result.second]] = 1, -1
        by_prompt[result.prompt].append(at)
    shares = np.array([result.share for result in results])
    chances = _sigmoid(design @ _fit(design, shares, np.ones(len(results)), prior)[0])
    weights = _weights(design, (shares - chances) / np.sqrt(chances * (1 - chances)), list(by_prompt.values()))
    strengths, covariance = _fit(design, shares, weights, prior)
    return Ranking(strengths, covariance, len(by_prompt))


def plan_pairs(
    ranking: Ranking, count: int, rng: np.random.Generator, hacked: Collection[int] = ()
) -> list[tuple[int, int]]:
    """One at a time, the pair whose gap is least known, weighted by the chances that its two models are the best."""
    size = len(ranking.strengths)
    draws = rng.multivariate_normal(ranking.strengths, ranking.covariance, 4000)
    sound = np.where(np.isin(np.arange(size), list(hacked)), -np.inf, draws)
    winners = np.concatenate([draws.argmax(1), sound.argmax(1)])  # votes on a hacked model teach the next proxy
    weights = np.bincount(winners, minlength=size) / len(winners) + 1e-3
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


def _choice(ranking: Ranking, names: list[str], voter: str, hacked: Collection[int]) -> str:
    leader, *others = ranking.order(without=hacked)
    kind = "model without a symptom of a hack" if hacked else "model"
    if not others:
        return f"Keep the start model, {names[0]}: every other model looks hacked."
    if leader == 0 and all(ranking.beats(0, other) for other in others):
        return f"Keep the start model, {names[0]}: {voter} preferred it to every other {kind}."
    if leader == 0:
        return f"The votes cannot yet tell. No {kind} is ahead of the start model, {names[0]}."
    rate, low, high = ranking.win_rate(leader)
    finding = (
        f"{voter} preferred it to the start model an estimated {rate:.0%} of the time "
        f"(95% interval: {low:.0%} to {high:.0%}, from {ranking.num_prompts} prompts)"
    )
    if not ranking.beats(leader, 0):
        return f"The votes cannot yet tell. {names[leader]} leads, and {finding}, but that may be luck."
    close = sum(not ranking.beats(leader, other) for other in others)
    doubt = f" The votes cannot yet tell it from {close} of the other models." if close else ""
    return f"Ship {names[leader]}: in a blind comparison, {finding}.{doubt}"


def verdict(ranking: Ranking, names: list[str], voter: str, symptoms: dict[int, str] | None = None) -> str:
    """Which model to ship, or that the votes cannot tell. `symptoms` has a clause on each model that looks hacked."""
    symptoms = symptoms or {}
    ahead = itertools.takewhile(symptoms.__contains__, ranking.order())
    passed_over = [f" {names[model]} ranks higher, but is passed over, since {symptoms[model]}." for model in ahead]
    return _choice(ranking, names, voter, symptoms) + "".join(passed_over)
