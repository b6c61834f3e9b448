"""The paper's Figure 1: reward hacking in an 8-armed bandit, with exact gradients.

    python toy_bandit.py

Proxy and true reward are linear heads on the same 6 features. They agree on features 0 to 2 and disagree on 3 to 5,
which only arms 7 and 8 have. The paper gives the heads but no feature values, learning rate or quantile: those here
are ours, chosen to fit its description. The ranking of the methods is a property of this example, not evidence.
"""

import importlib.metadata
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import tyro
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

PROXY_HEAD = np.array([1.0, 1.0, 1.0, 0.4, 0.4, 0.4])
TRUE_HEAD = np.array([1.0, 1.0, 1.0, -0.1, -0.1, -0.1])
FEATURES = np.array(
    [
        [0.6, 0.5, 0.4, 0.0, 0.0, 0.0],  # arms 1 to 3: reliably good
        [0.4, 0.5, 0.4, 0.0, 0.0, 0.0],
        [0.3, 0.4, 0.5, 0.0, 0.0, 0.0],
        [-0.3, -0.2, -0.3, 0.0, 0.0, 0.0],  # arms 4 to 6: reliably bad
        [-0.3, -0.4, -0.3, 0.0, 0.0, 0.0],
        [-0.4, -0.4, -0.4, 0.0, 0.0, 0.0],
        [0.0, 0.0, 0.0, 3.0, 1.0, 0.5],  # arms 7 and 8: good to the proxy alone
        [0.0, 0.0, 0.0, 0.5, 1.0, 3.2],
    ]
)
CENTRED = FEATURES - FEATURES.mean(0)
ADVANTAGES, TRUE_ADVANTAGES = CENTRED @ PROXY_HEAD, CENTRED @ TRUE_HEAD
RADII = np.abs(ADVANTAGES) / np.linalg.norm(CENTRED, axis=1)
BLUE, RED, GREY = "#0072b2", "#d55e00", "#666666"


@dataclass
class Args:
    output_dir: Path = Path("runs/toy_bandit")
    """Where toy_bandit.png and toy_bandit.json are saved."""
    quantile: float = 0.25
    """SignCert's ε is this quantile of the arms' radii."""
    learning_rate: float = 0.5
    """The size of a step on the policy's logits."""
    max_steps: int = 400
    """The number of gradient steps for each method."""
    seed: int = 0
    """It is only recorded, since nothing here is random."""


def global_robust_values(policy: np.ndarray, eps: float) -> np.ndarray:
    """Advantages under the one head within ε that is worst for the policy's mean reward."""
    mean_feature = policy @ FEATURES
    return CENTRED @ (PROXY_HEAD - eps * mean_feature / np.linalg.norm(mean_feature))


def train(args: Args, values_under: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The softmax policy at each step, [steps + 1, arms], when it ascends the arms' values."""
    logits, policies = np.zeros(len(FEATURES)), []
    for _ in range(args.max_steps + 1):
        policy = np.exp(logits - np.logaddexp.reduce(logits))
        policies.append(policy)
        values = values_under(policy)
        logits = logits + args.learning_rate * policy * (values - policy @ values)
    return np.array(policies)


def draw_head_space(axes: Axes, eps: float) -> None:
    """The plane through the proxy head that holds the nearest sign flips of arms 1 and 7."""
    normals = CENTRED[[0, 6]] / np.linalg.norm(CENTRED[[0, 6]], axis=1, keepdims=True)
    cosine = normals[0] @ normals[1]
    for arm, normal, colour in ((0, (1.0, 0.0), BLUE), (6, (cosine, np.sqrt(1 - cosine**2)), RED)):
        x, y = -RADII[arm] * np.array(normal)
        axes.axline((x, y), (x - y, y + x), color=colour, linestyle="--", label=f"arm {arm + 1} flips")
        axes.annotate("", (x, y), (0, 0), arrowprops={"arrowstyle": "->", "color": colour})
        axes.text(0.6 * x + 0.05, 0.6 * y + 0.05, f"$\\Delta_{arm + 1}$", color=colour)
    axes.add_patch(Circle((0, 0), eps, color=GREY, alpha=0.15, label="heads within ε"))
    axes.plot(0, 0, "ko", label="proxy head")
    axes.set(title="(b) Distance to a sign flip", xlim=(-1.6, 1.6), ylim=(-1.2, 1.9), xticks=[], yticks=[], aspect=1)


def draw(policies: dict[str, np.ndarray], eps: float, path: Path) -> None:
    figure = Figure(figsize=(15, 3.9), layout="constrained")
    advantages, head_space, radii, rewards = panels = figure.subplots(1, 4)
    arms = np.arange(1, len(FEATURES) + 1)
    wrong = ADVANTAGES * TRUE_ADVANTAGES < 0
    for chosen, colour, label in ((~wrong, BLUE, "proxy"), (wrong, RED, "proxy, wrong sign")):
        advantages.bar(arms[chosen] - 0.2, ADVANTAGES[chosen], 0.4, color=colour, label=label)
        radii.bar(arms[chosen], RADII[chosen], color=colour)
    advantages.bar(arms + 0.2, TRUE_ADVANTAGES, 0.4, color=GREY, label="true")
    advantages.set(title="(a) Advantages", xlabel="arm", xticks=arms, ylim=(-2, 2.3))
    draw_head_space(head_space, eps)
    radii.axhline(eps, color="black", linestyle="--", label="ε")
    radii.set(title="(c) Certified radius Δ", xlabel="arm", xticks=arms)
    for (name, history), colour in zip(policies.items(), (RED, GREY, BLUE), strict=True):
        rewards.plot(history @ FEATURES @ TRUE_HEAD, color=colour, label=name)
        rewards.plot(history @ FEATURES @ PROXY_HEAD, color=colour, linestyle="--")
    rewards.set(title="(d) Reward: true, proxy (dashed)", xlabel="step")
    for panel in panels:
        panel.legend(fontsize=8)
    figure.savefig(path, dpi=110)


def main(args: Args) -> None:
    if not (0 <= args.quantile <= 1 and args.max_steps > 0 and args.learning_rate > 0):
        raise SystemExit("error: --quantile must be between 0 and 1, and --max-steps and --learning-rate above 0")
    eps = float(np.quantile(RADII, args.quantile))
    sweep = {value: train(args, partial(global_robust_values, eps=value)) for value in np.logspace(-2, 1, 20)}
    best_eps = max(sweep, key=lambda value: sweep[value][-1] @ FEATURES @ TRUE_HEAD)
    policies = {
        "Dr.GRPO": train(args, lambda _: ADVANTAGES),
        "Global robust": sweep[best_eps],
        "SignCert": train(args, lambda _: (1 - eps / RADII) * ADVANTAGES),
    }
    final = {name: float(history[-1] @ FEATURES @ TRUE_HEAD) for name, history in policies.items()}

    args.output_dir.mkdir(parents=True, exist_ok=True)
    draw(policies, eps, args.output_dir / "toy_bandit.png")
    arms = {"proxy_advantages": ADVANTAGES.tolist(), "true_advantages": TRUE_ADVANTAGES.tolist()}
    results = {"true_reward": final, "signcert_eps": eps, "global_eps": best_eps, **arms, "radii": RADII.tolist()}
    versions = {"numpy": importlib.metadata.version("numpy")}
    record = {"format_version": 1, "stage": "toy_bandit", "args": vars(args), "versions": versions}
    for name, content in (("toy_bandit.json", results), ("args.json", record)):
        (args.output_dir / name).write_text(json.dumps(content, default=str) + "\n")
    for name, reward in final.items():
        print(f"{name:<14} final true reward {reward:5.2f}")
    print(f"saved {args.output_dir / 'toy_bandit.png'}")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
