"""Print the table of docs/reference.md: each preset's sizes and estimated peak memory on some cards.

    python -m experiments.studies.memory

For your own model and data, add --dry-run to the pipeline's command, with --gpu-memory GB for a card that you lack.
"""

from dataclasses import replace
from pathlib import Path

from experiments import pipeline
from experiments._internal.pipeline import sizing
from experiments._internal.pipeline.job import in_order
from experiments._internal.pipeline.presets import PRESETS, QWEN
from experiments._internal.pipeline.sizing import Machine


def _cell(args: pipeline.Args, machine: Machine) -> str:
    plan = in_order(pipeline.plan_sweep(args, pipeline.preset_for(args), Path("runs")))
    sizing.choose(plan, machine, may_download=False)
    peaks = {job.script: peak for job, peak in sizing.estimates(plan, machine, may_download=False)}
    return " / ".join(f"{peaks[script] / 1e9:.0f}" for script in ("sft.py", "train_rm.py", "grpo_signcert.py"))


def _table() -> str:
    settings = {f"`{name}`": pipeline.Args(name) for name in PRESETS if name.startswith(("tldr", "alpaca"))}
    for name in (QWEN("1.5B"), QWEN("3B")):
        settings[f"`custom`, {name[5:]}"] = pipeline.Args("custom", model=name, dataset="pairs.jsonl", dry_run=True)
    lines = [
        "| Preset | One 24 GB GPU | The same with `--lora-rank 16` | Each of 8 GPUs of 80 GB |",
        "|---|---|---|---|",
    ]
    for title, args in settings.items():
        cells = [_cell(args, Machine(24e9)), _cell(replace(args, lora_rank=16), Machine(24e9))]
        lines.append("| " + " | ".join([title, *cells, _cell(args, Machine(80e9, ranks=8))]) + " |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(_table())
