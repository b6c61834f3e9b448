"""One conversation, as different tools write it, gives the same tokens."""

import json

import pytest
from support import from_the_hub, make_tokenizer

import sft

CHAT = [
    {"role": "system", "content": "the boss"},
    {"role": "user", "content": "cat\nand dog"},
    {"role": "assistant", "content": "good"},
    {"role": "user", "content": "rent"},
]
REPLY = {"role": "assistant", "content": "bad car"}


def tokens(tokenizer, record, rules=sft.RULES):
    tokenizer.rules = rules
    rows = sft.parse_records(sft.numbered("x", [record]), "x", sft.parse_example, None, rules)
    [(row, targets)] = sft.encode_examples(sft.Args(), tokenizer, rows)
    return list(row.prompt_ids), targets


def with_roles(*names):
    return [{**message, "role": role} for message, role in zip([*CHAT, REPLY], names, strict=True)]


def spellings(tokenizer):
    text = tokenizer.apply_chat_template(CHAT, tokenize=False, add_generation_prompt=True)
    return [
        {"messages": with_roles("System", "User", "Assistant", "USER", "ASSISTANT")},
        {"messages": with_roles("system", "human", "ai", "user", "model")},
        {"messages": json.dumps([*CHAT, REPLY])},
        {"prompt": json.dumps(CHAT), "completion": json.dumps([REPLY])},
        {"prompt": text, "completion": "bad car"},
        {"prompt": text.removeprefix(tokenizer.bos_token), "completion": f"bad car{tokenizer.eos_token}\n"},
        {"question": text, "answer": f"bad car{tokenizer.eos_token}"},
        {"messages": [{"role": "user", "content": text}, REPLY]},
    ]


@pytest.mark.parametrize("index", range(8))
def test_another_spelling_gives_the_same_tokens(index):
    tokenizer = make_tokenizer()
    assert tokens(tokenizer, spellings(tokenizer)[index]) == tokens(tokenizer, {"messages": [*CHAT, REPLY]})


@pytest.mark.slow
def test_the_same_holds_for_a_real_template():
    tokenizer, _, _ = sft.load_tokenizer(from_the_hub("HuggingFaceTB/SmolLM2-135M-Instruct"), 1)
    clean = tokens(tokenizer, {"messages": [*CHAT, REPLY]})
    assert [tokens(tokenizer, record) for record in spellings(tokenizer)] == [clean] * 8


def test_plain_text_gets_one_start_token_and_one_end_token():
    tokenizer = make_tokenizer(template=None)
    marked = tokens(tokenizer, {"prompt": "<|bos|>the cat", "completion": " dog<|eos|>"})
    assert marked == tokens(tokenizer, {"prompt": "the cat", "completion": " dog"})


def test_markers_that_are_no_whole_chat_stay_text_and_are_counted(capsys):
    tokenizer = make_tokenizer()
    prompt, _ = tokens(tokenizer, {"prompt": "the <|turn|>user\ncat<|eos|> dog", "completion": " good"})
    assert tokenizer.eos_token_id not in prompt and "1 prompts hold special tokens" in capsys.readouterr().out


@pytest.mark.parametrize("text", ['[{"from": "Paris", "to": "Rome"}]', "[]", "12", '{"role": "user"}'])
def test_json_that_is_no_chat_stays_text(text):
    assert sft.parse_record({"prompt": "a", "completion": text}, sft.parse_example, set()).responses == [text]


def test_a_run_that_began_under_earlier_rules_reads_as_it_did():
    tokenizer = make_tokenizer()
    prompt, _ = tokens(tokenizer, spellings(tokenizer)[4], rules=2)
    assert tokenizer.eos_token_id not in prompt
