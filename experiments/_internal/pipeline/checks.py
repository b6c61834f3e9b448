"""All that is checked before anything is trained: flags, inputs, the gold, vLLM and a judge's price."""

import contextlib
import functools
import importlib.util
import inspect
import io
import json
import math
import os
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import transformers

from experiments._internal import ROOT, table
from experiments._internal.data.rows import all_rows, encode_rows, first_rows
from experiments._internal.messages import check_flags, explained, note
from experiments._internal.models import is_function, load_tokenizer, rule_source
from experiments._internal.pipeline import methods
from experiments._internal.pipeline.job import (
    BEST_OF_N,
    CALIBRATE,
    RESULTS,
    REVIEWS_TASK,
    TASK,
    TRIAL,
    Job,
    Options,
    first_model,
    in_order,
)
from experiments._internal.pipeline.presets import DEMO, REVIEWS, Preset
from experiments._internal.pipeline.running import KILLED
from experiments._internal.pipeline.sizing import flags_of

import eval as stage
import grpo_signcert as rl
from eval import Classifier, Judge
from grpo_signcert import function_scores, load_function, require

# ---- Refuse a plan that a later stage would refuse, before any stage has trained ----


@contextlib.contextmanager
def _on_behalf_of(job: Job) -> Iterator[None]:
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            yield
    except SystemExit as refusal:
        raise SystemExit(f"error: {job.script} would refuse this: {str(refusal).removeprefix('error: ')}") from None


def check_values(jobs: list[Job]) -> None:
    """Nothing is read, so this serves a dry run too."""
    for job in jobs:
        with _on_behalf_of(job):
            args = methods.args_of(job.script)(**job.options)
            check_flags(args, rl.Args if Path(job.script).is_absolute() else None)  # a user's own may have any value
            if job.stage is table.RL:
                require(args.num_minibatches <= args.prompts_per_step, "--num-minibatches exceeds --prompts-per-step")
            if job.script not in (BEST_OF_N, "experiments/ppo.py"):
                require(getattr(args, "group_size", 2) > 1, "--group-size must be 2 or more")
            if job.script == CALIBRATE:
                require(0 < args.target_accuracy <= 1, "--target-accuracy must be above 0 and at most 1")
            if getattr(args, "method", "") == "resets":
                require(args.kl_coef or args.target_kl, "resets need a --kl-coef above 0")
            if getattr(args, "gold", "").startswith("openai:"):
                require(not args.missing_eos_penalty, "a judge gives no score for --missing-eos-penalty to lower")
            for rule in getattr(args, "extra_reward", ()):
                rule_source(rule)


def check_inputs(jobs: list[Job]) -> None:
    """Each job's limits on tokens against its models, and its first rows. What a task has yet to make is left out."""
    unmade = [job.folder for job in in_order(jobs) if job.script in RESULTS and not job.has_result()]
    rows_of: dict[str, list[rl.Row]] = {}

    def is_ready(name: str) -> bool:
        return not any(name == str(folder) or name.startswith(f"{folder}/") for folder in unmade)

    for job in (job for job in jobs if job.options.keys() & {"model", "policy"}):
        args = methods.args_of(job.script)(**job.options)
        model = first_model(job, "model" if "model" in job.options else "policy")
        length = getattr(args, "max_new_tokens", None) or args.max_response_tokens
        with _on_behalf_of(job):
            has_peft = importlib.util.find_spec("peft")
            require(has_peft or not getattr(args, "lora_rank", None), "--lora-rank needs peft: pip install peft")
            if not is_ready(model):
                continue
            use = "sample" if job.script in RESULTS else "train"
            tokenizer = load_tokenizer(model, args.max_prompt_tokens + length, use=use)
            proxy = first_model(job, "reward_model") if "reward_model" in job.options else ""
            if proxy and is_ready(proxy) and not is_function(proxy) and ":" not in proxy:
                load_tokenizer(proxy, length)
            if is_ready(str(args.dataset)):
                source = str((args.dataset, args.split, args.convert))
                rows_of[source] = rows_of.get(source) or first_rows(vars(args), count=8)
                encode_rows(tokenizer, rows_of[source], args.max_prompt_tokens)


# ---- Try the gold, the reward, the pairs and vLLM before anything is trained: their stages may be hours away ----


QUESTION = {"prompt": "What is two plus two?", "A": "Four.", "B": "A kind of fish."}
_TASK_COLUMNS = ("prompt", "completion", "full_prompt", "reference")
_SAMPLER_FLAGS = ("engine", "vllm_memory", "precision", "max_prompt_tokens", "max_new_tokens")


def _first_groups(source: Options) -> list[stage.Record]:
    """Two of the dataset's rows as a function will get them, each with its reference as the response."""
    tokenizer = load_tokenizer(source["model"])
    with contextlib.redirect_stdout(io.StringIO()):
        rows = encode_rows(tokenizer, first_rows(source)[:2], source.get("max_prompt_tokens", 512))
    return [{**vars(row), "responses": [next(iter(row.responses), "") or QUESTION["A"]]} for row in rows]


def _as_in_rl(count: int) -> stage.Record:
    """Stand-ins for what the RL stage offers a reward function, beside the texts and columns."""
    loggers = dict.fromkeys(("log_metric", "log_extra"), lambda *_: None)
    return {"completion_ids": [[0]] * count, "trainer_state": SimpleNamespace(global_step=0, max_steps=1), **loggers}


def _try_function(name: str, option: str, source: Options) -> None:
    with explained(f"cannot load {option} {name}"):
        function = load_function(name)
    if "dataset" in source and source["model"]:
        groups = _first_groups(source)
    else:  # a task will make the rows later, so only the signature can be tried
        signature = inspect.signature(function)
        function = functools.wraps(function)(lambda *inputs, **named: signature.bind(*inputs, **named) and [0.0])
        groups = [{"prompt": "", "responses": [""], "columns": dict.fromkeys(_TASK_COLUMNS)}]
    is_gold = option == "--gold"
    extras = {} if is_gold else _as_in_rl(len(groups))
    with explained(f"{option} {name} failed on the first rows"):
        scores = function_scores(function, groups, **extras) if groups else []
    given = [score for score in scores if is_gold or not math.isnan(score)]  # in RL a response may go unscored
    stage.require(all(map(math.isfinite, given)), f"{option} {name} gave a score that is not finite: {scores}")


def try_gold(name: str, source: Options | None = None, option: str = "--gold") -> None:
    """`source` holds the model, and the flags that read the dataset."""
    if is_function(name):
        _try_function(name, option, source or {})
    elif name.startswith("openai:") and option == "--gold":
        with tempfile.TemporaryDirectory() as folder:
            judge = Judge(stage.Args(gold=name, output_dir=Path(folder)))
            judge.ask(json.dumps(QUESTION))
            require(not judge.failure, f"the judge failed: {judge.failure:.400}")
            require(judge.verdicts, "the judge's reply to a simple question is unclear")
    else:
        stage.require(not name.startswith("openai:"), "a judge gives no scores, so it can only be the --gold")
        model = re.split(rl.LABEL, name)[0]
        load_tokenizer(model)
        Classifier(name, stage.Args(), *([] if option == "--gold" else [rl.classifier_class(model)]))


def _try_vllm(model: str, flags: Options) -> None:
    """Start the real engine on the base model, and sample from it once."""
    remedy = "or avoid vLLM with --set all.engine=torch"
    if rl.DEVICE.type == "cuda":  # Triton compiles its launchers as they are first needed
        compiler = shutil.which(os.environ.get("CC", "gcc").split()[0]) or shutil.which("clang")
        rl.require(compiler, f"vLLM needs a C compiler; install gcc, {remedy}")
        header = Path(sysconfig.get_path("include"), "Python.h")
        rl.require(header.exists(), f"vLLM needs {header}; install python3-dev, {remedy}")
    args = rl.Args(**flags)
    rl.start(args)
    tokenizer = load_tokenizer(model, args.max_prompt_tokens + args.max_new_tokens, use="train")
    policy = rl.load_policy(model, tokenizer)
    sampler = rl.Sampler(args, policy, tokenizer)
    with explained("vLLM cannot sample", f"Mend that, {remedy}"):
        sampler([(encode_rows(tokenizer, [rl.Row("Hello", [])], args.max_prompt_tokens)[0], 0)])


def _uses_vllm(job: Job) -> bool:
    engine = job.options.get("engine", "auto") if "policy" in job.options else "torch"
    is_available = rl.DEVICE.type == "cuda" and importlib.util.find_spec("vllm") is not None
    return engine == "vllm" or (engine == "auto" and is_available)


def _in_a_process(title: str, function: str, *inputs: object) -> None:
    """A gold file or an engine may take GPU memory, which only the end of its process gives back."""
    print(f"checking {title}", flush=True)
    program = f"import sys; sys.path.insert(0, {str(ROOT)!r}); import {__name__} as checks; checks.call()"
    code = subprocess.run([sys.executable, "-c", program, function, json.dumps(inputs, default=str)]).returncode
    stage.require(code != -signal.SIGKILL, f"the check of {title} failed: {KILLED}")
    stage.require(code >= 0, f"the check of {title} was ended by signal {-code}")
    if code:  # it has given its own message
        raise SystemExit(1)


def check(waiting: list[Job], preset: Preset | None = None) -> None:
    source = {"model": preset.model, **preset.sft} if preset else {}
    golds = {job.options["gold"] for job in waiting if "gold" in job.options}
    for name in sorted(golds - {DEMO.gold, REVIEWS.gold}):
        _in_a_process("the gold", "try_gold", name, source)
    if not preset or not any(job.stage in (table.SFT, table.RM) for job in waiting):
        return  # RL is next, and finds its own faults at once
    if preset.own_pairs:
        first_rows(preset.rm, "pair")
    if preset.reward_model:
        _in_a_process("the reward", "try_gold", preset.reward_model, source, "--reward-model")
    for rule in preset.rl.get("extra_reward", ()):
        _in_a_process("a rule", "try_gold", rule_source(rule), source, "--extra-reward")
    if source["model"] and (sampling := [job.options for job in waiting if _uses_vllm(job)]):
        flags = {name: value for name, value in sampling[-1].items() if name in _SAMPLER_FLAGS}
        _in_a_process("vLLM", "_try_vllm", source["model"], flags)


def call() -> None:
    """The other end of _in_a_process."""
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    with explained("the check failed"):
        globals()[sys.argv[1]](*json.loads(sys.argv[2]))


# ---- Say what a judge will be asked before it is asked, and let nobody spend much without having agreed to it ----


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
    if job.stage is table.PREFS:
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
