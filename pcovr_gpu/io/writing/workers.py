"""Worker processes that cannot outlive the command, even if it is killed."""

import os
import threading
import time
from contextlib import suppress

import psutil
from joblib import Parallel

# A worker checks this often whether its command still runs. The worker must have ended before a new
# command starts to write to the same file.
_POLL_SECONDS = 0.1


def worker_processes(n_processes: int) -> Parallel:
    """A pool that yields its results in order. With -1, it has a process for each core."""
    return Parallel(
        n_processes, return_as="generator", initializer=_end_with_command, initargs=(os.getpid(),)
    )


def _end_with_command(command_pid: int) -> None:
    """In a worker, start a thread that ends the worker when the command's process has ended."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            command = psutil.Process(command_pid)
            while command.is_running() and command.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
