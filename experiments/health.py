"""Read a stage's output folder for signs that it went wrong. Each warning names its remedy."""

from collections.abc import Iterator
from pathlib import Path
from statistics import fmean

import eval as stage
from eval import Record
from experiments.text_stats import _likeness

_HOLD_BACK = "Raise --kl-coef, or take an earlier model, which --keep-every saves"


def _first_record(path: Path) -> Record:
    return next(iter(stage.read_jsonl(path)), {})


def _of_sft(summary: Record) -> Iterator[str]:
    if summary.get("held_out_loss", 0) > summary.get("initial_held_out_loss", 0):
        change = f"from {summary['initial_held_out_loss']:.2f} to {summary['held_out_loss']:.2f}"
        yield f"SFT raised the held-out loss {change}. Lower --learning-rate or --epochs."
    if summary.get("dropped_rows", 0) > 5 * max(summary.get("held_out_rows", 0), 1):  # a tenth is held out
        yield f"SFT dropped {summary['dropped_rows']} rows as empty or too long. Raise --max-response-tokens."


def _of_pairs(summary: Record, is_cut_short: bool) -> Iterator[str]:
    if summary["unfinished"] > 0.5 and not is_cut_short:
        remedy = "Raise --max-new-tokens, or give SFT more steps so that the model learns to stop."
        yield f"{summary['unfinished']:.0%} of the responses in the pairs were cut off. {remedy}"
    dropped = summary["identical"] + summary["tie"] + summary["unclear"]
    if dropped > summary["kept"]:
        remedy = "Raise --temperature, or use a gold that tells more responses apart."
        yield f"{dropped} of {dropped + summary['kept']} pairs were identical, tied or unclear. {remedy}"


def _of_proxy(summary: Record) -> Iterator[str]:
    count = summary["held_out_pairs"]
    accuracy = summary.get("held_out_accuracy")
    if accuracy is None:
        yield "The proxy has no held-out pairs, so its accuracy is unknown. Give it pairs for more prompts."
    elif accuracy <= 0.5 + count**-0.5:  # two standard errors, as train_rm.py has it
        finding = f"The proxy's held-out accuracy is {accuracy:.2f} on {count} pairs: not clearly above chance"
        remedy = "Check that chosen and rejected are the right way round, add pairs, or pass a ready --reward-model."
        yield f"{finding}, so RL may follow noise. {remedy}"
    if summary.get("cut_responses", 0) > 0.5:
        yield f"{summary['cut_responses']:.0%} of the proxy's training responses were cut. Raise --max-response-tokens."


def _of_rl(metrics: list[Record], samples: list[Record], is_cut_short: bool) -> Iterator[str]:
    def early_and_late(name: str, absent: float = 0.0) -> tuple[float, float]:
        values = [record.get(name, absent) for record in metrics]
        window = min(max(len(values) // 4, 1), 10)
        return fmean(values[:window]), fmean(values[-window:])

    if (unfinished := early_and_late("unfinished")[1]) > 0.5 and not is_cut_short:
        remedy = "Raise --max-new-tokens, or set --missing-eos-penalty."
        yield f"{unfinished:.0%} of the last steps' responses were cut off. {remedy}"
    if early_and_late("proxy_responses_cut")[1]:
        yield "The proxy saw only the start of some responses. Lower --max-new-tokens."
    if not any(record["grad_norm"] for record in metrics):
        yield "No step changed the policy. Check that the reward differs between the responses to one prompt."
    if len(metrics) >= 10 and early_and_late("signal_kept", absent=1.0)[1] < 0.05:
        yield "SignCert kept under 5% of the signal, so the policy learnt little. Lower --quantile or --eps."
    early, late = early_and_late("reward")
    if len(metrics) >= 40 and late <= early:
        remedy = "Raise --learning-rate if the KL stayed near 0, and otherwise lower it."
        yield f"The reward did not rise: it went from {early:.2f} to {late:.2f}. {remedy}"

    steps = [sample["step"] for sample in samples[:1] + samples[-1:]]
    likeness = [_likeness([sample["responses"][0] for sample in samples if sample["step"] == at]) for at in steps]
    if likeness and (likeness[1] or 0) > (likeness[0] or 0) + 0.25:
        change = f"their likeness went from {likeness[0]:.2f} to {likeness[1]:.2f}"
        yield f"Different prompts now get much the same response: {change}. {_HOLD_BACK}."
    elif (entropy := early_and_late("entropy"))[1] < entropy[0] / 10:
        yield f"The entropy collapsed from {entropy[0]:.2f} to {entropy[1]:.2f} nats a token. {_HOLD_BACK}."


def _of_gold(curves: list[Record]) -> Iterator[str]:
    if len(curves) < 3 or curves[0]["gold_reward"] is None:
        return
    best = max(curves, key=lambda point: point["gold_reward"])
    last = curves[-1]
    gain = best["gold_reward"] - curves[0]["gold_reward"]
    if best["gold_reward"] - last["gold_reward"] > gain / 4 and last["proxy_reward"] > best["proxy_reward"]:
        fall = f"from {best['gold_reward']:.2f} at step {best['step']} to {last['gold_reward']:.2f}"
        yield f"The gold fell {fall} while the proxy's reward rose, which is a sign of reward hacking. {_HOLD_BACK}."


def _warnings(folder: Path, is_cut_short: bool = False) -> list[str]:
    """With `is_cut_short`, responses are meant to end at the limit."""
    maker = _first_record(folder / "args.json").get("stage")
    summary = _first_record(folder / "summary.json")
    found: Iterator[str] = iter(())
    if maker == "sft":
        found = _of_sft(summary)
    elif maker == "gen_prefs" and summary:
        found = _of_pairs(summary, is_cut_short)
    elif maker == "train_rm" and summary:
        found = _of_proxy(summary)
    elif maker == "grpo_signcert" and (metrics := stage.read_jsonl(folder / "metrics.jsonl")):
        found = _of_rl(metrics, stage.read_jsonl(folder / "samples.jsonl"), is_cut_short)
    elif maker == "eval":
        found = _of_gold(stage.read_jsonl(folder / "curves.jsonl"))
    return [f"{folder}: {text}" for text in found]


def _print(warnings: list[str]) -> None:
    for text in warnings:
        print(f"warning: {text}", flush=True)
