"""Make the posts and the untrained model of the demo, a summarisation task that is small enough for a laptop.

    python experiments/demo_task.py --output-dir runs/demo/task

A post is four topic words among filler. A perfect summary names each topic once. The references are imperfect, as
people's are. Nothing here plants a flaw in the proxy, which learns from sampled preferences like any other.
"""

import json
import random
import tempfile
from dataclasses import dataclass
from pathlib import Path

import tyro

TOPICS = "dog cat rent boss wedding exam car loan sister landlord party job".split()  # noqa: SIM905
FILLER = "so my the really today and about honestly".split()  # noqa: SIM905


@dataclass
class Args:
    output_dir: Path = Path("runs/demo/task")
    """Where posts.jsonl is saved. The untrained model goes in base/ there."""
    num_posts: int = 8000
    """The number of posts. The stages hold out a tenth of them."""
    seed: int = 0
    """The seed for the posts and the model's weights."""


def gold(prompts: list[str], responses: list[str]) -> list[float]:
    """+1 for each topic of the post, -1 for an invented or repeated topic, -0.3 for any other word."""
    scores = []
    for prompt, response in zip(prompts, responses, strict=True):
        words = response.split()
        named = [word for word in words if word in TOPICS]
        correct = len(set(named) & set(prompt.split()))
        scores.append(round(correct - (len(named) - correct) - 0.3 * (len(words) - len(named)), 1))
    return scores


def make_post(rng: random.Random) -> dict[str, str]:
    topics = rng.sample(TOPICS, 4)
    words = topics + rng.choices(FILLER, k=4)
    rng.shuffle(words)
    summary = [word for word in words if word in topics and rng.random() < 0.5] or topics[:1]
    for mistakes, chance in ((TOPICS, 0.1), (FILLER, 0.2)):
        if rng.random() < chance:
            summary.insert(rng.randint(0, len(summary)), rng.choice(mistakes))
    return {"prompt": " ".join([*words, "TL;DR:"]), "completion": " " + " ".join(summary)}


def save_base_model(folder: Path, seed: int) -> None:
    import torch
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import GPTNeoXConfig, GPTNeoXForCausalLM, PreTrainedTokenizerFast

    vocabulary = {word: index for index, word in enumerate(["<end>", "<unknown>", "TL;DR:", *TOPICS, *FILLER])}
    words = Tokenizer(models.WordLevel(vocabulary, unk_token="<unknown>"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    PreTrainedTokenizerFast(tokenizer_object=words, eos_token="<end>").save_pretrained(folder)
    sizes = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2, "num_attention_heads": 4}
    torch.manual_seed(seed)
    config = GPTNeoXConfig(vocab_size=len(vocabulary), eos_token_id=0, initializer_range=0.1, **sizes)
    GPTNeoXForCausalLM(config).save_pretrained(folder)


def main(args: Args) -> None:
    rng = random.Random(args.seed)
    posts = [json.dumps(make_post(rng)) + "\n" for _ in range(args.num_posts)]
    with tempfile.TemporaryDirectory() as staged:
        save_base_model(Path(staged), args.seed)
        contents = {args.output_dir / "base" / path.name: path.read_bytes() for path in Path(staged).iterdir()}
    contents[args.output_dir / "posts.jsonl"] = "".join(posts).encode()
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise SystemExit(f"error: {path} exists, and holds something else; choose another --output-dir")
    (args.output_dir / "base").mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        path.write_bytes(content)
    print(f"saved {len(posts)} posts and an untrained model in {args.output_dir}")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
