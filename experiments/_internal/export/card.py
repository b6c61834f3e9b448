"""What is known of a model's weights, and a card in the Hub's format that says no more than that.

A card holds no path of this machine and, unless asked, none of the user's text.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from huggingface_hub import ModelCardData, constants

from experiments._internal import table
from experiments._internal.files import first_record
from experiments._internal.messages import flag
from experiments._internal.models import fingerprint
from experiments._internal.report import health
from experiments._internal.report.runs import NAMES, settings_of
from experiments._internal.table import HARMLESS_FLAGS, stage_of
from experiments._internal.votes.ranking import PEOPLE, input_of

from grpo_signcert import Record, hash_file, read_jsonl

_QUOTED = re.compile(r"""(, as in| contain) ('(\\.|[^'\\])*'|"(\\.|[^"\\])*")""")  # in the finding of a hack
_INPUTS = ("model", "policy", "reward_model", "dataset", "convert", "extra_reward", "ensemble", "preferences", "gold")
_OF_SIGNCERT = ("quantile", "eps", "eps_scope", "clamp")
_TITLES: dict[table.Stage | None, str] = {
    table.SFT: "Supervised fine-tuning",
    table.RM: "The reward model",
    table.RL: "Reinforcement learning",
}


@dataclass
class Link:
    """One stage's work on a model."""

    model: Path  # where it saved the model, which may be gone or replaced by now
    record: Record  # the model's provenance.json or, for want of one that fits, the args.json of its folder

    @property
    def is_confirmed(self) -> bool:
        return "fingerprint" in self.record

    @property
    def is_described(self) -> bool:
        """An older release saved no record with a model, so only its folder can speak for it."""
        return self.is_confirmed or (self.record.get("rules", 0) < 5 and not (self.model / "provenance.json").exists())

    @property
    def folder(self) -> Path:
        return _run_folder(self.model)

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

    @property
    def source_fingerprint(self) -> int | None:
        return self.record.get("fingerprints", {}).get(self.source_flag)

    def before(self, flag: str) -> "Link | None":
        """The stage that made one of its inputs."""
        path = Path(input_of(self.record, self.folder, flag))
        if made := self.record.get("made_from", {}).get(flag):
            return Link(path, made)
        link = link_of(path)
        content = self.record.get("fingerprints", {}).get(flag)
        return link if link and content in (None, fingerprint(str(path))) else None


def _run_folder(model: Path) -> Path:
    return model.parent if re.fullmatch(r"step-\d+", model.name) else model


def link_of(model: Path) -> Link | None:
    """A record fits if the weights are those that it lists, whatever has become of the other files."""
    record = first_record(model / "provenance.json")
    weights = {path.name: hash_file(path) for path in model.glob("model*.safetensors")}
    if not weights or not weights.items() <= record.get("files", {}).items():
        record = first_record(_run_folder(model) / "args.json")
    return Link(model, record) if stage_of(record) in _TITLES else None


def _samples(link: Link) -> tuple[Path, list[Record]]:
    """The run's folder, and its samples from these weights. A copy of a model may lie far from that folder."""
    for folder in (link.folder, Path(link.args["output_dir"])):
        samples = [x for x in read_jsonl(folder / "samples.jsonl") if x["step"] == link.record.get("step")]
        rewards = [reward for sample in samples for reward in sample["proxy_rewards"]]
        if rewards and fmean(rewards) == link.record["figures"].get("reward"):
            return folder, samples
    return link.folder, []


def lineage(model: str) -> list[Link]:
    """The last stage first."""
    links: list[Link] = []
    link = link_of(Path(model))
    while link and link not in links:
        links.append(link)
        link = link.before(link.source_flag)
    return links


def hub_id(source: str, kind: str = "models") -> str | None:
    """A path may look like an id, so only what the Hub's cache holds counts as one."""
    if cached := re.search(rf"/{kind}--([^/]+)/snapshots/", source):
        return cached[1].replace("--", "/")
    is_cached = Path(constants.HF_HUB_CACHE, f"{kind}--{source.replace('/', '--')}").is_dir()
    return source if is_cached and not Path(source).exists() else None


def public_name(source: str) -> str:
    """A Hub id, or only the last part of a path or URL."""
    name, colon, label = source.partition(":")
    if known := hub_id(name) or hub_id(name, "datasets"):
        return known + colon + label
    return source.partition("?")[0].rstrip("/").rpartition("/")[2]


def _code(value: object) -> str:
    return "`" + re.sub(r"[`|\s]+", " ", str(value)).strip() + "`"


def _settings(link: Link) -> Iterator[str]:
    used = settings_of(link.record, link.folder)
    if used["method"] == "drgrpo":
        used = {name: value for name, value in used.items() if name not in _OF_SIGNCERT}
    yield "| Setting | Value |\n|---|---|"
    for name, value in link.args.items():
        if name not in HARMLESS_FLAGS and value not in (None, []) and (name in used or name == "seed"):
            values = value if isinstance(value, list) else [value]
            shown = [public_name(str(one)) if name in _INPUTS or "/" in str(one) else one for one in values]
            yield f"| {_code(flag(name))} | {', '.join(map(_code, shown))} |"


def _figures(link: Link) -> Iterator[str]:
    if not link.is_confirmed:
        yield "These settings are those of its folder, since an older release saved no record with the weights."
        return
    figures = link.record["figures"]
    yield f"These are the weights after step {link.record['step']}."
    if "initial_held_out_loss" in figures:
        change = f"from {figures['initial_held_out_loss']:.3f} to {figures['held_out_loss']:.3f}"
        yield f"On {figures['held_out_rows']} held-out rows, the loss went {change}."
    if "held_out_accuracy" in figures:
        yield f"It orders {figures['held_out_accuracy']:.0%} of {figures['held_out_pairs']} held-out pairs rightly."
        yield f"Preferring the longer response gets {figures['length_accuracy']:.0%}."
    if "initial_reward" in figures and "reward" in figures:
        change = f"from {figures['initial_reward']:z.2f} to {figures['reward']:z.2f}"
        count = len(_samples(link)[1]) or f"at most {link.args['sample_prompts']}"
        yield f"On {count} held-out prompts, on which any warning rests too, its training reward went {change}."
    if "kl" in figures:
        yield f"Its KL from the start model is {figures['kl']:z.2f} nats a response."


def _judgements(model: str, links: list[Link]) -> Iterator[str]:
    """What eval.py and compare.py found, in the folders around the run, for weights with exactly this fingerprint."""
    identity = links[0].record.get("fingerprint") or fingerprint(model)
    run = links[0].folder.resolve()
    homes = [run, *run.parents[: 3 if (run / "commands.txt").exists() else 1]]
    rewards = {
        value for link in links for name, value in link.record.get("fingerprints", {}).items() if "reward" in name
    }
    for path in (path for home in homes for path in sorted(home.glob("*/eval.json"))):
        record = first_record(path.with_name("args.json")) if path.with_name("responses.jsonl").exists() else {}
        if record.get("fingerprints", {}).get("policy") == identity and first_record(path).get("win_rate") is not None:
            result = first_record(path)
            low, high = result["win_rate_interval"]
            is_own = record["fingerprints"].get("gold") in rewards - {None}
            is_own |= any(record["args"]["gold"] == link.args.get("reward_model") for link in links)
            yield (
                f"The gold {_code(public_name(record['args']['gold']))} prefers it to the reference on "
                f"{result['win_rate']:.0%} (95% interval: {low:.0%} to {high:.0%}) of {result['num_prompts']} prompts, "
                f"with {result['unclear']} left out as unclear."
                + (" That gold is the reward that it trained on, so this is no independent test." if is_own else "")
            )

    rivals = {link.source_fingerprint: public_name(link.source) for link in links}
    for path in (path for home in homes for path in sorted(home.glob("*/ranking.json"))):
        ranking = json.loads(path.read_text(encoding="utf-8"))
        rows = {row.get("fingerprint"): row for row in ranking.get("models", [])}
        rival = next((key for key, row in rows.items() if row["against_start"] == "the start model"), None)
        is_independent = ranking.get("voter") == PEOPLE or ranking.get("is_training_reward") is False
        if identity in rows and rival and rival in rivals and is_independent:
            voter = "votes on a ballot" if ranking["voter"] == PEOPLE else "the votes of a model or function"
            wins = f"an estimated {rows[identity]['against_start']} against {_code(rivals[rival])}"
            yield f"In a blind comparison by {voter}, it wins {wins}. {ranking['counts']}"


def _warnings(link: Link) -> list[str] | None:
    """Without their remedies, which name local folders. None if the records of these weights are gone."""
    folder, samples = _samples(link)
    run = health.Folder(folder)
    step = link.record.get("step")
    summary = {"steps": step, **link.record.get("figures", {})}
    found = None
    if samples or run.summary == summary:
        remedy = r" Try it on| Run it again| Run the pipeline| The last kept model| \S+ is hacked too"
        texts = health.warnings(folder) if run.summary.get("steps") == step else []  # or later steps are not its own
        found = [re.split(remedy, text.removeprefix(f"{folder}: "))[0] for text in texts]
    model = folder / f"step-{step}" if samples else link.model
    if not any("reward hacking" in text for text in found or []) and (clause := health.symptom(run, model)):
        return [f"In the run that it comes from, {clause}.", *(found or [])]
    return found


def warning_lines(stages: list[Link], may_quote: bool) -> Iterator[str]:
    found = [_warnings(link) for link in stages]
    for text in (text for texts in found for text in texts or []):
        unquoted = _QUOTED.sub(lambda quote: " share one phrase" if quote[1] == " contain" else "", text)
        yield f"    {text if may_quote else unquoted}"  # as code, so that a response stays text
    if None in found or not all(link.is_confirmed for link in stages):
        yield "Some of the records that our checks need are gone, so this model may have faults that are not listed."
    elif not any(found):
        yield "The run drew none. Our checks see only blatant faults, so read its responses too."


def card_text(
    name: str, model: str, links: list[Link], base: str, header: Record, notes: list[str], may_quote: bool
) -> str:
    """`links` has the last stage first. `notes` are paragraphs on the export itself."""
    last = links[0]
    stages = list(reversed(links))
    if "reward_model" in last.args and (proxy := last.before("reward_model")):
        stages.insert(-1, proxy)
    confirmed = [link for link in stages if link.is_described and last.is_described]
    datasets = {hub_id(str(link.args["dataset"]).partition(":")[0], "datasets") for link in confirmed}
    is_adapter = header["library_name"] == "peft"
    data = ModelCardData(
        base_model=hub_id(base),
        datasets=sorted(filter(None, datasets)) or None,
        pipeline_tag="text-generation",
        tags=["signcert", *(["lora"] if is_adapter else [])],
        **header,
    )
    kind = "a LoRA adapter for" if is_adapter else "a fine-tuned"
    lines = [f"---\n{data.to_yaml()}\n---", f"# {_code(name)}"]
    lines += [f"This is {kind} {_code(public_name(base))}, trained with the SignCert scripts.", *notes]
    if len(confirmed) < len(stages):
        which = "an earlier stage" if confirmed else "their training"
        lines.append(
            f"No record that matches these weights describes {which}, so its settings and figures are left out."
        )
    if judgements := list(_judgements(model, links)):
        lines += ["## Evaluation", *judgements]
    for link in confirmed:
        method = settings_of(link.record, link.folder)["method"]
        lines.append(f"## {_TITLES[stage_of(link.record)]}")
        lines += [f"The method is {NAMES.get(method) or _code(method)}."] if "method" in link.args else []
        lines += [" ".join(_figures(link)), "\n".join(_settings(link))]
    return "\n\n".join([*lines, "## Warnings", *warning_lines(stages, may_quote)]) + "\n"
