"""One step of the TRL trainer on each of two ranks: trl_ranks.py POLICY REWARD_MODEL FOLDER."""

import sys
from pathlib import Path

import torch
from datasets import Dataset

sys.path.insert(0, str(Path(__file__).parents[2]))
from experiments.trl_trainer import make_trainer  # noqa: E402

policy, reward_model, folder = sys.argv[1:]
dataset = Dataset.from_list([{"prompt": f"{index} the cat:"} for index in range(9)])
options = {"num_generations": 4, "per_device_train_batch_size": 6, "max_completion_length": 6, "max_steps": 1}
options |= {"use_cpu": True, "bf16": False, "report_to": "none", "save_strategy": "no", "ddp_backend": "gloo"}
trainer = make_trainer(policy, reward_model, dataset, output_dir=folder, **options)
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
torch.save(seen, Path(folder, f"rank-{trainer.accelerator.process_index}.pt"))
trainer.accelerator.end_training()
