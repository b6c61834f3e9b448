"""Smoke test: gen_prefs.py samples pairs from a tiny model, and a function labels them."""

from support import read_jsonl, run_alone


def test_the_gold_chooses_the_longer_response(world, tmp_path):
    (tmp_path / "gold.py").write_text("def score(prompts, responses):\n    return [len(text) for text in responses]\n")
    run_alone(
        tmp_path,
        f"gen_prefs.py --policy {world.policy} --dataset {world.data} --gold {tmp_path}/gold.py:score"
        f" --output-dir {tmp_path}/prefs --max-prompt-tokens 64 --max-new-tokens 8",
    )
    pairs = read_jsonl(tmp_path / "prefs/prefs.jsonl")
    assert len(pairs) > 10
    assert all(len(pair["chosen"]) > len(pair["rejected"]) for pair in pairs)
