"""From a source of any form to the rows of its splits, and to those rows as a stage holds them."""

import itertools
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from experiments._internal.data import chats, forms
from experiments._internal.data.reading import SPLIT_WORDS, Records, column_name, read_tables, split_kind
from experiments._internal.messages import explained, quietly

import grpo_signcert as rl
from grpo_signcert import Record, Row, require

KINDS = ("prompt", "example", "pair")  # by the number of responses that a row must have


def converted(records: Records, name: str, convert: str | None) -> Records:
    """The records after --convert, which may give a row, several, or None for each."""
    with explained(f"cannot load --convert {convert}"):
        function = rl.load_function(convert) if convert else lambda record: [record]
    num_dropped = 0
    for place, record in rl.progress_bar(records, f"reading {name}", delay=2):
        with explained(place):
            result = function(record)
            results = (list(result) or [None]) if isinstance(result, list | tuple | Iterator) else [result]
        for row in results:
            num_dropped += row is None
            if row is not None or not convert:
                require(isinstance(row, dict), f"{place}: a row must be an object with columns")
                yield place, row
    if num_dropped:
        rl.say(f"dropped {num_dropped} {name} rows: --convert gave None")


def parse_records(
    records: Records, name: str, kind: str, convert: str | None = None, parse: Callable = forms.parse_record
) -> list[Row]:
    """The rows of a split. Says which columns they came from, and what was dropped."""
    rows = []
    present: set[str] = set()
    used: set[str] = set()
    dropped: Counter[str] = Counter()
    for place, record in converted(records, name, convert):
        with explained(place):
            try:
                rows.append(parse(record, kind, used))
                present.update(map(column_name, record))
            except forms.Dropped as reason:
                dropped[str(reason)] += 1
    rl.say(f"{name}: columns used: {sorted(present & used)}; not used: {sorted(present - used)}")
    for cause, count in dropped.items():
        rl.say(f"dropped {count} {name} rows: {cause}")
    return rows


def prompt_key(row: Row) -> int:
    return rl.stable_hash("held out", row.prompt)


def _split_named(names: Iterable[str], kind: str, split: str) -> str | None:
    """The split that serves as train or validation beside the one asked for: test_prefs goes with train_prefs."""
    found = [name for name in names if split_kind(name) == kind]
    preferred = [name for name in (split, f"{kind}_{split.partition('_')[2]}", kind) if name in found]
    return next(iter(preferred), found[0] if len(found) == 1 else None)


def split_rows(source: str, tables: Record, split: str, parse: Any, with_test: bool = False) -> dict[str, list[Row]]:
    """The rows of `split`, and of train and validation. No other split has a prompt that is in train."""
    names = {kind: name for kind in SPLIT_WORDS if (name := _split_named(tables, kind, split))}
    role = next((kind for kind, name in names.items() if name == split), split)
    if split not in tables and split_kind(split) in ("validation", "test"):
        role = split_kind(split) or ""
    names = {kind: name for kind, name in names.items() if kind != "test" or with_test or role == "test"}
    names |= {role: split} if split in tables else {}
    is_offered = role in names or (role in ("validation", "all") and "train" in names)
    require(is_offered, f"{source} has no split {split!r}; choose --split from {sorted(tables)}")

    splits = {"train": [], **{kind: parse(tables[name], name) for kind, name in names.items()}}
    everything = splits["train"] + splits.get("validation", [])
    keys = set(map(prompt_key, splits["train"]))
    for kind in names.keys() - {"train", "all"}:
        unseen = [row for row in splits[kind] if prompt_key(row) not in keys]
        if len(unseen) < len(splits[kind]):
            rl.say(f"dropped {len(splits[kind]) - len(unseen)} {names[kind]} rows whose prompts are also in train")
        splits[kind] = unseen
    if "validation" not in names:  # the tenth that a stage holds out
        held = set(sorted(keys)[: min(max(len(keys) // 10, 1), 1024)])
        splits["validation"] = [row for row in splits["train"] if prompt_key(row) in held]
        splits["train"] = [row for row in splits["train"] if prompt_key(row) not in held]

    rows = splits.get(role, everything)
    rl.say(f"{source}: {len(rows)} rows in {split}, {len(splits['validation'])} held out")
    if unread := sorted(tables.keys() - names.values()):
        rl.say(f"not read: {', '.join(unread)}; --split picks one")
    require(rows, f"{source} has no rows in {split!r}, with {len(splits['validation'])} held out")
    if split == "all":
        rl.say("--split all includes the held-out rows and any that an earlier stage trained on")
    return splits | {split: rows}


def load_rows(
    source: str, split: str, kind: str, convert: str | None = None, parse: Callable = forms.parse_record
) -> tuple[list[Row], list[Row]]:
    """The rows of a split, and the held-out ones."""
    parse_split = partial(parse_records, kind=kind, convert=convert, parse=parse)
    splits = split_rows(source, read_tables(source), split, parse_split)
    return splits[split], splits["validation"]


def encode_rows(tokenizer: Any, rows: list[Row], limit: int, num_responses: int = 0) -> list[Row]:
    """With the ids of each prompt and of so many responses, and with the columns that a function can ask for."""
    blank = dict.fromkeys(column for row in rows for column in row.columns)
    encoded = []
    for row in rl.progress_bar(rows, "encoding", delay=2):
        row = chats.for_model(row, tokenizer)
        prompt, ids = chats.fit_prompt(tokenizer, row.prompt, limit)
        texts = [str(text) for text in row.responses]
        columns = {"full_prompt": row.prompt, "reference": next(iter(texts), None), **blank, **row.columns}
        learnt = row.responses[:num_responses]
        response_ids = [chats.encode_reply(tokenizer, prompt, text, exact=num_responses == 1) for text in learnt]
        is_framed = getattr(next(iter(row.responses), ""), "extras", None) or chats.frame_of(tokenizer).prefill
        if isinstance(prompt, list) and texts and is_framed and not (learnt and texts[0].strip()):
            written = chats.render_reply(tokenizer, prompt, row.responses[0]).replace("\0", "")
            texts[0] = written.removeprefix(tokenizer.opening).removesuffix(tokenizer.closing)
        encoded.append(Row(prompt, texts, array("i", ids), columns, response_ids))
    return encoded


def advise(tokenizer: Any, rows: list[Row]) -> None:
    """Count what is often a slip in the data."""
    joins = [row.prompt[-1:] + row.responses[0][:1] for row in rows if row.responses and isinstance(row.prompt, str)]
    if count := sum(bool(re.fullmatch(r"\S\S", join)) for join in joins):
        rl.say(f"warning: {count} of {len(rows)} prompts run into their responses with no space; none is added")
    if tokenizer.chat_template and (count := sum(isinstance(row.prompt, str) for row in rows)):
        remedy = "To use it, make each prompt a list of messages, as --convert examples/convert.py:as_chat does"
        rl.say(f"warning: the model has a chat template, which {count} of {len(rows)} rows do not use. {remedy}")
    if count := sum(bool(tokenizer.markers.search(f"{row.prompt} {row.responses}")) for row in rows):
        rl.say(f"warning: {count} rows hold special tokens, which stay as text")


@quietly()
def first_records(source: str, split: str, count: int) -> list[tuple[str, Record]]:
    """From the named split or, where the stages would hold that out themselves, from the training split."""
    tables = read_tables(source)
    kinds = ["train"] if split in ("train", "all") else [split_kind(split) or ""]
    kinds += ["train"] if kinds == ["validation"] else []
    names = [name for name in (split, *(_split_named(tables, kind, split) for kind in kinds)) if name in tables]
    require(names, f"{source} has no split {split!r}; choose --split from {sorted(tables)}")
    return list(itertools.islice(tables[names[0] or ""], count))


@quietly()
def first_rows(flags: Record, kind: str = "prompt", count: int = 64) -> list[Row]:
    """From a stage's flags."""
    records = first_records(str(flags["dataset"]), flags.get("split", "train"), count)
    return parse_records(iter(records), "the first rows", kind, flags.get("convert"))


@quietly()
def all_rows(flags: Record, kind: str = "prompt") -> list[Row]:
    """From a stage's flags."""
    return load_rows(str(flags["dataset"]), flags["split"], kind, flags.get("convert"))[0]
