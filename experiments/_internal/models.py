"""Look at a model or a function before a stage is given it, and say exactly what is wrong with it."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import transformers

from experiments._internal.messages import explained

import grpo_signcert as rl


def is_function(source: str) -> bool:
    return bool(re.search(r"\.py(:\w*)?$", source))


def rule_source(rule: str) -> str:
    """The FILE.py:FUNCTION of an --extra-reward, which is not loaded."""
    parts: Any = re.fullmatch(rl.RULE, rule)
    rl.require(parts, f"--extra-reward {rule} must be FILE.py:FUNCTION, or that and :WEIGHT")
    return parts[1]


def fingerprint(source: str) -> int | None:
    """As the stages record it, or None if there is no such model or file."""
    name = re.split(rl.LABEL, source)[0]
    with suppress(Exception):
        if is_function(source) or source.endswith(".py:") or rl.model_files(name, "config.json"):
            return rl.fingerprint(source)
    return None


def python_files(script: Path) -> list[Path]:
    """A user's script, and the files beside it that it imports, directly or not."""
    found = [script]
    for path in found:
        imports = re.findall(r"(?m)^\s*(?:from|import) .*", path.read_text(errors="replace"))
        for word in re.findall(r"\w+", " ".join(imports).replace("grpo_signcert", "")):
            found += [other for other in rl.matching(script.parent, f"{word}.py {word}/**/*.py") if other not in found]
    return found


def byte_fingerprint(source: str) -> int | None:
    """As in the records of older releases, which knew a function by the bytes of its files."""
    script, _, name = source.rpartition(":")
    if not (script.endswith(".py") and os.path.isfile(script)):
        return fingerprint(source)
    return rl.stable_hash(rl.stable_hash([rl.hash_file(path) for path in python_files(Path(script))]), name)


def load_config(name: str) -> Any:
    files = set(os.listdir(name)) if os.path.isdir(name) else {"config.json"}
    remedy = "merge it with peft's merge_and_unload() into a new folder or, if it is merged, move adapter_* away"
    rl.require("adapter_config.json" not in files, f"{name} is a LoRA adapter, or holds one; {remedy}")
    rl.require("config.json" in files, f"{name} has no config.json: it is not a model, or its run has not finished")
    rl.require({"model.safetensors", "model.safetensors.index.json"} - files, f"{name} has two sets of weights")
    missing = f"there is no file or folder {name} (in {Path.cwd()})"
    rl.require(os.path.exists(name) or re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name), missing)
    with explained(f"cannot load {name}" if os.path.exists(name) else f"{missing}, and loading it from the Hub failed"):
        return transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)


def load_tokenizer(name: str, num_tokens: int = 1, use: str = "score") -> Any:
    """That of a model whose context holds `num_tokens`, and that we can `use`: score, sample or train."""
    config = load_config(name)
    is_encoder = type(config) in transformers.MODEL_FOR_MASKED_LM_MAPPING and not getattr(config, "is_decoder", False)
    kind = "an encoder-decoder" if config.is_encoder_decoder else "an encoder" if is_encoder else ""
    rl.require(use == "score" or not kind, f"{name} is {kind}; to {use}, use a causal language model such as GPT-2")
    is_quantised = getattr(config, "quantization_config", None)
    remedy = "train the unquantised release, with --lora-rank to save memory"
    rl.require(use != "train" or not is_quantised, f"{name} is quantised; {remedy}")
    with explained(f"{name} has no tokenizer that loads", "Copy its files from the model that this was made from"):
        return rl.load_tokenizer(name, num_tokens)
