"""Imports run one way: from the scripts to experiments/_internal, and from there to the stages."""

import ast
import graphlib
import re

from support import ROOT, STAGES

FILES = [*ROOT.glob("*.py"), *ROOT.glob("experiments/**/*.py")]
MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in FILES}


def imported_by(path):
    names = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return names


GRAPH = {name: imported_by(path) & MODULES.keys() for name, path in MODULES.items()}


def test_no_import_points_up_or_round():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES) > 40
    for name, imported in GRAPH.items():
        if not name.startswith("experiments."):
            assert not imported, name
        elif "._internal." in name:
            assert all("._internal." in other or other in STAGES for other in imported), name


def test_no_module_uses_anothers_private_name():
    for name, path in MODULES.items():
        owners = "|".join(["rl", "stage", *(other.rpartition(".")[2] for other in GRAPH[name])])
        assert not re.findall(rf"\b(?:{owners})\._(?!internal)[a-zA-Z]\w*", path.read_text()), name
        assert not [other for other in imported_by(path) if re.search(r"^experiments.*\._(?!internal)", other)], name


def test_the_readme_of_experiments_lists_every_script():
    scripts = [path.name for path in ROOT.glob("experiments/*.py") if '__name__ == "__main__"' in path.read_text()]
    assert len(scripts) > 15 and all(f"`{name}`" in (ROOT / "experiments/README.md").read_text() for name in scripts)
