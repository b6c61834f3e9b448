"""Checks that need a live vLLM engine, and so a process of their own: engine_checks.py MODEL TEMPERATURE."""

import copy
import sys
from pathlib import Path
from unittest.mock import patch

import pytest
import torch

sys.path.insert(0, str(Path(__file__).parents[2]))
import grpo_signcert as rl  # noqa: E402

folder, temperature = sys.argv[1], float(sys.argv[2])
args = rl.Args(engine="vllm", precision="fp32", temperature=temperature, max_prompt_tokens=400, max_new_tokens=12)
tokenizer = rl.load_tokenizer(folder, 412)
policy = rl.load_policy(folder, tokenizer)
sampler = rl.LiveSampler(args, policy, tokenizer, batch_size=8)
row = rl.Row("", [], [3 + 7 * index % 250 for index in range(300)])  # over two blocks of the prefix cache


def sample(seed=0):
    [group] = sampler([(row, seed)], n=8)
    assert sampler.logprob_gap < (1e-3 if rl.DEVICE.type == "cpu" else 1e-2), sampler.logprob_gap
    return group


@torch.no_grad()
def disturb(parameters):
    for parameter in parameters:
        parameter += 0.1 * torch.randn_like(parameter)


first = sample()
assert first == sample() != sample(seed=100) and len(set(map(tuple, first))) == 8

for parameter in policy.parameters():  # one at a time, so that no tensor can hide behind the others
    disturb([parameter])
    sample()

disturb(policy.parameters())
with patch.object(sampler, "sync_engine"), pytest.raises(SystemExit, match="weight sync failed"):
    sample()
sample()
if rl.DEVICE.type == "cpu":  # on CUDA, sleeping clears the cache as well
    disturb(policy.parameters())
    with patch.object(sampler.engine, "reset_prefix_cache"), pytest.raises(SystemExit, match="weight sync failed"):
        sample()

    # This build cannot sleep. A stand-in loses the weights as sleep does, and insists on being woken before a sync.
    calls, sync = [], sampler.sync_engine

    def sleep(level):
        calls.append(f"sleep {level}")
        with patch.object(sampler, "policy", copy.deepcopy(policy)):
            disturb(sampler.policy.parameters())
            sync()

    with (
        patch.multiple(
            sampler,
            sleeps=True,
            memory_is_needed=lambda: len(calls) < 5,
            sync_engine=lambda: calls.append("sync") or sync(),
        ),
        patch.multiple(sampler.engine, sleep=sleep, wake_up=lambda: calls.append("wake")),
        patch.object(sampler.engine.llm_engine, "is_sleeping", lambda: calls[-1:] == ["sleep 2"]),
    ):
        assert sample() == sample() == sample() == sample()
    assert calls == ["sync", "sleep 2", "wake", "sync", "sleep 2", "wake", "sync", "sync"]

with torch.no_grad():  # spare rows that would win every draw
    policy.get_output_embeddings().weight[len(tokenizer) :] *= 100
assert max(max(ids) for ids in sample()) < len(tokenizer)

sampler.stop_ids = list(range(100))
assert all(min(ids[:-1], default=100) >= 100 and (ids[-1] < 100 or len(ids) == 12) for ids in sample())
assert any(len(ids) < 12 for ids in sample())

if rl.DEVICE.type == "cuda":
    sampler.sleep()
    asleep = torch.cuda.mem_get_info()[0]
    sampler.engine.wake_up()
    assert asleep - torch.cuda.mem_get_info()[0] > 0.5 * args.vllm_memory * torch.cuda.mem_get_info()[1]
rl.close_engines()
print("all checks passed")
