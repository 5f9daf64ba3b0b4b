"""Keep two runs from writing to one folder at once."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

LOCK_PREFIX = ".pcovr-lock"
# Another run may hold a lock for a moment, only to clear away what a killed run left.
_PATIENCE_SECONDS = 0.5


class FolderInUseError(FileExistsError):
    """Another run holds the lock of a folder."""


@contextmanager
def locked_folder(
    folder: Path, flag: str, suffix: str = "", *, patience: float = _PATIENCE_SECONDS
) -> Iterator[None]:
    """Make `folder` if need be, and hold its lock.

    `flag` is the option that named the folder. Each `suffix` names a separate lock, for runs that
    write different files. `patience` is how many seconds to wait for the lock. The operating system
    frees a lock when its process ends, so a run that was killed blocks nobody. A folder that was
    made here is removed if it stays empty.
    """
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file, not a folder. Choose another {flag}.")
    new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{LOCK_PREFIX}{suffix}"
    lock = FileLock(path)
    try:
        lock.acquire(timeout=patience)
    except Timeout:
        raise FolderInUseError(
            f"Another run of pcovr is writing to {folder}. Wait until it has ended, or choose "
            f"another {flag}."
        ) from None
    try:
        yield
    finally:
        # The lock's file is deleted before the release, since afterwards it may be another run's.
        # Windows refuses to delete a locked file, and there `filelock` deletes it on release.
        with suppress(OSError):
            path.unlink()
        lock.release()
        with suppress(OSError):
            for new_folder in new_folders:
                new_folder.rmdir()
