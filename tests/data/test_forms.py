"""The forms of well-known datasets, with made-up content, and the way out for all others."""

import pytest
from support import make_tokenizer, read_json, read_jsonl, stage_row, stage_rows, write_jsonl

from experiments._internal.data import forms


def message(role, content, **extras):
    return {"role": role, "content": content, **extras}


SYSTEM, USER, GOOD, BAD = message("system", "s"), message("user", "q?"), *(message("assistant", c) for c in "ab")
TLDR = "SUBREDDIT: r/s\n\nTITLE: t\n\nPOST: p\n\nTL;DR:"
POST = {"subreddit": "s", "title": "t", "post": "p"}
ALPACA = "### Instruction:\ni\n\n### Input:\nx\n\n### Response:\n"
TURNS = "\n\nHuman: hi\n\nAssistant: yes\n\nHuman: q?\n\nAssistant:"
SHARE = [{"from": "system", "value": "s"}, {"from": "human", "value": "q?"}]

PAIRS = {
    "an old output": ({"prompt": "q?", "output": "b", "chosen": "a", "rejected": "b"}, "q?", ["a", "b"]),
    "hh-rlhf": ({"chosen": TURNS + " It is a", "rejected": TURNS + " It is b"}, TURNS, [" It is a", " It is b"]),
    "implicit": ({"chosen": "The cat is inside", "rejected": "The cat is ill"}, "The cat is", [" inside", " ill"]),
    "orca": ({"system": "s", "question": "q?", "chosen": "a", "rejected": "b"}, [SYSTEM, USER], ["a", "b"]),
    "orca, no system": ({"system": "", "question": "q?", "chosen": "a", "rejected": "b"}, [USER], ["a", "b"]),
    "skywork": ({"chosen": [USER, GOOD], "rejected": [USER, BAD]}, [USER], ["a", "b"]),
    "sharegpt": (
        {"conversations": SHARE, "chosen": {"from": "gpt", "value": "a"}, "rejected": {"from": "gpt", "value": "b"}},
        [SYSTEM, USER],
        ["a", "b"],
    ),
    "summaries": ({"info": POST, "summaries": [{"text": " b"}, {"text": " a"}], "choice": 1}, TLDR, [" a", " b"]),
    "openai": (
        {"input": {"messages": [USER]}, "preferred_output": [GOOD], "non_preferred_output": [BAD]},
        [USER],
        ["a", "b"],
    ),
    "alpacafarm": (
        {"instruction": "i", "input": "x", "output_1": "b", "output_2": "a", "preference": "2"},
        ALPACA,
        ["a", "b"],
    ),
}
EXAMPLES = {
    "sharegpt": ({"conversations": [*SHARE, {"from": "gpt", "value": "a"}]}, [SYSTEM, USER], "a"),
    "question": ({"question": "q?", "answer": "a"}, [USER], "a"),
    "carper": ({"prompt": "TL;DR: ", "label": "a"}, "TL;DR: ", "a"),
    "dolly": ({"instruction": "i", "context": "x", "response": "a"}, ALPACA, "a"),
    "reddit": ({"subreddit": "s", "title": "t", "instruction": "p", "gold_response": "a"}, TLDR, " a"),
    "input": ({"prompt": "q?", "input": "x", "completion": "a"}, "q?\n\nx", "a"),
    "context": ({"prompt": "q?", "context": ["x", "y"], "completion": "a"}, "x\n\ny\n\nq?", "a"),
    "input in the prompt": ({"prompt": ALPACA, "instruction": "i", "input": "x", "response": "a"}, ALPACA, "a"),
    "system beside messages": ({"system": "s", "messages": [USER, GOOD]}, [SYSTEM, USER], "a"),
    "history": (
        {"system": "s", "history": [["q?", "b"]], "instruction": "q?", "input": "", "output": "a"},
        [SYSTEM, USER, BAD, USER],
        "a",
    ),
    "parts": (
        {
            "messages": [
                message("user", [{"type": "text", "text": "q?"}]),
                message("assistant", [{"type": "text", "value": "a"}]),
            ]
        },
        [USER],
        "a",
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_pair_serves_the_reward_model_and_gives_the_other_stages_its_chosen_side(name):
    record, prompt, responses = PAIRS[name]
    assert stage_row(record, "pair") == (prompt, responses)
    for kind in ("example", "prompt"):
        found, texts = stage_row(record, kind)
        assert (found, texts[0]) == (prompt, responses[0])


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_forms(name):
    record, prompt, response = EXAMPLES[name]
    assert stage_row(record) == (prompt, [response])


def test_a_chat_that_we_composed_is_spelt_out_for_a_model_without_a_template():
    prompt, _ = stage_row({"system": "s", "question": "q?", "answer": "a"}, tokenizer=make_tokenizer(template=None))
    assert prompt == "### System:\ns\n\n### User:\nq?\n\n### Assistant:\n"


def test_marked_rows_are_dropped_and_counted_and_the_columns_are_named(tmp_path, capsys):
    marks = [{"label": False}, {"label": "FALSE"}, {"weight": 0}, {"label": True}, {"label": 3, "Source": "x"}]
    records = [{"prompt": f"q{index}", "completion": "a", **mark} for index, mark in enumerate(marks)]
    records += [{"messages": [USER, {**GOOD, "weight": weight}]} for weight in (0, 1)]
    rows = stage_rows(records)
    assert [row.prompt for row in rows] == ["q3", "q4", [USER]]
    printed = capsys.readouterr().out
    assert printed.count("dropped 1 train rows") == 4
    assert "used: ['completion', 'label', 'messages', 'prompt']; not used: ['source']" in printed


def test_tool_calls_keep_their_numbers_and_tools_stay_with_the_prompt(tmp_path):
    call = {"type": "function", "function": {"name": "f", "arguments": {"n": 3, "x": 0.5}}}
    as_text = {"type": "function", "function": {"name": "f", "arguments": '{"n": 3, "x": 0.5}'}}
    records = [
        {"tools": [{"name": "f"}], "messages": [USER, message("assistant", None, tool_calls=[c])]}
        for c in (call, as_text)
    ]
    for row in (forms.parse_record(record, "example", set()) for record in records):
        assert row.prompt == [{**USER, "tools": [{"name": "f"}]}]
        assert row.responses == [""] and row.responses[0].extras == {"tool_calls": [call]}


@pytest.mark.parametrize("stage", ["sft", "gen_prefs", "train_rm", "grpo_signcert", "eval"])
def test_convert_reads_any_form_and_every_stage_shows_what_it_read(world, tmp_path, stage):
    data = write_jsonl(tmp_path / "odd.jsonl", [{"Ask": n, "say": "cat"} for n in range(12)])
    (tmp_path / "neighbour.py").write_text("CUE = ' is:'\n")
    (tmp_path / "convert.py").write_text(
        "from neighbour import CUE\n"
        "def row(r):\n"
        "    if r['Ask'] < 10:\n"
        "        return {'prompt': f'{r[\"Ask\"] + 1}{CUE}', 'chosen': r['say'], 'rejected': 'dog', 'id': 1}\n"
    )
    assert "--convert FILE.py:FUNCTION" in world.refusal(stage, tmp_path / "out", dataset=data)
    printed = world.run(
        stage, tmp_path / "out", dataset=data, convert=f"{tmp_path}/convert.py:row", split="all", prepared=True
    )
    for text in (f"reading {data}", "not used: ['id']", "dropped 2 train rows", "10 of 10 prompts run into"):
        assert text in printed
    assert "first prompt: '<|bos|>1 is:'\n" in printed
    assert ("its response: 'cat<|eos|>'" in printed) == (stage in ("sft", "train_rm"))
    if stage == "eval":
        assert (
            read_json(tmp_path / "out/eval.json")["num_prompts"]
            == len(read_jsonl(tmp_path / "out/responses.jsonl"))
            == 10
        )
