"""compare.py: the ballot, the reading of votes, the ranking and the second round."""

import csv
import math
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from support import read_json, read_jsonl, write_jsonl

from experiments import compare, pipeline
from experiments._internal.data.rows import load_rows
from experiments._internal.pipeline import merge_pairs
from experiments._internal.votes import ledger as ledgers
from experiments._internal.votes.ballot import write_ballot
from experiments._internal.votes.ledger import Ledger
from experiments._internal.votes.ranking import Result, plan_pairs, rank, verdict
from experiments.studies.ship_study import share_shipped

import train_rm

SMALL = "--workers 1 --methods drgrpo --set all.max_prompt_tokens=64 all.max_response_tokens=32 all.max_new_tokens=6"
SMALL += " all.max_steps=2 rl.prompts_per_step=2 rl.keep_every=1 rl.learning_rate=1e-2 rl.sample_prompts=2"


def sheet(folder):
    with (folder / "ballot.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def vote(folder, choose, name="votes.csv"):
    shown = {row["id"] for row in sheet(folder)}
    lines = [f"{pair['id']},{choose(pair)}\n" for pair in read_jsonl(folder / "key.jsonl") if pair["id"] in shown]
    (folder / name).write_text("".join(["id,vote\n", *lines]))


def on_own_prompts(results):
    return [Result(*result, prompt) for prompt, result in enumerate(results)]


def read_votes(folder, known=("v1", "v2", "v3", "v4")):
    ledger = Ledger(folder)
    ledger.read_folder(known)
    return ledger


def test_two_models_by_hand():
    ranking = rank([None, None], on_own_prompts([(1, 0, 1.0)] * 30 + [(0, 1, 1.0)] * 10))
    rate, low, high = ranking.win_rate(1)
    gap = math.log(rate / (1 - rate))
    assert 30 - 40 * rate == pytest.approx(gap / 4.5)  # at the mode, where the gap's prior variance is 2 × 1.5²
    error = (40 * rate * (1 - rate) + 1 / 4.5) ** -0.5
    assert [low, high] == pytest.approx([1 / (1 + math.exp(-gap - z * error)) for z in (-1.96, 1.96)], abs=1e-4)
    assert verdict(ranking, ["old", "new"], "they").startswith("Ship new")
    assert verdict(rank([None] * 2, on_own_prompts([(0, 1, 1.0)] * 20)), ["old", "new"], "").startswith("Keep the")
    undecided = verdict(rank([None] * 2, on_own_prompts([(1, 0, 1.0)] * 2)), ["old", "new"], "they")
    assert undecided.startswith("Take new for now") and "cannot yet tell" in undecided


def test_equal_models_are_seldom_shipped_and_a_further_ballot_goes_to_the_leaders():
    rng = np.random.default_rng(0)
    runs = [None] + ["a"] * 4 + ["b"] * 4
    first = plan_pairs(rank(runs, []), 60, rng)
    rankings = [rank(runs, on_own_prompts((*pair, rng.integers(2)) for pair in first)) for _ in range(200)]
    assert sum(verdict(one, list("012345678"), "").startswith("Ship") for one in rankings) <= 10

    results = [(a, b, float((a in (2, 6)) >= (b in (2, 6))) if {a, b} & {2, 6} else 0.5) for a, b in first]
    further = np.array(plan_pairs(rank(runs, on_own_prompts(results)), 60, rng))
    assert np.isin(further, (2, 6)).mean() > 2 * np.isin(first, (2, 6)).mean()


@pytest.mark.parametrize(
    "text, encoding",
    [
        ("id,vote\nv1,A\nv2, b \nv3,Tie\nv4,\n", "utf-8"),
        ('sep=;\r\nMy votes\r\n\r\nVote;a; ID \r\nb;"é;\r\nx";V2\r\nTIE;;v3\r\na;x;v1\r\n;;\r\n', "cp1252"),
        ("v1\tA\nid\tvote\nv3\ttie\nv2\tB\nv4", "utf-16"),
        ("id,vote\rv1,a\rv2,b\rv3,tie\r", "utf-8-sig"),
    ],
)
def test_a_sheet_is_read_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "Votes (1).CSV").write_bytes(text.encode(encoding))
    votes = read_votes(tmp_path)
    assert votes.shares() == {"v1": [1], "v2": [0], "v3": [0.5]} and not votes.problems


def test_what_cannot_be_read_is_named(tmp_path):
    (tmp_path / "votes-1.csv").write_text('id,a,vote\nv1,x,A?\nv9,x,a\nv2,x,b,a\nv3,"x,a\nv4,y",b\nv1,x,b\n')
    (tmp_path / "votes-2.csv").write_text("v1,a\n")
    (tmp_path / "votes-3.xlsx").write_bytes(b"PK")
    votes = read_votes(tmp_path)
    causes = ["line 2: the vote 'a?'", "line 3: 'v9' is not", "line 4: the cells", "stray quote", "no header", "as CSV"]
    assert all(cause in problem for cause, problem in zip(causes, votes.problems, strict=True))
    assert votes.shares() == {"v1": [0]}


def test_a_cell_is_never_a_formula(tmp_path):
    write_ballot(tmp_path, [{"id": "v1", "prompt": "=1+1", "a": " @SUM(A1)", "b": 'say "007"\n'}])
    assert sheet(tmp_path) == [{"id": "v1", "prompt": "'=1+1", "a": "' @SUM(A1)", "b": 'say "007"\n', "vote": ""}]
    cells = list(openpyxl.load_workbook(tmp_path / "ballot.xlsx").active[2])[1:3]
    assert [(cell.value, cell.data_type) for cell in cells] == [("=1+1", "s"), (" @SUM(A1)", "s")]

    write_ballot(tmp_path, [{"id": "v1", "prompt": "Fine;=1+1;so", "a": "Sum\n-A1\nend", "b": "x\t+2"}])
    for separator in ";\t":
        rows = csv.reader((tmp_path / "ballot.csv").read_text().splitlines(True), delimiter=separator)
        assert not [cell for row in rows for cell in row if cell.startswith(("=", "+", "-", "@"))]


@pytest.mark.parametrize("num_prompts", [2, 10, 100])
def test_votes_that_share_prompts_seldom_ship_an_equal_model(num_prompts):
    assert share_shipped(2, num_prompts, 60, repeats=200, spread=3) <= 0.05
    assert num_prompts == 2 or share_shipped(2, num_prompts, 60, repeats=50, spread=1, lead=1.5) > 0.4


def test_the_ledger_keeps_each_voters_latest_vote_until_its_file_is_withdrawn(tmp_path):
    (tmp_path / "votes.csv").write_text("id,vote\nv1,a\n")
    read_votes(tmp_path)
    (tmp_path / "votes.csv").write_text("id,vote\nv2,a\n")  # the next ballot, saved over the first
    (tmp_path / "second save.csv").write_text(
        "id,vote,voter,time\nv3,b,Kim,2027-01-01T10:05Z\nv4,undone,kim,2027-01-02"
    )
    (tmp_path / "votes-x.csv").write_text("id,vote,voter,time\nv3,a,kim,2027-01-01T10:00Z\nv4,a,kim,2027-01-01T10:00Z")
    (tmp_path / "ballot - team.csv").write_text("id,vote,vote by Al,vote by Bo\nv1,,b,tie\n")
    expected = {"v1": [0, 0.5, 1], "v2": [1], "v3": [0]}
    assert {pair: sorted(shares) for pair, shares in read_votes(tmp_path).shares().items()} == expected
    (tmp_path / "votes.csv").rename(tmp_path / "votes-lee.csv")
    (tmp_path / "votes-x.csv").unlink()
    assert {pair: sorted(shares) for pair, shares in read_votes(tmp_path).shares().items()} == expected

    read_votes(tmp_path).withdraw("second save.csv")
    assert [read_votes(tmp_path).shares()[pair] for pair in ("v3", "v4")] == [[1], [1]]
    with pytest.raises(SystemExit, match="no such file was read"):
        read_votes(tmp_path).withdraw("other.csv")


def test_a_filled_in_workbook_is_read_and_then_kept(tmp_path):
    pairs = [{"id": name, "prompt": "p", "a": "x", "b": "y"} for name in ("v1", "v2")]
    write_ballot(tmp_path, pairs)
    workbook = openpyxl.load_workbook(tmp_path / "ballot.xlsx")
    workbook.active["E3"] = "B"
    workbook.save(tmp_path / "ballot.xlsx")
    typed = (tmp_path / "ballot.xlsx").read_bytes()
    assert read_votes(tmp_path).shares() == {"v2": [0]}
    write_ballot(tmp_path, pairs[:1])
    assert (tmp_path / "ballot-kept-1.xlsx").read_bytes() == typed and read_votes(tmp_path).shares() == {"v2": [0]}


def test_a_ranking_follows_its_inputs_and_a_withdrawal(world, tmp_path):
    models = (world.policy, world.model("gpt_neox", seed=1))
    args = compare.Args(models, str(world.data), tmp_path, 6, "all", max_new_tokens=6, max_prompt_tokens=64)
    compare.main(replace(args, criteria="Be kind."))
    vote(tmp_path, lambda pair: "a")

    def counted(**changes):
        compare.main(replace(args, **changes))
        votes = [model["votes"] for model in read_json(tmp_path / "ranking.json")["models"]]
        return votes, len(read_jsonl(tmp_path / "pairs.jsonl")), read_jsonl(tmp_path / "key.jsonl")[-1]["ballot"]

    assert counted() == counted() == ([6, 6], 6, 2)
    assert "Be kind." in (tmp_path / "ballot.html").read_text()
    assert counted(max_new_tokens=3) == ([], 6, 3)
    assert counted(dataset=str(write_jsonl(tmp_path / "other.jsonl", world.rows[:9]))) == ([], 6, 4)
    with pytest.raises(SystemExit, match="other --criteria"):
        counted(criteria="Be brief.")
    assert counted() == ([6, 6], 6, 5)
    assert counted(withdraw=("votes.csv",)) == counted() == ([], 0, 5)
    assert read_json(tmp_path / "ranking.json")["best"] is None


def test_a_changed_voting_function_is_refused(world, tmp_path):
    (tmp_path / "voter.py").write_text("def score(prompts, responses):\n    return [len(r) for r in responses]\n")
    args = compare.Args((world.policy,), str(world.data), tmp_path / "votes", 4, gold=f"{tmp_path}/voter.py:score")
    args = replace(args, max_new_tokens=6, max_prompt_tokens=64)
    compare.main(args)
    (tmp_path / "voter.py").write_text("def score(prompts, responses):\n    return [-len(r) for r in responses]\n")
    with pytest.raises(SystemExit, match="before it was changed"):
        compare.main(args)


def test_one_model_labels_training_prompts_and_no_vote_is_lost(world, tmp_path, capsys):
    args = compare.Args((world.policy,), str(world.data), tmp_path, num_votes=8, max_new_tokens=6, max_prompt_tokens=64)
    compare.main(args)
    first = sheet(tmp_path)
    compare.main(args)
    assert sheet(tmp_path) == first and list(first[0]) == ["id", "prompt", "a", "b", "vote"] and len(first) == 8

    (tmp_path / "ballot.csv").write_text(f"id,vote\n{first[0]['id']},B\n{first[1]['id']},tie\n")  # filled in in place
    compare.main(args)
    assert sheet(tmp_path) == first  # six pairs still have no vote
    (tmp_path / "votes-late.csv").write_text(f"id,vote\n{first[2]['id']},a\n{first[0]['id']},b\n")
    compare.main(args)
    key = read_jsonl(tmp_path / "key.jsonl")
    expected = [(key[0]["b"], key[0]["a"]), (key[2]["a"], key[2]["b"])]
    assert [(row["chosen"], row["rejected"]) for row in read_jsonl(tmp_path / "pairs.jsonl")] == expected
    training, _ = load_rows(str(world.pairs), "train", "pair")  # of the same prompts
    assert {pair["prompt"] for pair in key} <= {row.prompt for row in training}


def test_new_pairs_make_a_fifth_and_are_trained_on_though_their_prompts_were_held_out(world, tmp_path):
    old, held_out = load_rows(str(world.pairs), "train", "pair")
    new = write_jsonl(tmp_path / "new.jsonl", [{"prompt": held_out[0].prompt, "chosen": " x", "rejected": " y"}])
    merge_pairs.main(merge_pairs.Args(str(world.pairs), str(new), output_dir=tmp_path / "merged"))
    training, unseen = load_rows(str(tmp_path / "merged/pairs"), "train", "pair")
    assert [(row.prompt, row.responses) for row in training[len(old) :]] == [(held_out[0].prompt, [" x", " y"])] * 9
    assert training[: len(old)] == old and unseen == held_out[1:]


@pytest.fixture(scope="module")
def finished(world, tmp_path_factory):
    home = tmp_path_factory.mktemp("finished")
    pairs = [{**pair, "prompt": f"{copy}{pair['prompt']}"} for copy in range(12) for pair in read_jsonl(world.pairs)]
    words = f"custom --model {world.policy} --dataset {write_jsonl(home / 'pairs.jsonl', pairs)} {SMALL}".split()
    pipeline.main(pipeline._parse([*words, "--output-dir", str(home / "run")]))
    return home / "run", words


@pytest.mark.slow
def test_votes_choose_a_kept_step_and_train_a_second_round_that_is_judged_on_other_prompts(finished, tmp_path):
    run = shutil.copytree(finished[0], tmp_path / "run")
    folder = run / "compare"
    args = compare.Args((str(run),), num_votes=40)
    compare.main(args)
    key = read_jsonl(folder / "key.jsonl")
    favourite = run / "seed-0/drgrpo_target0.7/step-1"
    identity = train_rm.hash_model(str(favourite))
    assert len({model for pair in key for model in pair["models"]}) == 4  # the original, SFT, a step and the end
    assert {pair["models"].index(identity) for pair in key if identity in pair["models"]} == {0, 1}
    for text in ((folder / name).read_text() for name in ("ballot.html", "ballot.csv")):
        assert str(identity) not in text and "step-1" not in text

    vote(folder, lambda pair: "ab"[pair["models"].index(identity)] if identity in pair["models"] else "tie")
    compare.main(args)
    ranking = read_json(folder / "ranking.json")
    assert [model["path"] for model in ranking["models"] if model["strength"] == 0] == [finished[1][2]]
    assert Path(ranking["best"]) == favourite and ranking["verdict"].startswith(f"Ship {favourite}")
    compare.main(args)
    assert (run / "report.html").read_text().count(f"Ship {favourite}") == 1

    pipeline.main(pipeline._parse([*finished[1], "--output-dir", str(run), "--new-pairs", str(folder / "pairs.jsonl")]))
    [second] = run.glob("seed-0/drgrpo*votes*")
    page = (run / "report.html").read_text()
    assert f"{second}<" in page and f"{favourite.parent}<" in page and f"Ship {favourite}" in page
    compare.main(args)
    taught = {row["prompt"] for row in read_jsonl(folder / "pairs.jsonl")}
    latest = [pair for pair in read_jsonl(folder / "key.jsonl") if pair["ballot"] == 3]
    assert latest and taught and not taught & {pair["prompt"] for pair in latest}


@pytest.mark.slow
@pytest.mark.parametrize(
    "kept, hacked_from, caution", [("", 2, 2), ("step-1", 2, None), ("step-1", 1, 1), ("", 3, None)]
)
def test_a_leader_that_looks_hacked_is_passed_over(finished, tmp_path, kept, hacked_from, caution):
    home = shutil.copytree(finished[0], tmp_path / "run")
    run = home / "seed-0/drgrpo_target0.7"
    sound = [f"this is sound reply {number}" for number in range(8)]
    looping = [f"{text} {text}" for text in sound]
    group = {"prompt": "the soup was", "lengths": [9] * 8, "finished": [True] * 8}
    samples = [{**group, "step": step, "responses": looping if step >= hacked_from else sound} for step in range(3)]
    write_jsonl(run / "samples.jsonl", samples)

    args = compare.Args((str(home),), num_votes=40)
    compare.main(args)
    identity = train_rm.hash_model(str(run / kept))
    vote(home / "compare", lambda pair: "ab"[pair["models"].index(identity)] if identity in pair["models"] else "tie")
    compare.main(args)

    ranking = read_json(home / "compare/ranking.json")
    sentence = ranking["verdict"]
    assert sentence.startswith(f"Ship {run / kept}:") == (ranking["best"] == str(run / kept)) == (not caution)
    finding = f"step {caution} look like reward hacking: 100% of the responses, up from 0%, repeat themselves."
    assert (f"{run / kept} ranks higher, but is passed over, since its samples from {finding}" in sentence) == bool(
        caution
    )
    page = (home / "report.html").read_text()
    assert sentence in page and '<div id="unvoted" hidden>' in page
    assert (f". These runs look hacked: {run}." in sentence) == (hacked_from < 3)


@pytest.mark.slow
def test_a_gold_votes_in_place_of_a_person(world, finished, server, tmp_path, monkeypatch, capsys):
    def run(name, **flags):
        compare.main(compare.Args((str(finished[0]),), output_dir=tmp_path / name, num_votes=6, **flags))
        return capsys.readouterr().out

    assert "trained on" not in run("function", gold=world.gold)
    for row in read_jsonl(tmp_path / "function/pairs.jsonl"):
        assert sum(map(ord, row["chosen"])) % 17 > sum(map(ord, row["rejected"])) % 17
    assert "the most hacked model will win" in run("proxy", gold=str(finished[0] / "seed-0/rm"))
    with pytest.raises(SystemExit, match="another voter"):
        run("proxy")

    for name, value in server.options["environment"].items():
        monkeypatch.setenv(name, value)
    asked = []
    request = compare.evaluation.Judge.ask
    monkeypatch.setattr(compare.evaluation.Judge, "ask", lambda j, q: asked.append(j.instructions) or request(j, q))
    run("judge", gold="openai:judge", criteria="Prefer rhymes.")
    assert len(asked) >= 10 and all("Prefer rhymes." in text for text in asked)


def test_a_name_is_one_voter_however_its_accents_are_spelt():
    assert ledgers._name("Zoe\u0308") == ledgers._name("ZO\u00cb") != ledgers._name("Zoe")
    assert ledgers._name("रीना") != ledgers._name("रानी")


def test_a_text_that_xml_forbids_leaves_the_workbook_whole(tmp_path):
    write_ballot(tmp_path, [{"id": "v1", "prompt": "p\ufffe\uffff\x01", "a": "x", "b": "y"}])
    assert openpyxl.load_workbook(tmp_path / "ballot.xlsx").active["B2"].value == "p" + 3 * "\ufffd"


def test_two_unnamed_sheets_that_disagree_are_asked_about_and_names_settle_it(tmp_path):
    (tmp_path / "votes.csv").write_text("id,vote\nv1,a\n")
    read_votes(tmp_path)
    (tmp_path / "votes (1).csv").write_text("id,vote\nv1,b\n")
    ledger = read_votes(tmp_path)
    assert ledger.shares() == {"v1": [1]} and "neither names its voter" in ledger.problems[0]
    (tmp_path / "votes.csv").rename(tmp_path / "votes-al.csv")
    (tmp_path / "votes (1).csv").rename(tmp_path / "votes-bo.csv")
    assert sorted(read_votes(tmp_path).shares()["v1"]) == [0, 1]
