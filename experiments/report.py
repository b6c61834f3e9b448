"""Write report.html: one offline page that shows what the RL runs under some folders did. It needs no gold.

    python experiments/report.py runs

The pipeline writes this page by itself. The command is for stages that were run by hand, and for comparing the runs
of several commands. The gold's curves appear for each run that `eval.py --run-dir` has scored.
"""

from dataclasses import dataclass
from pathlib import Path

import tyro

from experiments._internal import page
from experiments._internal.stages import require


@dataclass
class Args:
    folders: tyro.conf.Positional[tuple[Path, ...]]
    """Searched for the output of the stages."""
    output_dir: Path | None = None
    """Receives report.html. By default, the first of the folders."""


def main(args: Args) -> None:
    require(args.folders, "name the folders to search, such as runs")
    found = [(root, path.parent) for root in args.folders for path in sorted(root.rglob("args.json"))]
    folders = [folder for root, folder in found if "trial" not in folder.relative_to(root).parts[:-1]]
    page.write(list(dict.fromkeys(folders)), (args.output_dir or args.folders[0]) / "report.html")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
