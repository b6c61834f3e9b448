"""Choose each job's micro-batch size and gradient checkpointing, and say what memory it will need."""

import contextlib
import itertools
import math
import sys
from dataclasses import replace

from experiments._internal.estimate import Machine, engine_bytes, flags_of, group_shape, peak, uses_vllm
from experiments._internal.job import BEST_OF_N, RESULTS, Job
from experiments._internal.preset import Options, lora_rate
from experiments._internal.stages import CHECKPOINTS, PARTS, note

ADJUSTABLE = ("micro_batch_size", "gradient_checkpointing", "vllm_memory")
_USABLE = 0.85  # of the memory: the estimate leaves out fragmentation
_LAUNCH_TOKENS = 500  # on an H100, launching a pass's kernels takes about as long as running them on so many tokens
_MOST_TOKENS = 2**14  # in one pass; more would gain under 3%
_RECOMPUTATION = 1.2  # what gradient checkpointing costs


def part_of(job: Job) -> str | None:
    """The part of a preset that a job belongs to, if it is one that the estimate covers."""
    return PARTS.get(job.script) or ("rl" if job.script not in RESULTS or job.script == BEST_OF_N else None)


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
            return f"{finding}, and there are {available}. No setting of {job.script} fits. {remedy}"
        remedies.append(as_set(job, changes))
    return f"{finding}, and there are {available}. The plan fits if you add {' '.join(dict.fromkeys(remedies))}"
