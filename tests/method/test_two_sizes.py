"""The five short scripts against the full stages: the same rows must give the same numbers."""

import ast
import importlib
import re
import shutil
from collections import defaultdict

import datasets
import pytest
import torch
import transformers as hf
from support import (
    ROOT,
    STAGES,
    Launched,
    flat_gradient,
    make_sentencepiece,
    plain_logprobs,
    read_json,
    read_jsonl,
    relative_error,
    weights,
    write_jsonl,
)

import sft
from examples import minimal_grpo_signcert, minimal_sft

SOURCES = {stage: (ROOT / f"examples/minimal_{stage}.py").read_text() for stage in STAGES}
ONLY_FULL = ("--max-prompt-tokens", "--max-response-tokens", "--sample-every")
SHARING = ["gpt2", "gpt_neox", "qwen2", "gemma2", "gemma4", "granite", "bloom"]
RECURRENT = ["qwen3_5", "falcon_h1", "lfm2"]


def short(world, stage, output, ranks=1, code=0, **changes):
    """The script alone in a folder, with the flags that the tests give the full stage."""
    _, *words = world.command(stage, output, **changes)
    flags = [word for pair in zip(words[::2], words[1::2], strict=True) if pair[0] not in ONLY_FULL for word in pair]
    script = shutil.copy(ROOT / f"examples/minimal_{stage}.py", output.parent)
    launched = Launched([script, *flags], ranks)
    assert launched.wait() == [code] * ranks, launched.output
    return launched.output


def test_the_sizes_are_within_their_limits_and_the_readme_has_them():
    lines = [len(source.splitlines()) for source in SOURCES.values()]
    full = sum(len((ROOT / f"{stage}.py").read_text().splitlines()) for stage in STAGES)
    assert max(lines) <= 250 and sum(lines) < 900
    assert f"{sum(lines)} lines" in (readme := (ROOT / "README.md").read_text()) and f"{full:,} lines" in readme


def test_functions_of_one_name_are_copies():
    versions = defaultdict(set)
    for source in SOURCES.values():
        for node in ast.parse(source).body:
            if isinstance(node, ast.FunctionDef) and node.name != "main":
                versions[node.name].add(ast.get_source_segment(source, node))
    assert [name for name, texts in versions.items() if len(texts) > 1] == []


@pytest.mark.parametrize("stage", STAGES)
def test_the_flags_have_the_full_stages_defaults(stage):
    ours, full = (importlib.import_module(name).Args() for name in (f"examples.minimal_{stage}", stage))
    differing = {name for name, value in vars(ours).items() if getattr(full, name) != value}
    assert differing <= {"dataset", {"grpo_signcert": "output_dir", "eval": "policy"}.get(stage)}


def test_the_split_is_the_full_stages_with_and_without_a_validation_split(world, tmp_path):
    for name, rows in (("train", world.rows[:30]), ("validation", world.rows[28:])):
        datasets.Dataset.from_list(rows).to_parquet(tmp_path / f"{name}.parquet")
    for source in map(str, (world.data, tmp_path)):
        expected = [[row.prompt for row in rows] for rows in sft.load_data(source, "train", sft.parse_example)]
        assert [[row["prompt"] for row in rows] for rows in minimal_sft.load_rows(source, "prompt")] == expected
        assert minimal_grpo_signcert.load_prompts(source) == expected[0] and expected[1]


@pytest.mark.parametrize("stage", ["sft", "train_rm"])
@pytest.mark.parametrize("ranks, pieces", [(1, True), (2, False)])
def test_a_trainer_has_the_full_stages_loss_gradient_and_weights(world, tmp_path, stage, ranks, pieces):
    model = world.model("llama", tokenizer=make_sentencepiece(), eos_token_id=2) if pieces else world.policy
    rows = read_jsonl(world.data if stage == "sft" else world.pairs)
    for at, row in enumerate(rows):  # so that rows, and the sides of a pair, fall into different passes
        row["completion" if stage == "sft" else ("chosen", "rejected")[at % 2]] += "x" * 35 * (at % 3)
    options = {"model": model, "max_steps": 4, "batch_size": 7, "micro_batch_size": 3, "max_response_tokens": 128}
    options["dataset"] = write_jsonl(tmp_path / "ragged.jsonl", rows)
    world.run(stage, tmp_path / "full", **options)
    short(world, stage, tmp_path / "short", ranks, **options)
    for ours, full in zip(*(read_jsonl(tmp_path / name / "metrics.jsonl") for name in ("short", "full")), strict=True):
        assert ours == pytest.approx({name: full[name] for name in ours}, rel=1e-4)
    ours, full = (weights(tmp_path / name) for name in ("short", "full"))
    gaps = torch.cat([(ours[name] - full[name]).abs().flatten() for name in full if "bias" not in name])
    assert gaps.mean() < 1e-6  # a step moves a weight by 1e-3
    if stage == "train_rm":
        means = [read_json(tmp_path / name / "config.json")["reward_mean"] for name in ("short", "full")]
        assert means[0] == pytest.approx(means[1], abs=1e-3)


@pytest.mark.parametrize("family", [*SHARING, *RECURRENT])
@pytest.mark.parametrize("extra", [0, 20])
def test_logits_of_the_targets_alone_give_the_plain_gradient_in_any_family(world, family, extra):
    model = hf.AutoModelForCausalLM.from_pretrained(world.model(family))
    prompts = [[*range(10, 10 + extra), 5], [*range(40, 40 + extra), 6, 7, 8, 9, 5, 5]]
    groups = [[[9], [8, 8, 7]], [[4, 5, 6, 7], [3, 1]]]
    rows = [(prompt, ids) for prompt, group in zip(prompts, groups, strict=True) for ids in group]
    plain = [plain_logprobs(model, *row) for row in rows]
    torch.cat(plain).sum().backward()
    expected = flat_gradient(model)

    model.get_input_embeddings().sparse = True
    logprobs = minimal_grpo_signcert.token_logprobs(model, None, prompts, groups)
    torch.testing.assert_close(logprobs, torch.nn.utils.rnn.pad_sequence(plain, batch_first=True))
    for total in (logprobs.sum(), -minimal_sft.summed_loss(model, rows)):
        model.zero_grad()
        total.backward()
        for parameter in model.parameters():
            parameter.grad = None if parameter.grad is None else parameter.grad.to_dense()
        assert relative_error(flat_gradient(model), expected) < 1e-4


def test_a_long_prompt_is_read_once_for_its_group_and_scores_as_in_plain_rows(world):
    model, tokenizer = hf.AutoModelForSequenceClassification.from_pretrained(world.reward_model), world.tokenizer
    prompt, texts = "0123456789" * 3, ["1", "23", "456"]  # a token for each digit, after the start token
    rows = [[*tokenizer.encode(prompt + text), tokenizer.eos_token_id] for text in texts]
    plain = torch.stack([model.base_model(torch.tensor([row])).last_hidden_state[0, -1] for row in rows])
    shapes = []
    model.get_input_embeddings().register_forward_pre_hook(lambda _, inputs: shapes.append(inputs[0].shape))
    _, features = minimal_grpo_signcert.score(model, tokenizer, prompt, texts)
    torch.testing.assert_close(features, plain)
    assert shapes == [(1, 30), (3, 5)]


@pytest.mark.parametrize("ranks, kind", [(1, "function"), (2, "chat"), (1, "ours")])
def test_the_samplers_give_the_full_stages_pairs_scores_and_win_rate(world, tmp_path, ranks, kind):
    gold = {"function": world.gold, "chat": world.model("llama", reward=True), "ours": world.reward_model}[kind]
    ends = [*range(60), *world.tokenizer.encode("\0")]  # so that lengths differ, and no text has a NUL
    policy = world.model("gpt_neox", eos_token_id=ends)
    rows = [{**row, "prompt": f"{copy}{row['prompt']}"} for copy in range(4) for row in world.rows]
    options = {"gold": gold, "policy": policy, "dataset": write_jsonl(tmp_path / "rows.jsonl", rows)}
    for stage, more in (("gen_prefs", {"pairs_per_prompt": 2}), ("eval", {})):
        world.run(stage, tmp_path / f"full-{stage}", **options, **more)
        short(world, stage, tmp_path / f"short-{stage}", ranks, **options, **more)

    ours, full = (read_jsonl(tmp_path / f"{size}-gen_prefs/prefs.jsonl") for size in ("short", "full"))
    assert ours == [{name: pair[name] for name in ("prompt", "chosen", "rejected")} for pair in full]
    ours, full = (read_json(tmp_path / f"{size}-eval/eval.json") for size in ("short", "full"))
    assert ours == {name: full[name] for name in ours} and 0 < ours["win_rate"] < 1
    scores = [record["gold_reward"] for record in read_jsonl(tmp_path / "full-eval/responses.jsonl")][::ranks]
    logged = read_jsonl(tmp_path / "short-eval/metrics.jsonl")[0]["gold_reward"]  # of rank 0's first batch
    assert logged == pytest.approx(sum(scores) / len(scores), abs=1e-5)


@pytest.mark.parametrize("first", [0, 1])
def test_each_size_reads_what_the_other_wrote(world, tmp_path, first):
    start = {"policy": tmp_path / "sft"}
    inputs = [{}, start, {"model": tmp_path / "sft", "dataset": tmp_path / "gen_prefs/prefs.jsonl"}]
    inputs += [{**start, "reward_model": tmp_path / "train_rm"}, {"policy": tmp_path / "grpo_signcert"}]
    for index, (stage, options) in enumerate(zip(STAGES, inputs, strict=True), first):
        (world.run if index % 2 else lambda *a, **k: short(world, *a, **k))(stage, tmp_path / stage, **options)
    assert read_json(tmp_path / "eval/eval.json")["num_prompts"] == 4
    assert all(step["grad_norm"] > 0 for step in read_jsonl(tmp_path / "grpo_signcert/metrics.jsonl"))


@pytest.mark.parametrize("stage", STAGES)
def test_a_wrong_input_gets_one_line_and_a_result_is_never_replaced(world, tmp_path, stage):
    chats = write_jsonl(tmp_path / "chats.jsonl", [{"prompt": [{"role": "user", "content": "cat"}]}])
    source = "model" if stage in ("sft", "train_rm") else "policy"
    finished = tmp_path / "finished"
    finished.mkdir()
    for name in ("config.json", "prefs.jsonl", "eval.json", "metrics.jsonl"):
        (finished / name).write_text("kept")
    rows = [{"prompt": f"{at}" * 600, "completion": " a", "chosen": " a", "rejected": " b"} for at in range(10)]
    too_long = write_jsonl(tmp_path / "long.jsonl", rows)
    new = tmp_path / "new"
    cases = [(new, {"dataset": chats}), (new, {"dataset": too_long}), (new, {source: tmp_path}), (finished, {})]
    for output, wrong in cases:
        printed = short(world, stage, output, code=1, **wrong)
        assert not new.exists()
        assert re.match(rf"error: .* {stage}\.py", printed.splitlines()[-1]) and "Traceback" not in printed
    assert {path.read_text() for path in finished.iterdir()} == {"kept"}
