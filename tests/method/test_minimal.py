"""examples/: the short RL script against the full one, and the small gold and converter."""

import sys

import pytest
import torch
import transformers as hf
from support import (
    ROOT,
    Launched,
    flat_gradient,
    make_sentencepiece,
    read_json,
    read_jsonl,
    relative_error,
    shell,
    weights,
    write_jsonl,
)

import grpo_signcert as rl
from examples import gold
from examples import minimal_grpo_signcert as minimal


def test_it_trains_on_the_full_scripts_prompts(world):
    rows, _ = rl.load_data(str(world.data), "train", rl.parse_example)
    assert minimal.load_prompts(str(world.data)) == [row.prompt for row in rows]


@pytest.mark.parametrize("method, kl_in, pieces", [("signcert", "loss", False), ("drgrpo", "reward", True)])
def test_the_same_completions_give_the_same_rewards_advantages_and_gradient(world, tmp_path, method, kl_in, pieces):
    tokens = {"tokenizer": make_sentencepiece(), "eos_token_id": 2} if pieces else {}
    start, moved = (world.model("llama", seed=seed, **tokens) for seed in (0, 1))
    world.run("train_rm", tmp_path, model=start)
    flags = {"method": method, "kl_in": kl_in, "kl_coef": 0.3, "prompts_per_step": 3, "max_new_tokens": 6}
    args, tokenizer = rl.Args(**flags), rl.load_tokenizer(start, 1)[0]
    policy, reference = (rl.load_policy(folder, tokenizer) for folder in (moved, start))
    sampler, proxy = rl.Sampler(args, policy, tokenizer, 8), rl.RewardModel(str(tmp_path), args)
    sampler.stop_ids = list(range(40))  # so that lengths differ
    rows = rl.encode_prompts(tokenizer, [rl.Row(row["prompt"], []) for row in world.rows[:3]], 96)
    rollout = rl.roll_out(args, sampler, proxy, rows, step=1)
    advantages = rl.compute_advantages(args, rollout, proxy)
    rl.policy_pass(args, sampler, reference, rollout, advantages)

    args, twin = minimal.Args(**flags), hf.AutoModelForCausalLM.from_pretrained(moved)
    scorer = hf.AutoModelForSequenceClassification.from_pretrained(tmp_path), hf.AutoTokenizer.from_pretrained(tmp_path)
    for b, (row, group) in enumerate(zip(rollout.rows, rollout.completions, strict=True)):
        texts = [minimal.decode(tokenizer, ids[:-1] if sampler.finished(ids) else ids) for ids in group]
        rewards, features = minimal.score(*scorer, row.prompt, texts)
        ours = minimal.compute_advantages(args, rewards, features)
        torch.testing.assert_close([rewards, ours], [rollout.rewards[b], advantages[b]], atol=1e-4, rtol=0)
        inputs = len(tokenizer), minimal.encode(tokenizer, row.prompt, is_start=True), group
        anchor = minimal.token_logprobs(reference, *inputs).detach()
        minimal.group_loss(args, minimal.token_logprobs(twin, *inputs), anchor, ours).backward()
    assert relative_error(flat_gradient(twin), flat_gradient(policy)) < 1e-4

    twin.zero_grad()  # and with all the groups in one pass
    inputs = len(tokenizer), [list(row.prompt_ids) for row in rollout.rows], rollout.completions
    anchor = minimal.token_logprobs(reference, *inputs).detach()
    minimal.group_loss(args, minimal.token_logprobs(twin, *inputs), anchor, advantages).backward()
    assert relative_error(flat_gradient(twin), flat_gradient(policy)) < 1e-4


@pytest.mark.parametrize("prompts, tokens, kl_in", [(7, 6, "reward"), (3, 70, "loss"), (1, 6, "loss")])
def test_two_ranks_equal_one_and_eval_reads_the_result(world, tmp_path, prompts, tokens, kl_in):
    options = dict.fromkeys(["max_prompt_tokens", "sample_every"]) | {"max_steps": 3, "learning_rate": 1e-4}
    options |= {"prompts_per_step": prompts, "max_new_tokens": tokens, "kl_in": kl_in, "kl_coef": 1.0}
    for ranks in (1, 2):
        launched = Launched(world.command("examples/minimal_grpo_signcert", tmp_path / str(ranks), **options), ranks)
        assert launched.wait() == [0] * ranks, launched.output
    for one, two in zip(*(read_jsonl(tmp_path / name / "metrics.jsonl") for name in "12"), strict=True):
        assert one == pytest.approx(two, rel=1e-3, abs=1e-4) and one["grad_norm"] > 0
    assert abs(one["kl"]) > 1e-3  # the reference has stayed behind
    assert not torch.equal(*(weights(folder)["gpt_neox.embed_in.weight"] for folder in (tmp_path / "2", world.policy)))
    world.run("eval", tmp_path / "eval", policy=tmp_path / "2")
    assert read_json(tmp_path / "eval/eval.json")["num_prompts"] == 4


def test_the_example_gold_and_converter(tmp_path):
    assert gold.score(["The cat sat"] * 2, [" the cat", " cat cat dog"]) == [1.0, -0.5]
    records = [{"article": f"A {index}", "highlights": "B" * (index > 0)} for index in range(3)]
    source, convert = write_jsonl(tmp_path / "news.jsonl", records), f"{ROOT}/examples/convert.py:convert"
    rows, _ = rl.load_data(str(source), "all", rl.parse_example, convert)
    assert rows == [rl.Row(f"A {index}\n\nTL;DR:", [" B"]) for index in (1, 2)]


def test_the_documented_advantage_step_runs(world, tmp_path):
    pytest.importorskip("signcert", reason="needs the package installed, as run.sh does")
    snippet = (ROOT / "docs/baselines.md").read_text().split("```python\n")[1].split("```")[0]
    (tmp_path / "mine.py").write_text(snippet)
    shell([sys.executable, "mine.py", *world.command("grpo_signcert", "out")[1:]], cwd=tmp_path)
    assert all(row["signal_kept"] != 1 for row in read_jsonl(tmp_path / "out/metrics.jsonl"))
