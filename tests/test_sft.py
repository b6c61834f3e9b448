"""Smoke test: sft.py fine-tunes a tiny model, and saves one that transformers loads."""

import transformers as hf
from support import read_json, run_alone


def test_sft_lowers_the_held_out_loss(world, tmp_path):
    run_alone(
        tmp_path,
        f"sft.py --model {world.policy} --dataset {world.data} --output-dir {tmp_path}"
        " --max-prompt-tokens 64 --max-response-tokens 32 --batch-size 8 --max-steps 20 --learning-rate 1e-2",
    )
    summary = read_json(tmp_path / "summary.json")
    assert summary["held_out_loss"] < summary["initial_held_out_loss"] - 1
    assert hf.AutoModelForCausalLM.from_pretrained(tmp_path).config.model_type == "gpt_neox"
