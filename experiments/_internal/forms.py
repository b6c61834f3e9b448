"""Every form of data in docs/reference.md, and its translation into the standard rows."""

import ast
import glob
import itertools
import json
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import datasets

from experiments._internal import stages
from experiments._internal.stages import (
    CHAT_IN_TEXT,
    KNOWN_COLUMNS,
    MESSAGE_FIELDS,
    Record,
    Records,
    as_chat,
    as_reply,
    column_name,
    converted,
    explained,
    loading,
    lost_roles,
    numbered,
    prepared,
    quietly,
    reply_frame,
    require,
    rl,
    split_kind,
    split_named,
    split_rows,
)
from grpo_signcert import Row

# ---- Every source: folders, globs, wrapped JSON and CSV files on the Hub too ----

DATA_FILE = re.compile(r"\.(jsonl?|ndjson|parquet|[ct]sv|xlsx?|ods)(\.\w+)?$|\.(gz|bz2|xz|zst)$", re.IGNORECASE)
NOT_DATA = re.compile(r"(^|/)(\.|__)|(^|/)(dataset_infos?|config|args|summary)\.json$")


class WrittenFloat(float):
    """A JSON number that still reads as it was written, where it serves as text: 1.50 stays "1.50"."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __str__(self) -> str:
        return self.text


def read_json(source: str, text: str) -> Records:
    """A row on each line, a list of rows, or an object around such a list."""
    lines = [(f"{source}, line {number}", line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if len(lines) > 1 and re.match(r"\s*\[|\s*{\s*\n|.*[\[{]\s*\n", text):  # one document over many lines
        lines = [(source, text)]
    for place, line in lines:
        with explained(f"{place} is not valid JSON"):
            value = json.loads(line, parse_float=WrittenFloat)
        if len(lines) == 1 and isinstance(value, dict) and not KNOWN_COLUMNS.intersection(map(column_name, value)):
            lists = [key for key, rows in value.items() if type(rows) is list and rows and type(rows[0]) is dict]
            require(len(lists) < 2, f"{source} holds the lists {lists}; save one list of rows to a file")
            value = value[lists[0]] if lists else value
        yield from numbered(source, value) if len(lines) == 1 and isinstance(value, list) else [(place, value)]


def read_file(source: str) -> Records:
    return stages.read_file(source, read_json)


def read_files(paths: Iterable[Any]) -> Records:
    return (record for path in paths for record in read_file(str(path)))


def data_files(source: str) -> dict[str, list[str]]:
    """The files of a folder or a glob, by split. A file whose name gives no split is for training."""
    if "://" in source or os.path.isfile(source):
        return {"train": [source]}
    if prepared(source):
        return {split: [f"{source}/{split}.jsonl"] for split in prepared(source)["splits"]}
    root = source if os.path.isdir(source) else os.path.dirname(re.split(r"[*?\[]", source)[0])
    paths = glob.glob(f"{glob.escape(source)}/**" if root == source else source, recursive=True)
    splits = defaultdict(list)
    for path in sorted(filter(os.path.isfile, paths)):
        name = os.path.relpath(path, root or ".")
        if not NOT_DATA.search(name) and (root != source or DATA_FILE.search(name)):
            shard = re.match(r"data/(\w+)-\d{5}-of-\d{5}", name)  # as the Hub names them
            splits[shard[1] if shard else split_kind(name) or "train"].append(path)
    is_one = len(splits) == 1 and root != source  # a glob, like one file, is for training whatever its name
    return {"train" if is_one else split: files for split, files in splits.items()}


def read_splits(source: str) -> dict[str, Records]:
    exists = os.path.exists(source)
    is_saved = any(os.path.isfile(f"{source}/{name}") for name in ("state.json", "dataset_dict.json"))
    card = Path(source, "README.md")
    if not (is_saved or os.path.isfile(card) and b"\nconfigs:" in card.read_bytes()) and data_files(source):
        return {split: read_files(paths) for split, paths in data_files(source).items()}
    require(exists or not DATA_FILE.search(source), f"cannot read {source}: there is no such file")
    name, _, configuration = (source, "", "") if exists else source.partition(":")
    remedy = "To pick a configuration, pass --dataset ID:CONFIGURATION"
    with loading(name):
        try:
            builder = None if is_saved else datasets.load_dataset_builder(name, configuration or None)
        except ValueError as error:
            raise SystemExit(f"error: cannot load {name}: {' '.join(str(error).splitlines()[:2])} {remedy}") from None
        if builder and builder.name == "csv":
            download = datasets.DownloadManager().download_and_extract
            return {str(split): read_files(download(list(urls))) for split, urls in builder.config.data_files.items()}
        loaded = datasets.load_from_disk(source) if is_saved else datasets.load_dataset(name, configuration or None)
    splits = loaded if isinstance(loaded, dict) else {"train": loaded}
    return {split: numbered(f"{source}, split {split}", records) for split, records in splits.items()}


# ---- Every form of row ----

NAMES = {  # of each column. The first that a record has is used
    "messages": ("messages", "conversations", "conversation"),
    "prompt": ("prompt", "post", "instruction", "question", "query", "problem", "input"),
    "completion": ("response", "completion", "output", "answer", "summary", "gold_response", "solution", "target"),
    "chosen": ("chosen", "preferred_output", "chosen_response", "response_chosen"),
    "rejected": ("rejected", "non_preferred_output", "rejected_response", "response_rejected"),
    "system": ("system", "system_prompt"),
    "role": ("role", "from"),
    "content": ("content", "value", "text"),
}
ROLES = {"human": "user", "gpt": "assistant", "bot": "assistant", "model": "assistant", "ai": "assistant"}
ROLES |= {"observation": "tool"} | {role: role for role in ("system", "user", "assistant", "tool", "function_call")}
# What numpy prints for an array of messages, outside its strings, and the Python for it.
NUMPY_SPELLING = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|(\}\s+(?=\{))|array(?=\()|,\s*dtype=object""")


class Dropped(ValueError):
    """The data itself says that this row is not to be used."""


class Composed(Row):
    """A chat that we made from text columns. A model with no chat template gets it as text."""


class Columns(dict):
    """A record that notes which of its columns are read."""

    used: set[str]

    def __getitem__(self, name: str) -> Any:
        self.used.add(name)
        return super().__getitem__(name)


def find(record: Record, column: str) -> str:
    """The name under which the record has a value for the column, or "" if it has none."""
    return next((name for name in NAMES.get(column, [column]) if record.get(name) is not None), "")


def text_in(record: Record, column: str) -> str:
    if column not in record:
        raise ValueError(f"no column {column!r} among {list(record)}; --convert FILE.py:FUNCTION reads other forms")
    value = record[column]
    if isinstance(value, list) and all(isinstance(part, dict) and part.get("type") == "text" for part in value):
        return "\n".join(text_in(part, find(part, "content")) for part in value)
    if type(value) not in (str, int, WrittenFloat):
        raise ValueError(f"{column!r} must be text, not {value!r:.60}; --convert FILE.py:FUNCTION reads other forms")
    return str(value).encode().decode()  # refuses half a surrogate pair, as the tokenizer would later


def optional_text(record: Record, column: str) -> str:
    name = find(record, column)
    if name and isinstance(record[name], list) and all(isinstance(passage, str) for passage in record[name]):
        return "\n\n".join(record[name])
    return text_in(record, name) if name and text_in(record, name).strip() else ""


def parse_message(message: Record) -> Record:
    role = text_in(message, find(message, "role") or "role")
    role = ROLES.get(role.lower(), role)
    extras = {name: message[name] for name in (*MESSAGE_FIELDS, "chat_template_kwargs") if message.get(name)}
    if role == "tool" and message.get("name"):
        extras["name"] = message["name"]
    if calls := message.get("function_call"):
        calls = calls if isinstance(calls, list) else [calls]
        extras["tool_calls"] = [{"type": "function", "function": call} for call in calls]
    for call in extras.get("tool_calls", []):
        if isinstance(call.get("function", {}).get("arguments"), str):  # OpenAI's form; templates expect an object
            call["function"]["arguments"] = json.loads(call["function"]["arguments"] or "{}")
    name = find(message, "content")
    content = text_in(message, name or "content") if name or not extras else ""
    return {"role": role, "content": content, **extras}


def as_tool_call(message: Record, structured: bool = True) -> Record:
    """ShareGPT's function_call turn is the assistant's: a tool call if it can be one, and otherwise text."""
    if message["role"] != "function_call":
        return message
    with suppress(ValueError, AttributeError):
        if structured and (calls := json.loads(message["content"])):
            return parse_message({**message, "role": "assistant", "content": "", "function_call": calls})
    return {**message, "role": "assistant"}


def chat_in(record: Record, column: str) -> list[Record]:
    messages = record[column] if column in record else None  # noqa: SIM401 (indexing marks the column as used)
    messages = [messages] if isinstance(messages, dict) else messages
    if not (isinstance(messages, list) and messages and all(isinstance(message, dict) for message in messages)):
        raise ValueError(f"{column!r} must be a list of messages with a role and content")
    if messages[-1].get("weight") == 0 and column not in (*NAMES["prompt"], *NAMES["rejected"]):
        raise Dropped("the last message has weight 0")
    return [*map(parse_message, messages[:-1]), as_tool_call(parse_message(messages[-1]))]  # it may be the reply


def is_chat(value: Any) -> bool:
    first = value[0] if isinstance(value, list) and value else value
    return isinstance(first, dict) and bool(find(first, "role"))


def add_context(record: Record, chat: list[Record]) -> list[Record]:
    """A chat with the record's system prompt, history and tools, unless it has them already."""
    earlier = []
    history = record["history"] if record.get("history") else []
    if is_chat(history):
        earlier = chat_in(record, "history")
    elif isinstance(history, list) and all(isinstance(turn, list) and len(turn) == 2 for turn in history):
        turns = [zip(("user", "assistant"), turn, strict=True) for turn in history]
        earlier = [parse_message({"role": role, "content": text}) for turn in turns for role, text in turn]
    elif str(history).strip() not in ("", "[]"):
        raise ValueError("'history' must be a list of messages, or of [user, assistant] pairs")
    chat = chat if chat[: len(earlier)] == earlier else earlier + chat
    system = optional_text(record, "system")
    if system and chat and system not in chat[0]["content"]:
        chat = [{"role": "system", "content": system}, *chat]
    return with_setting(chat, record, "tools") if record.get("tools") and chat else chat


def with_setting(chat: list[Record], record: Record, column: str) -> list[Record]:
    """A column for the chat template rides on the last message, which shortening never removes."""
    value = json.loads(record[column]) if isinstance(record[column], str) else record[column]
    return [*chat[:-1], {**chat[-1], column: value}] if value else chat


def parse_prompt(record: Record) -> Row:
    """The prompt, from all the columns that bear on it."""
    column = find(record, "messages") or find(record, "prompt") or "prompt"
    if column in NAMES["messages"] or is_chat(record.get(column)):
        return Row(add_context(record, chat_in(record, column)), [])
    text = text_in(record, column)
    if column == "post" or (column == "instruction" and "subreddit" in record):
        subreddit = text_in(record, "subreddit")
        return Row(f"SUBREDDIT: r/{subreddit}\n\nTITLE: {text_in(record, 'title')}\n\nPOST: {text}\n\nTL;DR:", [])

    context = optional_text(record, "context")
    extra = optional_text(record, "input")
    parts = [part for part in (context, text, extra) if part is text or part not in text]
    request = "\n\n".join(dict.fromkeys(parts))
    if not request.strip():
        raise ValueError("the prompt is empty")
    chat = add_context(record, as_chat(request))
    if chat != as_chat(request) or column not in ("prompt", "instruction"):
        return Composed(chat, [])
    if column == "prompt":
        return Row(request, [])
    given = "\n\n".join(filter(None, (context, extra)))
    section = f"### Input:\n{given}\n\n" if given else ""
    return Row(f"### Instruction:\n{text}\n\n{section}### Response:\n", [])


def flatten(record: Record) -> Record:
    """Rewrite, in place, the forms that nest their columns or give the winner by its number."""
    for name in ("info", "input"):  # OpenAI's summary comparisons, and its preference format
        if isinstance(record.get(name), dict) and record[name].keys() & {"post", "messages"}:
            record.update(record.pop(name))
    if "summaries" in record and "choice" in record:
        if not record.get("post"):
            raise Dropped("they compare summaries of a news article, not of a post")
        sides = [summary["text"] for summary in record["summaries"]]
        winner = {"0": 0, "1": 1}.get(text_in(record, "choice"))
    elif "output_1" in record and "preference" in record:  # AlpacaFarm
        sides = [record["output_1"], record["output_2"]]
        winner = {1: 0, 2: 1}.get(float(record["preference"]))  # type: ignore[call-overload]
    else:
        return record
    if winner is None:
        raise Dropped("neither side is preferred")
    record.update(chosen=sides[winner], rejected=sides[1 - winner])
    return record


def parse_pair(record: Record) -> Row:
    """A prompt with its chosen and rejected responses. The two sides may hold the prompt, or repeat it."""
    record = flatten(record)
    columns = [find(record, side) or side for side in ("chosen", "rejected")]
    has_prompt = find(record, "prompt") or find(record, "messages")
    if not is_chat(record.get(columns[0])):
        sides = [text_in(record, column) for column in columns]
        if has_prompt:
            return replace(parse_prompt(record), responses=sides)
        shared = os.path.commonprefix(sides)
        if "\n\nAssistant:" in shared:  # hh-rlhf
            end = shared.rindex("\n\nAssistant:") + len("\n\nAssistant:")
        else:
            end = len(re.sub(r"(?<!\s)\s+\S*\Z", "", shared))  # back to the last whole word
        return Row(shared[:end], [side[end:] for side in sides])

    chosen, rejected = (chat_in(record, column) for column in columns)
    if chosen[:-1] != rejected[:-1] or {chosen[-1]["role"], rejected[-1]["role"]} != {"assistant"}:
        raise ValueError("chosen and rejected may differ only in a last message, the assistant's")
    chat = chosen[:-1]
    if is_chat(record.get("prompt")):
        opening = chat_in(record, "prompt")
        chat = chat if chat[: len(opening)] == opening else opening + chat
    if not chat and has_prompt:
        chat = as_chat(parse_prompt(record).prompt)
    return Row(add_context(record, chat), [as_reply(chosen[-1]), as_reply(rejected[-1])])


def parse_example(record: Record, need_response: bool = True) -> Row:
    """A prompt and its reference response, from any form in docs/reference.md. Of a pair, that is the chosen one."""
    record = flatten(record)
    if "reference_response" in record:
        response = re.sub(r"(<\|\w+\|>|</s>)$", "", text_in(record, "reference_response"))
        return Row(text_in(record, "query"), [response])
    usual = {"post": "summary", "instruction": "output"}.get(find(record, "prompt"), "")
    column = find(record, usual) or find(record, "completion")
    if find(record, "messages"):
        chat = chat_in(record, find(record, "messages"))
        if chat[-1]["role"] == "assistant":
            return Row(add_context(record, chat[:-1]), [as_reply(chat[-1])])
    if not column and find(record, "chosen") and find(record, "rejected"):
        pair = parse_pair(record)
        return replace(pair, responses=pair.responses[:1])

    row = parse_prompt(record)
    if not column and isinstance(record.get("label"), str):  # CarperAI's TL;DR
        column = "label"
    if is_chat(record.get(column)):
        chat = as_chat(row.prompt) + chat_in(record, column)
        if chat[-1]["role"] == "assistant":
            return Row(chat[:-1], [as_reply(chat[-1])])
        row = Row(chat, [])
    elif column or (need_response and not find(record, "messages")):
        space = " " if "subreddit" in record and find(record, "prompt") != "prompt" else ""
        return replace(row, responses=[space + text_in(record, column or usual or "completion")])
    if need_response:
        raise ValueError("the last message must be the assistant's")
    return row


PARSERS: dict[str, Callable[[Record], Row]] = {
    "prompt": partial(parse_example, need_response=False),
    "example": parse_example,
    "pair": parse_pair,
}


def chat_from_text(value: Any) -> Any:
    """The messages that a cell spells in JSON, or as pandas writes them. Any other value stays as it is."""
    if not (isinstance(value, str) and CHAT_IN_TEXT.match(value)):
        return value
    python = NUMPY_SPELLING.sub(lambda found: found[1] or ("}, " if found[2] else ""), value.strip())
    for parse, text in ((json.loads, value), (ast.literal_eval, python)):
        with suppress(ValueError, SyntaxError, TypeError, AttributeError, KeyError, RecursionError, MemoryError):
            chat = parse(text)
            if all(turn[find(turn, "role")].lower() in ROLES for turn in chat):
                return chat
    return value


def read_columns(record: Record, used: set[str]) -> Columns:
    """Unless the prompt is such a cell too, a response that spells a chat stays text, or must repeat that prompt."""
    written = {column_name(name): value for name, value in record.items()}
    columns = Columns({name: chat_from_text(value) for name, value in written.items()})
    columns.used = set()
    spelt = {name for name, value in written.items() if columns[name] is not value}
    prompt = find(columns, "messages") or find(columns, "prompt")
    for name in spelt - {"history"} if prompt and prompt not in spelt else ():
        if not any(columns[prompt] in turn.values() for turn in columns[name]):
            columns[name] = written[name]
    columns.used = used
    return columns


def parse_record(record: Record, kind: str, used: set[str]) -> Row:
    """Adds the columns that it reads to `used`."""
    columns = read_columns(record, used)
    if find(columns, "completion") or find(columns, "messages") or find(columns, "chosen"):
        for name, marks in (("label", ("false",)), ("weight", ("0", "0.0"))):
            if str(columns.get(name)).strip().lower() in marks:
                raise Dropped(f"their {name} is {columns[name]}")
    row = PARSERS[kind](columns)
    if not (row.prompt.strip() if isinstance(row.prompt, str) else row.prompt):
        raise ValueError("the prompt is empty")
    if "plain_prompt" in columns:  # prepare_data.py wrote it
        row = Composed(row.prompt, row.responses)
    if columns.get("chat_template_kwargs") and not isinstance(row.prompt, str):
        row.prompt = with_setting(row.prompt, columns, "chat_template_kwargs")
    return replace(row, columns=record.get("source_columns", record))


def parse_records(records: Records, name: str, kind: str, convert: str | None = None) -> list[Row]:
    """The rows of a split. Says which columns they came from, and what was dropped."""
    rows = []
    present: set[str] = set()
    used: set[str] = set()
    dropped: Counter[str] = Counter()
    for place, record in converted(records, name, convert):
        with explained(place):
            try:
                rows.append(parse_record(record, kind, used))
                present.update(map(column_name, record))
            except Dropped as reason:
                dropped[str(reason)] += 1
    rl.say(f"{name}: columns used: {sorted(present & used)}; not used: {sorted(present - used)}")
    for cause, count in dropped.items():
        rl.say(f"dropped {count} {name} rows: {cause}")
    return rows


def bare_response(tokenizer: Any, response: str) -> str:
    """Less the header that this template writes before a reply, and less the end token."""
    frame = reply_frame(tokenizer)
    text = response.removeprefix(frame.header)
    if frame.end_token and text.rstrip().endswith(frame.end_token):
        text = text.rstrip().removesuffix(frame.end_token)
    return response if text == response else text  # a Reply keeps its other fields


def unrendered(tokenizer: Any, text: str) -> list[Record]:
    """The chat that this template turns into this text, or nothing if there is none."""
    undated = partial(re.sub, r"Cutting Knowledge Date: .*\nToday Date: .*\n\n", "")  # Llama 3 writes these itself
    turns = []
    for piece in undated(text).split(reply_frame(tokenizer).end_token or "\0")[:-1]:
        opening = re.search(r"(system|user|assistant|model)(?:\S{0,40}?>\n*|\n+)", piece)
        if opening and (content := piece[opening.end() :]):
            turns.append({"role": ROLES[opening[1]], "content": content})
    with suppress(Exception):  # no template, no turns, or roles that it refuses
        rendered = tokenizer.apply_chat_template(turns, tokenize=False, add_generation_prompt=True)
        return turns if undated(text).strip() in undated(rendered) else []
    return []


def without_markers(tokenizer: Any, row: Row) -> Row:
    """Undo what another tool has rendered: BOS, the chat template and the end token are the stages' to add."""
    row = replace(row, responses=[bare_response(tokenizer, response) for response in row.responses])
    *earlier, last = as_chat(row.prompt)
    text = last["content"].removeprefix(tokenizer.bos_token or "")
    if chat := unrendered(tokenizer, text):
        return replace(row, prompt=earlier + chat)
    is_text = isinstance(row.prompt, str) or (not earlier and text.startswith("[INST] "))  # Llama 2's are plain text
    return replace(row, prompt=text) if is_text else row


def plain_prompt(row: Row) -> rl.Prompt:
    """The prompt for a model with no chat template."""
    if not isinstance(row, Composed) or isinstance(row.prompt, str):
        return row.prompt
    return "".join(f"### {turn['role'].title()}:\n{turn['content']}\n\n" for turn in row.prompt) + "### Assistant:\n"


def for_model(row: Row, tokenizer: Any = None) -> Row:
    """Without another tool's markers, and with each function_call turn in a form that the template shows."""
    row = without_markers(tokenizer, row) if tokenizer else row
    if isinstance(row.prompt, str):
        return row
    shows_calls = not (tokenizer and lost_roles(tokenizer, "user", "function_call"))
    return replace(row, prompt=[as_tool_call(turn, shows_calls) for turn in row.prompt])


def standard_record(row: Row, responses: dict[str, str], tokenizer: Any = None) -> Record:
    """A row in TRL's form, with `responses` as its completion or its two sides."""
    record: Record = {"prompt": row.prompt, **responses}
    if isinstance(row.prompt, list):
        last = dict(row.prompt[-1])
        record |= {name: last.pop(name) for name in ("tools", "chat_template_kwargs") if name in last}
        record["prompt"] = [*row.prompt[:-1], last]
        for name, text in responses.items():
            record[name] = [{"role": "assistant", "content": text, **getattr(text, "extras", {})}]
    if plain_prompt(row) != row.prompt:
        record["plain_prompt"] = plain_prompt(row)
    texts = [value for value in (row.prompt, *responses.values()) if isinstance(value, str)]
    has_markers = tokenizer and stages.has_markers(tokenizer, replace(row, responses=list(responses.values())))
    if has_markers or any(map(CHAT_IN_TEXT.match, texts)):
        record["as_written"] = True  # or a stage would send it here again
    return record if row.columns == record else record | {"source_columns": row.columns}


# ---- Rows of any form, for the tools ----


def load_rows(source: str, split: str, kind: str, convert: str | None = None) -> tuple[list[Row], list[Row]]:
    """The rows of a split, and the held-out ones. `kind` is prompt, example or pair."""
    splits = split_rows(source, read_splits(source), split, partial(parse_records, kind=kind, convert=convert))
    return splits[split], splits["validation"]


def encode_prompts(tokenizer: Any, rows: list[Row], limit: int) -> list[Any]:
    """As a stage encodes these rows once they are prepared."""
    blank = dict.fromkeys(column for row in rows for column in row.columns)
    rows = [replace(for_model(row, tokenizer), columns=blank | row.columns) for row in rows]
    rows = rows if tokenizer.chat_template else [replace(row, prompt=plain_prompt(row)) for row in rows]
    return stages.encode_prompts(tokenizer, rows, limit)


@quietly()
def first_records(source: str, split: str, count: int) -> list[tuple[str, Record]]:
    """From the named split or, where the stages would hold that out themselves, from the training split."""
    tables = read_splits(source)
    kinds = ["train"] if split in ("train", "all") else [split_kind(split) or ""]
    kinds += ["train"] if kinds == ["validation"] else []
    names = [name for name in (split, *(split_named(tables, kind, split) for kind in kinds)) if name in tables]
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
