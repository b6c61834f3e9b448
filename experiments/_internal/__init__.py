"""Code that several scripts share. It may change in any release, and it imports only itself and the stages."""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
if str(ROOT) not in sys.path[:1]:
    sys.path.insert(0, str(ROOT))  # the stages are scripts, and belong to no package
