"""Other people's reward models, functions and chats, and our reward models in other people's code."""

import json
from pathlib import Path

import pytest
import torch
import transformers as hf
from safetensors.torch import save_file
from support import (
    from_the_hub,
    make_sentencepiece,
    make_tokenizer,
    read_jsonl,
    stage_rows,
    weights,
    write_jsonl,
)

from experiments._internal import models
from experiments._internal.data.rows import load_rows

import grpo_signcert as rl

SST2 = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
WITH_TOOLS = (
    "{% for m in messages if m.role in ('user', 'assistant', 'tool') %}<|turn|>{{ m.role }}\n{{ m.content }}"
    "{% for call in m.tool_calls or [] %}CALL {{ call.function.name }}{{ call.function.arguments | tojson }}"
    "{% endfor %}{{ eos_token }}\n{% endfor %}{% if add_generation_prompt %}<|turn|>assistant\n{% endif %}"
)
THINKING = "{{ 'quick:' if enable_thinking is false }}" + WITH_TOOLS


def edit_config(folder, **changes):
    path = Path(folder, "config.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
    return folder


@pytest.mark.parametrize("family", ["bert", "llama"])
def test_a_label_scores_its_logit_less_the_mean_of_the_others(world, family):
    labels = {"num_labels": 3, "id2label": {0: "bad", 1: "good", 2: "so:so"}}
    folder = world.model(family, reward=True, tokenizer=make_tokenizer(template=None), **labels)
    with pytest.raises(SystemExit, match=r"LABEL, with one of \['bad', 'good', 'so:so'\]"):
        rl.RewardModel(folder, rl.Args())
    proxy = rl.RewardModel(f"{folder}:good", rl.Args())
    [(rewards, features)] = proxy([("the cat", [" dog", " and the car"])])
    plain = hf.AutoModelForSequenceClassification.from_pretrained(folder)
    for reward, text in zip(rewards, ["the cat dog", "the cat and the car"], strict=True):
        ids = world.tokenizer.encode(text) + [world.tokenizer.eos_token_id] * (family == "llama")
        bad, good, middling = plain(torch.tensor([ids])).logits[0].tolist()
        assert reward.item() == pytest.approx(good - (bad + middling) / 2, abs=1e-5)
    torch.testing.assert_close(features.diff(dim=0) @ proxy.weight, rewards.diff())  # so the certificate is exact


@pytest.mark.slow
def test_the_real_sentiment_classifier_scores_as_in_plain_transformers():
    folder, responses = from_the_hub(SST2), [" wonderful.", " a dull waste of an evening."]
    [(rewards, _)] = rl.RewardModel(f"{folder}:POSITIVE", rl.Args())([("The film was", responses)])
    batch = hf.AutoTokenizer.from_pretrained(folder)([f"The film was{r}" for r in responses], padding=True)
    logits = hf.AutoModelForSequenceClassification.from_pretrained(folder)(**batch.convert_to_tensors("pt")).logits
    torch.testing.assert_close(rewards, logits[:, 1] - logits[:, 0], atol=1e-4, rtol=0)
    assert rewards[0] > 5 > -5 > rewards[1]


def test_a_checkpoint_is_judged_by_what_it_holds(world, tmp_path):
    own_layer = world.model("llama", reward=True)
    save_file(weights(own_layer) | {"gate.weight": torch.ones(2, 2)}, f"{own_layer}/model.safetensors")
    fewer_layers = edit_config(world.model("llama", reward=True), num_hidden_layers=1)
    wider = edit_config(world.model("llama", reward=True), intermediate_size=96)
    for folder, cause in [(own_layer, "without .*gate"), (fewer_layers, "without .*layers.1"), (wider, "lacks .*mlp")]:
        with pytest.raises(SystemExit, match=cause):
            rl.RewardModel(folder, rl.Args())

    quantised = edit_config(world.model("llama"), quantization_config={"quant_method": "gptq", "bits": 4})
    hf.T5Config().save_pretrained(both := world.model("llama"))
    encoder = world.model("bert", reward=True)
    for folder, kind in {quantised: "is quantised", encoder: "is an encoder;", both: "encoder-decoder"}.items():
        with pytest.raises(SystemExit, match=kind):
            models.load_tokenizer(folder, use="train")
        for stage in ("sft", "train_rm"):
            world.refusal(stage, tmp_path / stage, model=folder)


def byte_level(kind):
    """A tokenizer of a model's own class, with no special token but its end token."""
    model = json.loads(make_tokenizer().backend_tokenizer.to_str())["model"]
    names = dict.fromkeys(("eos_token", "bos_token", "unk_token", "pad_token"), "<|eos|>")
    return kind(vocab=model["vocab"], merges=list(map(tuple, model["merges"])), **names, padding_side="left")


def check_plain_scores(folder):
    items = [("the cat:", [" good dog"]), ("the rent and the car:", [" bad, bad exam"])]
    ours = [rewards.item() for rewards, _ in rl.RewardModel(str(folder), rl.Args())(items)]
    classify = hf.pipeline("text-classification", str(folder), function_to_apply="none")
    for size in (1, 2):
        found = classify([prompt + response for prompt, [response] in items], batch_size=size)
        assert [one["score"] - classify.model.config.reward_mean for one in found] == pytest.approx(ours, abs=2e-3)


@pytest.mark.parametrize(
    "family, make",
    [
        ("llama", make_tokenizer),
        ("llama", make_sentencepiece),
        ("gpt_neox", lambda: byte_level(hf.GPTNeoXTokenizer)),
        ("gpt2", lambda: byte_level(hf.GPT2Tokenizer)),
        ("qwen2", lambda: byte_level(hf.Qwen2Tokenizer)),
        ("llama", lambda: byte_level(hf.CohereTokenizer)),
    ],
)
def test_the_text_classification_pipeline_gives_our_score_alone_and_in_a_batch(world, tmp_path, family, make):
    world.run("train_rm", tmp_path, model=world.model(family, tokenizer=make()))
    check_plain_scores(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["EleutherAI/pythia-70m-deduped", "distilbert/distilgpt2"])
def test_the_same_holds_for_real_models(world, tmp_path, name):
    world.run("train_rm", tmp_path, model=from_the_hub(name), max_steps=1, batch_size=2, learning_rate=1e-6)
    check_plain_scores(tmp_path)


def test_apply_chat_template_gives_our_score(world, tmp_path):
    pairs = [{**pair, "prompt": [{"role": "user", "content": pair["prompt"]}]} for pair in read_jsonl(world.pairs)]
    model = world.model("llama", tokenizer=make_tokenizer(template=WITH_TOOLS))  # a line break follows each turn
    world.run("train_rm", tmp_path / "rm", model=model, dataset=write_jsonl(tmp_path / "pairs.jsonl", pairs))
    chat = [{"role": role, "content": "cat"} for role in ("user", "assistant", "user")]
    [(ours, _)] = rl.RewardModel(str(tmp_path / "rm"), rl.Args())([(chat, ["good dog"])])
    plain = hf.AutoModelForSequenceClassification.from_pretrained(tmp_path / "rm")
    tokenizer = hf.AutoTokenizer.from_pretrained(tmp_path / "rm")
    batch = tokenizer.apply_chat_template([*chat, {"role": "assistant", "content": "good dog"}], return_tensors="pt")
    assert plain(**batch).logits.item() - plain.config.reward_mean == pytest.approx(ours.item(), abs=1e-5)


def test_a_function_gets_the_columns_that_it_asks_for(world):
    records = [{"prompt": "cat " * 50, "completion": " dog", "Top Level": 3}, {"prompt": "a", "completion": " b"}]
    rows = stage_rows(records, limit=40, alone=True)
    groups = [{**vars(row), "responses": ["x", "y"]} for row in rows]
    seen = {}

    def asks(prompts, responses, top_level, reference, **rest):
        seen.update(rest, prompts=prompts, top_level=top_level, reference=reference)
        return range(4)

    assert rl.function_scores(asks, groups) == [0, 1, 2, 3] == rl.function_scores(lambda p, r: range(4), groups)
    assert seen["top_level"] == [3, 3, None, None] and seen["reference"] == [" dog", " dog", " b", " b"]
    assert seen["full_prompt"][0] == "cat " * 50 != seen["prompts"][0]


def test_a_users_file_is_a_module_and_convert_may_give_several_rows(tmp_path):
    (tmp_path / "rewards").mkdir()
    (tmp_path / "rewards/__init__.py").touch()
    (tmp_path / "rewards/words.py").write_text("MARK = '!'\n")
    (tmp_path / "rewards/mine.py").write_text(
        "from __future__ import annotations\nimport dataclasses, pickle\nfrom .words import MARK\n"
        "@dataclasses.dataclass\nclass Turn:\n    prompt: str\n"
        "def convert(record):\n"
        "    for text in record['questions']:\n"
        "        yield vars(pickle.loads(pickle.dumps(Turn(text + MARK)))) | {'completion': ' a'}\n"
        "if __name__ == '__main__':\n    raise SystemExit('run as a program')\n"
    )
    source = write_jsonl(tmp_path / "data.jsonl", [{"questions": ["a", "b"]}, {"questions": ["c"]}])
    rows, _ = load_rows(str(source), "all", "example", f"{tmp_path}/rewards/mine.py:convert")
    assert [row.prompt for row in rows] == ["a!", "b!", "c!"]


def test_a_function_call_turn_reaches_the_model_and_a_lost_role_is_named(capsys):
    tokenizer = make_tokenizer(template=WITH_TOOLS)
    turns = [("human", "cat?"), ("function_call", '{"name": "find", "arguments": {"q": 1}}'), ("observation", "dog")]
    record = {"conversations": [{"from": role, "value": text} for role, text in [*turns, ("gpt", "good")]]}
    assert 'assistant\nCALL find{"q": 1}' in tokenizer.decode(
        [*stage_rows([record], tokenizer=tokenizer)[0].prompt_ids]
    )
    [last] = stage_rows([{"conversations": record["conversations"][:2]}], tokenizer=tokenizer)
    assert tokenizer.decode(last.response_ids[0]) == 'CALL find{"q": 1}<|eos|>'
    assert "warning" not in capsys.readouterr().out
    chat = [{"role": "narrator", "content": "a"}, {"role": "user", "content": "b"}]
    stage_rows([{"prompt": chat}], "prompt", tokenizer)
    assert "leaves out 'narrator' turns" in capsys.readouterr().out


def test_chat_template_kwargs_reach_the_model_also_through_sampled_pairs(world, tmp_path):
    setting = {"chat_template_kwargs": {"enable_thinking": False}}
    rows = [{**row, "prompt": [{"role": "user", "content": row["prompt"]}], **setting} for row in world.rows]
    data = write_jsonl(tmp_path / "data.jsonl", rows)
    model = world.model("llama", tokenizer=make_tokenizer(template=THINKING))
    printed = [world.run("sft", tmp_path / "sft", model=model, dataset=data, prepared=True)]
    printed.append(world.run("gen_prefs", tmp_path / "gen_prefs", policy=model, dataset=data, prepared=True))
    printed.append(
        world.run("train_rm", tmp_path / "rm", model=model, dataset=tmp_path / "gen_prefs/prefs.jsonl", prepared=True)
    )
    assert all("first prompt: 'quick:" in text for text in printed)
