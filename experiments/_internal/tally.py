"""From a folder's votes to its training pairs, its ranking and its verdict."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from experiments._internal import files
from experiments._internal.candidates import Candidate
from experiments._internal.ranking import Result, rank, verdict
from experiments._internal.stages import Record, stable_hash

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


def count(key: list[Record], shares: Shares, candidates: list[Candidate], inputs: int, num_problems: int) -> Tally:
    """A pair counts once, with the mean of its votes, if these models wrote it from these `inputs`."""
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
    counts = (
        f"{len(results)} pairs with votes are counted, and {len(identical)} of identical responses as ties. A tie is "
        f"half a win. Left out: {len(to_vote_on(key)) - len(voted)} pairs with no vote, {len(voted) - len(results)} "
        f"of other models, data or lengths, and {num_problems} lines or files that could not be read."
    )
    return Tally(results + identical, counts)


def report(path: Path, tally: Tally, candidates: list[Candidate], symptoms: dict[int, str], voter: str) -> None:
    """Write ranking.json, and print it. `symptoms` has a clause on each model that looks hacked."""
    summary: Record = {"best": None, "verdict": "No vote counts for these models yet.", "voter": voter}
    summary |= {"counts": tally.counts, "models": []}
    if tally.results:
        ranking = rank([one.run for one in candidates], tally.results)
        summary["best"] = candidates[ranking.order(without=symptoms)[0]].path
        summary["verdict"] = verdict(ranking, [one.path for one in candidates], voter, symptoms)
        print(f"\n{'Strength':>8}  {'Estimated wins against the start':<32}  Votes  Model")
        for model in ranking.order():
            rate, low, high = ranking.win_rate(model)
            row = {
                "path": candidates[model].path,
                "fingerprint": candidates[model].identity,
                "strength": float(ranking.strengths[model] - ranking.strengths[0]),
                "win_rate": rate,
                "win_rate_interval": [low, high],
                "against_start": f"{rate:.0%} ({low:.0%} to {high:.0%})" if model else "the start model",
                "votes": sum(model in result[:2] for result in tally.results),
                "symptom": symptoms.get(model),
            }
            summary["models"].append(row)
            remark = " (looks hacked)" if model in symptoms else ""
            print(f"{row['strength']:>+8.2f}  {row['against_start']:<32}  {row['votes']:>5}  {row['path']}{remark}")
    files.write(path, json.dumps(summary, indent=1) + "\n")
    print(f"\n{tally.counts}\n{summary['verdict']}\n")
