"""Run the five stages one after another. With no arguments, this runs the laptop demo.

    python experiments/pipeline.py custom --model MODEL --dataset pairs.jsonl --trial
    python experiments/pipeline.py custom --model MODEL --dataset prompts.jsonl --reward-model REWARD_MODEL
    python experiments/pipeline.py tldr-pythia-1b --seeds 0 1 2 --quantiles 0.1 0.25 0.4 --set rl.max_steps=500

Runs that need the same SFT model or proxy share it. If you give a command again, it skips what is finished and
continues what was interrupted. At the end it writes a page, report.html, that shows what RL did.
"""

import itertools
import json
import math
import shlex
import signal
import sys
import textwrap
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated

import tyro

from experiments import plot, upgrade
from experiments._internal import files, table
from experiments._internal.data.rows import first_rows
from experiments._internal.messages import explained, note, stop_now
from experiments._internal.models import is_function
from experiments._internal.pipeline import checks, methods, presets, running, sizing
from experiments._internal.pipeline.job import (
    BEST_OF_N,
    CALIBRATE,
    MERGE,
    TRIAL,
    Contents,
    Job,
    Options,
    beside_earlier_runs,
    beside_other_code,
    hash_files,
    in_order,
)
from experiments._internal.pipeline.nodes import Nodes, Team, find_nodes, joined
from experiments._internal.pipeline.presets import PRESETS, Preset, as_trial, with_lora
from experiments._internal.pipeline.sizing import this_machine
from experiments._internal.report import health, live, page
from experiments._internal.report.runs import find_folders

from grpo_signcert import CHECKPOINTS, Record, require, stable_hash


@dataclass
class Usual:
    # demo and reviews run on a laptop, and custom takes your own model and data. tldr-pythia-410m fits one 24 GB GPU.
    # The paper's settings are tldr-pythia-1b, tldr-pythia-2.8b, tldr-qwen-1.5b, tldr-qwen-3b, alpaca-qwen-1.5b and
    # alpaca-qwen-3b.
    preset: Annotated[tyro.conf.Positional[str], tyro.conf.arg(metavar="PRESET")] = "demo"
    model: str | None = None
    """The model to start from, as a folder or Hub id."""
    dataset: str | None = None
    """Your prompts, prompts with responses, or preference pairs."""
    reward_model: str | None = None
    """A reward that you already have, as MODEL, MODEL:LABEL or FILE.py:FUNCTION. No proxy is then trained."""
    # A reward model, MODEL:LABEL, openai:MODEL or FILE.py:FUNCTION that evaluates the policies. It also labels the
    # proxy's pairs, unless you pass --preferences or --reward-model.
    gold: str | None = None
    output_dir: Path | None = None
    """The folder for all results. The default is runs/PRESET."""
    # Gives a stage one of its own flags, as in rl.max_steps=50. The stages are sft, prefs, rm, rl, eval and
    # calibration, and all means every stage that has the flag.
    set: tuple[str, ...] = ()
    trial: bool = False
    """Try the whole chain in minutes, with two steps on a few rows, in a folder of its own."""
    dry_run: bool = False
    """Print the commands and the memory that they need, and run nothing."""


@dataclass
class Training:
    preferences: str | None = None
    """Your own pairs, for the proxy to learn from. If there is no gold, any pairs in --dataset are used."""
    new_pairs: str | None = None
    """A second round of labels. A fresh proxy learns from them and the old pairs, and RL runs again."""
    convert: str | None = None
    """FILE.py:FUNCTION that turns a record of the dataset into a form that the stages read."""
    no_sft: tyro.conf.FlagCreatePairsOff[bool] = False
    """Start RL from --model as it is. SFT is also left out when the rows have no responses."""
    lora_rank: int | None = None
    """Save memory by training LoRA adapters of this rank in every stage, at ten times the learning rates."""
    target_kl: float | None = None
    """Limit how far RL may move the model, in nats for each token. The preset custom uses 0.7."""
    extra_reward: tuple[str, ...] = ()
    """Rules whose scores RL adds to the proxy's, each as FILE.py:FUNCTION or FILE.py:FUNCTION:WEIGHT."""
    max_requests: int | None = None
    """Allow so many paid requests to a judge. Without it, more than 5,000 need your answer at the terminal."""


@dataclass
class Sweep:
    # The RL methods to compare. The default is drgrpo and signcert, but custom runs only drgrpo, and the two laptop
    # tasks run more. docs/method.md lists the others, and FILE.py is a method of your own.
    methods: tuple[str, ...] = ()
    seeds: tuple[int, ...] = (0,)
    """The whole pipeline is repeated for each of these seeds."""
    kl_coefs: tuple[float, ...] = ()
    """Weights of the KL penalty to try, in place of the preset's weight or target."""
    quantiles: tuple[float, ...] = ()
    """Values of SignCert's --quantile to try. A method of your own gets them too."""
    strengths: tuple[str, ...] = ()
    """Values of a baseline's --strength to try. Write 1 5 10 for all baselines, or advpo=1,5,10 uwo=0.1 for each."""
    pairs_per_prompt: tuple[int, ...] = ()
    """Numbers of preference pairs to try for each prompt."""


@dataclass
class Machine:
    nproc: int | None = None
    """The number of processes on each node. The default is one for each GPU, but the laptop tasks use one."""
    workers: int = 0
    """On a CPU, run so many jobs at once, each on one thread. The laptop tasks run two."""
    gpu_memory: float | None = None
    """Choose the batch sizes for a GPU of so many GB, and not for the one that is here."""
    ignore_estimates: tyro.conf.FlagCreatePairsOff[bool] = False
    """Start even though the estimates say that the GPU or the disk is too small."""
    nnodes: int | None = None
    """The number of nodes that run this command on a shared folder. Under srun, Slurm gives this and the next three."""
    node_rank: int | None = None
    """This node's number, from 0. Node 0 checks the inputs, and writes the page."""
    master_addr: str | None = None
    """The address of node 0."""
    master_port: int | None = None
    """The port for torchrun, which must be free on node 0. The default is 29500."""


@dataclass
class Args(Machine, Sweep, Training, Usual):
    pass


@dataclass
class _Groups:  # the same flags, as --help shows them
    usual: Usual
    training: Training
    sweep: Sweep
    machine: Machine


class Plan:
    """The jobs of one seed of a preset."""

    def __init__(self, preset: Preset, root: Path, seed: int) -> None:
        self.preset = preset
        self.folder = root / f"seed-{seed}"
        self.seed = seed
        # Ends the names of a second round's folders. Further votes change it, and so give a further round.
        self._round = f"_votes-{hash_files([Path(preset.new_pairs)]):x}"[:13] if preset.new_pairs else ""
        task = Job(preset.task, self.folder / "task", {"seed": seed})
        self.data = {} if "dataset" in preset.sft else {"dataset": task.folder / "posts.jsonl"}
        inputs = {"model": preset.model or str(task.folder / "base"), **self.data}
        needs = [task] if self.data or not preset.model else []
        self.sft = self._job("sft.py", self.folder / "sft", inputs | preset.sft, needs)
        # What the later stages start from, and the jobs that make it.
        self._start = self.sft.options["model"] if preset.no_sft else self.sft.folder
        self._start_needs = needs if preset.no_sft else [self.sft]

    def seeded(self, options: Options) -> Options:
        return options | {"seed": options.get("seed", self.seed)}

    def _job(self, script: str, folder: Path, options: Options, needs: list[Job]) -> Job:
        """In a trial, a dataset that no job here makes is replaced by its first rows."""
        job = Job(script, folder, self.seeded(options), needs)
        part = sizing.part_of(job)
        job.adjustable = frozenset(name for name in sizing.ADJUSTABLE if (part, name) not in self.preset.user_set)
        if self.preset.trial and isinstance(options.get("dataset"), str):
            source = {"dataset": options["dataset"], "split": job.options.pop("split", "train")}
            rows = Job(TRIAL, self.folder / f"rows-{stable_hash(source):x}"[:11], source)
            job.options["dataset"] = rows.folder / "rows.jsonl"
            job.needs = [*needs, rows]
        return beside_other_code(job)

    def evaluation(self, policy: Job) -> Job:
        sources: Options = {"policy": policy.folder, "run_dir": policy.folder}
        folder = policy.folder
        needs = [policy]
        if policy is self.sft:
            sources = {"policy": self._start}
            folder = self.folder / "base" if self.preset.no_sft else folder
            needs = self._start_needs
        elif policy.script == BEST_OF_N:
            del sources["policy"]
        options = {**sources, **self.data, "gold": self.preset.gold, **self.preset.evaluation}
        return self._job("eval.py", folder / "eval", options, needs)

    def preferences(self, pairs: int) -> Job:
        options = {"policy": self._start, **self.data, "gold": self.preset.gold, **self.preset.prefs}
        options["pairs_per_prompt"] = pairs
        return self._job("gen_prefs.py", self.folder / f"pairs-{pairs}" / "prefs", options, self._start_needs)

    def reward_model(self, prefs: Job | None, name: str, **changes: object) -> Job:
        """Without `prefs`, it learns from the user's own pairs."""
        pairs = {"dataset": prefs.folder / "prefs.jsonl"} if prefs else {}
        options = self.seeded({"model": self._start, **pairs, **self.preset.rm}) | changes
        if prefs and options.get("split", "train") not in ("train", "all"):
            del options["split"]  # it came from --set all.split, and names a split of the user's data
        folder = prefs.folder.with_name(name) if prefs else self.folder / name
        job = self._job("train_rm.py", folder, options, [prefs] if prefs else self._start_needs)
        return self._with_new_pairs(replace(job, folder=folder)) if self.preset.new_pairs else job

    def _with_new_pairs(self, proxy: Job) -> Job:
        """A fresh proxy: training the old one further does worse."""
        reading: Options = {"new_pairs": self.preset.new_pairs}
        reading |= {name: proxy.options.pop(name) for name in ("dataset", "split", "convert") if name in proxy.options}
        merged = beside_other_code(Job(MERGE, proxy.folder.with_name(f"merged{self._round}"), reading, proxy.needs))
        folder = proxy.folder.with_name(proxy.folder.name + self._round)
        options = proxy.options | {"dataset": merged.folder / "pairs"}
        return beside_other_code(replace(proxy, folder=folder, options=options, needs=[merged]))

    def proxies(self, method: str, prefs: Job | None) -> list[Job]:
        if method == "bspo":
            return [self.reward_model(prefs, "rm-bspo", lm_loss_coef=0.01)]
        if method != "uwo":
            return [self.reward_model(prefs, "rm")]
        model = self.preset.ensemble_model or self._start
        members = [self.reward_model(prefs, f"rm-uwo-{i}", model=model, seed=self.seed + 1000 * i) for i in range(3)]
        return members if self.preset.ensemble_model else [self.reward_model(prefs, "rm"), *members[1:]]

    def calibration(self, proxy: Job) -> Job:
        options = {"reward_model": proxy.folder, "dataset": proxy.options["dataset"]}
        for name, value in self.preset.rm.items():
            if name in ("max_prompt_tokens", "micro_batch_size", "precision", "convert"):
                options[name] = value
        folder = proxy.folder.with_name(f"calibration{self._round}")
        return beside_other_code(Job(CALIBRATE, folder, options | self.preset.calibration, [proxy]))

    def rl(self, method: str, kl_coef: float, strength: float | None, pairs: int, **changes: object) -> Job:
        """`changes` are further flags, which also go into the folder's name."""
        chosen = methods.find(method)
        method, script, fixed, knob = chosen.name, chosen.script, chosen.flags, chosen.knob
        prefs = None if self.preset.own_pairs or self.preset.reward_model else self.preferences(pairs)
        needs = self._start_needs if self.preset.reward_model else self.proxies(method, prefs)
        proxy = self.preset.reward_model or needs[0].folder
        accepted = {option.name for option in fields(methods.args_of(script))}  # --set may name another method's
        flags = {name: value for name, value in self.preset.rl.items() if name in accepted}
        options = {"policy": self._start, "reward_model": proxy, **self.data, **flags}
        if Path(script).is_absolute() and is_function(str(proxy)):  # the default, signcert, would ask for a head
            fixed = {"method": "drgrpo"} if methods.args_of(script).method == "signcert" else {}
        options = self.seeded({**options, **fixed, "kl_coef": float(kl_coef)})
        name = f"{method}_target{options['target_kl']:g}" if options.get("target_kl") else f"{method}_beta{kl_coef:g}"
        if method == "best-of-n":  # it trains nothing, so it has no KL to hold
            name = method
            options.pop("target_kl", None)
        if strength is not None:
            knob = knob or "quantile"  # a user's method
            options[knob] = float(strength)
            name += f"_{knob}{strength:g}"
        options |= changes
        name += "".join(f"_{flag}-{value}" for flag, value in changes.items()) + self._round
        if method == "recipe":
            options |= self.preset.recipe | {"kl_coef": float(kl_coef)}
        elif method == "calibrated":
            needs = [self.calibration(needs[0])]
            options["eps"] = Contents(needs[0].folder / "eps.txt")
        elif method == "uwo":
            options["ensemble"] = [member.folder for member in needs[1:]]
        elif method == "advpo":
            require("convert" not in needs[0].options, "advpo reads the pairs itself, and cannot --convert them")
            options["preferences"] = prefs.folder / "prefs.jsonl" if prefs else needs[0].options["dataset"]
        return self._job(script, prefs.folder.with_name(name) if prefs else self.folder / name, options, needs)


def strengths_of(args: Args, method: str) -> list[float]:
    """The method's values in --strengths."""
    swept = [name for name in args.methods if methods.find(name).knob == "strength"]
    values = []
    for word in args.strengths:
        name, _, numbers = word.rpartition("=")
        require(not name or name in swept, f"--strengths {word}: {name} is not a baseline in --methods")
        with explained(f"--strengths {word}"):
            values += [float(number) for number in numbers.split(",") if name in ("", method)]
    return values


def sweep_points(args: Args, preset: Preset, method: str) -> list[tuple[float, float | None, int]]:
    """β, strength and pairs per prompt."""
    flags = preset.rl | preset.recipe if method == "recipe" else preset.rl
    has_no_beta = method == "best-of-n" or flags.get("target_kl")
    kl_coefs = [flags["kl_coef"]] if has_no_beta else args.kl_coefs or [flags["kl_coef"]]
    strengths: dict[str | None, Sequence[float | None]] = {
        "quantile": args.quantiles or [flags["quantile"]],
        "strength": strengths_of(args, method) or [flags.get("strength", preset.strengths.get(method))],
        None: args.quantiles if method.endswith(".py") and args.quantiles else [None],
    }
    pairs = args.pairs_per_prompt or [preset.prefs["pairs_per_prompt"]]
    return list(itertools.product(kl_coefs, strengths[methods.find(method).knob], pairs))


def _check_flags_arrive(args: Args, preset: Preset, runs: list[Job]) -> None:
    """Refuse a --set that none of these RL runs takes, or that would make every seed the same run."""
    names = {name for part, name in preset.user_set if part == "rl"} - {"split"}  # a trial uses that up
    for name in sorted(names):
        require(any(name in run.options for run in runs), f"--set rl.{name}: none of these --methods has that flag")
    parts = {sizing.part_of(job) for job in in_order(runs)} - {None}
    is_fixed = all((part, "seed") in preset.user_set for part in parts)
    require(len(args.seeds) < 2 or not is_fixed, "--set gives every one of --seeds the same seed; use --seeds alone")


def plan_sweep(args: Args, preset: Preset, root: Path) -> list[Job]:
    """The evaluations to make or, without a gold, the RL runs. They need everything else."""
    require(len(set(args.seeds)) == len(args.seeds), "--seeds names a seed twice")
    last_jobs = []
    for seed in args.seeds:
        plan = Plan(preset, root, seed)
        runs = []
        for method in args.methods or preset.methods:
            runs += [beside_earlier_runs(plan.rl(method, *point)) for point in sweep_points(args, preset, method)]
        _check_flags_arrive(args, preset, runs)
        last_jobs += [plan.evaluation(policy) for policy in [plan.sft, *runs]] if preset.gold else runs
    return last_jobs


def data_for(job: Job) -> Record:
    """The flags that replace the job's own as it starts, if an older release began it on other rows."""
    rows = upgrade.upgrade(job.folder)
    return {"dataset": str(rows), "convert": None} if rows else {}


def show_responses(evaluations: list[Job], count: int = 4) -> None:
    """The first held-out prompts, with each policy's response and its gold reward."""
    lines = [(job.folder / "responses.jsonl").read_text().splitlines()[:count] for job in evaluations]
    width = max(len(job.folder.parent.name) for job in evaluations)

    def tidy(text: object) -> str:  # printable characters only: a model's output must not drive the terminal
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


def preset_for(args: Args) -> Preset:
    """The preset that the flags name, with all their changes to it."""
    require(args.preset in PRESETS, f"{args.preset!r} is not one of {', '.join(PRESETS)}")
    chosen = [methods.find(name) for name in args.methods]
    require(len({method.name for method in chosen}) == len(chosen), "two of --methods have the same name")
    preset = presets.with_inputs(PRESETS[args.preset], args.model, args.dataset, args.gold, args.convert)
    if args.lora_rank is not None:
        preset = with_lora(preset, args.lora_rank)
    preset = presets.fitted(presets.with_flags(preset, args.set, chosen), args)
    asks_for_beta = args.kl_coefs or preset.user_set & {("rl", "kl_coef"), ("rl", "kl_in")}
    if asks_for_beta and ("rl", "target_kl") not in preset.user_set:
        preset.rl = {name: value for name, value in preset.rl.items() if name != "target_kl"}
    if args.target_kl is not None:
        preset.rl = preset.rl | {"target_kl": args.target_kl}
    if args.kl_coefs and preset.rl.get("target_kl"):
        note("the target chooses β, so --kl-coefs is not used")
    if args.extra_reward:
        preset.rl = preset.rl | {"extra_reward": list(args.extra_reward)}
    if args.new_pairs:
        require(not preset.reward_model, "--new-pairs trains a fresh proxy, so it cannot go with --reward-model")
        require(Path(args.new_pairs).is_file(), f"there is no file {args.new_pairs}")
        require(first_rows({"dataset": args.new_pairs}, "pair"), f"{args.new_pairs} holds no pairs")
        preset.new_pairs = args.new_pairs
    return as_trial(preset) if args.trial else preset


def _show_results(args: Args, preset: Preset, root: Path, last_jobs: list[Job]) -> None:
    """The gold's table if there is one, the warnings, the models and the page."""
    everything = in_order(last_jobs)
    if preset.gold:
        first_seed = last_jobs[: len(last_jobs) // len(args.seeds)]
        show_responses([job for job in first_seed if "policy" in job.options][:4])
        print()
        plot.main(plot.Args(tuple(job.folder for job in last_jobs), root))
    print()
    ours = [job.folder for job in everything]
    earlier = sorted(set(find_folders(root)) - set(ours))
    page.write(earlier + ours, root / "report.html", preset.is_cut_short, args.trial, announced=ours)

    models = [job.folder for job in everything if job.stage is table.RL and job.script != BEST_OF_N]
    for folder in models:
        print(f"policy: {folder}")
    if models:
        print(f'load one in Python: transformers.pipeline("text-generation", model={str(models[-1].resolve())!r})')
    states = [path.absolute() for job in everything for path in job.folder.glob(CHECKPOINTS)]
    if size := sum(path.stat().st_size for state in states for path in state.iterdir()):
        removal = shlex.join(["rm", "-r", *map(str, states)])
        print(f"resume state takes {size / 1e9:.2g} GB, and only further training needs it. To free that: {removal}")
    if args.trial:
        print("the trial worked; run the same command without --trial")
    elif models:
        print(f"to choose a model by your own blind votes: {page.compare_command(root)}")


def _run(args: Args, root: Path, nodes: Nodes, team: Team) -> None:
    # 1. Plan the jobs.
    preset = preset_for(args)
    last_jobs = plan_sweep(args, preset, root)

    # 2. Decide how many processes run them. Only node 0 goes on to check and report.
    is_small = args.preset in ("demo", "reviews")
    nproc = args.nproc or (1 if is_small else max(count_gpus(), 1))
    is_one_process = nproc == nodes.count == 1
    require(not args.workers or is_one_process, "--workers runs single processes; pass --nproc 1 or leave it out")
    shares_a_cpu = args.preset == "demo" or (is_small and not count_gpus())
    workers = args.workers or (2 if shares_a_cpu and is_one_process else 0)

    if args.dry_run:
        _size(args, preset, in_order(last_jobs), root, nproc, nodes)
        return
    team.require_same({"output_dir": [str(job.folder) for job in in_order(last_jobs)], "nproc": nproc})
    if not team.is_first:
        running.run(last_jobs, nproc, team=team)
        team.exchange()
        print("finished; node 0 has written the page")
        return

    def warn(job: Job) -> None:
        if workers and not args.trial and job.stage in (table.SFT, table.PREFS, table.RM):  # before RL builds on it
            health.show(health.warnings(job.folder, preset.is_cut_short))

    # 3. Fit each job to this machine, check its inputs, run it, and write the page.
    with ExitStack() as claim:
        if is_claimed := root.exists():  # a new folder is made only once the checks have passed
            claim.enter_context(files.sole_writer(root))
        waiting = [job for job in in_order(last_jobs) if not job.finished()]
        _size(args, preset, waiting, root, nproc, nodes)
        checks.check(waiting, preset)
        checks.check_inputs(waiting)
        if not is_claimed:
            claim.enter_context(files.sole_writer(root))
        with live.watching(root, [job.folder for job in waiting if job.stage is table.RL], preset.is_cut_short):
            running.run(last_jobs, nproc, workers, warn, team, data_for)
        _show_results(args, preset, root, last_jobs)
        team.exchange()


def _size(args: Args, preset: Preset, waiting: list[Job], root: Path, nproc: int, nodes: Nodes) -> None:
    """Choose the jobs' sizes, and stop if one will not fit or costs too much. A dry run prints them, and only warns."""
    checks.check_values(waiting)
    may_download = not args.dry_run
    machine = this_machine(nproc, nodes.count, args.gpu_memory)
    if args.preset not in ("demo", "reviews"):  # their models are so small that the preset's sizes are the fastest
        sizing.choose(waiting, machine, may_download)
    sizing.keep_steps(waiting, preset.num_kept, root, may_download)
    if args.dry_run:
        for job in waiting:
            print(job.for_a_shell(running.launch_command(job, nproc, nodes)))

    lacks_memory = sizing.foresee(waiting, machine, may_download)
    lacks_disk = sizing.foresee_disk(waiting, root, may_download)
    for shortage, is_sure in ((lacks_memory, machine.is_gpu), (lacks_disk, True)):  # on a CPU the estimate is high
        may_go_on = not shortage or args.dry_run or args.ignore_estimates or not is_sure
        require(may_go_on, f"{shortage}. To start anyway, add --ignore-estimates")
        if shortage:
            print(f"warning: {shortage}", file=sys.stderr)
    price = checks.of_jobs(waiting, may_download)
    if args.dry_run and preset.step_seconds:
        _say_gpu_hours(preset, waiting)
    if args.dry_run and not preset.gold.startswith("openai:"):
        note("no request goes to a judge")
    checks.agree(price, args.max_requests, args.dry_run)


def _say_gpu_hours(preset: Preset, waiting: list[Job]) -> None:
    runs = [job for job in waiting if job.options.get("method") in preset.step_seconds]
    seconds = sum(preset.step_seconds[job.options["method"]] * sizing.flags_of(job).max_steps for job in runs)
    hours = f"{8 * seconds / 3600:,.0f} H100 hours"
    note(f"at the paper's step times, the {len(runs)} RL runs of its methods take {hours}; the other jobs add to that")


def main(args: Args) -> None:
    require(args.gpu_memory is None or 0 < args.gpu_memory < math.inf, "--gpu-memory must be above 0")
    require(min(args.nproc or 0, args.workers) >= 0, "--nproc and --workers cannot be negative")
    nodes = find_nodes(args.nnodes, args.node_rank, args.master_addr, args.master_port)
    flags = {name: str(value) for name, value in vars(args).items() if name not in ("node_rank", "master_addr")}
    root = args.output_dir or Path("runs", args.preset)
    if args.trial:
        root /= "trial"
    with joined(Nodes() if args.dry_run else nodes, root) as team:
        team.require_same(flags)
        _run(args, root, nodes, team)


def _joined(words: list[str], option: str) -> list[str]:
    """tyro would keep only an option's last values, and so drop the user's own when a remedy is added to a command."""
    others: list[str] = []
    values: list[str] = []
    target = others
    for word in words:
        if word.startswith("-"):
            target = values if word.partition("=")[0] == option else others
        if word != option:
            target.append(word.removeprefix(f"{option}="))
    return [*others, option, *values] if values else others


def _parse(words: list[str]) -> Args:
    if [word.partition("=")[0] for word in words].count("--reward-model") > 1:
        print("warning: only the last --reward-model is used; --extra-reward adds further rewards", file=sys.stderr)
    if "--help" in words or "-h" in words:  # after a preset, tyro would leave out the list of presets
        words = ["--help"]
    words = _joined(_joined(words, "--set"), "--extra-reward")
    groups = tyro.cli(_Groups, args=words, description=__doc__, config=(tyro.conf.OmitArgPrefixes,))
    return Args(**{name: value for group in vars(groups).values() for name, value in vars(group).items()})


def cli() -> None:
    signal.signal(signal.SIGINT, stop_now)
    main(_parse(sys.argv[1:]))


if __name__ == "__main__":
    cli()
