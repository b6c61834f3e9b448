"""Read votes from a sheet, however it was saved. What cannot be read is named, and never guessed."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Container, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import openpyxl

from experiments._internal.stages import Record

SHARES = {"a": 1.0, "b": 0.0, "tie": 0.5}  # of the vote, that go to response A
UNDONE = "undone"  # what the page saves for a vote that was taken back
UNNAMED = "unnamed"
SHEETS = (".csv", ".tsv", ".txt", ".xlsx")

_PAGE_TIME = r"(?<!\d)\d{14}(?!\d)"  # in the name of a file that the page saved
_NOT_A_NAME = rf"{_PAGE_TIME}|\(\d+\)|(kept|from-ballot)-\d+|\b(votes?|ballot|copy( of| \d+)?)\b"

_Rows = list[tuple[int, list[str]]]  # each with its line


@dataclass
class Sheet:
    votes: list[Record] = field(default_factory=list)  # each has a pair, a voter, a vote and a time
    problems: list[str] = field(default_factory=list)


def _plain(cell: object) -> str:
    return "" if cell is None else str(cell).strip().strip("\"'\ufeff\u200b").strip().lower()


def _readings(path: Path) -> Iterator[_Rows]:
    """A workbook's sheets, or a text split at each of the usual separators."""
    content = path.read_bytes()
    if path.suffix.lower() == ".xlsx":
        for sheet in openpyxl.load_workbook(io.BytesIO(content), data_only=True):
            yield [(line, list(map(_plain, row))) for line, row in enumerate(sheet.values, 1)]
        return
    text = content.decode(json.detect_encoding(content), errors="replace")  # ids and votes are ASCII in any code page
    csv.field_size_limit(2**31 - 1)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        yield [(reader.line_num, list(map(_plain, row))) for row in reader]


def _vote_columns(header: list[str]) -> list[str]:
    return [name for name in header if name == "vote" or name.startswith("vote by ")]


def _table(path: Path) -> tuple[list[str], _Rows]:
    """The header, wherever a sort has put it, and the other rows."""
    for rows in _readings(path):
        for _, header in rows:
            columns = _vote_columns(header)
            if header.count("id") == 1 and columns and len(set(columns)) == len(columns):
                return header, [(line, row) for line, row in rows if row != header and any(row)]
    raise ValueError("it has no header with the columns id and vote")


def _name(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", text.lower()))


def _voter_of(path: Path) -> str:
    """What is left of a file's name without the words that browsers, spreadsheets and we ourselves put there."""
    return _name(re.sub(_NOT_A_NAME, " ", path.stem.lower().replace("_", "-"))) or UNNAMED


def _time(cell: str, path: Path) -> str:
    """When a vote was cast or, failing that, when its file was saved."""
    moment = datetime.fromtimestamp(path.stat().st_mtime, UTC)
    with suppress(ValueError, IndexError):
        moment = datetime.strptime(re.findall(_PAGE_TIME, path.stem)[0], "%Y%m%d%H%M%S").replace(tzinfo=UTC)
    with suppress(ValueError):
        moment = datetime.fromisoformat(cell.upper()).astimezone(UTC)
    return moment.isoformat(timespec="milliseconds")


def _unread_columns(header: list[str], rows: _Rows) -> list[str]:
    """Those that hold nothing but votes, under a name that does not say so."""
    found = []
    for at, name in enumerate(header):
        cells = {row[at] for _, row in rows if row[at:] and row[at]}
        if cells and cells <= SHARES.keys() and name not in ("a", "b", "voter", *_vote_columns(header)):
            found.append(name)
    return found


def read_sheet(path: Path, known: Container[str]) -> Sheet:
    """`known` holds the ids of all the folder's ballots."""
    try:
        header, rows = _table(path)
    except Exception as error:  # a damaged workbook raises errors of many kinds
        return Sheet([], [f"{path} is not read: {error}. If it holds votes, save it as CSV with the ballot's header"])
    sheet = Sheet()
    seen: Counter[tuple[str, str]] = Counter()
    for line, row in rows:
        cells = dict(zip(header, row, strict=False))
        pair = cells.get("id", "")
        place = f"{path}, line {line}"
        hidden = [word for cell in row for word in re.split(r"[\s,;]", cell) if word in known]
        if any(row[len(header) :]) or set(hidden) - {pair}:
            sheet.problems.append(f"{place}: the cells do not line up with the header; look for a stray quote")
            continue
        for column in _vote_columns(header):
            vote = cells.get(column, "")
            if not vote or (not pair and vote not in SHARES):  # no vote yet, or a title or a note
                continue
            if pair not in known:
                sheet.problems.append(f"{place}: {pair[:20]!r} is not on a ballot of this folder")
            elif vote not in (*SHARES, UNDONE):
                sheet.problems.append(f"{place}: the vote {vote[:20]!r} is not A, B or tie")
            else:
                named = _name(column.partition("vote by ")[2] or cells.get("voter", ""))
                voter = named or _voter_of(path)
                seen[pair, voter] += 1
                if seen[pair, voter] > 1 and not named:  # several people's sheets, pasted into one
                    voter += f" {seen[pair, voter]}"
                time = _time(cells.get("time", ""), path)
                sheet.votes.append({"pair": pair, "voter": voter, "vote": vote, "time": time})
    for name in _unread_columns(header, rows):
        sheet.problems.append(f"{path}: the column {name!r} is not read; to count it, call it {'vote by ' + name!r}")
    return sheet
