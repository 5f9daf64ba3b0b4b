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
    folder: Path, flag: str, part: str = "", *, patience: float = _PATIENCE_SECONDS
) -> Iterator[None]:
    """Make `folder` if need be, and hold its lock.

    `flag` is the option that named the folder. Each `part` is a lock of its own, for runs that
    write different files. The operating system frees a lock when its process ends, so a run that
    was killed blocks nobody. A folder that was made here is removed if it stays empty.
    """
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file, not a folder. Choose another {flag}.")
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{LOCK_PREFIX}{part}"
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
        # The file goes while it is still locked, so that it cannot be another run's by then.
        # Windows refuses that, and there the library removes it.
        with suppress(OSError):
            path.unlink()
        lock.release()
        with suppress(OSError):
            for new_folder in made:
                new_folder.rmdir()
