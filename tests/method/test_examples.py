"""The files in examples/, and the code in the docs."""

import sys

import pytest
from support import ROOT, read_jsonl, shell, write_jsonl

import grpo_signcert as rl
from examples import gold
from experiments._internal import forms


def test_the_example_gold_and_converter(tmp_path):
    assert gold.score(["The cat sat"] * 2, [" the cat", " cat cat dog"]) == [1.0, -0.5]
    records = [{"article": f"A {index}", "highlights": "B" * (index > 0)} for index in range(3)]
    source, convert = write_jsonl(tmp_path / "news.jsonl", records), f"{ROOT}/examples/convert.py:convert"
    rows, _ = forms.load_rows(str(source), "all", "example", convert)
    assert rows == [rl.Row(f"A {index}\n\nTL;DR:", [" B"]) for index in (1, 2)]


def test_the_documented_advantage_step_runs(world, tmp_path):
    pytest.importorskip("signcert", reason="needs the package installed, as run.sh does")
    snippet = (ROOT / "docs/baselines.md").read_text().split("```python\n")[1].split("```")[0]
    (tmp_path / "mine.py").write_text(snippet)
    shell([sys.executable, "mine.py", *world.command("grpo_signcert", "out")[1:]], cwd=tmp_path)
    assert all(row["signal_kept"] != 1 for row in read_jsonl(tmp_path / "out/metrics.jsonl"))
