"""One offline page and two kinds of sheet to vote in. None of them tells which model wrote what."""

import csv
import io
import json
import re
from pathlib import Path

import openpyxl
from openpyxl.styles import Alignment
from openpyxl.worksheet.datavalidation import DataValidation

from experiments._internal import files
from experiments._internal.messages import note

import grpo_signcert as rl
from grpo_signcert import Record

_NOT_XML = "[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]"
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
            cell = sheet.cell(line, column, re.sub(_NOT_XML, "\ufffd", text))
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


def write_ballot(folder: Path, pairs: list[Record], criteria: str | None = None, first: int = 0) -> None:
    """The page has all the folder's pairs, so that any vote can be corrected. The sheets begin at `first`."""
    shown = [{"id": pair["id"], "turns": _turns(pair["prompt"]), "a": pair["a"], "b": pair["b"]} for pair in pairs]
    data: Record = {
        "store": f"signcert-{pairs[0]['id']}",
        "pairs": [x for x in shown if x["a"] != x["b"]],
        "criteria": criteria,
    }
    data["first"] = sum(pair["a"] != pair["b"] for pair in pairs[:first])
    page = files.template(Path(__file__).with_name("ballot.html"))
    files.write(folder / "ballot.html", page.replace("BALLOT", json.dumps(data).replace("<", "\\u003c")))
    rows = _rows([pair for pair in pairs[first:] if pair["a"] != pair["b"]], criteria)
    files.write(folder / "ballot.csv", _as_csv(rows))
    files.write(folder / "ballot.xlsx", _as_workbook(rows))
