"""Ballots, the ledger of votes, and the ranking."""
