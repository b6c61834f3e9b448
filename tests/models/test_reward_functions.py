"""How a gold or reward function is called: in our own form, and in each of TRL's."""

import asyncio
import functools
import math

import pytest
from support import Launched, read_jsonl

import grpo_signcert as rl

COLUMNS = {"question": "q", "answer": "xyz"}
TEXT = [{"prompt": "a long prompt", "responses": ["a", "bb"], "columns": COLUMNS}]
CHAT = [{**TEXT[0], "prompt": [{"role": "user", "content": "a long prompt"}]}]


def lengths(texts):
    return [len(text) for text in texts]


async def later(completions, **kwargs):
    return lengths(completions)


class Scorer:
    def __call__(self, completions, **kwargs):
        return lengths(completions)


def passing_on(*args, **kwargs):
    return (lambda prompts, responses, **columns: lengths(responses))(*args, **kwargs)


@pytest.mark.parametrize(
    "function",
    [
        lambda p, r: lengths(r),
        lambda question, answer: lengths(answer),  # by their places, though the rows have such columns
        lambda responses, prompts: lengths(responses),
        lambda response, prompt: lengths(response),
        lambda completions, prompts: lengths(completions),
        lambda completions, **kwargs: lengths(completions),
        lambda completions, answer, **kwargs: [len(c) * (a == "xyz") for c, a in zip(completions, answer, strict=True)],
        lambda answer, completions, **kwargs: [len(c) * (a == "xyz") for c, a in zip(completions, answer, strict=True)],
        lambda prompts, answer, completions, **kwargs: lengths(completions),
        lambda *, completions, **kwargs: lengths(completions),
        lambda **kwargs: lengths(kwargs["completions"]),
        lambda completion_ids, **kwargs: lengths(completion_ids),
        functools.partial(lambda completions, scale, **kwargs: [scale * len(c) for c in completions], scale=1),
        later,
        Scorer(),
        passing_on,
    ],
)
def test_each_signature_scores_the_responses(function):
    assert rl.function_scores(function, TEXT, completion_ids=[[5], [5, 6]]) == [1, 2]


def test_none_is_no_score():
    first, second = rl.function_scores(lambda completions, **kwargs: [None, 1], TEXT)
    assert math.isnan(first) and second == 1


def test_rl_offers_trls_extras_and_an_unscored_response_gets_no_advantage(world, tmp_path):
    (tmp_path / "reward.py").write_text(
        "def score(completion_ids, trainer_state, log_metric, log_extra, **kwargs):\n"
        "    log_metric('seen_step', trainer_state.global_step)\n"
        "    log_extra('ids', completion_ids)\n"
        "    return [sum(ids) if at % 4 else None for at, ids in enumerate(completion_ids)]\n"
    )
    options = {"reward_model": f"{tmp_path}/reward.py:score", "method": "drgrpo"}
    world.run("grpo_signcert", tmp_path / "out", ranks=2, **options)
    metrics = read_jsonl(tmp_path / "out/metrics.jsonl")
    assert [(step["seen_step"], step["unscored"]) for step in metrics] == [(0, 3), (1, 3)]
    unscored, *others = read_jsonl(tmp_path / "out/samples.jsonl")[0]["proxy_rewards"]
    assert unscored == pytest.approx(sum(others) / 3)


def test_every_call_of_an_async_function_has_the_same_loop():
    loops = []

    async def score(completions, **kwargs):
        loops.append(asyncio.get_running_loop())
        return lengths(completions)

    assert rl.function_scores(score, TEXT) == rl.function_scores(score, TEXT) and loops[0] is loops[1]


@pytest.mark.parametrize("returned", [{0: 5, 1: 7}, {5, 7}, "57", 5, [[1, 2], [3, 4]], ([1, 2], {}), [1]])
def test_a_result_of_another_shape_is_refused(returned):
    with pytest.raises((SystemExit, TypeError), match="a list with a number for each|real number"):
        rl.function_scores(lambda prompts, responses: returned, TEXT)


def test_a_function_that_logs_one_of_our_metrics_does_not_replace_it(world, tmp_path):
    (tmp_path / "flat.py").write_text(
        "def score(completions, log_metric, **kwargs):\n"
        "    log_metric('reward', -7), log_metric('mine', 2)\n"
        "    return [1] * len(completions)\n"
    )
    command = world.command("grpo_signcert", tmp_path / "out", method="drgrpo", max_steps=10)
    launched = Launched([*command, "--reward-model", f"{tmp_path}/flat.py:score"])
    assert launched.wait() == [0]
    last = read_jsonl(tmp_path / "out/metrics.jsonl")[-1]
    assert (last["reward"], last["function_reward"], last["mine"]) == (1, -7, 2)


def test_on_chats_completions_means_messages_and_other_names_get_text(capsys):
    assert rl.function_scores(lambda prompts, responses: lengths(responses), CHAT) == [1, 2]
    assert rl.function_scores(lambda completions, **_: lengths(turns[0]["content"] for turns in completions), CHAT) == [
        1,
        2,
    ]
    assert "['completions', '_'] gets messages" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="rename completions to responses.*add \\*\\*kwargs"):
        rl.function_scores(lambda prompts, completions: lengths(completions), CHAT)
