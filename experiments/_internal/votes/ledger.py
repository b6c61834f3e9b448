"""Read votes from sheets, however they were saved, into a ledger that keeps what each voter last meant.

A row that was read before is nothing new. A row that has changed in its sheet, or was cleared there, is a new vote.
"""

import csv
import io
import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Container, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import openpyxl

from experiments._internal import files

from grpo_signcert import Record, hash_file, read_jsonl, require, write_jsonl

SHARES = {"a": 1.0, "b": 0.0, "tie": 0.5}  # of the vote, that go to response A
UNDONE = "undone"  # a vote that was cleared
UNNAMED = "unnamed"
SHEETS = (".csv", ".tsv", ".txt", ".xlsx")

_OTHER_SPREADSHEETS = (".xls", ".xlsm", ".ods", ".numbers")
_NOT_A_NAME = r"\d{14}|\(\d+\)|(kept|from-ballot)-\d+|\b(votes?|ballot|copy( of| \d+)?)\b"
_FILLED_IN_PLACE = r"ballot(-kept-\d+)?\.\w+"

_Rows = list[tuple[int, list[str]]]  # each with its line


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
    """Its letters, marks and digits. A Mac spells ë in two parts."""
    text = unicodedata.normalize("NFKC", text).lower()
    return " ".join("".join(c if unicodedata.category(c)[0] in "LMN" else " " for c in text).split())


def _stamp(cell: str) -> str:
    """When the page took a vote. A row that was typed has no such time."""
    with suppress(ValueError):
        return datetime.fromisoformat(cell.upper()).astimezone(UTC).isoformat(timespec="milliseconds")
    return ""


def read_sheet(path: Path, known: Container[str], owner: str) -> tuple[list[Record], list[str]]:
    """Its cells for votes, even empty ones, and what cannot be read. A row that names no voter is the owner's."""
    try:
        header, rows = _table(path)
    except Exception as error:  # a damaged workbook raises errors of many kinds
        return [], [f"{path} is not read: {error}. If it holds votes, save it as CSV with the ballot's header"]
    found: dict[tuple[str, str], Record] = {}
    problems = []
    for line, row in rows:
        cells = dict(zip(header, row, strict=False))
        pair, place = cells.get("id", ""), f"{path}, line {line}"
        hidden = [word for cell in row for word in re.split(r"[\s,;]", cell) if word in known]
        if any(row[len(header) :]) or set(hidden) - {pair}:
            problems.append(f"{place}: the cells do not line up with the header; look for a stray quote")
            continue
        for column in _vote_columns(header):
            vote = cells.get(column) or UNDONE
            voter = _name(column.partition("vote by ")[2] or cells.get("voter", "")) or owner
            has_voted = found.get((pair, voter), {}).get("vote") in SHARES
            if pair not in known:
                problems += [f"{place}: {pair[:20]!r} is not on a ballot of this folder"] * (vote in SHARES)
            elif vote not in (*SHARES, UNDONE):
                problems.append(f"{place}: the vote {vote[:20]!r} is not A, B or tie")
            elif has_voted and vote in SHARES:
                problems.append(f"{place}: whose second vote on {pair} is this? Name each voter in a column 'voter'")
            elif not has_voted:
                found[pair, voter] = {
                    "pair": pair,
                    "voter": voter,
                    "vote": vote,
                    "stamp": _stamp(cells.get("time", "")),
                }
                found[pair, voter]["is_edited"] = cells.get("as saved", vote) != vote
    for at, name in enumerate(header):
        values = {row[at] for _, row in rows if row[at:] and row[at]}
        if values and values <= SHARES.keys() and name not in ("a", "b", "voter", "as saved", *_vote_columns(header)):
            problems.append(f"{path}: the column {name!r} is not read; to count it, call it {'vote by ' + name!r}")
    return list(found.values()), problems


def _cells(readings: list[Record]) -> dict[tuple[str, str], Record]:
    """What a sheet last said about each pair and voter. An older ledger has only its votes."""
    return {(x["pair"], x["voter"]): x for reading in readings for x in reading.get("cells") or reading["votes"]}


def _stamp_of(vote: Record) -> tuple[str, str]:
    return vote["pair"], vote["stamp" if "stamp" in vote else "time"]


class Ledger:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.readings = read_jsonl(folder / "ledger.jsonl")  # one for each version of each sheet
        self.problems: list[str] = []

    def votes(self) -> list[Record]:
        return [vote for reading in self.readings for vote in reading["votes"]]

    def counted(self) -> list[Record]:
        """Each voter's latest vote on each pair. Of two with one time, the one that was read later counts."""
        in_order = sorted((vote for vote in self.votes() if not vote.get("withdrawn")), key=lambda vote: vote["time"])
        latest = {(vote["pair"], vote["voter"]): vote for vote in in_order}
        return [vote for vote in latest.values() if vote["vote"] in SHARES]

    def shares(self) -> dict[str, list[float]]:
        """For each pair, the share of each vote that goes to response A."""
        shares = defaultdict(list)
        for vote in self.counted():
            shares[vote["pair"]].append(SHARES[vote["vote"]])
        return dict(shares)

    def _readings_of(self, name: str) -> list[Record]:
        return [reading for reading in self.readings if reading["file"] == name]

    def follow_renames(self) -> dict[str, str]:
        """A sheet is known by its content when its name changes. Returns the hash of each sheet in the folder."""
        paths = [path for path in sorted(self.folder.glob("[!.~]*.*")) if path.suffix.lower() in SHEETS]
        digests = {path.name: hash_file(path) for path in paths if path.is_file() and not _is_blank(path)}
        last = {reading["file"]: reading["digest"] for reading in self.readings}
        for old, digest in last.items():
            names = [name for name in digests if digests[name] == digest and not self._readings_of(name)]
            for reading in self._readings_of(old) if names and digests.get(old) != digest else ():
                reading["file"] = names[0]
                if reading.get("owner", _owner_of(old)) == UNNAMED:  # a name never moves another's votes
                    reading["owner"] = _owner_of(names[0])
                    for vote in [*reading["votes"], *reading.get("cells", ())]:
                        vote["voter"] = reading["owner"] if vote["voter"] == UNNAMED else vote["voter"]
        if self.readings:
            write_jsonl(self.folder / "ledger.jsonl", self.readings)
        return digests

    def read_folder(self, known: Container[str]) -> None:
        """Add the files that are new or have changed. `known` holds the ids of all the folder's ballots."""
        unread = [x for x in self.folder.glob("[!.~]*") if x.suffix.lower() in _OTHER_SPREADSHEETS]
        unread += [x for x in self.folder.glob("[vV]otes*") if x.suffix.lower() not in (*SHEETS, *_OTHER_SPREADSHEETS)]
        self.problems = [f"{path} is not read; save it as CSV or XLSX" for path in sorted(unread) if path.is_file()]
        for name, digest in self.follow_renames().items():
            earlier = self._readings_of(name)
            owner = earlier[-1].get("owner", _owner_of(name)) if earlier else _owner_of(name)
            cells, problems = read_sheet(self.folder / name, known, owner)
            self.problems += problems
            if not earlier or earlier[-1]["digest"] != digest:
                self._add({"file": name, "digest": digest, "owner": owner, "cells": cells}, earlier)
            elif any(vote.get("withdrawn") for reading in earlier for vote in reading["votes"]):
                print(f"{self.folder / name} was withdrawn, so only the rows that you change in it will count")

    def _add(self, reading: Record, earlier: list[Record]) -> None:
        path = self.folder / reading["file"]
        saved_at = datetime.fromtimestamp(path.stat().st_mtime, UTC).isoformat(timespec="milliseconds")
        before = _cells(earlier or [other for other in self.readings if other["digest"] == reading["digest"]])
        stamps = set(map(_stamp_of, self.votes()))
        votes = []
        for cell in reading["cells"]:
            old = before.get((cell["pair"], cell["voter"]))
            if cell["stamp"] and _stamp_of(cell) not in stamps and not cell["is_edited"]:
                votes.append(cell | {"time": cell["stamp"]})
            elif (
                cell["vote"] != old["vote"]
                if old
                else cell["is_edited"] or not (cell["stamp"] or cell["vote"] == UNDONE)
            ):
                votes.append(cell | {"time": max(saved_at, cell["stamp"])})
        if rival := self._unnamed_rival(path.name, votes):
            remedy = "Rename each to votes-NAME, and add (2) to the name of one person's second file"
            self.problems.append(
                f"{path} is not read: it disagrees with {rival}, and neither names its voter. {remedy}"
            )
        elif votes or earlier or stamps & set(map(_stamp_of, reading["cells"])):
            self.readings.append({"number": len(self.readings) + 1, **reading, "votes": votes})
            write_jsonl(self.folder / "ledger.jsonl", self.readings)
            cleared = sum(vote["vote"] == UNDONE for vote in votes)
            print(f"reading {len(self.readings)}: {path} has {len(votes) - cleared} new votes, and clears {cleared}")
        elif reading["cells"]:
            print(f"{path} holds no new votes")

    def _unnamed_rival(self, name: str, votes: list[Record]) -> str | None:
        """Another sheet that these votes might correct, or that might be another person's."""
        ours = {vote["pair"]: vote["vote"] for vote in votes if vote["voter"] == UNNAMED}
        theirs = [x for x in self.counted() if x["voter"] == UNNAMED and ours.get(x["pair"], x["vote"]) != x["vote"]]
        for other in {reading["file"] for reading in self.readings if any(x in reading["votes"] for x in theirs)}:
            if other != name and not all(re.fullmatch(_FILLED_IN_PLACE, one) for one in (name, other)):
                return other
        return None

    def withdraw(self, name: str) -> None:
        """Stop counting all that a sheet has held, or one reading that is given by its number."""
        found = [reading for reading in self.readings if Path(name).name in (reading["file"], str(reading["number"]))]
        listing = ", ".join(f"{reading['number']} ({reading['file']})" for reading in self.readings) or "none"
        require(found, f"--withdraw {name}: no such file was read in {self.folder}. Its readings are: {listing}")
        stamps = {
            _stamp_of(cell) for cell in _cells(found).values() if cell.get("stamp")
        }  # earlier saves hold them too
        votes = [vote for reading in found for vote in reading["votes"]]
        before = len(self.counted())
        for vote in votes + [vote for vote in self.votes() if _stamp_of(vote) in stamps]:
            vote["withdrawn"] = True
        write_jsonl(self.folder / "ledger.jsonl", self.readings)
        print(f"withdrew {name}: {before} votes counted before, and {len(self.counted())} do now")


def _owner_of(name: str) -> str:
    """What is left of a file's name without the words that browsers, spreadsheets and we ourselves put there."""
    return _name(re.sub(_NOT_A_NAME, " ", Path(name).stem.lower().replace("_", "-"))) or UNNAMED


def _is_blank(path: Path) -> bool:
    return path.stem == "ballot" and files.is_ours(path)
