"""docs/trl.md and the benchmark, against the real TRL. These skip where it is not installed; .ci/run installs it."""

import sys

import pytest
import torch
from support import EOS, ROOT, read_json, shell, weights

import grpo_signcert as rl

pytest.importorskip("trl")


def test_the_documented_trainer_trains_on_signcert_advantages(world, tmp_path):
    from datasets import Dataset

    calls = []

    def spy(advantages, features, quantile):
        calls.append((advantages, features, rl.signcert_advantages(advantages, features, quantile)))
        return calls[-1][2]

    names = {"signcert_advantages": spy}
    snippet = (ROOT / "docs/trl.md").read_text().split("```python\n")[1].split("```")[0]
    exec(snippet.replace("from signcert.grpo_signcert import signcert_advantages", ""), names)
    options = {"num_generations": 4, "max_completion_length": 6, "max_steps": 2, "per_device_train_batch_size": 8}
    options |= {"use_cpu": True, "bf16": False, "report_to": "none", "learning_rate": 1e-3, "output_dir": tmp_path}
    dataset = Dataset.from_list([{"prompt": row["prompt"]} for row in world.rows])
    trainer = names["make_trainer"](
        world.policy, world.model("llama", reward=True, pad_token_id=EOS), dataset, **options
    )
    used, compute_loss = [], trainer._compute_loss
    trainer._compute_loss = lambda model, batch: used.append(batch["advantages"]) or compute_loss(model, batch)
    trainer.train()

    assert len(calls) == 2
    for (advantages, features, robust), trained_on in zip(calls, used, strict=True):
        rewards = features @ trainer.reward_funcs[0].score.weight[0].detach()  # the features are the reward's own
        torch.testing.assert_close(rl.group_advantages(rewards), advantages, atol=1e-5, rtol=0)
        assert sorted(trained_on.tolist()) == sorted(robust.flatten().tolist()) != sorted(advantages.flatten().tolist())
    name = "gpt_neox.embed_in.weight"
    assert not torch.equal(trainer.model.state_dict()[name], weights(world.policy)[name])


def test_the_benchmark_counts_fewer_tokens_for_the_shared_layout(world, tmp_path):
    model, output = world.model("llama", max_position_embeddings=1024), tmp_path / "results.json"
    flags = ["--model", model, "--dataset", world.data, "--steps", 1, "--trl-micro-batch-sizes", 8, "--output", output]
    shell([sys.executable, ROOT / "experiments/benchmark.py", *flags])
    ours, trl = read_json(output).values()
    assert 0 < ours["tokens"] < trl["tokens"] and 0 < ours["flops"] < trl["flops"]
