"""Write report.html: one offline page that shows what the RL runs under some folders did. It needs no gold.

    python experiments/report.py runs

The pipeline writes this page by itself. The command is for stages that were run by hand, and for comparing the runs
of several commands. The gold's curves appear for each run that `eval.py --run-dir` has scored.
"""

from dataclasses import dataclass
from pathlib import Path

import tyro

from experiments._internal import table
from experiments._internal.report import health, page
from experiments._internal.report.runs import find_folders

from grpo_signcert import require


@dataclass
class Args:
    folders: tyro.conf.Positional[tuple[Path, ...]]
    """The folders to search for the output of the stages."""
    output_dir: Path | None = None
    """Where report.html is saved. The default is the first of the folders."""


def main(args: Args) -> None:
    require(args.folders, "name the folders to search, such as runs")
    folders = [folder for root in args.folders for folder in find_folders(root)]
    if folders and not any(health.Folder(folder).stage is table.RL for folder in folders):
        health.show([text for folder in dict.fromkeys(folders) for text in health.warnings(folder)])
        print(f"checked {len(set(folders))} folders. None holds an RL run yet, so no page is written")
        return
    page.write(list(dict.fromkeys(folders)), (args.output_dir or args.folders[0]) / "report.html")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
