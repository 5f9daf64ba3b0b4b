"""Run a command again and again, each time killing it just before one more of its writes.

`python -m tests.cli.killing TEMPLATE TARGET ARGUMENT...` copies the folder TEMPLATE to TARGET/0,
TARGET/1 and so on. In copy k, the command is killed before its write number k. The last copy is
the one in which it ran to the end. Each run is a fork, so that Python starts only once.
"""

import gc
import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

from typer.main import get_command

from pcovr_gpu.cli import app
from pcovr_gpu.cli.commands import results

COMMAND = get_command(app)

# These are Python's audit events for all that changes a folder.
CHANGES = {"os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.link", "os.symlink", "os.truncate"}


def is_write(event, arguments):
    if event == "open":
        path, _, flags = arguments
        return isinstance(path, str | Path) and bool(flags & (os.O_WRONLY | os.O_RDWR))
    return event in CHANGES


def run_until(n_writes, arguments):
    counter = itertools.count()

    def kill_at_write(event, details):
        if is_write(event, details) and next(counter) == n_writes:
            os.kill(os.getpid(), signal.SIGKILL)

    if n_writes is not None:
        sys.addaudithook(kill_at_write)
    return COMMAND.main(arguments, standalone_mode=False) or 0


def main(template, target, *arguments):
    # Pictures would take most of the time, and the report is one write with or without them.
    results.write_report = lambda analysis, path: path.write_text(str(analysis.model))
    tables = []  # They are the same in every run, so they are made once.
    make_tables = results.result_tables
    results.result_tables = lambda run: tables or tables.extend(make_tables(run)) or tables
    os.fsync = lambda descriptor: None  # What a killed process wrote stays without it too.
    os.chdir(shutil.copytree(template, Path(target, "first")))
    run_until(None, list(arguments))  # Then the forks find everything imported.
    os.chdir(target)
    shutil.rmtree("first")
    gc.freeze()  # Otherwise each fork's collector copies all the memory.
    for n_writes in itertools.count():
        copy = shutil.copytree(template, Path(target, str(n_writes)))
        if (child := os.fork()) == 0:
            code = 1
            try:
                os.chdir(copy)
                code = run_until(n_writes, list(arguments))
            finally:
                os._exit(code)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if status != -signal.SIGKILL:
            sys.exit(status)


if __name__ == "__main__":
    main(*sys.argv[1:])
