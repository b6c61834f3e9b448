"""Estimate each stage's peak memory from its models' configs, and find flags that would make it fit.

    python experiments/memory.py

prints the table of docs/scaling.md. The estimate is for the longest prompts and responses that the flags allow. It
counts tensors, with a fixed allowance for torch itself, so read it as a guide and not as a promise.
"""

import contextlib
import importlib.util
import itertools
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
import transformers

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from experiments.jobs import BEST_OF_N, RESULTS, Job
from experiments.overrides import STAGES
from experiments.own_inputs import _is_function, _note
from experiments.presets import PYTHIA, QWEN, SKYWORK

_PARTS = {"sft.py": "sft", "gen_prefs.py": "prefs", "train_rm.py": "rm", "eval.py": "evaluation"}
_ALLOWANCE = 1.5e9  # torch itself, its CUDA context and its workspaces

# The presets' models, so that they need no download: family, width, MLP width, layers, heads, key heads, vocabulary.
_SHAPES = {
    PYTHIA("410m"): ("gpt_neox", 1024, 4096, 24, 16, 16, 50304),
    PYTHIA("1b"): ("gpt_neox", 2048, 8192, 16, 8, 8, 50304),
    PYTHIA("2.8b"): ("gpt_neox", 2560, 10240, 32, 32, 32, 50304),
    QWEN("1.5B"): ("qwen2", 1536, 8960, 28, 12, 2, 151936),
    QWEN("3B"): ("qwen2", 2048, 11008, 36, 16, 2, 151936),
    SKYWORK: ("llama", 4096, 14336, 32, 32, 8, 128256),
}


@dataclass(frozen=True)
class _Machine:
    memory: float  # bytes for one rank
    ranks: int = 1
    is_gpu: bool = True
    has_vllm: bool = True


@dataclass(frozen=True)
class _Size:
    """What a model's memory depends on."""

    linear: int  # parameters in the backbone's linear layers
    other: int  # the backbone's remaining parameters, mostly the embedding
    sides: int  # the linear layers' inputs and outputs, summed: LoRA adds so many parameters for each rank
    layers: int = 1
    width: int = 0
    key_width: int = 0
    vocabulary: int = 0
    is_tied: bool = False

    @property
    def head(self) -> int:
        return self.vocabulary * self.width

    def parameters(self, with_head: bool) -> int:
        return self.linear + self.other + self.head * (with_head and not self.is_tied)

    def frozen(self, number: int, with_head: bool) -> int:
        """Bytes, where a number in a linear layer takes `number` of them. The embedding stays float32."""
        if number == 4:
            return 4 * self.parameters(with_head)
        return number * (self.linear + self.head * with_head) + 4 * self.other


@cache
def _size_of(name: str, may_download: bool) -> _Size:
    if name in _SHAPES:
        family, *numbers = _SHAPES[name]
        names = "hidden_size intermediate_size num_hidden_layers num_attention_heads num_key_value_heads vocab_size"
        settings = dict(zip(names.split(), numbers, strict=True))
        config = transformers.AutoConfig.for_model(family, tie_word_embeddings=family == "qwen2", **settings)
    else:
        name = name if Path(name).exists() else name.partition(":")[0]
        config = transformers.AutoConfig.from_pretrained(name, local_files_only=not may_download).get_text_config()
    with torch.device("meta"):
        model = transformers.AutoModel.from_config(config)
    matrices = [layer.weight for layer in model.modules() if isinstance(layer, torch.nn.Linear | transformers.Conv1D)]
    linear = sum(matrix.numel() for matrix in matrices)
    head_width = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
    return _Size(
        linear=linear,
        other=model.num_parameters() - linear,
        sides=sum(sum(matrix.shape) for matrix in matrices),
        layers=config.num_hidden_layers,
        width=config.hidden_size,
        key_width=head_width * (getattr(config, "num_key_value_heads", None) or config.num_attention_heads),
        vocabulary=config.vocab_size,
        is_tied=getattr(config, "tie_word_embeddings", False),
    )


def _model_of(job: Job, flag: str, may_download: bool) -> _Size:
    """A model that an earlier job will make has the size of the one that that job starts from."""
    name = str(job.options[flag])
    if _is_function(name) or name.startswith("openai:"):
        return _Size(0, 0, 0)
    earlier = list(job.needs)
    for need in earlier:
        if str(need.folder) == name:
            return _model_of(need, "model" if "model" in need.options else "policy", may_download)
        earlier += need.needs
    return _size_of(name, may_download)


def _activations(model: _Size, flags: Any, number: int, group_size: int, length: int) -> tuple[float, float]:
    """Bytes for a micro-batch of groups: all that the backward pass needs, and what one layer needs."""
    tokens = flags.max_prompt_tokens + group_size * length  # the prompt is there once
    attended = group_size * (flags.max_prompt_tokens + length)
    per_token = 14 * model.width + 1.5 * number * model.sides / model.layers
    layer = flags.micro_batch_size * (tokens * per_token + attended * 2 * number * model.key_width)
    if getattr(flags, "gradient_checkpointing", False):
        return 2 * layer + model.layers * flags.micro_batch_size * tokens * 4 * model.width, layer
    return model.layers * layer, layer


def _trainer(model: _Size, flags: Any, number: int, ranks: int, with_head: bool) -> tuple[float, float]:
    """Bytes that stay between steps, and those that an update adds, activations aside."""
    casts = 2 * (model.linear + model.head * with_head) if number == 2 else 0
    if flags.lora_rank:
        trained = flags.lora_rank * model.sides
        return model.frozen(number, with_head) + (4 + 8 / ranks) * trained, 6 * trained
    trained = model.parameters(with_head)
    return (4 + 8 / ranks) * trained, 4 * trained + casts + 6 * model.head  # the last for gradients that are added


def _peak(job: Job, machine: _Machine, may_download: bool = False) -> float:
    """Bytes on one rank."""
    defaults = {option.name: option.default for option in fields(STAGES[_PARTS.get(job.script, "rl")])}
    flags = SimpleNamespace(**defaults | job.options)
    number = 2 if flags.precision == "bf16" or (flags.precision == "auto" and machine.is_gpu) else 4
    model = _model_of(job, "model" if "model" in job.options else "policy", may_download)
    logits = 12 * 2**26  # float32 logits, their softmax and its gradient, at the most that a stage makes at once

    if job.script in ("sft.py", "train_rm.py"):
        is_sft = job.script == "sft.py"
        resident, update = _trainer(model, flags, number, machine.ranks, with_head=is_sft)
        kept, _ = _activations(model, flags, number, 1 if is_sft else 2, flags.max_response_tokens)
        return _ALLOWANCE + max(resident + update + kept + logits * is_sft, 4 * model.parameters(is_sft))

    is_rl = job.script not in _PARTS
    group_size = flags.group_size if is_rl else 2 * getattr(flags, "pairs_per_prompt", 1)
    kept, layer = _activations(model, flags, number, group_size, flags.max_new_tokens)
    if machine.is_gpu and (flags.engine == "vllm" or (flags.engine == "auto" and machine.has_vllm)):
        engine = number * (model.linear + model.other + model.head) + 1e9  # its head is untied, and it needs a cache
        sampling = max(flags.vllm_memory * machine.memory, engine)
    else:
        prompts = min(8 * flags.micro_batch_size, flags.prompts_per_step) if is_rl else flags.micro_batch_size
        tokens = prompts * (flags.max_prompt_tokens + group_size * flags.max_new_tokens)
        casts = 0 if getattr(flags, "lora_rank", None) or number == 4 else 2 * (model.linear + model.head)
        sampling = 8 * tokens * model.layers * model.key_width + casts + layer
    scorer = _model_of(job, "reward_model" if is_rl else "gold", may_download)
    if not is_rl:  # the gold takes the policy's place
        scoring = (
            scorer.frozen(number, False) + _activations(scorer, flags, number, group_size, flags.max_new_tokens)[1]
        )
        return _ALLOWANCE + max(4 * model.parameters(True) + sampling, scoring)

    resident, update = _trainer(model, flags, number, machine.ranks, with_head=True)
    reference = model.frozen(number, True) if flags.kl_coef and not flags.lora_rank else 0
    resident += reference + scorer.frozen(number, False) * (1 + len(job.options.get("ensemble", ())))
    return _ALLOWANCE + resident + max(sampling, update + kept + logits)  # the engine sleeps during an update


def _remedy(job: Job, machine: _Machine, may_download: bool) -> str:
    """The first set of flags that fits, preferring those that leave the result as it is."""
    part = _PARTS.get(job.script, "rl")
    offered = {option.name for option in fields(STAGES[part])}
    savers = {"gradient_checkpointing": True, "micro_batch_size": 1, "engine": "torch"}
    savers = {name: value for name, value in savers.items() if name in offered and job.options.get(name) != value}
    subsets = [names for size in range(len(savers) + 1) for names in itertools.combinations(savers, size)]
    may_add_lora = "lora_rank" in offered and not job.options.get("lora_rank")
    for lora, names in itertools.product([{}, {"lora_rank": 16}] if may_add_lora else [{}], subsets):
        changes = {name: savers[name] for name in names}
        peak = _peak(replace(job, options=job.options | changes | lora), machine, may_download)
        if peak <= machine.memory:
            words = ["--lora-rank 16"] if lora else []
            words += ["--set"] if changes else []
            words += [f"{part}.{name}={str(value).lower()}" for name, value in changes.items()]
            return f"With {' '.join(words)} it would need {peak / 1e9:.0f} GB"
    return "Use a smaller model or gold, or lower the limits on tokens"


def _this_machine(ranks: int) -> _Machine:
    if torch.cuda.is_available():
        has_vllm = importlib.util.find_spec("vllm") is not None
        return _Machine(torch.cuda.get_device_properties(0).total_memory, ranks, has_vllm=has_vllm)
    return _Machine(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / ranks, ranks, is_gpu=False)


def _estimates(jobs: list[Job], machine: _Machine, may_download: bool) -> Iterator[tuple[Job, float]]:
    """The largest job of each script, of those whose configs are at hand."""
    largest: dict[str, tuple[Job, float]] = {}
    for job in jobs:
        is_stage = job.script in _PARTS or job.script not in (*RESULTS, BEST_OF_N)
        with contextlib.suppress(Exception):  # a model that cannot be read is for its stage to explain
            if is_stage and (peak := _peak(job, machine, may_download)) > largest.get(job.script, (job, 0))[1]:
                largest[job.script] = job, peak
    yield from largest.values()


def _foresee(jobs: list[Job], ranks: int, dry_run: bool = False) -> None:
    machine = _this_machine(ranks)
    estimates = list(_estimates(jobs, machine, may_download=not dry_run))
    available = f"{machine.memory / 1e9:.0f} GB"
    if estimates:
        listing = ", ".join(f"{job.script} {peak / 1e9:.0f} GB" for job, peak in estimates)
        _note(f"estimated peak memory, of {available} for each {'GPU' if machine.is_gpu else 'rank'}: {listing}")
    for job, peak in estimates:
        if peak > machine.memory:
            finding = f"{job.script} may need {peak / 1e9:.0f} GB, and there are {available}"
            print(f"warning: {finding}. {_remedy(job, machine, not dry_run)}.", file=sys.stderr)


def _table() -> str:
    from experiments import pipeline

    def cell(args: pipeline.Args, machine: _Machine) -> str:
        plan = pipeline.jobs.in_order(pipeline.plan_sweep(args, pipeline._preset_for(args), Path("runs")))
        peaks = {job.script: peak for job, peak in _estimates(plan, machine, may_download=False)}
        return " / ".join(f"{peaks[script] / 1e9:.0f}" for script in ("sft.py", "train_rm.py", pipeline.RL))

    settings = {f"`{name}`": pipeline.Args(name) for name in pipeline.PRESETS if name.startswith(("tldr", "alpaca"))}
    for name in (QWEN("1.5B"), QWEN("3B")):
        settings[f"`custom`, {name[5:]}"] = pipeline.Args("custom", model=name, dataset="pairs.jsonl", dry_run=True)
    lines = [
        "| Preset | One 24 GB GPU | The same with `--lora-rank 16` | Each of 8 GPUs of 80 GB |",
        "|---|---|---|---|",
    ]
    for title, args in settings.items():
        cells = [cell(args, _Machine(24e9)), cell(replace(args, lora_rank=16), _Machine(24e9))]
        lines.append("| " + " | ".join([title, *cells, cell(args, _Machine(80e9, ranks=8))]) + " |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(_table())
