"""Join a proxy's old pairs with a second round of labels, for the pipeline's --new-pairs.

The new pairs are repeated until they are a fifth of the training pairs. The split is written out, because new pairs
often have held-out prompts, and train_rm.py would then hold all of them out.
"""

from dataclasses import dataclass
from pathlib import Path

import tyro

from experiments._internal import files
from experiments._internal.data import reading
from experiments._internal.data.rows import load_rows, parse_records, prompt_key

import grpo_signcert as rl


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


def main(args: Args) -> None:
    old, held_out = load_rows(args.dataset, args.split, "pair", args.convert)
    new = parse_records(reading.read_file(args.new_pairs), args.new_pairs, "pair")
    rl.require(new, f"{args.new_pairs} holds no pairs")
    voted = {prompt_key(row) for row in new}
    unseen = [row for row in held_out if prompt_key(row) not in voted]
    repeats = max(round(len(old) / 4 / len(new)), 1)
    with files.sole_writer(args.output_dir):
        files.write_rows(args.output_dir / "pairs/validation.jsonl", (row.columns for row in unseen), is_input=True)
        training = [row.columns for row in old + new * repeats]
        files.write_rows(args.output_dir / "pairs/train.jsonl", training, is_input=True)
    print(f"training on {len(old)} old pairs, and on {repeats} × {len(new)} new ones")
    print(f"{len(unseen)} pairs stay held out; {len(held_out) - len(unseen)} were dropped, as their prompts have votes")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
