"""Run the five stages for a preset, over any seeds, methods and sweeps. With no arguments: the laptop demo.

    python experiments/pipeline.py tldr-pythia-1b --seeds 0 1 2 --quantiles 0.1 0.25 0.4

Early stages are shared by all that can share them. What is already finished with the same arguments is skipped, and
what was interrupted continues.
"""

import itertools
import json
import shlex
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tyro

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from experiments import jobs, plot
from experiments.jobs import Job
from experiments.presets import PRESETS, Preset

# Each method's script, its fixed flags, and the flag that sets its strength.
METHODS: dict[str, tuple[str, dict[str, Any], str | None]] = {
    "drgrpo": ("grpo_signcert.py", {"method": "drgrpo"}, None),
    "signcert": ("grpo_signcert.py", {"method": "signcert"}, "quantile"),
    "signcert-clamp": ("grpo_signcert.py", {"method": "signcert", "clamp": True}, "quantile"),
    "signcert-batch": ("grpo_signcert.py", {"method": "signcert", "eps_scope": "batch"}, "quantile"),
    **{m: ("experiments/baselines.py", {"method": m}, "strength") for m in ("uwo", "bspo", "advpo", "global")},
    **{
        m: ("experiments/radii.py", {"method": m}, "quantile")
        for m in ("feature", "reinforce", "grpo", "shared", "full")
    },
}


@dataclass
class Args:
    preset: tyro.conf.Positional[str] = "demo"
    """demo, tldr-pythia-1b, tldr-pythia-2.8b, tldr-qwen-1.5b, tldr-qwen-3b, alpaca-qwen-1.5b or alpaca-qwen-3b."""
    output_dir: Path | None = None
    """By default runs/PRESET."""
    seeds: tuple[int, ...] = (0,)
    """Each repeats the whole pipeline."""
    methods: tuple[str, ...] = ("drgrpo", "signcert")
    """Also signcert-clamp, signcert-batch, uwo, bspo, advpo, global, feature, reinforce, grpo, shared and full."""
    kl_coefs: tuple[float, ...] = ()
    """Values of β, instead of the preset's."""
    quantiles: tuple[float, ...] = ()
    """Values of q, instead of the preset's."""
    strengths: tuple[float, ...] = ()
    """Values of a baseline's --strength, instead of the preset's."""
    pairs_per_prompt: tuple[int, ...] = ()
    """Sizes of the preference data, instead of the preset's."""
    nproc: int | None = None
    """Ranks for each stage. By default one for the demo, and otherwise one per GPU."""
    workers: int = 0
    """For sweeps on a CPU: run so many jobs at once, each on one thread."""
    dry_run: bool = False
    """Print the commands and run nothing."""


class Plan:
    """The jobs of one seed of a preset."""

    def __init__(self, preset: Preset, root: Path, seed: int) -> None:
        self.preset, self.folder, self.seed = preset, root / f"seed-{seed}", seed
        self.data: dict[str, Any] = {}
        model, needs = preset.model, []
        if not model:
            task = Job(jobs.TASK, self.folder / "task", {"seed": seed})
            model, needs, self.data = str(task.folder / "base"), [task], {"dataset": task.folder / "posts.jsonl"}
        self.sft = Job("sft.py", self.folder / "sft", {"model": model, **self.data, **preset.sft, "seed": seed}, needs)

    def evaluation(self, policy: Job) -> Job:
        options: dict[str, Any] = {
            "policy": policy.folder,
            **({} if policy is self.sft else {"run_dir": policy.folder}),
        }
        options = {**options, **self.data, "gold": self.preset.gold, **self.preset.evaluation, "seed": self.seed}
        return Job("eval.py", policy.folder / "eval", options, [policy])

    def preferences(self, pairs: int) -> Job:
        options = {"policy": self.sft.folder, **self.data, "gold": self.preset.gold, **self.preset.prefs}
        options |= {"pairs_per_prompt": pairs, "seed": self.seed}
        return Job("gen_prefs.py", self.folder / f"pairs-{pairs}" / "prefs", options, [self.sft])

    def reward_model(self, prefs: Job, name: str, **changes: Any) -> Job:
        options = {"model": self.sft.folder, "dataset": prefs.folder / "prefs.jsonl", **self.preset.rm}
        return Job("train_rm.py", prefs.folder.with_name(name), {**options, "seed": self.seed, **changes}, [prefs])

    def proxies(self, method: str, prefs: Job) -> list[Job]:
        if method == "bspo":
            return [self.reward_model(prefs, "rm-bspo", lm_loss_coef=0.01)]
        if method != "uwo":
            return [self.reward_model(prefs, "rm")]
        model = self.preset.ensemble_model or self.sft.folder
        members = [self.reward_model(prefs, f"rm-uwo-{i}", model=model, seed=self.seed + 1000 * i) for i in range(3)]
        return members if self.preset.ensemble_model else [self.reward_model(prefs, "rm"), *members[1:]]

    def rl(self, method: str, kl_coef: float, strength: float | None, pairs: int) -> Job:
        script, fixed, knob = METHODS[method]
        prefs = self.preferences(pairs)
        proxies = self.proxies(method, prefs)
        options = {"policy": self.sft.folder, "reward_model": proxies[0].folder, **self.data, **self.preset.rl}
        options |= {**fixed, "kl_coef": float(kl_coef), "seed": self.seed}
        name = f"{method}_beta{kl_coef:g}"
        if knob and strength is not None:
            options[knob] = float(strength)
            name += f"_{knob}{strength:g}"
        if method == "uwo":
            options["ensemble"] = [member.folder for member in proxies[1:]]
        if method == "advpo":
            options["preferences"] = prefs.folder / "prefs.jsonl"
        return Job(script, prefs.folder.with_name(name), options, proxies)


def plan_sweep(args: Args, preset: Preset, root: Path) -> list[Job]:
    """The evaluations to make; they need everything else."""
    evaluations = []
    for seed in args.seeds:
        plan = Plan(preset, root, seed)
        evaluations.append(plan.evaluation(plan.sft))
        for method in args.methods:
            quantiles = args.quantiles or [preset.rl["quantile"]]
            strengths = {"quantile": quantiles, "strength": args.strengths or [preset.strengths.get(method)], None: [0]}
            grid = itertools.product(
                args.kl_coefs or [preset.rl["kl_coef"]],
                strengths[METHODS[method][2]],
                args.pairs_per_prompt or [preset.prefs["pairs_per_prompt"]],
            )
            evaluations += [plan.evaluation(plan.rl(method, *point)) for point in grid]
    return evaluations


def show_responses(evaluations: list[Job], count: int = 4) -> None:
    """The first held-out prompts, with each policy's response and its gold reward."""
    lines = [(job.folder / "responses.jsonl").read_text().splitlines()[:count] for job in evaluations]
    width = max(len(job.folder.parent.name) for job in evaluations)

    def tidy(text: Any) -> str:  # printable characters only: a model's output must not drive the terminal
        return textwrap.shorten("".join(c if c.isprintable() else " " for c in str(text)), 200)

    for same_prompt in zip(*lines, strict=True):
        records = [json.loads(line) for line in same_prompt]
        print(f"\n{tidy(records[0]['prompt'])}")
        for job, record in zip(evaluations, records, strict=True):
            score = record["outcome"] if record["gold_reward"] is None else f"gold {record['gold_reward']:+.1f}"
            print(f"  {job.folder.parent.name:<{width}}  {score}  {tidy(record['response'])}")


def count_gpus() -> int:
    import torch

    return torch.cuda.device_count()


def main(args: Args) -> None:
    for name, known in [(args.preset, list(PRESETS)), *((method, list(METHODS)) for method in args.methods)]:
        if name not in known:
            raise SystemExit(f"error: {name!r} is not one of {', '.join(known)}")
    root = args.output_dir or Path("runs", args.preset)
    evaluations = plan_sweep(args, PRESETS[args.preset], root)
    nproc = args.nproc or (1 if args.preset == "demo" else max(count_gpus(), 1))
    if args.workers and nproc > 1:
        raise SystemExit("error: --workers runs single processes; pass --nproc 1 or leave --workers out")
    if args.dry_run:
        print("\n".join(shlex.join(jobs.launch_command(job, nproc)) for job in jobs.in_order(evaluations)))
        return
    jobs.run(evaluations, nproc, args.workers)
    show_responses(evaluations[: len(evaluations) // len(args.seeds)][:4])
    print()
    plot.main(plot.Args(tuple(job.folder for job in evaluations), root))


def cli() -> None:
    main(tyro.cli(Args, description=__doc__))


if __name__ == "__main__":
    cli()
