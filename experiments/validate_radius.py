"""Does the certified radius mean anything for your reward model? The paper's Figure 3, to run before training.

    python experiments/validate_radius.py --policy runs/sft --reward-model runs/rm --dataset data.jsonl --gold GOLD

By decile of Δ: how often an advantage's sign survives noise on all weights, survives noise on the input embeddings,
and agrees with the gold. |A| alone is the control: the features add something only where Δ does better than it.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro
from matplotlib.figure import Figure
from torch import Tensor

from experiments._internal import price
from experiments._internal.stages import evaluation as stage
from experiments.radii import perturbed
from grpo_signcert import certified_radius, group_advantages

OUTCOMES = {
    "weights": "Sign survives weight noise",
    "embeddings": "Sign survives embedding noise",
    "gold": "Sign agrees with the gold",
}


@dataclass
class Args(stage.Args):
    policy: str = "runs/sft"
    """The model to sample from."""
    reward_model: str = "runs/rm"
    """The proxy to examine."""
    run_dir: tyro.conf.Suppress[None] = None
    output_dir: Path = Path("runs/radius")
    """Receives radius.json and radius.png."""
    num_prompts: int = 500
    """Held-out prompts to sample a group for."""
    temperature: float = 0.7
    """Sampling temperature."""
    group_size: int = 8
    """Completions per prompt."""
    weight_noise: float = 0.1
    """Standard deviation of the noise on a tensor, relative to its root mean square."""
    embedding_noise: float = 0.01
    """Standard deviation of the noise on the input embeddings."""
    draws: int = 10
    """Draws of each noise."""
    max_requests: int | None = None
    """Allow so many paid requests to a judge. Without it, more than 5,000 need your answer at the terminal."""


def ranks(values: np.ndarray) -> np.ndarray:
    """Ranks from 0; tied values share their mean rank."""
    _, index, counts = np.unique(values.ravel(), return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts + 1) / 2)[index]


def spearman(x: np.ndarray, y: np.ndarray) -> float:
    with np.errstate(invalid="ignore"):  # NaN when every sign survives
        return float(np.corrcoef(ranks(x), ranks(y))[0, 1])


def decile_means(predictor: np.ndarray, outcome: np.ndarray) -> list[float]:
    return [part.mean() for part in np.array_split(outcome.ravel()[predictor.ravel().argsort(kind="stable")], 10)]


def bootstrap(statistic: Callable[..., Any], *arrays: np.ndarray) -> dict[str, Any]:
    """The statistic of [B, K] arrays and its 95% interval, resampling whole groups since their members are related."""
    picks = np.random.default_rng(0).integers(len(arrays[0]), size=(500, len(arrays[0])))
    low, high = np.quantile([statistic(*(array[pick] for array in arrays)) for pick in picks], [0.025, 0.975], axis=0)
    results = {"value": np.array(statistic(*arrays)), "low": low, "high": high}
    return {name: np.ma.masked_invalid(value).tolist() for name, value in results.items()}  # NaN becomes None


def gold_advantages(args: Args, gold: stage.Gold, groups: list[stage.Record]) -> Tensor:
    """A judge has no scores: a response's wins less its losses within the group stand in for them."""
    pairs = list(itertools.combinations(range(args.group_size), 2))
    scores = torch.zeros(len(groups), args.group_size)
    for index, label in enumerate(stage.map_saved(args, "gold", partial(gold.compare, pairs=pairs), groups)):
        for pair, outcome in zip(pairs, label["outcomes"], strict=True):
            margin = {"first": 1, "second": -1}.get(outcome, 0)
            scores[index, pair[0]] += margin
            scores[index, pair[1]] -= margin
        if label["scores"]:
            scores[index] = torch.tensor(label["scores"])
    return group_advantages(scores)


def measure(args: Args, proxy: stage.RewardModel, gold: stage.Gold, groups: list[stage.Record]) -> dict[str, Tensor]:
    """The two predictors and the three outcomes, each [B, K]."""
    items = [(group["prompt"], group["responses"]) for group in groups]

    def score() -> tuple[Tensor, Tensor]:
        rewards, features = (torch.stack(parts) for parts in zip(*stage.map_ranks(proxy, items), strict=True))
        return group_advantages(rewards), features

    def scale(parameter: Tensor) -> float:
        return args.weight_noise * parameter.float().square().mean().sqrt().item()

    def add_noise(module: torch.nn.Module, inputs: object, output: Tensor) -> Tensor:
        return output + args.embedding_noise * torch.randn_like(output)

    advantages, features = score()
    signs = advantages.sign()
    survived = {"weights": torch.zeros_like(signs), "embeddings": torch.zeros_like(signs)}
    torch.manual_seed(stage.stable_hash(args.seed, stage.RANK))
    for draw_index in stage.progress_bar(range(args.draws), "noise"):
        with perturbed(proxy.model, scale, stage.stable_hash(args.seed, "weights", draw_index)):
            survived["weights"] += score()[0].sign() == signs
        with proxy.model.get_input_embeddings().register_forward_hook(add_noise):
            survived["embeddings"] += score()[0].sign() == signs
    predictors = {"radius": certified_radius(advantages, features), "advantage": advantages.abs()}
    agrees = (gold_advantages(args, gold, groups).sign() * signs + 1) / 2  # half where the gold has no sign
    return {**predictors, **{name: count / args.draws for name, count in survived.items()}, "gold": agrees}


def draw(results: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    for axes, (outcome, title) in zip(figure.subplots(1, 3), OUTCOMES.items(), strict=True):
        for predictor, label, colour in (("radius", "Δ", "#0072b2"), ("advantage", "|A| (control)", "#d55e00")):
            deciles = results[outcome][predictor]["deciles"]
            axes.plot(range(1, 11), deciles["value"], "o-", color=colour, label=label)
            axes.fill_between(range(1, 11), deciles["low"], deciles["high"], color=colour, alpha=0.15, linewidth=0)
        axes.set(title=title, xlabel="decile", ylabel="share", xticks=range(1, 11))
        axes.legend()
    figure.savefig(path, dpi=110)


def with_interval(estimate: dict[str, Any]) -> str:
    if None in estimate.values():
        return "undefined"
    return "{value:.2f} ({low:.2f}, {high:.2f})".format(**estimate)


def report(measured: dict[str, np.ndarray]) -> dict[str, Any]:
    results: dict[str, Any] = {}
    print("| Spearman's ρ with | Δ | Control: abs(A) | Difference |\n|---|---|---|---|")
    for name, title in OUTCOMES.items():
        outcome = measured[name]
        predictors = {key: measured[key] for key in ("radius", "advantage")}
        results[name] = {
            key: {"spearman": bootstrap(spearman, x, outcome), "deciles": bootstrap(decile_means, x, outcome)}
            for key, x in predictors.items()
        }
        gain = bootstrap(lambda x, control, y: spearman(x, y) - spearman(control, y), *predictors.values(), outcome)
        results[name]["difference"] = gain
        cells = [*(results[name][key]["spearman"] for key in predictors), gain]
        print("| " + " | ".join([title, *map(with_interval, cells)]) + " |")
    return results


def main(args: Args) -> None:
    stage.start(args)
    stage.require(args.group_size > 1 and args.temperature > 0, "need --group-size above 1 and --temperature above 0")
    rules = stage.rules_of(args)
    tokenizer, _, _ = stage.load_tokenizer(args.policy, args.max_prompt_tokens + args.max_new_tokens, rules)
    rows, _ = stage.load_rows(args, partial(stage.parse_example, need_response=False))
    rows = stage.encode_prompts(tokenizer, rows[: args.num_prompts], args.max_prompt_tokens)
    stage.show_example(tokenizer, rows)
    if args.gold.startswith("openai:"):
        num_pairs = len(rows) * math.comb(args.group_size, 2)
        price.agree(price.of_pairs(num_pairs, args.max_prompt_tokens, args.max_new_tokens), args.max_requests)
    args.max_requests = None  # or a stopped run could not continue with another limit
    gold = stage.Gold(args)
    proxy = stage.RewardModel(args.reward_model, args, wait=True)
    progress = ["partial-sampling.jsonl", "partial-gold.jsonl"]
    stage.open_output(args, (row.prompt for row in rows), "radius.json radius.png", " ".join(progress))

    groups = stage.sample_groups(args, args.policy, tokenizer, rows, args.group_size)
    measured = measure(args, proxy, gold, groups)
    varied = measured["advantage"].square().mean(1).sqrt() >= 1e-4
    stage.say(f"left out {int((~varied).sum())} flat groups of {len(varied)}")
    stage.require(varied.sum() * args.group_size >= 10, "too few completions for deciles")
    if stage.RANK == 0:
        results = report({name: values[varied].double().numpy() for name, values in measured.items()})
        draw(results, args.output_dir / "radius.png")
        stage.write_jsonl(args.output_dir / "radius.json", [{"num_groups": int(varied.sum()), **results}])
        stage.remove(args.output_dir / name for name in progress)
        print(f"saved {args.output_dir / 'radius.png'}")
    del gold, proxy  # the engine needs its memory back to shut down
    stage.close_engines()


if __name__ == "__main__":
    stage.launch(main, Args, __doc__)
