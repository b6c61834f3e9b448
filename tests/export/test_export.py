"""export.py: the saved precision, the adapter and the card."""

import os
import shutil
import stat
from pathlib import Path
from statistics import fmean
from unittest.mock import Mock

import peft
import pytest
import torch
import transformers as hf
from huggingface_hub import ModelCard
from support import EOS, from_the_hub, read_json, read_jsonl, weights, write_jsonl

from experiments import compare, export, report
from experiments._internal.export import card as cards

IDS = torch.tensor([[0, 5, 9, EOS, 270, 7]])


def logits(model):
    return model(IDS).logits.detach()


def load(folder):
    return hf.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)


def with_an_untrained_end(folder):
    """Its row lies among spare rows, and is never predicted, so that SFT fits it."""
    model = load(folder)
    table = model.get_output_embeddings().weight.data
    model.model.norm.weight.data[0] = 1
    model.model.embed_tokens.weight.data[:, 0] = 1
    table[EOS] = table[-1] = torch.zeros(32).index_fill(0, torch.tensor(0), -3)
    model.save_pretrained(folder)
    return folder


@pytest.mark.parametrize("family", ["qwen2", "llama", "gpt2"])
def test_an_adapter_holds_two_stages_of_lora_and_a_fitted_end_token(world, tmp_path, family):
    base = world.model(family) if family == "gpt2" else with_an_untrained_end(world.model(family))
    printed = world.run("sft", tmp_path / "sft", model=base, lora_rank=2, learning_rate=1e-2)
    assert ("is fitted" in printed) == (family != "gpt2")
    world.run("grpo_signcert", tmp_path / "rl", policy=tmp_path / "sft", lora_rank=3, keep_every=1)
    for state in tmp_path.glob("*/checkpoint-*"):
        shutil.rmtree(state)

    def check(model, start, rank, **flags):
        export.main(export.Args(str(model), tmp_path / "out", adapter=True, **flags))
        adapted = peft.PeftModel.from_pretrained(load(start), tmp_path / "out")
        expected = logits(load(model))
        assert (expected - logits(load(start))).abs().max() > 0.01
        torch.testing.assert_close(logits(adapted), expected, atol=1e-4, rtol=0)
        torch.testing.assert_close(logits(adapted.merge_and_unload()), expected, atol=1e-4, rtol=0)
        assert read_json(tmp_path / "out/adapter_config.json")["r"] == rank

    check(tmp_path / "rl", base, 5)
    check(tmp_path / "rl/step-1", tmp_path / "sft", 3, base=str(tmp_path / "sft"))
    shutil.rmtree(tmp_path / "sft")
    check(tmp_path / "rl", base, 5)  # its own record leads back to the base
    card = (tmp_path / "out/README.md").read_text()
    assert ("vLLM cannot load" in card) == (family != "gpt2") != ("--max-lora-rank 16" in card)
    code = {"BASE": base, "THIS_FOLDER": str(tmp_path / "out")}
    exec(card.split("```python")[1].split("```")[0], code)
    assert code["model"].generation_config.eos_token_id == load(tmp_path / "rl").generation_config.eos_token_id
    assert read_json(tmp_path / "out/adapter_config.json")["base_model_name_or_path"] == f"./{Path(base).name}"
    shutil.rmtree(base)
    with pytest.raises(SystemExit, match="name it with --base"):
        export.main(export.Args(str(tmp_path / "rl"), tmp_path / "out", adapter=True))


def test_a_stage_without_lora_is_refused_with_a_base_that_works(world, tmp_path):
    world.run("sft", tmp_path / "sft")
    world.run("grpo_signcert", tmp_path / "rl", policy=tmp_path / "sft", lora_rank=2)
    with pytest.raises(SystemExit, match="not trained with LoRA; leave out"):
        export.main(export.Args(str(tmp_path / "sft"), tmp_path / "out", adapter=True))
    with pytest.raises(SystemExit, match=f"pass --base {tmp_path / 'sft'}"):
        export.main(export.Args(str(tmp_path / "rl"), tmp_path / "out", adapter=True))
    export.main(export.Args(str(tmp_path / "rl"), tmp_path / "out", adapter=True, base=str(tmp_path / "sft")))
    with pytest.raises(SystemExit, match="no earlier export"):
        export.main(export.Args(str(tmp_path / "rl"), tmp_path / "sft"))


def test_the_share_kept_by_hand():
    base, model = (torch.nn.Linear(2, 1, bias=False) for _ in range(2))
    base.weight.data = torch.ones(1, 2)
    model.weight.data = 1 + torch.tensor([[2**-7, 2**-9]])  # one step of bf16, and a quarter of one
    assert export._share_kept(model, base, torch.bfloat16) == pytest.approx(16 / 17)


def test_a_model_keeps_its_update_and_its_card_has_no_path(world, tmp_path, capsys):
    base = world.model("llama")
    load(base).bfloat16().save_pretrained(base)
    world.run("train_rm", tmp_path / "rm", model=base)
    flags = {"reward_model": tmp_path / "rm", "extra_reward": world.gold, "learning_rate": 1e-6}
    world.run("grpo_signcert", tmp_path / "rl", policy=base, **flags)
    world.run("eval", tmp_path / "eval", policy=tmp_path / "rl")
    out = tmp_path / "out"
    export.main(export.Args(str(tmp_path / "rl"), out, precision="base"))
    assert "Add --precision fp32" in capsys.readouterr().out
    assert {weight.dtype for weight in weights(out).values()} == {torch.bfloat16}

    export.main(export.Args(str(tmp_path / "rl"), out))
    assert "--dtype float32" in capsys.readouterr().out
    torch.testing.assert_close(weights(out), weights(tmp_path / "rl"), atol=0, rtol=0)
    (tmp_path / "usual").touch()
    assert stat.S_IMODE(os.stat(out / "model.safetensors").st_mode) == stat.S_IMODE(os.stat(tmp_path / "usual").st_mode)
    card = ModelCard.load(out / "README.md")
    assert card.data.library_name == "transformers" and card.data.base_model is None
    rate = read_json(tmp_path / "eval/eval.json")["win_rate"]
    for fact in ("The method is SignCert", "`data.jsonl`", "`gold.py:score`", "above chance", f"on {rate:.0%} "):
        assert fact in card.text
    assert not any(str(tmp_path.parent) in path.read_text(errors="ignore") for path in out.iterdir())


def test_a_card_describes_the_weights_and_not_their_folder(world, tmp_path):
    def card(model):
        export.main(export.Args(str(tmp_path / model), tmp_path / "out"))
        return (tmp_path / "out/README.md").read_text()

    base = world.model("llama")
    Path(base, "LICENSE").write_text("terms")
    Path(base, "README.md").write_text("---\nlicense: apache-2.0\n---\n")
    world.run("grpo_signcert", tmp_path / "rl", policy=base, keep_every=2, max_steps=4, learning_rate=1e-2)
    samples = [sample for sample in read_jsonl(tmp_path / "rl/samples.jsonl") if sample["step"] == 2]
    figure = f"is {fmean(kl for sample in samples for kl in sample['kl']):.2f} nats"
    assert figure in card("rl/step-2") and figure not in card("rl")
    shutil.copytree(tmp_path / "rl/step-2", tmp_path / "alone")
    assert figure in card("alone") and "after step 2." in card("alone") and "license: apache-2.0" in card("alone")
    assert (tmp_path / "out/LICENSE").read_text() == "terms"

    for name in ("my_reward.py", "chats.json"):
        (tmp_path / "rl" / name).write_text("private")
    assert card("rl") and not any(path.read_bytes() == b"private" for path in tmp_path.glob("out/*"))

    shutil.copy(tmp_path / "alone/model.safetensors", tmp_path / "rl")
    (tmp_path / "out/README.md").write_text("my own words")
    assert "No record that matches" in card("rl") and "nats" not in card("rl") and "--kl-coef" not in card("rl")
    assert (tmp_path / "out-kept/README-kept-1.md").read_text() == "my own words"
    assert not list(tmp_path.glob("out/*kept*"))


def test_a_failed_export_leaves_the_last_one_and_can_be_tried_again(world, tmp_path, monkeypatch):
    world.run("sft", tmp_path / "sft")
    args = export.Args(str(tmp_path / "sft"), tmp_path / "out")
    (tmp_path / "out/.partial").mkdir(parents=True)
    export.main(args)
    before = {path.name: path.read_bytes() for path in args.output_dir.iterdir()}
    monkeypatch.setattr(export, "card_text", Mock(side_effect=OSError("No space left")))
    with pytest.raises(SystemExit, match="No space left"):
        export.main(export.Args(args.model, args.output_dir, precision="bf16"))
    assert {path.name: path.read_bytes() for path in args.output_dir.iterdir()} == before


def test_a_card_quotes_a_response_only_when_asked(monkeypatch):
    finding = "90% of the responses contain \"ann's pin\", as in 'it\\'s \"secret\"'. It shows from step 2."
    monkeypatch.setattr(cards, "_warnings", lambda link: [finding])
    links = [Mock(is_confirmed=True)]
    assert list(cards.warning_lines(links, False)) == [
        "    90% of the responses share one phrase. It shows from step 2."
    ]
    assert list(cards.warning_lines(links, True)) == [f"    {finding}"]


def test_a_verdict_needs_an_independent_voter_and_the_weights_that_were_voted_on(world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    world.run("grpo_signcert", Path("runs/rl"), learning_rate=1e-2)
    for name, gold in (("own", world.reward_model), ("other", world.gold)):
        compare.main(compare.Args(("runs/rl",), output_dir=Path("runs", name), gold=gold, num_votes=8))
    assert read_json("runs/own/ranking.json")["best"] is None != read_json("runs/other/ranking.json")["best"]
    export.main(export.Args("runs/rl", Path("out")))
    assert Path("out/README.md").read_text().count("In a blind comparison") == 1

    for is_replaced in (False, True):
        if is_replaced:
            world.run("grpo_signcert", Path("runs/rl"), overwrite=True, seed=1)
        report.main(report.Args((Path("runs"),)))
        assert ("have changed since the vote" in Path("runs/report.html").read_text()) == is_replaced


@pytest.mark.parametrize("method", ["signcert", "drgrpo"])
def test_a_card_lists_signcerts_settings_only_where_they_were_used(world, tmp_path, method):
    world.run("grpo_signcert", tmp_path / "rl", method=method)
    export.main(export.Args(str(tmp_path / "rl"), tmp_path / "out"))
    text = ModelCard.load(tmp_path / "out/README.md").text
    assert "`--kl-coef`" in text
    assert [flag in text for flag in ("--quantile", "--eps-scope", "--clamp")] == [method == "signcert"] * 3


@pytest.mark.slow
def test_a_real_adapter_answers_a_chat_as_the_policy_does(world, tmp_path):
    base = from_the_hub("HuggingFaceTB/SmolLM2-135M-Instruct")
    chats = [[{"role": "user", "content": f"Name a colour, number {index}."}] for index in range(12)]
    data = write_jsonl(tmp_path / "chats.jsonl", [{"prompt": chat, "completion": "Teal, matey!"} for chat in chats])
    options = {"dataset": data, "lora_rank": 4, "learning_rate": 1e-3}
    world.run("sft", tmp_path / "sft", model=base, batch_size=2, max_steps=3, **options)
    flags = {"reward_model": world.gold, "method": "drgrpo", "prompts_per_step": 1, "max_steps": 1}
    world.run("grpo_signcert", tmp_path / "rl", policy=tmp_path / "sft", **flags, **options)
    export.main(export.Args(str(tmp_path / "rl"), tmp_path / "out", adapter=True))

    inputs = hf.AutoTokenizer.from_pretrained(tmp_path / "out").apply_chat_template(
        chats[0], add_generation_prompt=True, return_tensors="pt"
    )
    models = [load(base), load(tmp_path / "rl"), peft.PeftModel.from_pretrained(load(base), tmp_path / "out")]
    before, policy, adapted = (model.generate(**inputs, max_new_tokens=8).tolist() for model in models)
    assert adapted == policy != before
    assert ModelCard.load(tmp_path / "out/README.md").data.base_model == "HuggingFaceTB/SmolLM2-135M-Instruct"


@pytest.mark.parametrize("change", ["generation_config", "older release", "copied elsewhere"])
def test_a_hacked_model_keeps_its_warning_and_settings(world, tmp_path, change, capsys):
    model = tmp_path / "rl"
    world.run("grpo_signcert", model)
    samples = read_jsonl(model / "samples.jsonl")
    write_jsonl(
        model / "samples.jsonl", [x | {"responses": ["go on go on go on"] * 4} if x["step"] else x for x in samples]
    )
    if change == "generation_config":
        write_jsonl(model / "generation_config.json", [read_json(model / "generation_config.json") | {"max_length": 9}])
    elif change == "older release":
        (model / "provenance.json").unlink()
        write_jsonl(model / "args.json", [read_json(model / "args.json") | {"rules": 4}])
    else:
        model = shutil.copytree(model, tmp_path / "copy", ignore=shutil.ignore_patterns("*.jsonl", "args.json"))
    export.main(export.Args(str(model), tmp_path / "out"))
    card = (tmp_path / "out/README.md").read_text()
    assert "reward hacking" in card and "--learning-rate" in card and "reward hacking" in capsys.readouterr().out
    assert ("On 4 held-out prompts" in card) == (change != "older release")
