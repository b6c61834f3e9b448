"""Find out whether bf16 is accurate enough for your model.

    python experiments/check_precision.py --model EleutherAI/pythia-160m-deduped --dataset data.jsonl

It computes one step's gradient in each trainer, and a proxy's advantages and radii, in both bf16 and float32. It fails
if the two have a cosine under 0.99, or if their norms differ by over 5%. It needs no GPU, since on a CPU it rounds each
product as a GPU's tensor cores do.
"""

import contextlib
import io
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import tyro
from torch import Tensor
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils._python_dispatch import TorchDispatchMode

from experiments._internal.data.rows import encode_rows, first_rows
from experiments._internal.models import load_tokenizer

import grpo_signcert as rl
import sft
import train_rm
from grpo_signcert import Record, require, write_jsonl

_PRODUCTS = (torch.ops.aten.mm.default, torch.ops.aten.addmm.default, torch.ops.aten.bmm.default)
_LENGTHS = {"max_prompt_tokens": 96}


@dataclass
class Args:
    model: str
    """The causal language model to check."""
    dataset: str
    """Prompts with reference responses, as for sft.py. Only the first rows are read."""
    lora_rank: int | None = None
    """Compare the gradients of adapters of this rank."""
    gradient_checkpointing: bool = False
    """Check with gradient checkpointing turned on."""


class _Measured(Exception):
    """Ends a run before its first update."""


class TensorCores(TorchDispatchMode):
    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function not in _PRODUCTS or args[0].dtype != torch.bfloat16 or args[0].is_cuda:
            return function(*args, **(kwargs or {}))
        return function(*map(Tensor.float, args), **(kwargs or {})).bfloat16()


def _gradient(stage: Any, flags: Record, *more: object) -> list[Tensor]:
    """What the stage would apply at its first step."""
    found: list[Tensor] = []

    def stop_at_adam(optimizer: torch.optim.Optimizer, *_: object) -> None:
        if isinstance(optimizer, torch.optim.AdamW):  # SFT may first fit its end token with another
            found.extend(weight.grad.cpu() for group in optimizer.param_groups for weight in group["params"])
            raise _Measured

    with contextlib.suppress(_Measured), register_optimizer_step_pre_hook(stop_at_adam):
        stage.main(stage.Args(max_steps=1, max_grad_norm=0, overwrite=True, **_LENGTHS, **flags), *more)
    return found


def _measure(args: Args, rows: list[rl.Row], home: Path, precision: Any) -> dict[str, list[Tensor]]:
    tokenizer = load_tokenizer(args.model)
    responses = [row.responses[0] for row in rows[:8]]

    def fixed_advantages(_: object, rollout: rl.Rollout, proxy: object) -> Tensor:
        prompt = rollout.rows[0].prompt  # sampled completions would differ between the precisions
        rollout.completions[0] = [sft.encode_reply(tokenizer, prompt, text)[:16] for text in responses]
        return torch.linspace(-1, 1, 8)[None]

    shared = {"dataset": str(home / "pairs.jsonl"), "precision": precision, "lora_rank": args.lora_rank}
    shared["gradient_checkpointing"] = args.gradient_checkpointing
    supervised = {**shared, "model": args.model, "batch_size": 2, "max_response_tokens": 128}
    policy = {"policy": args.model, "reward_model": str(home / "proxy"), "engine": "torch", "kl_coef": 0.0}
    policy |= {"prompts_per_step": 1, "max_new_tokens": 2, "sample_prompts": 1, "output_dir": home / "rl"}
    found = {"SFT": _gradient(sft, {**supervised, "output_dir": home / "sft"})}
    # A pair's rounded margin scales its whole gradient, so the norm of very few pairs is noisy.
    found["reward model"] = _gradient(train_rm, {**supervised, "batch_size": 8, "output_dir": home / "rm"})
    found["RL"] = _gradient(rl, shared | policy, fixed_advantages)

    proxy = rl.RewardModel(str(home / "proxy"), rl.Args(precision=precision))
    items = [(row.prompt, responses) for row in rows[:2]]
    rewards, features = (torch.stack(parts) for parts in zip(*proxy(items), strict=True))
    advantages = rl.group_advantages(rewards)
    found["the proxy's advantages"] = [advantages]
    found["its radii"] = [rl.certified_radius(advantages, features)]
    found["SignCert's advantages"] = [rl.signcert_advantages(advantages, features, 0.4)]
    return found


def _save_proxy(model: str, folder: Path) -> None:
    """The model with a fresh head, as train_rm.py begins."""
    tokenizer = load_tokenizer(model)
    proxy = train_rm.load_reward_model(train_rm.Args(model=model, precision="fp32"), tokenizer, {})
    proxy.config.update({"reward_mean": 0.0, "reward_rules": 5})
    proxy.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


def _dot(one: list[Tensor], other: list[Tensor]) -> float:
    return sum((a.double() * b).sum().item() for a, b in zip(one, other, strict=True))


def main(args: Args) -> None:
    rl.start(rl.Args())
    rows = first_rows({"dataset": args.dataset}, "example", count=12)
    require(len(rows) >= 8, f"{args.dataset} needs at least 8 rows")
    tokenizer = load_tokenizer(args.model)
    rows = encode_rows(tokenizer, rows, _LENGTHS["max_prompt_tokens"])
    pairs = [
        {"prompt": row.prompt, "chosen": row.responses[0], "rejected": other.responses[0]}
        for row, other in zip(rows, rows[1:] + rows[:1], strict=True)
    ]
    print("measuring in float32, then in bf16", flush=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as log:
        write_jsonl(Path(folder, "pairs.jsonl"), pairs)
        _save_proxy(args.model, Path(folder, "proxy"))
        exact = _measure(args, rows, Path(folder), "fp32")
        with TensorCores():
            rounded = _measure(args, rows, Path(folder), "bf16")
    lines = log.getvalue().replace(str(Path(folder, "proxy")), "the proxy").splitlines()
    choices = [line for line in lines if ": keeping " in line]
    print("\n".join(dict.fromkeys(choices)) or f"{args.model} needs nothing in float32")

    print("\n| | Cosine with float32 | Ratio of the norms |\n|---|---|---|")
    faults = []
    for name, truth in exact.items():
        sizes = [_dot(values, values) ** 0.5 for values in (rounded[name], truth)]
        cosine = _dot(rounded[name], truth) / (sizes[0] * sizes[1])
        print(f"| {name} | {cosine:.4f} | {sizes[0] / sizes[1]:.3f} |")
        if not (cosine >= 0.99 and abs(sizes[0] / sizes[1] - 1) <= 0.05):
            faults.append(name)
    require(not faults, f"bf16 is too far from float32 in: {', '.join(faults)}; train with --precision fp32")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
