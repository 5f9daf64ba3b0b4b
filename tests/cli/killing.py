"""Collect what a command would leave on the disk if it were killed just before each of its writes.

`python -m tests.cli.killing TEMPLATE TARGET ARGUMENT...` runs the command in a copy of the folder
TEMPLATE. TARGET/k is that folder just before write number k, and the last is the finished run's.

A kill leaves the files exactly as they are, so one run that copies its folder before every write
gives all these states. The few that the test resumes come from runs that really are killed, since
a pack resumes only where it began. Each run is a fork, so that Python starts only once.
"""

import gc
import itertools
import os
import shutil
import signal
import sys
import traceback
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


def to_resume(folders):
    """Choose about five of the folders, evenly spaced."""
    return folders[:: len(folders) // 4]


def copy_exactly(source, target):
    """Copy a folder with its times, its symbolic links and the hard links within it."""
    copy_of_inode = {}

    def copy_file(file, copy):
        inode = os.stat(file).st_ino
        if inode in copy_of_inode:
            os.link(copy_of_inode[inode], copy)
        else:
            copy_of_inode[inode] = shutil.copy2(file, copy)

    return shutil.copytree(source, target, symlinks=True, copy_function=copy_file)


def run_in_fork(folder, arguments, before_write):
    """Run the command in `folder`, and return its exit code.

    `before_write` is called with the number of each write. Its own writes do not count.
    """
    if (child := os.fork()) != 0:
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    counter, is_in_hook = itertools.count(), False

    def hook(event, details):
        nonlocal is_in_hook
        if not is_in_hook and is_write(event, details):
            is_in_hook = True
            try:
                before_write(next(counter))
            except BaseException:  # The command might take this error for its own, and go on.
                traceback.print_exc()
                os._exit(1)
            is_in_hook = False

    code = 1
    try:
        os.chdir(folder)
        sys.addaudithook(hook)
        code = COMMAND.main(list(arguments), standalone_mode=False) or 0
    finally:
        os._exit(code)


def replace_by_killed_run(folder, template, arguments):
    """Make `folder` anew by killing the command before the write whose number is its name."""

    def kill(number):
        if number == int(folder.name):
            os.kill(os.getpid(), signal.SIGKILL)

    n_entries = len(list(folder.rglob("*")))  # Names may be random, so they are only counted.
    shutil.rmtree(folder)
    copy_exactly(template, folder)
    assert run_in_fork(folder, arguments, kill) == -signal.SIGKILL
    assert len(list(folder.rglob("*"))) == n_entries


def main(template, target, *arguments):
    # Pictures would take most of the time, and the report is one write with or without them.
    results.write_report = lambda analysis, path: path.write_text(str(analysis.model))
    tables = []  # They are the same in every run, so they are made once.
    make_tables = results.result_tables
    results.result_tables = lambda run: tables or tables.extend(make_tables(run)) or tables
    os.fsync = lambda descriptor: None  # What a killed process wrote stays without it too.
    target = Path(target)
    running = target / "running"
    os.chdir(copy_exactly(template, running))
    COMMAND.main(list(arguments), standalone_mode=False)  # Then the forks find everything imported.
    os.chdir(target)
    shutil.rmtree(running)
    gc.freeze()  # Otherwise each fork's collector copies all the memory.

    copy_exactly(template, running)
    assert run_in_fork(running, arguments, lambda k: copy_exactly(running, target / str(k))) == 0
    folders = [target / str(k) for k in range(len(list(target.iterdir())))]
    running.rename(folders[-1])
    for folder in to_resume(folders):
        if folder != folders[-1]:
            replace_by_killed_run(folder, template, arguments)


if __name__ == "__main__":
    main(*sys.argv[1:])
