"""Refuse a plan that a later stage would refuse, before any stage has trained."""

import contextlib
import importlib.util
import io
from collections.abc import Iterator, Mapping
from typing import Any

from experiments._internal.first_rows import first_rows
from experiments._internal.job import BEST_OF_N, CALIBRATE, RESULTS, Job, first_model, in_order
from experiments._internal.rewards import is_function
from experiments._internal.stages import require, rl


@contextlib.contextmanager
def _on_behalf_of(job: Job) -> Iterator[None]:
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            yield
    except SystemExit as refusal:
        raise SystemExit(f"error: {job.script} would refuse this: {str(refusal).removeprefix('error: ')}") from None


def check_values(jobs: list[Job], kinds: Mapping[str, Any]) -> None:
    """`kinds` holds each script's Args. Nothing is read, so this serves a dry run too."""
    for job in (job for job in jobs if job.script in kinds):
        with _on_behalf_of(job):
            args = kinds[job.script](**job.options)
            rl.check_flags(args)
            if job.script not in (BEST_OF_N, "experiments/ppo.py"):
                require(getattr(args, "group_size", 2) > 1, "--group-size must be 2 or more")
            if job.script == CALIBRATE:
                require(0 < args.target_accuracy <= 1, "--target-accuracy must be above 0 and at most 1")
            if getattr(args, "method", "") == "resets":
                require(args.kl_coef or args.target_kl, "resets need a --kl-coef above 0")
            if getattr(args, "gold", "").startswith("openai:"):
                require(not args.missing_eos_penalty, "a judge gives no score for --missing-eos-penalty to lower")
            for rule in getattr(args, "extra_reward", ()):
                rl.split_weight(rule)


def check_inputs(jobs: list[Job], kinds: Mapping[str, Any]) -> None:
    """Each job's limits on tokens against its models, and its first rows. What a task has yet to make is left out."""
    unmade = [job.folder for job in in_order(jobs) if job.script in RESULTS and not job.has_result()]
    rows_of: dict[str, list[rl.Row]] = {}

    def is_ready(name: str) -> bool:
        return not any(name == str(folder) or name.startswith(f"{folder}/") for folder in unmade)

    for job in (job for job in jobs if job.script in kinds and job.options.keys() & {"model", "policy"}):
        args = kinds[job.script](**job.options)
        model = first_model(job, "model" if "model" in job.options else "policy")
        length = getattr(args, "max_new_tokens", None) or args.max_response_tokens
        with _on_behalf_of(job):
            has_peft = importlib.util.find_spec("peft")
            require(has_peft or not getattr(args, "lora_rank", None), "--lora-rank needs peft: pip install peft")
            if not is_ready(model):
                continue
            use = "sample" if job.script in RESULTS else "train"
            tokenizer, _, _ = rl.load_tokenizer(model, args.max_prompt_tokens + length, use=use)
            proxy = first_model(job, "reward_model") if "reward_model" in job.options else ""
            if proxy and is_ready(proxy) and not is_function(proxy) and ":" not in proxy:
                rl.load_tokenizer(proxy, length)
            if is_ready(str(args.dataset)):
                source = str((args.dataset, args.split, args.convert))
                rows_of[source] = rows_of.get(source) or first_rows(vars(args), count=8)
                rl.encode_prompts(tokenizer, rows_of[source], args.max_prompt_tokens)
