"""A stage reads a row whole or refuses it, and the command that it prints then works."""

import random
import re
import shlex

import pandas
import pytest
from support import Launched, make_tokenizer, read_json, read_jsonl, stage_row, stage_rows, write_jsonl

import grpo_signcert as rl
from experiments import prepare_data
from experiments._internal import forms

USER, REPLY = {"role": "user", "content": 'it\'s "q"} {\n?'}, {"role": "assistant", "content": "a"}
VALUES = {
    "prompt": ["q", [USER], ""],
    "question": ["why"],
    "instruction": ["i"],
    "input": ["x", ""],
    "context": ["c"],
    "system": ["s", ""],
    "history": [[["h", "i"]], []],
    "messages": [[USER, REPLY], [USER]],
    "completion": ["c", [REPLY]],
    "output": ["o"],
    "chosen": ["yes", [REPLY], [USER, REPLY]],
    "rejected": ["no", [{**REPLY, "content": "b"}], [USER, {**REPLY, "content": "b"}]],
    "tools": [[{"name": "f"}]],
    "label": [True, False, "l"],
}


@pytest.mark.parametrize("kind", ["prompt", "example", "pair"])
def test_a_row_that_a_stage_accepts_is_read_as_the_full_reader_reads_it(kind):
    rng, tokenizer, accepted = random.Random(0), make_tokenizer(), 0
    for _ in range(20_000):
        record = {name: rng.choice(VALUES[name]) for name in rng.sample(sorted(VALUES), rng.randint(1, 5))}
        try:
            row = rl.parse_row(record, kind, tokenizer, set())
        except (ValueError, TypeError, AttributeError):
            continue
        whole = forms.parse_record(record, kind, set())
        assert (row.prompt, row.responses) == (whole.prompt, whole.responses), record
        accepted += 1
    assert accepted > 40


@pytest.mark.parametrize("through_parquet", [False, True])
def test_chats_that_pandas_wrote_into_a_csv_are_chats(tmp_path, through_parquet):
    table = pandas.DataFrame([{"messages": [USER, REPLY]}])
    if through_parquet:  # the cells become arrays, which print without commas
        table.to_parquet(tmp_path / "a.parquet")
        table = pandas.read_parquet(tmp_path / "a.parquet")
    table.to_csv(tmp_path / "a.csv")
    [row] = stage_rows(tmp_path / "a.csv")
    assert (row.prompt, row.responses) == ([USER], ["a"]) == stage_row({"messages": [USER, REPLY]})


def test_the_printed_command_works_and_holds_out_the_same_prompts(world, tmp_path):
    records = [{"system": "Be kind", "question": row["prompt"], "answer": row["completion"]} for row in world.rows]
    source = write_jsonl(tmp_path / "it's data.jsonl", records)
    refusal = world.refusal("sft", tmp_path / "sft", dataset=source)
    folder, command = re.search(r"pass --dataset (.*), and no --convert, after this: (.*)", refusal).groups()
    assert Launched(shlex.split(command)[1:]).wait() == [0]
    assert "Be kind" in world.run("sft", tmp_path / "sft", dataset=shlex.split(folder)[0])

    chats = [
        [{"role": "system", "content": "Be kind"}, {"role": "user", "content": row["prompt"]}] for row in world.rows
    ]
    expected = sorted(chats, key=lambda chat: rl.stable_hash("held out", chat))[:4]
    held_out = [row["prompt"] for row in read_jsonl(f"{folder}/validation.jsonl")]
    assert sorted(held_out, key=str) == sorted(expected, key=str) and len(read_jsonl(f"{folder}/train.jsonl")) == 36
    assert read_json(tmp_path / "sft/summary.json")["held_out_rows"] == 4


def test_preparing_replaces_no_file_of_the_users(world, tmp_path):
    (tmp_path / "train.jsonl").write_text("mine")
    with pytest.raises(SystemExit, match="may hold your own work"):
        prepare_data.main(prepare_data.Args(str(world.data), tmp_path))
    with pytest.raises(SystemExit, match="would mix with"):
        prepare_data.main(prepare_data.Args(str(tmp_path), tmp_path / "out"))
    assert (tmp_path / "train.jsonl").read_text() == "mine"


def test_a_missing_response_is_named_and_prepared_data_is_not_sent_to_be_prepared_again(world, tmp_path):
    source = write_jsonl(tmp_path / "a.jsonl", [*world.rows, {"prompt": "a", "completion": None}])
    with pytest.raises(SystemExit, match="a.jsonl, line 41 .* no column 'completion' with a value"):
        rl.load_rows(rl.Args(dataset=str(source)), world.tokenizer, "example")
    with pytest.raises(SystemExit, match="no column 'completion' with a value") as refusal:
        stage_rows(source)
    assert "prepare_data.py" not in str(refusal.value)
