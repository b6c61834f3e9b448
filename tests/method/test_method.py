"""The radius, the worst-case advantage and the loss, against adversaries and hand-worked numbers."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import flat_gradient, plain_logprobs, ready_policy, relative_error
from torch.testing import assert_close

import grpo_signcert as rl
from grpo_signcert import certified_radius, group_advantages, signcert_advantages

seeds = pytest.mark.parametrize("seed", range(10))


def problem(seed):
    torch.manual_seed(seed)
    features, head = torch.randn(3, 2 + seed, 5, dtype=torch.float64) + 3, torch.randn(5, dtype=torch.float64)
    return features, head, group_advantages(features @ head)


def advantage(features, heads, b, j):
    rewards = heads @ features[b].T
    return rewards[..., j] - rewards.mean(-1)


def attack(features, head, b, j):
    """The unit move of the head that hurts completion j most, found by autograd and not by the formula."""
    head = head.clone().requires_grad_()
    [gradient] = torch.autograd.grad(advantage(features, head, b, j).abs(), head)
    return -gradient / gradient.norm()


@seeds
def test_sign_holds_just_inside_the_radius_and_flips_just_outside(seed):
    features, head, advantages = problem(seed)
    radius = certified_radius(advantages, features)
    for b, j in np.ndindex(*radius.shape):
        worst = attack(features, head, b, j)
        moves = torch.cat([worst[None], torch.nn.functional.normalize(torch.randn(200, 5).double(), dim=1)])
        assert (advantage(features, head + 0.999 * radius[b, j] * moves, b, j) * advantages[b, j] > 0).all()
        assert advantage(features, head + 1.001 * radius[b, j] * worst, b, j) * advantages[b, j] < 0


@seeds
def test_advantage_is_the_one_that_the_adversary_leaves(seed):
    features, head, advantages = problem(seed)
    robust = signcert_advantages(advantages, features, 0.5, eps=0.7)
    for b, j in np.ndindex(*robust.shape):
        expected = advantage(features, head + 0.7 * attack(features, head, b, j), b, j)
        assert robust[b, j].item() == pytest.approx(expected.item(), abs=1e-5)


@seeds
@pytest.mark.parametrize("scope", ["group", "batch"])
def test_rescaling_features_against_the_head_changes_nothing(seed, scope):
    features, head, advantages = problem(seed)
    rescaled = signcert_advantages(group_advantages(37 * features @ (head / 37)), 37 * features, 0.4, eps_scope=scope)
    assert_close(rescaled, signcert_advantages(advantages, features, 0.4, eps_scope=scope))


@seeds
def test_eps_zero_is_drgrpo(seed):
    features, _, advantages = problem(seed)
    assert torch.equal(signcert_advantages(advantages, features, 0.4, eps=0.0), advantages)


def test_hand_worked_groups():
    features = torch.tensor([[[3.0, 4.0], [-3.0, -4.0], [0.0, 1.0], [0.0, -1.0]]]).repeat(2, 1, 1)  # d = 5, 5, 1, 1
    advantages = torch.tensor([[1.0, -1.0, 1.0, -1.0], [10.0, -10.0, 10.0, -10.0]])
    assert_close(certified_radius(advantages, features), torch.tensor([[0.2, 0.2, 1, 1], [2, 2, 10, 10]]))
    expected = torch.tensor([[-2, 2, 0.4, -0.4], [-20, 20, 4, -4]])  # ε = 0.6 and 6
    assert_close(signcert_advantages(advantages, features, 0.5), expected)
    assert_close(signcert_advantages(advantages, features, 0.5, clamp=True), expected * torch.tensor([0, 0, 1, 1]))
    expected = torch.tensor([[-6.5, 6.5, -0.5, 0.5], [2.5, -2.5, 8.5, -8.5]])  # ε = 1.5
    assert_close(signcert_advantages(advantages, features, 0.5, eps_scope="batch"), expected)


@pytest.mark.parametrize("options", [{}, {"eps": 1.0}, {"eps_scope": "batch"}])
def test_flat_groups_and_rounding_residue_give_exactly_zero(options):
    features = torch.stack([torch.randn(7, 4), torch.randn(7, 4), torch.ones(7, 4)])
    advantages = torch.cat([group_advantages(torch.full((1, 7), 0.95)), torch.full((1, 7), 6e-8), torch.zeros(1, 7)])
    assert not signcert_advantages(advantages, features, 0.9, **options).any()
    assert certified_radius(advantages, features).isfinite().all()


@pytest.mark.parametrize(
    "rewards", [torch.tensor([[0.0] + [0.95] * 7]), torch.tensor([[1.0] * 7 + [1.0078125]]).bfloat16()]
)
def test_nearly_flat_groups_match_float64(rewards):
    assert_close(group_advantages(rewards).double(), rewards.double() - rewards.double().mean(), rtol=1e-6, atol=0)


def test_huge_log_ratios_leave_loss_and_gradient_finite():
    logprobs = torch.tensor([[[0.0], [-200.0]]], requires_grad=True)
    loss = loss_of(logprobs, logprobs.detach().flip(1), torch.tensor([1.0, -1.0]))
    loss.backward()
    assert loss.isfinite() and logprobs.grad.isfinite().all()


@pytest.mark.parametrize("size", [2, 3])
def test_the_expected_update_is_the_objectives_gradient_only_with_the_kl_in_the_reward(world, size):
    """Every group of every sequence of a policy over two tokens, where 0 ends a response and three is the limit."""
    policy, reference = (ready_policy(world.model("gpt2", seed=seed)) for seed in (0, 1))
    row, beta = rl.Row("", [], [5, 6]), 0.7
    sequences, rewards = [[0], [1, 0], [1, 1, 0], [1, 1, 1]], torch.tensor([0.3, -0.2, 0.5, 0.1])
    logprobs, anchors = (
        torch.stack([plain_logprobs(model, row.prompt_ids, ids, vocab_size=2).sum() for ids in sequences])
        for model in (policy, reference)
    )
    chances = logprobs.exp()
    assert chances.sum().item() == pytest.approx(1)
    (chances * (rewards - beta * (logprobs - anchors.detach()))).sum().backward()
    wanted = -flat_gradient(policy) * (size - 1) / size / 3  # the group's own mean, and the constant length

    errors = {}
    for kl_in in ("reward", "loss"):
        args, expected = rl.Args(kl_in=kl_in, kl_coef=beta, group_size=size, max_new_tokens=3), 0
        for group in map(list, itertools.product(range(4), repeat=size)):
            policy.zero_grad()
            rollout = rl.Rollout([row], [[sequences[i] for i in group]], [], None, rewards[group][None], None, {})
            sampler = SimpleNamespace(policy=policy, size=2)
            rl.policy_pass(args, sampler, reference, rollout, group_advantages(rollout.rewards))
            expected += chances[group].prod().item() * flat_gradient(policy)
        errors[kl_in] = relative_error(expected, wanted)
    assert errors["reward"] < 1e-4 and errors["loss"] > 0.1


def loss_of(logprobs, anchor, advantages):
    rollout = SimpleNamespace(engine_logprobs=None, old_logprobs=None, metrics={})
    return rl.policy_loss(rl.Args(kl_coef=0.1), rollout, [0], logprobs, anchor, advantages[None, :, None])


def test_the_gradient_of_the_loss_by_hand():
    logprobs = torch.tensor([[[-1.0], [-2.0]]], requires_grad=True)
    loss_of(logprobs, logprobs.detach() + math.log(2), torch.tensor([1.0, -3.0])).backward()
    assert_close(logprobs.grad.flatten(), torch.tensor([-1.0, 3.0]) - 0.1)
