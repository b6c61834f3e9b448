"""Two rules to add to a reward model, as in --extra-reward examples/rules.py:brevity:0.05."""


def brevity(prompts: list[str], responses: list[str]) -> list[float]:
    """A point off for each word."""
    return [-len(response.split()) for response in responses]


def variety(prompts: list[str], responses: list[str]) -> list[float]:
    """A point off for each word that repeats an earlier one."""
    return [len(set(words)) - len(words) for words in (response.lower().split() for response in responses)]
