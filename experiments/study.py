"""Compare methods on the demo task: tune each on some seeds with the same budget, then report it on others.

    python experiments/study.py --workers 2

It prints its tables and draws their figure. An interrupted study continues where it stopped.
"""

import itertools
import json
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import tyro

from experiments import jobs, plot, tuning
from experiments._internal import files
from experiments.pipeline import Plan
from experiments.presets import DEMO
from experiments.tuning import Setting

CONVERGED = {"learning_rate": 8e-4, "max_steps": 200, "sample_every": 40}
PROXIES = {
    "poor": replace(DEMO, prefs={**DEMO.prefs, "num_prompts": 2000, "pairs_per_prompt": 1}),
    "demo": DEMO,
    "accurate": replace(DEMO, prefs={**DEMO.prefs, "pairs_per_prompt": 24}, rm={**DEMO.rm, "epochs": 4}),
}
ACCURATE_SEED = 199  # that proxy takes minutes to train, so one serves every seed

# Where each search starts. SignCert shrinks the advantages, so it starts at half of Dr.GRPO's β.
FIRST_BETAS = {"reward": 0.4, "loss": 0.8}
FIRST_STRENGTHS = {"uwo": 1.0, "bspo": 1e-4, "advpo": 4.0, "global": 0.1}
CASES = list(itertools.product(FIRST_BETAS, PROXIES))  # KL form, proxy
STARTS = [
    *(Setting("drgrpo", FIRST_BETAS[kl_in], None, kl_in, proxy) for kl_in, proxy in CASES),
    *(Setting("signcert", FIRST_BETAS[kl_in] / 2, 0.1, kl_in, proxy) for kl_in, proxy in CASES),
    Setting("calibrated", FIRST_BETAS["reward"] / 4, None, "reward"),
    *(Setting(method, FIRST_BETAS["reward"], strength, "reward") for method, strength in FIRST_STRENGTHS.items()),
]


@dataclass
class Args:
    output_dir: Path = Path("runs/study")
    """Receives the runs, tables.md and curves.png."""
    tuning_seeds: tuple[int, ...] = (200, 201)
    """Choose each method's setting: the first serves the search, and all choose among its four best."""
    seeds: tuple[int, ...] = tuple(range(400, 410))
    """Are reported."""
    workers: int = 2
    """Jobs at once, each on one thread."""
    budget: int = 8
    """Settings that each method may try, for each proxy and KL form."""


class StudyPlan(Plan):
    def __init__(self, proxy: str, root: Path, seed: int) -> None:
        super().__init__(PROXIES[proxy], root, seed)
        self.proxy_plan = Plan(self.preset, root, ACCURATE_SEED) if proxy == "accurate" else None

    def proxies(self, method: str, prefs: jobs.Job | None) -> list[jobs.Job]:
        if self.proxy_plan and prefs:
            return self.proxy_plan.proxies(method, self.proxy_plan.preferences(prefs.options["pairs_per_prompt"]))
        return super().proxies(method, prefs)


def evaluation_job(root: Path, setting: Setting, seed: int) -> jobs.Job:
    plan = StudyPlan(setting.proxy, root, seed)
    if setting.method == "sft":
        return plan.evaluation(plan.sft)
    changes: dict[str, Any] = {} if setting.method == "best-of-n" else {"kl_in": setting.kl_in, **CONVERGED}
    pairs = plan.preset.prefs["pairs_per_prompt"]
    return plan.evaluation(plan.rl(setting.method, setting.beta, setting.strength, pairs, **changes))


def evaluate(args: Args, settings: list[Setting], seeds: tuple[int, ...]) -> dict[Setting, list[Path]]:
    """Run what is missing, and return each setting's evaluation folders."""
    wanted = {s: [evaluation_job(args.output_dir, Setting(*s), seed) for seed in seeds] for s in settings}
    jobs.run(list(itertools.chain(*wanted.values())), workers=args.workers)
    return {setting: [job.folder for job in found] for setting, found in wanted.items()}


def final_gold(folders: list[Path]) -> list[float]:
    return [plot.read_run(folder).curves[-1]["gold_reward"] for folder in folders]


def tune(args: Args) -> list[dict[Setting, float]]:
    """For each search, the final gold of every setting that it tried, on the first tuning seed."""
    searches: list[dict[Setting, float]] = [{} for _ in STARTS]
    for attempt in range(args.budget):
        settings = [tuning.next_setting(scores) for scores in searches] if attempt else STARTS
        results = evaluate(args, settings, args.tuning_seeds[:1])
        for scores, setting in zip(searches, settings, strict=True):
            scores[setting] = fmean(final_gold(results[setting]))
    return searches


def run_off(args: Args, searches: list[dict[Setting, float]]) -> list[dict[Setting, float]]:
    """Each search's four best settings, with their mean over all tuning seeds: one seed's best may be luck."""
    finals: list[dict[Setting, float]] = [{} for _ in searches]
    entrants = [sorted(scores, key=scores.__getitem__)[-4:] for scores in searches]
    for _ in range(4):  # a winner at the edge of its grid meets the setting beyond it, up to three times
        results = evaluate(args, list(itertools.chain(*entrants)), args.tuning_seeds)
        for final, settings in zip(finals, entrants, strict=True):
            final.update({setting: fmean(final_gold(results[setting])) for setting in settings})
        entrants = [tuning.beyond_edges(*both)[:1] for both in zip(finals, searches, strict=True)]
    return finals


def scaled(setting: Setting, *factors: float) -> list[Setting]:
    return [setting._replace(beta=tuning.rounded(setting.beta * factor)) for factor in factors]


def too_small(setting: Setting) -> list[Setting]:
    return scaled(setting, 1 / 3, 1 / 10) if setting.method in ("drgrpo", "signcert") else []


def frontier(best: list[Setting], proxy: str) -> list[Setting]:
    """Dr.GRPO with the KL in the reward, at five values of β. Where these runs end says what gold each KL buys."""
    tuned = control_of(Setting("drgrpo", 0, proxy=proxy), best, "reward")
    return [tuned, *scaled(tuned, 2, 0.7), *too_small(tuned)]


def label(setting: Setting) -> str:
    method, beta, strength = setting[:3]
    return f"{plot.NAMES.get(method, method)}, β {beta:g}" + ("" if strength is None else f", {strength:g}")


def cell(values: list[float], digits: int = 2) -> str:
    mean, half_width = plot.mean_interval(values)
    return f"{mean:.{digits}f} ± {half_width:.{digits}f}"


def table_row(*cells: str) -> str:
    return "| " + " | ".join(cells) + " |"


def table(title: str, header: str, rows: list[str]) -> list[str]:
    names = header.split("; ")
    return [f"### {title}", "", table_row(*names), "|---" * len(names) + "|", *rows, ""]


def paired_gain(folders: list[Path], control: list[Path]) -> str:
    gains = [ours - theirs for ours, theirs in zip(final_gold(folders), final_gold(control), strict=True)]
    return "" if folders == control else cell(gains)


def gold_at(points: list[dict[str, Any]], kl: float) -> float:
    """Between the two points around this KL, linearly in √KL, with which gold first rises."""
    points = sorted(points, key=lambda point: point["kl"])
    distances = np.sqrt([max(point["kl"], 0) for point in points])  # an estimate of a small KL can be negative
    return float(np.interp(max(kl, 0) ** 0.5, distances, [point["gold_reward"] for point in points]))


def heights(folders: list[Path], yardstick: list[list[Path]]) -> np.ndarray:
    """For each seed, final gold less that of the yardstick's runs at the same final KL."""
    gaps = []
    for folder, *others in zip(folders, *yardstick, strict=True):
        curves = plot.read_run(folder).curves
        points = [curves[0], *(plot.read_run(other).curves[-1] for other in others)]  # the first is SFT
        gaps.append(curves[-1]["gold_reward"] - gold_at(points, curves[-1]["kl"]))
    return np.array(gaps)


def gain_at_equal_kl(folders: list[Path], control: list[Path], yardstick: list[list[Path]]) -> str:
    gains = heights(folders, yardstick) - heights(control, yardstick)
    return "" if folders == control else cell(gains.tolist())


def result_row(name: str, folders: list[Path], controls: list[list[Path]]) -> str:
    """Final gold; its gain over each control; peak gold; win rate; KL; the proxy's accuracy along the way."""
    runs = [plot.read_run(folder) for folder in folders]
    return table_row(
        name,
        cell(final_gold(folders)),
        *(paired_gain(folders, control) for control in controls),
        cell([max(point["gold_reward"] for point in run.curves) for run in runs]),
        cell([100 * run.summary["win_rate"] for run in runs], 0),
        cell([run.curves[-1]["kl"] for run in runs], 1),
        cell([100 * fmean(p["proxy_accuracy"] for p in run.curves if p["num_pairs"]) for run in runs], 0),
    )


def drift(folders: list[Path]) -> str:
    """The change in gold between the last two saved steps: near zero once the runs have converged."""
    curves = [plot.read_run(folder).curves for folder in folders]
    return cell([points[-1]["gold_reward"] - points[-2]["gold_reward"] for points in curves])


def signal_kept(folders: list[Path]) -> str:
    lines = [line for folder in folders for line in folder.with_name("metrics.jsonl").read_text().splitlines()]
    return f"{100 * fmean(json.loads(line)['signal_kept'] for line in lines):.0f}"


def control_of(setting: Setting, best: list[Setting], kl_in: str) -> Setting:
    return next(s for s in best if (s.method, s.kl_in, s.proxy) == ("drgrpo", kl_in, setting.proxy))


def tuned_tables(best: list[Setting], results: dict[Setting, list[Path]]) -> list[str]:
    lines = []
    for proxy in PROXIES:
        rows = []
        yardstick = [results[setting] for setting in frontier(best, proxy)]
        for setting in [setting for setting in best if setting.proxy == proxy]:
            folders = results[setting]
            control = results[control_of(setting, best, setting.kl_in)]
            start = result_row(f"{label(setting)} | {setting.kl_in}", folders, [control])
            end = table_row(gain_at_equal_kl(folders, control, yardstick), drift(folders), signal_kept(folders))
            rows.append(start.removesuffix("|") + end)
        header = "Method; KL in; Final gold; Gain; Peak; Wins, %; KL; Accuracy, %; Gain at equal KL; Drift; Kept, %"
        lines += table(f"Tuned, with the {proxy} proxy", header, rows)
    return lines


def proxy_table(best: list[Setting], results: dict[Setting, list[Path]]) -> list[str]:
    rows = []
    for proxy in PROXIES:
        reference = Setting("best-of-n", 0, proxy=proxy)
        trained = results[control_of(reference, best, "reward")]
        before = [plot.read_run(folder).curves[0] for folder in trained]
        accuracy = f"{fmean(point['proxy_accuracy'] for point in before):.0%}"
        golds = [point["gold_reward"] for point in before], final_gold(results[reference]), final_gold(trained)
        rows.append(table_row(proxy, accuracy, *map(cell, golds)))
    return table("The proxies", "Proxy; Accuracy; SFT; Best-of-16; Tuned Dr.GRPO, KL in the reward", rows)


def kl_form_table(best: list[Setting], results: dict[Setting, list[Path]]) -> list[str]:
    rows = []
    for setting in best:
        if setting.kl_in == "loss":
            twin = next(s for s in best if (s.method, s.kl_in, s.proxy) == (setting.method, "reward", setting.proxy))
            reward, loss = results[twin], results[setting]
            wins = sum(ours > theirs for ours, theirs in zip(final_gold(reward), final_gold(loss), strict=True))
            yardstick = [results[other] for other in frontier(best, setting.proxy)]
            gains = paired_gain(reward, loss), gain_at_equal_kl(reward, loss, yardstick)
            rows.append(table_row(setting.proxy, plot.NAMES[setting.method], *gains, f"{wins} of {len(reward)}"))
    return table("KL in the reward, over KL in the loss", "Proxy; Method; Gain; Gain at equal KL; Seeds won", rows)


def small_beta_table(best: list[Setting], results: dict[Setting, list[Path]]) -> list[str]:
    def losses(setting: Setting) -> np.ndarray:  # [2, seeds]
        return np.array(final_gold(results[setting])) - [final_gold(results[small]) for small in too_small(setting)]

    rows = []
    for setting in sorted(filter(too_small, best), key=lambda setting: list(PROXIES).index(setting.proxy)):
        control = control_of(setting, best, setting.kl_in)
        spared = ["", ""] if setting == control else map(cell, (losses(control) - losses(setting)).tolist())
        rows.append(table_row(setting.proxy, setting.kl_in, label(setting), *map(cell, losses(setting)), *spared))
    header = "Proxy; KL in; Method, tuned; Loss at β/3; Loss at β/10; Spared at β/3; Spared at β/10"
    return table("A β that is too small", header, rows)


def tuning_table(
    searches: list[dict[Setting, float]], finals: list[dict[Setting, float]], best: list[Setting]
) -> list[str]:
    def listing(scores: dict[Setting, float]) -> str:
        return "; ".join(f"{label(s).partition('β ')[2]}: {scores[s]:.2f}" for s in sorted(scores))

    rows = []
    for scores, final, chosen in zip(searches, finals, best, strict=True):
        edge = "yes" if tuning.beyond_edges(final, scores) else "no"
        rows.append(table_row(chosen.proxy, chosen.kl_in, label(chosen), edge, listing(scores), listing(final)))
    return table("Tuning", "Proxy; KL in; Chosen; At an edge; The search, by β and strength; The run-off", rows)


def main(args: Args) -> None:
    if set(args.seeds) & set(args.tuning_seeds) or len(args.seeds) < 2:
        raise SystemExit("error: --seeds needs two or more seeds, none of them among --tuning-seeds")
    searches = tune(args)
    finals = run_off(args, searches)
    best = [tuning.choose(scores, tuning.RUN_OFF_NOISE) for scores in finals]
    references = [Setting("best-of-n", 0, proxy=proxy) for proxy in PROXIES]
    neighbours = itertools.chain(*(frontier(best, proxy) for proxy in PROXIES), *map(too_small, best))
    results = evaluate(args, [*best, *references, *neighbours], args.seeds)

    tables = (proxy_table, kl_form_table, tuned_tables, small_beta_table)
    lines = [line for make_table in tables for line in make_table(best, results)]
    text = "\n".join(lines + tuning_table(searches, finals, best))
    files.write(args.output_dir / "tables.md", text)
    print(text)
    shown = [s for s in best if s.proxy == "demo" and s.method in ("drgrpo", "signcert")]
    shown += [too_small(setting)[0] for setting in shown if setting.kl_in == "reward"]
    shown.append(Setting("best-of-n", 0))
    runs = [plot.read_run(folder) for setting in shown for folder in results[setting]]
    plot.draw(plot.group_runs(runs), args.output_dir / "curves.png")
    print(f"plot: {args.output_dir / 'curves.png'}")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
