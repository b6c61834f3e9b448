"""Write files without ever replacing one that we did not write, or that someone has changed since.

Each folder records, in .written.json, a hash of every file that we put there.
"""

import io
import itertools
import json
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from experiments._internal.messages import explained, note

from grpo_signcert import Record, hash_file, read_jsonl, require, write_jsonl

_RECORD = ".written.json"


def first_record(path: Path) -> Record:
    with explained(f"cannot read {path}"):
        return next(iter(read_jsonl(path)), {})


def files_in(folder: Path) -> dict[str, Path]:
    return {str(path.relative_to(folder)): path for path in sorted(folder.rglob("*")) if path.is_file()}


def remove(paths: Iterable[Path]) -> None:
    for path in list(paths):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Refuse a folder that another process writes to. The system drops the lock with its process, even in a crash."""
    with explained(f"cannot write to {folder}"):
        try:
            lock = filelock.FileLock(folder / ".lock", blocking=False, preserve_lock_file=True).acquire()
        except filelock.Timeout:
            require(False, f"another run is writing to {folder}; wait for it, or choose another --output-dir")
    with lock:
        yield


def _written(folder: Path) -> dict[str, str]:
    return first_record(folder / _RECORD)


def is_ours(path: Path) -> bool:
    return path.is_file() and _written(path.parent).get(path.name) == hash_file(path)


def claim(path: Path) -> None:
    """Record a file that we have just written."""
    if path.exists():
        write_jsonl(path.parent / _RECORD, [_written(path.parent) | {path.name: hash_file(path)}])


def make_room(path: Path, folder: Path | None = None) -> None:
    """Give a file that is not ours, or no longer as we left it, another name, beside it or in `folder`."""
    if path.exists() and not is_ours(path):
        folder = folder or path.parent
        folder.mkdir(exist_ok=True)
        names = (folder / path.with_stem(f"{path.stem}-kept-{number}").name for number in itertools.count(1))
        kept = shutil.move(path, next(name for name in names if not name.exists()))
        note(f"{path} may hold your own work, so it is kept as {kept}")


def move_in(source: Path, path: Path, is_input: bool = False) -> None:
    """With `is_input`, other commands read the file by its name, so a user's file of that name is not even moved."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists() and hash_file(path) != hash_file(source):
        if is_input and not is_ours(path):
            source.unlink()
            require(False, f"{path} exists, and may hold your own work; move it, or choose another --output-dir")
        make_room(path)
    source.replace(path)
    claim(path)


def write(path: Path, content: str | bytes | Iterator[str], is_input: bool = False) -> None:
    with explained(f"cannot write {path}"):
        path.parent.mkdir(parents=True, exist_ok=True)
        staged = path.with_name(f".{path.name}.partial")
        with staged.open("wb") as file:
            for part in [content] if isinstance(content, str | bytes) else content:
                file.write(part.encode(errors="replace") if isinstance(part, str) else part)
        move_in(staged, path, is_input)


def write_rows(path: Path, rows: Iterable[Record], is_input: bool = False) -> None:
    write(path, (json.dumps(row, default=str) + "\n" for row in rows), is_input)


def write_figure(path: Path, figure: Any, dpi: int = 100) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:], dpi=dpi)
    write(path, picture.getvalue())


def template(path: Path) -> str:
    """A page, with each comment that names a CSS or JavaScript file beside it replaced by that file."""
    text = path.read_text(encoding="utf-8")
    return re.sub(r"/\* (\w+\.(?:css|js)) \*/", lambda comment: template(path.with_name(comment[1])), text)
