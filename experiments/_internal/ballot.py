"""Write a blind ballot, as one offline page and as two kinds of sheet. None of them tells which model wrote what."""

import csv
import io
import json
import re
from pathlib import Path

import openpyxl
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment
from openpyxl.worksheet.datavalidation import DataValidation

from experiments._internal import files
from experiments._internal.stages import Record, note, rl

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
    page = Path(__file__).with_name("ballot.html").read_text(encoding="utf-8")
    files.write(folder / "ballot.html", page.replace("BALLOT", data.replace("<", "\\u003c")))
    rows = _rows(pairs, criteria)
    files.write(folder / "ballot.csv", _as_csv(rows))
    files.write(folder / "ballot.xlsx", _as_workbook(rows))
