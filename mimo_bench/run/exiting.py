"""Ends a process that a plugin's threads would keep alive. Both the command and a worker use it."""

import contextlib
import os
import sys
import threading
import time

from mimo_bench.plugin.patches import run_exit_handlers

_GRACE_SECONDS = 2


def exit_despite_threads(status: int) -> None:
    """Give non-daemon threads a moment to finish, and then exit."""

    def watch() -> None:
        time.sleep(_GRACE_SECONDS)
        main = threading.main_thread()
        if any(not each.daemon and each is not main for each in threading.enumerate()):
            run_exit_handlers()
            with contextlib.suppress(Exception):
                sys.stdout.flush()
                sys.stderr.flush()
            os._exit(status)

    threading.Thread(target=watch, daemon=True).start()
