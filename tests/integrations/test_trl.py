"""The trainer for TRL and the benchmark, with the real TRL. They skip without it; .ci/run installs it."""

import sys
from types import SimpleNamespace

import datasets
import pytest
import torch
import transformers
from support import (
    ROOT,
    Launched,
    flat_gradient,
    plain_logprobs,
    plant_biases,
    read_json,
    ready_policy,
    relative_error,
    shell,
)

from experiments import trl_trainer

import grpo_signcert as rl

pytest.importorskip("trl")


@pytest.mark.parametrize("fsdp", [[], ["fsdp"]])
def test_groups_that_span_two_ranks_get_our_own_rewards_and_advantages(world, tmp_path, fsdp):
    world.run("train_rm", tmp_path / "rm")
    script = ROOT / "tests/integrations/trl_ranks.py"
    launched = Launched([script, world.policy, tmp_path / "rm", tmp_path, *fsdp], 2, {"LOCAL_WORLD_SIZE": "2"})
    assert launched.wait() == [0, 0], launched.output
    ranks = [torch.load(tmp_path / f"rank-{rank}.pt") for rank in range(2)]
    assert ranks[0]["prompts"][-1] == ranks[1]["prompts"][0]  # six to a rank, in groups of four
    prompts, ids, found = ([value for rank in ranks for value in rank[name]] for name in ("prompts", "ids", "rewards"))

    sampler = rl.Sampler(rl.Args(), rl.load_policy(world.policy, world.tokenizer), world.tokenizer)
    items = list(zip(prompts[::4], rl.batches(list(map(sampler.text, ids)), 4), strict=True))
    scored = rl.RewardModel(str(tmp_path / "rm"), rl.Args())(items)
    rewards, features = (torch.stack(parts) for parts in zip(*scored, strict=True))
    torch.testing.assert_close(torch.tensor(found), rewards.flatten(), atol=1e-5, rtol=0)
    assert [rank["is_sharded"] for rank in ranks] == [bool(fsdp)] * 2
    rewards = 2 * rewards + 0.1 * torch.tensor([sum(completion) % 5 for completion in ids]).view_as(rewards)
    expected = rl.signcert_advantages(rl.group_advantages(rewards), 2 * features, 0.4, eps=0.05).flatten()
    torch.testing.assert_close(torch.cat([rank["advantages"] for rank in ranks]), expected, atol=1e-5, rtol=0)
    assert (expected - rl.group_advantages(rewards).flatten()).abs().max() > 0.01


@pytest.mark.parametrize(
    "rewards, options, cause",
    [
        (["RM"], {"scale_rewards": "group"}, "scale_rewards"),
        (["RM"], {"multi_objective_aggregation": "normalize_then_sum"}, "sum_then_normalize"),
        ([len], {}, "folder or Hub id"),
    ],
)
def test_a_setting_that_breaks_the_certificate_is_refused(world, tmp_path, rewards, options, cause):
    with pytest.raises(ValueError, match=cause):
        trl_trainer.make_trainer(world.policy, rewards, None, output_dir=tmp_path, use_cpu=True, bf16=False, **options)


def test_zero_3_and_an_unknown_scope_are_refused(world, tmp_path, monkeypatch):
    config = trl_trainer._config(output_dir=tmp_path, use_cpu=True, bf16=False)
    with pytest.raises(ValueError, match="eps_scope must be"):
        trl_trainer.SignCertTrainer(world.policy, world.reward_model, config, eps_scope="groups")
    monkeypatch.setenv("ACCELERATE_DEEPSPEED_ZERO_STAGE", "3")
    with pytest.raises(ValueError, match="ZeRO-3"):
        trl_trainer.SignCertTrainer(world.policy, world.reward_model, config)


def test_a_policy_that_bf16_ruins_draws_a_warning_whatever_the_proxy(world, tmp_path):
    data = datasets.Dataset.from_list(world.rows)
    policy = plant_biases(world.model("gpt_neox"))
    with pytest.warns(UserWarning, match="ruins this policy"):
        trl_trainer.make_trainer(policy, world.reward_model, data, output_dir=tmp_path, use_cpu=True, bf16=True)


@pytest.mark.parametrize("family", ["gpt_neox", "llama"])
def test_the_trainer_shows_and_does_what_the_stage_does(world, tmp_path, family):
    policy, stop = world.model(family, eos_token_id=list(range(1, 120))), 50
    loaded = transformers.AutoModelForSequenceClassification.from_pretrained(world.reward_model)
    loaded.score.weight.data *= 2
    options = {"max_steps": 1, "max_completion_length": 6, "use_cpu": True, "bf16": False, "report_to": "none"}
    options |= {"output_dir": tmp_path, "logging_steps": 1, "eps": 0.05, "clamp": True}
    if family == "llama":
        options["peft_config"] = pytest.importorskip("peft").LoraConfig(r=2)
    trainer = trl_trainer.make_trainer(policy, loaded, datasets.Dataset.from_list(world.rows), **options)
    [[expected], _] = rl.RewardModel(world.reward_model, rl.Args())([("a", [" cat"])])[0]
    [found] = trainer._score(["a"], [""], [[*world.tokenizer.encode(" cat")[1:], stop]])
    assert found + 0.25 == pytest.approx(2 * (expected.item() + 0.25), abs=1e-5)

    trainer.train()
    logged, shown = trainer.state.log_history[0], torch.tensor(list(trainer._logs["advantages"]))
    nominal = rl.group_advantages(torch.tensor([list(trainer._logs["rewards"]["proxy"])]))
    torch.testing.assert_close(shown, rl.signcert_advantages(nominal, trainer._features[None], 0, 0.05, clamp=True)[0])
    assert logged["signal_kept"] == pytest.approx((shown @ nominal[0] / nominal.square().sum()).item(), abs=1e-4)
    assert logged["signal_kept"] < 0.99 and logged["eps"] == 0.05 and logged["reversed_signs"] == 0
    assert logged["radius_p10"] < logged["radius_p90"] and abs(logged["kl"]) < 1e-9


def test_the_benchmark_counts_fewer_tokens_for_the_shared_layout(world, tmp_path):
    model, output = world.model("llama", max_position_embeddings=1024), tmp_path / "results.json"
    flags = ["--model", model, "--dataset", world.data, "--steps", 1, "--trl-micro-batch-sizes", 8, "--output", output]
    shell([sys.executable, "-m", "experiments.studies.benchmark", *flags], cwd=ROOT)
    ours, trl = read_json(output).values()
    assert 0 < ours["tokens"] < trl["tokens"] and 0 < ours["flops"] < trl["flops"]


def test_two_epochs_give_trls_gradients_on_fixed_completions(world, tmp_path):
    from trl import GRPOTrainer

    folder = world.model("llama", attention_dropout=0.0)
    prompt, group = [0, 40, 262, 9], [[5, 270, 9], [6, 7], [8, 100, 31], [12]]
    advantages = torch.tensor([[1.0, -2.0, 0.5, 0.5]])
    args = rl.Args(update_epochs=2, clip_low=0.1, clip_high=0.28, kl_coef=0.05, max_new_tokens=3, group_size=4)
    policy, reference = ready_policy(folder), ready_policy(world.model("llama", seed=1))
    sampler = SimpleNamespace(policy=policy, size=None)
    rollout = rl.Rollout([rl.Row("", [], prompt)], [group], [], None, advantages, None, {})
    rl.policy_pass(args, sampler, reference, rollout)

    options = {"epsilon": 0.1, "epsilon_high": 0.28, "beta": 0.05, "num_iterations": 2, "max_completion_length": 3}
    options |= {"num_generations": 4, "per_device_train_batch_size": 4, "use_cpu": True, "bf16": False}
    config = trl_trainer._config(output_dir=tmp_path, gradient_checkpointing=False, **options)
    trainer = GRPOTrainer(folder, lambda **_: [], config, datasets.Dataset.from_list(world.rows))
    trainer.current_gradient_accumulation_steps = 1
    batch = {"prompt_ids": rl.pad([prompt] * 4), "completion_ids": rl.pad(group), "advantages": advantages[0]}
    batch |= {"prompt_mask": torch.ones(4, 4).long(), "completion_mask": rl.pad([1] * len(ids) for ids in group)}
    for name, model in {"old_per_token_logps": trainer.model, "ref_per_token_logps": reference}.items():
        rows = [plain_logprobs(model, prompt, ids).detach() for ids in group]
        batch[name] = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)

    for _ in range(2):
        rl.policy_pass(args, sampler, reference, rollout, advantages)
        trainer.compute_loss(trainer.model.train(), batch).backward()
        assert relative_error(flat_gradient(policy), flat_gradient(trainer.model)) < 1e-4
        for model in (policy, trainer.model):
            torch.optim.SGD(model.parameters(), 0.02).step()
            model.zero_grad()
    assert 0 < rollout.metrics["clipped"] < 9
