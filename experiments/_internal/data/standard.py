"""Write rows in TRL's standard form, with each text once."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from experiments._internal import files
from experiments._internal.data import chats, forms, reading, rows
from experiments._internal.data.reading import KNOWN_COLUMNS, NAMES, column_name

import grpo_signcert as rl
from grpo_signcert import Record, Row, require

_REWRITTEN = KNOWN_COLUMNS | {"subreddit", "title", "info", "output_2", "chat_template_kwargs", "as_written"}


def _parse(record: Record, kind: str, used: set[str]) -> Row:
    """A pair keeps both its sides."""
    columns = forms.flatten({column_name(name): value for name, value in record.items()})
    is_pair = forms.find(columns, "chosen") and forms.find(columns, "rejected")
    return forms.parse_record(record, "pair" if is_pair else kind, used)


def read_all(source: str, split: str, convert: str | None, pairs: bool, output: Path) -> dict[str, list[Row]]:
    paths = [Path(path).resolve() for paths in reading.data_files(source).values() for path in paths]
    is_inside = output.resolve().is_relative_to(Path(source).resolve())
    is_apart = not is_inside and all(path.parent != output.resolve() for path in paths)
    require(is_apart, f"{output} would mix with the files of {source}; choose another --output-dir")
    parse = partial(rows.parse_records, kind="pair" if pairs else "prompt", convert=convert, parse=_parse)
    return rows.split_rows(source, reading.read_tables(source), split, parse, with_test=True)


def standard_record(row: Row, tokenizer: Any = None, keep: Iterable[str] = ()) -> Record:
    """The columns that did not go into the prompt or a response stay beside them."""
    fitted = chats.for_model(row, tokenizer)
    usual = [name for name, value in row.columns.items() if name in NAMES["completion"] and [value] == row.responses]
    names = ["chosen", "rejected"] if len(row.responses) == 2 else usual or ["completion"]
    record: Record = {"prompt": fitted.prompt}
    for name, text in zip(names, fitted.responses):
        extras = getattr(text, "extras", None)  # it came as a message
        record[name] = str(text) if extras is None else [{"role": "assistant", "content": text, **extras}]
    if isinstance(row, forms.Composed) and not tokenizer:
        record["composed"] = True  # so a model without a chat template can still get it as text
    texts = [value for value in record.values() if isinstance(value, str)]
    if row.columns.get("as_written") or any(map(forms.CHAT_IN_TEXT.match, texts)):
        record["as_written"] = True
    others = {name: value for name, value in row.columns.items() if name in keep or column_name(name) not in _REWRITTEN}
    return record | {name: value for name, value in others.items() if name not in record}


def write_splits(folder: Path, splits: dict[str, list[Row]], tokenizer: Any, keep: Iterable[str] = ()) -> None:
    with files.sole_writer(folder):
        for name, split in splits.items():
            shown = rl.progress_bar(split, f"writing {name}", delay=2)
            records = (standard_record(row, tokenizer, keep) for row in shown)
            files.write_rows(folder / f"{name}.jsonl", records, is_input=True)
        rl.write_jsonl(folder / ".prepared.json", [{"splits": list(splits)}])
