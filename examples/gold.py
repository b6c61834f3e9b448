"""A small scoring function for summaries. Pass it as --gold or --reward-model examples/gold.py:score."""


def score(prompts: list[str], responses: list[str]) -> list[float]:
    """A point for each different word that the response takes from its prompt, less half a point for every word.

    To get another column of the dataset, add a parameter with its name, such as `answer`.
    """
    scores = []
    for prompt, response in zip(prompts, responses, strict=True):
        words = response.lower().split()
        scores.append(len(set(words) & set(prompt.lower().split())) - 0.5 * len(words))
    return scores
