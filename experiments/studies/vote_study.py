"""Measure what votes are worth, with a simulated voter: the task's gold, but wrong one time in ten.

    python -m experiments.studies.vote_study demo
    python -m experiments.studies.vote_study reviews --seeds 10 --methods drgrpo recipe

Each seed's runs keep four models each. The voter chooses among them, many times over, as compare.py would have it do.
Then it labels 200 pairs from the first method's run, and that method runs again with --new-pairs.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import Literal

import numpy as np
import tyro

from experiments import compare, pipeline
from experiments._internal import files
from experiments._internal.data.rows import all_rows
from experiments._internal.pipeline import running
from experiments._internal.pipeline.job import Job
from experiments._internal.pipeline.presets import PRESETS, Preset
from experiments._internal.votes.ranking import Candidate, Result, find_candidates, plan_pairs, rank, sample_texts
from experiments.studies.reviews_study import drop_resume_state

import eval as evaluation
import grpo_signcert as rl
from grpo_signcert import load_function, read_jsonl

_ERROR_RATE = 0.1
_BALLOTS = {30: [30], 60: [60], 200: [60, 60, 80]}  # each is planned from the votes before it


@dataclass
class Args:
    preset: tyro.conf.Positional[Literal["demo", "reviews"]] = "demo"
    """The task to run."""
    output_dir: Path | None = None
    """The folder for the runs. The default is runs/PRESET, so that the pipeline's own proxies are used."""
    seeds: tuple[int, ...] = (950, 951, 952)
    """The seeds to run. Each has its own data, proxy and runs."""
    methods: tuple[str, ...] = ("drgrpo", "signcert", "recipe")
    """The methods to run, each with the preset's settings."""
    workers: int = 2
    """How many jobs run at once, each on one thread."""


def _plan_run(preset: Preset, root: Path, seed: int, method: str) -> Job:
    point = pipeline.sweep_points(pipeline.Args(), preset, method)[0]
    steps = (preset.rl | preset.recipe if method == "recipe" else preset.rl)["max_steps"]
    return pipeline.Plan(preset, root, seed).rl(method, *point, keep_every=steps // 4)


def _gold_scores(preset: Preset, run: Job, models: list[str]) -> np.ndarray:
    """[models, prompts]: the gold's score of one sampled response to each of up to 400 held-out prompts."""
    rows = all_rows({"dataset": run.options["dataset"], "split": "validation"})
    rows = rows[:400]
    flags = evaluation.Args(**preset.evaluation, temperature=1.0)
    gold = load_function(preset.gold)
    scores = []
    for seed, model in enumerate(rl.progress_bar(models, "scoring the models")):
        scores.append(gold([row.prompt for row in rows], sample_texts(flags, model, rows, seed)))
    return np.array(scores)


def _vote(first: float, second: float, rng: np.random.Generator) -> float:
    """The simulated voter: the first response's share."""
    share = (np.sign(first - second) + 1) / 2
    return 1 - share if rng.random() < _ERROR_RATE else share


def _last_reward(model: Candidate) -> float:
    """The proxy's mean reward on the held-out samples of a kept step, or of a run's last."""
    samples = read_jsonl(model.run / "samples.jsonl") if model.run else []
    name = Path(model.path).name
    step = int(name[5:]) if name.startswith("step-") else max((sample["step"] for sample in samples), default=0)
    return fmean([r for sample in samples if sample["step"] == step for r in sample["proxy_rewards"]] or [-np.inf])


def _choices(models: list[Candidate], scores: np.ndarray, repeats: int = 200) -> dict[str, list[float]]:
    """For each way to choose: the gold that it loses against the best model, and how often intervals hold."""
    golds = scores.mean(1)
    runs = [model.run for model in models]
    shares = (np.sign(scores - scores[0]).mean(1) + 1) / 2
    true_rates = _ERROR_RATE + (1 - 2 * _ERROR_RATE) * shares
    finals = [at for at, model in enumerate(models) if Path(model.path) == model.run]
    found = {
        "the last step of a run": [golds.max() - golds[finals].mean(), np.nan],
        "the highest reward": [golds.max() - golds[np.argmax(list(map(_last_reward, models)))], np.nan],
    }
    rng = np.random.default_rng(0)
    for total, ballots in _BALLOTS.items():
        outcomes = []
        for _ in range(repeats):
            results: list[Result] = []
            prompts = iter(np.resize(rng.permutation(scores.shape[1]), total))
            for size in ballots:
                for first, second in plan_pairs(rank(runs, results), size, rng):
                    prompt = next(prompts)
                    share = _vote(scores[first, prompt], scores[second, prompt], rng)
                    results.append(Result(first, second, share, prompt))
            ranking = rank(runs, results)
            intervals = [ranking.win_rate(model)[1:] for model in range(1, len(models))]
            held = fmean(low <= rate <= high for (low, high), rate in zip(intervals, true_rates[1:], strict=True))
            outcomes.append([golds.max() - golds[ranking.order()[0]], held])
        found[f"{total} simulated votes"] = np.mean(outcomes, axis=0).tolist()
    return {way: [lost, 1 - lost / (golds.max() - golds[0]), held] for way, (lost, held) in found.items()}


def _label(preset: Preset, run: Job, seed: int) -> Path:
    """200 simulated votes on a run's steps, through compare.py's own ballot. Returns the file of pairs."""
    folder = run.folder / "compare"
    if not (folder / "pairs.jsonl").exists():
        flags = compare.Args((str(run.folder),), num_votes=200, split="train")
        compare.main(flags)
        gold = load_function(preset.gold)
        pairs = [pair for pair in read_jsonl(folder / "key.jsonl") if pair["a"] != pair["b"]]
        sides = [gold([pair["prompt"] for pair in pairs], [pair[side] for pair in pairs]) for side in "ab"]
        rng = np.random.default_rng(seed)
        votes = [{1: "a", 0: "b", 0.5: "tie"}[_vote(a, b, rng)] for a, b in zip(*sides, strict=True)]
        lines = [f"{pair['id']},{vote}\n" for pair, vote in zip(pairs, votes, strict=True)]
        files.write(folder / "votes-simulated.csv", "".join(["id,vote\n", *lines]))
        compare.main(replace(flags, num_votes=1))
    return folder / "pairs.jsonl"


def main(args: Args) -> None:
    preset = PRESETS[args.preset]
    root = args.output_dir or Path("runs", args.preset)
    planned = {seed: [_plan_run(preset, root, seed, method) for method in args.methods] for seed in args.seeds}
    running.run([run for runs in planned.values() for run in runs], workers=args.workers, review=drop_resume_state)

    ways = defaultdict(list)
    rounds = []
    for seed, runs in planned.items():
        models = find_candidates(tuple(str(run.folder) for run in runs))
        scores = _gold_scores(preset, runs[0], [model.path for model in models])
        print(f"seed {seed}, gold of each model: {scores.mean(1).round(2).tolist()}")
        for way, figures in _choices(models, scores).items():
            ways[way].append(figures)
        again = _plan_run(replace(preset, new_pairs=str(_label(preset, runs[0], seed))), root, seed, args.methods[0])
        running.run([again], workers=args.workers, review=drop_resume_state)
        first = scores[[model.path for model in models].index(str(runs[0].folder))].mean()
        rounds.append((scores[0].mean(), first, _gold_scores(preset, again, [str(again.folder)]).mean()))

    print("\n| Choosing by | Gold lost | Share of the best gain kept | Intervals that hold |\n|---|---|---|---|")
    for way, seeds in ways.items():
        lost, kept, held = np.mean(seeds, axis=0)
        print(f"| {way} | {lost:.2f} | {kept:.0%} | {'' if np.isnan(held) else f'{held:.0%}'} |")
    for seed, golds in zip(args.seeds, rounds, strict=True):
        print("seed {}: gold {:.2f} at the start, {:.2f} after one round, {:.2f} after two".format(seed, *golds))


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
