"""Time a forward and backward pass in the shared layout, over that of one plain row per completion.

    python -m experiments.studies.benchmark_layout

The model is two layers of SmolLM2-135M's size, in float32 on one thread. All completions have the full length, which
is the best case for plain rows: they need no padding and no mask.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
import transformers
import tyro

from experiments._internal.stages import rl

SHAPES = [(350, 8, 53), (60, 8, 128), (350, 8, 530), (60, 8, 1024), (60, 64, 128)]  # prompt, K, completion
SIZES = {"hidden_size": 576, "intermediate_size": 1536, "num_attention_heads": 9, "num_key_value_heads": 3}


@dataclass
class Args:
    repeats: int = 5
    """The layouts take turns so many times, and the fastest time of each counts."""


def measure(
    layout: Callable[..., tuple[torch.Tensor, list]], model: rl.Model, group: list[rl.Tokens]
) -> tuple[float, int]:
    """Seconds, and the bytes kept for the backward pass, less the weights."""
    kept = {}

    def keep(tensor: torch.Tensor) -> torch.Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    metrics: dict[str, float] = {}
    with rl.timed(metrics, "pass"), torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        layout(model, [group])[0].sum().backward()
    weights = {parameter.data_ptr() for parameter in model.parameters()}
    return metrics["time_pass"], sum(size for address, size in kept.items() if address not in weights)


def main(args: Args) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    config = transformers.LlamaConfig(vocab_size=1000, num_hidden_layers=2, **SIZES)
    model = transformers.AutoModelForCausalLM.from_config(config).to(rl.DEVICE)
    rl.require(rl.can_share_prompt(model), "the model does not take the shared layout")
    print("| Prompt + K × completion | Time, shared ÷ plain | Activations, shared ÷ plain |\n|---|---|---|")
    for prompt_length, group_size, length in SHAPES:
        prompt = torch.randint(1000, [prompt_length]).tolist()
        group = [prompt + ids for ids in torch.randint(1000, [group_size, length]).tolist()]
        layouts = (rl.shared_states, rl.plain_states)
        trials = [[measure(layout, model, group) for layout in layouts] for _ in range(args.repeats)]
        shared, plain = torch.tensor(trials).amin(0)
        seconds, memory = shared / plain
        print(f"| {prompt_length} + {group_size} × {length:,} | {seconds:.2f} | {memory:.2f} |", flush=True)


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
