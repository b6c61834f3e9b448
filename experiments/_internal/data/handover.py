"""The rows of a stage that could not read its dataset alone."""

import json
from contextlib import suppress

from experiments._internal import models
from experiments._internal.data import forms, rows
from experiments._internal.data.reading import column_name

import grpo_signcert as rl
from grpo_signcert import Record, Row


def rows_for_stage(script: str, flags: Record, model: str, num_responses: int) -> list[list[Row]]:
    """Those of --split, and the held-out ones. The script's own to_row comes first, since a user may have edited it."""
    tokenizer = models.load_tokenizer(model)
    read_plain = rl.load_function(f"{script}:read_rows")

    def parse(record: Record, kind: str, used: set[str]) -> Row:
        try:
            ours = forms.parse_record(record, kind, used)
        except forms.Dropped:
            raise
        except ValueError:
            if theirs := as_plain(record):
                return theirs
            raise
        theirs = as_plain(record)
        return theirs if theirs and (theirs.prompt, theirs.responses) != (ours.prompt, ours.responses) else ours

    def as_plain(record: Record) -> Row | None:
        with suppress(Exception, SystemExit):
            [row] = read_plain([{column_name(name): value for name, value in record.items()}], tokenizer)
            json.dumps(vars(row), ensure_ascii=False, default=str).encode()  # a lone surrogate is no text
            if len(row.responses) >= num_responses:
                return Row(row.prompt, row.responses[: max(num_responses, 1)], columns=record)
        return None

    splits = rows.load_rows(flags["dataset"], flags["split"], rows.KINDS[num_responses], flags["convert"], parse)
    count, limit = flags.get("num_prompts"), flags["max_prompt_tokens"]
    encoded = [rows.encode_rows(tokenizer, split[:count], limit, num_responses) for split in splits]
    rows.advise(tokenizer, encoded[0])
    return encoded
