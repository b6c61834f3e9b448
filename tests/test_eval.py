"""Smoke test: eval.py lets a function compare a tiny model's responses with the references."""

from support import read_json, read_jsonl, run_alone


def test_the_win_rate_is_the_share_of_longer_responses(world, tmp_path):
    (tmp_path / "gold.py").write_text("def score(prompts, responses):\n    return [len(text) for text in responses]\n")
    run_alone(
        tmp_path,
        f"eval.py --policy {world.policy} --dataset {world.data} --split all --gold {tmp_path}/gold.py:score"
        f" --output-dir {tmp_path}/eval --max-prompt-tokens 64 --max-new-tokens 12",
    )
    wins = [len(row["response"]) > len(row["reference"]) for row in read_jsonl(tmp_path / "eval/responses.jsonl")]
    assert 0 < read_json(tmp_path / "eval/eval.json")["win_rate"] == sum(wins) / 40 < 1
