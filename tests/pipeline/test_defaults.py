"""What the shortest commands do: their target and kept steps, their price, and the user's own files."""

import io
import re
import shutil

import pytest

from experiments import pipeline
from experiments._internal.pipeline import checks, sizing


def dry_run(capsys, words):
    pipeline.main(pipeline._parse([*words.split(), "--dry-run"]))
    printed = capsys.readouterr()
    return [line for line in printed.out.splitlines() if "--reward-model" in line], printed.err


@pytest.fixture
def custom(world, tmp_path):
    return f"custom --model {world.policy} --dataset {world.pairs} --output-dir {tmp_path}/run"


def test_custom_has_a_target_and_keeps_steps_unless_a_beta_is_asked_for(custom, capsys):
    [command], _ = dry_run(capsys, custom)
    assert all(words in command for words in ("--method drgrpo", "--target-kl 0.7", "--keep-every 60"))
    commands, _ = dry_run(capsys, f"{custom} --methods drgrpo signcert --kl-coefs 0.05")
    folders = [re.search(r"seed-0/(\S+) --resume", command)[1] for command in commands]
    assert folders == ["drgrpo_beta0.05", "signcert_beta0.05_quantile0.2"] and "--target-kl" not in str(commands)
    assert not re.search("--target-kl|--keep-every", str(dry_run(capsys, "tldr-pythia-1b")[0]))


def test_fewer_steps_are_kept_on_a_full_disk(custom, capsys, monkeypatch):
    needs = []
    written = sizing.written_bytes
    monkeypatch.setattr(sizing, "written_bytes", lambda *inputs: needs.append(written(*inputs)) or needs[-1])
    dry_run(capsys, custom)
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=needs[0] - 1))
    [command], notes = dry_run(capsys, custom)
    assert "--keep-every 80" in command and "no room for each run to keep 4 steps" in notes


def test_a_judge_preset_gives_its_price_in_a_dry_run(capsys):
    curves = 2 * 41 * 64 * (4 + 1)  # two runs, each with 41 sampled steps of 64 groups
    requests = 2 * (116_722 + 3 * 512 + curves)
    assert f"at most {requests:,} requests, with up to about" in dry_run(capsys, "tldr-pythia-2.8b")[1]


@pytest.mark.slow
def test_the_price_comes_before_the_first_request_and_bounds_them_all(world, server, tmp_path, monkeypatch, capsys):
    for name, value in server.options["environment"].items():
        monkeypatch.setenv(name, value)
    words = f"custom --model {world.policy} --dataset {world.data} --gold openai:judge --output-dir {tmp_path} "
    words += "--workers 1 --set all.max_prompt_tokens=64 all.max_response_tokens=32 all.max_new_tokens=6 "
    words += "all.max_steps=1 rl.prompts_per_step=2 rl.sample_prompts=2 eval.num_prompts=4 prefs.pairs_per_prompt=1"
    with pytest.raises(SystemExit, match="nothing was sent") as refusal:
        pipeline.main(pipeline._parse([*words.split(), "--max-requests", "10"]))
    assert not server.requests
    remedy = str(refusal.value).split()[-2:]
    pipeline.main(pipeline._parse([*words.split(), *remedy]))
    assert int(remedy[1]) / 2 < server.requests <= int(remedy[1]) + 1  # one tries the judge beforehand


@pytest.mark.parametrize("is_terminal, answer", [(True, "y\n"), (True, "\n"), (False, "y\n")])
def test_a_high_price_needs_a_yes_at_the_terminal(monkeypatch, is_terminal, answer):
    monkeypatch.setattr("sys.stdin", type("Input", (io.StringIO,), {"isatty": lambda _: is_terminal})(answer))
    checks.agree(checks.Price(5000, 1), None)
    if is_terminal and answer == "y\n":
        checks.agree(checks.Price(5001, 1), None)
    else:
        with pytest.raises(SystemExit, match="add --max-requests 5001"):
            checks.agree(checks.Price(5001, 1), None)
