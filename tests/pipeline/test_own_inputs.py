"""RLHF without a gold: the user's pairs, reward model or function, from the command to the page."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest
import torch
import tyro
from safetensors.torch import load_file
from support import TRAINERS, read_json, read_jsonl, weights, write_jsonl

from experiments import pipeline
from experiments._internal.pipeline import checks
from experiments._internal.pipeline.job import in_order
from experiments._internal.report.health import Folder

SMALL = ["all.max_prompt_tokens=64", "all.max_response_tokens=32", "all.max_new_tokens=6"]


@pytest.fixture
def run(world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_jsonl(tmp_path / "prompts.jsonl", [{"prompt": row["prompt"], "Level": 2} for row in world.rows])
    Path("mine.py").write_text(
        "def score(prompts, responses, level):\n    return [n * len(r) for n, r in zip(level, responses)]\n"
    )
    names = {"PAIRS": world.pairs, "DATA": world.data, "RM": world.reward_model, "GOLD": world.gold}

    def run(command):
        words = [str(names.get(word, word)) for word in ["custom", "--model", world.policy, *shlex.split(command)]]
        pipeline.main(tyro.cli(pipeline.Args, args=words))

    return run


@pytest.mark.parametrize(
    "command, scripts",
    [
        ("--dataset PAIRS", "sft train_rm grpo_signcert"),
        ("--dataset PAIRS --no-sft", "train_rm grpo_signcert"),
        ("--dataset prompts.jsonl --preferences PAIRS", "train_rm grpo_signcert"),
        ("--dataset DATA --reward-model RM", "sft grpo_signcert"),
        ("--dataset prompts.jsonl --reward-model mine.py:score", "grpo_signcert"),
        ("--dataset prompts.jsonl --reward-model RM --gold GOLD --methods ppo", "eval ppo eval"),
        ("--dataset PAIRS --preferences PAIRS --gold GOLD --methods drgrpo", "sft eval train_rm grpo_signcert eval"),
    ],
)
def test_each_situation_plans_its_stages(run, capsys, command, scripts):
    run(f"{command} --dry-run")
    assert [Path(shlex.split(line)[1]).stem for line in capsys.readouterr().out.splitlines()] == scripts.split()


@pytest.mark.parametrize(
    "command, cause",
    [
        ("--dataset DATA", "holds no preference pairs"),
        ("--dataset DATA --preferences DATA", "no column 'chosen'"),
        ("--dataset DATA --preferences PAIRS --reward-model RM", "not both"),
        ("--dataset DATA --reward-model mine.py:score --methods signcert", "linear head"),
        ("--dataset DATA --reward-model RM --methods uwo", "needs the proxy's pairs"),
        ("--dataset DATA --reward-model mine.py:score", "argument: 'level'"),
        ("--dataset DATA --gold mine.py:score", "argument: 'level'"),
        ("--dataset PAIRS --methods signcert --quantiles 40", "--quantile must be between 0 and 1"),
        ("--dataset PAIRS --kl-coefs nan", "--kl-coef must be 0 or more"),
        ("--dataset PAIRS --target-kl 0", "--target-kl must be above 0"),
        ("--dataset PAIRS --seeds -1", "--seed must be 0 or more"),
        ("--dataset PAIRS --methods uwo --strengths -1", "--strength must be"),
        ("--dataset PAIRS --extra-reward mine.py", "must be FILE.py:FUNCTION"),
        ("--dataset PAIRS --set rl.group_size=1", "--group-size must be 2"),
        ("--dataset PAIRS --set rl.temperature=0", "--temperature must be above 0"),
        ("--dataset PAIRS --methods calibrated --set calibration.target_accuracy=2", "--target-accuracy"),
        (f"--dataset PAIRS --set {' '.join(SMALL)} rl.max_new_tokens=4000", "fits 256 tokens"),
        (f"--dataset PAIRS --set {' '.join(SMALL)} rl.split=other", "has no split 'other'"),
        (f"--dataset PAIRS --set {' '.join(SMALL)} rl.max_prompt_tokens=2", "cannot be shortened"),
    ],
)
def test_a_mistake_is_refused_before_sft(run, capfd, command, cause):
    with pytest.raises(SystemExit) as refusal:
        run(command)
    assert cause in str(refusal.value) + capfd.readouterr().err and not Path("runs").exists()


def test_a_trial_takes_a_split_that_is_set_and_generated_pairs_do_not(world, run, capsys):
    Path("data/data").mkdir(parents=True)
    for name in ("train_a", "train_b"):
        write_jsonl(Path(f"data/data/{name}-00000-of-00001.jsonl"), world.rows)
    for more in ("", "--trial"):
        run(f"--dataset data --gold GOLD --dry-run {more} --set all.split=train_a")
        lines = capsys.readouterr().out.splitlines()
        assert "--split train_a" in lines[0] and not any("--split" in line for line in lines if "train_rm" in line)


@pytest.mark.slow
def test_every_printed_remedy_is_accepted_and_the_cleanup_removes_only_resume_state(world, tmp_path, capsys):
    root = tmp_path / "checkpoint-00000001 [a] $b"
    words = ["custom", "--model", world.policy, "--dataset", str(world.data), "--gold", world.gold, "--workers", "1"]
    words += ["--output-dir", str(root), "--methods", "signcert", "--set", *SMALL, "all.max_steps=2"]
    words += ["sft.learning_rate=0.5", "prefs.pairs_per_prompt=1", "rl.prompts_per_step=1"]
    pipeline.main(pipeline._parse(words))
    printed = capsys.readouterr().out
    remedies = set(re.findall(r"again with (.*)\.\n", printed))
    rl_run = Folder(next(root.glob("seed-0/*/signcert*")))
    changes = {"target_kl": 0.3, "quantile": 0.1, "eps": 0.1, "learning_rate": 1e-4, "missing_eos_penalty": 1.0}
    remedies |= {rl_run.again(**{name: value}).partition(" with ")[2] for name, value in changes.items()}
    assert len(remedies) >= 7
    for remedy in remedies:
        args = pipeline._parse([*words, *shlex.split(remedy)])
        plan = in_order(pipeline.plan_sweep(args, pipeline.preset_for(args), args.output_dir))
        waiting = [job for job in plan if not job.finished()]  # which refuses a folder with other flags
        checks.check_values(waiting)
        checks.check_inputs(waiting)
        assert waiting, remedy

    before = set(root.rglob("*"))
    subprocess.run(printed.partition("To free that: ")[2].splitlines()[0], shell=True, check=True)
    gone = {path.name for path in before - set(root.rglob("*"))}
    assert gone == {"checkpoint-00000002", "shard-0.safetensors", "state.pt"}


@pytest.mark.slow
def test_a_trial_of_pairs_reaches_its_page_and_another_rl_setting_reuses_the_proxy(run, capsys):
    command = f"--dataset PAIRS --trial --methods signcert --workers 2 --set {' '.join(SMALL)} rl.max_steps=500"
    run(command)
    printed, root = capsys.readouterr().out, Path("runs/custom/trial")
    policy = root / "seed-0/signcert_target0.7_quantile0.2"
    assert all(text in printed for text in (f"policy: {policy}", f"page: {root}/report.html", "resume state takes"))
    assert len(read_jsonl(policy / "metrics.jsonl")) == 2 and "Advantage after" in (root / "report.html").read_text()

    run(f"{command} rl.learning_rate=0.01 rm.micro_batch_size=2")
    assert "1 jobs to run, 3 already finished" in capsys.readouterr().out
    assert read_json(f"{policy}+learning_rate-0.01/args.json")["args"]["learning_rate"] == 0.01
    with pytest.raises(SystemExit, match="--learning-rate was 1e-05, and is now 0.5"):
        run(f"{command} sft.learning_rate=0.5")


@pytest.mark.slow
def test_a_function_with_columns_trains_and_a_gold_has_a_mean_without_references(run, capsys):
    inputs = "--dataset prompts.jsonl --reward-model mine.py:score --gold mine.py:score"
    run(f"{inputs} --workers 2 --set {' '.join(SMALL)} rl.max_steps=2 rl.prompts_per_step=2")
    folder = Path("runs/custom/seed-0/drgrpo_target0.7")
    for sample in read_jsonl(folder / "samples.jsonl"):
        assert sample["proxy_rewards"] == [2 * len(response) for response in sample["responses"]]
    assert all(point["gold_reward"] == point["proxy_reward"] for point in read_jsonl(folder / "eval/curves.jsonl"))
    lengths = [len(record["response"]) for record in read_jsonl(folder / "eval/responses.jsonl")]
    assert read_json(folder / "eval/eval.json")["gold_reward"] == 2 * sum(lengths) / 4
    assert "no references" in capsys.readouterr().out


def test_without_rows_a_function_has_its_signature_tried_and_is_not_called(tmp_path):
    (tmp_path / "g.py").write_text("def fits(p, r, reference):\n    raise KeyError\ndef lacks(p):\n    return []\n")
    checks.try_gold(f"{tmp_path}/g.py:fits")
    with pytest.raises(SystemExit, match="missing a required argument: 'p'"):
        checks.try_gold(f"{tmp_path}/g.py:lacks")


def test_a_missing_compiler_is_named_before_vllm_starts(world, monkeypatch):
    monkeypatch.setattr(checks.rl, "DEVICE", torch.device("cuda"))
    monkeypatch.setenv("PATH", "")
    with pytest.raises(SystemExit, match="needs a C compiler"):
        checks._try_vllm(world.policy, {})


def test_a_kept_model_equals_a_run_that_ended_there(world, tmp_path):
    world.run("grpo_signcert", tmp_path / "long", max_steps=6, keep_every=2, save_every=4)
    world.run("grpo_signcert", tmp_path / "short", max_steps=2)
    assert sorted(path.name for path in (tmp_path / "long").glob("step-*")) == ["step-2", "step-4", "step-6"]
    torch.testing.assert_close(weights(tmp_path / "long/step-2"), weights(tmp_path / "short"), atol=0, rtol=0)
    assert {sample["step"] for sample in read_jsonl(tmp_path / "long/samples.jsonl")} == {0, 2, 3, 4, 6}
    world.run("eval", tmp_path / "eval", policy=tmp_path / "long/step-4")


@pytest.mark.parametrize("stage", TRAINERS)
def test_a_stopped_run_is_finished_at_its_saved_step(world, tmp_path, stage):
    patch = "log = stage.Training.log\n"
    patch += "stage.Training.log = lambda t, m: (log(t, m), t.step == 2 and os.kill(os.getpid(), signal.SIGTERM))"
    stopped = world.patched(stage, tmp_path, patch, max_steps=9)
    assert stopped.wait() == [143] and "saved step 2" in stopped.output
    world.run(stage, tmp_path, resume=True, max_steps=2)
    saved = load_file(tmp_path / "checkpoint-00000002/shard-0.safetensors")
    name = "gpt_neox.embed_in.weight"
    assert torch.equal(weights(tmp_path)[name], saved[f"{name}/weight"])
    assert read_json(tmp_path / "summary.json")["steps"] == 2
