"""The models on a ballot, their ranking from the votes, and the verdict."""

import contextlib
import io
import itertools
import json
import os
import re
import tempfile
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import NormalDist, fmean
from typing import NamedTuple

import numpy as np

from experiments._internal import files, table
from experiments._internal.data.rows import all_rows, encode_rows, prompt_key
from experiments._internal.messages import note
from experiments._internal.models import byte_fingerprint, fingerprint, load_tokenizer
from experiments._internal.report.runs import find_folders, first_record, follow_move, saved_models
from experiments._internal.table import stage_of
from experiments._internal.votes.ledger import Ledger

import eval as evaluation
import grpo_signcert as rl
from grpo_signcert import Record, require, stable_hash

# ---- The models that some folders stand for, and what their runs say about data, lengths and proxies ----


@dataclass
class Candidate:
    path: str  # a folder or Hub id
    identity: int  # a hash of its files, so that votes follow a model that moves
    run: Path | None = None  # the RL run that made it
    record: Record = field(default_factory=dict)  # that run's args.json


def input_of(record: Record, folder: Path, name: str) -> str:
    """An input of the run in `folder`. A relative path is followed from there, if the run has moved or we have."""
    path = str(record["args"][name])
    from_here = os.path.normpath(folder / os.path.relpath(path, record["args"]["output_dir"]))
    options = [follow_move(path, record, folder), *([] if os.path.isabs(path) else [from_here])]
    return next((option for option in options if Path(option).exists()), path)


def _rl_record(folder: Path) -> Record:
    record = first_record(folder / "args.json") if folder.is_dir() else {}
    return record if stage_of(record) is table.RL else {}


def _before_sft(policy: str) -> str | None:
    """The model that the user brought, if SFT made `policy` from it. The demo's untrained model is no rival."""
    record = first_record(Path(policy, "args.json")) if Path(policy).is_dir() else {}
    if stage_of(record) is not table.SFT:
        return None
    original = input_of(record, Path(policy), "model")
    if Path(original).parent.resolve() == Path(policy).resolve().with_name("task"):
        return None
    content = fingerprint(original)
    if content and content == (record.get("fingerprints", {}).get("model") or content):
        return original
    note(f"{original}, which {policy} was trained from, is gone or has changed, so it is not on the ballot")
    return None


def _paths(source: str) -> list[tuple[str, Path | None]]:
    """Each model with its run: the start model first, and then a run's steps in order."""
    runs = [folder for folder in find_folders(Path(source)) if _rl_record(folder)]
    if not runs:
        is_kept_step = Path(source).name.startswith("step-") and _rl_record(Path(source).parent)
        return [(source, Path(source).parent if is_kept_step else None)]
    policies = dict.fromkeys(input_of(_rl_record(run), run, "policy") for run in runs)
    originals = filter(None, map(_before_sft, policies))
    paths: list[tuple[str, Path | None]] = [(path, None) for path in [*originals, *policies]]
    return paths + [(str(path), run) for run in runs for path in saved_models(run)]


def find_candidates(sources: tuple[str, ...]) -> list[Candidate]:
    """The first is the start model. Copies count once, and a run's last kept step gives way to its final model."""
    found: dict[int, Candidate] = {}
    paths = dict(pair for source in sources for pair in _paths(source))
    for path, run in rl.progress_bar(paths.items(), "reading the models", delay=2):
        load_tokenizer(path, use="sample")
        identity = fingerprint(path) or 0
        require(identity, f"cannot read the files of {path}")
        if identity not in found or found[identity].run:
            found[identity] = Candidate(path, identity, run, _rl_record(run) if run else {})
    return list(found.values())


def taught_prompts(candidates: list[Candidate]) -> set[int]:
    """The keys of the prompts whose pairs trained a proxy of these models."""
    proxies = {input_of(one.record, one.run, "reward_model") for one in candidates if one.run}
    keys = set()
    for proxy in sorted(map(Path, proxies)):
        record = first_record(proxy / "args.json") if proxy.is_dir() else {}
        if stage_of(record) is table.RM:
            source = input_of(record, proxy, "dataset")
            try:
                keys |= set(map(prompt_key, all_rows(record["args"] | {"dataset": source}, "pair")))
            except SystemExit:
                note(f"{source} cannot be read, so the ballot may have prompts that {proxy} was trained on")
    return keys


def was_trained_on(candidates: list[Candidate], gold: str) -> bool:
    """Whether the gold is a reward that any of these models was trained to please."""
    contents = {fingerprint(gold), byte_fingerprint(gold)} - {None}
    for record in (one.record for one in candidates if one.run):
        rewards = [value for name, value in record.get("fingerprints", {}).items() if "reward" in name]
        if gold == record["args"]["reward_model"] or contents.intersection(rewards):
            return True
    return False


# ---- One sampled response to each of some prompts, from a model that is loaded only for that ----


def sample_texts(flags: evaluation.Args, model: str, rows: list, seed: int) -> list[str]:
    with contextlib.redirect_stdout(io.StringIO()):
        tokenizer = load_tokenizer(model, flags.max_prompt_tokens + flags.max_new_tokens, use="sample")
        fitted: list = encode_rows(tokenizer, rows, flags.max_prompt_tokens)
        with tempfile.TemporaryDirectory() as folder:
            flags = replace(flags, policy=model, seed=seed, output_dir=Path(folder), engine="torch")
            groups = evaluation.sample_groups(flags, tokenizer, fitted, 1)
    if count := sum(old.prompt != new.prompt for old, new in zip(rows, fitted, strict=True)):
        note(f"{model} saw {count} of {len(rows)} prompts shortened to {flags.max_prompt_tokens} tokens")
    return [group["responses"][0] for group in groups]


# ---- A Bradley-Terry ranking from votes, and the pairs of models on which further votes would tell the most ----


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
    if leader == 0 and all(ranking.beats(0, other) for other in others):
        return f"Keep the start model, {names[0]}: no other {kind} is as good."
    if leader == 0:
        return f"Keep the start model, {names[0]}, for now: no {kind} is ahead of it, but the votes cannot yet tell."
    rate, low, high = ranking.win_rate(leader)
    finding = (
        f"{voter} preferred it to the start model an estimated {rate:.0%} of the time "
        f"(95% interval: {low:.0%} to {high:.0%}, from {ranking.num_prompts} prompts)"
    )
    if not ranking.beats(leader, 0):
        return f"Take {names[leader]} for now: {finding}, but the votes cannot yet tell that from luck."
    close = sum(not ranking.beats(leader, other) for other in others)
    doubt = f", though the votes cannot yet tell it from {close} of the other models" if close else ""
    return f"Ship {names[leader]}: in a blind comparison, {finding}{doubt}."


def naming_hacked(models: Iterable[object]) -> str:
    runs = dict.fromkeys(re.sub(r"/step-\d+$", "", str(model)) for model in models)
    return f" These runs look hacked: {', '.join(runs)}." if runs else ""


def verdict(ranking: Ranking, names: list[str], voter: str, symptoms: dict[int, str] | None = None) -> str:
    """Which model to ship, or that the votes cannot tell. `symptoms` has a clause on each model that looks hacked."""
    symptoms = symptoms or {}
    ahead = itertools.takewhile(symptoms.__contains__, ranking.order())
    passed_over = [f" {names[model]} ranks higher, but is passed over, since {symptoms[model]}." for model in ahead]
    return _choice(ranking, names, voter, symptoms) + naming_hacked(names[at] for at in symptoms) + "".join(passed_over)


# ---- From a folder's votes to its training pairs, its ranking and its verdict ----


Shares = dict[str, list[float]]  # for each pair, the share of each vote that goes to response A


@dataclass
class Tally:
    results: list[Result]
    counts: str  # a sentence on what was counted


def to_vote_on(pairs: Iterable[Record]) -> list[Record]:
    return [pair for pair in pairs if pair["a"] != pair["b"]]


def save_pairs(folder: Path, key: list[Record], shares: Shares) -> None:
    voted = [(pair, fmean(shares[pair["id"]])) for pair in key if pair["id"] in shares]
    rows = []
    for pair, share in voted:
        chosen, rejected = ("a", "b") if share > 0.5 else ("b", "a")
        if share != 0.5:
            rows.append({"prompt": pair["prompt"], "chosen": pair[chosen], "rejected": pair[rejected]})
    files.write_rows(folder / "pairs.jsonl", rows)
    print(f"training pairs: {len(rows)} in {folder / 'pairs.jsonl'}; {len(voted) - len(rows)} ties are left out")


def count(key: list[Record], ledger: Ledger, candidates: list[Candidate], inputs: int) -> Tally:
    """A pair counts once, with the mean of its votes, if these models wrote it from these `inputs`."""
    shares = ledger.shares()
    index = {one.identity: number for number, one in enumerate(candidates)}

    def is_ours(pair: Record) -> bool:
        return len(index.keys() & pair["models"]) == 2 and pair.get("inputs", inputs) == inputs

    def result(pair: Record, share: float) -> Result:
        return Result(index[pair["models"][0]], index[pair["models"][1]], share, stable_hash(pair["prompt"]))

    voted = [pair for pair in key if pair["id"] in shares]
    results = [result(pair, fmean(shares[pair["id"]])) for pair in voted if is_ours(pair)]

    # Identical responses stand before the pair that was tried in their place, and count once that has a vote.
    identical = []
    is_counted = False
    for pair in reversed(key):
        if pair["a"] != pair["b"]:
            is_counted = pair["id"] in shares
        elif is_counted and is_ours(pair):
            identical.append(result(pair, 0.5))
    ours = {pair["id"] for pair in voted if is_ours(pair)}
    voters = {vote["voter"] for vote in ledger.counted() if vote["pair"] in ours}
    counts = (
        f"Voters: {len(voters)}. Prompts: {len({result.prompt for result in results})}. "
        f"{len(results)} pairs with votes are counted, and {len(identical)} of identical responses as ties. A tie is "
        f"half a win. Left out: {len(to_vote_on(key)) - len(voted)} pairs with no vote, {len(voted) - len(results)} "
        f"of other models, data or lengths, and {len(ledger.problems)} lines or files that could not be read."
    )
    return Tally(results + identical, counts)


def report(
    path: Path,
    tally: Tally,
    candidates: list[Candidate],
    symptoms: dict[int, str],
    voter: str,
    is_training_reward: bool,
) -> None:
    """Write ranking.json, and print it. `symptoms` has a clause on each model that looks hacked."""
    summary: Record = {"best": None, "verdict": "No vote counts for these models yet.", "voter": voter}
    summary |= {"is_training_reward": is_training_reward, "counts": tally.counts, "models": []}
    if tally.results:
        ranking = rank([one.run for one in candidates], tally.results)
        summary["best"] = candidates[ranking.order(without=symptoms)[0]].path
        summary["verdict"] = verdict(ranking, [one.path for one in candidates], voter, symptoms)
        if is_training_reward:
            cause = "The voter is the reward that these models were trained on, so the most hacked one would win"
            summary |= {"best": None, "verdict": f"No model is chosen. {cause}. Vote yourself, or use another --gold."}
        print(f"\n{'Strength':>8}  {'Estimated wins against the start':<32}  Wins  Losses  Model")
        for model in ranking.order():
            rate, low, high = ranking.win_rate(model)
            shares = [x.share if x.first == model else 1 - x.share for x in tally.results if model in x[:2]]
            row: Record = {
                "path": candidates[model].path,
                "path_from_here": os.path.relpath(candidates[model].path, path.parent),
                "fingerprint": candidates[model].identity,
                "strength": float(ranking.strengths[model] - ranking.strengths[0]),
                "win_rate": rate,
                "win_rate_interval": [low, high],
                "against_start": f"{rate:.0%} ({low:.0%} to {high:.0%})" if model else "the start model",
                "votes": len(shares),
                "wins": sum(share > 0.5 for share in shares),
                "losses": sum(share < 0.5 for share in shares),
                "symptom": symptoms.get(model),
            }
            summary["models"].append(row)
            remark = " (looks hacked)" if model in symptoms else ""
            print("{strength:>+8.2f}  {against_start:<32}  {wins:>4}  {losses:>6}  {path}".format(**row) + remark)
    files.write(path, json.dumps(summary, indent=1) + "\n")
    print(f"\n{tally.counts}\n{summary['verdict']}\n")
