"""Every form of row in docs/reference.md."""

import ast
import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from experiments._internal.data import reading
from experiments._internal.data.reading import WrittenFloat, column_name

from grpo_signcert import Record, Row, as_chat

NAMES = reading.NAMES | {"role": ("role", "from"), "content": ("content", "value", "text")}
MESSAGE_FIELDS = ("tool_calls", "tool_call_id", "reasoning_content", "reasoning", "thinking", "tools")
ANY_ROLE = "(?i:system|user|assistant|tool|human|gpt|bot|model|ai|observation|function_call)"
CHAT_IN_TEXT = re.compile(rf"""(?s)\s*\[\s*\{{(?=.*["'](role|from)["']: ?["']{ANY_ROLE}["']).*(content|value|text)""")
ROLES = {"human": "user", "gpt": "assistant", "bot": "assistant", "model": "assistant", "ai": "assistant"}
ROLES |= {"observation": "tool"} | {role: role for role in ("system", "user", "assistant", "tool", "function_call")}
# What numpy prints for an array of messages, outside its strings, and the Python for it.
NUMPY_SPELLING = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|(\}\s+(?=\{))|array(?=\()|,\s*dtype=object""")


class Dropped(ValueError):
    """The data itself says that this row is not to be used."""


class Composed(Row):
    """A chat that we made from text columns. A model with no chat template gets it as text."""


class Reply(str):
    """An assistant's message: its text, and the other fields that a chat template may write."""

    extras: Record


def as_reply(message: Record) -> Reply:
    reply = Reply(message["content"])
    reply.extras = {name: value for name, value in message.items() if name not in ("role", "content")}
    return reply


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


def _unanswered(record: Record) -> Row:
    """The prompt of a pair. Its messages may still end in an earlier reply."""
    row = parse_prompt(record)
    is_answered = find(record, "messages") and as_chat(row.prompt)[-1]["role"] == "assistant"
    return replace(row, prompt=row.prompt[:-1]) if is_answered else row


def parse_pair(record: Record) -> Row:
    """A prompt with its chosen and rejected responses. The two sides may hold the prompt, or repeat it."""
    record = flatten(record)
    columns = [find(record, side) or side for side in ("chosen", "rejected")]
    has_prompt = find(record, "prompt") or find(record, "messages")
    if not is_chat(record.get(columns[0])):
        sides = [text_in(record, column) for column in columns]
        if has_prompt:
            return replace(_unanswered(record), responses=sides)
        shared = os.path.commonprefix(sides)
        if "\n\nAssistant:" in shared:  # hh-rlhf
            end = shared.rindex("\n\nAssistant:") + len("\n\nAssistant:")
        else:
            end = len(re.sub(r"(?<!\s)\s+\S*\Z", "", shared))  # back to the last whole word
        if not shared[:end].strip():
            raise ValueError(f"there is no prompt column among {list(record)}, and the two sides share no start")
        return Row(shared[:end], [side[end:] for side in sides])

    chosen, rejected = (chat_in(record, column) for column in columns)
    if chosen[:-1] != rejected[:-1] or {chosen[-1]["role"], rejected[-1]["role"]} != {"assistant"}:
        raise ValueError("chosen and rejected may differ only in a last message, the assistant's")
    chat = chosen[:-1]
    if is_chat(record.get("prompt")):
        opening = chat_in(record, "prompt")
        chat = chat if chat[: len(opening)] == opening else opening + chat
    if not chat and has_prompt:
        chat = as_chat(_unanswered(record).prompt)
    return Row(add_context(record, chat), [as_reply(chosen[-1]), as_reply(rejected[-1])])


def parse_example(record: Record, need_response: bool = True) -> Row:
    """A prompt and its reference response, from any form in docs/reference.md. Of a pair, that is the chosen one."""
    record = flatten(record)
    if "reference_response" in record:
        response = re.sub(r"(<\|\w+\|>|</s>)$", "", text_in(record, "reference_response"))
        return Row(text_in(record, "query"), [response])
    if find(record, "chosen") and find(record, "rejected"):  # any other response may be the rejected one
        pair = parse_pair(record)
        return replace(pair, responses=pair.responses[:1])
    usual = {"post": "summary", "instruction": "output"}.get(find(record, "prompt"), "")
    column = find(record, usual) or find(record, "completion")
    if find(record, "messages"):
        chat = chat_in(record, find(record, "messages"))
        if chat[-1]["role"] == "assistant":
            return Row(add_context(record, chat[:-1]), [as_reply(chat[-1])])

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
    read = (lambda value: value) if written.get("as_written") else chat_from_text
    columns = Columns({name: read(value) for name, value in written.items()})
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
    if list(record)[3:] == ["chosen_score", "rejected_score"]:  # gen_prefs.py wrote it, and a policy may write anything
        record = record | {"as_written": True}
    columns = read_columns(record, used)
    last = columns["messages"][-1] if is_chat(columns.get("messages")) else {}
    if (
        find(columns, "completion")
        or find(columns, "chosen")
        or (find(columns, "messages") and last.get("role") != "user")
    ):
        for name, marks in (("label", ("false",)), ("weight", ("0", "0.0"))):
            if str(columns.get(name)).strip().lower() in marks:
                raise Dropped(f"their {name} is {columns[name]}")
    row = PARSERS[kind](columns)
    if not (row.prompt.strip() if isinstance(row.prompt, str) else row.prompt):
        raise ValueError("the prompt is empty")
    if columns.keys() & {"composed", "plain_prompt"}:  # prepare_data.py wrote it
        row = Composed(row.prompt, row.responses)
    if columns.get("chat_template_kwargs") and not isinstance(row.prompt, str):
        row.prompt = with_setting(row.prompt, columns, "chat_template_kwargs")
    return replace(row, columns=record.get("source_columns", record))
