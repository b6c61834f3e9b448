"""The jobs that a preset and its sweeps plan."""

import importlib
import re
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import tyro
from support import ROOT, read_json
from torch.distributed.run import get_args_parser

from experiments import pipeline
from experiments._internal.pipeline import methods, presets


def parsed_commands(capsys, *words):
    pipeline.main(tyro.cli(pipeline.Args, args=[*words, "--dry-run", "--nproc", "8"]))
    commands = []
    for line in map(shlex.split, re.sub(r"\$\(cat .*?\)", "0.5", capsys.readouterr().out).splitlines()):
        index = next(index for index, word in enumerate(line) if word.endswith(".py"))
        module = ".".join(Path(line[index]).relative_to(ROOT).with_suffix("").parts)
        commands.append((module, tyro.cli(importlib.import_module(module).Args, args=line[index + 1 :])))
    return commands


SKYWORK, JUDGE = "Skywork/Skywork-Reward-Llama-3.1-8B-v0.2", "openai:gpt-5.6-luna"


@pytest.mark.parametrize(
    "preset, model, gold, pairs, tokens, beta, quantile, steps",
    [
        ("tldr-pythia-1b", "EleutherAI/pythia-1b-deduped", SKYWORK, 1, 53, 0.01, 0.4, 2000),
        ("tldr-pythia-2.8b", "EleutherAI/pythia-2.8b-deduped", JUDGE, 1, 53, 0.005, 0.2, 2000),
        ("tldr-qwen-1.5b", "Qwen/Qwen2.5-1.5B", SKYWORK, 1, 63, 0.1, 0.1, 500),
        ("tldr-qwen-3b", "Qwen/Qwen2.5-3B", JUDGE, 1, 63, 0.01, 0.25, 500),
        ("alpaca-qwen-1.5b", "Qwen/Qwen2.5-1.5B", SKYWORK, 3, 128, 0.01, 0.5, 500),
        ("alpaca-qwen-3b", "Qwen/Qwen2.5-3B", JUDGE, 3, 128, 0.1, 0.25, 500),
    ],
)
def test_presets_carry_the_papers_values(capsys, preset, model, gold, pairs, tokens, beta, quantile, steps):
    stages = dict(parsed_commands(capsys, preset))
    sft, prefs, rm, rl, evaluation = (
        stages[name] for name in ("sft", "gen_prefs", "train_rm", "grpo_signcert", "eval")
    )
    assert (sft.model, sft.learning_rate, sft.batch_size, sft.epochs) == (model, 3e-6, 128, 1)
    assert (prefs.gold, evaluation.gold, prefs.pairs_per_prompt, evaluation.num_prompts) == (gold, gold, pairs, 512)
    assert (rm.learning_rate, rm.warmup_ratio, rm.weight_decay, rm.epochs) == (2e-5, 0.03, 0.1, pairs)
    assert (rl.kl_coef, rl.quantile, rl.max_steps, rl.method) == (beta, quantile, steps, "signcert")
    assert (rl.prompts_per_step, rl.group_size, rl.learning_rate, rl.temperature) == (32, 8, 1e-6, 1)
    assert prefs.max_new_tokens == rl.max_new_tokens == evaluation.max_new_tokens == tokens
    assert all(preset.split("-")[0] in stage.dataset for stage in (sft, prefs, rl, evaluation))


@pytest.mark.parametrize("preset", ["demo", "tldr-qwen-3b", "tldr-pythia-410m"])
def test_every_method_parses(capsys, preset):
    commands = parsed_commands(capsys, preset, "--methods", *methods.ours())
    assert sum(hasattr(args, "method") for _, args in commands) == len(methods.ours())


def test_torchrun_passes_every_flag_on(capsys):
    """It refuses a script's flag that abbreviates two of its own, as --n would."""
    for script, args in parsed_commands(capsys, "tldr-pythia-1b", "--methods", *methods.ours()):
        flags = ["--" + name.replace("_", "-") for name in vars(args)]
        assert get_args_parser().parse_args([script, *flags]).training_script_args == flags


def test_sweeps_share_their_early_stages(capsys):
    sweep = "tldr-pythia-1b --seeds 0 1 --kl-coefs 0 0.1 --quantiles 0.1 0.2 0.3 --pairs-per-prompt 1 5"
    names = [name for name, _ in parsed_commands(capsys, *sweep.split())]
    counts = [names.count(name) for name in ("sft", "gen_prefs", "train_rm", "grpo_signcert", "eval")]
    assert counts == [2, 4, 4, 4 * (2 + 6), 32 + 2]


@pytest.mark.slow
def test_the_pipeline_runs_skips_what_is_finished_and_stops_at_a_failure(tmp_path, monkeypatch, capsys):
    demo = presets.DEMO
    small = {"sft": {**demo.sft, "max_steps": 20}, "prefs": {**demo.prefs, "num_prompts": 100}}
    small = replace(demo, **small, rl={**demo.rl, "max_steps": 2})
    args = pipeline.Args(output_dir=tmp_path, methods=("drgrpo", "uwo", "grpo", "reinforce"), workers=1)
    monkeypatch.setitem(presets.PRESETS, "demo", replace(small, rm={**demo.rm, "batch_size": 0}))
    monkeypatch.setattr(pipeline.checks, "check_values", lambda *_: None)  # so that the fault reaches its stage
    with pytest.raises(SystemExit, match="train_rm.py failed.*batch_size"):
        pipeline.main(args)
    assert not list(tmp_path.glob("*/*/drgrpo*"))

    monkeypatch.setitem(presets.PRESETS, "demo", small)
    pipeline.main(args)
    assert "11 jobs to run, 4 already finished" in capsys.readouterr().out
    win_rate = read_json(next(tmp_path.glob("*/*/drgrpo*/eval/eval.json")))["win_rate"]
    assert re.search(rf"Dr.GRPO, β 0.01 +\| 1 +\| {100 * win_rate:.1f} ", (tmp_path / "win_rates.md").read_text())
    assert (tmp_path / "curves.png").stat().st_size > 10_000
    pipeline.main(args)
    assert "0 jobs to run" in capsys.readouterr().out

    shutil.rmtree(tmp_path / "seed-0/sft")  # what was built on the old SFT model must not be reused
    monkeypatch.setitem(presets.PRESETS, "demo", replace(small, sft={**demo.sft, "max_steps": 21}))
    with pytest.raises(SystemExit, match="prefs was made with other arguments"):
        pipeline.main(args)


def test_a_column_of_the_papers_table_states_its_gpu_hours(capsys):
    words = "tldr-pythia-1b --methods drgrpo uwo bspo advpo signcert --seeds 0 1 2 --dry-run"
    pipeline.main(tyro.cli(pipeline.Args, args=words.split()))
    hours = 3 * 2000 * (7.54 + 7.48 + 9.92 + 10.93 + 7.47) * 8 / 3600
    assert f"15 RL runs of its methods take {hours:.0f} H100 hours" in capsys.readouterr().err
