"""Stands in for this package when a script is run by its path: Python then searches this folder, and not its parent."""

from pathlib import Path

__path__ = [str(Path(__file__).resolve().parent)]
