"""Each stage through its command line, with its results checked by plain computations."""

import copy
import importlib
import os
import re
import sys
from unittest.mock import Mock

import pytest
import torch
import transformers as hf
from safetensors.torch import load_file
from support import (
    EOS,
    ROOT,
    STAGES,
    TRAINERS,
    Launched,
    first_gradient,
    flat_gradient,
    plain_logprobs,
    prompt_rows,
    read_json,
    read_jsonl,
    ready_policy,
    relative_error,
    shell,
    torchrun,
    weights,
    write_jsonl,
)

from experiments._internal.data.rows import load_rows
from experiments._internal.messages import flag

import eval as evaluation
import grpo_signcert as rl
import sft
import train_rm

RESULTS = {"gen_prefs": "prefs.jsonl", "eval": "eval.json"}


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_records_its_flags_and_versions(world, tmp_path, stage):
    world.run(stage, tmp_path / "out", seed=3)
    record = read_json(tmp_path / "out/args.json")
    assert (record["format_version"], record["args"]["seed"]) == (1, 3)
    assert record["versions"]["transformers"] == hf.__version__
    assert (tmp_path / "out" / RESULTS.get(stage, "config.json")).exists()


@pytest.mark.parametrize("stage", STAGES)
def test_help_lists_every_flag_once_with_the_inputs_first(stage, capsys, monkeypatch):
    module = importlib.import_module(stage)
    monkeypatch.setattr(sys, "argv", [stage, "--help"])
    monkeypatch.setattr("signal.signal", Mock())
    with pytest.raises(SystemExit):
        module.launch(module.main, module.Args, "")
    listed = re.findall(r"^[│| ] {0,2}(--[a-z][a-z-]*)", capsys.readouterr().out, re.MULTILINE)
    assert sorted(listed) == sorted(map(flag, vars(module.Args())))
    assert listed[0] in ("--model", "--policy") and listed.index("--output-dir") < listed.index("--seed")


def test_the_stages_chain_through_their_default_folders(world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    changes = {stage: dict.fromkeys(["policy", "reward_model", "model"]) for stage in STAGES} | {"sft": {}}
    changes["train_rm"]["dataset"] = None
    for earlier, stage in zip(STAGES, STAGES[1:], strict=False):
        assert f"run {earlier}.py first" in world.refusal(stage, None, **changes[stage])
        world.run(earlier, None, **changes[earlier])
    world.run("eval", None, **changes["eval"])
    assert read_json("runs/eval/eval.json")["num_prompts"] == 4


@pytest.mark.parametrize("train_on_prompt", [None, True])
def test_sft_loss_and_gradient_equal_a_plain_computation(world, tmp_path, train_on_prompt):
    world.run("sft", tmp_path, max_steps=1, batch_size=36, max_grad_norm=0, train_on_prompt=train_on_prompt)
    train, held_out = load_rows(str(world.data), "train", "example")

    def loss(model, rows, with_prompt):
        logprobs = []
        for row in rows:
            prompt = world.tokenizer.encode(row.prompt)
            ids = prompt + world.tokenizer.encode(row.responses[0], add_special_tokens=False) + [EOS]
            first = 1 if with_prompt else len(prompt)
            logprobs.append(plain_logprobs(model, ids[:first], ids[first:]))
        return -torch.cat(logprobs).mean()

    base, tuned = (hf.AutoModelForCausalLM.from_pretrained(folder) for folder in (world.policy, tmp_path))
    expected = loss(base, train, train_on_prompt)
    expected.backward()
    assert read_jsonl(tmp_path / "metrics.jsonl")[0]["loss"] == pytest.approx(expected.item(), rel=1e-5)
    assert relative_error(first_gradient(tmp_path), flat_gradient(base)) < 1e-5
    assert read_json(tmp_path / "summary.json")["held_out_loss"] == pytest.approx(loss(tuned, held_out, False).item())
    assert tuned.generation_config.eos_token_id == [EOS]


def test_rl_gradient_and_metrics_equal_a_plain_computation(world):
    args = rl.Args(group_size=4, max_new_tokens=6, temperature=0.7, kl_coef=0.3, missing_eos_penalty=0.5)
    policy, reference = (ready_policy(world.model("qwen2", seed=seed)) for seed in (0, 1))
    twin, sampler = copy.deepcopy(policy), rl.Sampler(args, policy, world.tokenizer)
    sampler.stop_ids, vocab = list(range(60)), len(world.tokenizer)
    rows = prompt_rows(None, [row["prompt"] for row in world.rows[:3]])
    proxy = rl.RewardModel(world.reward_model, args)
    rollout = rl.roll_out(args, sampler, proxy, rows, step=1, draw=1)
    advantages = rl.signcert_advantages(rl.group_advantages(rollout.rewards), rollout.features, 0.4)
    metrics = rl.describe(args, rollout, advantages, *rl.policy_pass(args, sampler, reference, rollout, advantages))

    loss, kl, surprise = 0, [], []
    for b, row in enumerate(rollout.rows):
        for k, ids in enumerate(rollout.completions[b]):
            logprobs = plain_logprobs(twin, row.prompt_ids, ids, 0.7, vocab)
            x = plain_logprobs(reference, row.prompt_ids, ids, 0.7, vocab).detach() - logprobs
            loss += (-advantages[b, k] * logprobs + 0.3 * (x.exp() - x - 1)).sum() / (3 * 4 * 6)
            kl.append(-x.sum().item())
            surprise += (-logprobs).tolist()
            [(score, _)] = proxy([(row.prompt, [sampler.text(ids)])])
            assert rollout.rewards[b, k].item() == pytest.approx(score.item() - 0.5 * (ids[-1] >= 60), abs=1e-5)
    loss.backward()
    assert relative_error(flat_gradient(policy), flat_gradient(twin)) < 1e-5
    assert metrics["kl"] == pytest.approx(sum(kl) / 12, rel=1e-4)
    assert metrics["entropy"] == pytest.approx(sum(surprise) / len(surprise), rel=1e-4)
    assert metrics["length"] == len(surprise) / 12 and 0 < metrics["unfinished"] < 1
    centred = rollout.features - rollout.features.mean(1, keepdim=True)
    radius = (rollout.rewards - rollout.rewards.mean(1, keepdim=True)).abs() / centred.norm(dim=-1)
    eps = radius.sort().values[:, 1:3] @ torch.tensor([0.8, 0.2])  # the 0.4 quantile of four
    nominal = rollout.rewards - rollout.rewards.mean(1, keepdim=True)
    kept = ((1 - eps[:, None] / radius) * nominal**2).sum() / (nominal**2).sum()
    assert metrics["signal_kept"] == pytest.approx(kept.item(), rel=1e-4)
    assert metrics["eps"] == pytest.approx(eps.mean().item(), rel=1e-4)
    assert metrics["reversed_signs"] == pytest.approx((radius < eps[:, None] - 1e-5).float().mean().item())


@pytest.mark.parametrize(
    "stage, options",
    [
        ("sft", {}),
        ("train_rm", {"lm_loss_coef": 0.1}),
        ("grpo_signcert", {"eps_scope": "batch", "prompts_per_step": 5, "kl_in": "reward"}),
    ],
)
def test_ranks_micro_batches_and_checkpointing_leave_the_gradient_alone(world, tmp_path, stage, options):
    layouts = [(1, 8, None), (1, 1, None), (1, 3, True), (2, 2, None)]
    for index, (ranks, size, recompute) in enumerate(layouts):
        layout = {"micro_batch_size": size, "gradient_checkpointing": recompute}
        world.run(stage, tmp_path / str(index), ranks, max_steps=1, max_grad_norm=0, **layout, **options)
        assert relative_error(first_gradient(tmp_path / str(index)), first_gradient(tmp_path / "0")) < 1e-5


@pytest.mark.parametrize("stage", TRAINERS)
def test_a_rank_with_no_work_keeps_in_step(world, tmp_path, stage):
    size = {"prompts_per_step" if stage == "grpo_signcert" else "batch_size": 1}
    for ranks in (1, 2):
        world.run(stage, tmp_path / str(ranks), ranks, **size)
    torch.testing.assert_close(weights(tmp_path / "1"), weights(tmp_path / "2"))


@pytest.mark.parametrize("stage", STAGES)
def test_five_rows_run_on_two_ranks_and_one_row_is_refused(world, tmp_path, stage):
    rows = read_jsonl(world.pairs if stage == "train_rm" else world.data)
    world.run(stage, tmp_path / "five", 2, dataset=write_jsonl(tmp_path / "5.jsonl", rows[:5]))
    one = write_jsonl(tmp_path / "1.jsonl", rows[:1])
    assert "no rows" in world.refusal(stage, tmp_path / "one", 2, dataset=one, split="train")


@pytest.mark.parametrize(
    "stage, name", [("eval", "responses.jsonl"), ("gen_prefs", "prefs.jsonl"), ("train_rm", "summary.json")]
)
def test_seven_examples_count_once_on_any_number_of_ranks(world, tmp_path, stage, name):
    rows = [{"prompt": f"{i} cat", "completion": " dog", "chosen": " good", "rejected": " bad"} for i in range(70)]
    data, options = write_jsonl(tmp_path / "data.jsonl", rows), {"num_prompts": 7} if stage == "gen_prefs" else {}
    for ranks in (1, 2, 3):
        world.run(stage, tmp_path / str(ranks), ranks, dataset=data, **options)
        for found, expected in zip(*(read_jsonl(tmp_path / n / name) for n in (str(ranks), "1")), strict=True):
            assert found == pytest.approx(expected, abs=1e-4)
    summary = read_json(tmp_path / "3" / ("eval.json" if stage == "eval" else "summary.json"))
    assert summary["held_out_pairs" if stage == "train_rm" else "num_prompts"] == 7


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("stage", ["gen_prefs", "grpo_signcert"])
def test_no_gloo_thread_outlives_a_stage(world, tmp_path, stage):
    """One that does can abort the interpreter as it exits, which fails a finished run."""
    script, *flags = world.command(stage, tmp_path / "out")
    (tmp_path / "wrapper.py").write_text(
        "import atexit, pathlib, runpy\ntasks = pathlib.Path('/proc/self/task')\n"
        "atexit.register(lambda: print('threads', [path.read_text() for path in tasks.glob('*/comm')]))\n"
        f"runpy.run_path({str(script)!r}, run_name='__main__')"
    )
    printed = shell([*torchrun(2), tmp_path / "wrapper.py", *flags])
    assert printed.count("threads") == 2 and "gloo_" not in printed.partition("threads")[2].replace(str(tmp_path), "")


@pytest.mark.parametrize("method", ["drgrpo", "signcert"])
def test_rl_raises_the_proxy_reward(world, tmp_path, method):
    for stage in ("sft", "train_rm"):
        world.run(stage, tmp_path / stage, max_steps=30, learning_rate=1e-2 if stage == "sft" else 3e-3)
    options = {"policy": tmp_path / "sft", "reward_model": tmp_path / "train_rm", "method": method, "group_size": 16}
    world.run("grpo_signcert", tmp_path, max_steps=40, sample_every=40, learning_rate=3e-3, **options)
    metrics = read_jsonl(tmp_path / "metrics.jsonl")
    before, after = torch.tensor([row["proxy_rewards"] for row in read_jsonl(tmp_path / "samples.jsonl")]).chunk(2)
    assert after.mean() > before.mean() + before.std(1).mean()  # on held-out prompts, by a group's whole spread
    assert metrics[0]["kl"] == 0 and metrics[-1]["kl"] > 1  # exactly 0, although the config asks for dropout


def test_eps_zero_trains_exactly_as_drgrpo(world, tmp_path):
    for name, options in {"zero": {"eps": 0}, "drgrpo": {"method": "drgrpo"}, "signcert": {}}.items():
        world.run("grpo_signcert", tmp_path / name, **options)
    zero, drgrpo, signcert = ((tmp_path / n / "model.safetensors").read_bytes() for n in ("zero", "drgrpo", "signcert"))
    assert zero == drgrpo != signcert


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_reward_that_depends_on_the_prompt_alone_gives_no_gradient(world, tmp_path, ranks):
    patch = """
score = stage.RewardModel.__call__
stage.RewardModel.__call__ = lambda self, items: [
    (r * 0 + 0.95 * len(prompt), h) for (prompt, _), (r, h) in zip(items, score(self, items))
]
stage.frozen_copy = None  # no reference is made at β = 0
"""
    launched = world.patched("grpo_signcert", tmp_path, patch, ranks, kl_coef=0, eps=1.0)
    assert launched.wait() == [0] * ranks, launched.output
    assert [(row["grad_norm"], "kl" in row) for row in read_jsonl(tmp_path / "metrics.jsonl")] == [(0, False)] * 2


@pytest.mark.parametrize("stage", TRAINERS)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_checkpoints_train_in_float32(world, tmp_path, stage, dtype):
    folder = world.model("llama")
    hf.AutoModelForCausalLM.from_pretrained(folder, dtype=dtype).save_pretrained(folder)
    source = {"policy" if stage == "grpo_signcert" else "model": folder}
    world.run(stage, tmp_path, max_steps=5, learning_rate=1e-6, precision="bf16", **source)
    name = "model.layers.0.mlp.up_proj.weight"
    assert (weights(tmp_path)[name] != weights(folder)[name].float()).float().mean() > 0.9
    assert {t.dtype for t in load_file(next(tmp_path.glob("checkpoint-*/shard-*"))).values()} == {torch.float32}


def test_a_trained_reward_model_scores_the_same_everywhere(world, tmp_path):
    world.run("train_rm", tmp_path, max_steps=30, learning_rate=3e-3)
    summary, (_, held_out) = (
        read_json(tmp_path / "summary.json"),
        load_rows(str(world.pairs), "train", "pair"),
    )
    assert summary["held_out_accuracy"] == 1
    items = [(row.prompt, row.responses) for row in held_out]
    rewards = torch.stack([rewards for rewards, _ in rl.RewardModel(str(tmp_path), rl.Args())(items)])
    assert rewards.mean().item() == pytest.approx(0, abs=1e-5)
    assert train_rm.pair_metrics(rewards)["loss"] == pytest.approx(summary["held_out_loss"], abs=1e-5)
    groups = [{"prompt": prompt, "responses": both, "finished": [True, True]} for prompt, both in items]
    flags = evaluation.Args(gold=str(tmp_path))
    labels = evaluation.compare(flags, evaluation.load_gold(flags), [], groups)
    torch.testing.assert_close(torch.tensor([label["scores"] for label in labels]), rewards)

    snippet = (ROOT / "docs/reference.md").read_text().split("```python\n")[1].split("```")[0]
    names = {}
    exec(snippet.replace("runs/rm", str(tmp_path)), names)
    [(ours, _)] = rl.RewardModel(str(tmp_path), rl.Args())([(names["prompt"], [names["response"]])])
    assert names["reward"] == pytest.approx(ours.item(), abs=1e-5)


def test_schedule_and_data_order(world, tmp_path):
    world.run("train_rm", tmp_path, max_steps=6, warmup_ratio=0.3)
    rates = [1000 * step["learning_rate"] for step in read_jsonl(tmp_path / "metrics.jsonl")]
    assert rates == pytest.approx([0.5, 1, 1, 0.853553, 0.5, 0.146447], abs=1e-6)
    stream = [item for step in range(1, 6) for item in sft.batch_at(list(range(10)), step, 4, seed=0)]
    assert sorted(stream[:10]) == sorted(stream[10:]) == list(range(10)) and stream[:10] != stream[10:]
    assert sft.batch_at(list(range(10)), 1, 4, seed=1) != stream[:4]


def test_a_row_that_the_terminal_cannot_show_stops_nothing(world, tmp_path):
    data = write_jsonl(tmp_path / "data.jsonl", [{"prompt": f"café {i}", "completion": " cat"} for i in range(9)])
    command = [sys.executable, *world.command("sft", tmp_path / "out", dataset=data)]
    assert "caf? " in shell(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})


def test_running_out_of_memory_gets_one_line(world, tmp_path):
    launched = world.patched("sft", tmp_path, "stage.target_states = lambda *_: torch.empty(2**50)")
    assert launched.wait() == [1] and launched.output.endswith("out of memory; lower --micro-batch-size\n")


@pytest.mark.parametrize(
    "stage, options, cause",
    [
        ("sft", {"dataset": "nowhere.jsonl"}, "nowhere.jsonl"),
        ("sft", {"dataset": "nobody/nothing"}, "nobody/nothing"),
        ("sft", {"model": "/no/such/model"}, "/no/such/model"),
        ("sft", {"dataset": "./dat"}, "there is no file or folder ./dat"),
        ("sft", {"model": "tests"}, "config.json"),
        ("eval", {"gold": "gold.py"}, "FILE.py:FUNCTION"),
        ("sft", {"split": "tran"}, "no split 'tran'"),
        ("sft", {"batch_size": 0}, "batch_size"),
        ("sft", {"learning_rate": "nan"}, "learning_rate"),
        ("sft", {"max_response_tokens": 1}, "every training row was dropped"),
        ("train_rm", {"max_response_tokens": 1}, "every training pair was dropped"),
        ("train_rm", {"max_prompt_tokens": 300}, "fits 256 tokens"),
        ("gen_prefs", {"gold": "missing.py:score"}, "missing.py"),
        ("gen_prefs", {"gold": "openai:judge"}, "OPENAI_API_KEY"),
        ("grpo_signcert", {"group_size": 1}, "--group-size"),
        ("grpo_signcert", {"quantile": 1.5}, "--quantile"),
        ("grpo_signcert", {"max_new_tokens": 200}, "fits 256 tokens"),
        ("eval", {"run_dir": "/no/such/run"}, "samples.jsonl"),
    ],
)
def test_bad_input_gets_one_line_before_any_weights_load(world, tmp_path, stage, options, cause):
    launched = world.patched(
        stage,
        tmp_path,
        "os.environ.pop('OPENAI_API_KEY', 0)\nstage.hf.PreTrainedModel.from_pretrained = None",
        **options,
    )
    assert launched.wait() == [1]
    assert cause in launched.output.splitlines()[-1] and "Traceback" not in launched.output


def test_tensorboard_receives_the_metrics(world, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    world.run("sft", tmp_path, track="tensorboard")
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("loss")
    assert [e.value for e in events] == pytest.approx([row["loss"] for row in read_jsonl(tmp_path / "metrics.jsonl")])


def test_wandb_receives_the_metrics(world, tmp_path):
    folders = {f"WANDB_{name}_DIR": str(tmp_path / "home") for name in ("CONFIG", "CACHE", "DATA")}
    world.run("sft", tmp_path, environment=folders, track="wandb")
    [log] = tmp_path.glob("wandb/offline-run-*/*.wandb")
    assert all(repr(row["loss"]).encode() in log.read_bytes() for row in read_jsonl(tmp_path / "metrics.jsonl"))


def test_a_log_gets_a_few_lines_of_progress(world, tmp_path):
    launched = Launched(world.command("sft", tmp_path / "on", max_steps=30))
    assert launched.wait() == [0]
    assert 2 <= launched.output.count("training:") <= 4 and "30/30" in launched.output
