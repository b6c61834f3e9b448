"""One sampled response to each of some prompts, from a model that is loaded only for that."""

import contextlib
import io

from experiments._internal.stages import evaluation, note, stable_hash


def sample_texts(flags: evaluation.Args, model: str, rows: list, seed: int) -> list[str]:
    with contextlib.redirect_stdout(io.StringIO()):
        tokenizer, _, _ = evaluation.load_tokenizer(model, flags.max_prompt_tokens + flags.max_new_tokens, use="sample")
        fitted = evaluation.encode_prompts(tokenizer, rows, flags.max_prompt_tokens)
        policy = evaluation.load_policy(model, tokenizer, flags)
        sampler = evaluation.Sampler(flags, policy, tokenizer, 4 * flags.micro_batch_size)
        groups = sampler([(row, stable_hash(seed, index)) for index, row in enumerate(fitted)], 1)
    if count := sum(old.prompt != new.prompt for old, new in zip(rows, fitted, strict=True)):
        note(f"{model} saw {count} of {len(rows)} prompts shortened to {flags.max_prompt_tokens} tokens")
    return [sampler.text(ids, row.prompt) for row, [ids] in zip(fitted, groups, strict=True)]
