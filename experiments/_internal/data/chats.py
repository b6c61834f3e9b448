"""Fit any chat to a model's template: rendered chats, tools, reasoning, a reply that is begun, and odd templates."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from experiments._internal.data.forms import ROLES, Composed, Reply, as_tool_call
from experiments._internal.messages import explained

import grpo_signcert as rl
from grpo_signcert import Prompt, Record, Row, Tokens, as_chat, require

SETTINGS = ("tools", "chat_template_kwargs")  # they ride on a prompt's last message, which shortening never removes
_say_once = cache(print)


@dataclass
class Frame:
    """What a chat template writes before a reply."""

    header: str = ""  # the tag that opens the turn, with its line breaks
    prefill: str = ""  # ends the prompt for sampling, but is missing before a finished reply


@cache
def frame_of(tokenizer: Any) -> Frame:
    if not tokenizer.chat_template:
        return Frame()
    opened, whole = (rl.render_chat(tokenizer, as_chat("?"), reply) for reply in (None, "REPLY"))
    closed = tokenizer.apply_chat_template(as_chat("?"), tokenize=False)
    header = "".join(re.findall(r"\A<\S*\n+", opened.removeprefix(closed)))
    return Frame(header, opened[len(os.path.commonprefix([opened, whole])) :])


@cache
def lost_roles(tokenizer: Any, *roles: str) -> list[str]:
    """Those that the template passes over, in a chat with these roles. A tool call counts as one."""
    chat: list[Record] = [{"role": role, "content": f"turn{at}_"} for at, role in enumerate(roles)]
    for turn in (turn for turn in chat if turn["role"] == "function_call"):
        call = {"type": "function", "function": {"name": turn["content"], "arguments": {}}}
        turn.update(role="assistant", content="", tool_calls=[call])
    with suppress(Exception):
        text = tokenizer.apply_chat_template(chat, tokenize=False)
        return [role for at, role in enumerate(roles) if f"turn{at}_" not in text]
    return ["system"] if roles == ("system", "user") else []  # a template that objects passes over nothing else


# ---- Undo what another tool has rendered ----


def _bare_response(tokenizer: Any, response: str) -> str:
    """Less the header that this template writes before a reply, and less the end token."""
    text = response.removeprefix(frame_of(tokenizer).header)
    if tokenizer.end_of_turn and text.rstrip().endswith(tokenizer.end_of_turn):
        text = text.rstrip().removesuffix(tokenizer.end_of_turn)
    return response if text == response else text  # a Reply keeps its other fields


def _unrendered(tokenizer: Any, text: str) -> list[Record]:
    """The chat that this template turns into this text, or nothing if there is none."""
    undated = partial(re.sub, r"Cutting Knowledge Date: .*\nToday Date: .*\n\n", "")  # Llama 3 writes these itself
    turns = []
    for piece in undated(text).split(tokenizer.end_of_turn or "\0")[:-1]:
        opening = re.search(r"(system|user|assistant|model)(?:\S{0,40}?>\n*|\n+)", piece)
        if opening and (content := piece[opening.end() :]):
            turns.append({"role": ROLES[opening[1]], "content": content})
    if turns:
        with suppress(Exception):  # no template, or roles that it refuses
            rendered = tokenizer.apply_chat_template(turns, tokenize=False, add_generation_prompt=True)
            return turns if undated(text).strip() in undated(rendered) else []
    return []


def without_markers(tokenizer: Any, row: Row) -> Row:
    """BOS, the chat template and the end token are the stages' to add."""
    if row.columns.get("as_written"):
        return row
    row = replace(row, responses=[_bare_response(tokenizer, response) for response in row.responses])
    *earlier, last = as_chat(row.prompt)
    text = last["content"].removeprefix(tokenizer.bos_token or "")
    if chat := _unrendered(tokenizer, text):
        return replace(row, prompt=earlier + chat)
    is_text = isinstance(row.prompt, str) or (not earlier and text.startswith("[INST] "))  # Llama 2's are plain text
    return replace(row, prompt=text) if is_text else row


# ---- Make a chat that the template can show ----


def spelt_out(chat: list[Record]) -> str:
    """For a model with no chat template."""
    return "".join(f"### {turn['role'].title()}:\n{turn['content']}\n\n" for turn in chat) + "### Assistant:\n"


def with_tool_calls(row: Row, tokenizer: Any) -> Row:
    """Without another tool's markers, and with each function_call turn in a form that the template shows."""
    row = without_markers(tokenizer, row) if tokenizer else row
    if isinstance(row.prompt, str):
        return row
    shows_calls = not (tokenizer and lost_roles(tokenizer, "user", "function_call"))
    return replace(row, prompt=[as_tool_call(turn, shows_calls) for turn in row.prompt])


def _with_settings(chat: list[Record], is_begun: bool) -> list[Record]:
    settings = {name: turn[name] for turn in reversed(chat) for name in SETTINGS if name in turn}
    options = {key: value for key, value in settings.pop("chat_template_kwargs", {}).items() if value is not None}
    if chat[-1]["role"] == "assistant" and options.setdefault("continue_final_message", is_begun):
        options["add_generation_prompt"] = False
    turns = [{name: value for name, value in turn.items() if name not in SETTINGS} for turn in chat]
    return [*turns[:-1], turns[-1] | settings | ({"chat_template_kwargs": options} if options else {})]


def for_model(row: Row, tokenizer: Any) -> Row:
    """The row as this model will get it. Without a tokenizer, as any model with a chat template will."""
    row = with_tool_calls(row, tokenizer)
    chat = row.prompt
    if isinstance(chat, str):
        return row
    if tokenizer and not tokenizer.chat_template:
        remedy = "use an instruct model, put a chat_template.jinja in its folder, or make the rows text with --convert"
        finding = f"the rows are chats, but {tokenizer.name_or_path} has no chat template"
        require(isinstance(row, Composed), f"{finding}; {remedy}")
        return replace(row, prompt=spelt_out(chat))
    has_prompt = any(name.strip().lower() == "prompt" and value for name, value in row.columns.items())
    chat = _with_settings(chat, is_begun=has_prompt and "tool_calls" not in chat[-1])
    if tokenizer:
        template = f"the chat template of {tokenizer.name_or_path}"
        if [turn["role"] for turn in chat[:2]] == ["system", "user"] and lost_roles(tokenizer, "system", "user"):
            _say_once(f"{template} has no system role, so that text begins the first user turn")
            chat = [{**chat[1], "content": f"{chat[0]['content']}\n\n{chat[1]['content']}"}, *chat[2:]]
        for role in lost_roles(tokenizer, *("function_call" if "tool_calls" in t else t["role"] for t in chat)):
            _say_once(f"warning: {template} leaves out {role!r} turns; --convert can rewrite them")
    return replace(row, prompt=chat)


# ---- Token ids ----


def _fence(tokenizer: Any, text: str) -> str:
    """NULs mark off what only looks like a special token from the real ones that a template writes."""
    return tokenizer.markers.sub("\0\\1\0", text.replace("\0", "\ufffd"))


def _render(tokenizer: Any, chat: list[Record], reply: Record | None = None) -> str:
    options = {"add_generation_prompt": reply is None, **chat[-1].get("chat_template_kwargs", {})}
    turns = [turn | {"content": _fence(tokenizer, turn["content"])} for turn in [*chat, *filter(None, [reply])]]
    with explained(f"the chat template of {tokenizer.name_or_path} refuses a row"):
        return tokenizer.apply_chat_template(turns, chat[-1].get("tools"), tokenize=False, **options)


def _encode_rendered(tokenizer: Any, text: str, continues: bool = False) -> Tokens:
    """Every second piece lies within a fence."""
    first, *rest = text.split("\0")
    ids = rl.encode_piece(tokenizer, first, False) if continues else tokenizer.encode(first, add_special_tokens=False)
    return sum((rl.encode_piece(tokenizer, piece, at % 2) for at, piece in enumerate(rest, 1)), ids)


def encode_prompt(tokenizer: Any, prompt: Prompt) -> Tokens:
    if isinstance(prompt, str):
        return rl.encode_prompt(tokenizer, prompt)
    return _encode_rendered(tokenizer, _render(tokenizer, prompt))


def render_reply(tokenizer: Any, chat: list[Record], response: str, exact: bool = False) -> str:
    """What the template writes after the prompt for this reply, up to its end token. It is fenced."""
    if chat[-1].get("chat_template_kwargs", {}).get("continue_final_message"):
        return _fence(tokenizer, response)
    template = f"the chat template of {tokenizer.name_or_path}"
    extras = response.extras if isinstance(response, Reply) else {}
    message = {"role": "assistant", "content": response, **extras}
    opened, whole = _render(tokenizer, chat), _render(tokenizer, chat, message)
    for name in extras:
        if _render(tokenizer, chat, {key: value for key, value in message.items() if key != name}) == whole:
            _say_once(f"warning: {template} leaves out a reply's {name}")
    if whole.startswith(opened):
        return whole[len(opened) :].rsplit(tokenizer.end_of_turn, 1)[0]
    prefill = frame_of(tokenizer).prefill
    misfit = f"ends a prompt with {prefill or opened[-30:]!r}, but not before the reply {response[:40]!r}"
    require(not exact or (response.startswith(prefill) and not extras), f"{template} {misfit}")
    return _fence(tokenizer, response.removeprefix(prefill))


def encode_reply(tokenizer: Any, prompt: Prompt, response: str, exact: bool = False) -> Tokens:
    """The ids that follow the prompt's, with the end token. `exact` refuses a reply that the template cannot place."""
    if isinstance(prompt, str):
        return [*rl.encode_piece(tokenizer, response, tokenizer.markers.search(response)), tokenizer.eos_token_id]
    opened = _render(tokenizer, prompt)
    text = render_reply(tokenizer, prompt, response, exact) + tokenizer.end_of_turn
    start, whole = _encode_rendered(tokenizer, opened), _encode_rendered(tokenizer, opened + text)
    if whole[: len(start)] == start:
        return whole[len(start) :]
    return _encode_rendered(tokenizer, text, continues=True)  # a token spanned the join


def fit_prompt(tokenizer: Any, prompt: Prompt, limit: int) -> tuple[Prompt, Tokens]:
    """The stages' rule. A chat with too many turns for that first loses the older half of them, as often as needed."""
    while True:
        shorter, ids = rl.shorten(prompt, partial(encode_prompt, tokenizer), limit)
        if len(ids) <= limit:
            return shorter, ids
        chat = as_chat(prompt)
        asked = [at for at, turn in enumerate(chat) if turn["role"] == "user"]
        require(len(asked) > 1, f"the prompt {shorter!r:.80} cannot be shortened to fit {limit} tokens")
        prompt = chat[: asked[0]] + chat[asked[len(asked) // 2] :]
