"""Find out, before you train, whether your reward model's advantages are fragile. This is the paper's Figure 3.

    python experiments/validate_radius.py --reward-model RM --completions completions.jsonl
    python experiments/validate_radius.py --reward-model RM --policy MODEL --dataset data.jsonl [--gold GOLD]

It prints the spread of the radii Δ, and how often an advantage's sign flips under noise on all weights and on the input
embeddings. With a gold, it adds how often the sign agrees with the gold's. It gives the same figures for the size
of the advantage, |A|, since the radius is useful only if it predicts better than that.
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

from experiments._internal.data import forms, reading
from experiments._internal.data.reading import column_name
from experiments._internal.data.rows import converted, encode_rows, load_rows
from experiments._internal.messages import check_flags, explained
from experiments._internal.models import load_tokenizer
from experiments._internal.pipeline import checks
from experiments.radii import perturbed

import eval as stage
import grpo_signcert as rl
from eval import map_saved, sample_groups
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
    # Your own completions, instead of sampled ones: rows that repeat a prompt, pairs, or a prompt with a list of
    # `completions` or `responses`, as in an RL run's samples.jsonl.
    completions: str | None = None
    gold: str = ""
    """A reward model, MODEL:LABEL, openai:MODEL or FILE.py:FUNCTION to check the signs against. It is optional."""
    run_dir: tyro.conf.Suppress[None] = None
    output_dir: Path = Path("runs/radius")
    """Where radius.json and radius.png are saved."""
    num_prompts: int = 500
    """The number of held-out prompts to sample responses to."""
    temperature: float = 0.7
    """The sampling temperature."""
    group_size: int = 8
    """The number of responses to each prompt."""
    weight_noise: float = 0.1
    """The standard deviation of the noise on each weight tensor, as a share of its root mean square."""
    embedding_noise: float = 0.01
    """The standard deviation of the noise on the input embeddings."""
    draws: int = 10
    """How many times each kind of noise is drawn."""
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


def gold_advantages(args: Args, gold: Any, groups: list[stage.Record]) -> Tensor:
    """A judge has no scores: a response's wins less its losses within the group stand in for them."""
    size = len(groups[0]["responses"])
    pairs = list(itertools.combinations(range(size), 2))
    scores = torch.zeros(len(groups), size)
    for index, label in enumerate(map_saved(args, "gold", partial(stage.compare, args, gold, pairs), groups)):
        for pair, outcome in zip(pairs, label["outcomes"], strict=True):
            margin = {"first": 1, "second": -1}.get(outcome, 0)
            scores[index, pair[0]] += margin
            scores[index, pair[1]] -= margin
        if label["scores"]:
            scores[index] = torch.tensor(label["scores"])
    return group_advantages(scores)


def measure(args: Args, proxy: rl.RewardModel, groups: list[stage.Record]) -> dict[str, Tensor]:
    """The advantages, the two predictors and the two outcomes of noise, each [B, K]."""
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
    return {"sign": signs, **predictors, **{name: count / args.draws for name, count in survived.items()}}


def draw(results: dict[str, Any], path: Path) -> None:
    titles = {name: title for name, title in OUTCOMES.items() if name in results}
    figure = Figure(figsize=(4 * len(titles), 3.6), layout="constrained")
    for axes, (outcome, title) in zip(figure.subplots(1, len(titles)), titles.items(), strict=True):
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


def fragility(args: Args, measured: dict[str, np.ndarray], head_norm: float) -> dict[str, Any]:
    """Print the spread of the radii, the share of signs that noise flips, and what that means."""
    has_sign = measured["sign"] != 0
    radius = measured["radius"][has_sign]
    spread = {f"p{percent}": float(np.percentile(radius, percent)) for percent in (10, 50, 90)}
    flips = {name: 1 - float(measured[name][has_sign].mean()) for name in ("weights", "embeddings")}
    cells = [f"{name} {value:.3g} ({value / head_norm:.1%})" for name, value in spread.items()]
    print(f"radii of {radius.size} advantages, and as a share of the head's norm: {', '.join(cells)}")
    print(f"{flips['weights']:.1%} of the signs flip under noise of {args.weight_noise:.0%} on every weight")
    print(f"{flips['embeddings']:.1%} flip under noise of {args.embedding_noise:g} on the input embeddings")

    flipped = 1 - measured["weights"][has_sign][radius.argsort(kind="stable")]
    low, high = (float(part.mean()) for part in np.split(flipped, [round(0.4 * len(flipped))]))
    print(f"under weight noise, {low:.1%} flip among the smallest 40% of the radii, and {high:.1%} among the rest")
    if flips["weights"] < 0.05:
        print("So these advantages are sturdy: SignCert would mostly shrink signs that such noise leaves alone.")
    elif low > 1.5 * high:
        print("So some of these advantages are fragile, and the radius finds them: SignCert shrinks those most.")
    else:
        print("So these advantages are fragile, but the radius hardly tells which: SignCert is unlikely to help.")
    print("A sturdy sign can still be wrong. Only a gold or your own votes show that.\n")
    return {"radius": spread, "head_norm": head_norm, "flipped": flips}


def report(measured: dict[str, np.ndarray]) -> dict[str, Any]:
    results: dict[str, Any] = {}
    print("| Spearman's ρ with | Δ | Control: abs(A) | Difference |\n|---|---|---|---|")
    for name in (name for name in OUTCOMES if name in measured):
        title, outcome = OUTCOMES[name], measured[name]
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


def own_groups(args: Args) -> list[stage.Record]:
    """The user's completions by prompt, as many for each as the smallest group of two or more has."""
    groups: dict[int, stage.Record] = {}
    for place, record in converted(reading.read_file(args.completions or ""), "completions", args.convert):
        columns = {column_name(name): value for name, value in record.items()}
        listed = columns.pop("completions", None) or columns.pop("responses", None)
        with explained(place):
            assert listed is None or isinstance(listed, list), "the completions must be a list"
            kind = "pair" if forms.find(columns, "rejected") else "example"
            records = [columns | {"completion": text} for text in listed] if listed else [columns]
            for row in (forms.parse_record(one, kind, set()) for one in records):
                group = {"prompt": row.prompt, "columns": row.columns, "responses": []}
                groups.setdefault(stage.stable_hash(row.prompt, columns.get("step")), group)["responses"] += (
                    row.responses
                )
    usable = [group for group in groups.values() if len(group["responses"]) > 1]
    stage.require(usable, f"{args.completions} has no prompt with two or more completions")
    size = min(len(group["responses"]) for group in usable)
    kept = [group | {"responses": group["responses"][:size], "finished": [True] * size} for group in usable]
    kept = kept[: args.num_prompts]
    total = sum(len(group["responses"]) for group in groups.values())
    stage.say(f"using {size} completions for each of {len(kept)} prompts; {total - size * len(kept)} are left out")
    return kept


def main(args: Args) -> None:
    check_flags(args)
    stage.start(args)
    stage.require(args.group_size > 1, "--group-size must be 2 or more")
    groups = own_groups(args) if args.completions else []
    rows: list[Any] = []
    if not groups:
        tokenizer = load_tokenizer(args.policy, args.max_prompt_tokens + args.max_new_tokens, "sample")
        rows = load_rows(args.dataset, args.split, "prompt", args.convert)[0]
        rows = encode_rows(tokenizer, rows[: args.num_prompts], args.max_prompt_tokens)
    if args.gold.startswith("openai:"):
        num_pairs = len(groups or rows) * math.comb(len(groups[0]["responses"]) if groups else args.group_size, 2)
        checks.agree(checks.of_pairs(num_pairs, args.max_prompt_tokens, args.max_new_tokens), args.max_requests)
    args.max_requests = None  # or a stopped run could not continue with another limit
    gold = stage.load_gold(args) if args.gold else None
    scoring = {name: getattr(args, name) for name in ("max_new_tokens", "micro_batch_size", "precision")}
    proxy = rl.RewardModel(args.reward_model, rl.Args(**scoring))
    progress = "partial-sampling.jsonl partial-gold.jsonl"
    if stage.RANK == 0:
        names = [name for name in ("policy", "reward_model", "gold") if vars(args)[name] and (rows or name != "policy")]
        inputs = {name: stage.fingerprint(vars(args)[name]) for name in names}
        outputs = ["radius.json", "radius.png"]
        stage.open_output(args, groups or [row.prompt for row in rows], inputs, outputs, progress)

    groups = groups or sample_groups(args, tokenizer, rows, args.group_size)
    measured = measure(args, proxy, groups)
    proxy.model.to("meta")  # the gold and vLLM need its memory
    if gold:  # half where the gold has no sign
        measured["gold"] = (gold_advantages(args, gold, groups).sign() * measured["sign"] + 1) / 2
    varied = measured["advantage"].square().mean(1).sqrt() >= 1e-4
    stage.say(f"left out {int((~varied).sum())} of {len(varied)} groups, whose rewards are all equal")
    stage.require(measured["sign"][varied].count_nonzero() >= 10, "too few completions for deciles")
    results = {"num_groups": int(varied.sum())}
    if stage.RANK == 0:
        arrays = {name: values[varied].double().numpy() for name, values in measured.items()}
        results |= fragility(args, arrays, proxy.weight.norm().item()) | report(arrays)
        draw(results, args.output_dir / "radius.png")
        print(f"saved {args.output_dir / 'radius.png'}")
    stage.write_results(args, gold, {"radius.json": [results]}, progress)


if __name__ == "__main__":
    stage.launch(main, Args, __doc__)
