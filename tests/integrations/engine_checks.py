"""Checks that need a live vLLM engine, and so a process of their own: engine_checks.py MODEL TEMPERATURE."""

import sys
from pathlib import Path
from unittest.mock import Mock, patch

import pytest
import torch

sys.path.insert(0, str(Path(__file__).parents[2]))
import grpo_signcert as rl  # noqa: E402

folder, temperature = sys.argv[1], float(sys.argv[2])
args = rl.Args(engine="vllm", precision="fp32", temperature=temperature, max_prompt_tokens=400, max_new_tokens=12)
tokenizer = rl.load_tokenizer(folder, 412)
policy = rl.load_policy(folder, tokenizer)
rl.try_sharing(policy, 412)
sampler = rl.Sampler(args, policy, tokenizer)
row = rl.Row("", [], [3 + 7 * index % 250 for index in range(300)])  # over two blocks of the prefix cache


def sample(seed=0):
    [(group, theirs)] = sampler([(row, seed)])
    ours = rl.response_logprobs(policy, args, [row], [group], sampler.size)
    gap = (ours - rl.spread(torch.tensor(theirs, device=rl.DEVICE), [group])).abs().sum() / len(theirs)
    assert gap < (1e-3 if rl.DEVICE.type == "cpu" else 1e-2), f"the weights are stale: {gap}"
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
with patch.object(sampler.engine, "collective_rpc"), pytest.raises(AssertionError, match="stale"):
    sample()
sample()
if rl.DEVICE.type == "cpu":  # on CUDA, sleeping clears the cache as well
    disturb(policy.parameters())
    with patch.object(sampler.engine, "reset_prefix_cache"), pytest.raises(AssertionError, match="stale"):
        sample()

    # This build cannot sleep, so a stand-in shows that an engine which sleeps is woken before it gets weights.
    engine = sampler.engine
    with patch.object(sampler, "engine", Mock(wraps=engine)) as seen:
        seen.llm_engine.is_sleeping, seen.wake_up = lambda: True, Mock()
        sample()
    assert [call[0] for call in seen.method_calls][:2] == ["wake_up", "collective_rpc"]

with torch.no_grad():  # spare rows that would win every draw
    policy.get_output_embeddings().weight[len(tokenizer) :] *= 100
assert max(max(ids) for ids in sample()) < len(tokenizer)

sampler.stop_ids = list(range(100))
assert all(min(ids[:-1], default=100) >= 100 and (ids[-1] < 100 or len(ids) == 12) for ids in sample())
assert any(len(ids) < 12 for ids in sample())

if rl.DEVICE.type == "cuda":
    asleep = torch.cuda.mem_get_info()[0]
    sampler.engine.wake_up()
    assert asleep - torch.cuda.mem_get_info()[0] > 0.5 * args.vllm_memory * torch.cuda.mem_get_info()[1]
print("all checks passed")
