"""--lora-rank: what is trained, what is saved, and what the merged model computes."""

import copy
import shutil
import sys
from pathlib import Path

import pytest
import torch
import transformers as hf
from safetensors.torch import load_file
from support import EOS, ROOT, TRAINERS, read_json, read_jsonl, shell, weights, write_jsonl

from experiments._internal.data.rows import load_rows

import grpo_signcert as rl

IDS = torch.tensor([[0, 5, 9, 270, 7]])


def saved_tensors(folder):
    return {key: value for path in folder.glob("checkpoint-*/*.safetensors") for key, value in load_file(path).items()}


@pytest.mark.parametrize("stage", TRAINERS)
def test_checkpoints_hold_only_what_is_trained_and_resume_on_any_ranks(world, tmp_path, stage):
    options = {"lora_rank": 2, "resume": True, "max_steps": 4, "gradient_checkpointing": True}
    world.run(stage, tmp_path / "whole", **options)
    patch = "log = stage.Training.log\n"
    patch += "stage.Training.log = lambda t, m: (log(t, m), t.step == 2 and os.kill(os.getpid(), signal.SIGTERM))"
    assert world.patched(stage, tmp_path / "one", patch, **options).wait() == [143]
    names = {key.partition("/")[0] for key in saved_tensors(tmp_path / "one")}
    assert {name for name in names if "lora_" not in name} == ({"score.weight"} if stage == "train_rm" else set())
    assert sum("lora_" in name for name in names) == 2 * 4 * 2  # layers, their matrices, and A and B

    shutil.copytree(tmp_path / "one", tmp_path / "two")
    world.run(stage, tmp_path / "one", **options)
    world.run(stage, tmp_path / "two", ranks=2, **options)
    torch.testing.assert_close(weights(tmp_path / "one"), weights(tmp_path / "whole"), atol=0, rtol=0)
    torch.testing.assert_close(weights(tmp_path / "two"), weights(tmp_path / "whole"), atol=1e-4, rtol=0)
    assert "lora_rank" in world.refusal(stage, tmp_path / "one", **options | {"lora_rank": 4})


@pytest.mark.parametrize("family", ["qwen2", "gpt2"])
def test_a_bf16_run_merges_into_the_original_float32_weights(world, tmp_path, family):
    base = world.model(family)
    world.run("sft", tmp_path, model=base, lora_rank=4, precision="bf16")
    adapters, merged = saved_tensors(tmp_path), weights(tmp_path)
    expected = weights(base)
    for key in (key for key in adapters if key.endswith("lora_A.default.weight/weight")):
        change = 32 / 4 * adapters[key.replace("lora_A", "lora_B")] @ adapters[key]
        assert change.abs().max() > 1e-4
        expected[key.partition("lora_A")[0] + "weight"] += change.T if family == "gpt2" else change
    torch.testing.assert_close(merged, expected, atol=1e-7, rtol=0)


@pytest.mark.parametrize("family", ["gpt_neox", "qwen2", "gpt2", "gemma3", "qwen3_moe", "phimoe", "falcon_h1"])
def test_the_reference_is_the_base_and_the_merged_model_is_the_policy(world, tmp_path, family):
    policy = rl.load_policy(world.model(family), world.tokenizer)
    before = copy.deepcopy(policy)(IDS).logits
    rl.add_lora(policy, rl.Args(lora_rank=2))
    reference = rl.frozen_copy(rl.Args(lora_rank=2), policy)
    shared = {weight.data_ptr() for weight in policy.parameters()}
    assert all(weight.data_ptr() in shared for name, weight in reference.named_parameters() if "lora_" not in name)
    for parameter in rl.trained(policy).values():
        parameter.data.normal_(std=0.05)
    torch.testing.assert_close(reference(IDS).logits, before)
    policy.save_pretrained(tmp_path, state_dict=dict(rl.merged_weights(policy)))
    merged = hf.AutoModelForCausalLM.from_pretrained(tmp_path)
    torch.testing.assert_close(merged(IDS).logits, policy(IDS).logits, atol=1e-4, rtol=0)
    assert not torch.allclose(policy(IDS).logits, before, atol=1e-2)


@pytest.mark.parametrize("family, lm_loss_coef", [("qwen2", 0.1), ("gemma4", None)])
def test_a_merged_reward_model_scores_as_it_did_in_training(world, tmp_path, family, lm_loss_coef):
    world.run("train_rm", tmp_path, model=world.model(family), lora_rank=2, lm_loss_coef=lm_loss_coef)
    _, held_out = load_rows(str(world.pairs), "train", "pair")
    scored = rl.RewardModel(str(tmp_path), rl.Args())([(row.prompt, row.responses) for row in held_out])
    loss = -torch.stack([torch.nn.functional.logsigmoid(rewards[0] - rewards[1]) for rewards, _ in scored]).mean()
    assert loss.item() == pytest.approx(read_json(tmp_path / "summary.json")["held_out_loss"], abs=1e-4)
    if lm_loss_coef:
        assert not hf.AutoModelForCausalLM.from_pretrained(tmp_path, output_loading_info=True)[1]["missing_keys"]


def test_sft_learns_and_nothing_imports_peft_unasked(world, tmp_path):
    world.run("sft", tmp_path, lora_rank=4, max_steps=20, learning_rate=1e-2)
    metrics = read_jsonl(tmp_path / "metrics.jsonl")
    assert metrics[-1]["loss"] < metrics[0]["loss"] - 0.5
    code = f"import sys, eval; eval.load_policy({str(tmp_path)!r}, eval.load_tokenizer({str(tmp_path)!r}))"
    assert shell([sys.executable, "-c", f"{code}; print('peft' in sys.modules)"], cwd=ROOT).endswith("False\n")


@pytest.mark.parametrize("stage", TRAINERS)
def test_the_result_is_the_loaded_weights_plus_the_adapter_whatever_becomes_of_their_folder(world, tmp_path, stage):
    source = "policy" if stage == "grpo_signcert" else "model"
    options = {source: shutil.copytree(world.policy, tmp_path / "start"), "lora_rank": 2, "precision": "bf16"}
    world.run(stage, tmp_path / "usual", **options)
    other = Path(world.model("gpt_neox", seed=1), "model.safetensors")
    paths = str(other), str(tmp_path / "start/model.safetensors")  # written in place, under any memory map
    patch = "import shutil\nlog = stage.Training.log\n"
    patch += f"stage.Training.log = lambda t, m: (log(t, m), shutil.copyfile(*{paths}))"
    assert world.patched(stage, tmp_path / "replaced", patch, **options).wait() == [0]
    torch.testing.assert_close(weights(tmp_path / "replaced"), weights(tmp_path / "usual"), atol=0, rtol=0)


@pytest.mark.parametrize("family", ["qwen3_moe", "phimoe", "falcon_h1"])
def test_a_mixture_trains_and_says_that_its_experts_do_not(world, tmp_path, family):
    printed = world.run("sft", tmp_path, model=world.model(family), lora_rank=2)
    assert "and no experts" in printed
    assert read_jsonl(tmp_path / "metrics.jsonl")[0]["grad_norm"] > 0


@pytest.mark.parametrize("family", ["llama", "qwen2"])  # the second ties its embeddings
def test_lora_learns_an_end_token_whose_row_was_never_trained(world, tmp_path, family):
    base = world.model(family, initializer_range=0.3)
    model = hf.AutoModelForCausalLM.from_pretrained(base)
    table = model.get_output_embeddings().weight.data
    table[[EOS, -1, -2]] = 0.1 * table[-1]  # as in a released base model: small, and like the spare rows
    model.save_pretrained(base)
    data = write_jsonl(tmp_path / "data.jsonl", [{**row, "completion": " good dog"} for row in world.rows])
    options = {"model": base, "dataset": data, "lora_rank": 4, "learning_rate": 1e-2, "max_steps": 60}
    assert "was never trained" in world.run("sft", tmp_path / "out", **options)
    ids = torch.tensor([world.tokenizer.encode("7 the cat: good dog")])
    assert hf.AutoModelForCausalLM.from_pretrained(tmp_path / "out")(ids).logits[0, -1].softmax(-1)[EOS] > 0.5
