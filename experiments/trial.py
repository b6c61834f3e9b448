"""The pipeline's --trial: every stage on a few rows, for two steps. As a script, it saves those rows.

python experiments/trial.py --dataset data.jsonl --output-dir runs/trial/rows
"""

import sys
from dataclasses import dataclass, replace
from pathlib import Path

import tyro

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import eval as stage
from experiments.own_inputs import _first_records
from experiments.presets import Options, Preset

_TRAINER = {"max_steps": 2, "batch_size": 4}
_LIMITS = {
    "sft": _TRAINER,
    "prefs": {"num_prompts": 12, "pairs_per_prompt": 1, "max_new_tokens": 32},
    "rm": _TRAINER,
    "rl": {"max_steps": 2, "prompts_per_step": 2, "group_size": 4, "sample_prompts": 3, "max_new_tokens": 32},
    "evaluation": {"num_prompts": 4, "max_new_tokens": 32},
}


@dataclass
class Args:
    dataset: str
    """As for the stages."""
    split: str = "train"
    """The split to take the rows from."""
    output_dir: Path = Path("runs/trial/rows")
    """Receives rows.jsonl, whose records keep their columns."""


def _shrunk(preset: Preset) -> Preset:
    def limited(options: Options, limits: Options) -> Options:
        return options | {name: min(limit, options.get(name) or limit) for name, limit in limits.items()}

    preset = replace(preset, trial=True)
    for part, limits in _LIMITS.items():
        setattr(preset, part, limited(getattr(preset, part), limits))
    preset.recipe = {name: value for name, value in preset.recipe.items() if name not in _LIMITS["rl"]}
    return preset


def main(args: Args) -> None:
    records = [record for _, record in _first_records(args.dataset, args.split, 60)]
    args.output_dir.mkdir(parents=True, exist_ok=True)
    stage.write_jsonl(args.output_dir / "rows.jsonl", records)
    print(f"saved the first {len(records)} rows of {args.dataset} in {args.output_dir}")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
