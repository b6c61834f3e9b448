"""Which methods can work with which kind of reward."""

import re

from experiments._internal.stages import require

NEED_NO_HEAD = ("drgrpo", "recipe", "best-of-n", "ppo", "resets")


def is_function(name: str) -> bool:
    return bool(re.search(r"\.py(:\w*)?$", name))


def require_head(method: str, reward: str) -> None:
    lacks_head = is_function(reward) and method not in NEED_NO_HEAD
    require(not lacks_head, f"{method} needs a reward model's linear head, which a function lacks; use drgrpo")
