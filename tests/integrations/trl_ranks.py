"""One step of the TRL trainer on each of two ranks: trl_ranks.py POLICY REWARD_MODEL FOLDER [fsdp]."""

import os
import sys
from pathlib import Path

import accelerate
import torch
from datasets import Dataset

sys.path.insert(0, str(Path(__file__).parents[2]))
from experiments.trl_trainer import make_trainer  # noqa: E402

policy, reward_model, folder, *fsdp = sys.argv[1:]
if fsdp:  # as accelerate launches TRL's fsdp2.yaml. It declines FSDP on a CPU, so its choice is overridden
    os.environ.update(ACCELERATE_USE_FSDP="true", FSDP_CPU_RAM_EFFICIENT_LOADING="true", FSDP_VERSION="2")
    os.environ.update(FSDP_AUTO_WRAP_POLICY="TRANSFORMER_BASED_WRAP", FSDP_RESHARD_AFTER_FORWARD="true")
    set_up = accelerate.state.AcceleratorState.__init__

    def set_up_with_fsdp(state, *inputs, **options):
        set_up(state, *inputs, **options)
        if plugin := options.get("fsdp_plugin") or vars(state).get("fsdp_plugin"):
            state.distributed_type, state.fsdp_plugin = accelerate.DistributedType.FSDP, plugin

    accelerate.state.AcceleratorState.__init__ = set_up_with_fsdp


def size(completion_ids, **_):
    return [sum(ids) % 5 for ids in completion_ids]


dataset = Dataset.from_list([{"prompt": f"{index} the cat:"} for index in range(9)])
options = {"num_generations": 4, "per_device_train_batch_size": 6, "max_completion_length": 6, "max_steps": 1}
options |= {"use_cpu": True, "bf16": False, "report_to": "none", "save_strategy": "no", "ddp_backend": "gloo"}
options |= {"reward_weights": [0.1, 2.0], "output_dir": folder}
trainer = make_trainer(policy, [size, reward_model], dataset, **options)
trainer._settings = 0.4, 0.05, "group", False  # a fixed ε, or the model's weight would cancel
seen = {}
score, generate = trainer._score, trainer._generate_and_score_completions


def noting_score(prompts, completions, ids):
    seen.update(prompts=prompts, ids=ids, rewards=score(prompts, completions, ids))
    return seen["rewards"]


def noting_generate(inputs):
    batch = generate(inputs)
    seen["advantages"] = batch["advantages"].clone()
    return batch


trainer._score, trainer._generate_and_score_completions = noting_score, noting_generate
trainer.train()
seen["is_sharded"] = isinstance(trainer.model, torch.distributed.fsdp.FSDPModule)
torch.save(seen, Path(folder, f"rank-{trainer.accelerator.process_index}.pt"))
trainer.accelerator.end_training()
