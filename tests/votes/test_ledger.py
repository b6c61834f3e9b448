"""Random sequences of vote, save, edit, rename and withdraw, against a plain record of what each voter meant."""

import os
import random
from datetime import UTC, datetime

import pytest

from experiments._internal.votes.ledger import SHARES, Ledger

PAIRS = ["v1", "v2", "v3"]


class People:
    def __init__(self, folder, seed):
        self.folder, self.rng, self.now = folder, random.Random(seed), 1_700_000_000
        self.browsers = {"ann": {}, "bob": {}}  # for each pair, the page's own row
        self.sheets = {}  # by file: its voter, and for each pair its vote, the page's vote, and the act behind that
        self.acts = []  # all that was ever meant, in order

    def act(self, voter, pair, vote, sheet=None, on=None):
        self.acts.append({"voter": voter, "pair": pair, "vote": vote, "sheet": sheet, "on": on, "is_in": bool(sheet)})
        self.acts[-1]["time"] = datetime.fromtimestamp(self.now, UTC).isoformat()
        return self.acts[-1]

    def write(self, name):
        sheet = self.sheets[name]
        lines = ["id,vote,voter,time,as saved"]
        for pair, (vote, cast) in sheet["rows"].items():
            lines.append(f"{pair},{vote}" + (f",{sheet['voter']},{cast['time']},{cast['vote']}" if cast else ""))
        (self.folder / name).write_text("\n".join([*lines, f"note {sheet['id']}"]))
        os.utime(self.folder / name, (self.now, self.now))

    def vote(self):
        voter, pair = self.rng.choice(["ann", "bob"]), self.rng.choice(PAIRS)
        self.browsers[voter][pair] = self.act(voter, pair, self.rng.choice([*SHARES, "undone"]))

    def save(self):
        voter = self.rng.choice(["ann", "bob"])
        for act in self.browsers[voter].values():
            act["is_in"] = True
        self.add(voter, {pair: (act["vote"], act) for pair, act in self.browsers[voter].items()})

    def blank_sheet(self):
        self.add(self.rng.choice(["ann", "cy"]), dict.fromkeys(PAIRS, ("", None)))
        self.edit(list(self.sheets)[-1])

    def add(self, voter, rows):
        if rows:
            self.sheets[name := f"votes-{voter} ({self.now}).csv"] = {"voter": voter, "rows": rows, "id": self.now}
            self.write(name)

    def edit(self, name):
        sheet = self.sheets[name]
        pair = self.rng.choice(list(sheet["rows"]))
        old, cast = sheet["rows"][pair]
        vote = self.rng.choice([x for x in [*SHARES, ""] if x != old.replace("undone", "")])
        sheet["rows"][pair] = vote, cast
        self.act(sheet["voter"], pair, vote, sheet["id"], cast)
        self.write(name)

    def rename(self, name):
        (self.folder / name).rename(self.folder / f"backup {self.now}.csv")
        self.sheets[f"backup {self.now}.csv"] = self.sheets.pop(name)

    def withdraw(self, name):
        Ledger(self.folder).withdraw(name)
        sheet = self.sheets[name]
        held = [id(cast) for _, cast in sheet["rows"].values() if cast]
        for act in self.acts:
            if act["sheet"] == sheet["id"] or id(act) in held or id(act["on"]) in held:
                act["is_withdrawn"] = True

    def meant(self):
        last = {(x["pair"], x["voter"]): x["vote"] for x in self.acts if x["is_in"] and "is_withdrawn" not in x}
        return {key: vote for key, vote in last.items() if vote in SHARES}


@pytest.mark.parametrize("seed", range(40))
def test_what_counts_is_what_each_voter_last_meant(tmp_path, seed):
    people = People(tmp_path, seed)
    for _ in range(40):
        people.now += 1
        if people.sheets and people.rng.random() < 0.5:
            change = people.rng.choice([people.edit, people.edit, people.rename, people.withdraw])
            change(people.rng.choice(list(people.sheets)))
        else:
            people.rng.choice([people.vote, people.vote, people.save, people.blank_sheet])()
        ledger = Ledger(tmp_path)
        ledger.read_folder(PAIRS)
        assert {(x["pair"], x["voter"]): x["vote"] for x in ledger.counted()} == people.meant() and not ledger.problems


def test_a_vote_that_is_corrected_before_it_is_read_outlasts_the_next_save(tmp_path, capsys):
    row = "id,vote,voter,time,as saved\nv1,{},ann,2020-01-01T10:00Z,a\n"
    for name, vote in (("votes-1.csv", "a"), ("votes-2.csv", "b"), ("votes-3.csv", "a")):
        (tmp_path / name).write_text(row.format(vote))
    ledger = Ledger(tmp_path)
    ledger.read_folder(PAIRS)
    assert ledger.shares() == {"v1": [0]}
    ledger.withdraw("votes-2.csv")
    ledger.read_folder(PAIRS)
    assert ledger.shares() == {} and "votes-2.csv was withdrawn" in capsys.readouterr().out
