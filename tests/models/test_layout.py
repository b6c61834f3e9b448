"""The shared-prompt layout, the sampler and the reward model, against one plain sequence at a time."""

import copy
import random

import numpy as np
import pytest
import torch
import transformers as hf
from support import (
    BOS,
    EOS,
    TURN,
    flat_gradient,
    make_config,
    make_tokenizer,
    plain_logprobs,
    ready_policy,
    relative_error,
)
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

import grpo_signcert as rl
import train_rm

SHARED = ["gpt_neox", "qwen2", "llama", "gpt2", "qwen3", "mistral", "qwen3_moe", "olmo2", "smollm3", "phi3"]
SHARED += ["gemma3", "gemma4"]
families = pytest.mark.parametrize("family", [*SHARED, "gemma2", "qwen3_5", "bloom"])


def ragged():
    rng = random.Random(0)
    rows = [rl.Row("", [], [rng.randrange(200) for _ in range(size)]) for size in (9, 1, 17)]
    rows[0].prompt_ids[4] = EOS
    groups = [[[rng.randrange(200) for _ in range(size)] + [EOS] for size in (0, 7, 3)] for _ in rows]
    groups[1] = [groups[1][1]] * 3  # identical responses
    groups[2] = [[5, 6, *response] for response in groups[2]]  # a common start
    return rows, groups


def make_sampler(world, folder, is_shared=True, **changes):
    policy = ready_policy(folder, length=60)
    policy.shares_up_to *= is_shared
    return rl.Sampler(rl.Args(**{"max_new_tokens": 8, "micro_batch_size": 1, **changes}), policy, world.tokenizer)


def draw(sampler, requests, n):
    sampler.args.group_size = n
    return [group for group, _ in sampler(requests)]


def logprobs_of(model, rows, groups, temperature=1.0, size=None, **flags):
    """Without the zeros after each end."""
    table = rl.response_logprobs(model, rl.Args(temperature=temperature, **flags), rows, groups, size).flatten(0, 1)
    return torch.cat([values[: len(ids)] for values, ids in zip(table, sum(groups, []), strict=True)])


def count_tokens(model):
    counts = []
    model.get_input_embeddings().register_forward_pre_hook(lambda _, inputs: counts.append(inputs[0].numel()))
    return counts


@families
def test_logprobs_and_gradients_equal_the_plain_layout(world, family):
    model, (rows, groups) = ready_policy(world.model(family), length=60), ragged()
    assert bool(model.shares_up_to) == (family in SHARED)
    twin = copy.deepcopy(model)
    ours = logprobs_of(model, rows, groups, 0.7, 250)
    pairs = [(row.prompt_ids, response) for row, group in zip(rows, groups, strict=True) for response in group]
    plain = torch.cat([plain_logprobs(twin, *pair, 0.7, 250) for pair in pairs])
    assert_close(ours, plain, atol=1e-5, rtol=1e-5)
    for logprobs in (ours, plain):
        (logprobs * torch.linspace(-1, 1, len(plain))).sum().backward()
    assert relative_error(flat_gradient(model), flat_gradient(twin)) < 1e-5


@families
def test_pair_rewards_and_gradients_equal_the_plain_layout(world, family):
    args, (rows, groups) = train_rm.Args(model=world.model(family)), ragged()
    model = train_rm.load_reward_model(args, world.tokenizer, {})
    twin, pairs = copy.deepcopy(model), [(row.prompt_ids, group[:2]) for row, group in zip(rows, groups, strict=True)]
    twin.config.get_text_config().pad_token_id = 250  # Gemma 4's wrapper needs one
    model.is_shared = train_rm.can_share(model, pairs)
    assert model.is_shared == (family in SHARED)
    plain = torch.cat([twin(torch.tensor([prompt + ids])).logits for prompt, both in pairs for ids in both]).view(-1, 2)
    ours, _ = train_rm.score_pairs(args, model, pairs, backward=True)
    assert_close(ours.sort(0).values, plain.sort(0).values, atol=1e-5, rtol=1e-5)
    (-torch.nn.functional.logsigmoid(plain[:, 0] - plain[:, 1]).mean()).backward()
    assert relative_error(flat_gradient(model), flat_gradient(twin)) < 1e-4


def test_a_window_is_shared_only_if_the_longest_sequence_fits_it(world, capsys):
    folder = world.model("mistral", sliding_window=20)
    for length, tokens, layout in ((19, 19 + 2, "shared-prompt"), (30, 2 * 31, "plain")):
        model = ready_policy(folder, length=length + 1)
        row, counts = rl.Row("", [], list(range(3, 3 + length))), count_tokens(model)
        ours = logprobs_of(model, [row], [[[5, 6], [7, 8]]])
        assert counts == [tokens] and f"{layout} layout" in capsys.readouterr().out
        assert_close(ours, torch.cat([plain_logprobs(model, row.prompt_ids, ids) for ids in ([5, 6], [7, 8])]))


@pytest.mark.parametrize("family", [*SHARED, "gemma2", "qwen3_5", "bloom", "falcon_h1", "lfm2"])
@pytest.mark.parametrize("is_shared, temperature", [(True, 0.6), (False, 0.6), (False, 0.0)])
def test_sampler_equals_decoding_without_a_cache(world, family, is_shared, temperature):
    sampler, (rows, _) = make_sampler(world, world.model(family), is_shared, temperature=temperature), ragged()
    sampler.stop_ids[:] = range(40)  # so that responses end at different steps
    groups = draw(sampler, [(row, seed) for seed, row in enumerate(rows)], n=3)
    for seed, row in enumerate(rows):
        for response, draws in zip(groups[seed], np.random.default_rng(seed).random((3, 8), np.float32), strict=True):
            expected = []
            while len(expected) < 8 and not (expected and expected[-1] < 40):
                logits = sampler.policy(torch.tensor([row.prompt_ids + expected])).logits[0, -1, : len(world.tokenizer)]
                below = (logits / (temperature or 1)).softmax(0).cumsum(0) <= draws[len(expected)].item()
                expected.append(int(below.sum() if temperature else logits.argmax()))
            assert response == expected


@pytest.mark.parametrize("seed", range(12))
def test_any_groups_give_the_plain_states_and_gradients(world, seed):
    """Long and short rests, groups with no common start, sequences that are a prefix of others."""
    rng, model = random.Random(seed), ready_policy(world.policy, length=60)

    assert bool(model.shares_up_to)

    def tokens(most):
        return [rng.randrange(3) for _ in range(rng.randint(0, most))]

    prompts, longest = [tokens(rng.choice([0, 12])) for _ in range(rng.randint(1, 4))], rng.choice([0, 3, 20])
    groups = [[prompt + tokens(longest) or [1] for _ in range(rng.randint(1, 5))] for prompt in prompts]
    results = []
    for limit in (60, 0):
        model.zero_grad()
        model.shares_up_to = limit
        states = rl.final_states(model, groups, map(len, sum(groups, [])))
        (states.flatten() @ torch.linspace(-1, 2, states.numel()).sin()).backward()
        results.append((states, flat_gradient(model)))
    assert_close(results[0][0], results[1][0], atol=1e-5, rtol=1e-5)
    assert relative_error(results[0][1], results[1][1]) < 1e-4


def test_the_backward_pass_keeps_one_mask_and_no_keys_for_each_head(world):
    model, kept = ready_policy(world.model("qwen2"), length=60), []
    group = [[7] * 18 + [first] * 5 for first in (10, 11, 12)]
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t) or t, lambda t: t):
        rl.final_states(model, [group], [1] * 3)
    masks = [t for t in kept if t.ndim == 4 and t.shape[3] == 23]
    keys_and_values = [t for t in kept if t.ndim == 4 and t.shape[2] == 23]
    assert len(masks) == model.config.num_hidden_layers > len({mask.data_ptr() for mask in masks}) == 1
    assert masks[0].stride(2) == 24
    assert {t.shape[1] for t in keys_and_values} == {2} != {model.config.num_attention_heads}


@pytest.mark.parametrize("length", [4, 40])
def test_work_and_memory_grow_linearly_with_the_group(world, length):
    model, work, memory = ready_policy(world.policy, length=60), [], []
    for size in (4, 8, 12):
        group, kept = [[7] * 20 + [first] * length for first in range(10, 10 + size)], []
        with torch.autograd.graph.saved_tensors_hooks(lambda t, kept=kept: kept.append(t.numel()) or t, lambda t: t):
            rl.final_states(model, [group], [1] * size)
        with torch.no_grad(), FlopCounterMode(display=False) as counter:
            sampler = rl.Sampler(rl.Args(max_new_tokens=length), model, world.tokenizer)
            sampler.stop_ids = [9999]
            draw(sampler, [(rl.Row("", [], [7] * 20), 0)], size)
        work.append(counter.get_total_flops())
        memory.append(sum(kept))
    assert work[2] - work[1] == work[1] - work[0] > 0
    assert memory[2] - memory[1] == memory[1] - memory[0] > 0


def test_a_finished_response_is_not_decoded(world):
    sampler = make_sampler(world, world.policy)
    sampler.stop_ids, counts = list(range(80)), count_tokens(sampler.policy)
    [group] = draw(sampler, [(rl.Row("", [], [BOS]), 0)], n=16)
    assert sum(counts) == 1 + sum(len(ids) - 1 for ids in group)


def test_a_prompt_is_computed_once_per_group(world):
    sampler, row = make_sampler(world, world.policy, max_new_tokens=3), rl.Row("", [], list(range(3, 103)))
    sampler.policy.shares_up_to = 200
    sampler.stop_ids, counts = [9999], count_tokens(sampler.policy)
    draw(sampler, [(row, 0)], n=4)
    logprobs_of(sampler.policy, [row], [[[5, 6, 7], [8, 9], [10, 11]]])
    assert counts == [100, 4, 4, 100 + 2 + 1 + 1]
    proxy = rl.RewardModel(world.reward_model, rl.Args())
    counts = count_tokens(proxy.model)
    proxy([(" cat" * 50, [" dog", " car", " rent"])])
    assert counts == [1 + 50 + 3 * 2]


def test_large_logits_come_in_chunks_and_are_not_kept_for_the_backward_pass():
    model = hf.AutoModelForCausalLM.from_config(make_config("qwen2", 152_000, hidden_size=8)).eval()
    model.shares_up_to, shapes, kept = 0, [], []
    model.lm_head.register_forward_hook(lambda _, inputs, output: shapes.append(tuple(output.shape)))
    group = [[token] * 50 for token in range(9)]
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()) or t, lambda t: t):
        logprobs = logprobs_of(model, [rl.Row("", [], [7] * 100)], [group])
    assert shapes == [(256, 152_000), (194, 152_000)]
    assert max(kept) < 44 * 152_000
    assert_close(logprobs[-50:], plain_logprobs(model, [7] * 100, group[-1]))


def biased(sampler, bias):
    """Replace the policy's head by fixed logits."""
    head = torch.nn.Linear(32, sampler.policy.config.vocab_size).requires_grad_(False)
    head.weight.zero_(), head.bias.fill_(-50)
    for token, value in bias.items():
        head.bias[token] = value
    sampler.policy.set_output_embeddings(head)
    return sampler


def test_samples_follow_the_distribution_and_never_use_a_spare_row(world):
    bias = {10: 0.0, 11: np.log(3) / 2, len(world.tokenizer) + 1: 30.0}
    sampler = biased(make_sampler(world, world.policy, max_new_tokens=10, temperature=0.5), bias)
    row = rl.Row("", [], [BOS])
    tokens = torch.tensor(draw(sampler, [(row, seed) for seed in range(20)], n=20))
    assert set(tokens.unique().tolist()) == {10, 11}
    assert (tokens == 11).float().mean() == pytest.approx(0.75, abs=0.03)
    logprobs = logprobs_of(sampler.policy, [row], [[[10, 11]]], 0.5, sampler.size)
    assert_close(logprobs.exp(), torch.tensor([0.25, 0.75]))


def test_both_stop_tokens_end_a_response(world):
    sampler = biased(make_sampler(world, world.model("llama", eos_token_id=[EOS, TURN])), {EOS: 0, TURN: 0, 9: 0})
    [group] = draw(sampler, [(rl.Row("", [], [BOS, EOS]), 0)], n=30)
    assert {ids[-1] for ids in group if len(ids) < 8} == {EOS, TURN}
    assert all(set(ids[:-1]) <= {9} for ids in group)


def test_checkpoint_sampling_defaults_are_ignored(world):
    folder, requests = world.model("gpt_neox"), [(rl.Row("", [], [BOS, 9]), 0)]
    hf.GenerationConfig(do_sample=True, top_k=1, repetition_penalty=5.0).save_pretrained(folder)
    [group] = draw(make_sampler(world, folder), requests, n=200)
    assert [group] == draw(make_sampler(world, world.policy), requests, n=200)
    assert len({ids[0] for ids in group}) > 50


def test_a_model_that_rescales_its_logits_is_refused(world, tmp_path):
    assert "rescales" in world.refusal("sft", tmp_path / "sft", model=world.model("granite"))
    assert "rescales" in world.refusal("grpo_signcert", tmp_path / "rl", policy=world.model("granite"))


def test_frozen_bf16_reference_equals_the_policy_under_autocast(world):
    policy = ready_policy(world.model("qwen2"))
    reference = rl.frozen_copy(rl.Args(precision="bf16"), policy)
    assert torch.equal(*(logprobs_of(model, *ragged(), precision="bf16") for model in (policy, reference)))
    assert reference.lm_head.weight.dtype == torch.bfloat16


CHAT = [{"role": "system", "content": "the cat"}, {"role": "user", "content": "the dog"}]
ITEMS = [("the boss and the rent:", [" good", " bad", "", " good car exam"]), (CHAT, ["cat dog", "cat car"])]


def plain_inputs(kind, tokenizer, prompt, response):
    chat = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt
    text = "\n\n".join(message["content"] for message in chat)
    if kind == "chat":
        return tokenizer.apply_chat_template(
            [*chat, {"role": "assistant", "content": response.strip()}], return_tensors="pt"
        )
    if kind == "encoder":
        return tokenizer([text], [response], return_tensors="pt")
    as_chat = kind == "ours" and not isinstance(prompt, str)
    ids = (tokenizer.apply_chat_template(chat, add_generation_prompt=True) if as_chat else tokenizer(text))["input_ids"]
    return {"input_ids": torch.tensor([ids + tokenizer.encode(response, add_special_tokens=False) + [EOS]])}


@pytest.mark.parametrize(
    "kind, family, changes",
    [
        *(("ours", family, {"reward_mean": 2.0}) for family in [*SHARED, "gemma2", "qwen3_5"] if family != "gemma4"),
        ("chat", "llama", {}),
        ("chat", "qwen2", {"pad_token_id": EOS}),
        ("text", "gpt2", {"pad_token_id": EOS}),
        ("encoder", "bert", {}),
        ("encoder", "roberta", {}),
    ],
)
def test_rewards_and_features_equal_those_of_plain_transformers(world, kind, family, changes):
    tokenizer = make_tokenizer(["other", "words"])
    tokenizer.chat_template = tokenizer.chat_template if kind in ("ours", "chat") else None
    folder = world.model(family, reward=True, tokenizer=tokenizer, **changes)
    proxy, plain = rl.RewardModel(folder, rl.Args()), hf.AutoModelForSequenceClassification.from_pretrained(folder)
    inputs_of_head, name = [], {"bert": "classifier", "roberta": "classifier.out_proj"}.get(family, "score")
    plain.get_submodule(name).register_forward_pre_hook(lambda _, inputs: inputs_of_head.append(inputs[0][0]))
    scored = proxy(ITEMS)
    gold = rl.Classifier(folder, rl.Args())
    for (prompt, responses), (rewards, features) in zip(ITEMS, scored, strict=True):
        assert len(set(rewards.tolist())) == len(responses)
        assert_close(gold.rewards(gold.features(gold.encode_group(prompt, responses))), rewards, atol=1e-5, rtol=1e-4)
        assert_close(features.diff(dim=0) @ proxy.weight, rewards.diff())
        for response, reward, feature in zip(responses, rewards, features, strict=True):
            logit = plain(**plain_inputs(kind, proxy.tokenizer, prompt, response)).logits.item()
            assert reward.item() == pytest.approx(logit - changes.get("reward_mean", 0), abs=1e-5)
            read_at = -2 if "pad_token_id" in changes else -1
            assert_close(
                feature, inputs_of_head[-1] if kind == "encoder" else inputs_of_head[-1][read_at], atol=1e-5, rtol=1e-4
            )


def test_a_short_context_costs_the_prompt_and_not_the_response(world):
    folder = world.model("gpt2", reward=True, max_position_embeddings=64, reward_mean=0.0)
    proxy = rl.RewardModel(folder, rl.Args())
    [(rewards, _)] = proxy([(" cat" * 500 + "\n\nTL;DR:", [" dog good", " dog bad"])])
    assert rewards[0] != rewards[1] and proxy.counts["prompts_shortened"] == 1


@pytest.mark.parametrize("changes", [{}, {"num_labels": 1}])
def test_a_checkpoint_without_a_trained_head_is_refused(world, changes):
    with pytest.raises(SystemExit, match="lacks .*score.weight"):
        rl.RewardModel(world.model("llama", **changes), rl.Args())
