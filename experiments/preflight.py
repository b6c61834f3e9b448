"""Try the gold, the reward, the pairs and vLLM before anything is trained: their stages may be hours away."""

import contextlib
import functools
import importlib.util
import io
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from types import SimpleNamespace

from experiments._internal.first_rows import first_rows
from experiments._internal.job import Job
from experiments._internal.processes import KILLED
from experiments._internal.rewards import is_function
from experiments._internal.stages import evaluation as stage
from experiments._internal.stages import rl
from experiments.presets import DEMO, REVIEWS, Options, Preset

QUESTION = {"prompt": "What is two plus two?", "A": "Four.", "B": "A kind of fish."}
_TASK_COLUMNS = ("prompt", "completion", "full_prompt", "reference")
_SAMPLER_FLAGS = ("engine", "vllm_memory", "precision", "max_prompt_tokens", "max_new_tokens")


def _first_groups(source: Options) -> list[stage.Record]:
    """Two of the dataset's rows as a function will get them, each with its reference as the response."""
    tokenizer, _, _ = stage.load_tokenizer(source["model"], 1)
    with contextlib.redirect_stdout(io.StringIO()):
        rows = rl.encode_prompts(tokenizer, first_rows(source)[:2], source.get("max_prompt_tokens", 512))
    return [{**vars(row), "responses": [rl.reference_text(tokenizer, row) or QUESTION["A"]]} for row in rows]


def _as_in_rl(count: int) -> stage.Record:
    """Stand-ins for what the RL stage offers a reward function, beside the texts and columns."""
    loggers = dict.fromkeys(("log_metric", "log_extra"), lambda *_: None)
    return {"completion_ids": [[0]] * count, "trainer_state": SimpleNamespace(global_step=0, max_steps=1), **loggers}


def _try_function(name: str, option: str, source: Options) -> None:
    function = stage.load_function(name, option)
    if "dataset" in source and source["model"]:
        groups = _first_groups(source)
    else:  # a task will make the rows later, so only the signature can be tried
        function = functools.wraps(function)(lambda *_, **__: [0.0])
        groups = [{"prompt": "", "responses": [""], "columns": dict.fromkeys(_TASK_COLUMNS)}]
    is_gold = option == "--gold"
    extras = {} if is_gold else _as_in_rl(len(groups))
    with stage.explained(f"{option} {name} failed on the first rows"):
        scores = stage.function_scores(function, groups, **extras) if groups else []
    given = [score for score in scores if is_gold or not math.isnan(score)]  # in RL a response may go unscored
    stage.require(all(map(math.isfinite, given)), f"{option} {name} gave a score that is not finite: {scores}")


def try_gold(name: str, source: Options | None = None, option: str = "--gold") -> None:
    """`source` holds the model, and the flags that read the dataset."""
    if is_function(name):
        _try_function(name, option, source or {})
    elif name.startswith("openai:") and option == "--gold":
        with tempfile.TemporaryDirectory() as folder:
            judge = stage.Judge(name.removeprefix("openai:"), stage.Args(output_dir=Path(folder)))
            judge.ask_all([json.dumps(QUESTION)])
            stage.require(judge.verdicts, f"the judge's reply to a simple question is unclear: {judge.unclear}")
    else:
        stage.require(not name.startswith("openai:"), "a judge gives no scores, so it can only be the --gold")
        stage.RewardModel(name, stage.Args(max_new_tokens=1), wait=True)


def _try_vllm(model: str, flags: Options) -> None:
    """Start the real engine on the base model, and sample from it once."""
    remedy = "or avoid vLLM with --set all.engine=torch"
    if stage.DEVICE.type == "cuda":  # Triton compiles its launchers as they are first needed
        compiler = shutil.which(os.environ.get("CC", "gcc").split()[0]) or shutil.which("clang")
        stage.require(compiler, f"vLLM needs a C compiler; install gcc, {remedy}")
        header = Path(sysconfig.get_path("include"), "Python.h")
        stage.require(header.exists(), f"vLLM needs {header}; install python3-dev, {remedy}")
    args = stage.Args(**flags)
    stage.start(args)
    tokenizer, _, _ = stage.load_tokenizer(model, args.max_prompt_tokens + args.max_new_tokens, use="train")
    sampler = stage.Sampler(args, stage.load_policy(model, tokenizer, args), tokenizer, 1)
    with stage.explained("vLLM cannot sample", f"Mend that, {remedy}"):
        sampler([(stage.encode_prompts(tokenizer, [stage.Row("Hello", [])], args.max_prompt_tokens)[0], 0)], n=1)
    stage.close_engines()


def _uses_vllm(job: Job) -> bool:
    engine = job.options.get("engine", "auto") if "policy" in job.options else "torch"
    is_available = stage.DEVICE.type == "cuda" and importlib.util.find_spec("vllm") is not None
    return engine == "vllm" or (engine == "auto" and is_available)


def _in_a_process(title: str, function: str, *inputs: object) -> None:
    """A gold file or an engine may take GPU memory, which only the end of its process gives back."""
    print(f"checking {title}", flush=True)
    code = subprocess.run([sys.executable, __file__, "--call", function, json.dumps(inputs, default=str)]).returncode
    stage.require(code != -signal.SIGKILL, f"the check of {title} failed: {KILLED}")
    stage.require(code >= 0, f"the check of {title} was ended by signal {-code}")
    if code:  # it has given its own message
        raise SystemExit(1)


def check(waiting: list[Job], preset: Preset | None = None) -> None:
    source = {"model": preset.model, **preset.sft} if preset else {}
    golds = {job.options["gold"] for job in waiting if "gold" in job.options}
    for name in sorted(golds - {DEMO.gold, REVIEWS.gold}):
        _in_a_process("the gold", "try_gold", name, source)
    if not preset or not any(job.script in ("sft.py", "train_rm.py") for job in waiting):
        return  # RL is next, and finds its own faults at once
    if preset.own_pairs:
        first_rows(preset.rm, rl.parse_pair)
    if preset.reward_model:
        _in_a_process("the reward", "try_gold", preset.reward_model, source, "--reward-model")
    for rule in preset.rl.get("extra_reward", ()):
        _in_a_process("a rule", "try_gold", rl.split_weight(rule)[0], source, "--extra-reward")
    if source["model"] and (sampling := [job.options for job in waiting if _uses_vllm(job)]):
        flags = {name: value for name, value in sampling[-1].items() if name in _SAMPLER_FLAGS}
        _in_a_process("vLLM", "_try_vllm", source["model"], flags)


if __name__ == "__main__":
    stage.transformers.logging.set_verbosity_error()
    stage.transformers.logging.disable_progress_bar()
    if sys.argv[1:2] == ["--call"]:
        globals()[sys.argv[2]](*json.loads(sys.argv[3]))
    else:
        for gold in sys.argv[1:]:
            try_gold(gold)
