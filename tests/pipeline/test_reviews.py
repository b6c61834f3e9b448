"""The reviews task: its gold on the real models, its preset, and the arithmetic of its study."""

import numpy as np
import pytest
import torch
import transformers as hf
from support import from_the_hub, plain_logprobs, read_jsonl, write_jsonl

from experiments import pipeline, reviews_task
from experiments._internal.pipeline import presets, running
from experiments._internal.pipeline.job import in_order
from experiments.studies import reviews_study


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
        planned = in_order(list(reviews_study.plan_seed(tmp_path, seed).values()))
        assert len(planned) == 3 + 9 + 11  # task, pairs and proxy; the runs; their evaluations, the base and the radius
        for job in planned:
            assert job.options["seed"] == seed
            assert job.folder.is_relative_to(tmp_path / f"seed-{seed}")


def test_the_gold_at_equal_kl_interpolates_in_log_kl_and_is_level_beyond_the_ends():
    curve = [{"kl": np.full(3, kl), "gold": gold + np.array([0, 10, 20])} for kl, gold in [(64, 1), (16, 4), (4, 2)]]
    kls = np.array([8, 2, 100])  # half way from 4 to 16, below the curve's start, and beyond its end
    assert reviews_study.gold_at_equal_kl(curve, kls) == pytest.approx([3, 12, 21])


def write_results(plan, seed):
    """A seed adds 10 to every gold. Dr.GRPO gains 1 for each doubling of the KL. Only the last ten steps count."""
    settings = {  # KL and gold
        "Dr.GRPO, target 0.35": (4, 0),
        "Dr.GRPO, target 1.4": (16, 2),
        "SignCert, target 0.7": (4, -2),
        "SignCert, β 0.01": (8, 2 + seed),
    }
    for title, job in plan.items():
        job.folder.mkdir(parents=True)  # fails if two settings share a folder
        kl, gold = settings.get(title, (8, 1))
        responses = [{"gold_reward": 10 * seed + gold + noise, "response": "very good"} for noise in (-1, 1)]
        write_jsonl(job.folder / "responses.jsonl", responses)
        if title in reviews_study.GRID:
            steps = [{"kl": value, "signal_kept": 0.25} for value in [1] * 5 + [kl] * 10]
            write_jsonl(job.folder.parent / "metrics.jsonl", steps)
    rho = {"radius": {"spearman": {"value": 0.1 + seed / 5}}, "advantage": {"spearman": {"value": 0.4 + seed / 5}}}
    write_jsonl(plan[reviews_study.RADIUS].folder / "radius.json", [dict.fromkeys(reviews_study.OUTCOMES, rho)])


def test_the_tables_pair_runs_by_seed_and_at_equal_kl(tmp_path, monkeypatch):
    for seed in (0, 1):
        write_results(reviews_study.plan_seed(tmp_path, seed), seed)
    monkeypatch.setattr(running, "run", lambda *_, **__: None)
    reviews_study.main(reviews_study.Args(tmp_path, seeds=(0, 1)))
    lines = (tmp_path / "tables.md").read_text().splitlines()
    # For two seeds, the interval is 12.706 times half their difference.
    assert "| Dr.GRPO, tuned β | 6.00 ± 63.53 | 1.0, 11.0 | 8.00 | 1.00 | 0.25 |" in lines
    assert "| SignCert, β 0.01 | Dr.GRPO, β 0.01 | 1.50 ± 6.35 |" in lines
    assert "| Dr.GRPO, target 1.4 | Dr.GRPO, tuned β | 1.00 ± 0.00 |" in lines
    assert "| SignCert, target 0.7 | Dr.GRPO, target 0.7 | -3.00 ± 0.00 |" in lines
    assert "| SignCert, target 0.7 | Dr.GRPO at the same KL | -2.00 ± 0.00 |" in lines
    assert "| Sign agrees with the gold | 0.20 ± 1.27 | 0.50 ± 1.27 | -0.30 ± 0.00 |" in lines


@pytest.mark.parametrize("seeds", [(3,), (0, 1, 0)])
def test_the_study_needs_two_or_more_different_seeds(tmp_path, seeds):
    with pytest.raises(SystemExit, match="two or more different"):
        reviews_study.main(reviews_study.Args(tmp_path, seeds))
