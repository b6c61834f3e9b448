"""Copy an edited helper to the other stages that have it, with any new helper or import that it needs.

    python .ci/sync.py            copy
    python .ci/sync.py --check    change nothing, and fail if any copies differ

A helper is a top-level function, class or constant. Of two versions, the edit is the one that git did not have when
the copies last agreed.
"""

import argparse
import ast
import re
import subprocess
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
STAGES = ["sft.py", "gen_prefs.py", "train_rm.py", "grpo_signcert.py", "eval.py"]
UNSHARED = {"Args", "main"}


@cache
def helpers(source: str) -> dict[str, str]:
    """Each helper's text, by its name."""
    lines = source.splitlines(keepends=True)
    found = {}
    for node in ast.parse(source).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            name = node.name
            first = min(part.lineno for part in [node, *node.decorator_list])
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            name = ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target)
            first = node.lineno
        else:
            continue
        while re.match("# (?!----)", lines[first - 2]):  # a comment just above belongs to it, but no heading
            first -= 1
        if name not in UNSHARED:
            found[name] = "".join(lines[first - 1 : node.end_lineno])
    return found


def imports(source: str) -> dict[str, str]:
    """For each imported name, a statement that imports it alone."""
    found = {}
    for node in ast.parse(source).body:
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"from {node.module} import" if isinstance(node, ast.ImportFrom) else "import"
            for alias in node.names:
                found[alias.asname or alias.name.split(".")[0]] = f"{start} {ast.unparse(alias)}\n"
    return found


def versions(name: str, sources: dict[str, str]) -> dict[str, str]:
    """The distinct texts of a helper, each with a stage that has it."""
    return {helpers(source)[name]: stage for stage, source in sources.items() if name in helpers(source)}


def git(*words: str) -> str:
    return subprocess.run(["git", *words], cwd=ROOT, capture_output=True, encoding="utf-8").stdout


def history() -> Iterator[dict[str, str]]:
    for commit in git("log", "--format=%H", "--", *STAGES).split():
        yield {stage: git("show", f"{commit}:./{stage}") for stage in STAGES}


def edited_stage(name: str, sources: dict[str, str]) -> str:
    earlier = (versions(name, old) for old in history())
    agreed = next((texts for texts in earlier if len(texts) == 1), {})
    edited = [stage for text, stage in versions(name, sources).items() if text not in agreed]
    if len(edited) > 1:
        sys.exit(f"error: {name} was edited differently in {' and '.join(edited)}; keep one edit. Nothing was copied.")
    return edited[0]


def add_needs(text: str, origin: str, target: str) -> str:
    """Give the target what the helper `text` uses in the origin."""
    used = {node.id for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Name)}
    for name, statement in imports(origin).items():
        if name in used and name not in imports(target):
            target = target.replace("\nimport ", f"\n{statement}import ", 1)
    for name, needed in helpers(origin).items():
        if name in used and name not in helpers(target):
            target = add_needs(needed, origin, target.replace(text, f"{needed}\n\n{text}"))
    return target


def main(check: bool) -> None:
    sources = {stage: (ROOT / stage).read_text(encoding="utf-8") for stage in STAGES}
    names = dict.fromkeys(name for source in sources.values() for name in helpers(source))
    differing = [name for name in names if len(versions(name, sources)) > 1]
    if not differing:
        print("the copies agree")
        return
    if check:
        sys.exit(f"error: the copies of {', '.join(differing)} differ; run python .ci/sync.py")

    origins = {name: edited_stage(name, sources) for name in differing}
    for name, origin in origins.items():
        text = helpers(sources[origin])[name]
        for stage, source in sources.items():
            if helpers(source).get(name, text) != text:
                sources[stage] = add_needs(text, sources[origin], source.replace(helpers(source)[name], text))
                print(f"{name}: {origin} -> {stage}")
    for stage, source in sources.items():
        (ROOT / stage).write_text(source, encoding="utf-8")
    for tidy in (["check", "--select", "I,F401", "--fix"], ["format"]):
        subprocess.run([sys.executable, "-m", "ruff", *tidy, "--quiet", *STAGES], cwd=ROOT, check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--check", action="store_true")
    main(parser.parse_args().check)
