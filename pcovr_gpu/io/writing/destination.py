"""Write a command's files to `--out`: lock it, fill a hidden folder, and swap the files in."""

import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import xxhash

from pcovr_gpu.io.writing.locks import LOCK_PREFIX, locked_folder
from pcovr_gpu.io.writing.ownership import (
    RECORD,
    Outputs,
    read_record,
    replaceable_files,
    write_record,
)
from pcovr_gpu.io.writing.swap import NEW, settle, shows_new_files, swap_in

# A run prepares its files in a hidden staging folder, whose name starts like this.
_STAGING_PREFIX = ".pcovr-work"
# This matches a lock or a staging folder. Runs that share a folder add a suffix, which is group 1.
_LOCK_OR_STAGING = re.compile(rf"(?:{LOCK_PREFIX}|{_STAGING_PREFIX})(-[0-9a-f]{{16}})?")
_SCRATCH_OF_EARLIER_RELEASES = re.compile(r"\.pcovr-[a-z0-9_]{8}")


@dataclass(eq=False)
class Destination:
    """A folder that this run has locked. Write the files into `scratch`, and then `commit`."""

    folder: Path
    staging: Path  # This hidden folder holds `scratch`, and the earlier files during the swap.
    outputs: Outputs
    inputs: Callable[[], Iterable[Path]]  # It lists the run's inputs, which must not be replaced.
    overwrite: bool
    has_saved_elsewhere: bool = False

    @property
    def scratch(self) -> Path:
        """The hidden folder into which the run writes its new files."""
        return self.staging / NEW

    def replaceable(self) -> list[str]:
        """The names of the earlier run's files. Raise if another file is in the way."""
        return replaceable_files(self.folder, self.outputs, self.inputs, overwrite=self.overwrite)

    def commit(self) -> None:
        """Put the files of `scratch` in place of the earlier run's."""
        replaced = self.replaceable()  # The user may have added or changed a file meanwhile.
        for path in self.scratch.iterdir():
            if os.path.lexists(self.folder / path.name) and path.name not in replaced:
                raise FileExistsError(f"{self.folder / path.name} appeared during the run.")
        if self.outputs.is_recorded:
            record = read_record(self.folder)
            kept = {name: checksum for name, checksum in record.items() if name not in replaced}
            write_record(self.scratch, kept)
            replaced.append(RECORD)
        swap_in(self.staging, replaced)

    @property
    def is_committed(self) -> bool:
        """Whether the new files have taken the place of the earlier ones."""
        return shows_new_files(self.staging)

    @contextmanager
    def saving_elsewhere(self, new_folder: Path) -> Iterator[Path]:
        """Give up `scratch`, and yield a folder that becomes `new_folder` once it is whole.

        `new_folder` must be on the same file system.
        """
        shutil.rmtree(self.scratch, ignore_errors=True)  # The disk may be short of room.
        hidden = self.staging / "elsewhere"
        hidden.mkdir()
        yield hidden
        write_record(hidden, {})
        hidden.rename(new_folder)
        self.has_saved_elsewhere = True


@contextmanager
def open_destination(
    folder: Path,
    outputs: Outputs,
    *,
    overwrite: bool,
    inputs: Callable[[], Iterable[Path]] = tuple,
    shares_folder: bool = False,
) -> Iterator[Destination]:
    """Lock `folder`, clear away what killed runs left, and check that nothing is in the way.

    `inputs` lists the files that the run reads. With `shares_folder`, other runs may meanwhile
    write files of other names there. If the run is interrupted or cannot write, the exception gets
    a note that says what was saved.
    """
    lock_suffix = ""
    if shares_folder:
        # The lock is named after the main output, so only runs that write the same file clash.
        lock_suffix = "-" + xxhash.xxh3_64_hexdigest(os.fsencode(outputs.names[0].casefold()))
    with locked_folder(folder, "--out", lock_suffix):
        staging = folder / f"{_STAGING_PREFIX}{lock_suffix}"
        settle(staging)
        _clear_other_leftovers(folder, lock_suffix)
        destination = Destination(folder, staging, outputs, inputs, overwrite)
        had_earlier = bool(destination.replaceable())
        try:
            destination.scratch.mkdir(parents=True)
            yield destination
        except BaseException as error:
            if isinstance(error, OSError | KeyboardInterrupt):
                _note_what_was_saved(error, destination, had_earlier=had_earlier)
            with suppress(OSError):  # The first failure is the one to report.
                settle(staging)
            raise
        try:
            settle(staging)
        except (OSError, KeyboardInterrupt) as error:
            error.add_note(f"The new files in {folder} are whole. The next run there tidies up.")
            raise


def _note_what_was_saved(
    error: BaseException, destination: Destination, *, had_earlier: bool
) -> None:
    """Add a note to `error` that tells the user what state the folder is left in."""
    if destination.is_committed:
        error.add_note(f"The new files in {destination.folder} are whole.")
    elif had_earlier:
        error.add_note(
            f"Nothing in {destination.folder} was replaced. Earlier results are untouched."
        )
    elif not destination.has_saved_elsewhere:
        error.add_note(f"The run did not finish writing to {destination.folder}.")


def _clear_other_leftovers(folder: Path, own_suffix: str) -> None:
    """Remove the hidden files of killed runs that held another lock, or no lock at all."""
    suffixes = set()
    for path in folder.glob(".pcovr-*"):
        if match := _LOCK_OR_STAGING.fullmatch(path.name):
            suffixes.add(match[1] or "")
        elif _SCRATCH_OF_EARLIER_RELEASES.fullmatch(path.name):
            _clear_old_scratch(path)
    for lock_suffix in suffixes - {own_suffix}:
        # A lock that cannot be taken belongs to a running command or another user, and is skipped.
        with suppress(OSError), locked_folder(folder, "--out", lock_suffix, patience=0):
            settle(folder / f"{_STAGING_PREFIX}{lock_suffix}")


def _clear_old_scratch(scratch: Path) -> None:
    """Remove an earlier release's scratch folder, if it holds nothing but the folder `new`.

    Anything else in it is a result that was being replaced, which must not be lost.
    """
    with suppress(OSError):
        if {path.name for path in scratch.iterdir()} <= {NEW}:
            shutil.rmtree(scratch)
