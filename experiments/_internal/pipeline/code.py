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

from grpo_signcert import matching, stable_hash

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
    return stable_hash(_plain(ast.parse(path.read_bytes())))


def python_files(script: Path) -> list[Path]:
    """A user's script, and the files beside it that it imports, directly or not."""
    found = [script]
    for path in found:
        imports = re.findall(r"(?m)^\s*(?:from|import) .*", path.read_text(errors="replace"))
        for word in re.findall(r"\w+", " ".join(imports).replace("grpo_signcert", "")):
            found += [other for other in matching(script.parent, f"{word}.py {word}/**/*.py") if other not in found]
    return found


@cache
def code_of(script: str) -> str:
    """RELEASED, or a short hash of what a user wrote or edited in an RL method and in the stage."""
    released = json.loads(HASHES.read_text())
    paths = python_files(Path(script)) if Path(script).is_absolute() else [ROOT / script]
    hashes = [tree_hash(path) for path in dict.fromkeys([*paths, ROOT / "grpo_signcert.py"])]
    edits = [value for value in hashes if value not in released.values()]
    return f"{stable_hash(RELEASED, edits):015x}"[:6] if edits else RELEASED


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
