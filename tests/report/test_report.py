"""The page, its measures of text, and the warnings about a broken run."""

import json
import shutil
from html.parser import HTMLParser

import pytest
import torch
from support import ROOT, read_jsonl, write_jsonl

from experiments import plot, report
from experiments._internal.report import health, page as the_page
from experiments._internal.report.health import grown_phrases, likeness

import grpo_signcert as rl

MARKUP = '</span><script>alert(1)</script><img src="http://example.invalid/x"> &amp; $x^$'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def runs(world, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    data = write_jsonl(folder / "data.jsonl", [{**row, "completion": MARKUP} for row in world.rows])
    world.run("grpo_signcert", folder / "grpo", dataset=data, sample_every=1)
    world.run("eval", folder / "eval", policy=None, run_dir=folder / "grpo")
    return folder


def test_likeness_and_grown_phrases_equal_hand_worked_values():
    assert likeness(["a b c", "A  b d", "x"]) == pytest.approx(1 / 9)  # one pair of the three shares 1 of 3
    assert (likeness(["", ""]), likeness(["猫が好き", "猫が嫌い"]), likeness(["a"])) == (1, 0.2, None)
    before, after = ["good car", "bad cat", "so so", "the end"], ["so very good", "So very good!", "so very good", "no"]
    assert grown_phrases(before, after) == [("so very good", 0, 0.75)]


def test_markup_stays_text_and_the_page_needs_no_other_file(runs, tmp_path):
    shutil.copytree(runs / "grpo", tmp_path / "grpo")
    samples = read_jsonl(tmp_path / "grpo/samples.jsonl")
    for sample in samples:
        sample.update(
            prompt=[{"role": "user", "content": sample["prompt"] + MARKUP}], responses=[MARKUP + "\ud800"] * 4
        )
    write_jsonl(tmp_path / "grpo/samples.jsonl", samples)
    report.main(report.Args((tmp_path,)))
    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags and page.text.count(MARKUP) >= 4 * (1 + 1 + 3)
    assert len(page.sources) == 6 and all(source.startswith("data:image") for source in page.sources)


def test_the_golds_curves_join_their_run_after_a_move(runs, tmp_path):
    runs = shutil.copytree(runs, tmp_path / "moved")
    report.main(report.Args((runs,)))
    first, *_, last = (point["gold_reward"] for point in read_jsonl(runs / "eval/curves.jsonl"))
    page = Page(runs / "report.html")
    assert len(page.sources) == 9 and f"{first:.2f} → {last:.2f}" in page.text


def test_the_page_does_not_grow_with_the_run(runs, tmp_path):
    metrics, samples = (read_jsonl(runs / "grpo" / name) for name in ("metrics.jsonl", "samples.jsonl"))
    sizes = []
    for length in (200, 4000):
        folder = shutil.copytree(runs / "grpo", tmp_path / str(length))
        write_jsonl(folder / "metrics.jsonl", [{**metrics[step % 2], "step": step} for step in range(length)])
        write_jsonl(
            folder / "samples.jsonl", [{**s, "step": step} for step in range(0, length, 50) for s in samples[:4]]
        )
        report.main(report.Args((folder,)))
        sizes.append((folder / "report.html").stat().st_size)
    assert sizes[1] < 1.15 * sizes[0] and len(the_page._text("<" * 10**6)) < 3500


@pytest.mark.parametrize("flags", [{}, {"clamp": True}, {"eps": 0.3}, {"eps_scope": "batch"}])
def test_the_shown_advantages_are_signcerts(flags):
    torch.manual_seed(0)
    args, rewards, features = rl.Args(**flags), torch.randn(3, 8), torch.randn(3, 8, 5)
    rewards[0] = 1.0
    nominal = rl.group_advantages(rewards)
    radii = rl.certified_radius(nominal, features)
    samples = [{"proxy_rewards": r, "radius": d} for r, d in zip(rewards.tolist(), radii.tolist(), strict=True)]
    expected = rl.signcert_advantages(nominal, features, args.quantile, args.eps, args.eps_scope, args.clamp)
    torch.testing.assert_close(the_page._advantages(samples, vars(args)), (nominal, expected))


PAIRS = {"kept": 90, "identical": 5, "tie": 5, "unclear": 0, "unfinished": 0.1}
STEP = {"grad_norm": 1, "unfinished": 0, "signal_kept": 1, "entropy": 2}


@pytest.mark.parametrize(
    "stage, name, healthy, broken, cause",
    [
        (
            "train_rm",
            "summary.json",
            {"held_out_pairs": 90, "held_out_accuracy": 0.7},
            {"held_out_accuracy": 0.25},
            "0.25",
        ),
        ("train_rm", "summary.json", {"held_out_pairs": 90, "held_out_accuracy": 0.7}, {"cut_responses": 0.9}, "90%"),
        ("train_rm", "summary.json", {"held_out_pairs": 90, "held_out_accuracy": 0.7}, {"length_accuracy": 0.8}, "80%"),
        ("gen_prefs", "summary.json", PAIRS, {"unfinished": 0.95}, "95% of the responses"),
        ("gen_prefs", "summary.json", PAIRS, {"tie": 200}, "205 of 295"),
        ("sft", "summary.json", {"initial_held_out_loss": 3, "held_out_loss": 2}, {"held_out_loss": 4}, "raised"),
        ("grpo_signcert", "metrics.jsonl", STEP, {"unfinished": 1}, "100% of the last"),
        ("grpo_signcert", "metrics.jsonl", STEP, {"grad_norm": 0}, "No step changed"),
        ("grpo_signcert", "metrics.jsonl", STEP, {"signal_kept": 0.01}, "--quantile"),
        ("grpo_signcert", "metrics.jsonl", STEP, {"reward": 1}, "did not rise"),
    ],
)
def test_a_broken_stage_gets_one_warning_and_a_healthy_one_none(tmp_path, stage, name, healthy, broken, cause):
    (tmp_path / "args.json").write_text(json.dumps({"stage": stage}) + "\n")
    write_jsonl(tmp_path / name, [{"reward": step, **healthy} for step in range(40)])
    assert health.warnings(tmp_path) == []
    write_jsonl(tmp_path / name, [{"reward": step, **healthy, **broken} for step in range(40)])
    [warning] = health.warnings(tmp_path)
    assert cause in warning


def test_a_gold_that_falls_beyond_its_noise_is_called_a_hack():
    def curves(golds, error):
        return [{"step": at, "gold_reward": g, "gold_error": error, "proxy_reward": at} for at, g in enumerate(golds)]

    assert not health.gold_fell(curves([0, 2, 1.9], 0.01)) and not health.gold_fell(curves([0, 2, 0.5], 0.5))
    assert health.gold_fell(curves([0, 2, 0.5], 0.1))["step"] == 1
    assert health.gold_fell(curves([0, 1, 2, 2.2, 1.8, 1.4, 1, 0.6, 0.3], None))["step"] == 3  # from an older release
    flat = torch.randn(400, 13, generator=torch.Generator().manual_seed(0)).tolist()
    assert sum(bool(health.gold_fell(curves(golds, 1))) for golds in flat) < 0.07 * 400
    assert sum(bool(health.gold_fell(curves(golds, None))) for golds in flat) < 0.12 * 400


def test_a_curve_has_its_error_and_counts_the_pairs_that_it_leaves_out(runs):
    first = [sample for sample in read_jsonl(runs / "grpo/samples.jsonl") if sample["step"] == 0]
    scores = torch.tensor([[sum(map(ord, text)) % 17 for text in sample["responses"]] for sample in first]).float()
    ties = sum(int(a == b) for group in scores for a, b in torch.combinations(group))
    point = read_jsonl(runs / "eval/curves.jsonl")[0]
    assert point["gold_error"] == pytest.approx(scores.mean(1).std().item() / 2)
    assert (point["pairs_left_out"], point["num_pairs"]) == (ties, 24 - ties)


def test_an_own_method_and_a_renamed_script_are_shown_as_what_they_are(world, tmp_path):
    patch = "def signs(args, rollout, proxy):\n    return stage.group_advantages(rollout.rewards).sign()\n"
    patch += "main = stage.main\nstage.main = lambda args: main(args, signs)"
    assert world.patched("grpo_signcert", tmp_path / "own", patch).wait() == [0]
    shutil.copy(ROOT / "grpo_signcert.py", tmp_path / "mine.py")
    world.run("mine", tmp_path / "copy", root=tmp_path)
    report.main(report.Args((tmp_path,)))
    text = Page(tmp_path / "report.html").text
    assert "Own method signs" in text and "mine.py --method signcert" in text and "SignCert" not in text


def test_a_label_is_literal_text_in_a_plot(runs, tmp_path):
    plot.draw({"_a $x^$ b": [plot.read_run(runs / "eval")]}, tmp_path / "curves.svg")
    assert "_a $x^$ b" in (tmp_path / "curves.svg").read_text()


def test_a_proxy_at_chance_is_named_by_the_report_and_on_the_page(world, runs, tmp_path, capsys):
    world.run("train_rm", tmp_path / "rm")
    world.run("gen_prefs", tmp_path / "prefs")
    report.main(report.Args((tmp_path,)))  # before any RL
    assert "not clearly above chance" in capsys.readouterr().out and not (tmp_path / "report.html").exists()
    report.main(report.Args((tmp_path, runs)))
    for text in (capsys.readouterr().out, Page(tmp_path / "report.html").text):
        assert "not clearly above chance" in text and "responses in the pairs were cut off" in text
