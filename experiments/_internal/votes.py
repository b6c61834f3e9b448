"""Read votes from CSV files, however a spreadsheet saved them. What cannot be read is named, and never guessed."""

import csv
import io
import json
from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass, field
from pathlib import Path

SHARES = {"a": 1.0, "b": 0.0, "tie": 0.5}  # of the vote, that go to response A


@dataclass
class Votes:
    by_pair: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    problems: list[str] = field(default_factory=list)


def _plain(cell: str) -> str:
    return cell.strip().strip("\"'\ufeff\u200b").strip().lower()


def _table(path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header, wherever a sort has put it, and the other rows with their lines."""
    content = path.read_bytes()
    text = content.decode(json.detect_encoding(content), errors="replace")  # ids and votes are ASCII in any code page
    csv.field_size_limit(2**31 - 1)
    cause = "it has no header with the columns id and vote"
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, list(map(_plain, row))) for row in reader]
        except csv.Error as error:
            cause = str(error)
            continue
        header = next((row for _, row in rows if row.count("id") == row.count("vote") == 1), None)
        if header:
            return header, [(line, row) for line, row in rows if row != header and any(row)]
    raise ValueError(cause)


def read_file(path: Path, known: Container[str], votes: Votes) -> None:
    try:
        header, rows = _table(path)
    except (ValueError, OSError) as error:
        votes.problems.append(f"{path} is not read: {error}. Save it as CSV, with the ballot's header")
        return
    for line, row in rows:
        cells = dict(zip(header, row, strict=False))
        pair, vote = cells.get("id", ""), cells.get("vote", "")
        place = f"{path}, line {line}"
        hidden = [word for cell in row for word in cell.replace(",", " ").replace(";", " ").split() if word in known]
        if any(row[len(header) :]) or set(hidden) - {pair}:
            votes.problems.append(f"{place}: the cells do not line up with the header; look for a stray quote")
        elif not pair and vote not in SHARES:  # a title or a note
            continue
        elif vote and pair not in known:
            votes.problems.append(f"{place}: {pair[:20]!r} is not on a ballot of this folder")
        elif vote and vote not in SHARES:
            votes.problems.append(f"{place}: the vote {vote[:20]!r} is not A, B or tie")
        elif vote:
            votes.by_pair[pair].append(SHARES[vote])


def read_votes(folder: Path, known: Container[str]) -> Votes:
    """From every votes*.csv. `known` holds the ids of all the folder's ballots."""
    votes = Votes()
    for path in sorted(path for path in folder.iterdir() if path.name.lower().startswith("votes")):
        if path.suffix.lower() in (".csv", ".tsv", ".txt"):
            read_file(path, known, votes)
        else:
            votes.problems.append(f"{path} is not read; save it as CSV")
    return votes
