"""The stages' sizes are fixed. What does not fit goes to experiments/."""

import pytest
from support import ROOT

LINES = {"sft": 700, "train_rm": 800, "gen_prefs": 750, "eval": 850, "grpo_signcert": 1500}
ALL_LINES = 4600
ALL_CHARACTERS = 250_000  # so that packing lines gains nothing


def source(stage):
    return (ROOT / f"{stage}.py").read_bytes()


@pytest.mark.parametrize("stage", LINES)
def test_a_stage_is_within_its_lines(stage):
    assert source(stage).count(b"\n") <= LINES[stage]


def test_all_five_are_within_their_lines_and_characters():
    text = b"".join(map(source, LINES))
    assert text.count(b"\n") <= ALL_LINES
    assert len(text) <= ALL_CHARACTERS
