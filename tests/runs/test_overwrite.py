"""--overwrite removes what the earlier run wrote, and leaves the user's files and the run's own inputs."""

import shutil

import pytest
import transformers as hf
from support import STAGES, Launched, make_tokenizer, read_jsonl, weights

USERS_FILES = [
    "notes.txt",
    "tokenizer_ideas.md",
    "processing_data.py",
    "modeling_mine.py",
    "checkpoint-500/trainer_state.json",  # as transformers' Trainer names them
    "step-by-step/plan.md",
]


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


@pytest.fixture(scope="module")
def labelled(world, tmp_path_factory):
    folder = tmp_path_factory.mktemp("labelled")
    world.run("gen_prefs", folder)
    return folder


@pytest.mark.parametrize("stage", STAGES)
def test_the_users_files_stay(world, tmp_path, stage):
    world.run(stage, tmp_path)
    for name in USERS_FILES:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(name)

    world.run(stage, tmp_path, overwrite=True, seed=1)

    assert read_jsonl(tmp_path / "args.json")[0]["args"]["seed"] == 1
    assert [(tmp_path / name).read_text() for name in USERS_FILES] == USERS_FILES


def test_the_result_equals_that_in_an_empty_folder(world, tmp_path):
    used, empty = tmp_path / "used", tmp_path / "empty"
    start = world.folder / "with-a-processor"
    shutil.copytree(world.policy, start)
    (start / "preprocessor_config.json").write_text("{}")
    world.run("grpo_signcert", used, policy=start, max_steps=3, keep_every=1, save_every=1)
    assert {"preprocessor_config.json", "step-3/config.json"} <= contents(used).keys()

    world.run("grpo_signcert", used, overwrite=True)
    world.run("grpo_signcert", empty)

    found, expected = contents(used), contents(empty)
    assert found.keys() == expected.keys()
    assert found["model.safetensors"] == expected["model.safetensors"]
    assert found["samples.jsonl"] == expected["samples.jsonl"]
    assert [line["step"] for line in read_jsonl(used / "metrics.jsonl")] == [1, 2]


@pytest.mark.parametrize("cause", ["a run from before provenance.json", "the user's edit"])
def test_the_new_model_does_not_inherit_the_old_ones_chat_template(world, tmp_path, cause):
    world.run("sft", tmp_path)
    template = tmp_path / "chat_template.jinja"
    if cause == "the user's edit":
        template.write_text("{{ messages[0].content }}")
    else:
        (tmp_path / "provenance.json").unlink()
    old = template.read_text()

    without_one = world.model("gpt_neox", tokenizer=make_tokenizer(template=None))
    output = world.run("sft", tmp_path, model=without_one, overwrite=True)

    assert hf.AutoTokenizer.from_pretrained(tmp_path).chat_template is None
    [kept] = tmp_path.glob("chat_template.jinja.kept-*")
    assert kept.read_text() == old and str(kept) in output


def test_a_users_file_is_kept_even_if_its_name_reads_as_a_glob(world, tmp_path):
    name = "processor [1] notes.txt"  # it is copied from the start model, as a processor's file
    start = shutil.copytree(world.policy, tmp_path / "start")
    (start / name).write_text("the model's")
    (tmp_path / "out").mkdir()
    for own in (name, "notes.txt"):
        (tmp_path / "out" / own).write_text("mine")

    world.run("sft", tmp_path / "out", model=start)

    [kept] = tmp_path.glob("out/*.kept-*")
    assert kept.name.startswith(name) and kept.read_text() == (tmp_path / "out/notes.txt").read_text() == "mine"


def test_a_kept_model_that_the_run_starts_from_stays(world, tmp_path):
    world.run("grpo_signcert", tmp_path, keep_every=1)
    start = tmp_path / "step-1"
    before = contents(start)

    assert "is an input" in world.refusal("grpo_signcert", tmp_path, policy=start, overwrite=True, keep_every=1)
    world.run("grpo_signcert", tmp_path, policy=start, overwrite=True)

    assert contents(start) == before
    assert not (tmp_path / "step-2").exists()
    assert weights(tmp_path).keys() == weights(start).keys()


@pytest.mark.parametrize("named_by", ["file", "link"])
def test_the_old_result_is_not_removed_when_it_is_the_data(world, labelled, tmp_path, named_by):
    output = shutil.copytree(labelled, tmp_path / "output")
    [pairs] = output.glob("pref*.jsonl")
    link = tmp_path / "link.jsonl"
    link.symlink_to(pairs)
    dataset = {"file": pairs, "link": link}[named_by]

    assert "holds an input" in world.refusal("gen_prefs", output, dataset=dataset, overwrite=True)
    assert contents(output) == contents(labelled)


def test_the_folder_of_another_stage_is_refused(world, labelled, tmp_path):
    output = shutil.copytree(labelled, tmp_path / "output")

    assert "another program" in world.refusal("sft", output, overwrite=True)
    assert contents(output) == contents(labelled)


def test_a_model_that_we_did_not_save_is_refused(world, tmp_path):
    output = shutil.copytree(world.policy, tmp_path / "output")
    before = contents(output)

    assert "another program" in world.refusal("sft", output, overwrite=True)
    assert contents(output) == before


@pytest.mark.parametrize("stage", STAGES)
def test_the_old_run_lies_whole_in_replaced_when_the_new_one_fails(world, tmp_path, stage):
    world.run(stage, tmp_path / "out", **({"keep_every": 1} if stage == "grpo_signcert" else {}))
    before = contents(tmp_path / "out")
    broken = shutil.copytree(world.policy, tmp_path / "broken", ignore=shutil.ignore_patterns("*.safetensors"))
    source = "model" if stage in ("sft", "train_rm") else "policy"
    launched = Launched(world.command(stage, tmp_path / "out", overwrite=True, **{source: broken}))
    assert launched.wait() == [1] and f"lies in {tmp_path}/out/.replaced" in launched.output
    sources = {path.name: path.read_bytes() for path in tmp_path.glob("out/source-*.py")}  # these are never moved
    assert contents(tmp_path / "out/.replaced") | sources == before


def test_the_old_model_outlives_killed_replacements_until_one_finishes(world, tmp_path):
    world.run("sft", tmp_path)
    old = (tmp_path / "model.safetensors").read_bytes()
    patch = "stage.Training.log = lambda training, _: training.step == 2 and os.kill(os.getpid(), signal.SIGKILL)"
    for _ in range(2):  # the second also shows that the lock died with the first
        assert world.patched("sft", tmp_path, patch, overwrite=True, seed=1, save_every=1).wait() == [-9]
        assert (tmp_path / ".replaced/model.safetensors").read_bytes() == old
    assert "resuming after step 1" in world.run("sft", tmp_path, resume=True, seed=1)
    assert not (tmp_path / ".replaced").exists() and (tmp_path / "model.safetensors").read_bytes() != old


def test_data_whose_name_reads_as_a_glob_is_still_an_input(world, labelled, tmp_path):
    output = shutil.copytree(labelled, tmp_path / "run[1]")
    assert "holds an input" in world.refusal("gen_prefs", output, dataset=output / "prefs.jsonl", overwrite=True)
