"""The page that shows what some RL runs did: one file of HTML, with no script and no link."""

import base64
import html
import io
import itertools
import json
import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from experiments._internal import ROOT, files, table
from experiments._internal.models import fingerprint
from experiments._internal.report import health
from experiments._internal.report.health import Folder, grown_phrases, likeness
from experiments._internal.report.runs import (
    BEST_OF_N,
    Run,
    colours,
    evaluated_run,
    first_record,
    group_runs,
    left_out_of,
    saved_models,
    settings_of,
)
from experiments._internal.table import stage_of
from experiments._internal.votes.ranking import PEOPLE, naming_hacked

import grpo_signcert as rl
from grpo_signcert import Record, read_jsonl, require, stable_hash

_Item = TypeVar("_Item")

# These bound the page's size, however long the run and its texts are.
_MOST_POINTS = 60
_MOST_PROMPTS = 4
_MOST_STEPS = 4
_MOST_CHARACTERS = 600

# Each curve's source, its name there, its title and how to read it.
_CURVES = [
    ("metrics", "reward", "Reward", "The mean reward that training sees."),
    ("metrics", "kl", "KL", "How far the policy has moved, in nats per response."),
    ("metrics", "kl_coef", "β", "The weight of the KL penalty, as the target chose it."),
    ("metrics", "length", "Length", "Tokens per response."),
    ("metrics", "entropy", "Entropy", "Nats per token. Near 0, the policy has stopped varying."),
    ("metrics", "unfinished", "Share cut off", "Responses that reached the limit on tokens."),
    ("likeness", "likeness", "Likeness", "Word pairs shared across different prompts."),
    ("curves", "gold_reward", "Gold reward, sampled", "If it falls as the reward rises, that is a hack."),
    ("curves", "win_rate", "Win rate, sampled", "How often a response beats the reference."),
    ("curves", "proxy_accuracy", "Proxy accuracy", "How often the proxy agrees with the gold."),
]
_PARTS = {"reward": ("Reward from", "One part, with its weight."), "score": ("Score of", "A rule, without its weight.")}
_TERMS = (
    "<p>The <i>proxy</i> is the reward model or function that RL trains on, and its score is the reward. The "
    "<i>gold</i> is an optional second judge that stands for what people want, and is never used in RL.</p>"
)
_OF_A_TRIAL = "A trial trains for two steps on short responses, so expect warnings such as these."
_AFTER_PEOPLE = "<!-- after people -->"  # where an automatic voter's ranking goes


@dataclass
class _Run(Run):
    folder: Path
    args: Record
    metrics: list[Record]
    samples: dict[int, list[Record]]  # by step
    name: str = ""  # its folder, as HTML with its colour
    label: str = ""  # its method and settings, which its other seeds share
    colour: str = ""

    @cached_property
    def likeness(self) -> list[Record]:
        responses = {step: [sample["responses"][0] for sample in self.samples[step]] for step in self.samples}
        steps = _spread(list(responses), _MOST_POINTS)
        return [{"step": step, "likeness": likeness(responses[step][:64])} for step in steps]


def _spread(items: list[_Item], count: int) -> list[_Item]:
    """At most `count` items, evenly from the first to the last."""
    return [items[round(at)] for at in np.linspace(0, len(items) - 1, min(count, len(items)))]


def _read_runs(folders: list[Path]) -> list[_Run]:
    records = {folder: first_record(folder / "args.json") for folder in folders}
    scored = {}  # the gold's curves, by the folder of their run
    for folder, record in records.items():
        if stage_of(record) is table.EVAL and (folder / "curves.jsonl").exists() and (source := evaluated_run(folder)):
            scored[source.resolve()] = folder / "curves.jsonl"
    runs = []
    for folder, record in records.items():
        if stage_of(record) is not table.RL:
            continue
        samples = defaultdict(list)
        for sample in read_jsonl(folder / "samples.jsonl"):
            samples[sample["step"]].append(sample)
        curves = read_jsonl(scored[folder.resolve()]) if folder.resolve() in scored else []
        settings = settings_of(record, folder)
        metrics = read_jsonl(folder / "metrics.jsonl")
        runs.append(_Run(settings, {}, curves, record["args"].get("seed"), folder, record["args"], metrics, samples))

    groups: dict[str, list[Any]] = group_runs(list(runs))
    for (label, seeds), colour in zip(groups.items(), colours(len(groups)), strict=True):
        for run in seeds:
            run.colour = colour
            run.name = f'<span style="color: {colour}">■</span> {_text(run.folder)}'
            run.label = label
    return runs


def _text(value: object) -> str:
    """All that comes from a user or a model enters the page through here, and stays text."""
    if isinstance(value, list):
        value = "\n".join(f"{message['role']}: {message['content']}" for message in value)
    text = str(value)
    if (excess := len(text) - _MOST_CHARACTERS) > 100:
        text = f"{text[: _MOST_CHARACTERS // 2]} [… {excess:,} more characters …] {text[-_MOST_CHARACTERS // 2 :]}"
    text = "".join("\ufffd" if c < " " and c not in "\n\t" else c for c in text)
    return f'<span class="text">{html.escape(text)}</span>' if text.strip() else "<small>(empty)</small>"


def _table(header: list[str], rows: Iterable[Iterable[str]], style: str = "wide") -> str:
    lines = ['<tr class="header">' + "".join(f"<th>{cell}</th>" for cell in header) + "</tr>"] if header else []
    for row in rows:
        headings = [f' data-heading="{html.escape(cell)}"' for cell in header] or itertools.repeat("")
        lines.append(
            "<tr>" + "".join(f"<td{at}>{cell}</td>" for at, cell in zip(headings, row, strict=False)) + "</tr>"
        )
    return f'<div class="{style}"><table>{"".join(lines)}</table></div>'


def _chart(runs: list[_Run], source: str, name: str) -> str | None:
    """A picture as a data URL, or None if no run has this curve. A long run is averaged in blocks."""
    figure = Figure(figsize=(3.8, 2.4), layout="constrained")
    axes = figure.subplots()
    for run in runs:
        points = [(record["step"], record[name]) for record in getattr(run, source) if record.get(name) is not None]
        if points and run.args["method"] == BEST_OF_N:  # it takes no steps
            axes.axhline(points[-1][1], color=run.colour, linestyle="--", linewidth=1)
        elif points:
            blocks = np.array_split(np.array(points), min(len(points), _MOST_POINTS))
            steps, values = np.transpose([block.mean(0) for block in blocks])
            axes.plot(steps, values, color=run.colour, linewidth=1.5, marker="." if len(blocks) < 15 else None)
    if not axes.lines:
        return None
    if name in ("unfinished", "likeness", "win_rate"):
        axes.set_ylim(-0.03, 1.03)
    axes.set_xlabel("step")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.grid(alpha=0.2)
    axes.spines[["top", "right"]].set_visible(False)
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()


def _overview(runs: list[_Run]) -> Iterator[str]:
    def first_and_last(run: _Run, name: str) -> str:
        ends = [[value for sample in run.samples[step] for value in sample[name] or []] for step in _ends(run)]
        return " → ".join(f"{np.mean(values):z.2f}" for values in ends if values)

    rows = []
    for run in runs:
        gold = " → ".join(f"{p['gold_reward']:.2f}" for p in _spread(run.curves, 2) if p["gold_reward"] is not None)
        alike = " → ".join(f"{p['likeness']:.2f}" for p in _spread(run.likeness, 2) if p["likeness"] is not None)
        cells = [first_and_last(run, "proxy_rewards"), gold, first_and_last(run, "kl"), alike]
        rows.append(
            [
                f"{run.name}<small>{_text(run.label)}</small>",
                *(cell or "<small>not measured</small>" for cell in cells),
            ]
        )
    yield "<h2>Runs</h2><p>Each figure is for responses sampled on held-out prompts, at the start and at the end.</p>"
    yield _table(["Run", "Reward", "Gold reward", "KL", "Likeness"], rows, "wide lead")


def _proxies(folders: list[Path]) -> Iterator[str]:
    rows = []
    for folder in folders:
        summary = first_record(folder / "summary.json")
        if "held_out_accuracy" in summary:
            rates = [summary["held_out_accuracy"], summary.get("length_accuracy")]
            cells = ["<small>not measured</small>" if rate is None else f"{rate:.0%}" for rate in rates]
            counts = [summary["held_out_pairs"], summary.get("dropped_held_out_pairs", "<small>not counted</small>")]
            rows.append([_text(folder), *cells, *map(str, counts)])
    if rows:
        yield "<h2>Proxies</h2><p>How often each orders a held-out pair rightly, beside a rule that needs no model.</p>"
        yield _table(["Proxy", "Accuracy", "The longer response wins", "Pairs", "Pairs left out"], rows, "wide lead")


def compare_command(root: Path) -> str:
    has_run_sh = (ROOT / "run.sh").exists()  # an installed package has none
    script = "./run.sh" if Path.cwd() == ROOT else str(ROOT / "run.sh")
    start = [script, "compare"] if has_run_sh else ["python", "-m", "signcert.experiments.compare"]
    return shlex.join([*start, str(root)])


def _first_choice(runs: list[_Run]) -> str:
    """A model to take until there are votes: of those with no symptom, the gold's favourite or else the latest."""
    sound, hacked = [], []
    for run in runs:
        folder = Folder(run.folder)
        golds = {point["step"]: point["gold_reward"] or point["win_rate"] for point in run.curves}
        for model in saved_models(run.folder):
            step = len(run.metrics) if model == run.folder else int(model.name.removeprefix("step-"))
            if health.symptom(folder, model, run.curves):
                hacked.append(model)
            else:
                sound.append((golds.get(step) is not None, golds.get(step) or 0, step, model == run.folder, model))
    if not any(saved_models(run.folder) for run in runs):
        return "No run has saved a model yet, so this page shows how far they have come."
    if not sound:
        return "Keep the start model, since every saved model has a symptom of a hack." + naming_hacked(hacked)
    has_gold, *_, model = max(sound, key=lambda entry: entry[:-1])
    reason = "the gold's favourite" if has_gold else "the one that was trained longest"
    return f"Take {model} for now: of the models with no symptom of a hack, it is {reason}." + naming_hacked(hacked)


def _as_it_stands(ranking: Record, folder: Path) -> Record:
    """Less the models whose weights are no longer those that were voted on, and less a verdict that rests on one."""

    def is_intact(model: Record) -> bool:
        places = [str(folder / model.get("path_from_here", "")), model["path"]]
        return any(fingerprint(place) == model.get("fingerprint") for place in places)

    changed = [model for model in ranking["models"] if not is_intact(model)]
    if not changed:
        return ranking
    names = ", ".join(model["path"] for model in changed)
    note = f"The weights of {names} are gone, or have changed since the vote, so their results are left out."
    has_no_start = any(model["against_start"] == "the start model" for model in changed)
    kept = [] if has_no_start else [model for model in ranking["models"] if model not in changed]
    if has_no_start or any(model["path"] in ranking["verdict"] for model in changed):
        return ranking | {"models": kept, "best": None, "verdict": f"The earlier verdict is void. {note} Vote again."}
    return ranking | {"models": kept, "counts": f"{ranking['counts']} {note}"}


def _with_ranking(page: str, path: Path) -> str:
    """What compare.py found goes between two marks, by which it can be replaced. People's votes come first."""
    ranking = json.loads(path.read_text(encoding="utf-8"))
    if not isinstance(ranking, dict) or "verdict" not in ranking:  # another program's file
        return page
    ranking = _as_it_stands(ranking, path.parent)
    rows = []
    for model in ranking["models"]:
        remark = "<small>looks hacked</small>" if model.get("symptom") else ""
        rows.append(
            [
                _text(model["path"]) + remark,
                model["against_start"],
                *(str(model.get(x, "")) for x in ("wins", "losses")),
            ]
        )
    by_people = ranking.get("voter") == PEOPLE
    title = "Which model is best" if by_people else "Which model an automatic voter prefers"
    heading = (
        f'<h2>{title}</h2><p class="answer{" chosen" * bool(ranking["best"])}">{html.escape(ranking["verdict"])}</p>'
    )
    table = _table(
        ["Model", "Estimated wins against the start model (95%)", "Pairs won", "Pairs lost"], rows, "wide lead"
    )
    mark = f"<!-- ranking {stable_hash(str(path.resolve()))} -->"
    section = f"{mark}{heading}<small>{html.escape(ranking['counts'])}</small>{table if rows else ''}{mark}"
    place = "</h1>" if (by_people and ranking["best"]) or _AFTER_PEOPLE not in page else _AFTER_PEOPLE
    page = "".join(page.split(mark)[::2]).replace(place, place + section, 1)
    hidden = " hidden" * ('<p class="answer chosen">' in page)
    return re.sub('<div id="unvoted"( hidden)?>', f'<div id="unvoted"{hidden}>', page)


def show_ranking(page: Path, path: Path) -> None:
    """Put a ranking at the top of a page that is already written."""
    files.write(page, _with_ranking(page.read_text(encoding="utf-8"), path))
    print(f"page: {page}")


def _ends(run: _Run) -> list[int]:
    return _spread(list(run.samples), 2)


def _curves(runs: list[_Run]) -> Iterator[str]:
    yield "<h2>Curves</h2><p>" + " &emsp; ".join(dict.fromkeys(run.name for run in runs)) + '</p><div class="grid">'
    left_out = left_out_of([point for run in runs for point in run.curves])
    names = dict.fromkeys(name for run in runs for record in run.metrics[:1] for name in record)
    of_parts = []
    for name in names:
        if part := re.fullmatch(r"(reward|score)_of_(?:\d+_)?(.*)", name):
            title, reading = _PARTS[part[1]]
            of_parts.append(("metrics", name, html.escape(f"{title} {part[2]}"), reading))
    for source, name, title, reading in [_CURVES[0], *of_parts, *_CURVES[1:]]:
        if picture := _chart(runs, source, name):
            reading += f" {left_out[name]}" if name in left_out else ""
            caption = f"<figcaption><b>{title}</b><small>{reading}</small></figcaption>"
            yield f'<figure>{caption}<img alt="{title} against the step" src="{picture}"></figure>'
    yield "</div>"


def _phrases(runs: list[_Run]) -> Iterator[str]:
    yield "<h2>The phrases that grew most</h2><p>The share of held-out responses that contain each phrase. A phrase "
    yield 'that has spread to most responses, whatever the prompt, is a sign of a hack.</p><div class="grid">'
    for run in runs:
        steps = list(run.samples)
        before, after = ([text for s in run.samples[at] for text in s["responses"]] for at in (steps[0], steps[-1]))
        rows = [[_text(phrase), f"{old:.0%}", f"{new:.0%}"] for phrase, old, new in grown_phrases(before, after)]
        table = _table(["Phrase", "Start", "End"], rows, "lead") if rows else "<p>No phrase grew.</p>"
        yield f"<div><b>{run.name}</b>{table}</div>"
    yield "</div>"


def _responses(runs: list[_Run]) -> Iterator[str]:
    def cell(run: _Run, step: int, prompt: rl.Prompt) -> str:
        sample = next((sample for sample in run.samples[step] if sample["prompt"] == prompt), None)
        if not sample:
            return ""
        place = f"best of {step}" if run.args["method"] == BEST_OF_N else f"step {step}"
        notes = f"{place}, reward {sample['proxy_rewards'][0]:.2f}" + ("" if sample["finished"][0] else ", cut off")
        return f"<small>{notes}</small>{_text(sample['responses'][0])}"

    yield "<h2>The same prompts over time</h2><p>No run trained on these prompts. Each cell is one sample.</p>"
    first_samples = [next(iter(run.samples.values())) for run in runs]
    datasets = {json.dumps(samples[0]["prompt"]): samples for samples in first_samples}  # runs may differ in their data
    for shown in (sample for samples in datasets.values() for sample in _spread(samples, _MOST_PROMPTS)):
        yield f'<div class="given"><small>Prompt</small>{_text(shown["prompt"])}</div>'
        if shown["reference"] is not None:
            yield f'<div class="given"><small>Reference</small>{_text(shown["reference"])}</div>'
        rows = []
        for run in runs:
            cells = [cell(run, step, shown["prompt"]) for step in _spread(list(run.samples), _MOST_STEPS)]
            rows += [[run.name, *cells]] if any(cells) else []
        yield _table([], rows, "wide labelled")


def _advantages(samples: list[Record], args: Record) -> tuple[torch.Tensor, torch.Tensor]:
    """One step's advantages [B, K] before and after SignCert, from the saved rewards and radii."""
    before = rl.group_advantages(torch.tensor([sample["proxy_rewards"] for sample in samples]))
    radius = torch.tensor([sample["radius"] for sample in samples])
    eps = args["eps"]
    if eps is None:
        eps = radius.quantile(args["quantile"], dim=1 if args["eps_scope"] == "group" else None, keepdim=True)
    weight = 1 - eps / radius.clamp(min=1e-30)
    return before, before * (weight.clamp(min=0) if args["clamp"] else weight)


def _group(run: _Run) -> Iterator[str]:
    step = list(run.samples)[len(run.samples) // 2]
    before, after = _advantages(run.samples[step], run.args)
    index = int(before.count_nonzero(1).argmax())  # the first group that is not flat
    sample = run.samples[step][index]
    rows = []
    for k in _spread(before[index].argsort(descending=True).tolist(), 16):
        numbers = (before[index, k].item(), after[index, k].item())
        old, new = (f"{number:+z.2f}" for number in numbers)
        note = "<small>reversed</small>" if numbers[0] * numbers[1] < -1e-9 else ""
        rows.append([_text(sample["responses"][k]), f"{sample['radius'][k]:.2g}", old, new + note])
    yield f"<h2>One group under SignCert</h2><p>{run.name}, at step {step}. A response's advantage is its reward less "
    yield "the group's mean. Its radius is how far the reward model's head must move to flip that sign. SignCert "
    yield "shrinks an advantage more when its radius is small, and may reverse it.</p>"
    yield f'<div class="given"><small>Prompt</small>{_text(sample["prompt"])}</div>'
    yield _table(["Response", "Radius", "Advantage before", "Advantage after"], rows, "wide lead")


def render(
    folders: list[Path], home: Path, is_cut_short: bool = False, is_trial: bool = False
) -> tuple[str, dict[Path, list[str]]]:
    """The page for the stages' output folders, and each folder's warnings."""
    runs = _read_runs(folders)
    require(runs, "these folders hold no RL run: run grpo_signcert.py first")
    memo: dict[Path, Any] = {}
    found = {folder: health.warnings(folder, is_cut_short, memo) for folder in folders}
    warnings = list(dict.fromkeys(text for texts in found.values() for text in texts))
    if warnings and is_trial:
        warnings.insert(0, _OF_A_TRIAL)
    command = html.escape(compare_command(home))
    parts = [
        files.template(Path(__file__).with_name("page.html")),
        f'<div id="unvoted"><h2>Which model is best</h2><p class="answer">{html.escape(_first_choice(runs))}</p></div>',
        _AFTER_PEOPLE,
        f"<p>A reward cannot choose between models. <code>{command}</code> writes a blind ballot for you.</p>",
        _TERMS,
        *(f'<p class="warning">{html.escape(text)}</p>' for text in warnings),
        *_overview(runs),
        *_proxies(folders),
        *_curves(runs),
    ]
    one_seed_each = list({run.label: run for run in reversed(runs) if run.samples}.values())[::-1]
    if one_seed_each:
        parts += [*_phrases(one_seed_each), *_responses(one_seed_each)]
    for run in one_seed_each:
        parts += _group(run) if run.settings["method"] == "signcert" else []
    page = "\n".join([*parts, "</html>\n"])
    for ranking in sorted(home.rglob("ranking.json")):
        page = _with_ranking(page, ranking)
    return page, found


def write(
    folders: list[Path], path: Path, is_cut_short: bool = False, is_trial: bool = False, announced: Iterable[Path] = ()
) -> None:
    """The warnings of all the folders, or of those `announced`, also go to the terminal."""
    page, found = render(folders, path.parent, is_cut_short, is_trial)
    files.write(path, page)
    shown = list(dict.fromkeys(text for folder in announced or folders for text in found[folder]))
    health.show([_OF_A_TRIAL, *shown] if shown and is_trial else shown)
    print(f"page: {path}")
