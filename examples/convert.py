"""Two converters. Pass one as --convert examples/convert.py:convert, or --convert examples/convert.py:as_chat."""


def convert(record: dict[str, str]) -> dict[str, str] | None:
    """From an article and its highlights. Return a row, a list of rows, or None to drop the record and count it."""
    if not record["highlights"]:
        return None
    return {"prompt": record["article"] + "\n\nTL;DR:", "completion": " " + record["highlights"]}


def as_chat(record: dict[str, object]) -> dict[str, object]:
    """Make a text prompt the user's turn of a chat, so that an instruct model's chat template is used."""
    row = {name.strip().lower(): value for name, value in record.items()}
    texts = [row.pop(name, None) for name in ("context", "prompt", "instruction", "title", "post", "query", "input")]
    request = "\n\n".join(str(text) for text in texts if text)
    return {**row, "prompt": [{"role": "user", "content": request}]}
