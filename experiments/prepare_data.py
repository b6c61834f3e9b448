"""Rewrite a dataset of any form that docs/reference.md lists as plain rows, which a lone copy of a stage can read.

    python experiments/prepare_data.py --dataset SOURCE --output-dir OUT
    python sft.py --dataset OUT

You need this only for a stage that you have copied out of the project. Otherwise the stage runs this file by itself.
Either way, the same prompts are held out.
"""

import json
import os
import pickle
import sys
from dataclasses import dataclass
from pathlib import Path

from experiments._internal import models
from experiments._internal.data import handover, standard

import grpo_signcert as rl


@dataclass
class Args:
    dataset: str  # A Hub id, folder, glob, file or URL.
    output_dir: Path  # Where train.jsonl, validation.jsonl and test.jsonl are saved.
    split: str = "train"  # The split that the stages will be asked for, such as train_prefs.
    model: str | None = None  # The model to train. It is needed if the rows already hold its chat markers.
    convert: str | None = None  # A FILE.py:FUNCTION that turns a record into a row, a list of rows, or None.
    pairs: bool = False  # Refuse a record that is not a pair.
    keep_columns: tuple[str, ...] = ()  # Keep these columns for a reward function, though they go into the prompt.


def main(args: Args) -> None:
    tokenizer = models.load_tokenizer(args.model) if args.model else None
    splits = standard.read_all(args.dataset, args.split, args.convert, args.pairs, args.output_dir)
    standard.write_splits(args.output_dir, splits, tokenizer, args.keep_columns)
    sizes = ", ".join(f"{len(rows)} rows in {name}.jsonl" for name, rows in splits.items())
    print(f"saved {sizes}; pass --dataset {args.output_dir}")


def answer_stage(request: str) -> None:
    """The rows go to stdout, so all that is printed, even by a user's converter, goes to stderr."""
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    sys.stdout.reconfigure(line_buffering=True, errors="replace")  # type: ignore[union-attr]
    splits = handover.rows_for_stage(*json.loads(request))
    with answer:
        pickle.dump([[tuple(vars(row).values()) for row in rows] for rows in splits], answer)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--for-stage"]:
        answer_stage(sys.argv[2])
    else:
        rl.launch(main, Args, __doc__)
