"""The ledger of a ballot's folder, which keeps every vote that was ever read there.

A line of ledger.jsonl is one reading of one file: its number, the file's name and hash, and its votes, each with its
pair, voter and time. A vote that is withdrawn stays there, and is marked.
"""

from collections import defaultdict
from collections.abc import Container
from pathlib import Path

from experiments._internal import files
from experiments._internal.stages import Record, read_jsonl, require, write_jsonl
from experiments._internal.votes import SHARES, SHEETS, UNNAMED, read_sheet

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
        digests = {path.name: files.digest(path) for path in paths if path.suffix.lower() in SHEETS}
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
