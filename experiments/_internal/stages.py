"""The one way to the stages, and the one list of the plumbing that our tools borrow from them.

A method uses only the names in docs/reference.md. A tool must also read, hash and load just as a stage does, so it
takes those helpers from here, and we keep no sixth copy of them.
"""

import contextlib
import io
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
if str(ROOT) not in sys.path[:1]:
    sys.path.insert(0, str(ROOT))  # the stages are scripts, and belong to no package

import eval as evaluation
import gen_prefs
import grpo_signcert as rl
import sft
import train_rm

# isort: off
from grpo_signcert import Record, explained, read_jsonl, require, stable_hash, write_jsonl

# To check a plan, and to stop as a stage does
from grpo_signcert import FREE_FLAGS, check_flags, flag, function_scores, is_function, load_function, stop_now

# To know a run and its files
from grpo_signcert import CHECKPOINTS, COPIED, RULES, files_in, first_record, matching, remove
from grpo_signcert import fingerprint, hash_file, python_files

# To prepare data, and to hold out the same prompts
from grpo_signcert import Records, converted, load_rows, loading, numbered, prepared, read_file
from grpo_signcert import CHAT_IN_TEXT, KNOWN_COLUMNS, MESSAGE_FIELDS, as_chat, as_reply, column_name
from grpo_signcert import prompt_key, split_kind, split_named, split_rows

# To give a model the same tokens
from grpo_signcert import cut_end, cut_middle, encode_prompt, encode_prompts, encode_reply
from grpo_signcert import has_markers, lost_roles, reply_frame, show_example

# To run a model, a gold or a step outside a stage
from eval import Classifier, Gold, Judge, map_saved, sample_groups
from grpo_signcert import batch_at, load_config, load_weights, timed
from train_rm import load_model
# isort: on

# The flags that change no result. The stages let --convert change too, but only because they compare the rows it gives.
HARMLESS_FLAGS = FREE_FLAGS - {"convert"}

# For each part of a preset, its script and that script's flags.
PARTS = {"sft.py": "sft", "gen_prefs.py": "prefs", "train_rm.py": "rm", "eval.py": "evaluation"}
ARGS: dict[str, type] = {
    "sft": sft.Args,
    "prefs": gen_prefs.Args,
    "rm": train_rm.Args,
    "rl": rl.Args,
    "evaluation": evaluation.Args,
}


def note(text: str) -> None:
    """On stderr, since the output of a dry run is a shell script."""
    print(f"note: {text}", file=sys.stderr)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without the stages' messages."""
    with contextlib.redirect_stdout(io.StringIO()):
        yield
