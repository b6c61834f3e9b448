"""SignCert inside TRL's GRPOTrainer. It overrides a private method, so it is for TRL 1.20.

    from signcert.experiments.trl_trainer import make_trainer

    make_trainer("runs/sft", "runs/rm", prompts, quantile=0.4, output_dir="runs/trl").train()

The reward model is loaded and read by grpo_signcert.py's own class, so it scores here exactly as it does there.
"""

import importlib
import importlib.util
import math
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING, Any
from unittest import mock

import torch
from torch import Tensor
from transformers import PreTrainedModel
from transformers.integrations import is_deepspeed_zero3_enabled

if TYPE_CHECKING:
    import grpo_signcert as rl
else:  # by its full name where it is installed, since the user's project may have modules with names like ours
    rl = importlib.import_module(__name__.replace("experiments.trl_trainer", "grpo_signcert"))

if importlib.util.find_spec("trl"):
    from trl import GRPOConfig, GRPOTrainer
else:
    GRPOConfig = GRPOTrainer = object

# The paper's loss, in TRL's terms.
_DEFAULTS: dict[str, Any] = {
    "loss_type": "dr_grpo",
    "scale_rewards": "none",
    "use_bias_correction_kl": False,
    "beta": 0.01,
}
_DEFAULTS |= {"disable_dropout": True}


def _config(**options: Any) -> GRPOConfig:
    if GRPOConfig is object:
        raise ImportError("this trainer needs TRL: pip install trl==1.20.0")
    return GRPOConfig(**_DEFAULTS | options)


def _is_model(reward: object) -> bool:
    return isinstance(reward, str | os.PathLike | torch.nn.Module) or hasattr(reward, "head")


def _load_proxy(reward: Any, tokenizer: Any, flags: rl.Args) -> rl.RewardModel:
    """A model in memory goes through a folder, so that it is read with its present weights and as any other is."""
    if not isinstance(reward, torch.nn.Module):
        return reward if hasattr(reward, "head") else rl.RewardModel(os.fspath(reward), flags)
    model: Any = reward
    with tempfile.TemporaryDirectory() as folder:
        model.save_pretrained(folder)
        (tokenizer or rl.load_tokenizer(model.name_or_path)).save_pretrained(folder)
        return rl.RewardModel(folder, flags)


def _check(config: GRPOConfig, rewards: list[object], quantile: float, eps: float | None, eps_scope: str) -> None:
    """The certificate needs advantages that are linear in one head. Rules that ignore that head may be added."""
    faults = {
        "pass a reward model, or its folder or Hub id": not any(map(_is_model, rewards)),
        'set scale_rewards="none"': config.scale_rewards != "none",
        'set multi_objective_aggregation="sum_then_normalize"': config.multi_objective_aggregation.startswith("norm"),
    }
    if remedies := [remedy for remedy, is_wrong in faults.items() if is_wrong]:
        raise ValueError(f"SignCert's certificate would not hold: {'; '.join(remedies)}")
    if not 0 <= quantile <= 1:
        raise ValueError(f"quantile must be between 0 and 1, not {quantile}")
    if eps is not None and not 0 <= eps < math.inf:
        raise ValueError(f"eps must be 0 or more, not {eps}")
    if eps_scope not in ("group", "batch"):
        raise ValueError(f'eps_scope must be "group" or "batch", not {eps_scope!r}')
    if is_deepspeed_zero3_enabled() or os.environ.get("ACCELERATE_DEEPSPEED_ZERO_STAGE") == "3":
        raise ValueError("ZeRO-3 would shard the reward model, which every process needs whole; use FSDP, or ZeRO-2")
    if getattr(config.parallelism_config, "non_data_parallel_size", 1) > 1:
        raise ValueError("under tensor, context or sequence parallelism a group would be counted twice; use FSDP")


@contextmanager
def _loading_whole() -> Iterator[None]:
    """Under FSDP, transformers loads a model empty on every local rank but 0, and expects it to be sharded later."""
    with mock.patch.dict(os.environ, FSDP_CPU_RAM_EFFICIENT_LOADING="False"):
        yield


def _uses_bf16(config: GRPOConfig) -> bool:
    stored = str((config.model_init_kwargs or {}).get("dtype"))
    return config.bf16 or os.environ.get("ACCELERATE_MIXED_PRECISION") == "bf16" or "bfloat16" in stored


def _check_policy_precision(model: Any) -> None:
    """On a copy, since the trainer's own may be sharded."""
    name = os.fspath(getattr(model, "name_or_path", model))
    try:
        tokenizer = rl.load_tokenizer(name)
        policy = rl.load_policy(name, tokenizer)
    except (SystemExit, OSError, ValueError) as refusal:
        warnings.warn(f"whether bf16 suits this policy could not be checked ({refusal})", stacklevel=3)
        return
    probe = partial(rl.probe_gradient, policy, tokenizer)
    exact, rounded = probe(), rl.autocast()(probe)()
    if not rounded.dist(exact) <= 0.07 * exact.norm():
        remedy = "set bf16=False, and mixed_precision: 'no' in accelerate's config"
        warnings.warn(f"bf16 ruins this policy's gradient, and TRL keeps no part in float32: {remedy}", stacklevel=3)


class SignCertTrainer(GRPOTrainer):
    """Takes GRPOTrainer's arguments, and those of signcert_advantages.

    The first reward model in `reward_funcs` is the one that is certified. TRL adds any others to it.
    """

    def __init__(
        self,
        model: Any,
        reward_funcs: Any,
        args: GRPOConfig | None = None,
        *inputs: Any,
        quantile: float = 0.4,
        eps: float | None = None,
        eps_scope: str = "group",
        clamp: bool = False,
        **options: Any,
    ) -> None:
        args = args or _config()
        rewards = list(reward_funcs) if isinstance(reward_funcs, list) else [reward_funcs]
        _check(args, rewards, quantile, eps, eps_scope)
        self._settings = quantile, eps, eps_scope, clamp
        self._place = next(at for at, one in enumerate(rewards) if _is_model(one))
        flags = rl.Args(precision="bf16" if _uses_bf16(args) else "fp32", max_new_tokens=1)
        with _loading_whole():  # and before vLLM can patch its class
            tokenizers = options.get("reward_processing_classes")
            tokenizer = tokenizers[self._place] if isinstance(tokenizers, list) else tokenizers
            self.proxy = _load_proxy(rewards[self._place], tokenizer, flags)
            if _uses_bf16(args) and args.process_index == 0:
                _check_policy_precision(model)

        def proxy(prompts: list[rl.Prompt], completions: list[Any], completion_ids: list[rl.Tokens], **_: Any) -> Any:
            return self._score(prompts, completions, completion_ids)

        rewards[self._place] = proxy
        super().__init__(model, rewards, args, *inputs, **options)
        for module in [*self.model.modules(), *(self.ref_model.modules() if self.ref_model else ())]:
            for name, value in list(vars(module).items()) if args.disable_dropout else ():
                if "dropout" in name and isinstance(value, float):  # TRL misses a rate that is no nn.Dropout
                    setattr(module, name, 0.0)
            if args.use_vllm and isinstance(module, PreTrainedModel):  # vLLM patches GPT-NeoX's class, ours included
                type(module).do_not_compile = True
        if args.use_vllm:
            type(self.proxy.model.base_model).do_not_compile = True

    def _score(self, prompts: list[rl.Prompt], completions: list[Any], completion_ids: list[rl.Tokens]) -> list[float]:
        """This process's completions, which may be only a part of a group."""
        items: list[tuple[rl.Prompt, list[str]]] = []
        for prompt, completion, ids in zip(prompts, completions, completion_ids, strict=True):
            if not isinstance(prompt, str):
                text = completion[-1].get("content") or ""
            else:  # TRL's own decoding drops special tokens, and SentencePiece's first space
                text = rl.decode_reply(self._tokenizer, prompt, ids[:-1] if ids[-1] in self.eos_token_ids else ids)
            if not items or items[-1][0] != prompt:
                items.append((prompt, []))
            items[-1][1].append(text)
        rewards, features = zip(*self.proxy(items), strict=True)
        self._features = torch.cat(features)  # [N, D]
        return torch.cat(rewards).tolist()

    def _generate_and_score_completions(self, inputs: list[rl.Record]) -> dict[str, Tensor]:
        batch = super()._generate_and_score_completions(inputs)
        size = self.num_generations if self.model.training else self.num_generations_eval
        advantages = self.accelerator.gather(batch["advantages"]).view(-1, size)  # [B, K], over all processes
        features = self.accelerator.gather(self._features.to(advantages.device)).view(*advantages.shape, -1)
        features = features * self.reward_weights[self._place].item()  # a move of the head counts with its weight
        robust = rl.signcert_advantages(advantages, features, *self._settings)
        batch["advantages"] = robust.view(-1, len(inputs))[self.accelerator.process_index]
        self._log_signcert(advantages.cpu(), features.cpu(), robust.cpu())
        return batch

    def _log_signcert(self, nominal: Tensor, features: Tensor, robust: Tensor) -> None:
        """The stage's metrics. TRL has already put the nominal advantages in its table of completions."""
        quantile, eps, eps_scope = self._settings[:3]
        radius = rl.certified_radius(nominal, features)
        metrics = {f"radius_p{percent}": radius.quantile(percent / 100).item() for percent in (10, 50, 90)}
        metrics["reversed_signs"] = (robust * nominal.sign() < -1e-5).float().mean().item()
        metrics["signal_kept"] = ((robust * nominal).sum() / nominal.square().sum()).item() if nominal.any() else 1.0
        metrics["flat_groups"] = (nominal == 0).all(1).float().mean().item()
        adaptive = radius.quantile(quantile, dim=1 if eps_scope == "group" else None).mean().item()
        for name, value in (metrics | {"eps": adaptive if eps is None else eps}).items():
            self._metrics["train" if self.model.training else "eval"][name].append(value)
        table = self._logs["advantages"]
        for _ in range(min(robust.numel(), len(table))):
            table.pop()
        table.extend(robust.flatten().tolist())


def make_trainer(
    policy: Any, reward_model: Any, dataset: Any, quantile: float = 0.4, **options: Any
) -> SignCertTrainer:
    """With the paper's loss. Each option goes to GRPOConfig if that has it, and otherwise to SignCertTrainer."""
    names = {option.name for option in fields(GRPOConfig)} if GRPOConfig is not object else set()
    config = _config(**{name: options.pop(name) for name in names & options.keys()})
    return SignCertTrainer(policy, reward_model, config, dataset, quantile=quantile, **options)
