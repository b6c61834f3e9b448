"""The estimate of memory, its advice, and the message when memory runs out."""

from pathlib import Path

import pytest
import torch
from support import ROOT, TRAINERS, Launched

import grpo_signcert as rl
from experiments import memory, pipeline
from experiments.presets import PYTHIA, QWEN, SKYWORK


def test_the_presets_models_have_their_published_sizes():
    published = {PYTHIA("410m"): 405_334_016, PYTHIA("1b"): 1_011_781_632, PYTHIA("2.8b"): 2_775_208_960}
    published |= {QWEN("1.5B"): 1_543_714_304, QWEN("3B"): 3_085_938_688, SKYWORK: 8_030_261_248}
    assert {name: memory._size_of(name, False).parameters(with_head=True) for name in published} == published


@pytest.mark.parametrize("family", ["qwen2", "gpt2", "gpt_neox"])
def test_the_counts_equal_the_live_tensors(world, family):
    folder = world.model(family)
    policy, size = rl.load_policy(folder, world.tokenizer), memory._size_of(folder, False)
    assert size.parameters(with_head=True) == policy.num_parameters()
    reference = rl._split_off_reference(rl.Args(lora_rank=3, precision="bf16"), policy)
    assert size.frozen(2, with_head=True) == sum(parameter.nbytes for parameter in reference.parameters())
    assert 3 * size.sides == sum(parameter.numel() for parameter in rl._trained(policy).values())


@pytest.mark.parametrize("family", ["qwen2", "gpt_neox"])
@pytest.mark.parametrize("lora_rank", [None, 2])
def test_the_activations_are_near_what_autograd_keeps(world, family, lora_rank):
    folder = world.model(family, hidden_size=128, intermediate_size=512)
    args = rl.Args(lora_rank=lora_rank, precision="bf16", micro_batch_size=1, max_prompt_tokens=128)
    policy = rl.load_policy(folder, world.tokenizer)
    rl._split_off_reference(args, policy)
    rl.can_share_prompt(policy)
    shapes = {tuple(sorted(parameter.shape)) for parameter in policy.parameters()}
    kept = {}

    def note(tensor):
        if tuple(sorted(tensor.shape)) not in shapes:
            kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda _: None), rl.autocast(args):
        rl.final_states(policy, [[[5] * 128 + [k] * 50 for k in range(8)]], [50] * 8)
    estimate, _ = memory._activations(memory._size_of(folder, False), args, 2, 8, 50)
    assert 0.7 < estimate / sum(storage.nbytes() for storage in kept.values()) < 1.7


def test_a_warning_names_flags_that_then_fit(monkeypatch, capsys):
    monkeypatch.setattr(memory, "_this_machine", lambda ranks: memory._Machine(24e9))
    inputs = {"model": QWEN("1.5B"), "dataset": "pairs.jsonl", "dry_run": True}
    pipeline.main(pipeline.Args("custom", **inputs))
    warnings = [line for line in capsys.readouterr().err.splitlines() if line.startswith("warning")]
    assert len(warnings) == 3 and all("With --lora-rank 16 it would need" in line for line in warnings)
    pipeline.main(pipeline.Args("custom", lora_rank=16, **inputs))
    printed = capsys.readouterr()
    assert "grpo_signcert.py" in printed.err and "warning" not in printed.err
    assert [line.count("--lora-rank 16") for line in printed.out.splitlines()] == [1] * 4
    assert [line.split("--learning-rate ")[1].split()[0] for line in printed.out.splitlines()][1:3] == [
        "0.0001",
        "1e-05",
    ]


def test_the_docs_table_is_the_functions():
    assert memory._table() in (ROOT / "docs/scaling.md").read_text()


@pytest.mark.parametrize("stage", TRAINERS)
def test_running_out_of_memory_on_one_rank_gives_one_message_and_ends_the_job(world, tmp_path, stage):
    wrapper = Path(tmp_path, "wrapper.py")
    wrapper.write_text(
        f"import sys, torch\nsys.path.insert(0, {str(ROOT)!r})\nimport {stage} as stage\n"
        "if stage.RANK == 1:\n    stage.Training.update = lambda *_: torch.empty(2**50)\n"
        "stage.launch(stage.main, stage.Args, '')\n"
    )
    launched = Launched([wrapper, *world.command(stage, tmp_path / "out")[1:]], ranks=2)
    assert launched.wait() == [1, 1]
    [message] = launched.logs[1].read_text().splitlines()
    assert all(word in message for word in ("out of memory", "--gradient-checkpointing", "--lora-rank"))
