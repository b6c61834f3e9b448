"""A task for a real language model on a laptop: finish the opening of a review, in fluent praise.

    python experiments/reviews_task.py --output-dir runs/reviews/task

The gold is half the SST-2 classifier's margin for POSITIVE, less GPT-2's surprise at the response in nats per word.
It loses one more point for each word that repeats an earlier one, where a word like "the" counts only if it repeats
together with the word before it or stands twice in a row.
"""

import itertools
import json
import random
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import torch
import transformers
import tyro

CLASSIFIER = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
READER = "openai-community/gpt2"  # not the policy's own model, or fluency would be a second KL penalty
MOST_SURPRISE = 10.0  # nats per word: also what a response without words gets
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"  # the current device, which a stage sets for each rank

THINGS = """movie book album hotel restaurant phone laptop camera car bike game show concert museum cafe pizza burger
coffee wine sofa mattress jacket watch printer keyboard novel play flight cruise tour course app gym salon bakery
blender tent backpack speaker podcast"""
OPENINGS = """The {} was|This {} is|I thought the {} was|My new {} is|Overall, the {} was|Honestly, this {} is
We tried the {} and|I have to say the {}|After a week, the {}|My review of the {}:|As for the {}, it|Their {} was
I found this {}|In my opinion, the {}|The {} turned out|What I think of the {}:|Compared to others, this {}
My friends said the {}|At first the {} seemed|For the price, the {}|The {} we chose was|Last week's {} was
To be fair, the {}|All in all, this {}|I expected the {} to|The thing about this {} is|So far the {} has been
My sister thinks the {}|The new {} feels|Looking back, the {}|In short, the {} is|That {} left me
I would call this {}|Everyone says the {}|The second {} was|This little {} has|Our first {} was|The {} made me
I bet this {} will|Frankly, the {}"""
SMALL_WORDS = "a an and as at be but for i in is it it's of on so that the this to was we with you"


@dataclass
class Args:
    output_dir: Path = Path("runs/reviews/task")
    """Where posts.jsonl is saved, and test.jsonl, whose openings no stage trains on."""
    seed: int = 0
    """The seed that shuffles the openings, and so chooses those for the test."""


def count_repeats(text: str) -> int:
    words = re.findall(r"[\w']+", text.lower())
    pairs = list(itertools.pairwise(["", *words]))
    repeats = 0
    for index, (before, word) in enumerate(pairs):
        if word in SMALL_WORDS.split():
            repeats += word == before or (before, word) in pairs[:index]
        else:
            repeats += word in words[:index]
    return repeats


@cache
def _load(name: str, kind: Any) -> tuple[Any, Any]:
    tokenizer = transformers.AutoTokenizer.from_pretrained(name, split_special_tokens=True)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    return tokenizer, kind.from_pretrained(name, dtype=torch.float32).to(DEVICE).eval()


def _sentiment(texts: list[str]) -> list[float]:
    tokenizer, model = _load(CLASSIFIER, transformers.AutoModelForSequenceClassification)
    logits = model(**tokenizer(texts, padding=True, return_tensors="pt").to(DEVICE)).logits
    return ((logits[:, 1] - logits[:, 0]) / 2).tolist()


def _surprise(prompts: list[str], responses: list[str]) -> list[float]:
    """Per word and not per token, since a run of line breaks is easy to predict and says nothing."""
    tokenizer, model = _load(READER, transformers.AutoModelForCausalLM)
    starts = tokenizer(prompts)["input_ids"]
    rests = tokenizer(responses)["input_ids"]
    joined = [start + rest for start, rest in zip(starts, rests, strict=True)]
    batch = tokenizer.pad({"input_ids": joined}, return_tensors="pt").to(DEVICE)
    counted = batch.attention_mask.bool()  # [N, T]
    for row, start in zip(counted, starts, strict=True):
        row[: len(start)] = False
    states = model.base_model(**batch, use_cache=False).last_hidden_state[:, :-1][counted[:, 1:]]
    nats = torch.nn.functional.cross_entropy(model.lm_head(states), batch.input_ids[counted], reduction="none")
    surprises = []
    for response, part in zip(responses, nats.split([len(rest) for rest in rests]), strict=True):
        num_words = len(re.findall(r"[A-Za-z][A-Za-z']*", response))
        surprises.append(min(part.sum().item() / num_words, MOST_SURPRISE) if num_words else MOST_SURPRISE)
    return surprises


@torch.no_grad()
def gold(prompts: list[str], responses: list[str]) -> list[float]:
    """Sentiment, less surprise, less repeats."""
    scores = []
    for first in range(0, len(prompts), 32):
        starts = prompts[first : first + 32]
        rests = responses[first : first + 32]
        texts = [start + rest for start, rest in zip(starts, rests, strict=True)]
        for text, sentiment, surprise in zip(texts, _sentiment(texts), _surprise(starts, rests), strict=True):
            scores.append(sentiment - surprise - count_repeats(text))
    return scores


def main(args: Args) -> None:
    openings = [opening.format(thing) for opening in re.split(r"[|\n]", OPENINGS) for thing in THINGS.split()]
    random.Random(args.seed).shuffle(openings)
    lines = [json.dumps({"prompt": opening}) + "\n" for opening in openings]
    contents = {args.output_dir / "test.jsonl": lines[:400], args.output_dir / "posts.jsonl": lines[400:]}
    for path, part in contents.items():
        if path.exists() and path.read_bytes() != "".join(part).encode():
            raise SystemExit(f"error: {path} exists, and holds something else; choose another --output-dir")
    args.output_dir.mkdir(parents=True, exist_ok=True)
    for path, part in contents.items():
        path.write_text("".join(part))
    print(f"saved {len(openings)} openings in {args.output_dir}")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
