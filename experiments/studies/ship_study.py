"""How often does compare.py say Ship wrongly? Simulated voters, on models that are all equally good.

    python -m experiments.studies.ship_study

Each model suits each prompt by a Gaussian amount, so that over many prompts none is ahead. A voter prefers one of two
responses with the Bradley-Terry chance. The larger the spread, the more the votes on one prompt agree.
"""

from dataclasses import dataclass

import numpy as np
import tyro
from tqdm import tqdm

from experiments._internal.votes.ranking import Result, plan_pairs, rank, verdict


@dataclass
class Args:
    prompts: tuple[int, ...] = (2, 3, 5, 10, 100)
    """Numbers of prompts that a ballot's votes share."""
    spreads: tuple[float, ...] = (0.0, 1.0, 3.0)
    """Standard deviations of how well a model suits a prompt, in logits."""
    num_votes: int = 60
    """The number of votes on a ballot."""
    repeats: int = 500
    """How many ballots are simulated for each cell of the table."""


def share_shipped(
    num_models: int, num_prompts: int, num_votes: int, repeats: int, spread: float, lead: float = 0.0
) -> float:
    """With a `lead`, the last model really is so many logits better than the others."""
    rng = np.random.default_rng(0)
    runs = [None] + ["run"] * (num_models - 1)
    planned = plan_pairs(rank(runs, []), num_votes, rng)
    shipped = 0
    for _ in range(repeats):
        suits = rng.normal(0, spread, (num_models, num_prompts))
        suits[-1] += lead
        results = []
        for slot, (first, second) in enumerate(rng.permutation(planned).tolist()):
            prompt = slot % num_prompts
            wins = suits[first, prompt] - suits[second, prompt] > rng.logistic()
            results.append(Result(first, second, float(wins), prompt))
        shipped += verdict(rank(runs, results), ["model"] * num_models, "voters").startswith("Ship")
    return shipped / repeats


def main(args: Args) -> None:
    header = ["Prompts", "Models", *(f"Wrong, spread {spread:g}" for spread in args.spreads), "Right, lead 1.5"]
    lines = [" | ".join(header), " | ".join("-" * len(cell) for cell in header)]
    for num_prompts in tqdm(args.prompts, "simulating"):
        for num_models in (2, 6):
            cases = [(spread, 0.0) for spread in args.spreads] + [(1.0, 1.5)]
            shares = [share_shipped(num_models, num_prompts, args.num_votes, args.repeats, *case) for case in cases]
            lines.append(" | ".join([str(num_prompts), str(num_models), *(f"{share:.1%}" for share in shares)]))
    print("\n".join(f"| {line} |" for line in lines))


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
