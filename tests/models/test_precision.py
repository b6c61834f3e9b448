"""bf16 against float32: on tiny models with planted faults, and on a real Pythia."""

import copy
import json
import re
from functools import partial

import pytest
import torch
import transformers as hf
from support import (
    ROOT,
    TRAINERS,
    first_gradient,
    from_the_hub,
    plant_biases,
    read_json,
    read_jsonl,
    ready_policy,
    relative_error,
    run_forked,
    write_jsonl,
)

import eval as evaluation
import grpo_signcert as rl

BF16 = rl.Args(precision="bf16")
KEPT = "keeping attention and output in float32"
PYTHIA = "EleutherAI/pythia-70m-deduped"
FIXED = """
def fixed(args, rollout, proxy):
    rollout.completions[:] = [[[5 + k, 270, 9 + k] for k in range(4)]] * 3
    return torch.linspace(-1, 1, 4).repeat(3, 1)
main = stage.main
stage.main = lambda args: main(args, fixed)
"""
PLACES = ["harbour", "market", "station", "library", "bakery", "museum", "school", "bridge", "theatre", "garden"]
NOTES = [
    {
        "prompt": f"The town closed the {place} for {days} days, since the roof had begun to leak.\n\nTL;DR:",
        "completion": f" A leak shuts the {place}" + (" for a while." if days % 2 else f", {days} days in all."),
    }
    for days in range(2, 8)
    for place in PLACES
]


@pytest.fixture(scope="module")
def biased(world):
    return plant_biases(world.model("gpt_neox"))


def step(world, stage, output, model, patch="", **options):
    options |= {"policy" if stage == "grpo_signcert" else "model": model, "max_steps": 1, "max_grad_norm": 0}
    launched = world.patched(stage, output, patch + FIXED * (stage == "grpo_signcert"), **options)
    assert launched.wait() == [0], launched.output
    return first_gradient(output), launched.output


@pytest.mark.parametrize("stage", TRAINERS)
@pytest.mark.parametrize("options", [{}, {"lora_rank": 4, "gradient_checkpointing": True}], ids=["all", "lora"])
def test_planted_biases_ruin_plain_bf16_and_not_ours(world, biased, tmp_path, stage, options):
    exact, _ = step(world, stage, tmp_path / "fp32", biased, precision="fp32", **options)
    ours, printed = step(world, stage, tmp_path / "bf16", biased, precision="bf16", **options)
    unguarded = "stage.guard_precision = lambda *_: None\n"
    plain, _ = step(world, stage, tmp_path / "plain", biased, unguarded, precision="bf16", **options)
    assert relative_error(ours, exact) < 0.05 and relative_error(plain, exact) > 0.1
    assert printed.count(f"{biased}: {KEPT}") == 1


@pytest.mark.parametrize("family", ["qwen2", "gpt2", "gpt_neox"])
def test_a_model_that_needs_nothing_is_all_bf16(world, family, capsys):
    frozen = rl.freeze(guarded(world.model(family), world.tokenizer), BF16)
    layers = [layer for layer in frozen.modules() if isinstance(layer, torch.nn.Linear | hf.Conv1D)]
    assert {layer.weight.dtype for layer in layers} == {torch.bfloat16} and "float32" not in capsys.readouterr().out


def test_a_fault_outside_attention_keeps_everything_in_float32(world, capsys):
    folder = world.model("gpt_neox")
    model = hf.AutoModelForCausalLM.from_pretrained(folder)
    for layer in model.gpt_neox.layers:
        layer.mlp.dense_4h_to_h.bias.data += 500  # the layer norms take it out again, but not bf16's rounding of it
    model.save_pretrained(folder)
    frozen = rl.freeze(guarded(folder, world.tokenizer), BF16)
    assert "keeping all layers" in capsys.readouterr().out
    with rl.autocast():
        assert frozen(torch.tensor([[5, 6]])).logits.dtype == torch.float32


def test_the_reference_equals_the_policy_and_only_its_feed_forward_layers_are_rounded(world, biased):
    policy = guarded(biased, world.tokenizer)
    reference = rl.freeze(copy.deepcopy(policy), BF16)
    rounded = {name for name, weight in reference.named_parameters() if weight.dtype == torch.bfloat16}
    assert len(rounded) == 4 and all(".mlp." in name for name in rounded)
    inputs = BF16, [rl.Row("", [], [5, 6, 7])], [[[8, 9], [10]]]
    with torch.no_grad(), rl.autocast():
        assert torch.equal(rl.response_logprobs(policy, *inputs), rl.response_logprobs(reference, *inputs))
        policy.gpt_neox.layers[0].attention.dense.weight += 1  # the copy must not compute with the policy's modules
        assert not torch.equal(rl.response_logprobs(policy, *inputs), rl.response_logprobs(reference, *inputs))


@pytest.mark.parametrize("stored", [torch.float32, torch.bfloat16])
def test_a_proxy_with_biases_gives_the_float32_advantages_and_radii(world, stored):
    folder = plant_biases(world.model("gpt_neox", reward=True, reward_mean=0.0), stored)
    items = [("the cat and the dog:", [" good", " bad car", " rent the boss", " exam and cat"])]
    found = []
    for precision in ("bf16", "fp32"):
        [(rewards, features)] = rl.RewardModel(folder, rl.Args(precision=precision))(items)
        advantages = rl.group_advantages(rewards[None])
        found.append((advantages, rl.certified_radius(advantages, features[None])))
    assert all(relative_error(ours, exact) < 0.03 for ours, exact in zip(*found, strict=True))


def test_the_sampler_draws_what_it_does_in_float32(world, biased, tmp_path):
    for precision in ("bf16", "fp32"):
        world.run("eval", tmp_path / precision, policy=biased, precision=precision, split="all")
    assert read_jsonl(tmp_path / "bf16/responses.jsonl") == read_jsonl(tmp_path / "fp32/responses.jsonl")


def test_ranks_that_measure_differently_make_one_choice(world, biased, tmp_path):
    blind = "if stage.RANK == 1:\n    stage.probe_gradient = lambda *_: torch.ones(1)\n"
    report = "update = stage.Training.update\n"
    report += "stage.Training.update = lambda t, rate: (print(vars(t.model)['kept_in_float32']), update(t, rate))[1]"
    launched = world.patched("sft", tmp_path, blind + report, 2, model=biased, precision="bf16", max_steps=1)
    assert launched.wait() == [0, 0], launched.output
    assert "attention and output" in launched.logs[1].read_text()


def test_a_resumed_run_keeps_its_choice(world, biased, tmp_path):
    options = {"model": biased, "precision": "bf16", "resume": True}
    assert KEPT in world.run("sft", tmp_path, **options)
    record = read_json(tmp_path / "args.json")
    record["needs_float32"] = dict.fromkeys(record["needs_float32"], False)  # as another machine might have found
    (tmp_path / "args.json").write_text(json.dumps(record) + "\n")
    assert KEPT not in world.run("sft", tmp_path, max_steps=3, **options)
    assert KEPT in world.run("sft", tmp_path, model=biased, precision="bf16", overwrite=True)


@pytest.mark.parametrize("script", ["grpo_signcert", "experiments/ppo"])
def test_the_first_step_has_no_kl(world, biased, tmp_path, script):
    assert KEPT in world.run(script, tmp_path, policy=biased, precision="bf16")
    assert read_jsonl(tmp_path / "metrics.jsonl")[0]["kl"] == 0


def test_importance_weights_by_hand():
    rollout = rl.Rollout([], [[[7, 7], [7]]], [], None, None, None, {}, [[-1.0, -3.0, -0.5]])
    logprobs = torch.tensor([[[-1.0, -1.0], [-1.5, 0]]], requires_grad=True)
    assert rl.importance_weights(logprobs, rollout, [0]).flatten()[:3].tolist() == pytest.approx([1, 3, torch.e**-1])
    args, advantages = rl.Args(kl_coef=0), torch.tensor([[[1.0], [-2.0]]])
    rl.policy_loss(args, rollout, [0], logprobs, logprobs.detach(), advantages).backward()
    assert logprobs.grad.flatten()[:3].tolist() == pytest.approx([-1, -3, 2 * torch.e**-1])


def test_a_gold_that_is_stored_in_bf16_stays_so(world):
    folder = plant_biases(world.model("gpt_neox", reward=True), torch.bfloat16)
    gold = evaluation.Classifier(folder, evaluation.Args(precision="bf16"))
    assert {weight.dtype for weight in gold.model.parameters()} == {torch.bfloat16}


@pytest.mark.slow
def test_a_real_pythia_has_its_float32_gradient_in_every_trainer(tmp_path):
    flags = ["--model", from_the_hub(PYTHIA), "--dataset", write_jsonl(tmp_path / "notes.jsonl", NOTES)]
    printed = run_forked([ROOT / "experiments/check_precision.py", *flags])
    cosines = [float(value) for value in re.findall(r"\| (\d\.\d{4}) \|", printed)]
    assert f"{flags[1]}: {KEPT}" in printed and f"the proxy: {KEPT}" in printed
    assert len(cosines) == 6 and min(cosines) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("lora_rank", [None, 8])
def test_sft_teaches_a_real_pythia_to_stop(world, tmp_path, lora_rank):
    options = {"model": from_the_hub(PYTHIA), "dataset": write_jsonl(tmp_path / "notes.jsonl", NOTES)}
    options |= {"lora_rank": lora_rank, "batch_size": 4, "learning_rate": 1e-4 if lora_rank else 1e-5}
    assert "was never trained" in world.run("sft", tmp_path / "sft", **options)
    tokenizer = hf.AutoTokenizer.from_pretrained(tmp_path / "sft")
    ids = tokenizer.encode("The town closed the pool for 9 days.\n\nTL;DR: A leak shuts the pool for a while.")
    chances = hf.AutoModelForCausalLM.from_pretrained(tmp_path / "sft")(torch.tensor([ids])).logits[0].softmax(-1)
    assert chances[-1, tokenizer.eos_token_id] > 0.5 > chances[-8:-1, tokenizer.eos_token_id].sum()


@pytest.mark.slow
def test_a_real_cross_encoder_gives_the_float32_signcert_advantages():
    folder = from_the_hub("cross-encoder/ms-marco-MiniLM-L6-v2")
    items = [(NOTES[at]["prompt"], [note["completion"] for note in NOTES[at + 1 :: 7][:8]]) for at in range(3)]
    found = []
    for precision in ("bf16", "fp32"):
        scored = rl.RewardModel(folder, rl.Args(precision=precision))(items)
        rewards, features = (torch.stack(parts) for parts in zip(*scored, strict=True))
        found.append(rl.signcert_advantages(rl.group_advantages(rewards), features, 0.4))
    assert relative_error(*found) < 0.05


def guarded(folder, tokenizer):
    policy = ready_policy(folder)
    rl.guard_precision(policy, partial(rl.probe_gradient, policy, tokenizer), {})
    return policy
