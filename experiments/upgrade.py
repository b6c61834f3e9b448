"""Migrate the unfinished runs that an older release left in a folder.

    python experiments/upgrade.py runs

Nothing is deleted, and no model's files change. A run keeps its rows, and its args.json is kept as
args-before-upgrade.json. The pipeline does this by itself, and a stage says when it is needed.
"""

import json
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import tyro

from experiments._internal import ROOT, files, models, table
from experiments._internal.data import handover, older, reading, standard
from experiments._internal.messages import quietly
from experiments._internal.report.runs import find_folders

import grpo_signcert as rl
from grpo_signcert import Record, require

RULES = 5  # the version of how rows are read and encoded, as the stages record it
PINNED = "rows-before-upgrade"  # the folder, inside a run's, of rows that today's rules would read differently


@dataclass
class Args:
    folder: tyro.conf.Positional[Path]
    """A run's folder, or any folder above it."""


def _digest_now(stage: table.Stage, flags: Record, model: str) -> int:
    rows, _ = handover.rows_for_stage(str(ROOT / stage.script), flags, model, stage.num_responses)
    prompts = [row.columns["full_prompt"] if stage.num_responses else row.prompt for row in rows]
    return older.digest(stage, flags, prompts, [row.responses for row in rows])


@quietly()
def _migrate_rows(folder: Path, stage: table.Stage, record: Record) -> int:
    """The digest that the stage now makes of the run's rows. They are saved, if its dataset now gives others."""
    flags = {"convert": None} | record["args"]
    model = flags.get("model") or flags.get("policy")
    if not model:
        return record["data_digest"]
    now = _digest_now(stage, flags, model)
    if now == record["data_digest"]:
        return now
    tokenizer = models.load_tokenizer(model)
    splits = older.splits_as_read(stage, flags, record, tokenizer)
    finding = f"{folder} began on other rows than {flags['dataset']} gives now"
    require(splits, f"{finding}; restore them, or finish it with the older release")
    with tempfile.TemporaryDirectory() as scratch:
        standard.write_splits(Path(scratch), splits, tokenizer)
        pinned = _digest_now(stage, flags | {"dataset": scratch, "convert": None}, model)
    if pinned != now:
        standard.write_splits(folder / PINNED, splits, tokenizer)
    return pinned


def _fingerprints(record: Record) -> Record:
    """The first release recorded none, and later ones knew a function by its bytes. Our tasks' golds never changed."""
    known = dict(record.get("fingerprints", {}))
    tasks = [f"{ROOT}/experiments/{task}_task.py:gold" for task in ("demo", "reviews")]
    sources = {name: record["args"].get(name) for name in ("model", "policy", "reward_model", "gold")}
    for number, rule in enumerate(record["args"].get("extra_reward", ()), 1):
        sources[f"extra_reward #{number}"] = models.rule_source(rule)
    for name, source in sources.items():
        is_same_function = models.is_function(source or "") and known.get(name) == models.byte_fingerprint(source)
        if source and (name not in known or source in tasks or is_same_function):
            known[name] = models.fingerprint(source)
    return known


def upgrade(folder: Path) -> Path | None:
    """Migrate one stage's folder. Returns the dataset that it must continue on, if that is not its own."""
    record = files.first_record(folder / "args.json")
    stage = table.stage_of(record)
    can_continue = rl.matching(folder, f"{rl.CHECKPOINTS} partial-*.jsonl")
    if stage and record.get("rules", 1) < RULES and can_continue:
        with files.sole_writer(folder):
            defaults = json.loads(json.dumps(vars(stage.args()), default=str))  # for flags that it did not have yet
            changes = {"rules": RULES, "args": defaults | record["args"], "fingerprints": _fingerprints(record)}
            changes["data_digest"] = _migrate_rows(folder, stage, record)
            files.make_room(folder / "args-before-upgrade.json")
            shutil.copyfile(folder / "args.json", folder / "args-before-upgrade.json")
            rl.write_jsonl(folder / "args.json", [record | changes])
        is_pinned = reading.prepared(str(folder / PINNED))
        ending = f", with --dataset {folder / PINNED} and no --convert" if is_pinned else ""
        print(f"{folder}: this run can continue{ending}")
    return folder / PINNED if reading.prepared(str(folder / PINNED)) else None


def main(args: Args) -> None:
    require(args.folder.is_dir(), f"there is no folder {args.folder}")
    refusals = []
    for folder in find_folders(args.folder):
        try:
            upgrade(folder)
        except SystemExit as refusal:  # its data may be gone, which must not hold up the others
            refusals.append(f"{folder}: {str(refusal).removeprefix('error: ')}")
    require(not refusals, "\n".join(["the models open, but these runs cannot train further:", *refusals]))
    print(f"{args.folder} is up to date")


if __name__ == "__main__":
    rl.launch(main, Args, __doc__)
