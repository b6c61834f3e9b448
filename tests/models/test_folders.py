"""Model folders as other tools leave them, and the files that a saved model takes over."""

import json
import shutil
from pathlib import Path

import pytest
import torch
import transformers as hf
from support import make_tokenizer

from experiments._internal import models

import grpo_signcert as rl


@pytest.mark.parametrize("family", ["gpt2", "gpt_neox", "qwen2", "llama", "gemma2", "bert"])
@pytest.mark.parametrize("lost", ["tokenizer*", "tokenizer.json"])
def test_a_folder_without_its_vocabulary_is_refused(world, family, lost):
    folder = world.model(family, reward=True)
    for path in Path(folder).glob(lost):
        path.unlink()
    with pytest.raises(SystemExit, match="has no tokenizer"):
        models.load_tokenizer(folder, 1)


@pytest.mark.parametrize(
    "leftover, cause",
    [("adapter_config.json", "LoRA adapter"), ("model.safetensors.index.json", "two sets of weights")],
)
def test_a_leftover_that_would_change_what_loads_is_refused(world, leftover, cause):
    folder = world.model("llama")
    Path(folder, leftover).write_text("{}")
    with pytest.raises(SystemExit, match=cause):
        models.load_tokenizer(folder, 1)


def test_a_head_without_a_label_count_is_refused(world):
    path = Path(world.model("llama", reward=True), "config.json")
    config = {key: value for key, value in json.loads(path.read_text()).items() if "label" not in key}
    path.write_text(json.dumps(config))
    with pytest.raises(SystemExit, match="score.weight"):
        rl.RewardModel(str(path.parent), rl.Args())
    path.write_text(json.dumps(config | {"num_labels": 1}))
    assert rl.RewardModel(str(path.parent), rl.Args()).weight.shape == (32,)


@pytest.mark.parametrize("family", ["bert", "llama"])
@pytest.mark.parametrize("kind", ["regression", "multi_label_classification"])
def test_a_label_of_separate_attributes_scores_its_own_output(world, family, kind):
    labels = {"num_labels": 3, "id2label": {0: "useful", 1: "correct", 2: "wordy"}, "problem_type": kind}
    folder = world.model(family, reward=True, tokenizer=make_tokenizer(template=None), **labels)
    [(rewards, _)] = rl.RewardModel(f"{folder}:correct", rl.Args())([("the cat", [" dog"])])
    ids = world.tokenizer.encode("the cat dog") + [world.tokenizer.eos_token_id] * (family == "llama")
    logits = hf.AutoModelForSequenceClassification.from_pretrained(folder)(torch.tensor([ids])).logits
    assert rewards.item() == pytest.approx(logits[0, 1].item(), abs=1e-5)


def test_the_start_models_other_files_reach_every_saved_model(world, tmp_path):
    start = shutil.copytree(world.policy, tmp_path / "start")
    wanted = {"preprocessor_config.json": "{}", "modeling_mine.py": "# code", "merges.txt": "a b"}
    for name, text in (wanted | {"trainer_state.json": "{}", "optimizer.pt": ""}).items():
        (start / name).write_text(text)
    world.run("grpo_signcert", tmp_path / "out", policy=start, keep_every=2)
    for folder in (tmp_path / "out", tmp_path / "out/step-2"):
        assert {name: (folder / name).read_text() for name in wanted} == wanted
        assert not (folder / "trainer_state.json").exists() and not (folder / "optimizer.pt").exists()


def test_a_stage_refuses_an_adapter_that_would_load_unasked(world, tmp_path):
    folder = Path(world.model("llama"))
    (folder / "adapter_config.json").write_text("{}")
    assert "merge or move the adapter" in world.refusal("sft", tmp_path, model=folder)
