"""A converter for records with an article and its highlights. Pass it as --convert examples/convert.py:convert."""


def convert(record: dict[str, str]) -> dict[str, str] | None:
    """Return a row, a list of rows, or None to drop the record, which is counted."""
    if not record["highlights"]:
        return None
    return {"prompt": record["article"] + "\n\nTL;DR:", "completion": " " + record["highlights"]}
