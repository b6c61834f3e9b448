"""A stage reads a row whole, or has prepare_data.py read it."""

import random
import shutil

import pandas
import pytest
import torch
from support import (
    ROOT,
    STAGES,
    Launched,
    read_json,
    read_jsonl,
    stage_row,
    stage_rows,
    weights,
    write_jsonl,
)

from experiments import prepare_data
from experiments._internal.data import forms
from experiments._internal.data.rows import KINDS

import grpo_signcert as rl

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
def test_a_row_that_a_stage_accepts_is_read_as_the_full_reader_reads_it(world, kind):
    rng, size, accepted = random.Random(0), KINDS.index(kind), 0
    for _ in range(20_000):
        record = {name: rng.choice(VALUES[name]) for name in rng.sample(sorted(VALUES), rng.randint(1, 5))}
        try:
            [row] = rl.read_rows([record], world.tokenizer)
            assert len(row.responses) >= size
        except (Exception, SystemExit):
            continue
        if type(record.get("chosen")) is not type(record.get("rejected")) or {"output", "completion"} <= {*record}:
            continue  # half a pair, sides that differ in form, or two responses
        whole = forms.parse_record(record, kind, set())
        assert (row.prompt, row.responses[: size or 1]) == (whole.prompt, whole.responses), record
        accepted += 1
    assert accepted > 20


def test_a_stage_has_hard_rows_prepared_and_a_lone_copy_reads_what_was_prepared_by_hand(world, tmp_path):
    records = [{"system": "Be kind", "question": row["prompt"], "answer": row["completion"]} for row in world.rows]
    source = write_jsonl(tmp_path / "it's data.jsonl", records)
    assert "Be kind" in world.run("sft", tmp_path / "clone", 2, dataset=source, prepared=True)

    shutil.copy(ROOT / "sft.py", tmp_path)
    lone = Launched(world.command("sft", tmp_path / "lone", root=tmp_path, dataset=source))
    assert lone.wait() == [1] and '{"prompt": ' in lone.output and "edit to_row" in lone.output
    prepare_data.main(prepare_data.Args(str(source), tmp_path / "rows"))
    world.run("sft", tmp_path / "lone", root=tmp_path, dataset=tmp_path / "rows")
    torch.testing.assert_close(weights(tmp_path / "lone"), weights(tmp_path / "clone"), atol=1e-4, rtol=0)
    assert read_json(tmp_path / "lone/summary.json")["held_out_rows"] == 4
    assert list(read_jsonl(tmp_path / "rows/train.jsonl")[0]) == ["prompt", "answer", "composed"]  # each text once


def test_an_edit_of_to_row_reaches_the_model_also_when_the_file_needs_preparing(world, tmp_path):
    shutil.copytree(ROOT / "experiments", tmp_path / "experiments")
    for stage in STAGES:
        text = (ROOT / f"{stage}.py").read_text()
        (tmp_path / f"{stage}.py").write_text(text.replace('record.get("prompt", "")', '"Q: " + record["prompt"]'))
    pandas.DataFrame(world.rows).to_csv(tmp_path / "rows.csv", index=False)
    for name, source in {"plain": world.data, "csv": tmp_path / "rows.csv"}.items():
        printed = world.run("sft", tmp_path / name, root=tmp_path, dataset=source, prepared=name == "csv")
        assert "first prompt: '<|bos|>Q: " in printed


@pytest.mark.parametrize("label", [0, 1, True, "spam", 0.5, [1, 2]])
def test_a_label_column_does_not_stop_rl(label):
    [row] = stage_rows([{"prompt": "q", "label": label}], "prompt", alone=True)
    assert row.columns["label"] == label


def test_a_missing_response_is_named(world, tmp_path):
    source = write_jsonl(tmp_path / "a.jsonl", [*world.rows, {"prompt": "a", "completion": None}])
    with pytest.raises(SystemExit, match="a.jsonl, line 41.* 'completion' must be text"):
        stage_rows(source)


@pytest.mark.parametrize("through_parquet", [False, True])
def test_chats_that_pandas_wrote_into_a_csv_are_chats(tmp_path, through_parquet):
    table = pandas.DataFrame([{"messages": [USER, REPLY]}])
    if through_parquet:  # the cells become arrays, which print without commas
        table.to_parquet(tmp_path / "a.parquet")
        table = pandas.read_parquet(tmp_path / "a.parquet")
    table.to_csv(tmp_path / "a.csv")
    [row] = stage_rows(tmp_path / "a.csv")
    assert (row.prompt, row.responses) == ([USER], ["a"]) == stage_row({"messages": [USER, REPLY]})


def test_preparing_replaces_no_file_of_the_users(world, tmp_path):
    (tmp_path / "train.jsonl").write_text("mine")
    with pytest.raises(SystemExit, match="may hold your own work"):
        prepare_data.main(prepare_data.Args(str(world.data), tmp_path))
    with pytest.raises(SystemExit, match="would mix with"):
        prepare_data.main(prepare_data.Args(str(tmp_path), tmp_path / "out"))
    assert (tmp_path / "train.jsonl").read_text() == "mine"
