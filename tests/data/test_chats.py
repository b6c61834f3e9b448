"""One conversation, as different tools write it, gives the same tokens."""

import json

import pytest
from support import from_the_hub, make_tokenizer, stage_row, stage_rows

import sft
from examples import convert

CHAT = [
    {"role": "system", "content": "the boss"},
    {"role": "user", "content": "cat\nand dog"},
    {"role": "assistant", "content": "good"},
    {"role": "user", "content": "rent"},
]
REPLY = {"role": "assistant", "content": "bad car"}


def tokens(tokenizer, record):
    rows = stage_rows([record], "example", tokenizer)
    [(row, targets)] = sft.encode_examples(sft.Args(), tokenizer, rows)
    return list(row.prompt_ids), targets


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
    tokenizer = make_tokenizer()
    assert sft.encode_prompts(tokenizer, [sft.Row(text, [])], 99)[0].prompt == text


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


@pytest.mark.parametrize("size", [5, 50])
def test_a_long_chat_is_shortened_in_few_passes_and_keeps_its_end(size):
    def fit(count):
        chat = [{"role": role, "content": f"{at:5}" * size} for at in range(count) for role in ("assistant", "user")]
        passes = []

        def encode(chat):
            passes.append(len(chat))
            return list("".join(turn["content"] for turn in chat))

        return sft.fit_prompt([CHAT[0], *chat[1:]], encode, 600)[0], sum(passes)

    assert fit(800)[1] < 2.5 * fit(400)[1]
    kept = fit(100)[0]
    assert kept[0] == CHAT[0] and kept[-1]["content"].endswith("   99" * 5)
    assert 600 - 10 * size <= sum(len(turn["content"]) for turn in kept) <= 600


@pytest.mark.parametrize("objection", ["{{ raise_exception('no') }}", ""])
def test_a_template_without_a_system_role_gets_that_text_in_the_first_turn(objection, capsys):
    turn = "{% if m.role == 'system' %}" + objection + "{% else %}" + TURN + "{% endif %}"
    tokenizer = make_tokenizer(template=template(turn, OPENING))
    sft.tell_once.cache_clear()
    joined = [{"role": "user", "content": "the boss\n\ncat\nand dog"}, *CHAT[2:], REPLY]
    assert tokens(tokenizer, {"messages": [*CHAT, REPLY]}) == tokens(tokenizer, {"messages": joined})
    assert "has no system role" in capsys.readouterr().out


@pytest.mark.parametrize("record", [{"prompt": "cat", "completion": "dog"}, {"instruction": "cat", "output": "dog"}])
def test_an_unused_template_draws_a_warning_whose_converter_ends_it(record, capsys):
    tokenizer = make_tokenizer()
    for function in (None, f"{convert.__file__}:as_chat"):
        rows = stage_rows([record], convert=function)
        sft.show_example(tokenizer, rows)
        assert ("examples/convert.py:as_chat" in capsys.readouterr().out) == (function is None)
    assert (rows[0].prompt, rows[0].responses) == ([{"role": "user", "content": "cat"}], ["dog"])
