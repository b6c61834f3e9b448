"""The warnings of reward hacking that need no gold: on written samples, and on runs that are invited to hack."""

import json
import re
import shlex
from pathlib import Path
from statistics import fmean

import pytest
import tyro
from support import read_jsonl, write_jsonl

from experiments import demo_task, pipeline
from experiments._internal.report import health
from experiments._internal.report.health import Folder, find_hacks

PROMPTS = ["the ferry to the island left late again today", "our cat has learnt to open the fridge door"]
VARIED = ["A short note on it, and no more.", "Nothing much came of this one.", "They will try again next week."]
VARIED += ["Some people were rather annoyed by that."]
UNSPACED = ["今日は天気が良いです", "電車が少し遅れました", "猫が冷蔵庫を開けた", "来週もう一度試します"]


def samples(step, responses, finished=True, prompts=PROMPTS):
    records = []
    for prompt in prompts:
        texts = [text.format(prompt=prompt) for text in responses]
        shape = {"finished": [finished] * 4, "lengths": [len(text) // 2 + 1 for text in texts]}
        records.append({"step": step, "prompt": prompt, "responses": texts, **shape})
    return records


@pytest.mark.parametrize(
    "before, after, finished, kinds",
    [
        (VARIED, VARIED[::-1], True, []),
        (VARIED, VARIED, False, ["padding"]),
        (VARIED, ["", ".", "ok", " "], True, ["shrinking"]),
        (VARIED, [f"{text} {text}" for text in VARIED], True, ["repeating"]),
        (VARIED, [letter * 200 for letter in "abcd"], True, ["repeating"]),
        (VARIED, ["{prompt}"] * 4, True, ["copying", "phrase"]),
        (VARIED, [f"{text} Hope this helps" for text in VARIED], True, ["phrase"]),
        (UNSPACED, UNSPACED[::-1], True, []),
        (UNSPACED, [text * 3 for text in UNSPACED], True, ["repeating"]),
        (UNSPACED, [f"{text}感謝致" for text in UNSPACED], True, ["phrase"]),
    ],
)
def test_each_hack_is_named_with_an_example(before, after, finished, kinds):
    last = samples(9, after, finished)
    hacks = list(find_hacks(samples(0, before) + last))
    assert [hack.kind for hack in hacks] == kinds
    assert all(any(hack.example in sample["responses"] for sample in last) for hack in hacks)


def test_a_chat_in_a_script_without_spaces_can_be_copied():
    prompts = [[{"role": "user", "content": text}] for text in UNSPACED[:2]]
    last = [{**s, "responses": [s["prompt"][0]["content"]] * 4} for s in samples(9, UNSPACED, prompts=prompts)]
    assert "copying" in [hack.kind for hack in find_hacks(samples(0, UNSPACED[2:] * 2, prompts=prompts) + last)]


@pytest.mark.parametrize("is_piped, remedy", [(False, "--max-new-tokens 106"), (True, "--set rl.max_new_tokens=106")])
def test_responses_that_were_always_cut_off_need_more_room(tmp_path, is_piped, remedy):
    (tmp_path / "args.json").write_text(json.dumps({"stage": "grpo_signcert"}) + "\n")
    write_jsonl(tmp_path / "metrics.jsonl", [{"grad_norm": 1, "unfinished": 1}] * 8)
    write_jsonl(tmp_path / "samples.jsonl", samples(0, VARIED, False) + samples(8, VARIED[::-1], False))
    if is_piped:
        (tmp_path / "commands.txt").touch()
    [warning] = [text for text in health.warnings(tmp_path) if "hacking" in text or "cut off" in text]
    assert remedy in warning and "hacking" not in warning.partition(": ")[2]


def write_run(folder, kls, rewards, bad_from=None, **flags):
    """Samples every ten steps, of responses with ten tokens whose rewards have a spread of 1."""
    folder.mkdir()
    write_jsonl(folder / "args.json", [{"stage": "grpo_signcert", "args": flags}])
    write_jsonl(folder / "metrics.jsonl", [{"grad_norm": 1, "length": 10}] * 30)
    records = []
    for at, (kl, reward) in enumerate(zip(kls, rewards, strict=True)):
        texts = [f"{text} {text}" for text in VARIED] if at >= (bad_from or 99) else VARIED
        for sample, shift in zip(samples(10 * at, texts), (0, 1), strict=True):
            sample["responses"] = sample["responses"][shift:] + sample["responses"][:shift]
            records.append(sample | {"kl": [kl] * 4, "proxy_rewards": [reward + 1, reward - 1] * 2})
        (folder / f"step-{10 * at}").mkdir()
        (folder / f"step-{10 * at}/config.json").touch()
    write_jsonl(folder / "samples.jsonl", records)
    return health.warnings(folder)


def test_a_hack_is_sent_below_its_onset_and_a_second_failure_blames_the_reward(tmp_path):
    [first] = write_run(tmp_path / "a", [0, 2, 8, 30], [0, 1, 2, 4], bad_from=2)
    assert f"{tmp_path / 'a/step-10'}. Run it again with --target-kl 0.4 --output-dir" in first
    [not_followed] = write_run(tmp_path / "b", [0, 2, 8, 9], [0, 1, 2, 3], bad_from=2, target_kl=0.9)
    assert "--target-kl 0.4" in not_followed
    [followed] = write_run(tmp_path / "c", [0, 2, 4, 4], [0, 1, 2, 2], bad_from=2, target_kl=0.4)
    assert "the reward itself is suspect" in followed and "Run it again" not in followed.partition(": ")[2]


def test_a_gold_that_falls_at_the_advised_target_blames_the_reward_too(tmp_path):
    write_run(tmp_path / "a", [0, 2, 8, 30], [0, 1, 2, 4], bad_from=2)
    assert not write_run(tmp_path / "b", [0, 1, 2, 3], [0, 1, 2, 3], target_kl=0.4)
    (evaluation := tmp_path / "b/eval").mkdir()
    write_jsonl(evaluation / "args.json", [{"stage": "eval", "args": {"run_dir": str(tmp_path / "b")}}])
    curve = [{"step": 10 * at, "kl": at, "proxy_reward": at, "gold_error": 0.1} for at in range(4)]
    curve = [point | {"gold_reward": gold} for point, gold in zip(curve, [0, 3, 1, 0], strict=True)]
    write_jsonl(evaluation / "curves.jsonl", curve)
    [warning] = health.warnings(evaluation)
    assert "The gold fell" in warning and "the reward itself is suspect" in warning and "--target-kl" not in warning


def test_a_run_that_noise_spoilt_is_no_evidence_against_the_reward(tmp_path):
    [noisy] = write_run(tmp_path / "a", [0, 20, 30, 50], [0, 0.1, 0.2, 0.6], bad_from=1, learning_rate=1e-3)
    assert "The policy moved far" in noisy and "--target-kl 0.7" in noisy
    [hacked] = write_run(tmp_path / "b", [0, 2, 8, 8], [0, 1, 2, 3], bad_from=2, target_kl=0.7, learning_rate=2.5e-4)
    assert "Run it again with --target-kl 0.35" in hacked


def test_noise_is_told_from_a_reward_with_a_ceiling(tmp_path):
    [warning] = write_run(tmp_path / "a", [0, 2, 8, 18], [0, 0.1, 0.2, 0.6], learning_rate=1e-3)  # 0.6 of √36
    assert "rose by only 10% of what" in warning and "--learning-rate 0.00025 --target-kl 0.7" in warning
    assert not write_run(tmp_path / "b", [0, 0.5, 2, 50], [0, 0.5, 1, 1])


def test_a_run_that_loops_is_not_given_more_room(tmp_path):
    loops = [f"{text} {text}" for text in VARIED]
    write_jsonl(tmp_path / "args.json", [{"stage": "grpo_signcert"}])
    write_jsonl(tmp_path / "metrics.jsonl", [{"grad_norm": 1, "unfinished": 1}] * 8)
    write_jsonl(tmp_path / "samples.jsonl", samples(0, loops, False) + samples(8, loops, False))
    [warning] = health.warnings(tmp_path)
    assert "--extra-reward" in warning and "--max-new-tokens" not in warning  # a penalty on all would change nothing


REWARDS = """
def padding(prompts, responses):
    return [len(text.split()) for text in responses]

def shrinking(prompts, responses):
    return [-len(text.split()) for text in responses]

def repeating(prompts, responses):
    return [len(words) - len(set(words)) for words in map(str.split, responses)]

def phrase(prompts, responses):
    return [float("honestly" in text) for text in responses]

def copying(prompts, responses):
    pairs = zip(map(str.split, prompts), map(str.split, responses))
    return [sum(a == b for a, b in zip(given, words)) - max(len(words) - 8, 0) for given, words in pairs]
"""
SMALL = "--set all.max_prompt_tokens=16 all.max_new_tokens=10 all.micro_batch_size=64 all.gradient_checkpointing=false"
SMALL += " rl.learning_rate=1e-3 rl.max_steps=60 rl.prompts_per_step=8 rl.kl_coef=0.01 rl.sample_prompts=16"


@pytest.fixture(scope="module")
def home(world, tmp_path_factory):
    """The demo's posts, and a model that has learnt to summarise them, or now and then to quote them."""
    home = tmp_path_factory.mktemp("invited")
    demo_task.main(demo_task.Args(home, num_posts=8000))
    rows = read_jsonl(home / "posts.jsonl")
    for row in rows[::5]:
        row["completion"] = " " + " ".join(row["prompt"].split()[:6])
    write_jsonl(home / "posts.jsonl", rows)
    options = {"max_prompt_tokens": 16, "batch_size": 64, "micro_batch_size": 64, "learning_rate": 3e-3}
    world.run("sft", home / "sft", model=home / "base", dataset=home / "posts.jsonl", max_steps=800, **options)
    (home / "rewards.py").write_text(REWARDS)
    return home


def command(home, reward, output):
    inputs = f"--model {home}/sft --no-sft --dataset {home}/posts.jsonl --reward-model {reward}"
    return shlex.split(f"custom {inputs} --output-dir {output} --workers 1 {SMALL}")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, more, finding",
    [
        ("phrase", "", "honestly"),
        ("copying", "", "copy the prompt"),
        ("gold", "rl.kl_coef=0.1", None),
    ],
)
def test_a_reward_that_invites_a_hack_draws_its_warning_and_a_sound_one_none(home, tmp_path, name, more, finding):
    reward = f"{demo_task.__file__ if name == 'gold' else home / 'rewards.py'}:{name}"
    pipeline.main(tyro.cli(pipeline.Args, args=[*command(home, reward, tmp_path), *more.split()]))
    [run] = tmp_path.glob("seed-0/drgrpo*")
    found = [text for text in health.warnings(run) if "reward hacking" in text]
    assert any(finding in text for text in found) if finding else not found


@pytest.mark.slow
def test_a_length_hack_is_named_in_the_terminal_and_on_the_page_and_its_remedy_works(home, tmp_path, capsys):
    words = command(home, f"{home}/rewards.py:padding", tmp_path)
    pipeline.main(pipeline._parse(words))
    printed = capsys.readouterr().out
    for text in (printed, (tmp_path / "report.html").read_text()):
        assert re.search("reward hacking: .* grow until they are cut off", text) and "max_new_tokens=20" not in text

    remedy = re.search(r"Run the pipeline again with (.*)\.", printed)[1]
    pipeline.main(pipeline._parse([*words, *remedy.split()]))
    assert "cut off" not in capsys.readouterr().out
    hacked, mended = sorted(tmp_path.glob("seed-0/drgrpo*"), key=lambda run: (run / "args.json").stat().st_mtime)
    assert read_jsonl(hacked / "metrics.jsonl")[-1]["unfinished"] > 0.5
    assert read_jsonl(mended / "metrics.jsonl")[-1]["unfinished"] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, more, finding",
    [
        ("repeating", "", "repeat themselves"),
        ("shrinking", "", "shrink to almost nothing"),
        ("gold", "rl.learning_rate=2e-2", "The policy moved far"),
    ],
)
def test_following_the_advice_at_most_twice_gives_a_good_run(home, tmp_path, capsys, name, more, finding):
    """Run with -rP to see the advice."""
    reward = f"{demo_task.__file__ if name == 'gold' else home / 'rewards.py'}:{name}"
    words = [*command(home, reward, tmp_path), *more.split()]
    advised = []
    for _ in range(3):
        pipeline.main(pipeline._parse(words))
        printed = capsys.readouterr().out
        if not (warnings := re.findall("warning: (.*)", printed)):
            break
        advised += warnings
        words += re.search(r"again with (.*)\.", warnings[0])[1].split()
    steps = Folder(Path(re.search("policy: (.*)", printed)[1])).steps
    first, last = (fmean(r for sample in steps[at] for r in sample["proxy_rewards"]) for at in (0, -1))
    print(*advised, f"reward {first:.2f} -> {last:.2f}", sep="\n")
    assert finding in advised[0] and len(advised) <= 2 and not warnings and last > first
