"""Best-of-N from the SFT model under the proxy: a reference for how much of the proxy's worth RL gets.

    python experiments/best_of_n.py --policy runs/sft --reward-model runs/rm --output-dir runs/best-of-n
    python eval.py --run-dir runs/best-of-n --output-dir runs/best-of-n/eval

Nothing is trained. It writes samples.jsonl as grpo_signcert.py does, for the same held-out prompts, with N in place of
the step. The KL is log N - (N - 1) / N, an upper bound. Of that script's flags, those for sampling apply.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import torch

from experiments._internal import forms
from experiments._internal.stages import rl

METHODS = {"best-of-n": None}  # for the pipeline


@dataclass
class Args(rl.Args):
    output_dir: Path = Path("runs/best-of-n")
    """Receives samples.jsonl."""
    method: Literal["best-of-n"] = "best-of-n"  # type: ignore[assignment]
    """Names the run in plots."""
    num_samples: int = 16
    """The largest N. The powers of two below it are saved too."""


def best_of(rollouts: list[rl.Rollout], tokenizer: rl.Tokenizer) -> list[rl.Record]:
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
                "reference": rl.reference_text(tokenizer, row),
                "columns": row.columns,
                "responses": [rollout.texts[b][k] for rollout, k in picks],
                "finished": [rollout.finished[b, k].item() for rollout, k in picks],
                "lengths": [len(rollout.completions[b][k]) for rollout, k in picks],
                "proxy_rewards": [rollout.rewards[b, k].item() for rollout, k in picks],
                "kl": [math.log(n) - (n - 1) / n] * len(picks),
            }
        )
    return records


def main(args: Args) -> None:
    rl.start(args)
    tokenizer = rl.load_tokenizer(args.policy, args.max_prompt_tokens + args.max_new_tokens)
    _, rows = forms.load_rows(args.dataset, args.split, "prompt", args.convert)
    rows = forms.encode_prompts(tokenizer, rows[: args.sample_prompts], args.max_prompt_tokens)
    proxy = rl.load_proxy(args)
    with rl.open_output(args, (row.prompt for row in rows), ["samples.jsonl"], []):
        policy = rl.load_policy(args.policy, tokenizer, args)
        sampler = rl.LiveSampler(args, policy, tokenizer, 8 * args.micro_batch_size)
        draws = rl.progress_bar(range(args.num_samples), "sampling")
        rollouts = [rl.roll_out(args, sampler, proxy, rows, step=0, draw=draw) for draw in draws]
        sizes = sorted({args.num_samples, *(2**power for power in range(args.num_samples.bit_length()))})
        records = [record for size in sizes for record in best_of(rollouts[:size], tokenizer)]
        if rl.RANK == 0:
            rl.write_jsonl(args.output_dir / "samples.jsonl", records)
    rl.say(f"saved {args.output_dir / 'samples.jsonl'}")
    rl.close_engines()


if __name__ == "__main__":
    rl.launch(main, Args, __doc__)
