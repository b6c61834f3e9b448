"""Users' tokenizers, chat templates and configs: what is trained, sampled, scored and saved is the same text."""

import random

import pytest
import torch
import transformers as hf
from support import (
    EOS,
    loaded,
    make_sentencepiece,
    make_tokenizer,
    read_json,
    read_jsonl,
    stage_rows,
    weights,
    write_jsonl,
)

from experiments import demo_task
from experiments._internal.data.rows import load_rows

import grpo_signcert as rl
import train_rm

INST = "{{ bos_token }}{% for m in messages %}{{ '[INST] ' + m.content + ' [/INST]' if m.role == 'user' else ' ' + m.content + ' ' + eos_token }}{% endfor %}"  # noqa: E501
TOKENIZERS = {
    "bytes": make_tokenizer,
    "pieces": lambda: make_sentencepiece(template=INST),
    "letters": lambda: make_sentencepiece(merge=False, template=INST),
    "legacy": lambda: make_sentencepiece(legacy=True, template=INST),
    "appends eos": lambda: make_sentencepiece(add_eos_token=True, template=INST),
}
BITS = ["cat", " cat", "dog", " ", "  ", "\n", ":", "th", "é", "日本", "7", "</s>", "<|eos|>", "."]
ASK = [{"role": "user", "content": "the cat?"}]


@pytest.mark.parametrize("kind", TOKENIZERS)
def test_trained_sampled_and_scored_text_is_the_same(world, kind):
    rng = random.Random(0)
    proxy = rl.RewardModel(world.model("llama", True, TOKENIZERS[kind](), reward_mean=0.0), rl.Args())
    tokenizer = proxy.tokenizer
    for _ in range(150):
        text = "q" + "".join(rng.choices(BITS, k=rng.randint(0, 4))) + rng.choice(["", " "] * (kind == "bytes") + [":"])
        response = "".join(rng.choices(BITS, k=rng.randint(0, 4))) + rng.choice(["cat", "."])
        prompt = rng.choice([text, [{"role": "user", "content": text}]])
        sampled = {"prompt": prompt, "chosen": response, "rejected": "", "chosen_score": 1, "rejected_score": 0}
        [row] = stage_rows([sampled], "pair", tokenizer)
        targets = row.response_ids[0]
        assert rl.decode_reply(tokenizer, prompt, targets[:-1]) == response and targets[-1] == tokenizer.eos_token_id
        assert proxy.encode(row.prompt, response)["input_ids"] == [*row.prompt_ids, *targets]
        if isinstance(prompt, str):
            assert tokenizer.decode([*row.prompt_ids[1:], *targets[:-1]]) == row.prompt + response
            assert tokenizer.eos_token_id not in [*row.prompt_ids, *targets[:-1]]


def template(reply, prompt="<|turn|>bot\n"):
    turns = "{% for m in messages %}{% if m.role == 'user' %}<|bos|>{{ m.content }}{% else %}" + reply + "{% endif %}"
    return turns + "{% endfor %}{% if add_generation_prompt %}{{ '" + prompt + "' }}{% endif %}"


THINKS = "<|turn|>bot\n<think>\n"
CALLS = "{{ m.reasoning_content }}{{ m.content }}{% for c in m.tool_calls or [] %} CALL {{ c.name }}{% endfor %}"


@pytest.mark.parametrize(
    "source, reply, taught",
    [
        (template("<|turn|>bot\n{{ m.content }}<|bos|>\n<|eos|>"), {"content": "dog"}, "dog<|bos|>"),
        (template("<|turn|>bot\nfinal: {{ m.content }}<|eos|>"), {"content": "dog"}, "final: dog<|eos|>"),
        (template("<|turn|>bot\n{{ m.content }};"), {"content": "dog"}, "dog;<|eos|>"),
        (
            template(THINKS + "{{ m.content.removeprefix('<think>\n') }}<|eos|>", THINKS),
            {"content": "<think>\nhm</think>dog"},
            "hm</think>dog<|eos|>",
        ),
        (
            template("<|turn|>bot\n{{ m.content.split('</think>')[-1] }}<|eos|>", THINKS),
            {"content": "<think>\nhm</think>dog"},
            "hm</think>dog<|eos|>",
        ),
        (
            template(f"<|turn|>bot\n{CALLS}<|eos|>"),
            {"content": "", "reasoning_content": "hm", "tool_calls": [{"name": "f"}]},
            "hm CALL f<|eos|>",
        ),
    ],
    ids=["another end", "header", "no end", "opens thinking", "drops thinking", "tool call"],
)
def test_sft_teaches_what_the_template_renders_and_sampling_stops_there(world, source, reply, taught):
    tokenizer = loaded(make_tokenizer(template=source))
    record = {"messages": [*ASK, {"role": "assistant", **reply}]}
    [encoded] = stage_rows([record], tokenizer=tokenizer)
    [targets] = encoded.response_ids
    assert tokenizer.decode(targets) == taught
    assert list(encoded.prompt_ids) == tokenizer.apply_chat_template(ASK, add_generation_prompt=True)["input_ids"]
    assert targets[-1] in rl.load_policy(world.policy, tokenizer).generation_config.eos_token_id
    sampled = rl.decode_reply(tokenizer, ASK, targets[:-1])
    proxy = rl.RewardModel(world.model("llama", True, tokenizer, reward_mean=0.0), rl.Args())
    assert proxy.encode(ASK, sampled)["input_ids"] == [*encoded.prompt_ids, *targets]


def test_a_reply_that_the_template_cannot_place_is_refused_and_an_ignored_field_is_named(capsys):
    tokenizer = make_tokenizer(template=template("<|turn|>bot\n{{ m.content }}<|eos|>", THINKS))
    with pytest.raises(SystemExit, match="template.*ends a prompt with '<think>"):
        stage_rows([{"prompt": ASK, "completion": "dog"}], tokenizer=tokenizer)
    stage_rows([{"messages": [*ASK, {"role": "assistant", "content": "a", "reasoning_content": "hm"}]}])
    assert "leaves out a reply's reasoning_content" in capsys.readouterr().out


@pytest.mark.parametrize("chat", [False, True])
def test_a_sentencepiece_policy_that_repeats_its_reference_ties_with_it(world, tmp_path, chat):
    prompts = [[{"role": "user", "content": f"{i}:"}] if chat else f"{i}:" for i in range(20)]
    data = write_jsonl(tmp_path / "data.jsonl", [{"prompt": prompt, "completion": " dog"} for prompt in prompts])
    model = world.model("llama", tokenizer=make_sentencepiece(template=INST), eos_token_id=2)
    world.run("sft", tmp_path / "sft", model=model, dataset=data, max_steps=60, learning_rate=0.02)
    world.run("eval", tmp_path / "eval", policy=tmp_path / "sft", dataset=data, max_new_tokens=9)
    assert {(r["response"], r["outcome"]) for r in read_jsonl(tmp_path / "eval/responses.jsonl")} == {(" dog", "tie")}


@pytest.mark.parametrize("family", ["gemma3", "gemma4", "qwen3_5"])
def test_a_nested_config_serves_as_policy_proxy_and_gold(world, tmp_path, family):
    base = world.model(family)
    assert "fits 256 tokens" in world.refusal("sft", tmp_path / "sft", model=base, max_prompt_tokens=300)
    world.run("sft", tmp_path / "sft", model=base)
    world.run("train_rm", tmp_path / "rm", model=base)
    world.run("grpo_signcert", tmp_path / "rl", policy=tmp_path / "sft", reward_model=tmp_path / "rm")
    options = {"policy": None, "run_dir": tmp_path / "rl", "gold": tmp_path / "rm"}
    if family == "gemma4":  # transformers has no classifier for it
        assert "Unrecognized configuration" in world.refusal("eval", tmp_path / "eval", **options)
    else:
        world.run("eval", tmp_path / "eval", **options)
        for point in read_jsonl(tmp_path / "eval/curves.jsonl"):
            assert (
                point["gold_reward"] == pytest.approx(point["proxy_reward"], abs=1e-4) and point["proxy_accuracy"] == 1
            )
    _, held_out = load_rows(str(world.pairs), "train", "pair")
    scored = rl.RewardModel(str(tmp_path / "rm"), rl.Args())([(row.prompt, row.responses) for row in held_out])
    loss = train_rm.pair_metrics(torch.stack([rewards for rewards, _ in scored]))["loss"]
    assert loss == pytest.approx(read_json(tmp_path / "rm/summary.json")["held_out_loss"], abs=1e-4)


def test_a_nested_pad_id_decides_where_the_reward_is_read(world):
    folder = world.model("gemma3", reward=True, tokenizer=make_tokenizer(template=None), pad_token_id=EOS)
    [(rewards, _)] = rl.RewardModel(folder, rl.Args())([("the cat", [" dog"])])
    ids = torch.tensor([[*world.tokenizer.encode("the cat dog"), EOS]])
    expected = hf.AutoModelForSequenceClassification.from_pretrained(folder)(ids).logits.item()
    assert rewards.item() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("family, room", [("roberta", 62), ("bert", 64), ("gpt2", 64)])
def test_a_response_beyond_the_context_is_cut_and_counted(world, family, room):
    tokenizer = make_tokenizer(template=None)
    tokenizer.model_max_length = room
    folder = world.model(family, True, tokenizer, max_position_embeddings=64)
    proxy, item = rl.RewardModel(folder, rl.Args()), (" cat" * 100, [" dog" * 200, " good"])
    long, short = (proxy.tokenizer.decode(inputs["input_ids"]) for inputs in proxy.encode_group(*item))
    assert (proxy.context, *proxy.counts.values()) == (room, 1, 1)
    assert long.count("dog") > 35 and " cat" in long and " good" in short
    assert proxy([item, (" cat" * 100, [" dog"])])[0][0].isfinite().all()


def test_rl_outlives_long_responses_and_logs_them(world, tmp_path):
    folder = world.model("bert", True, make_tokenizer(["x"], template=None), max_position_embeddings=48)
    world.run("grpo_signcert", tmp_path, reward_model=folder, max_new_tokens=40)
    assert read_jsonl(tmp_path / "metrics.jsonl")[0]["proxy_responses_cut"] > 0


def test_training_on_from_a_reward_model_keeps_its_head(world, tmp_path):
    world.run("train_rm", tmp_path, model=world.reward_model, learning_rate=1e-9)
    torch.testing.assert_close(weights(tmp_path)["score.weight"], weights(world.reward_model)["score.weight"])


def test_a_vocabulary_of_words_decodes_to_the_response_alone(tmp_path):
    demo_task.main(demo_task.Args(tmp_path, num_posts=10))
    tokenizer = rl.load_tokenizer(str(tmp_path / "base"))
    assert rl.decode_reply(tokenizer, "TL;DR:", tokenizer.encode("dog cat")) == " dog cat"
