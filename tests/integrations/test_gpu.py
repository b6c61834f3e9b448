"""The CUDA branches. On a GPU node: SIGNCERT_TEST_GPU=1 ./run.sh test -n 0 tests/integrations/test_gpu.py"""

import importlib.util
import sys

import pytest
import torch
from support import (
    ROOT,
    STAGES,
    TRAINERS,
    first_gradient,
    make_tokenizer,
    plant_biases,
    read_json,
    read_jsonl,
    relative_error,
    shell,
    torchrun,
    weights,
    write_jsonl,
)

from experiments._internal.pipeline import sizing
from experiments._internal.pipeline.job import Job

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU and SIGNCERT_TEST_GPU=1")
needs_vllm = pytest.mark.skipif(not importlib.util.find_spec("vllm"), reason="vLLM is not installed")
RANKS = min(torch.cuda.device_count(), 2)
WIDE = {"hidden_size": 256, "max_position_embeddings": 512}
MEASURED = """
import sys, torch
sys.path.insert(0, {root!r})
import grpo_signcert as rl
rl.launch(rl.main, rl.Args, "")
print("peak", torch.cuda.max_memory_allocated())
"""


def torch_engine(stage):
    """For comparing with a CPU run, whose samples vLLM's would not equal."""
    return {} if stage in ("sft", "train_rm") else {"engine": "torch"}


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_runs_in_bf16(world, tmp_path, stage):
    """With the engine that auto takes."""
    policy = {} if stage in ("sft", "train_rm") else {"policy": world.model("gpt_neox", **WIDE)}
    printed = shell([*torchrun(RANKS), *world.command(stage, tmp_path, **policy)])
    assert ("sampling with vLLM" in printed) == bool(policy and importlib.util.find_spec("vllm"))
    if stage in TRAINERS:
        assert all(tensor.dtype == torch.float32 and tensor.isfinite().all() for tensor in weights(tmp_path).values())
    else:
        assert read_json(tmp_path / ("eval.json" if stage == "eval" else "summary.json"))["num_prompts"] in (4, 36)


@pytest.mark.parametrize("stage", TRAINERS)
def test_nccl_ranks_give_the_cpu_gradient_and_resume(world, tmp_path, stage):
    options = {"max_steps": 1, "precision": "fp32", **torch_engine(stage)}
    shell([*torchrun(RANKS), *world.command(stage, tmp_path / "gpu", **options)])
    shell(["env", "CUDA_VISIBLE_DEVICES=", sys.executable, *world.command(stage, tmp_path / "cpu", **options)])
    assert relative_error(first_gradient(tmp_path / "gpu"), first_gradient(tmp_path / "cpu")) < 1e-3
    shell([sys.executable, *world.command(stage, tmp_path / "gpu", resume=True, **{**options, "max_steps": 2})])
    assert [row["step"] for row in read_jsonl(tmp_path / "gpu/metrics.jsonl")] == [1, 2]


@pytest.mark.parametrize("stage", TRAINERS)
def test_lora_trains_in_bf16_resumes_on_one_rank_and_merges_in_float32(world, tmp_path, stage):
    """With the engine that auto takes, whose check of the log-probabilities would stop the run."""
    base = world.model("qwen2", **WIDE)
    options = {"policy" if stage == "grpo_signcert" else "model": base, "lora_rank": 4, "resume": True}
    shell([*torchrun(RANKS), *world.command(stage, tmp_path, **options)])
    shell([sys.executable, *world.command(stage, tmp_path, max_steps=3, **options)])
    merged, original = weights(tmp_path), weights(base)
    changed = [name for name in original if not torch.equal(merged[name], original[name])]
    assert len(changed) == 14 and all(name.endswith("_proj.weight") for name in changed)
    assert all(merged[name].dtype == torch.float32 and merged[name].isfinite().all() for name in changed)


@needs_vllm
@pytest.mark.parametrize("family", ["qwen2", "gpt_neox"])
def test_the_engine_follows_the_weights_through_sleep_and_frees_its_memory(world, family):
    assert "all checks passed" in shell(
        [sys.executable, ROOT / "tests/integrations/engine_checks.py", world.model(family, **WIDE), 0.7]
    )


@needs_vllm
@pytest.mark.parametrize("family", ["qwen2", "gpt_neox"])
def test_auto_takes_vllm_and_stays_in_step_in_bf16(world, tmp_path, family):
    command = world.command("grpo_signcert", tmp_path, policy=world.model(family, **WIDE), max_steps=8)
    assert "sampling with vLLM" in shell([*torchrun(RANKS), *command])
    assert max(row["logprob_gap"] for row in read_jsonl(tmp_path / "metrics.jsonl")) < 0.1


@pytest.mark.parametrize("stage", ["sft", "train_rm"])
def test_bf16_with_tf32_has_the_float32_gradient_despite_large_biases(world, tmp_path, stage):
    options = {"model": plant_biases(world.model("gpt_neox")), "max_steps": 1}
    for precision in ("bf16", "fp32"):
        shell([sys.executable, *world.command(stage, tmp_path / precision, precision=precision, **options)])
    error = relative_error(first_gradient(tmp_path / "bf16"), first_gradient(tmp_path / "fp32"))
    assert error < 0.05  # test_precision.py shows that unguarded bf16 is over 0.1


def test_the_estimate_covers_a_step_of_a_model_of_pythia_1bs_shape(world, tmp_path):
    """Run with -s to see the step time and the peak memory. The weights are random, so nothing is downloaded."""
    shape = {"hidden_size": 2048, "num_hidden_layers": 16, "num_attention_heads": 8, "intermediate_size": 8192}
    shape |= {"max_position_embeddings": 2048, "initializer_range": 0.02}
    tokenizer = make_tokenizer()
    tokenizer.add_tokens([f"<{index}>" for index in range(50_277 - len(tokenizer))])
    models = {"policy": world.model("gpt_neox", False, tokenizer, **shape)}
    models["reward_model"] = world.model("gpt_neox", True, tokenizer, reward_mean=0.0, **shape)
    data = write_jsonl(tmp_path / "rows.jsonl", [{"prompt": f"{index}" + " cat" * 350} for index in range(64)])
    flags = {**models, "max_prompt_tokens": 360, "max_new_tokens": 53, "prompts_per_step": 32, "group_size": 8}
    flags |= {"max_steps": 4, "sample_every": 4, "learning_rate": 1e-6, "engine": "torch"}
    script = tmp_path / "measured.py"
    script.write_text(MEASURED.format(root=str(ROOT)))
    printed = shell(
        [sys.executable, script, *world.command("grpo_signcert", tmp_path / "out", dataset=data, **flags)[1:]]
    )
    peak = int(printed.rpartition("peak ")[2])
    expected = sizing.peak(Job("grpo_signcert.py", tmp_path, flags), sizing.this_machine(1))
    seconds = read_jsonl(tmp_path / "out/metrics.jsonl")[-1]["time_step"]
    print(f"a step takes {seconds:.1f} s and {peak / 1e9:.1f} GB, estimated {expected / 1e9:.1f} GB")
    assert peak < expected
