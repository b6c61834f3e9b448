"""Migrate the reward models and the unfinished runs that an older release left in a folder.

    python experiments/upgrade.py runs

Nothing is deleted, and no model's files change. A reward model gets reward_format.json, with which it scores as it
did. An unfinished run keeps its rows, and its args.json is kept as args-before-upgrade.json. The pipeline does this
by itself, and a stage says when it is needed.
"""

import json
import math
import shutil
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import tyro

from experiments import prepare_data
from experiments._internal import forms
from experiments._internal.runs import find_folders, stage_of
from experiments._internal.stages import (
    CHECKPOINTS,
    ROOT,
    RULES,
    Record,
    as_chat,
    cut_end,
    encode_prompt,
    fingerprint,
    first_record,
    lost_roles,
    prepared,
    quietly,
    read_jsonl,
    require,
    rl,
    split_rows,
    write_jsonl,
)

PINNED = "rows-before-upgrade"  # the folder, inside a run's, of rows that today's rules would read differently


@dataclass
class Args:
    folder: tyro.conf.Positional[Path]
    """A run's folder, a reward model, or any folder above them."""


def upgrade_reward_model(folder: Path) -> bool:
    """Rules 1 encoded a response apart from its prompt. Before rules 4, a template could pass over a system turn."""
    if not (folder / "config.json").is_file() or (folder / "reward_format.json").exists():
        return False
    config = json.loads((folder / "config.json").read_text(encoding="utf-8"))
    rules = config.get("reward_rules", 1)
    if "reward_mean" not in config or rules >= RULES:
        return False
    tokenizer = rl.load_tokenizer(str(folder))
    skips_system = bool(tokenizer.chat_template and lost_roles(tokenizer, "system", "user"))
    write_jsonl(folder / "reward_format.json", [{"encoded_apart": rules == 1, "skips_system": skips_system}])
    print(f"{folder}: this reward model keeps its scores")
    return True


def shortened_by_first_rules(tokenizer: Any, row: rl.Row, limit: int) -> rl.Row:
    """They cut every prompt from its end, as only TL;DR's are cut today."""

    def encode(prompt: rl.Prompt) -> list[int]:
        is_text = isinstance(prompt, str)
        return tokenizer.encode(prompt, split_special_tokens=True) if is_text else encode_prompt(tokenizer, prompt)

    prompt = row.prompt
    while (length := len(encode(prompt))) > limit:
        chat = as_chat(prompt)
        text = max((turn["content"] for turn in chat), key=len)
        excess = math.ceil(sum(len(turn["content"]) for turn in chat) * (1 - limit / length))
        shorter = cut_end(text, max(len(text) - excess, len(text) // 2))
        if len(shorter) >= len(text):
            break
        chat = [{**turn, "content": shorter} if turn["content"] == text else turn for turn in chat]
        prompt = chat[0]["content"] if isinstance(prompt, str) else chat
    return replace(row, prompt=prompt)


def splits_as_read(flags: Record, kind: str, rules: int) -> dict[str, list[rl.Row]]:
    """Rules 1 held a split out only if it was called validation."""
    tables = forms.read_splits(flags["dataset"])
    if rules == 1:
        tables = {name: rows for name, rows in tables.items() if name in ("train", "validation", flags["split"])}
    parse = partial(forms.parse_records, kind=kind, convert=flags.get("convert"))
    return split_rows(flags["dataset"], tables, flags["split"], parse)


def digest_of(stage: str, flags: Record, rows: list[rl.Row], encode: Any) -> int:
    """What the stage records as data_digest."""
    if stage in ("sft", "train_rm"):
        return prepare_data.digest((row.prompt, row.responses) for row in rows)
    rows = encode(rows[: flags.get("num_prompts")])
    if stage != "eval":
        return prepare_data.digest(row.prompt for row in rows)
    samples = read_jsonl(Path(flags["run_dir"], "samples.jsonl")) if flags.get("run_dir") else []
    return prepare_data.digest([*samples, *((row.prompt, row.responses) for row in rows)])


@quietly()
def pin_rows(folder: Path, record: Record) -> bool:
    """If today's rules would give the run other rows, save those that it had. False if there is no need."""
    stage, flags, rules = stage_of(record), record["args"], record.get("rules", 1)
    model = flags.get("model") or flags.get("policy")
    if not model:
        return False
    tokenizer = rl.load_tokenizer(model)
    kind = {"sft": "example", "train_rm": "pair"}.get(stage, "prompt")
    encode = partial(forms.encode_prompts, tokenizer, limit=flags["max_prompt_tokens"])
    if digest_of(stage, flags, forms.all_rows(flags, kind), encode) == record["data_digest"]:
        return False

    splits = splits_as_read(flags, kind, rules)
    before = digest_of(stage, flags, splits[flags["split"]], encode)
    if rules == 1:
        shorten = partial(shortened_by_first_rules, tokenizer, limit=flags["max_prompt_tokens"])
        splits = {name: list(map(shorten, rows)) for name, rows in splits.items()}
    now = digest_of(stage, flags, splits[flags["split"]], encode)
    finding = f"{folder} began on other rows than {flags['dataset']} gives now"
    require(record["data_digest"] in (before, now), f"{finding}; restore them, or finish it with the older release")
    prepare_data.write_splits(folder / PINNED, splits, flags["split"], tokenizer, **{str(now): record["data_digest"]})
    return True


def _follow_task(folder: Path, record: Record) -> None:
    """The laptop tasks' files have changed between releases, but their golds have not."""
    gold = str(record.get("args", {}).get("gold"))
    is_task = gold in (f"{ROOT}/experiments/{task}_task.py:gold" for task in ("demo", "reviews"))
    if is_task and "code" not in record and "fingerprints" in record and any(folder.glob("partial-*.jsonl")):
        record["fingerprints"]["gold"] = fingerprint(gold)
        write_jsonl(folder / "args.json", [record])


def upgrade(folder: Path) -> Path | None:
    """Migrate one stage's folder. Returns the dataset that it must continue on, if that is not its own."""
    record = first_record(folder / "args.json")
    upgrade_reward_model(folder)
    _follow_task(folder, record)
    can_continue = any(folder.glob(CHECKPOINTS)) or any(folder.glob("partial-*.jsonl"))
    if stage_of(record) and record.get("rules", 1) < RULES and can_continue:
        for name in ("reward_model", "gold"):
            upgrade_reward_model(Path(record["args"].get(name) or folder))
        with rl.sole_writer(folder):
            is_pinned = pin_rows(folder, record)
            shutil.copyfile(folder / "args.json", folder / "args-before-upgrade.json")
            write_jsonl(folder / "args.json", [record | {"rules": RULES}])
        print(f"{folder}: this run can continue" + (f", with --dataset {folder / PINNED}" if is_pinned else ""))
    return folder / PINNED if prepared(str(folder / PINNED)) else None


def main(args: Args) -> None:
    require(args.folder.is_dir(), f"there is no folder {args.folder}")
    for config in sorted(args.folder.rglob("config.json")):  # a reward model may have been copied without its args.json
        upgrade_reward_model(config.parent)
    refusals = []
    for folder in find_folders(args.folder):
        try:
            upgrade(folder)
        except SystemExit as refusal:  # its data may be gone, which must not hold up the others
            refusals.append(f"{folder}: {str(refusal).removeprefix('error: ')}")
    require(not refusals, "\n".join(["the models open, but these runs cannot train further:", *refusals]))
    print(f"{args.folder} is up to date")


if __name__ == "__main__":
    rl.launch(main, Args, __doc__)
