"""Rewrite a dataset of any form that docs/reference.md lists as the standard rows that the stages read.

    python experiments/prepare_data.py --dataset SOURCE --output-dir OUT
    python sft.py --dataset OUT

The pipeline does this by itself. The held-out prompts are those that a stage would choose from SOURCE.
"""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

from experiments._internal import files, forms
from experiments._internal.stages import Record, require, rl, split_rows, stable_hash


@dataclass
class Args:
    dataset: str  # A Hub id, folder, glob, file or URL.
    output_dir: Path  # Receives SPLIT.jsonl for the training, validation and test splits.
    split: str = "train"  # The split that the stages will be asked for, such as train_prefs.
    model: str | None = None  # The model whose chat template or special tokens the rows are already written in.
    convert: str | None = None  # FILE.py:FUNCTION that turns a record into a row, a list of rows, or None.
    pairs: bool = False  # Read each record as a pair alone, and refuse one that is none.


def as_pair(row: rl.Row) -> rl.Row | None:
    """The pair that the row's record holds for the same prompt, if it holds one."""
    with contextlib.suppress(ValueError):
        pair = forms.parse_record(dict(row.columns), "pair", set())
        return pair if pair.prompt == row.prompt else None
    return None


def translate(row: rl.Row, tokenizer: Any) -> Record:
    pair = row if len(row.responses) == 2 else as_pair(row)
    fitted = forms.for_model(row, tokenizer)
    sides = forms.for_model(pair, tokenizer).responses if pair else []
    responses = dict(zip(("chosen", "rejected"), sides, strict=False))
    if fitted.responses[:1] != sides[:1]:
        responses = dict(zip(["completion"], fitted.responses, strict=False)) | responses
    return forms.standard_record(fitted, responses, tokenizer)


def digest(items: Iterable[Any]) -> int:
    return stable_hash(list(map(stable_hash, items)))


def source_digests(rows: list[rl.Row], tokenizer: Any) -> dict[str, int]:
    """For each digest that a stage may make of these rows, that of their source, so that a run on it continues."""
    examples = [replace(row, responses=row.responses[:1]) for row in rows]
    pairs = [row if len(row.responses) == 2 else as_pair(row) or row for row in rows]
    unmarked = [forms.without_markers(tokenizer, row) if tokenizer else row for row in rows]
    found = {}
    for shown in (forms.plain_prompt, attrgetter("prompt")):
        for source in (examples, pairs):
            fitted = [forms.for_model(row, tokenizer) for row in source]
            before = digest((row.prompt, row.responses) for row in source)
            found[digest((shown(row), row.responses) for row in fitted)] = before
        found[digest(map(shown, fitted))] = digest(map(shown, unmarked))
    return {str(now): before for now, before in found.items() if now != before}


def write_splits(folder: Path, splits: dict[str, list[rl.Row]], split: str, tokenizer: Any, **more: int) -> None:
    """`more` adds to the digests."""
    with rl.sole_writer(folder):
        for name, rows in splits.items():
            files.write_rows(folder / f"{name}.jsonl", (translate(row, tokenizer) for row in rows), is_input=True)
        digests = source_digests(splits[split], tokenizer) | more
        rl.write_jsonl(folder / ".prepared.json", [{"splits": list(splits), "source_digests": digests}])


def main(args: Args) -> None:
    sources = [Path(path).resolve() for paths in forms.data_files(args.dataset).values() for path in paths]
    is_apart = all(path.parent != args.output_dir.resolve() for path in sources)
    is_apart = is_apart and not args.output_dir.resolve().is_relative_to(Path(args.dataset).resolve())
    require(is_apart, f"{args.output_dir} would mix with the files of {args.dataset}; choose another --output-dir")
    tokenizer = rl.load_tokenizer(args.model) if args.model else None
    parse = partial(forms.parse_records, kind="pair" if args.pairs else "prompt", convert=args.convert)
    tables = forms.read_splits(args.dataset)
    splits = split_rows(args.dataset, tables, args.split, parse, with_test=True)
    write_splits(args.output_dir, splits, args.split, tokenizer)
    sizes = ", ".join(f"{len(rows)} rows in {name}.jsonl" for name, rows in splits.items())
    print(f"saved {sizes}; pass --dataset {args.output_dir}")


if __name__ == "__main__":
    rl.launch(main, Args, __doc__)
