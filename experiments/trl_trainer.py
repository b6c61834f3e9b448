"""SignCert inside TRL's GRPOTrainer. It overrides a private method, so it is for TRL 1.20.

    from signcert.experiments.trl_trainer import make_trainer

    make_trainer("runs/sft", "runs/rm", prompts, quantile=0.4, output_dir="runs/trl").train()

The reward model is loaded and read by grpo_signcert.py's own class, so it scores here exactly as it does there.
"""

import importlib
import importlib.util
import os
import warnings
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

if TYPE_CHECKING:
    import grpo_signcert as rl
else:  # by its full name where it is installed, since the user's project may have modules with names like ours
    rl = importlib.import_module(__name__.replace("experiments.trl_trainer", "grpo_signcert"))

if importlib.util.find_spec("trl"):
    from trl import GRPOConfig, GRPOTrainer
else:
    GRPOConfig = GRPOTrainer = object

# The paper's loss, in TRL's terms.
_DEFAULTS = {"loss_type": "dr_grpo", "scale_rewards": "none", "use_bias_correction_kl": False, "beta": 0.01}


def _config(**options: Any) -> GRPOConfig:
    if GRPOConfig is object:
        raise ImportError("this trainer needs TRL: pip install trl==1.20.0")
    return GRPOConfig(**_DEFAULTS | options)


def _check(config: GRPOConfig, rewards: list[object]) -> None:
    """The certificate holds only for advantages that are one linear head's outputs, less their group's mean."""
    faults = {
        "it takes one reward model, and no further reward functions": len(rewards) != 1,
        "pass the reward model's folder or Hub id": not all(isinstance(one, str | os.PathLike) for one in rewards),
        'set scale_rewards="none"': config.scale_rewards != "none",
        'set multi_objective_aggregation="sum_then_normalize"': config.multi_objective_aggregation.startswith("norm"),
        "leave out reward_weights": config.reward_weights not in (None, [1.0]),
    }
    if remedies := [remedy for remedy, is_wrong in faults.items() if is_wrong]:
        raise ValueError(f"SignCert's certificate would not hold: {'; '.join(remedies)}")


class SignCertTrainer(GRPOTrainer):
    """Takes GRPOTrainer's arguments, and those of signcert_advantages. `reward_funcs` is MODEL or MODEL:LABEL."""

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
        rewards = reward_funcs if isinstance(reward_funcs, list) else [reward_funcs]
        _check(args, rewards)
        if not 0 <= quantile <= 1:
            raise ValueError(f"quantile must be between 0 and 1, not {quantile}")
        self._settings = quantile, eps, eps_scope, clamp
        flags = rl.Args(precision="bf16" if args.bf16 else "fp32", max_new_tokens=1)
        self.proxy = rl.RewardModel(os.fspath(rewards[0]), flags)  # before vLLM can patch its class

        def proxy(prompts: list[rl.Prompt], completions: list[Any], completion_ids: list[rl.Tokens], **_: Any) -> Any:
            return self._score(prompts, completions, completion_ids)

        super().__init__(model, proxy, args, *inputs, **options)
        if args.bf16 and hasattr(self.proxy.model, "kept_in_float32"):
            warnings.warn(
                "bf16 ruins this reward model's gradient, and likely the policy's: set bf16=False", stacklevel=2
            )

    def _score(self, prompts: list[rl.Prompt], completions: list[Any], completion_ids: list[rl.Tokens]) -> list[float]:
        """This process's completions, which may be only a part of a group."""
        items: list[tuple[rl.Prompt, list[str]]] = []
        for prompt, completion, ids in zip(prompts, completions, completion_ids, strict=True):
            if not isinstance(prompt, str):
                text = completion[-1].get("content") or ""
            else:  # TRL's own decoding drops special tokens, and SentencePiece's first space
                text = rl.decode_continuation(self._tokenizer, ids[:-1] if ids[-1] in self._end_ids() else ids)
            if not items or items[-1][0] != prompt:
                items.append((prompt, []))
            items[-1][1].append(text)
        rewards, features = zip(*self.proxy(items), strict=True)
        self._features = torch.cat(features)  # [N, D]
        return torch.cat(rewards).tolist()

    def _end_ids(self) -> set[int]:
        return {self._tokenizer.eos_token_id, self._tokenizer.pad_token_id}

    def _generate_and_score_completions(self, inputs: list[rl.Record]) -> dict[str, Tensor]:
        batch = super()._generate_and_score_completions(inputs)
        size = self.num_generations if self.model.training else self.num_generations_eval
        advantages = self.accelerator.gather(batch["advantages"]).view(-1, size)  # [B, K], over all processes
        features = self.accelerator.gather(self._features.to(advantages.device)).view(*advantages.shape, -1)
        robust = rl.signcert_advantages(advantages, features, *self._settings)
        batch["advantages"] = robust.view(-1, len(inputs))[self.accelerator.process_index]
        return batch


def make_trainer(
    policy: Any, reward_model: str, dataset: Any, quantile: float = 0.4, **options: Any
) -> SignCertTrainer:
    """With the paper's loss. `options` go to GRPOConfig."""
    return SignCertTrainer(policy, reward_model, _config(**options), dataset, quantile=quantile)
