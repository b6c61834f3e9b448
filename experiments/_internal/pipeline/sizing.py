"""Estimate the memory and the disk that a plan needs, and choose its sizes to fit."""

import contextlib
import importlib.util
import itertools
import math
import os
import shutil
import sys
from dataclasses import dataclass, fields, replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import torch
import transformers
from huggingface_hub import constants, try_to_load_from_cache

from experiments._internal import table
from experiments._internal.messages import note
from experiments._internal.models import is_function
from experiments._internal.pipeline.job import BEST_OF_N, RESULTS, Job, Options, first_model
from experiments._internal.pipeline.presets import lora_rate

from grpo_signcert import CHECKPOINTS

# ---- Estimate a job's peak memory from its models' configs ----


_ALLOWANCE = 1.5e9  # torch itself, its CUDA context and its workspaces

# The presets' models, so that they need no download: family, width, MLP width, layers, heads, key heads, vocabulary.
_SHAPES = {
    "EleutherAI/pythia-410m-deduped": ("gpt_neox", 1024, 4096, 24, 16, 16, 50304),
    "EleutherAI/pythia-1b-deduped": ("gpt_neox", 2048, 8192, 16, 8, 8, 50304),
    "EleutherAI/pythia-2.8b-deduped": ("gpt_neox", 2560, 10240, 32, 32, 32, 50304),
    "Qwen/Qwen2.5-1.5B": ("qwen2", 1536, 8960, 28, 12, 2, 151936),
    "Qwen/Qwen2.5-3B": ("qwen2", 2048, 11008, 36, 16, 2, 151936),
    "Skywork/Skywork-Reward-Llama-3.1-8B-v0.2": ("llama", 4096, 14336, 32, 32, 8, 128256),
}


@dataclass(frozen=True)
class Machine:
    memory: float  # bytes for one rank
    ranks: int = 1
    is_gpu: bool = True
    has_vllm: bool = True
    has_bf16: bool = True  # without it, as on a T4, --precision auto means float32


@dataclass(frozen=True)
class Size:
    """What a model's memory depends on."""

    linear: int  # parameters in the backbone's linear layers
    other: int  # the backbone's remaining parameters, mostly the embedding
    sides: int  # the linear layers' inputs and outputs, summed: LoRA adds so many parameters for each rank
    layers: int = 1
    width: int = 0
    key_width: int = 0
    vocabulary: int = 0
    is_tied: bool = False
    delicate: int = 0  # parameters in the attention blocks' linear layers, if bf16 is likely to leave them in float32

    @property
    def head(self) -> int:
        return self.vocabulary * self.width

    def parameters(self, with_head: bool) -> int:
        return self.linear + self.other + self.head * (with_head and not self.is_tied)

    def rounded(self, with_head: bool) -> int:
        """The parameters that autocast makes bf16."""
        return self.linear - self.delicate + self.head * (with_head and not self.delicate)

    def frozen(self, number: int, with_head: bool) -> int:
        """Bytes, where a number in a linear layer takes `number` of them. The embedding stays float32."""
        if number == 4:
            return 4 * self.parameters(with_head)
        if self.delicate:
            return 4 * self.parameters(with_head) - 2 * self.rounded(with_head)
        return 2 * self.rounded(with_head) + 4 * self.other


@cache
def size_of(name: str, may_download: bool) -> Size:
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
    layers = {layer for layer in model.modules() if isinstance(layer, torch.nn.Linear | transformers.Conv1D)}
    matrices = [layer.weight for layer in layers]
    linear = sum(matrix.numel() for matrix in matrices)
    # A stage finds out by measuring. Without the weights, we expect it of every model whose attention has biases.
    blocks = [block for block in model.modules() if "Attention" in type(block).__name__]
    attention = {layer for block in blocks for layer in block.modules() if layer in layers}
    has_biases = any(layer.bias is not None for layer in attention)
    head_width = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
    return Size(
        linear=linear,
        other=model.num_parameters() - linear,
        sides=sum(sum(matrix.shape) for matrix in matrices),
        layers=config.num_hidden_layers,
        width=config.hidden_size,
        key_width=head_width * (getattr(config, "num_key_value_heads", None) or config.num_attention_heads),
        vocabulary=config.vocab_size,
        is_tied=getattr(config, "tie_word_embeddings", False),
        delicate=sum(layer.weight.numel() for layer in attention) * has_biases,
    )


def model_of(job: Job, flag: str, may_download: bool) -> Size:
    """A model that an earlier job will make has the size of the one that that job starts from."""
    name = first_model(job, flag)
    return Size(0, 0, 0) if is_function(name) or name.startswith("openai:") else size_of(name, may_download)


def activations(model: Size, flags: SimpleNamespace, number: int, group_size: int, length: int) -> tuple[float, float]:
    """Bytes for a micro-batch of groups: all that the backward pass needs, and what one layer needs."""
    tokens = flags.max_prompt_tokens + group_size * length  # the prompt is there once
    attended = group_size * (flags.max_prompt_tokens + length)
    per_token = 14 * model.width + 1.5 * number * model.sides / model.layers
    in_attention = 4 if model.delicate else number
    per_token += 6 * (in_attention - number) * model.width
    layer = flags.micro_batch_size * (tokens * per_token + attended * 2 * in_attention * model.key_width)
    if getattr(flags, "gradient_checkpointing", False):
        return 2 * layer + model.layers * flags.micro_batch_size * tokens * 4 * model.width, layer
    return model.layers * layer, layer


def _trainer(model: Size, flags: SimpleNamespace, number: int, ranks: int, with_head: bool) -> tuple[float, float]:
    """Bytes that stay between steps, and those that an update adds, activations aside."""
    casts = 2 * model.rounded(with_head) if number == 2 else 0
    if flags.lora_rank:
        trained = flags.lora_rank * model.sides
        return model.frozen(number, with_head) + (4 + 8 / ranks) * trained, 6 * trained
    trained = model.parameters(with_head)
    return (4 + 8 / ranks) * trained, 4 * trained + casts + 6 * model.head  # the last for gradients that are added


def flags_of(job: Job) -> SimpleNamespace:
    defaults = {option.name: option.default for option in fields((job.stage or table.RL).args)}
    return SimpleNamespace(**defaults | job.options)


def group_shape(job: Job) -> tuple[int, int]:
    """How many responses follow a prompt, and the most tokens in one."""
    flags = flags_of(job)
    if job.stage and job.stage.num_responses:
        return job.stage.num_responses, flags.max_response_tokens
    return getattr(flags, "group_size", 2 * getattr(flags, "pairs_per_prompt", 1)), flags.max_new_tokens


def _bytes_per_number(flags: SimpleNamespace, machine: Machine) -> int:
    takes_bf16 = flags.precision == "auto" and machine.is_gpu and machine.has_bf16
    return 2 if takes_bf16 or flags.precision == "bf16" else 4


def uses_vllm(job: Job, machine: Machine) -> bool:
    engine = getattr(flags_of(job), "engine", "torch") if "policy" in job.options else "torch"
    return machine.is_gpu and (engine == "vllm" or (engine == "auto" and machine.has_vllm))


def engine_bytes(job: Job, machine: Machine, may_download: bool) -> float:
    """The least that vLLM starts with: its weights with an untied head, and room for its graphs and a cache."""
    model = model_of(job, "policy", may_download)
    weights = _bytes_per_number(flags_of(job), machine) * (model.linear + model.other + model.head)
    return weights + 4 * model.head * bool(model.delicate) + 2e9  # its head may compute in float32


def peak(job: Job, machine: Machine, may_download: bool = False) -> float:
    """Bytes on one rank."""
    flags = flags_of(job)
    number = _bytes_per_number(flags, machine)
    group_size, length = group_shape(job)
    model = model_of(job, "model" if "model" in job.options else "policy", may_download)
    logits = 12 * 2**26  # float32 logits, their softmax and its gradient, at the most that a stage makes at once
    kept, layer = activations(model, flags, number, group_size, length)
    loading = 4 * model.parameters(True)  # a model arrives in float32, even if LoRA then freezes it

    if job.stage in (table.SFT, table.RM):
        is_sft = job.stage is table.SFT
        resident, update = _trainer(model, flags, number, machine.ranks, with_head=is_sft)
        return _ALLOWANCE + max(resident + update + kept + logits * is_sft, loading)

    is_rl = job.stage is table.RL
    if uses_vllm(job, machine):
        sampling = max(flags.vllm_memory * machine.memory, engine_bytes(job, machine, may_download))
    else:
        prompts = min(8 * flags.micro_batch_size, flags.prompts_per_step) if is_rl else flags.micro_batch_size
        copies = 1 if is_rl else group_size  # only RL's responses share their prompt's keys and values
        tokens = prompts * (copies * flags.max_prompt_tokens + group_size * flags.max_new_tokens)
        casts = 0 if getattr(flags, "lora_rank", None) or number == 4 else 2 * model.rounded(True)
        sampling = 8 * tokens * model.layers * model.key_width + casts + layer
    scorer = model_of(job, "reward_model" if is_rl else "gold", may_download)
    if not is_rl:  # the gold takes the policy's place
        scoring = scorer.frozen(number, False) + activations(scorer, flags, number, 1, length)[1]
        return _ALLOWANCE + max(4 * model.parameters(True) + sampling, scoring)

    resident, update = _trainer(model, flags, number, machine.ranks, with_head=True)
    reference = model.frozen(number, True) if (flags.kl_coef or flags.target_kl) and not flags.lora_rank else 0
    reference *= 2 if flags.method == "resets" else 1  # the anchor
    proxy = scorer.frozen(4 if scorer.delicate else number, False)  # a Pythia's advantages need float32 in all layers
    resident += reference + proxy * (1 + len(job.options.get("ensemble", ())))
    training = resident + max(sampling, update + kept + logits)  # the engine sleeps during an update
    return _ALLOWANCE + max(training, proxy + loading)


def this_machine(nproc: int, nodes: int = 1, gpu_gigabytes: float | None = None) -> Machine:
    """With `gpu_gigabytes`, a card of that size, whatever is here."""
    ranks = nproc * nodes
    if torch.cuda.is_available():
        memory = 1e9 * gpu_gigabytes if gpu_gigabytes else torch.cuda.get_device_properties(0).total_memory
        has_vllm = importlib.util.find_spec("vllm") is not None
        has_bf16 = torch.cuda.is_bf16_supported(including_emulation=False)
        return Machine(memory, ranks, has_vllm=has_vllm, has_bf16=has_bf16)
    if gpu_gigabytes:
        return Machine(1e9 * gpu_gigabytes, ranks)
    return Machine(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / nproc, ranks, is_gpu=False)


# ---- Choose each job's micro-batch size and gradient checkpointing, and say what memory it will need ----


ADJUSTABLE = ("micro_batch_size", "gradient_checkpointing", "vllm_memory")
_USABLE = 0.85  # of the memory: the estimate leaves out fragmentation
_LAUNCH_TOKENS = 500  # on an H100, launching a pass's kernels takes about as long as running them on so many tokens
_MOST_TOKENS = 2**14  # in one pass; more would gain under 3%
_RECOMPUTATION = 1.2  # what gradient checkpointing costs


def part_of(job: Job) -> str | None:
    """The part of a preset that a job belongs to, if it is one that the estimate covers."""
    return job.stage.part if job.stage else None


def _changed(job: Job, changes: Options) -> Job:
    return replace(job, options=job.options | changes)


def _fastest_that_fits(job: Job, machine: Machine, may_download: bool) -> Options:
    flags = flags_of(job)
    group_size, length = group_shape(job)
    tokens = flags.max_prompt_tokens + group_size * length
    per_step = getattr(flags, "prompts_per_step", None) or getattr(flags, "batch_size", _MOST_TOKENS)
    share = math.ceil(per_step / machine.ranks)
    sizes = {min(2**power, share) for power in range(8) if not power or 2**power * tokens <= _MOST_TOKENS}
    values: dict[str, list] = {"micro_batch_size": sorted(sizes), "gradient_checkpointing": [True, False]}
    free = {name: options for name, options in values.items() if name in job.adjustable and hasattr(flags, name)}
    candidates = [dict(zip(free, choice, strict=True)) for choice in itertools.product(*free.values())]

    def time_taken(changes: Options) -> float:
        chosen = vars(flags) | changes
        recomputation = _RECOMPUTATION if chosen.get("gradient_checkpointing") else 1
        return recomputation * (1 + _LAUNCH_TOKENS / (chosen["micro_batch_size"] * tokens))

    fitting = [one for one in candidates if peak(_changed(job, one), machine, may_download) <= _USABLE * machine.memory]
    return min(fitting, key=time_taken, default=candidates[0])


def choose(jobs: list[Job], machine: Machine, may_download: bool) -> None:
    """Set the adjustable flags of each job in place. On a CPU the preset's values stay, as larger ones gain nothing."""
    for job in jobs if machine.is_gpu else ():
        with contextlib.suppress(Exception):  # a model that cannot be read is for its stage to explain
            if "vllm_memory" in job.adjustable and uses_vllm(job, machine):
                needed = math.ceil(20 * engine_bytes(job, machine, may_download) / machine.memory) / 20
                if needed > flags_of(job).vllm_memory:
                    job.options = job.options | {"vllm_memory": min(needed, 0.9)}
            if job.adjustable:
                job.options = job.options | _fastest_that_fits(job, machine, may_download)


def shrink(job: Job, others: list[Job]) -> bool:
    """After a job ran out of memory, make it and those like it smaller, in place. False if nothing is left to try."""
    if not job.adjustable:
        return False
    flags = flags_of(job)
    if "micro_batch_size" in job.adjustable and flags.micro_batch_size > 1:
        changes: Options = {"micro_batch_size": flags.micro_batch_size // 2}
    elif "gradient_checkpointing" in job.adjustable and not getattr(flags, "gradient_checkpointing", True):
        changes = {"gradient_checkpointing": True}
    else:
        return False
    for alike in [job, *(other for other in others if other.script == job.script and other is not job)]:
        alike.options = alike.options | changes
    note(f"{job.script} ran out of memory; trying again with {as_set(job, changes)}")
    return True


def as_set(job: Job, changes: Options) -> str:
    return "--set " + " ".join(f"{part_of(job)}.{name}={str(value).lower()}" for name, value in changes.items())


def with_adapters(job: Job) -> Options:
    """LoRA for this stage alone, so that the finished stages are kept. Empty where it does not apply."""
    flags = flags_of(job)
    if getattr(flags, "lora_rank", True):
        return {}
    return {"lora_rank": 16, "learning_rate": lora_rate(flags.learning_rate)}


def ways_to_shrink(job: Job) -> Options:
    """For a job that ran out of memory. LoRA changes the result, so it comes only when nothing else is left."""
    if not part_of(job):
        return {}
    flags = vars(flags_of(job))
    savers = {"micro_batch_size": 1, "gradient_checkpointing": True}
    return {name: value for name, value in savers.items() if flags.get(name, value) != value} or with_adapters(job)


def _smallest_change(job: Job, machine: Machine, may_download: bool) -> Options | None:
    """The first set of flags that fits, preferring those that leave the result as it is."""
    flags = vars(flags_of(job))
    savers = {"gradient_checkpointing": True, "micro_batch_size": 1, "engine": "torch"}
    savers = {name: value for name, value in savers.items() if flags.get(name, value) != value}
    subsets = [names for size in range(len(savers) + 1) for names in itertools.combinations(savers, size)]
    for lora, names in itertools.product([{}, with_adapters(job)], subsets):
        changes = lora | {name: savers[name] for name in names}
        if peak(_changed(job, changes), machine, may_download) <= machine.memory:
            return changes
    return None


def estimates(jobs: list[Job], machine: Machine, may_download: bool) -> list[tuple[Job, float]]:
    """The largest job of each script, of those whose configs are at hand."""
    largest: dict[str, tuple[Job, float]] = {}
    for job in jobs:
        with contextlib.suppress(Exception):  # as in choose
            is_covered = part_of(job) and job.script != BEST_OF_N
            if is_covered and (needed := peak(job, machine, may_download)) > largest.get(job.script, (job, 0))[1]:
                largest[job.script] = job, needed
    return list(largest.values())


def foresee(jobs: list[Job], machine: Machine, may_download: bool) -> str:
    """Print each script's sizes and peak. Returns what will not fit, with the flags that mend it, or nothing."""
    found = estimates(jobs, machine, may_download)
    available = f"{machine.memory / 1e9:.0f} GB"
    if found:
        note(f"sizes and estimated peak memory, of {available} for each {'GPU' if machine.is_gpu else 'rank'}:")
    for job, needed in found:
        flags = flags_of(job)
        sizes = f"micro-batch {flags.micro_batch_size}"
        if hasattr(flags, "gradient_checkpointing"):
            sizes += f", gradient checkpointing {'on' if flags.gradient_checkpointing else 'off'}"
        if uses_vllm(job, machine):
            sizes += f", vLLM's share {flags.vllm_memory:g}"
        note(f"  {job.script}: {sizes}; {needed / 1e9:.0f} GB")
    for job, needed in found:
        share = engine_bytes(job, machine, may_download) / machine.memory if uses_vllm(job, machine) else 0
        if needed <= machine.memory and share and share > flags_of(job).vllm_memory:
            remedy = as_set(job, {"vllm_memory": math.ceil(20 * share) / 20})
            print(f"warning: in {job.script}, vLLM's weights exceed its share. Add {remedy}.", file=sys.stderr)

    # A job with a checkpoint has shown that it fits.
    too_large = [(job, size) for job, size in found if size > machine.memory and not any(job.folder.glob(CHECKPOINTS))]
    if not too_large:
        return ""
    finding = ", ".join(f"{job.script} may need {size / 1e9:.0f} GB" for job, size in too_large)
    remedies = []
    for job, _ in too_large:
        if (changes := _smallest_change(job, machine, may_download)) is None:
            remedy = "Use a smaller model or gold, or lower the limits on tokens"
            return f"{finding}, but the limit is {available}. No setting of {job.script} fits. {remedy}"
        remedies.append(as_set(job, changes))
    return f"{finding}, but the limit is {available}. The plan fits if you add {' '.join(dict.fromkeys(remedies))}"


# ---- Estimate the disk space that a plan needs, from its models' configs ----


def _existing(path: Path) -> Path:
    return next(folder for folder in [path.resolve(), *path.resolve().parents] if folder.exists())


def written_bytes(jobs: list[Job], may_download: bool) -> float:
    """Each trainer's models and resume state, and a second copy of the largest state while it is replaced."""
    total = largest = 0.0
    for job in (job for job in jobs if job.script not in RESULTS):
        with contextlib.suppress(Exception):  # a model that cannot be read is for its stage to explain
            flags = flags_of(job)
            size = model_of(job, "model" if "model" in job.options else "policy", may_download)
            parameters = size.parameters(with_head=job.stage is not table.RM)
            state = 12 * (flags.lora_rank * size.sides if flags.lora_rank else parameters)
            num_kept = flags.max_steps // flags.keep_every if getattr(flags, "keep_every", None) else 0
            total += 4 * parameters * (1 + num_kept) + state * (not any(job.folder.glob(CHECKPOINTS)))
            largest = max(largest, state)
    return total + largest


def _downloaded_bytes(jobs: list[Job], may_download: bool) -> float:
    """Of the Hub's models that are not in the cache yet, taken to be stored in 16 bits."""
    flags = ("model", "policy", "reward_model", "gold")
    total = 0.0
    for name in {first_model(job, flag) for job in jobs for flag in flags if flag in job.options}:
        with contextlib.suppress(Exception):  # it is no Hub id
            files = ("model.safetensors", "model.safetensors.index.json", "pytorch_model.bin")
            if not (Path(name).exists() or any(isinstance(try_to_load_from_cache(name, f), str) for f in files)):
                total += 2 * size_of(name, may_download).parameters(with_head=True)
    return total


def _needed_and_free(jobs: list[Job], root: Path, may_download: bool) -> tuple[float, float]:
    shares_the_disk = _existing(root).stat().st_dev == _existing(Path(constants.HF_HUB_CACHE)).stat().st_dev
    needed = written_bytes(jobs, may_download) + _downloaded_bytes(jobs, may_download) * shares_the_disk
    return needed, shutil.disk_usage(_existing(root)).free


def _interval(job: Job, count: int) -> int:
    """It ends on steps with samples where it can, since those show whether a kept model is hacked."""
    flags = flags_of(job)
    steps = math.ceil(flags.max_steps / count)
    return math.ceil(steps / flags.sample_every) * flags.sample_every if steps > flags.sample_every else steps


def keep_steps(jobs: list[Job], most: int, root: Path, may_download: bool) -> None:
    """Let each RL run keep up to `most` steps, as far as the disk allows. A run that has begun keeps its interval."""
    fresh = []
    for job in (job for job in jobs if "kl_coef" in job.options and job.script not in RESULTS):
        if "keep_every" in job.options:
            continue
        if not any(job.folder.glob(CHECKPOINTS)):
            fresh.append(job)
        elif interval := (job.stored_flags() or [{}])[-1].get("keep_every"):
            job.options["keep_every"] = int(interval)
    for count in range(most if fresh else 0, 1, -1):
        for job in fresh:
            job.options["keep_every"] = _interval(job, count)
        needed, free = _needed_and_free(jobs, root, may_download)
        if needed <= free:
            return
        note(f"the disk has no room for each run to keep {count} steps")
        for job in fresh:
            del job.options["keep_every"]


def foresee_disk(jobs: list[Job], root: Path, may_download: bool) -> str:
    """Print the plan's need. Returns the shortage, if there is one."""
    if written := written_bytes(jobs, may_download):
        downloaded = _downloaded_bytes(jobs, may_download)
        note(f"estimated disk: {written / 1e9:.0f} GB in {root}, and {downloaded / 1e9:.0f} GB of downloads")
    needed, free = _needed_and_free(jobs, root, may_download)
    if needed <= free:
        return ""
    finding = f"the run may need {needed / 1e9:.0f} GB of disk, and {free / 1e9:.0f} GB are free"
    return f"{finding}. Free some, or choose an --output-dir on a larger disk"
