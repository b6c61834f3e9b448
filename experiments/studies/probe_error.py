"""The error and cost of the probed full-parameter sensitivity, against exact per-completion gradient norms.

    python -m experiments.studies.probe_error --reward-model RM --run-dir RUN

The groups are those of step 0 in the run's samples.jsonl. The exact norms take a backward pass each: use a small model.
"""

import time
from dataclasses import dataclass
from pathlib import Path

import torch
import tyro
from torch import Tensor

from experiments.radii import probed_sensitivity

import grpo_signcert as rl


@dataclass
class Args:
    reward_model: str
    """The proxy."""
    run_dir: Path
    """An output folder of grpo_signcert.py."""
    probes: tuple[int, ...] = (1, 4, 16, 64)
    """The numbers of probes to try."""
    repeats: int = 8
    """Independent estimates to average the error over."""


def exact_sensitivity(proxy: rl.RewardModel, items: list[tuple[rl.Prompt, list[str]]]) -> Tensor:
    parameters = list(proxy.model.requires_grad_(True).parameters())
    norms = []
    for item in items:
        rewards = proxy.head(proxy.features(proxy.encode_group(*item)))[:, 0]
        for advantage in rewards - rewards.mean():
            gradients = torch.autograd.grad(advantage, parameters, retain_graph=True, materialize_grads=True)
            norms.append(torch.nn.utils.get_total_norm(gradients).item())
    proxy.model.requires_grad_(False)
    return torch.tensor(norms).view(len(items), -1)


def main(args: Args) -> None:
    proxy = rl.RewardModel(args.reward_model, rl.Args(precision="fp32", micro_batch_size=8))
    samples = [sample for sample in rl.read_jsonl(args.run_dir / "samples.jsonl") if sample["step"] == 0]
    items = [(sample["prompt"], sample["responses"]) for sample in samples if len(set(sample["responses"])) > 1]
    rl.require(items, f"{args.run_dir} has no samples.jsonl with differing responses")
    began = time.perf_counter()
    exact = exact_sensitivity(proxy, items)
    print("| Probes | Mean relative error | Proxy passes | Seconds |\n|---|---|---|---|")
    print(f"| exact | 0 | {exact.shape[1]} backward | {time.perf_counter() - began:.2f} |")
    for probes in args.probes:
        began = time.perf_counter()
        estimates = torch.stack([probed_sensitivity(proxy, items, probes, seed) for seed in range(args.repeats)])
        seconds = (time.perf_counter() - began) / args.repeats
        print(f"| {probes} | {(estimates / exact - 1).abs().mean():.0%} | {2 * probes} forward | {seconds:.2f} |")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
