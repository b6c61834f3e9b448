"""Baselines and other radii: hand-worked values, independent derivations, and Dr.GRPO at zero strength."""

import numpy as np
import pytest
import torch
from support import EOS, first_gradient, plain_logprobs, read_json, read_jsonl, relative_error, write_jsonl
from torch.testing import assert_close
from transformers import AutoModelForCausalLM

from experiments import baselines, calibrate, radii, validate_radius
from experiments._internal.data.rows import load_rows
from experiments.studies import probe_error

import grpo_signcert as rl

T = torch.tensor


def test_uwo_by_hand():
    rewards = T([[[1.0, 0.0]], [[5.0, 0.0]]])
    assert baselines.uwo_rewards(rewards, 0.5).tolist() == [[3 - 0.5 * 2, 0]]
    assert baselines.uwo_rewards(rewards, 0.5, "variance").tolist() == [[3 - 0.5 * 4, 0]]


def test_bspo_by_hand():
    assert baselines.bspo_rewards(T([[1.0, 2.0]]), T([[2e-4, 5e-5]]).log(), 1e-4, -15.0).tolist() == [[1, -15]]


def test_advpo_by_hand():
    features, references = T([[[4.0, 1.0], [2.0, 3.0]]]), T([[0.0, 0.0], [0.0, 0.0]])  # g = (3, 2)
    inverse = torch.diag(T([1.0, 4.0])).double()  # M⁻¹g = (3, 8) and gᵀM⁻¹g = 25, so B = 4 moves w by (1.2, 3.2)
    assert baselines.advpo_rewards(T([[1.0, 1.0]]), features, references, inverse, 4)[0].tolist() == pytest.approx(
        [-7, -11]
    )


def test_global_by_hand():
    features = T([[[6.0, 0.0]], [[0.0, 8.0]]])  # m = (3, 4), across the groups
    assert baselines.global_rewards(T([[1.0], [1.0]]), features, 0.5).flatten().tolist() == pytest.approx([-0.8, -2.2])


@pytest.fixture(scope="module")
def lm_proxy(world, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lm_proxy")
    world.run("train_rm", folder, lm_loss_coef=0.01)
    return folder


@pytest.mark.parametrize(
    "method, strength",
    [("uwo", 1), ("bspo", 1.5e-3), ("advpo", 5), ("global", 1), ("feature", 0.1), ("shared", 0.1), ("full", 0.01)],
)
def test_a_method_is_drgrpo_at_zero_strength_and_the_same_on_two_ranks(world, tmp_path, lm_proxy, method, strength):
    script, knob = ("radii", "eps") if method in ("feature", "shared", "full") else ("baselines", "strength")
    common = {"max_steps": 1, "max_grad_norm": 0, "reward_model": lm_proxy}
    extra = {"uwo": {"ensemble": world.reward_model}, "advpo": {"preferences": world.pairs}}.get(method, {})
    world.run("grpo_signcert", tmp_path / "drgrpo", method="drgrpo", **common)
    for name, ranks, value in (("zero", 1, 0), ("one", 1, strength), ("two", 2, strength)):
        same = {"ensemble": lm_proxy} if method == "uwo" and name == "zero" else {}  # its Dr.GRPO uses the mean
        world.run(
            f"experiments/{script}", tmp_path / name, ranks, method=method, **common, **{**extra, **same, knob: value}
        )
    drgrpo, zero, one, two = (first_gradient(tmp_path / name) for name in ("drgrpo", "zero", "one", "two"))
    assert relative_error(zero, drgrpo) < 1e-5 and relative_error(one, drgrpo) > 0.01
    assert relative_error(two, one) < (1e-2 if method == "full" else 1e-4)  # finite differences amplify rounding
    assert method != "bspo" or 0 < read_jsonl(tmp_path / "one/metrics.jsonl")[0]["unsupported"] < 1


@pytest.mark.parametrize("family", ["gpt_neox", "qwen2"])
def test_the_next_token_head_is_trained_and_saved(world, tmp_path, family):
    options = {"model": world.model(family), "lm_loss_coef": 0.5, "batch_size": 36}
    world.run("train_rm", tmp_path / "one", max_steps=1, **options)
    world.run("train_rm", tmp_path / "two", max_steps=2, **options)
    rows, _ = load_rows(str(world.pairs), "train", "pair")
    encode, losses = world.tokenizer.encode, []
    for folder in (options["model"], tmp_path / "one"):
        model = AutoModelForCausalLM.from_pretrained(folder)
        parts = [
            plain_logprobs(model, encode(r.prompt), [*encode(text)[1:], EOS]) for r in rows for text in r.responses
        ]
        losses.append(-torch.cat(parts).mean().item())
    assert [row["lm_loss"] for row in read_jsonl(tmp_path / "two/metrics.jsonl")] == pytest.approx(losses, rel=1e-5)


@pytest.mark.parametrize(
    "method, expected", [("feature", [1 - 0.5, -1 + 0.5]), ("reinforce", [3 - 0.1 * 13, 1 - 0.1 * 2])]
)
def test_feature_and_reinforce_radii_by_hand(method, expected):
    proxy = type("Proxy", (), {"weight": T([3.0, 4.0])})
    rollout = rl.Rollout([], [], [], None, T([[3.0, 1.0]]), T([[[5.0, 12.0], [0.0, 2.0]]]), {})
    args = radii.Args(method=method, eps=0.1)
    assert_close(radii.make_step(args)(args, rollout, proxy), T([expected]))


@pytest.mark.parametrize("seed", range(5))
def test_grpo_sensitivity_equals_autograd(seed):
    torch.manual_seed(seed)
    features, head = torch.randn(2, 6, 4), torch.randn(4)

    def normalised(head):
        rewards = features @ head
        return (rewards - rewards.mean(1, keepdim=True)) / rewards.std(1, correction=0, keepdim=True)

    advantages, sensitivity = radii.grpo_sensitivity(rl.group_advantages(features @ head), features)
    assert_close(advantages, normalised(head))
    assert_close(sensitivity, torch.autograd.functional.jacobian(normalised, head).norm(dim=-1))


@pytest.mark.parametrize("seed", range(5))
def test_shared_adversary_equals_projected_gradient_descent(seed):
    torch.manual_seed(seed)
    features, head = torch.randn(1, 6, 4), torch.randn(4)
    advantages, move = rl.group_advantages(features @ head), torch.randn(4)
    for _ in range(200):
        rewards = features @ (head + move.requires_grad_())
        moved = rewards - rewards.mean()
        move = (move - 0.05 * torch.autograd.grad((moved * advantages.sign()).sum(), move)[0]).detach()
        move *= min(1, 0.3 / move.norm())
    assert_close(advantages - 0.3 * radii.shared_shift(advantages, features), moved, atol=1e-4, rtol=0)


def test_noise_on_the_head_moves_each_reward_by_its_features(world):
    proxy, items = rl.RewardModel(world.reward_model, rl.Args()), [("the cat:", [" good", " bad dog"])]
    [(before, features)], original = proxy(items), proxy.head.weight.clone()
    with radii.perturbed(proxy.model, lambda parameter: 0.5 * (parameter is proxy.head.weight), 0):
        moved = features @ (proxy.head.weight - original)[0]
        assert_close(proxy(items)[0][0] - before, moved, atol=1e-5, rtol=0)
    assert moved.abs().min() > 0.1


@pytest.mark.parametrize("head_scale", [1, 0.02])  # with a small head, nearly all of the gradient is the head's own
def test_probes_converge_on_the_exact_gradient_norms_and_restore_the_weights(world, head_scale):
    proxy, items = (
        rl.RewardModel(world.reward_model, rl.Args()),
        [("the cat:", [" good", " bad dog", " rent car exam"])],
    )
    proxy.head.weight *= head_scale
    before, exact = proxy(items)[0][0], probe_error.exact_sensitivity(proxy, items)
    assert_close(radii.probed_sensitivity(proxy, items, probes=300, seed=0), exact, rtol=0.12, atol=0)  # 3 deviations
    assert torch.equal(proxy(items)[0][0], before)


def test_spearman_and_deciles_by_hand():
    assert validate_radius.spearman(np.array([1, 2, 3, 4]), np.array([1, 1, 9, 5])) == pytest.approx(
        3.5 / (5 * 4.5) ** 0.5
    )
    assert validate_radius.decile_means(-np.arange(20), np.arange(20)) == [18.5 - 2 * i for i in range(10)]


def test_validate_radius_finds_that_large_radii_survive_noise(world, tmp_path):
    world.run("experiments/validate_radius", tmp_path, split="all", gold=world.reward_model, draws=3)
    results = read_json(tmp_path / "radius.json")
    deciles = results["weights"]["radius"]["deciles"]["value"]
    assert deciles[0] < 0.8 < deciles[-1] and results["weights"]["radius"]["spearman"]["low"] > 0.2
    assert results["gold"]["radius"]["deciles"]["value"] == [1] * 10  # the gold is the proxy itself
    assert (tmp_path / "radius.png").stat().st_size > 10_000


def test_calibration_by_hand():
    radius, correct = np.arange(1, 21) / 10, np.array([0, 0, 1, 0] + [1] * 11 + [0] + [1] * 4)
    curve = calibrate.accuracy_curve(radius[::-1], correct[::-1])
    assert calibrate.choose(curve, 0.8) == {"eps": 0, "accuracy": 0.8, "pairs_kept": 1}
    assert calibrate.choose(curve, 0.85) == {"eps": 0.3, "accuracy": 16 / 18, "pairs_kept": 0.9}
    assert calibrate.choose(curve, 0.99) == {"eps": 0.5, "accuracy": 15 / 16, "pairs_kept": 0.8}  # not the lucky last 4


@pytest.mark.parametrize("family", ["llama", "bert"])
def test_calibration_takes_any_reward_model_and_says_when_it_misses(world, tmp_path, capsys, family):
    folder = world.model(family, reward=True)
    calibrate.main(calibrate.Args(folder, str(world.pairs), "all", output_dir=tmp_path, target_accuracy=1))
    rows, _ = load_rows(str(world.pairs), "all", "pair")
    scored = rl.RewardModel(folder, rl.Args())([(row.prompt, row.responses) for row in rows])
    margins = T([(r[0] - r[1]) / (h[0] - h[1]).norm() for r, h in scored])
    result = read_json(tmp_path / "calibration.json")
    kept = margins[margins.abs() >= float((tmp_path / "eps.txt").read_text()) * (1 - 1e-4)]
    assert (result["accuracy"], result["pairs_kept"]) == pytest.approx(
        ((kept > 0).float().mean().item(), len(kept) / 40)
    )
    assert ("no ε reaches" in capsys.readouterr().out) == (result["accuracy"] < 1)


def test_best_of_n_starts_from_rls_own_samples_and_only_gains(world, tmp_path):
    world.run("experiments/best_of_n", tmp_path / "best", ranks=2)
    world.run("grpo_signcert", tmp_path / "rl", group_size=2)
    best, trained = (read_jsonl(tmp_path / name / "samples.jsonl") for name in ("best", "rl"))
    assert [line["responses"] for line in best[:4]] == [line["responses"] for line in trained[:4]]
    rewards = T([line["proxy_rewards"] for line in best]).view(3, -1)
    assert (rewards.diff(dim=0) >= 0).all() and (rewards[2] > rewards[0]).any()
    assert (best[-1]["step"], best[-1]["kl"][0]) == (4, pytest.approx(np.log(4) - 0.75))


def test_fragility_needs_no_gold_and_takes_the_users_own_completions(world, tmp_path):
    texts = [" cat", " dog dog", " good car", " the rent"]
    rows = [{"Prompt": row["prompt"], "completions": texts} for row in world.rows[:10]]
    rows += [{"prompt": "last", "completion": text} for text in [*texts, " spare"]]
    options = {"completions": write_jsonl(tmp_path / "own.jsonl", rows), "gold": None, "policy": "absent", "draws": 2}
    printed = world.run("experiments/validate_radius", tmp_path / "out", weight_noise=0, **options)
    assert "4 completions for each of 11 prompts; 1 are left out" in printed and "are sturdy" in printed
    scored = rl.RewardModel(world.reward_model, rl.Args())(
        [(p, texts) for p in [*(r["Prompt"] for r in rows[:10]), "last"]]
    )
    rewards, features = (torch.stack(parts) for parts in zip(*scored, strict=True))
    median = rl.certified_radius(rl.group_advantages(rewards), features).quantile(0.5).item()
    found = read_json(tmp_path / "out/radius.json")
    assert found["radius"]["p50"] == pytest.approx(median, rel=1e-4) and found["flipped"]["weights"] == 0
    assert "are fragile" in world.run("experiments/validate_radius", tmp_path / "noisy", weight_noise=1, **options)
