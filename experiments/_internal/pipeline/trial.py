"""Save the first rows of a dataset, for the pipeline's --trial."""

from dataclasses import dataclass
from pathlib import Path

import tyro

from experiments._internal import files
from experiments._internal.data.rows import first_records


@dataclass
class Args:
    dataset: str
    """As for the stages."""
    split: str = "train"
    """The split to take the rows from."""
    output_dir: Path = Path("runs/trial/rows")
    """Receives rows.jsonl, whose records keep their columns."""


def main(args: Args) -> None:
    records = [record for _, record in first_records(args.dataset, args.split, 60)]
    files.write_rows(args.output_dir / "rows.jsonl", records, is_input=True)
    print(f"saved the first {len(records)} rows of {args.dataset} in {args.output_dir}")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
