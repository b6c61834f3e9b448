"""The files in examples/, and the code in the docs."""

import re
from types import SimpleNamespace

import pytest
import torch
from support import (
    ROOT,
    first_gradient,
    flat_gradient,
    plain_logprobs,
    read_jsonl,
    ready_policy,
    relative_error,
    run_forked,
    write_jsonl,
)

from examples import gold, gradient_regularisation, ranks
from experiments._internal.data.rows import load_rows

import grpo_signcert as rl


def test_the_example_gold_and_converter(tmp_path):
    assert gold.score(["The cat sat"] * 2, [" the cat", " cat cat dog"]) == [1.0, -0.5]
    records = [{"article": f"A {index}", "highlights": "B" * (index > 0)} for index in range(3)]
    source, convert = write_jsonl(tmp_path / "news.jsonl", records), f"{ROOT}/examples/convert.py:convert"
    rows, _ = load_rows(str(source), "all", "example", convert)
    assert [(row.prompt, row.responses) for row in rows] == [(f"A {index}\n\nTL;DR:", [" B"]) for index in (1, 2)]


def test_the_documented_advantage_step_runs(world, tmp_path):
    pytest.importorskip("signcert", reason="needs the package installed, as run.sh does")
    snippet = (
        (ROOT / "docs/method.md").read_text().split("## Add your own method")[1].split("```python\n")[1].split("```")[0]
    )
    (tmp_path / "mine.py").write_text(snippet)
    run_forked([tmp_path / "mine.py", *world.command("grpo_signcert", tmp_path / "out")[1:]])
    assert all(row["signal_kept"] != 1 for row in read_jsonl(tmp_path / "out/metrics.jsonl"))


def test_ranks_by_hand():
    rollout = SimpleNamespace(rewards=torch.tensor([[5.0, -1.0, 1000.0, 5.0]]))
    assert ranks.ranked(ranks.Args(), rollout, None).tolist() == [[-1 / 16, -5 / 16, 7 / 16, -1 / 16]]


PROMPT, GROUP, REWARDS = [40, 262, 9, 70], [[5, 270, 9], [6, 7], [8, 100, 31]], torch.tensor([[1.0, -2.0, 4.0]])


def penalty_gradient(name, **flags):
    """What the example adds to the plain gradient, over γ."""
    args = gradient_regularisation.Args(kl_coef=0, max_new_tokens=30, penalty=1.0, **flags)
    tokenizer = rl.load_tokenizer(name)
    sampler = rl.Sampler(args, ready_policy(name), tokenizer)
    finished, features = torch.ones(1, 3, dtype=torch.bool), torch.zeros(1, 3, 0)
    rollout = rl.Rollout([rl.Row("", [], PROMPT)], [GROUP], [[""] * 3], finished, REWARDS, features, {})
    before = torch.nn.utils.parameters_to_vector(sampler.policy.parameters())
    gradient_regularisation.learn(SimpleNamespace(args=args, history=[]), sampler, None, None, rollout)
    assert torch.equal(torch.nn.utils.parameters_to_vector(sampler.policy.parameters()), before)
    regularised = flat_gradient(sampler.policy)
    sampler.policy.zero_grad()
    rl.policy_pass(args, sampler, None, rollout, rl.group_advantages(REWARDS))
    return regularised - flat_gradient(sampler.policy)


@pytest.mark.parametrize("precision", ["fp32", "bf16"])
def test_gradient_regularisation_adds_the_exact_gradient_of_its_penalty(world, precision):
    model = rl.load_policy(world.policy, world.tokenizer).double()
    model.set_attn_implementation("eager")
    sums = torch.stack([plain_logprobs(model, PROMPT, ids, vocab_size=len(world.tokenizer)).sum() for ids in GROUP])
    loss = -(sums * (REWARDS[0] - 1)).sum() / (3 * 30)
    moved = [weight for name, weight in model.named_parameters() if "embed" not in name and "lm_head" not in name]
    sum(part.square().sum() / 2 for part in torch.autograd.grad(loss, moved, create_graph=True)).backward()
    assert relative_error(penalty_gradient(world.policy, precision=precision), flat_gradient(model)) < 0.02


def test_gradient_regularisation_is_the_same_on_two_ranks(world, tmp_path):
    for count in (1, 2):
        options = {"penalty": 0.1, "max_steps": 1, "environment": {"PYTHONPATH": str(ROOT)}}
        world.run("examples/gradient_regularisation", tmp_path / str(count), count, **options)
    assert relative_error(first_gradient(tmp_path / "2"), first_gradient(tmp_path / "1")) < 1e-3


def test_the_examples_use_only_the_stated_interface():
    stated = set(re.findall(r"`(\w+)`", (ROOT / "docs/reference.md").read_text().split("\n## Python")[1]))
    assert all(hasattr(rl, name) for name in stated)
    for path in [*ROOT.glob("examples/*.py"), ROOT / "docs/method.md", ROOT / "README.md"]:
        assert set(re.findall(r"\brl\.(\w+)\b(?!=)", path.read_text())) - {*vars(rl.Args())} <= stated, path
