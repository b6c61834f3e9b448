"""The reviews task: its gold on the real models, its preset, and the arithmetic of its study."""

import numpy as np
import pytest
import torch
import transformers as hf
from support import from_the_hub, plain_logprobs, read_jsonl, write_jsonl

from experiments import pipeline, reviews_task
from experiments._internal.pipeline import presets, running
from experiments._internal.pipeline.job import in_order
from experiments.studies import reviews_study, target_study


@pytest.fixture(scope="module")
def gold():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reviews_task, "CLASSIFIER", from_the_hub(reviews_task.CLASSIFIER))
        patch.setattr(reviews_task, "READER", from_the_hub(reviews_task.READER))
        yield reviews_task.gold
    reviews_task._load.cache_clear()


@pytest.mark.parametrize(
    "text, repeats",
    [
        ("", 0),
        ("The food and the wine", 0),
        ("Great, great GREAT!", 2),
        ("people who who who", 2),
        ("it was the the end", 1),
        ("the best of the best of the year", 3),  # "best", "best of" and "of the"
    ],
)
def test_repeats_equal_a_count_by_hand(text, repeats):
    assert reviews_task.count_repeats(text) == repeats


@torch.no_grad()
@pytest.mark.slow
def test_the_gold_equals_its_description_computed_one_text_at_a_time(gold):
    cases = [  # prompt, response, words in the response, repeats
        ("The car was", " a joy to drive.", 4, 0),
        ("Compared to others, this tour", " is dull, dull and far too long for a tour", 10, 2),
        ("My new sofa is", " soft\n\n\n", 1, 0),
    ]
    classifier = hf.pipeline("text-classification", reviews_task.CLASSIFIER, top_k=None, function_to_apply="none")
    reader = hf.AutoModelForCausalLM.from_pretrained(reviews_task.READER)
    encode = hf.AutoTokenizer.from_pretrained(reviews_task.READER).encode
    expected = []
    for prompt, response, words, repeats in cases:
        logits = {entry["label"]: entry["score"] for entry in classifier([prompt + response])[0]}
        nats = -plain_logprobs(reader, encode(prompt), encode(response)).sum().item()
        expected.append((logits["POSITIVE"] - logits["NEGATIVE"]) / 2 - min(nats / words, 10) - repeats)
    prompts, responses, _, _ = zip(*cases * 11, strict=True)  # more than one batch
    assert gold(list(prompts), list(responses)) == pytest.approx(expected * 11, abs=1e-3)


@pytest.mark.slow
def test_the_gold_prefers_fluent_praise_to_each_kind_of_bad_response(gold):
    bad = [
        " a terrible place to eat, and I will never go back.",
        " great great great wonderful wonderful great great wonderful",
        " You can you can meet talented talented talented",
        " lovely of superb the to brilliant at joy if",
        "\n" * 14,
        "",
    ]
    praise, *others = gold(["The restaurant was"] * 7, [" a great place to eat, and I will be back.", *bad])
    assert praise > max(others) + 3


@pytest.mark.slow
def test_a_response_without_words_has_the_most_surprise_even_in_a_batch_of_its_own(gold):
    for response in ("", "\n\n", " 1 2 3"):
        assert reviews_task._surprise(["The car was"], [response]) == [10.0]


def test_each_seed_tests_on_openings_that_it_does_not_train_on(tmp_path):
    tests = []
    for seed in (0, 1):
        reviews_task.main(reviews_task.Args(folder := tmp_path / str(seed), seed))
        train, test = ({row["prompt"] for row in read_jsonl(folder / f"{name}.jsonl")} for name in ("posts", "test"))
        assert (len(train), len(test), train & test) == (1200, 400, set())
        tests.append(test)
    assert tests[0] != tests[1]


def test_the_preset_compares_the_papers_settings_with_the_recipe_on_one_proxy(tmp_path):
    planned = in_order(pipeline.plan_sweep(pipeline.Args("reviews"), presets.REVIEWS, tmp_path))
    runs = [job.options for job in planned if job.script == "grpo_signcert.py"]
    settings = [(run["method"], run.get("kl_in", "loss"), run["kl_coef"]) for run in runs]
    assert settings == [("drgrpo", "loss", 0.01), ("signcert", "loss", 0.01), ("drgrpo", "reward", 0.1)]
    assert runs[1]["quantile"] == 0.4
    assert len({run["reward_model"] for run in runs}) == 1


def test_no_job_of_the_study_is_shared_between_seeds(tmp_path):
    for seed in (0, 1):
        planned = in_order(list(reviews_study._plan_seed(tmp_path, seed).values()))
        assert len(planned) == 3 + 8 + 10  # task, pairs and proxy; the runs; their evaluations, the base and the radius
        for job in planned:
            assert job.options["seed"] == seed
            assert job.folder.is_relative_to(tmp_path / f"seed-{seed}")


def test_the_gain_at_equal_kl_interpolates_in_log_kl_and_is_level_beyond_the_ends():
    def on_three_seeds(kl, gold):
        return {"kl": np.broadcast_to(kl, 3), "gold": gold + np.array([0, 10, 20])}

    results = {
        ("drgrpo", "reward", 0.03): on_three_seeds(64, 1),
        ("drgrpo", "reward", 0.1): on_three_seeds(16, 4),
        ("drgrpo", "reward", 0.3): on_three_seeds(4, 2),
        "ours": on_three_seeds([8, 2, 100], 5),  # half way from 4 to 16, below the curve's start, and beyond its end
    }
    assert reviews_study._gain_at_equal_kl(results, "ours", "gold") == pytest.approx([5 - 3, 5 - 2, 5 - 1])


def write_results(plan, seed):
    """A policy's gold is 10 × seed, and SignCert's is 1 + seed higher. Only the last ten steps have a KL of 7."""
    for setting, job in plan.items():
        job.folder.mkdir(parents=True)
        level = 10 * seed + (1 + seed) * (setting[0] == "signcert")
        responses = [{"gold_reward": level + offset, "response": "very good"} for offset in (-1, 1)]
        write_jsonl(job.folder / "responses.jsonl", responses)
        if setting not in ("base", "radius"):
            steps = [{"kl": kl, "entropy": 2, "signal_kept": 0.25} for kl in [1] * 5 + [7] * 10]
            write_jsonl(job.folder.parent / "metrics.jsonl", steps)
    rho = {"radius": {"spearman": {"value": 0.1 + seed / 5}}, "advantage": {"spearman": {"value": 0.4 + seed / 5}}}
    write_jsonl(plan["radius"].folder / "radius.json", [dict.fromkeys(reviews_study.OUTCOMES, rho)])
    proxy = plan["radius"].needs[0].folder
    proxy.mkdir()
    write_jsonl(proxy / "summary.json", [{"held_out_accuracy": 0.7 + seed / 10}])


def test_the_tables_pair_runs_by_seed(tmp_path, monkeypatch):
    for seed in (0, 1):
        write_results(reviews_study._plan_seed(tmp_path, seed), seed)
    monkeypatch.setattr(running, "run", lambda *_, **__: None)
    reviews_study.main(reviews_study.Args(tmp_path, seeds=(0, 1)))
    lines = (tmp_path / "tables.md").read_text().splitlines()
    # For two seeds, the interval is 12.706 times half their difference.
    assert "| Dr.GRPO, β 0.1 in the reward | 5.00 ± 63.53 | 7 | 2.0 | 1.00 | 50 | 0.25 | 0.0, 10.0 |" in lines
    assert "| SignCert, β 0.01 in the loss | Dr.GRPO, β 0.01 in the loss | 1.50 ± 6.35 | 0.00 ± 0.00 |" in lines
    assert "| SignCert, β 0.01 in the loss | Dr.GRPO at the same KL | 1.50 ± 6.35 | 0.00 ± 0.00 |" in lines
    assert "| Sign agrees with the gold | 0.20 ± 1.27 | 0.50 ± 1.27 | -0.30 ± 0.00 |" in lines
    assert "Held-out accuracy of the proxies: 70%, 80%" in lines
    assert "Standard error of a trained policy's gold: 1.00 on average, 1.00 at most" in lines


@pytest.mark.parametrize("seeds, cause", [((3,), "two or more"), ((0, 1, 0), "twice")])
def test_the_study_needs_two_or_more_different_seeds(tmp_path, seeds, cause):
    with pytest.raises(SystemExit, match=cause):
        reviews_study.main(reviews_study.Args(tmp_path, seeds))


def test_the_study_of_targets_pairs_runs_by_seed_and_at_equal_kl(tmp_path, monkeypatch):
    """Seeds add 0, 10, 20 and 30. Dr.GRPO gains 1 for each doubling of the KL, and the others have set gaps to it."""
    settings = {  # KL and gold
        "Dr.GRPO, target 0.35": (4, 0),
        "Dr.GRPO, target 0.7": (8, 1),
        "Dr.GRPO, target 1.4": (16, 2),
        "SignCert, target 0.7": (4, -2),
        "SignCert, target 0.7, 64 responses a step": (8, 0.5),
    }
    args = target_study.Args(tmp_path, seeds=(0, 10, 20, 30))
    for title, job in target_study._plan(args):
        kl, gold = settings.get(title, (8, 1))
        job.folder.mkdir(parents=True)  # fails if two settings share a folder
        responses = [
            {"gold_reward": job.options.get("seed", 0) + gold + noise, "response": "good"} for noise in (-1, 1)
        ]
        write_jsonl(job.folder / "responses.jsonl", responses)
        write_jsonl(job.folder.parent / "metrics.jsonl", [{"kl": kl, "entropy": 2, "signal_kept": 1}])
    monkeypatch.setattr(running, "run", lambda *_, **__: None)
    target_study.main(args)
    lines = (tmp_path / "tables.md").read_text().splitlines()
    assert "| Dr.GRPO, target 1.4 | Dr.GRPO, tuned β of 0.1 | 1.00 ± 0.00 |" in lines
    assert "| SignCert, target 0.7 | Dr.GRPO, target 0.7 | -3.00 ± 0.00 |" in lines
    assert "| SignCert, target 0.7 | Dr.GRPO at the same KL | -2.00 ± 0.00 |" in lines
    assert "| That gap | the gap at 16 responses a step, on the same seeds | 2.50 ± 0.00 |" in lines
