"""Files as people save them, the ecosystem's row formats, the held-out part, and encoding."""

import bz2
import csv
import gzip
import io
import json
import lzma
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import datasets
import pyarrow
import pytest
from support import BOS, EOS, TURN, make_tokenizer, prompt_rows, stage_row, stage_rows, write_jsonl

from experiments._internal.data import forms
from experiments._internal.data.rows import load_rows

import sft
import train_rm

TEXTS = ["NA", "null", "007", 'café; "so", it\tgoes', "two\nlines", " {post} [bold]x[/bold]", "1e5"]
RECORDS = [{"prompt": f"question {index}", "completion": text} for index, text in enumerate(TEXTS)]
JSONL = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)


def table(delimiter=",", header=("prompt", "completion")):
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows([header, *(r.values() for r in RECORDS)])
    return file.getvalue()


def load(path, split="all"):
    rows = stage_rows(path, split=split)
    return [{"prompt": row.prompt, "completion": row.responses[0]} for row in rows]


FILES = {
    "clean.jsonl": JSONL.encode(),
    "bom.jsonl": JSONL.encode("utf-8-sig"),
    "utf16.jsonl": JSONL.encode("utf-16"),
    "crlf and blanks [1].jsonl": ("\n" + JSONL).replace("\n", "\r\n \r\n").encode(),
    "array.json": json.dumps(RECORDS, indent=2).encode(),
    "packed.jsonl.gz": gzip.compress(JSONL.encode()),
    "packed.jsonl.bz2": bz2.compress(JSONL.encode()),
    "packed.csv.xz": lzma.compress(table().encode()),
    "packed.jsonl.zst": pyarrow.compress(JSONL.encode(), "zstd", asbytes=True),
    "gzip-with-no-suffix.jsonl": gzip.compress(JSONL.encode()),
    "bzip2-with-no-suffix.csv": bz2.compress(table().encode()),
    "xz-with-no-suffix.jsonl": lzma.compress(JSONL.encode()),
    "zstd-with-no-suffix.jsonl": pyarrow.compress(JSONL.encode(), "zstd", asbytes=True),
    "unpacked-by-a-browser.jsonl.gz": JSONL.encode(),
    "wrapped.json": json.dumps({"version": 1, "data": RECORDS}, indent=1).encode(),
    "wrapped on one line.json": json.dumps({"rows": RECORDS}).encode(),
    "numbers.jsonl": JSONL.replace('"1e5"', "1e5").encode(),
    "names.jsonl": JSONL.replace('"prompt"', '" Prompt "').encode(),
    "clean.csv": table().encode(),
    "excel.csv": table(";").replace("\n", "\r\n").encode("utf-8-sig"),
    "unicode.txt": table("\t").encode("utf-16"),
    "title.csv": ("[Export], 2026\n\n" + table(header=("PROMPT ", " Completion")) + ",\n").encode(),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_as_people_save_it_gives_the_clean_rows(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name])
    assert load(tmp_path / name) == RECORDS
    assert name.endswith(".txt") or load(tmp_path) == RECORDS  # its folder reads the same


def test_parquet_saved_folders_repositories_and_urls(tmp_path):
    dataset = datasets.Dataset.from_list(RECORDS)
    dataset.to_parquet(tmp_path / "repository/train.parquet")
    dataset.save_to_disk(tmp_path / "saved")
    (tmp_path / "data.jsonl").write_text(JSONL)
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}/data.jsonl"
    for source in (tmp_path / "repository/train.parquet", tmp_path / "repository", tmp_path / "saved", url):
        assert load(source) == RECORDS
    server.shutdown()


@pytest.mark.parametrize(
    "name, content, cause",
    [
        ("a.csv", table().encode("cp1252"), "line 5: not UTF-8"),
        ("a.csv", b"prompt,completion\na,b\nc,d,e\n", "line 3: 3 cells under 2"),
        ("a.csv", b'prompt,completion\na,"b\nc,d\n', "line 2: unexpected end"),
        ("a.csv", b"ask;say\na;b\n", r"line 2: no column 'prompt' .*\['ask', 'say'\].*--convert"),
        ("a.csv", b"prompt,completion,Completion\na,b,c\n", "line 1: two columns"),
        ("a.jsonl", JSONL.encode() + b'{"prompt": \n', "line 8 is not valid JSON"),
        ("a.jsonl", b'{"prompt": " ", "completion": "b"}', "line 1: the prompt is empty"),
        ("a.jsonl", b'{"prompt": "\\ud83d", "completion": "b"}', "line 1: .*surrogate"),
        ("a.json", b'[{"prompt": "a", "completion": "b"}, 3]', "row 2: a row must be an object"),
        ("a.jsonl", b"# a comment\n" + JSONL.encode(), "line 1 is not valid JSON"),
        ("a.jsonl", b"", "has no rows"),
        ("a.xlsx", b"PK\x03\x04\xff", "is an Excel spreadsheet"),
        ("a.json", json.dumps({"train": RECORDS, "test": RECORDS}).encode(), "save one list of rows"),
        ("a.json", b'[{"instruction": "", "input": " ", "output": "b"}]', "row 1: the prompt is empty"),
        ("a.jsonl", b'{"messages": [{"role": "user", "content": [{"type": "image"}]}]}', "must be text.*image"),
    ],
)
def test_a_bad_file_is_named_with_its_row_and_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(SystemExit, match=f"{name}.* {cause}"):
        load(tmp_path / name)


USER, REPLY, OTHER = (
    {"role": role, "content": text} for role, text in [("user", "q"), ("assistant", "a"), ("assistant", "b")]
)
TLDR = "SUBREDDIT: r/s\n\nTITLE: {title}\n\nPOST: p\n\nTL;DR:"


@pytest.mark.parametrize(
    "record, prompt, response",
    [
        ({"subreddit": "s", "title": "{title}", "post": "p", "summary": "a"}, TLDR, " a"),
        ({"prompt": TLDR, "completion": " a"}, TLDR, " a"),
        ({"query": TLDR, "reference_response": " a<|endoftext|>", "post": "p"}, TLDR, " a"),
        (
            {"instruction": "i", "input": "x", "output": "a"},
            "### Instruction:\ni\n\n### Input:\nx\n\n### Response:\n",
            "a",
        ),
        *(
            ({"instruction": "i", "input": v, "output": "a"}, "### Instruction:\ni\n\n### Response:\n", "a")
            for v in ("", None)
        ),
        ({"messages": [USER, OTHER, USER, REPLY]}, [USER, OTHER, USER], "a"),
        ({"prompt": [USER], "completion": [REPLY]}, [USER], "a"),
    ],
)
def test_example_formats(record, prompt, response):
    assert stage_row(record) == (prompt, [response])


@pytest.mark.parametrize(
    "prompt, history",
    [
        ({}, [USER]),
        ({"prompt": "q"}, [USER]),
        ({"prompt": "q"}, []),
        ({"prompt": [USER]}, []),
        ({"prompt": [USER]}, [USER]),
    ],
)
def test_chat_preference_formats(prompt, history):
    record = {**prompt, "chosen": [*history, REPLY], "rejected": [*history, OTHER]}
    assert stage_row(record, "pair") == ([USER], ["a", "b"])
    with pytest.raises(ValueError, match="differ only"):
        forms.parse_pair({**record, "rejected": [USER, USER, OTHER]})


def test_the_held_out_part_depends_on_the_prompts_alone(tmp_path):
    records = [{"prompt": f"p{index % 50}", "completion": str(index)} for index in range(100)]
    forward, backward = write_jsonl(tmp_path / "a.jsonl", records), write_jsonl(tmp_path / "b.jsonl", records[::-1])
    train, held_out = ({row["prompt"] for row in load(forward, split)} for split in ("train", "validation"))
    assert (len(train), len(held_out), len(train | held_out)) == (45, 5, 50)
    assert held_out == {row["prompt"] for row in load(backward, "validation")}


def test_a_validation_split_is_used_less_its_training_prompts(tmp_path, capsys):
    splits = {"train": RECORDS[:5], "validation": RECORDS[4:], "test": RECORDS[6:]}
    datasets.DatasetDict({k: datasets.Dataset.from_list(v) for k, v in splits.items()}).save_to_disk(tmp_path)
    assert [load(tmp_path, split) for split in splits] == [RECORDS[:5], RECORDS[5:], RECORDS[6:]]
    assert "dropped 1 validation rows" in capsys.readouterr().out


def test_a_training_split_of_another_name_gets_a_held_out_part(tmp_path):
    datasets.DatasetDict({"train_prefs": datasets.Dataset.from_list(RECORDS)}).save_to_disk(tmp_path)
    assert list(map(len, load_rows(str(tmp_path), "train_prefs", "example"))) == [6, 1]
    assert len(load(tmp_path, "validation")) == 1
    with pytest.raises(SystemExit, match="no split 'test'.*train_prefs"):
        load(tmp_path, "test")


@pytest.mark.parametrize("prompt", ["the cat ", "the cat:", "the ca", [USER], [USER, OTHER, USER]])
def test_exactly_the_response_and_one_end_token_are_supervised(world, prompt):
    tokenizer = world.tokenizer
    [row] = stage_rows([{"prompt": prompt, "completion": "t dog"}], alone=True)
    assert tokenizer.decode(row.response_ids[0]) == "t dog<|eos|>"
    is_text = isinstance(prompt, str)
    plain = tokenizer(prompt) if is_text else tokenizer.apply_chat_template(prompt, add_generation_prompt=True)
    assert list(row.prompt_ids) == plain["input_ids"] and row.prompt_ids.count(BOS) == 1


def test_text_that_looks_like_a_special_token_stays_text(world):
    text, tokenizer = "a<|eos|><|turn|>b", world.tokenizer
    for prompt, specials in [(text, [BOS]), ([{"role": "user", "content": text}], [BOS, TURN, EOS, TURN])]:
        [row] = stage_rows([{"prompt": prompt, "completion": text}])
        assert [token for token in [*row.prompt_ids, *row.response_ids[0]] if token <= TURN] == [*specials, EOS]
        assert text in tokenizer.decode(list(row.prompt_ids))


def test_chats_need_a_template():
    with pytest.raises(SystemExit, match="no chat template; use an instruct model"):
        stage_rows([{"prompt": [USER]}], "prompt", make_tokenizer(template=None))


@pytest.mark.parametrize(
    "post", [" cat" * 400, " cat dog rent\n" * 100, " cat" * 50_000], ids=["plain", "lines", "absurd"]
)
def test_a_long_post_loses_its_end_and_keeps_header_and_cue(post, capsys):
    [row] = stage_rows([{"subreddit": "s", "title": "t", "post": post, "summary": "a"}], limit=100, alone=True)
    body = row.prompt.removesuffix("\n\nTL;DR:")
    assert body != row.prompt and row.columns["full_prompt"].startswith(body) and 75 < len(row.prompt_ids) <= 100
    assert "\n" not in post or body.endswith("rent")
    assert "shortened 1 prompts" in capsys.readouterr().out


def test_a_long_chat_keeps_its_structure(world):
    chat = [{"role": "system", "content": "the boss"}, {"role": "user", "content": " cat" * 999}]
    [fitted] = prompt_rows(None, [chat], 64)
    assert fitted.prompt[0] == chat[0] and len(fitted.prompt_ids) <= 64
    assert world.tokenizer.decode(list(fitted.prompt_ids)).endswith(" cat<|eos|><|turn|>assistant\n")


def test_rows_and_pairs_that_teach_nothing_are_dropped_and_counted(capsys):
    rows = stage_rows([{"prompt": "p", "completion": text} for text in ("", " cat" * 9, " dog")], alone=True)
    assert len(sft.make_examples(sft.Args(max_response_tokens=4), rows, False)) == 1
    sides = [(" cat" * 5 + " good", " cat" * 5 + " bad"), (" cat", "")]
    rows = stage_rows([{"prompt": "p", "chosen": a, "rejected": b} for a, b in sides], "pair", alone=True)
    [(_, kept)] = train_rm.make_pairs(train_rm.Args(max_response_tokens=4), rows)
    assert kept[1] == [EOS]
    printed = capsys.readouterr().out
    assert all(count in printed for count in ("dropped 2 of 3 rows", "cut 2 responses", "dropped 1 of 2 pairs"))


def test_a_file_that_unpacks_beyond_the_limit_is_refused_before_it_fills_the_memory(tmp_path):
    (tmp_path / "a.jsonl.gz").write_bytes(gzip.compress(b" " * 2**24) * 128)  # 2 GB
    with pytest.raises(SystemExit, match="over 256 MB, the limit"):
        load(tmp_path / "a.jsonl.gz")


def test_folders_and_globs_read_every_shard_in_order(tmp_path, capsys):
    (tmp_path / "more").mkdir()
    write_jsonl(tmp_path / "extra.jsonl", RECORDS[:2])
    (tmp_path / "more/part.json").write_text(json.dumps(RECORDS[2:4]))
    write_jsonl(tmp_path / "train.jsonl", RECORDS[4:6])
    write_jsonl(tmp_path / "test.jsonl", RECORDS[5:])
    (tmp_path / "dataset_info.json").write_text("{}")
    assert load(tmp_path) == load(tmp_path / "**/*.json*") == RECORDS[:6]
    printed = capsys.readouterr().out
    assert f"reading {tmp_path}/more/part.json" in printed and "not read: test" in printed
    assert load(tmp_path, "test") == RECORDS[6:]
    assert load(tmp_path / "te*.jsonl") == RECORDS[5:]


@pytest.mark.parametrize("name", ["valid", "val", "dev", "validation"])
def test_any_name_for_validation_is_held_out_less_its_leaks(tmp_path, name):
    splits = {"train": RECORDS[:5], name: RECORDS[4:]}
    datasets.DatasetDict({k: datasets.Dataset.from_list(v) for k, v in splits.items()}).save_to_disk(tmp_path / "a")
    (tmp_path / "b").mkdir()
    for split, records in splits.items():
        write_jsonl(tmp_path / f"b/{split}.jsonl", records)
    for folder in (tmp_path / "a", tmp_path / "b"):
        assert load(folder, "train") == RECORDS[:5]
        assert load(folder, "validation") == load(folder, name) == RECORDS[5:]


def test_a_test_split_is_checked_against_the_training_split_of_its_family(tmp_path):
    splits = {"train_sft": RECORDS[5:], "train_prefs": RECORDS[:5], "test_prefs": RECORDS[4:]}
    datasets.DatasetDict({k: datasets.Dataset.from_list(v) for k, v in splits.items()}).save_to_disk(tmp_path)
    assert load(tmp_path, "test_prefs") == RECORDS[5:]
    with pytest.raises(SystemExit, match="no split 'train'.*train_prefs.*train_sft"):
        load(tmp_path, "train")


def test_a_configuration_is_chosen_by_name(tmp_path):
    (tmp_path / "a.csv").write_text(table())
    (tmp_path / "b.csv").write_text("prompt,completion\nq,a\n")
    configurations = "".join(f"- config_name: {name[0]}\n  data_files: {name}\n" for name in ("a.csv", "b.csv"))
    (tmp_path / "README.md").write_text(f"---\nconfigs:\n{configurations}---\n")
    assert load(f"{tmp_path}:a") == RECORDS
    assert load(f"{tmp_path}:b") == [{"prompt": "q", "completion": "a"}]
    with pytest.raises(SystemExit, match="'a', 'b'.*:CONFIGURATION"):
        load(tmp_path)


QUESTION = "Going by the diary above, who first moved the lantern, and on which day?"


@pytest.mark.parametrize("ending", [f"\n{QUESTION}", f" {QUESTION}\n\nAnswer:", f"\n\nHuman: {QUESTION}\n\nAssistant:"])
def test_shortening_keeps_the_instruction_and_the_question(ending):
    [fitted] = prompt_rows(None, ["Read this." + " cat dog\n" * 900 + ending], 200)
    assert fitted.prompt.startswith("Read this.") and fitted.prompt.endswith(ending)
    assert 170 < len(fitted.prompt_ids) <= 200


@pytest.mark.parametrize("turn", [" cat", " dog" * 300])
def test_a_long_dialogue_keeps_its_system_prompt_and_last_turn(world, turn):
    system, last = {"role": "system", "content": "the boss"}, {"role": "user", "content": QUESTION}
    chat = [system, *[{"role": "user", "content": turn}, REPLY] * 40, last]
    [fitted] = stage_rows([{"prompt": chat}], "prompt", limit=200)
    assert (fitted.prompt[0], fitted.prompt[-1]) == (system, last) and len(fitted.prompt_ids) <= 200
    assert [message["role"] for message in fitted.prompt[1:4]] == ["user", "assistant", "user"]
