"""Record our scripts as released, so that the pipeline can tell a user's edits from a new release.

python .ci/release.py            record, before each commit to main that changes a script
python .ci/release.py --check    change nothing, and fail if the record is out of date
"""

import json
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from experiments._internal.pipeline import code, job, methods  # noqa: E402
from experiments._internal.table import STAGES  # noqa: E402

scripts = {stage.script for stage in STAGES} | {method.script for method in methods.ours().values()}
scripts |= {job.TASK, job.REVIEWS_TASK, job.CALIBRATE}
text = json.dumps({script: code.tree_hash(ROOT / script) for script in sorted(scripts)}, indent=1) + "\n"
if sys.argv[1:] != ["--check"]:
    code.HASHES.write_text(text)
elif code.HASHES.read_text() != text:
    sys.exit("error: a script has changed; run python .ci/release.py, and raise code.RELEASED if its results have too")
