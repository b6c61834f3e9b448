"""One conversation, as different tools write it, gives the same tokens."""

import json

import pytest
from support import from_the_hub, make_tokenizer, stage_row, stage_rows

from examples import convert

import grpo_signcert as rl
import sft

CHAT = [
    {"role": "system", "content": "the boss"},
    {"role": "user", "content": "cat\nand dog"},
    {"role": "assistant", "content": "good"},
    {"role": "user", "content": "rent"},
]
REPLY = {"role": "assistant", "content": "bad car"}


def tokens(tokenizer, record):
    [row] = stage_rows([record], "example", tokenizer)
    return list(row.prompt_ids), row.response_ids[0]


def with_roles(*names):
    return [{**message, "role": role} for message, role in zip([*CHAT, REPLY], names, strict=True)]


def spellings(tokenizer):
    text = tokenizer.apply_chat_template(CHAT, tokenize=False, add_generation_prompt=True)
    closed = tokenizer.apply_chat_template(CHAT, tokenize=False)
    whole = tokenizer.apply_chat_template([*CHAT, REPLY], tokenize=False)
    return [
        {"messages": with_roles("System", "User", "Assistant", "USER", "ASSISTANT")},
        {"messages": with_roles("system", "human", "ai", "user", "model")},
        {"messages": json.dumps([*CHAT, REPLY])},
        {"prompt": json.dumps(CHAT), "completion": json.dumps([REPLY])},
        {"prompt": text, "completion": "bad car"},
        {"prompt": text.removeprefix(tokenizer.bos_token), "completion": f"bad car{tokenizer.eos_token}\n"},
        {"question": text, "answer": f"bad car{tokenizer.eos_token}"},
        {"messages": [{"role": "user", "content": text}, REPLY]},
        {"prompt": closed, "completion": whole.removeprefix(closed)},  # the reply brings its own opening
    ]


@pytest.mark.parametrize("index", range(9))
def test_another_spelling_gives_the_same_tokens(index):
    tokenizer = make_tokenizer()
    assert tokens(tokenizer, spellings(tokenizer)[index]) == tokens(tokenizer, {"messages": [*CHAT, REPLY]})


@pytest.mark.slow
def test_the_same_holds_for_a_real_template():
    tokenizer = sft.load_tokenizer(from_the_hub("HuggingFaceTB/SmolLM2-135M-Instruct"), 1)
    clean = tokens(tokenizer, {"messages": [*CHAT, REPLY]})
    assert [tokens(tokenizer, record) for record in spellings(tokenizer)] == [clean] * 9


def template(turn, opening, start=""):
    return "{{ bos_token }}" + start + "{% for m in messages %}" + turn + "{% endfor %}" + opening


OPENING = "{{ '<|turn|>assistant\\n' if add_generation_prompt }}"
TURN = "<|turn|>{{ m.role }}\n{{ m.content }}<|eos|>"
DATE = "{{ 'Cutting Knowledge Date: May 2020\\nToday Date: 02 Jan 2021\\n\\n' if loop.first }}"
TEMPLATES = {
    "a dated system turn": template(TURN.replace("\n", "\n" + DATE), OPENING),
    "no line breaks": template("<{{ m.role }}>{{ m.content }}<|eos|>", "{{ '<assistant>' if add_generation_prompt }}"),
    "brackets": template(
        "{{ m.content + '<|eos|>' if m.role == 'assistant' else '[INST] ' + m.content + ' [/INST]' }}", ""
    ),
}


@pytest.mark.parametrize("name", TEMPLATES)
def test_other_kinds_of_template_write_their_markers_once(name):
    tokenizer = make_tokenizer(template=TEMPLATES[name])
    chat = CHAT[-1:] if name == "brackets" else CHAT
    text = tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True)
    text = text.replace("02 Jan", "30 Mar")  # it was rendered on another day
    clean = tokens(tokenizer, {"messages": [*chat, REPLY]})
    assert tokens(tokenizer, {"prompt": text, "completion": "bad car"}) == clean
    assert tokens(tokenizer, {"messages": [{"role": "user", "content": text}, REPLY]}) == clean


@pytest.mark.parametrize("text", ["assistant", "user\ncat", "note: <|turn|>user\ncat<|eos|><|turn|>assistant\n"])
def test_text_that_only_resembles_a_chat_is_kept_whole(text):
    assert stage_row({"prompt": text}, "prompt")[0] == text


@pytest.mark.parametrize("record", [{"prompt": "cat", "completion": "dog"}, {"instruction": "cat", "output": "dog"}])
def test_the_example_converter_makes_a_chat_of_a_text_row(record):
    [row] = stage_rows([record], convert=f"{convert.__file__}:as_chat")
    assert (row.prompt, row.responses) == ([{"role": "user", "content": "cat"}], ["dog"])


def test_a_prompt_that_ends_with_the_start_of_the_reply_is_continued():
    tokenizer = make_tokenizer()
    begun = {
        "prompt": [CHAT[-1], {"role": "assistant", "content": "bad"}],
        "completion": [{**REPLY, "content": " car"}],
    }
    assert sum(tokens(tokenizer, begun), []) == sum(tokens(tokenizer, {"messages": [CHAT[-1], REPLY]}), [])


@pytest.mark.parametrize("prompt", ["rent", CHAT])
def test_a_think_tag_that_is_a_special_token_stays_one(prompt):
    tokenizer = make_tokenizer()
    tokenizer.add_tokens(["<think>", "</think>"], special_tokens=True)
    [row] = stage_rows([{"prompt": prompt, "completion": "<think>cat</think>dog"}], tokenizer=tokenizer, alone=True)
    assert row.response_ids[0][0] == tokenizer.convert_tokens_to_ids("<think>")


def test_plain_text_gets_one_start_token_and_one_end_token():
    tokenizer = make_tokenizer(template=None)
    marked = tokens(tokenizer, {"prompt": "<|bos|>the cat", "completion": " dog<|eos|>"})
    assert marked == tokens(tokenizer, {"prompt": "the cat", "completion": " dog"})


def test_markers_that_are_no_whole_chat_stay_text_and_are_counted(capsys):
    tokenizer = make_tokenizer()
    prompt, _ = tokens(tokenizer, {"prompt": "the <|turn|>user\ncat<|eos|> dog", "completion": " good"})
    assert tokenizer.eos_token_id not in prompt and "1 rows hold special tokens" in capsys.readouterr().out
    _, reply = tokens(tokenizer, {"prompt": "the cat", "completion": " good<|eos|> dog"})
    assert reply.count(tokenizer.eos_token_id) == 1 and "1 rows hold special tokens" in capsys.readouterr().out


@pytest.mark.parametrize("text", ['[{"from": "Paris", "to": "Rome"}]', "[]", "12", '{"role": "user"}'])
def test_json_that_is_no_chat_stays_text(text):
    assert stage_row({"prompt": "a", "completion": text}, "example")[1] == [text]


@pytest.mark.parametrize("text", ["<modelVersion>4</modelVersion>\nx", "<assistant>\nHi", "<|turn|>model\nHi"])
@pytest.mark.parametrize("source", [None, template(TURN, OPENING)])
def test_only_this_templates_own_header_is_removed(text, source):
    assert stage_row({"prompt": "a", "completion": text}, tokenizer=make_tokenizer(template=source))[1] == [text]


@pytest.mark.parametrize("prompt", ["a", CHAT])
@pytest.mark.parametrize("text", ['[{"role": "user", "name": "Ann"}]', json.dumps([REPLY]), "[" * 2000])
def test_a_response_that_looks_like_a_chat_stays_text(prompt, text):
    assert stage_row({"prompt": prompt, "answer": text}, "example")[1] == [text]
    pair = {"prompt": prompt, "chosen": text, "rejected": "no"}
    assert stage_row(pair, "pair")[1] == [text, "no"]


def test_a_side_in_json_that_repeats_its_prompt_is_a_chat():
    sides = {side: json.dumps([CHAT[-1], {**REPLY, "content": side}]) for side in ("chosen", "rejected")}
    assert stage_row({"prompt": "rent", **sides}, "pair") == (CHAT[-1:], list(sides))


@pytest.mark.parametrize("objection", ["{{ raise_exception('no') }}", ""])
def test_a_template_without_a_system_role_gets_that_text_in_the_first_turn(objection, capsys):
    turn = "{% if m.role == 'system' %}" + objection + "{% else %}" + TURN + "{% endif %}"
    tokenizer = make_tokenizer(template=template(turn, OPENING))
    rl.say_once.cache_clear()
    joined = [{"role": "user", "content": "the boss\n\ncat\nand dog"}, *CHAT[2:], REPLY]
    assert tokens(tokenizer, {"messages": [*CHAT, REPLY]}) == tokens(tokenizer, {"messages": joined})
    assert "has no system role" in capsys.readouterr().out
