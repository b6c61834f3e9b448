"""torchrun for the pipeline: it waits for a save after Ctrl-C, and adds no traceback to a stage's own message."""

import os
import signal
import sys

from torch.distributed.elastic.multiprocessing.api import SignalException
from torch.distributed.elastic.multiprocessing.errors import ChildFailedError
from torch.distributed.run import main

if __name__ == "__main__":
    os.environ.setdefault("TORCH_ELASTIC_SHUTDOWN_TIMEOUT", "600")
    try:
        main()
    except SignalException as stop:
        sys.exit(128 + stop.sigval)
    except ChildFailedError as error:
        first = error.get_first_failure()[1].exitcode
        if first in (128 + signal.SIGINT, 128 + signal.SIGTERM):  # another node was asked to stop, and all have saved
            sys.exit(first)
        was_killed = any(failure.exitcode == -signal.SIGKILL for failure in error.failures.values())
        sys.exit(128 + signal.SIGKILL if was_killed else 1)
