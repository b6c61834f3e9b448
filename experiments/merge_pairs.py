"""Join a proxy's old pairs with a second round of labels, for the pipeline's --new-pairs.

    python experiments/merge_pairs.py --dataset pairs.jsonl --new-pairs votes/pairs.jsonl --output-dir runs/merged
    python train_rm.py --dataset runs/merged/pairs --output-dir runs/rm-2

The new pairs are repeated until they are a fifth of the training pairs. The split is written out, because new pairs
often have held-out prompts, and train_rm.py would then hold all of them out.
"""

from dataclasses import dataclass
from pathlib import Path

import tyro

from experiments._internal import files
from experiments._internal.stages import rl


@dataclass
class Args:
    dataset: str
    """The old pairs."""
    new_pairs: str
    """The new pairs, such as those that compare.py writes."""
    split: str = "train"
    """The split of the old pairs."""
    convert: str | None = None
    """FILE.py:FUNCTION for the records of --dataset."""
    output_dir: Path = Path("runs/merged")
    """Receives pairs/train.jsonl and pairs/validation.jsonl."""


def _record(row: rl.Row) -> rl.Record:
    """The columns that a row was read from, less those that only other rows have."""
    return {name: value for name, value in row.columns.items() if value is not None}


def main(args: Args) -> None:
    old, held_out = rl.load_data(args.dataset, args.split, rl.parse_pair, args.convert)
    new = rl.parse_records(rl.read_file(args.new_pairs), args.new_pairs, rl.parse_pair, None)
    rl.require(new, f"{args.new_pairs} holds no pairs")
    voted = {rl.prompt_key(row) for row in new}
    unseen = [row for row in held_out if rl.prompt_key(row) not in voted]
    repeats = max(round(len(old) / 4 / len(new)), 1)
    with rl.sole_writer(args.output_dir):
        files.write_rows(args.output_dir / "pairs/validation.jsonl", map(_record, unseen), is_input=True)
        files.write_rows(args.output_dir / "pairs/train.jsonl", map(_record, old + new * repeats), is_input=True)
    print(f"{len(old)} old pairs, and {len(new)} new ones {repeats} times each")
    print(f"{len(unseen)} pairs stay held out; {len(held_out) - len(unseen)} were dropped, as their prompts have votes")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
