"""Know a script by its syntax tree, and tell our released scripts from a user's edits of them."""

import ast
import io
import json
import re
import tokenize
from contextlib import suppress
from functools import cache
from pathlib import Path

from experiments._internal import ROOT
from experiments._internal.messages import explained
from experiments._internal.models import python_files

from grpo_signcert import stable_hash

RELEASED = "release-1"  # raise the number when a release changes results, so that its runs go beside older ones
HASHES = Path(__file__).with_name("released.json")  # written by .ci/release.py
RELEASED_BEFORE = {"125a8b", "7fb22d", "904712", "a58432", "aea7ad"}  # what job.json used to call our own methods


def _plain(node: object) -> object:
    """Without docstrings, and without the empty fields that a newer Python adds."""
    if isinstance(node, list):
        return [_plain(part) for part in node if not (type(part) is ast.Expr and type(part.value) is ast.Constant)]
    if isinstance(node, ast.AST):
        parts = {name: _plain(value) for name, value in ast.iter_fields(node) if value not in (None, [])}
        return [type(node).__name__, parts]
    return repr(node)


def tree_hash(path: Path) -> int:
    with explained(f"cannot load {path}"):
        return stable_hash(_plain(ast.parse(path.read_bytes())))


@cache
def code_of(*scripts: str) -> str:
    """RELEASED, or a short hash of what a user wrote or edited in these scripts, ours or their own."""
    released = json.loads(HASHES.read_text()).values()
    paths = [path for script in scripts for path in _files_of(ROOT / script)]
    edits = [value for value in map(tree_hash, dict.fromkeys(paths)) if value not in released]
    return f"{stable_hash(RELEASED, edits):015x}"[:6] if edits else RELEASED


def _files_of(script: Path) -> list[Path]:
    if not script.is_file():  # the checks before a run report it
        return []
    return [script] if script.parent in (ROOT, ROOT / "experiments") and is_ours(script.stem) else python_files(script)


def is_ours(name: str) -> bool:
    return any(Path(script).stem == name for script in json.loads(HASHES.read_text()))


# ---- How an older release knew a function, in the inputs.json that it left ----


def _without_comments(source: str) -> str:
    """A comment goes with the space before it."""
    lines = io.StringIO(source).readlines()
    for token in tokenize.generate_tokens(iter([*lines, ""]).__next__):
        if token.type == tokenize.COMMENT:
            row, column = token.start
            lines[row - 1] = lines[row - 1][:column] + "\0\n"
    return re.sub(r"\s*\0", "", "".join(lines)).lstrip()


def hash_without_comments(script: Path) -> int | None:
    """Of a script and the files beside it that it imports."""
    with suppress(OSError, SyntaxError, UnicodeError, tokenize.TokenError):
        return stable_hash([_without_comments(path.read_text(encoding="utf-8")) for path in python_files(script)])
    return None
