"""What the README says of the source, and the version that a run records."""

import re
import tomllib

from support import ROOT, STAGES, read_json

README = (ROOT / "README.md").read_text()


def test_the_method_is_shown_as_it_is_in_the_source():
    source = [line.strip() for line in (ROOT / "grpo_signcert.py").read_text().splitlines()]
    shown = README.split("```python\n")[1].split("```")[0].splitlines()
    assert len(shown) > 3 and all(any(line.startswith(x.split("  #")[0]) for line in source) for x in shown)


def test_each_scripts_size_is_right_to_the_nearest_fifty_lines():
    for name in [*STAGES, "toy_bandit"]:
        stated = int(re.search(rf"`{name}.py`.*\| ([\d,]+) \|", README)[1].replace(",", ""))
        assert abs(stated - (ROOT / f"{name}.py").read_text().count("\n")) <= 25


def test_a_run_records_the_packages_version(world, tmp_path):
    world.run("sft", tmp_path)
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert read_json(tmp_path / "args.json")["versions"]["signcert"] == version
