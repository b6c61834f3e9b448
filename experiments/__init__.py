"""What composes or studies the stages. No stage imports from here. README.md lists the scripts."""

import sys
from pathlib import Path

if __name__ != "experiments":  # installed as signcert.experiments, whose modules still import `experiments`
    sys.path.append(str(Path(__file__).resolve().parents[1]))
