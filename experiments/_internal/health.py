"""Read a stage's output folder for signs that it went wrong. Each warning ends in flags that the user can type."""

from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from statistics import fmean

from experiments._internal.hacks import find_hacks
from experiments._internal.runs import evaluated_run, first_record
from experiments._internal.stages import ARGS, PARTS, Record, flag, read_jsonl, rl
from experiments._internal.text_stats import likeness


class _Folder:
    """A stage's output, and the way to change that stage's flags: its own command line, or the pipeline's."""

    def __init__(self, path: Path) -> None:
        record = first_record(path / "args.json")
        self.stage = record.get("stage")
        self.part = PARTS.get(f"{self.stage}.py", "rl")
        self.args = {option.name: option.default for option in fields(ARGS[self.part])} | record.get("args", {})
        self.summary = first_record(path / "summary.json")
        self.path = path
        self.is_piped = (path / "commands.txt").exists()

    def again(self, **changes: float | str) -> str:
        """A sentence that asks for another run with these flags."""
        values = {name: f"{v:.2g}" if isinstance(v, float) else v for name, v in changes.items()}
        if not self.is_piped:
            return "Run it again with " + " ".join(f"{flag(name)} {value}" for name, value in values.items())
        swept = [name for name in ("kl_coef", "quantile") if name in values]  # a sweep would override --set
        words = [f"{flag(name)}s {values.pop(name)}" for name in swept]
        words += ["--set", *(f"{self.part}.{name}={value}" for name, value in values.items())] if values else []
        elsewhere = "" if self.part == "rl" else " and a new --output-dir"  # an RL run gets a folder beside the last
        return f"Run the pipeline again with {' '.join(words)}{elsewhere}"

    def scaled(self, name: str, factor: float) -> str:
        value = self.args[name] * factor
        return self.again(**{name: max(round(value), 1) if isinstance(self.args[name], int) else value})


def _of_sft(folder: _Folder) -> Iterator[str]:
    summary = folder.summary
    if summary.get("held_out_loss", 0) > summary.get("initial_held_out_loss", 0):
        change = f"from {summary['initial_held_out_loss']:.2f} to {summary['held_out_loss']:.2f}"
        yield f"SFT raised the held-out loss {change}. {folder.scaled('learning_rate', 0.3)}."
    if summary.get("dropped_rows", 0) > 5 * max(summary.get("held_out_rows", 0), 1):  # a tenth is held out
        remedy = folder.scaled("max_response_tokens", 2)
        yield f"SFT dropped {summary['dropped_rows']} rows as empty or too long. {remedy}."


def _of_pairs(folder: _Folder, is_cut_short: bool) -> Iterator[str]:
    summary = folder.summary
    if summary["unfinished"] > 0.5 and not is_cut_short:
        remedy = f"{folder.scaled('max_new_tokens', 2)}, or give SFT more steps so that the model learns to stop."
        yield f"{summary['unfinished']:.0%} of the responses in the pairs were cut off. {remedy}"
    dropped = summary["identical"] + summary["tie"] + summary["unclear"]
    if dropped > summary["kept"]:
        remedy = f"{folder.scaled('temperature', 1.2)}, or use a gold that tells more responses apart."
        yield f"{dropped} of {dropped + summary['kept']} pairs were identical, tied or unclear. {remedy}"


def _of_proxy(folder: _Folder) -> Iterator[str]:
    count = folder.summary["held_out_pairs"]
    accuracy = folder.summary.get("held_out_accuracy")
    if accuracy is None:
        yield "The proxy has no held-out pairs, so its accuracy is unknown. Give it pairs for more prompts."
    elif accuracy <= 0.5 + count**-0.5:  # two standard errors, as train_rm.py has it
        finding = f"The proxy's held-out accuracy is {accuracy:.2f} on {count} pairs: not clearly above chance"
        remedy = "Check that chosen and rejected are the right way round, add pairs, or pass a ready --reward-model."
        yield f"{finding}, so RL may follow noise. {remedy}"
    if (cut := folder.summary.get("cut_responses", 0)) > 0.5:
        yield f"{cut:.0%} of the proxy's training responses were cut. {folder.scaled('max_response_tokens', 2)}."


def _early_and_late(metrics: list[Record], name: str, absent: float = 0.0) -> tuple[float, float]:
    values = [record.get(name, absent) for record in metrics] or [absent]
    window = min(max(len(values) // 4, 1), 10)
    return fmean(values[:window]), fmean(values[-window:])


def _hold_back(folder: _Folder, is_padded: bool = False) -> str:
    """A β at which the KL that the run spent would cost more than the reward that it gained."""
    metrics = read_jsonl(folder.path / "metrics.jsonl")
    early, late = _early_and_late(metrics, "reward")
    gain = max(late - early, 0.01)
    kl = max(_early_and_late(metrics, "kl", absent=10.0)[1], 1.0)
    changes: dict[str, float | str] = {"kl_coef": max(2 * gain / kl, 3.0 * folder.args["kl_coef"]), "kl_in": "reward"}
    if is_padded and not folder.args["missing_eos_penalty"] > 2 * gain:
        changes["missing_eos_penalty"] = 2 * gain
    return folder.again(**changes)


def _of_text(folder: _Folder, metrics: list[Record], is_cut_short: bool) -> Iterator[str]:
    samples = read_jsonl(folder.path / "samples.jsonl")
    hacks = list(find_hacks(samples))
    is_padded = any(hack.kind == "padding" for hack in hacks)
    for hack in hacks:
        example = repr(rl.cut_middle(hack.example, 160))  # repr, so that a model's text cannot drive the terminal
        yield f"This looks like reward hacking: {hack.finding}, as in {example}. {_hold_back(folder, is_padded)}."

    early, late = _early_and_late(metrics, "unfinished")
    if late > 0.5 and not (is_cut_short or is_padded):
        is_new = early <= late - 0.3 and early <= 0.5  # too few samples showed it, and more room would feed it
        remedy = _hold_back(folder, is_padded=True) if is_new else folder.scaled("max_new_tokens", 2)
        yield f"{late:.0%} of the last steps' responses were cut off. {remedy}."

    steps = [sample["step"] for sample in samples[:1] + samples[-1:]]
    firsts = [[sample["responses"][0] for sample in samples if sample["step"] == step] for step in steps]
    old, new = (likeness(responses) or 0 for responses in firsts or [[], []])
    if new > old + 0.25:
        finding = f"different prompts get much the same response, and their likeness went from {old:.2f} to {new:.2f}"
        example = repr(rl.cut_middle(firsts[1][0], 160))
        yield f"This looks like reward hacking: {finding}, as in {example}. {_hold_back(folder, is_padded)}."
    elif not hacks and (entropy := _early_and_late(metrics, "entropy"))[1] < entropy[0] / 10:
        yield f"The entropy collapsed from {entropy[0]:.2f} to {entropy[1]:.2f} nats a token. {_hold_back(folder)}."


def _of_rl(folder: _Folder, metrics: list[Record]) -> Iterator[str]:
    if _early_and_late(metrics, "proxy_responses_cut")[1]:
        yield f"The proxy saw only the start of some responses. {folder.scaled('max_new_tokens', 0.5)}."
    if not any(record["grad_norm"] for record in metrics):
        yield "No step changed the policy. Check that the reward differs between the responses to one prompt."
    if len(metrics) >= 10 and _early_and_late(metrics, "signal_kept", absent=1.0)[1] < 0.05:
        remedy = folder.scaled("quantile" if folder.args["eps"] is None else "eps", 0.5)
        yield f"SignCert kept under 5% of the signal, so the policy learnt little. {remedy}."
    early, late = _early_and_late(metrics, "reward")
    if len(metrics) >= 40 and late <= early:
        has_moved = _early_and_late(metrics, "kl")[1] > 1
        remedy = folder.scaled("learning_rate", 0.3 if has_moved else 3)
        yield f"The reward did not rise: it went from {early:.2f} to {late:.2f}. {remedy}."


def gold_fell(curves: list[Record]) -> Record | None:
    """The gold's best point, if it has since lost a quarter of its gain while the proxy's reward rose."""
    if len(curves) < 3 or curves[0]["gold_reward"] is None:
        return None
    best = max(curves, key=lambda point: point["gold_reward"])
    last = curves[-1]
    gain = best["gold_reward"] - curves[0]["gold_reward"]
    has_fallen = best["gold_reward"] - last["gold_reward"] > gain / 4 and last["proxy_reward"] > best["proxy_reward"]
    return best if has_fallen else None


def _of_gold(path: Path) -> Iterator[str]:
    curves = read_jsonl(path / "curves.jsonl")
    if best := gold_fell(curves):
        fall = f"from {best['gold_reward']:.2f} at step {best['step']} to {curves[-1]['gold_reward']:.2f}"
        remedy = _hold_back(_Folder(evaluated_run(path) or path.parent))
        yield f"The gold fell {fall} while the proxy's reward rose, which is a sign of reward hacking. {remedy}."


def warnings(path: Path, is_cut_short: bool = False) -> list[str]:
    """With `is_cut_short`, responses are meant to end at the limit."""
    folder = _Folder(path)
    found: list[str] = []
    if folder.stage == "sft":
        found += _of_sft(folder)
    elif folder.stage == "gen_prefs" and folder.summary:
        found += _of_pairs(folder, is_cut_short)
    elif folder.stage == "train_rm" and folder.summary:
        found += _of_proxy(folder)
    elif folder.stage == "grpo_signcert" and (metrics := read_jsonl(path / "metrics.jsonl")):
        found += [*_of_text(folder, metrics, is_cut_short), *_of_rl(folder, metrics)]
    elif folder.stage == "eval":
        found += _of_gold(path)
    return [f"{path}: {text}" for text in found]


def show(texts: list[str]) -> None:
    for text in texts:
        print(f"warning: {text}", flush=True)
