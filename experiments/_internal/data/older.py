"""How earlier releases read and shortened rows, so that upgrade.py can give a stopped run the rows that it began on."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from experiments._internal import table
from experiments._internal.data import chats, forms, reading, rows

import grpo_signcert as rl
from grpo_signcert import Prompt, Record, Row, as_chat


def digest(stage: table.Stage, flags: Record, prompts: list[Prompt], responses: list[list[str]]) -> int:
    """What the stage records as data_digest."""
    data: list[Any] = prompts if stage in (table.PREFS, table.RL) else list(zip(prompts, responses))
    samples = rl.read_jsonl(Path(flags["run_dir"], "samples.jsonl")) if flags.get("run_dir") else []
    return rl.stable_hash([rl.stable_hash(item) for item in [*samples, *data]])


def _parse(record: Record, kind: str, used: set[str]) -> Row:
    """A response or a whole chat came before a pair's chosen side."""
    columns = {reading.column_name(name): value for name, value in record.items()}
    is_answered = forms.is_chat(columns.get("messages")) and columns["messages"][-1].get("role") == "assistant"
    if kind != "pair" and (forms.find(columns, "completion") or is_answered):
        record = {name: value for name, value in record.items() if reading.column_name(name) != "rejected"}
    return forms.parse_record(record, kind, used)


def _cut_longest(chat: list[Record], among: list[Record], excess: int, cut: Callable = rl.cut) -> list[Record]:
    text = max((turn["content"] for turn in among), key=len)
    shorter = min(text, cut(text, max(len(text) - excess, len(text) // 2)), key=len)
    return [turn | {"content": shorter} if turn["content"] == text else turn for turn in chat]


def _cut_end(text: str, size: int) -> str:
    cue = text[text.rfind("\n\n") :] if "\n\n" in text[-40:] else text[-40:]
    body = text[: max(size - len(cue), 0)]
    end = body.rfind("\n", max(len(body) // 2, body.find("POST:")))
    return (body[:end].rstrip() if end > 0 else body) + cue


def _shortened(tokenizer: Any, prompt: Prompt, limit: int, rules: int) -> Prompt:
    """Rules 1 cut every prompt from its end. Later, a chat's earlier turns gave way first."""

    def excess(prompt: Prompt) -> int:
        size = sum(len(turn["content"]) for turn in as_chat(prompt))
        if rules > 1 and size >= 100 * limit:
            return size
        is_raw = rules == 1 and isinstance(prompt, str)
        ids = tokenizer.encode(prompt, split_special_tokens=True) if is_raw else chats.encode_prompt(tokenizer, prompt)
        return math.ceil(max(size, 1) * (1 - limit / len(ids))) if len(ids) > limit else 0

    while too_many := excess(prompt):
        chat = as_chat(prompt)
        asked = [at for at, turn in enumerate(chat) if turn["role"] == "user"]
        newer_half = chat[: asked[0]] + chat[asked[len(asked) // 2] :] if asked else chat
        if rules == 1:
            shorter = _cut_longest(chat, chat, too_many, _cut_end)
        elif len(asked) < 2 or excess(chat[: asked[0]] + chat[asked[-1] :]):
            shorter = _cut_longest(chat, chat, too_many)
        elif excess([turn | {"content": turn["content"][:100]} for turn in newer_half]):
            shorter = newer_half
        elif any(len(turn["content"]) > 200 for turn in chat[asked[0] : asked[-1]]):
            shorter = _cut_longest(chat, chat[asked[0] : asked[-1]], too_many)
        else:
            shorter = chat[: asked[0]] + chat[asked[1] :]
        if shorter == chat:
            break
        prompt = shorter[0]["content"] if isinstance(prompt, str) else shorter
    return prompt


def splits_as_read(stage: table.Stage, flags: Record, record: Record, tokenizer: Any) -> dict[str, list[Row]]:
    """The run's splits, as its release read and shortened them. Nothing, if they do not give its digest."""
    rules = record.get("rules", 1)
    tables = reading.read_tables(flags["dataset"])
    if rules == 1:  # a split was held out only if it was called validation
        tables = {name: found for name, found in tables.items() if name in ("train", "validation", flags["split"])}
    kind = rows.KINDS[stage.num_responses]
    parse = partial(rows.parse_records, kind=kind, convert=flags["convert"], parse=_parse)
    splits = rows.split_rows(flags["dataset"], tables, flags["split"], parse)

    def as_given(row: Row) -> Row:
        row = chats.with_tool_calls(row, tokenizer)
        if isinstance(row.prompt, list) and not tokenizer.chat_template:
            return Row(chats.spelt_out(row.prompt), row.responses, columns=row.columns)
        return row

    def as_shortened(row: Row) -> Row:
        fitted = chats.for_model(row, tokenizer).prompt
        shorter = _shortened(tokenizer, fitted, flags["max_prompt_tokens"], rules)
        return replace(as_given(row), prompt=shorter) if shorter != fitted else as_given(row)

    asked = splits[flags["split"]][: flags.get("num_prompts")]
    of_sources = reading.prepared(flags["dataset"]).get("source_digests", {})
    digests = set()
    views: list[Callable[[Row], Row]] = [replace, partial(chats.without_markers, tokenizer), as_given, as_shortened]
    for view in views:
        seen = list(map(view, asked))
        found = digest(stage, flags, [row.prompt for row in seen], [row.responses for row in seen])
        digests |= {found, of_sources.get(str(found))}
    if record["data_digest"] not in digests:
        return {}
    return {name: list(map(as_shortened, split)) for name, split in splits.items()}
