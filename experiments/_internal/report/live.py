"""Keep the page up to date while RL runs, and print each run's first symptom of a hack as it appears."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from experiments._internal import files
from experiments._internal.report import health, page
from experiments._internal.report.runs import find_folders


class Watcher:
    def __init__(self, root: Path, runs: list[Path], is_cut_short: bool) -> None:
        self.root = root
        self.is_cut_short = is_cut_short
        self.sizes = dict.fromkeys(runs, 0)  # of each run's samples, when we last looked
        self.warned: set[Path] = set()

    def look(self) -> None:
        sizes = {run: path.stat().st_size for run in self.sizes if (path := run / "samples.jsonl").exists()}
        changed = [run for run in sizes if sizes[run] != self.sizes[run]]
        for run in (run for run in changed if run not in self.warned):
            if clause := health.symptom(health.Folder(run), run):
                self.warned.add(run)
                print(f"symptom: in {run}, {clause}", flush=True)
        if changed:
            text, _ = page.render(find_folders(self.root), self.root, self.is_cut_short)
            files.write(self.root / "report.html", text)
        self.sizes |= sizes


@contextmanager
def watching(root: Path, runs: list[Path], is_cut_short: bool) -> Iterator[None]:
    watcher = Watcher(root, runs, is_cut_short)
    done = threading.Event()

    def watch() -> None:
        pause = 1.0
        while not done.wait(pause):
            began = time.monotonic()
            with suppress(OSError, SystemExit):  # a stage was just moving a file, so the next look tries again
                watcher.look()
            pause = 1 + 10 * (time.monotonic() - began)  # the page must not take a small CPU from the runs

    if runs:
        print(f"while RL runs, {root / 'report.html'} shows how far it has come", flush=True)
    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
