"""A ballot's folder: the page and the sheets that people vote in, and the ledger of their votes."""

import csv
import io
import json
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Container, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import openpyxl
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment
from openpyxl.worksheet.datavalidation import DataValidation

from experiments._internal import files
from experiments._internal.messages import note

import grpo_signcert as rl
from grpo_signcert import Record, hash_file, read_jsonl, require, write_jsonl

# ---- One offline page and two kinds of sheet. None of them tells which model wrote what ----


_CELL_LIMIT = 32_767  # characters, in Excel


def _turns(prompt: rl.Prompt) -> list[Record]:
    if isinstance(prompt, str):
        return [{"role": "prompt", "content": prompt}]
    calls = [json.dumps(turn["tool_calls"]) if turn.get("tool_calls") else "" for turn in prompt]
    return [{"role": turn["role"], "content": turn["content"] + call} for turn, call in zip(prompt, calls, strict=True)]


def _rows(pairs: list[Record], criteria: str | None) -> list[list[str]]:
    explanation = {"better means": criteria} if criteria else {}
    rows = [["id", "prompt", "a", "b", "vote", *explanation]]
    for pair in pairs:
        prompt = pair["prompt"]
        if not isinstance(prompt, str):
            prompt = "\n".join(f"{turn['role']}: {turn['content']}" for turn in _turns(prompt))
        rows.append([pair["id"], prompt, pair["a"], pair["b"], "", *explanation.values()])
    return rows


def _inert(text: str) -> str:
    """A spreadsheet runs what begins like a formula, and may begin a cell at any separator or line break."""
    text = re.sub(r"""(?<=[;\t\r\n])(?=[ "]*[-+=@])""", "'", text)
    return text if text.strip()[:1].isalpha() or not text.strip() else f"'{text}"


def _as_csv(rows: list[list[str]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(_inert, row) for row in rows)
    return "\ufeff" + text.getvalue()  # the mark by which Excel knows UTF-8


def _as_workbook(rows: list[list[str]]) -> bytes:
    workbook = openpyxl.Workbook()
    sheet = workbook.active
    for line, row in enumerate(rows, 1):
        for column, text in enumerate(row, 1):
            cell = sheet.cell(line, column, ILLEGAL_CHARACTERS_RE.sub("\ufffd", text.encode(errors="replace").decode()))
            cell.data_type = "s"  # text, whatever it begins with
            cell.alignment = Alignment(wrap_text=True, vertical="top")
    if count := sum(len(text) > _CELL_LIMIT for row in rows for text in row):
        note(f"ballot.xlsx shows only the first {_CELL_LIMIT:,} characters of {count} texts; ballot.html shows all")
    for letter, width in zip("ABCDEF", (13, 50, 50, 50, 8, 30), strict=True):
        sheet.column_dimensions[letter].width = width
    sheet.add_data_validation(DataValidation("list", '"A,B,tie"', sqref=f"E2:E{len(rows)}"))
    sheet.freeze_panes = "A2"
    content = io.BytesIO()
    workbook.save(content)
    return content.getvalue()


def write_ballot(folder: Path, pairs: list[Record], store: str, criteria: str | None = None, counted: int = 0) -> None:
    """`store` names the place in the browser that keeps the votes. `counted` votes have been read so far."""
    shown = [{"id": pair["id"], "turns": _turns(pair["prompt"]), "a": pair["a"], "b": pair["b"]} for pair in pairs]
    data = json.dumps({"store": f"signcert-{store}", "pairs": shown, "criteria": criteria, "counted": counted})
    page = files.template(Path(__file__).with_name("ballot.html"))
    files.write(folder / "ballot.html", page.replace("BALLOT", data.replace("<", "\\u003c")))
    rows = _rows(pairs, criteria)
    files.write(folder / "ballot.csv", _as_csv(rows))
    files.write(folder / "ballot.xlsx", _as_workbook(rows))


# ---- Read votes from a sheet, however it was saved. What cannot be read is named, and never guessed ----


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
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text).lower()))  # a Mac spells ë in two parts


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


# ---- The ledger of a ballot's folder, which keeps every vote that was ever read there ----


_OTHER_SPREADSHEETS = (".xls", ".xlsm", ".ods", ".numbers")


class Ledger:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.readings = read_jsonl(folder / "ledger.jsonl")
        self.problems: list[str] = []

    def _save(self) -> None:
        write_jsonl(self.folder / "ledger.jsonl", self.readings)

    def _latest(self) -> dict[tuple[str, str], Record]:
        """Each voter's latest vote on each pair. Of two with one time, the one that was read later counts."""
        votes = [vote for reading in self.readings for vote in reading["votes"] if not vote.get("withdrawn")]
        return {(vote["pair"], vote["voter"]): vote for vote in sorted(votes, key=lambda vote: vote["time"])}

    def shares(self) -> dict[str, list[float]]:
        """For each pair, the share of each vote that goes to response A."""
        shares = defaultdict(list)
        for vote in self._latest().values():
            if vote["vote"] in SHARES:
                shares[vote["pair"]].append(SHARES[vote["vote"]])
        return dict(shares)

    def read_folder(self, known: Container[str]) -> None:
        """Add the files that are new or have changed. `known` holds the ids of all the folder's ballots."""
        self.problems = []
        paths = [path for path in sorted(self.folder.iterdir()) if path.is_file() and path.name[0] not in ".~"]
        digests = {path.name: hash_file(path) for path in paths if path.suffix.lower() in SHEETS}
        for path in paths:
            if path.name in digests:
                self._read_file(path, known, digests)
            elif path.suffix.lower() in _OTHER_SPREADSHEETS or path.name.lower().startswith("votes"):
                self.problems.append(f"{path} is not read; save it as CSV or XLSX")

    def _read_file(self, path: Path, known: Container[str], digests: dict[str, str]) -> None:
        sheet = read_sheet(path, known)
        self.problems += sheet.problems
        if not (sheet.votes or sheet.problems or files.is_ours(path)):
            print(f"{path} holds no votes")
        same_content = [reading for reading in self.readings if reading["digest"] == digests[path.name]]
        last_of_name = [reading for reading in self.readings if reading["file"] == path.name][-1:]
        if not sheet.votes or any(reading in same_content for reading in last_of_name):
            return
        for reading in same_content:
            if digests.get(reading["file"]) != reading["digest"]:  # it was renamed, perhaps to name its voter
                if _cast(reading["votes"]) == _cast(sheet.votes):
                    reading["file"] = path.name
                    self._save()
                    return
                for vote in reading["votes"]:
                    vote["withdrawn"] = True

        before = self._latest()
        number = len(self.readings) + 1
        self.readings.append({"number": number, "file": path.name, "digest": digests[path.name], "votes": sheet.votes})
        self._save()
        voters = ", ".join(sorted({vote["voter"] for vote in sheet.votes}))
        print(f"reading {number}: {len(sheet.votes)} votes from {path}, by {voters}")
        self._tell_of_changes(before, sheet.votes)

    def _tell_of_changes(self, before: dict[tuple[str, str], Record], votes: list[Record]) -> None:
        changed = [vote for vote in votes if before.get((vote["pair"], vote["voter"]), vote)["vote"] != vote["vote"]]
        if changed:
            pairs = ", ".join(vote["pair"] for vote in changed[:5])
            print(f"  {len(changed)} differ from another vote of the same voter, and the later one counts: {pairs}")
        if any(vote["voter"] == UNNAMED for vote in changed):
            print("  if the files are from different people, put a name in each file's name, as in votes-NAME.csv")

    def withdraw(self, name: str) -> None:
        """Stop counting a reading, which is given by its number, or by its file's name for that file's last one."""
        found = [reading for reading in self.readings if Path(name).name in (reading["file"], str(reading["number"]))]
        listing = ", ".join(f"{reading['number']} ({reading['file']})" for reading in self.readings) or "none"
        require(found, f"--withdraw {name}: no such file was read in {self.folder}. Its readings are: {listing}")
        pairs = {vote["pair"] for vote in found[-1]["votes"]}
        for reading in found:  # earlier saves of the same sheet hold the same pairs, and go with it
            if pairs.isdisjoint(vote["pair"] for vote in reading["votes"]):
                print(f"reading {reading['number']} had that name too, but other pairs, so it is left as it is")
                continue
            for vote in reading["votes"]:
                vote["withdrawn"] = True
            print(f"withdrew reading {reading['number']}: {len(reading['votes'])} votes from {reading['file']}")
        self._save()


def _cast(votes: list[Record]) -> list[tuple[str, str]]:
    return [(vote["pair"], vote["voter"]) for vote in votes]
