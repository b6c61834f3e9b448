"""Let the proxy pick the best of N samples from the SFT model. This shows what the proxy is worth without RL.

    python experiments/best_of_n.py --policy runs/sft --reward-model runs/rm --output-dir runs/best-of-n
    python eval.py --run-dir runs/best-of-n --output-dir runs/best-of-n/eval

Nothing is trained. It writes samples.jsonl as grpo_signcert.py does, for the same held-out prompts, with N in place of
the step. It gives the KL as its upper bound, log N - (N - 1) / N. That script's flags for sampling apply here too.
"""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import torch

from experiments._internal.data.rows import encode_rows, load_rows
from experiments._internal.files import remove
from experiments._internal.messages import check_flags
from experiments._internal.models import load_tokenizer

import grpo_signcert as rl

METHODS = {"best-of-n": None}  # for the pipeline


@dataclass
class Args(rl.Args):
    output_dir: Path = Path("runs/best-of-n")
    """Where samples.jsonl is saved."""
    method: Literal["best-of-n"] = "best-of-n"  # type: ignore[assignment]
    """The name of the run in plots."""
    num_samples: int = 16
    """The largest N. The powers of two below it are saved too."""


def best_of(rollouts: list[rl.Rollout]) -> list[rl.Record]:
    """A line of samples.jsonl for each prompt: in each place of its group, the rollouts' best completion."""
    n = len(rollouts)
    winners = torch.stack([rollout.rewards for rollout in rollouts]).argmax(0).tolist()  # [B, K]
    records = []
    for b, row in enumerate(rollouts[0].rows):
        picks = [(rollouts[winner], k) for k, winner in enumerate(winners[b])]
        records.append(
            {
                "step": n,
                "prompt": row.prompt,
                "reference": next(iter(row.responses), None),
                "columns": row.columns,
                "responses": [rollout.texts[b][k] for rollout, k in picks],
                "finished": [rollout.finished[b, k].item() for rollout, k in picks],
                "lengths": [len(rollout.completions[b][k]) for rollout, k in picks],
                "proxy_rewards": [rollout.rewards[b, k].item() for rollout, k in picks],
                "proxy_alone": [rollout.proxy_alone[b, k].item() for rollout, k in picks],
                "kl": [math.log(n) - (n - 1) / n] * len(picks),
            }
        )
    return records


def main(args: Args) -> None:
    check_flags(args)
    rl.start(args)
    length = args.max_prompt_tokens + args.max_new_tokens
    tokenizer = load_tokenizer(args.policy, length)
    _, rows = load_rows(args.dataset, args.split, "prompt", args.convert)
    rows = encode_rows(tokenizer, rows[: args.sample_prompts], args.max_prompt_tokens)
    proxy = rl.load_reward(args.reward_model, args)
    path = args.output_dir / "samples.jsonl"
    if rl.RANK == 0:
        inputs = {"policy": rl.fingerprint(args.policy), "reward_model": rl.fingerprint(args.reward_model)}
        rl.open_output(args, (row.prompt for row in rows), inputs, [path.name], "")

    policy = rl.load_policy(args.policy, tokenizer)
    if rl.uses_bf16(args):
        rl.guard_precision(policy, partial(rl.probe_gradient, policy, tokenizer), {})
    rl.try_sharing(policy, length)
    sampler = rl.Sampler(args, policy, tokenizer)
    draws = rl.progress_bar(range(args.num_samples), "sampling")
    rollouts = [rl.roll_out(args, sampler, proxy, rows, step=0, draw=draw) for draw in draws]
    sizes = sorted({args.num_samples, *(2**power for power in range(args.num_samples.bit_length()))})
    if rl.RANK == 0:
        rl.write_jsonl(path, [record for size in sizes for record in best_of(rollouts[:size])])
        remove([args.output_dir / ".replaced"])
    rl.say(f"saved {path}")


if __name__ == "__main__":
    rl.launch(main, Args, __doc__)
