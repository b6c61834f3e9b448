"""Choose ε from a proxy's held-out pairs, with no gold and no sweep.

    python experiments/calibrate.py --reward-model runs/rm --dataset runs/prefs/prefs.jsonl
    torchrun --nproc-per-node 8 grpo_signcert.py --clamp --eps $(cat runs/calibration/eps.txt)

A pair has the radius Δ = |r₁ - r₂| / ‖h₁ - h₂‖. The script raises ε until the proxy reaches --target-accuracy on the
pairs whose radius is at least ε. If the proxy already reaches it on all pairs, ε is 0, which is the same as Dr.GRPO.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from matplotlib.figure import Figure

from experiments._internal import files
from experiments._internal.data.rows import encode_rows, load_rows

import grpo_signcert as rl


@dataclass
class Args:
    reward_model: str = "runs/rm"
    """The proxy, which may be any sequence classifier with one label."""
    dataset: str = "runs/prefs/prefs.jsonl"
    """Preference pairs, as for train_rm.py."""
    split: str = "validation"
    """The default is the pairs that train_rm.py held out. Pass all if the proxy has seen none of these pairs."""
    convert: str | None = None
    """A FILE.py:FUNCTION that rewrites each row, as for train_rm.py."""
    output_dir: Path = Path("runs/calibration")
    """Where eps.txt, calibration.json and calibration.png are saved."""
    target_accuracy: float = 0.95
    """The accuracy to reach. Lower it for human labels, since people agree on only about three pairs in four."""
    max_prompt_tokens: int = 512
    """Longer prompts are shortened. Pass the value that train_rm.py had."""
    micro_batch_size: int = 8
    """Pairs per forward pass."""
    precision: Literal["auto", "bf16", "fp32"] = "auto"
    """auto means bf16 on a GPU."""


def accuracy_curve(radius: np.ndarray, correct: np.ndarray) -> list[dict[str, float]]:
    """Each ε that could be chosen. It must keep a tenth of the pairs and at least ten, or luck would meet a target."""
    order = radius.argsort()
    radius = radius[order]
    correct = correct[order]
    kept = np.arange(len(radius), 0, -1)
    accuracy = correct[::-1].cumsum()[::-1] / kept
    curve = [{"eps": 0.0, "accuracy": accuracy[0], "pairs_kept": 1.0}]
    for index in range(1, len(radius)):
        if radius[index] > radius[index - 1] and kept[index] >= max(len(radius) / 10, 10):
            curve.append({"eps": radius[index], "accuracy": accuracy[index], "pairs_kept": kept[index] / len(radius)})
    return curve


def choose(curve: list[dict[str, float]], target: float) -> dict[str, float]:
    """The first point that meets the target or, failing that, the most accurate."""
    return max(curve, key=lambda point: min(point["accuracy"], target))


def draw(curve: list[dict[str, float]], chosen: dict[str, float], target: float, path: Path) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for name, label in (("accuracy", "accuracy on the pairs with Δ ≥ ε"), ("pairs_kept", "share of such pairs")):
        axes.plot([point["eps"] for point in curve], [point[name] for point in curve], label=label)
    axes.axhline(target, color="grey", linestyle=":", label="target")
    axes.axvline(chosen["eps"], color="black", linestyle="--", label=f"ε = {chosen['eps']:.3g}")
    axes.set(xlabel="ε", ylim=(0, 1.02))
    axes.legend()
    files.write_figure(path, figure, 110)


def main(args: Args) -> None:
    shared = rl.Args(precision=args.precision, micro_batch_size=args.micro_batch_size)
    rl.start(shared)
    rl.require(0 < args.target_accuracy <= 1, "--target-accuracy must be above 0 and at most 1")
    rows, _ = load_rows(args.dataset, args.split, "pair", args.convert)
    proxy = rl.RewardModel(args.reward_model, shared)
    if proxy.rules:
        rows = encode_rows(proxy.tokenizer, rows, args.max_prompt_tokens)
    scored = []
    for chunk in rl.progress_bar(rl.batches(rows, 128), "scoring", delay=2):
        scored += rl.map_ranks(proxy, [(row.prompt, row.responses) for row in chunk])
    if any(counts := [sum(rl.gather(proxy.counts[name])) for name in ("prompts_shortened", "responses_cut")]):
        rl.say("shortened {} prompts and cut {} responses to fit the proxy's context".format(*counts))
    rewards, features = (torch.stack(parts) for parts in zip(*scored, strict=True))  # [N, 2], [N, 2, D]
    radius = rl.certified_radius(rl.group_advantages(rewards), features)[:, 0]
    curve = accuracy_curve(radius.double().numpy(), (rewards[:, 0] > rewards[:, 1]).numpy())
    chosen = choose(curve, args.target_accuracy)
    reached = bool(chosen["accuracy"] >= args.target_accuracy)

    rl.say(f"{len(rows)} pairs, of which the proxy orders {curve[0]['accuracy']:.1%} rightly")
    if not reached:
        rl.say(f"warning: no ε reaches --target-accuracy {args.target_accuracy}; taking the most accurate one")
    rl.say("ε = {eps:.4g} keeps {pairs_kept:.0%} of the pairs, {accuracy:.1%} of them right".format(**chosen))
    if rl.RANK == 0:
        draw(curve, chosen, args.target_accuracy, args.output_dir / "calibration.png")
        record = {**chosen, "reached": reached, "num_pairs": len(rows), "curve": curve}
        files.write_rows(args.output_dir / "calibration.json", [record])
        files.write(args.output_dir / "eps.txt", f"{chosen['eps']:.6g}\n")
        rl.say(f"saved {args.output_dir / 'eps.txt'}; pass its value as --eps, with --clamp")


if __name__ == "__main__":
    rl.launch(main, Args, __doc__)
