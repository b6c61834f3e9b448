"""The models that some folders stand for, what their runs say about data and proxies, and their responses."""

import contextlib
import io
import os
from dataclasses import dataclass, field
from pathlib import Path

from experiments._internal import forms
from experiments._internal.runs import find_folders, first_record, follow_move, saved_models, stage_of
from experiments._internal.stages import Record, evaluation, note, require, rl, stable_hash

# ---- The models that some folders stand for, and what their runs say about data, lengths and proxies ----


@dataclass
class Candidate:
    path: str  # a folder or Hub id
    identity: int  # a hash of its files, so that votes follow a model that moves
    run: Path | None = None  # the RL run that made it
    record: Record = field(default_factory=dict)  # that run's args.json


def input_of(record: Record, folder: Path, name: str) -> str:
    """An input of the run in `folder`. A relative path is followed from there, if the run has moved or we have."""
    path = str(record["args"][name])
    from_here = os.path.normpath(folder / os.path.relpath(path, record["args"]["output_dir"]))
    options = [follow_move(path, record, folder), *([] if os.path.isabs(path) else [from_here])]
    return next((option for option in options if Path(option).exists()), path)


def _rl_record(folder: Path) -> Record:
    record = first_record(folder / "args.json") if folder.is_dir() else {}
    return record if stage_of(record) == "grpo_signcert" else {}


def _before_sft(policy: str) -> str | None:
    """The model that the user brought, if SFT made `policy` from it. The demo's untrained model is no rival."""
    record = first_record(Path(policy, "args.json")) if Path(policy).is_dir() else {}
    if stage_of(record) != "sft":
        return None
    original = input_of(record, Path(policy), "model")
    if Path(original).parent.resolve() == Path(policy).resolve().with_name("task"):
        return None
    content = rl.fingerprint(original)
    if content and content == (record.get("fingerprints", {}).get("model") or content):
        return original
    note(f"{original}, which {policy} was trained from, is gone or has changed, so it is not on the ballot")
    return None


def _paths(source: str) -> list[tuple[str, Path | None]]:
    """Each model with its run: the start model first, and then a run's steps in order."""
    runs = [folder for folder in find_folders(Path(source)) if _rl_record(folder)]
    if not runs:
        is_kept_step = Path(source).name.startswith("step-") and _rl_record(Path(source).parent)
        return [(source, Path(source).parent if is_kept_step else None)]
    policies = dict.fromkeys(input_of(_rl_record(run), run, "policy") for run in runs)
    originals = filter(None, map(_before_sft, policies))
    paths: list[tuple[str, Path | None]] = [(path, None) for path in [*originals, *policies]]
    return paths + [(str(path), run) for run in runs for path in saved_models(run)]


def find_candidates(sources: tuple[str, ...]) -> list[Candidate]:
    """The first is the start model. Copies count once, and a run's last kept step gives way to its final model."""
    found: dict[int, Candidate] = {}
    paths = dict(pair for source in sources for pair in _paths(source))
    for path, run in rl.progress_bar(paths.items(), "reading the models", delay=2):
        rl.load_tokenizer(path, use="sample")
        identity = rl.fingerprint(path) or 0
        require(identity, f"cannot read the files of {path}")
        if identity not in found or found[identity].run:
            found[identity] = Candidate(path, identity, run, _rl_record(run) if run else {})
    return list(found.values())


def taught_prompts(candidates: list[Candidate]) -> set[int]:
    """The keys of the prompts whose pairs trained a proxy of these models."""
    proxies = {input_of(one.record, one.run, "reward_model") for one in candidates if one.run}
    keys = set()
    for proxy in sorted(map(Path, proxies)):
        record = first_record(proxy / "args.json") if proxy.is_dir() else {}
        if stage_of(record) == "train_rm":
            source = input_of(record, proxy, "dataset")
            try:
                keys |= set(map(rl.prompt_key, forms.all_rows(record["args"] | {"dataset": source}, "pair")))
            except SystemExit:
                note(f"{source} cannot be read, so the ballot may have prompts that {proxy} was trained on")
    return keys


def was_trained_on(candidates: list[Candidate], gold: str) -> bool:
    """Whether the gold is a reward that any of these models was trained to please."""
    content = rl.fingerprint(gold)
    for record in (one.record for one in candidates if one.run):
        rewards = [value for name, value in record.get("fingerprints", {}).items() if "reward" in name]
        if gold == record["args"]["reward_model"] or (content and content in rewards):
            return True
    return False


# ---- One sampled response to each of some prompts, from a model that is loaded only for that ----


def sample_texts(flags: evaluation.Args, model: str, rows: list, seed: int) -> list[str]:
    with contextlib.redirect_stdout(io.StringIO()):
        tokenizer = evaluation.load_tokenizer(model, flags.max_prompt_tokens + flags.max_new_tokens, use="sample")
        fitted = forms.encode_prompts(tokenizer, rows, flags.max_prompt_tokens)
        policy = evaluation.load_policy(model, tokenizer, flags)
        sampler = evaluation.Sampler(flags, policy, tokenizer, 4 * flags.micro_batch_size)
        groups = sampler([(row, stable_hash(seed, index)) for index, row in enumerate(fitted)], 1)
    if count := sum(old.prompt != new.prompt for old, new in zip(rows, fitted, strict=True)):
        note(f"{model} saw {count} of {len(rows)} prompts shortened to {flags.max_prompt_tokens} tokens")
    return [sampler.text(ids, row.prompt) for row, [ids] in zip(fitted, groups, strict=True)]
