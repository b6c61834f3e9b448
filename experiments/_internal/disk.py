"""Estimate the disk space that a plan needs, from its models' configs."""

import contextlib
import math
import shutil
from pathlib import Path

from huggingface_hub import constants, try_to_load_from_cache

from experiments._internal.estimate import flags_of, model_of, size_of
from experiments._internal.job import RESULTS, Job, first_model
from experiments._internal.stages import CHECKPOINTS, note


def _existing(path: Path) -> Path:
    return next(folder for folder in [path.resolve(), *path.resolve().parents] if folder.exists())


def written_bytes(jobs: list[Job], may_download: bool) -> float:
    """Each trainer's models and resume state, and a second copy of the largest state while it is replaced."""
    total = largest = 0.0
    for job in (job for job in jobs if job.script not in RESULTS):
        with contextlib.suppress(Exception):  # a model that cannot be read is for its stage to explain
            flags = flags_of(job)
            size = model_of(job, "model" if "model" in job.options else "policy", may_download)
            parameters = size.parameters(with_head=job.script != "train_rm.py")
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


def foresee(jobs: list[Job], root: Path, may_download: bool) -> str:
    """Print the plan's need. Returns the shortage, if there is one."""
    if written := written_bytes(jobs, may_download):
        downloaded = _downloaded_bytes(jobs, may_download)
        note(f"estimated disk: {written / 1e9:.0f} GB in {root}, and {downloaded / 1e9:.0f} GB of downloads")
    needed, free = _needed_and_free(jobs, root, may_download)
    if needed <= free:
        return ""
    finding = f"the run may need {needed / 1e9:.0f} GB of disk, and {free / 1e9:.0f} GB are free"
    return f"{finding}. Free some, or choose an --output-dir on a larger disk"
