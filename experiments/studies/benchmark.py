"""Time whole RL steps, sampling included, for grpo_signcert.py and for TRL's GRPOTrainer.

    pip install trl==1.20.0
    python -m experiments.studies.benchmark --model MODEL --dataset DATA
    python -m experiments.studies.benchmark --model MODEL --dataset DATA --layers 2 --shapes 8x53 8x530 64x53

Both get the same model, prompts, lengths, precision, threads and environment: a reference and a reward model of the
policy's size, β = 0.01, their own torch samplers, no gradient checkpointing. Each side has a process of its own,
and they take steps in turn, so both must fit in memory at once. It uses one GPU if there is one.
"""

import json
import multiprocessing
import re
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import fmean
from typing import Any, Literal
from unittest.mock import patch

import torch
import transformers
import tyro

from experiments._internal import files
from experiments._internal.data.rows import encode_rows, load_rows
from experiments._internal.models import load_tokenizer
from experiments._internal.pipeline.running import keep_freed_memory

import grpo_signcert as rl
from grpo_signcert import batch_at

PHASES = ("sample", "reward", "reference", "advantage")
_LINEAR = (torch.nn.Linear, transformers.Conv1D)
_TURNS: list[Connection] = []  # in a side's process: where it reports a step, and waits for its next turn


_Entry = tuple[str, Callable[[rl.Args], rl.Record], rl.Args]  # a side, how to measure it, and its flags


@dataclass
class Args:
    model: str = "HuggingFaceTB/SmolLM2-135M-Instruct"
    """The policy. With a random head, it is the reward model too."""
    dataset: str = "vwxyzjn/summarize_from_feedback_tldr_3_filtered"
    """Where the prompts come from."""
    prompts_per_step: int = 2
    """The number of prompts in a step. Each gets a group of completions."""
    steps: int = 5
    """Timed steps of each side, after one of warm-up. The sides take turns."""
    micro_batch_sizes: tuple[int, ...] = (1,)
    """Our micro-batch sizes to try, in groups. The fastest counts."""
    trl_micro_batch_sizes: tuple[int, ...] = (2, 4, 8)
    """TRL's micro-batch sizes to try, in completions. The fastest counts."""
    trl_continuous_batching: bool = False
    """Let TRL sample with transformers' continuous batching."""
    scale: int = 1
    """Above 1, also time one of our steps with this many times the prompts."""
    output: Path = Path("runs/benchmark.json")
    """The file in which every measurement is saved."""
    shapes: tuple[str, ...] = ("8x53",)
    """The shapes to time. 8x53 means groups of 8 completions, with up to 53 tokens each."""
    layers: int | None = None
    """Keep only so many of the model's layers, to save time."""
    precision: Literal["bf16", "fp32"] = "bf16"
    """bf16 is autocast over a float32 policy, with the frozen models in bf16. Many CPUs only emulate it."""


class Meter:
    """Collects each step's times. Counts the tokens, padding included, that enter any model, and the operations."""

    def __init__(self, model: str) -> None:
        self.steps: list[dict[str, float]] = []
        self.current: dict[str, float] = {"tokens": 0, "flops": 0}
        vocab_size = transformers.AutoConfig.from_pretrained(model).get_text_config().vocab_size
        embed = torch.nn.Embedding.forward

        def count_tokens(module: torch.nn.Embedding, ids: torch.Tensor) -> torch.Tensor:
            if module.num_embeddings == vocab_size:
                self.add("tokens", ids.numel())
            return embed(module, ids)

        def count_flops(module: torch.nn.Module, inputs: Any, output: torch.Tensor) -> None:
            if isinstance(module, _LINEAR):
                flops = 2 * inputs[0].numel() * output.shape[-1]
                self.add("flops", flops)
                if output.requires_grad:
                    output.register_hook(lambda _: self.add("flops", 2 * flops))  # the backward pass has two products

        patch.object(torch.nn.Embedding, "forward", count_tokens).start()
        torch.nn.modules.module.register_module_forward_hook(count_flops)

    def add(self, name: str, count: int) -> None:
        self.current[name] += count

    def end_step(self, metrics: dict[str, float]) -> None:
        self.steps.append({**self.current, **metrics})
        self.current = {"tokens": 0, "flops": 0}
        for pipe in _TURNS:
            pipe.send(None)
            pipe.recv()

    def time_calls(self, owner: Any, method: str, phase: str) -> None:
        original = getattr(owner, method)

        def timed(*args: Any, **kwargs: Any) -> Any:
            with rl.timed(self.current, phase):
                return original(*args, **kwargs)

        setattr(owner, method, timed)

    def result(self) -> rl.Record:
        means = {name: fmean(step[name] for step in self.steps[1:]) for name in self.steps[-1]}
        return {**means, "peak_gb": peak_bytes() / 1e9, "step_times": [step["time_step"] for step in self.steps]}


def peak_bytes() -> int:
    if rl.DEVICE.type == "cuda":
        return torch.cuda.max_memory_allocated()
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def product_rate(args: rl.Args) -> float:
    """Operations a second: the best of 50 products of 2,048 tokens with a matrix of the model's width."""
    width = transformers.AutoConfig.from_pretrained(args.policy).get_text_config().hidden_size
    dtype = torch.bfloat16 if rl.uses_bf16(args) else torch.float32
    tokens = torch.randn(2048, width, dtype=dtype, device=rl.DEVICE)
    weight = torch.randn(4 * width, width, dtype=dtype, device=rl.DEVICE)
    trials: dict[str, float] = {}
    for trial in range(50):
        with rl.timed(trials, str(trial)):
            torch.nn.functional.linear(tokens, weight)
    return 2 * len(tokens) * weight.numel() / min(trials.values())


def measure_ours(args: rl.Args) -> rl.Record:
    meter = Meter(args.policy)

    class Metered(rl.Training):
        def log(self, metrics: dict[str, float]) -> None:
            meter.end_step(metrics)
            if self.step == args.max_steps:
                raise SystemExit(0)  # before anything is saved, as for TRL

    with suppress(SystemExit):
        rl.main(replace(args, sample_prompts=1, sample_every=args.max_steps + 1), make_training=Metered)
    rl.require(len(meter.steps) == args.max_steps, "grpo_signcert.py stopped early: run it alone to see why")
    return meter.result()


def measure_trl(args: rl.Args, continuous_batching: bool) -> rl.Record:
    from datasets import Dataset
    from trl import GRPOConfig, GRPOTrainer

    tokenizer = load_tokenizer(args.policy)
    rows, _ = load_rows(args.dataset, args.split, "prompt")
    steps = [batch_at(rows, step, args.prompts_per_step, args.seed) for step in range(1, args.max_steps + 1)]
    rows = encode_rows(tokenizer, [row for batch in steps for row in batch], args.max_prompt_tokens)
    pages = 1 + (args.max_prompt_tokens + args.max_new_tokens) // 256  # left to itself, the cache takes half the memory
    cache = {"num_blocks": 2 * pages * args.prompts_per_step * args.group_size, "max_batch_tokens": 1024}
    config = GRPOConfig(
        output_dir=str(args.output_dir),
        per_device_train_batch_size=args.micro_batch_size,
        gradient_accumulation_steps=args.prompts_per_step * args.group_size // args.micro_batch_size,
        num_generations=args.group_size,
        max_completion_length=args.max_new_tokens,
        max_steps=args.max_steps,
        beta=args.kl_coef,
        loss_type="dr_grpo",
        scale_rewards="none",
        use_bias_correction_kl=False,
        lr_scheduler_type="constant",
        shuffle_dataset=False,
        gradient_checkpointing=False,
        model_init_kwargs={"dtype": torch.float32},
        bf16=rl.uses_bf16(args),
        use_cpu=rl.DEVICE.type == "cpu",
        use_transformers_continuous_batching=continuous_batching,
        transformers_continuous_batching_config=cache,
        save_strategy="no",
        report_to="none",
    )
    meter = Meter(args.policy)

    class StepTimer(transformers.TrainerCallback):
        def on_step_begin(self, *_: Any, **__: Any) -> None:
            self.began = time.perf_counter()

        def on_step_end(self, *_: Any, **__: Any) -> None:
            if rl.DEVICE.type == "cuda":
                torch.cuda.synchronize()
            now = meter.current
            reference = now.pop("time_rollout") - now["time_sample"] - now["time_reward"]
            meter.end_step({"time_reference": reference, "time_step": time.perf_counter() - self.began})

    dataset = Dataset.from_list([{"prompt": row.prompt} for row in rows])
    trainer = GRPOTrainer(args.policy, args.reward_model, config, dataset, callbacks=[StepTimer()])
    for frozen in (trainer.ref_model, *trainer.reward_funcs):  # faster and smaller than TRL's default
        for module in frozen.modules():
            if rl.uses_bf16(args) and isinstance(module, _LINEAR):
                module.weight = torch.nn.Parameter(module.weight.bfloat16(), requires_grad=False)
    meter.time_calls(trainer, "_generate", "sample")
    meter.time_calls(trainer, "_calculate_rewards", "reward")
    meter.time_calls(trainer, "_generate_and_score_completions", "rollout")
    trainer.train()
    return meter.result()


def in_own_process(function: Callable[[rl.Args], Any], args: rl.Args) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, args).result()


def save_reward_model(args: rl.Args) -> None:
    tokenizer = load_tokenizer(args.policy)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    tokenizer.chat_template = None  # so that both score the plain text
    torch.manual_seed(args.seed)
    transformers.AutoModelForSequenceClassification.from_pretrained(
        args.policy, num_labels=1, pad_token_id=tokenizer.pad_token_id, dtype=torch.float32
    ).save_pretrained(args.reward_model)
    tokenizer.save_pretrained(args.reward_model)


def save_first_layers(args: rl.Args, layers: int, folder: Path) -> str:
    model = transformers.AutoModelForCausalLM.from_pretrained(args.policy, num_hidden_layers=layers)
    model.save_pretrained(folder)
    transformers.AutoTokenizer.from_pretrained(args.policy).save_pretrained(folder)
    return str(folder)


def table_row(name: str, result: rl.Record) -> str:
    phases = [result.get(f"time_{phase}", 0.0) for phase in PHASES]
    seconds = [result["time_step"], *phases[:3], result["time_step"] - sum(phases)]
    cells = [name, *(f"{value:.1f}" for value in seconds), f"{result['tokens']:,.0f}", f"{result['peak_gb']:.1f}"]
    return "| " + " | ".join(cells) + " |"


def parse_shape(args: Args, shape: str) -> tuple[int, int]:
    rl.require(re.fullmatch(r"\d+x\d+", shape), f"--shapes takes GROUPxLENGTH, as in 8x53, not {shape}")
    group_size, length = map(int, shape.split("x"))
    uneven = [size for size in args.trl_micro_batch_sizes if size < 1 or group_size * args.prompts_per_step % size]
    rl.require(not uneven, f"--trl-micro-batch-sizes {uneven} do not divide the step's completions")
    return group_size, length


def _take_turns(measure: Callable[[rl.Args], rl.Record], args: rl.Args, pipe: Connection) -> None:
    _TURNS.append(pipe)
    pipe.recv()
    pipe.send(measure(args))


def _alternately(plan: list[_Entry]) -> dict[str, rl.Record]:
    """One step of each entry in turn, so that a machine whose speed drifts treats all alike."""
    context = multiprocessing.get_context("spawn")
    running = {}
    for side, measure, settings in plan:
        ours, theirs = context.Pipe()
        context.Process(target=_take_turns, args=(measure, settings, theirs), daemon=True).start()
        theirs.close()
        running[f"{side}, micro-batch {settings.micro_batch_size}"] = ours
    results = {}
    while running:
        for name, pipe in list(running.items()):
            try:
                pipe.send(None)
                if result := pipe.recv():
                    results[name] = result
                    del running[name]
            except (EOFError, ConnectionError):
                print(f"{name}: left out, since it failed or ran out of memory")
                del running[name]
    return results


def _best_size(side: str, measure: Callable[[rl.Args], rl.Record], base: rl.Args, sizes: tuple[int, ...]) -> _Entry:
    """By one timed step of each."""
    seconds = {}
    for size in sizes if len(sizes) > 1 else ():
        for result in _alternately([(side, measure, replace(base, micro_batch_size=size, max_steps=2))]).values():
            seconds[size] = result["time_step"]
            print(f"{side}, micro-batch {size}: {seconds[size]:.1f} s", flush=True)
    return side, measure, replace(base, micro_batch_size=min(seconds, key=seconds.__getitem__, default=sizes[0]))


def measure_shape(args: Args, base: rl.Args) -> dict[str, rl.Record]:
    ours = _best_size("ours", measure_ours, base, args.micro_batch_sizes)
    theirs = partial(measure_trl, continuous_batching=args.trl_continuous_batching)
    results = _alternately([ours, _best_size("TRL", theirs, base, args.trl_micro_batch_sizes)])
    if args.scale > 1:
        larger = replace(ours[2], prompts_per_step=args.scale * args.prompts_per_step, max_steps=2)
        results |= _alternately([(f"{args.scale}× the prompts", measure_ours, larger)])
    return results


def fastest(results: dict[str, rl.Record], side: str) -> rl.Record | None:
    found = [result for name, result in results.items() if name.startswith(side)]
    return min(found, key=lambda result: result["time_step"], default=None)


def report(shape: str, results: dict[str, rl.Record], rate: float) -> None:
    print(f"\n{rl.DEVICE.type}, {torch.get_num_threads()} threads, {rate / 1e9:.0f} GFLOP/s\n")
    print(f"| {shape} | Step, s | Sample | Reward | Reference | Update | Tokens | Peak GB |\n" + "|---" * 8 + "|")
    print("\n".join(table_row(name, result) for name, result in results.items()), end="\n\n")
    ours = fastest(results, "ours")
    trl = fastest(results, "TRL")
    if ours and trl:
        speed = trl["time_step"] / ours["time_step"]
        steps = zip(trl["step_times"][1:], ours["step_times"][1:], strict=True)
        ratios = [theirs / own for theirs, own in steps]
        print(f"step by step, the ratio is between {min(ratios):.1f} and {max(ratios):.1f}")
        print(f"{speed:.1f}× TRL's speed in {ours['peak_gb'] / trl['peak_gb']:.0%} of its memory")
    if ours:
        print(f"{ours['time_step'] / (ours['flops'] / rate):.1f}× the time of its linear layers' products at that rate")
        print(f"SignCert takes {ours['time_advantage'] / ours['time_step']:.3%} of a step", flush=True)


def main(args: Args) -> None:
    rl.require(args.micro_batch_sizes and args.trl_micro_batch_sizes, "each side needs a micro-batch size")
    keep_freed_memory()  # for the processes of both sides
    shapes = {shape: parse_shape(args, shape) for shape in args.shapes}
    args.output.parent.mkdir(parents=True, exist_ok=True)
    measurements: rl.Record = {}
    with tempfile.TemporaryDirectory() as folder:
        base = rl.Args(args.model, f"{folder}/rm", dataset=args.dataset, output_dir=Path(folder, "run"))
        base = replace(base, prompts_per_step=args.prompts_per_step, max_steps=args.steps + 1)
        base = replace(base, precision=args.precision, engine="torch")
        if args.layers:
            base.policy = in_own_process(
                partial(save_first_layers, layers=args.layers, folder=Path(folder, "cut")), base
            )
        in_own_process(save_reward_model, base)
        rate = in_own_process(product_rate, base)
        for shape, (group_size, length) in shapes.items():
            results = measure_shape(args, replace(base, group_size=group_size, max_new_tokens=length))
            prefix = f"{shape}, " if len(shapes) > 1 else ""
            measurements |= {prefix + name: result for name, result in results.items()}
            files.write(args.output, json.dumps(measurements, indent=1))
            report(shape, results, rate)


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
