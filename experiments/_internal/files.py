"""Write files without ever replacing one that we did not write, or that someone has changed since.

Each folder records, in .written.json, a hash of every file that we put there.
"""

import io
import itertools
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from experiments._internal.stages import Record, explained, hash_file, note, read_jsonl, require, write_jsonl

_RECORD = ".written.json"


def _written(folder: Path) -> dict[str, str]:
    return next(iter(read_jsonl(folder / _RECORD)), {})


def is_ours(path: Path) -> bool:
    return path.is_file() and _written(path.parent).get(path.name) == hash_file(path)


def claim(path: Path) -> None:
    """Record a file that we have just written."""
    if path.exists():
        write_jsonl(path.parent / _RECORD, [_written(path.parent) | {path.name: hash_file(path)}])


def make_room(path: Path) -> None:
    """Give a file that is not ours, or no longer as we left it, another name."""
    if path.exists() and not is_ours(path):
        names = (path.with_stem(f"{path.stem}-kept-{number}") for number in itertools.count(1))
        kept = path.rename(next(name for name in names if not name.exists()))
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


def write(path: Path, content: str | bytes, is_input: bool = False) -> None:
    with explained(f"cannot write {path}"):
        path.parent.mkdir(parents=True, exist_ok=True)
        staged = path.with_name(f".{path.name}.partial")
        staged.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
        move_in(staged, path, is_input)


def write_rows(path: Path, rows: Iterable[Record], is_input: bool = False) -> None:
    write(path, "".join(json.dumps(row, default=str) + "\n" for row in rows), is_input)


def write_figure(path: Path, figure: Any, dpi: int = 100) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:], dpi=dpi)
    write(path, picture.getvalue())


def template(name: str) -> str:
    """A page from this folder, with each comment that names a CSS or JavaScript file replaced by that file."""
    text = Path(__file__).with_name(name).read_text(encoding="utf-8")
    return re.sub(r"/\* (\w+\.(?:css|js)) \*/", lambda comment: template(comment[1]), text)
