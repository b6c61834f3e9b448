"""Say what a judge will be asked before it is asked, and let nobody spend much without having agreed to it."""

import math
import sys
from dataclasses import dataclass
from pathlib import Path

from experiments._internal.estimate import flags_of
from experiments._internal.first_rows import all_rows
from experiments._internal.job import BEST_OF_N, REVIEWS_TASK, TASK, TRIAL, Job, in_order
from experiments._internal.stages import note, require, rl

UNASKED_LIMIT = 5_000  # requests
_INSTRUCTION_TOKENS = 90
_TASK_ROWS = {TASK: 8000, REVIEWS_TASK: 1200, TRIAL: 60}
# By the end of their names. A dry run downloads nothing, and must still give the price of a preset.
_KNOWN_ROWS = {"summarize_from_feedback_tldr_3_filtered": 116_722, "alpaca_instructions/preference.json": 20_001}


@dataclass(frozen=True)
class Price:
    requests: int = 0
    tokens: int = 0

    def __add__(self, other: "Price") -> "Price":
        return Price(self.requests + other.requests, self.tokens + other.tokens)


def of_pairs(count: int, max_prompt_tokens: int, max_new_tokens: int) -> Price:
    """A pair is asked in both orders."""
    return Price(2 * count, 2 * count * (_INSTRUCTION_TOKENS + max_prompt_tokens + 2 * max_new_tokens))


def _num_rows(job: Job, may_download: bool) -> int | None:
    flags = flags_of(job)
    source = str(flags.dataset)
    for need in in_order(job.needs):
        if need.script in _TASK_ROWS and Path(source).parent == need.folder and not need.has_result():
            return _TASK_ROWS[need.script]
    if known := [count for name, count in _KNOWN_ROWS.items() if source.endswith(name)]:
        return known[0]
    if not (may_download or Path(source).exists()):
        return None
    return len(all_rows(vars(flags)))


def _num_pairs(job: Job, may_download: bool) -> int | None:
    flags = flags_of(job)
    if job.script == "gen_prefs.py":
        limits = [limit for limit in (_num_rows(job, may_download), flags.num_prompts) if limit is not None]
        return min(limits) * flags.pairs_per_prompt if limits else None
    count = flags.num_prompts if flags.policy else 0
    if flags.run_dir:
        [run] = [need for need in job.needs if need.folder == flags.run_dir]
        theirs = flags_of(run)
        if run.script == BEST_OF_N:
            num_points = run.options.get("num_samples", 16).bit_length() + 1
        else:
            num_points = math.ceil(theirs.max_steps / theirs.sample_every) + 1
        count += num_points * theirs.sample_prompts * (theirs.group_size // 2 + 1)
    return count


def of_jobs(jobs: list[Job], may_download: bool) -> Price:
    total = Price()
    for job in (job for job in jobs if str(job.options.get("gold")).startswith("openai:")):
        flags = flags_of(job)
        count = _num_pairs(job, may_download)
        if count is None:
            each = of_pairs(flags.pairs_per_prompt, flags.max_prompt_tokens, flags.max_new_tokens)
            note(f"each prompt of {flags.dataset} adds {each.requests} requests, which a dry run cannot count")
        total += of_pairs(count or 0, flags.max_prompt_tokens, flags.max_new_tokens)
    return total


def agree(price: Price, max_requests: int | None, is_dry_run: bool = False) -> None:
    """Print the price. Stop if it is above `max_requests` or, without that, if it is high and nobody says yes."""
    if not price.requests:
        return
    note(f"the judge will get at most {price.requests:,} requests, with up to about {price.tokens:,} tokens in all")
    if price.requests <= (UNASKED_LIMIT if max_requests is None else max_requests):
        return
    remedy = f"to allow {price.requests:,} paid requests, add --max-requests {price.requests}"
    if is_dry_run:
        note(remedy)
        return
    may_ask = max_requests is None and rl.WORLD_SIZE == 1 and sys.stdin is not None and sys.stdin.isatty()
    if may_ask:
        print("Send them? [y/N] ", end="", file=sys.stderr, flush=True)
    require(may_ask and sys.stdin.readline().strip().lower() in ("y", "yes"), f"nothing was sent; {remedy}")
