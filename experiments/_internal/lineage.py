"""Follow a trained model back through the stages that made it."""

from dataclasses import dataclass
from pathlib import Path

from experiments._internal.candidates import input_of
from experiments._internal.runs import first_record, stage_of
from experiments._internal.stages import Record


@dataclass
class Link:
    """One stage's work on a model."""

    folder: Path  # the stage's output
    record: Record  # its args.json
    step: int | None = None  # for a model that RL kept on its way

    @property
    def args(self) -> Record:
        return self.record["args"]

    @property
    def source_flag(self) -> str:
        return "policy" if "policy" in self.args else "model"

    @property
    def source(self) -> str:
        """The model that it started from."""
        return input_of(self.record, self.folder, self.source_flag)


def link_of(model: str) -> Link | None:
    path = Path(model)
    is_kept_step = path.name.startswith("step-") and path.name[5:].isdigit()
    folder = path.parent if is_kept_step else path
    record = first_record(folder / "args.json") if folder.is_dir() else {}
    if stage_of(record) not in ("sft", "train_rm", "grpo_signcert"):
        return None
    return Link(folder, record, int(path.name[5:]) if is_kept_step else None)


def lineage(model: str) -> list[Link]:
    """The last stage first."""
    links: list[Link] = []
    while (link := link_of(model)) and link not in links:
        links.append(link)
        model = link.source
    return links
