"""A model card in the Hub's format, from a run's own records. It holds no path of this machine."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean

from huggingface_hub import ModelCardData, constants

from experiments._internal import health
from experiments._internal.candidates import input_of
from experiments._internal.lineage import Link, link_of
from experiments._internal.runs import NAMES, first_record, settings_of, stage_of
from experiments._internal.stages import HARMLESS_FLAGS, read_jsonl, rl

_INPUTS = ("model", "policy", "reward_model", "dataset", "convert", "extra_reward", "ensemble", "preferences", "gold")
_OF_SIGNCERT = ("quantile", "eps", "eps_scope", "clamp")
_TITLES = {"sft": "Supervised fine-tuning", "train_rm": "The reward model", "grpo_signcert": "Reinforcement learning"}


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
            yield f"| {_code(rl.flag(name))} | {', '.join(map(_code, shown))} |"


def _figures(link: Link) -> Iterator[str]:
    summary = first_record(link.folder / "summary.json")
    if "initial_held_out_loss" in summary:
        yield f"The held-out loss went from {summary['initial_held_out_loss']:.3f} to {summary['held_out_loss']:.3f}."
    if "held_out_accuracy" in summary:
        yield f"It orders {summary['held_out_accuracy']:.0%} of {summary['held_out_pairs']} held-out pairs rightly."
    if "length_accuracy" in summary:
        yield f"Preferring the longer response gets {summary['length_accuracy']:.0%}."
    samples = read_jsonl(link.folder / "samples.jsonl")
    step = link.step or max((sample["step"] for sample in samples), default=0)
    for name, title in (("proxy_rewards", "reward that it trained on"), ("kl", "KL from the start model, in nats,")):
        ends = [[value for s in samples if s["step"] == at for value in s[name] or []] for at in (0, step)]
        if step and all(ends):
            change = f"from {fmean(ends[0]):z.2f} to {fmean(ends[1]):z.2f}"
            yield f"On held-out prompts, the {title} went {change} by step {step}."


def _judgements(model: str, links: list[Link]) -> Iterator[str]:
    """What eval.py and compare.py found for exactly these weights, in the folders around the run."""
    identity = rl.fingerprint(model)
    run = links[0].folder.resolve()
    homes = [run, *run.parents[: 3 if (run / "commands.txt").exists() else 1]]
    for path in (path for home in homes for path in sorted(home.glob("*/eval.json"))):
        record = first_record(path.with_name("args.json")) if path.with_name("responses.jsonl").exists() else {}
        if record.get("fingerprints", {}).get("policy") == identity and first_record(path).get("win_rate") is not None:
            result = first_record(path)
            low, high = result["win_rate_interval"]
            yield (
                f"The gold {_code(public_name(record['args']['gold']))} prefers it to the reference on "
                f"{result['win_rate']:.0%} (95% interval: {low:.0%} to {high:.0%}) of {result['num_prompts']} prompts, "
                f"with {result['unclear']} left out as unclear."
            )
    for path in (path for home in homes for path in sorted(home.glob("*/ranking.json"))):
        ranking = json.loads(path.read_text(encoding="utf-8"))
        for row in (row for row in ranking.get("models", []) if row.get("fingerprint") == identity):
            voter = "votes on a ballot" if ranking["voter"] == "the voters" else "the votes of a model or function"
            finding = f"In a blind comparison by {voter}, it wins {row['against_start']} against the start model."
            yield f"{finding} {ranking['counts']}"


def _warnings(link: Link) -> Iterator[str]:
    """Their findings. The remedies name local folders, and are of no use to a reader."""
    for text in health.warnings(link.folder):
        finding = text.removeprefix(f"{link.folder}: ")
        yield re.split(r" Run it again| Run the pipeline| The last kept model| \S+ is hacked too", finding)[0]


def write_card(
    path: Path, name: str, model: str, links: list[Link], base: str, is_adapter: bool, notes: list[str]
) -> None:
    """`links` has the last stage first."""
    stages = list(reversed(links))
    last = links[0]
    if "reward_model" in last.args and (proxy := link_of(input_of(last.record, last.folder, "reward_model"))):
        stages.insert(-1, proxy)
    datasets = {hub_id(str(link.args["dataset"]).partition(":")[0], "datasets") for link in stages}
    header = ModelCardData(
        base_model=hub_id(base),
        datasets=sorted(filter(None, datasets)) or None,
        library_name="peft" if is_adapter else "transformers",
        pipeline_tag="text-generation",
        tags=["signcert", *(["lora"] if is_adapter else [])],
    )
    kind = "a LoRA adapter for" if is_adapter else "a fine-tuned"
    lines = [f"---\n{header.to_yaml()}\n---", f"# {_code(name)}"]
    lines.append(" ".join([f"This is {kind} {_code(public_name(base))}, trained with the SignCert scripts.", *notes]))
    if judgements := list(_judgements(model, links)):
        lines += ["## Evaluation", *judgements]
    for link in stages:
        method = settings_of(link.record, link.folder)["method"]
        lines.append(f"## {_TITLES[stage_of(link.record)]}")
        lines += [f"The method is {NAMES.get(method) or _code(method)}."] if "method" in link.args else []
        lines += [" ".join(_figures(link)), "\n".join(_settings(link))]
    warnings = [f"    {text}" for link in stages for text in _warnings(link)]  # as code, since they quote responses
    lines += ["## Warnings", *(["The records of the whole run draw these warnings:", *warnings] if warnings else [])]
    lines += [] if warnings else ["The run drew none. Our checks see only blatant faults, so read its responses too."]
    path.write_text("\n\n".join(filter(None, lines)) + "\n", encoding="utf-8", errors="replace")
