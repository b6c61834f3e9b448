"""Recover a PEFT adapter from a merged model. Its difference from the base has a low rank, so it can be factored."""

from typing import Any

import torch
import transformers
from torch import Tensor, nn

from experiments._internal.stages import require

_ROUNDING = 1e-6  # relative to a layer's weights: float32 rounds them at each merge


def _factor(change: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """B [out, rank] and A [rank, in], whose product is the nearest matrix of that rank."""
    torch.manual_seed(0)
    left, sizes, right = torch.svd_lowrank(change.double(), q=min(rank + 8, *change.shape), niter=4)
    spare = (0, rank - len(sizes))  # cuts, or pads a matrix that is narrower than the rank
    b, a = (nn.functional.pad(side * sizes.sqrt(), spare).float() for side in (left, right))
    return b, a.T


def _changes(model: Any, base: Any) -> tuple[dict[str, Tensor], dict[str, list[int]]]:
    """Each changed linear layer's difference [out, in], and the changed rows of the embeddings, by module."""
    ours = dict(model.named_parameters())
    shapes = {name: weight.shape for name, weight in base.named_parameters()}
    require(shapes == {name: weight.shape for name, weight in ours.items()}, "--base is another kind of model")
    layers = {}
    rows = {}
    for name, weight in base.named_parameters():  # a tied output layer is listed once, as the input embedding
        if not (change := (ours[name] - weight).detach()).any():
            continue
        owner, _, kind = name.rpartition(".")
        module = base.get_submodule(owner)
        if kind == "weight" and module in (base.get_input_embeddings(), base.get_output_embeddings()):
            rows[owner] = change.any(1).nonzero()[:, 0].tolist()  # an end token that SFT fitted
            require(len(rows[owner]) < 10, f"{name} differs from --base's throughout, which LoRA does not do")
        else:
            is_linear = kind == "weight" and isinstance(module, nn.Linear | transformers.Conv1D)
            require(is_linear, f"{name} differs from --base's, which LoRA does not do; check --base")
            layers[owner] = change.T if isinstance(module, transformers.Conv1D) else change
    require(layers, "the model has the weights of --base, so there is no adapter")
    return layers, rows


def with_adapter(model: Any, base: Any, ranks: list[int]) -> Any:
    """`base`, wrapped in an adapter that makes it `model`. It takes the first of `ranks` that is enough."""
    import peft

    layers, rows = _changes(model, base)
    for rank in ranks:
        factors = {name: _factor(change, rank) for name, change in layers.items()}
        errors = {name: (b @ a - layers[name]).norm() for name, (b, a) in factors.items()}
        if all(error < _ROUNDING * base.get_submodule(name).weight.norm() for name, error in errors.items()):
            break
    else:
        raise SystemExit(f"error: the model's difference from --base has a rank above {rank}; check --base")

    config = peft.LoraConfig(
        task_type="CAUSAL_LM",
        r=rank,
        lora_alpha=rank,
        target_modules=list(layers),
        fan_in_fan_out=any(isinstance(base.get_submodule(name), transformers.Conv1D) for name in layers),
        trainable_token_indices=rows or None,
    )
    adapted = peft.get_peft_model(base, config)
    for name, (b, a) in factors.items():
        base.get_submodule(name).lora_B["default"].weight.data = b.contiguous()
        base.get_submodule(name).lora_A["default"].weight.data = a.contiguous()
    for name, indices in rows.items():
        fitted = model.get_submodule(name).weight.data[indices]
        base.get_submodule(name).token_adapter.trainable_tokens_delta["default"].data = fitted
    return adapted
