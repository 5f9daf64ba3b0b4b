"""Replace several files of a folder in one step, so that no kill can leave a mixture.

A file system renames only one file at a time. So a hidden staging folder holds both sets of files,
in `earlier` and `new`, and a link named `shown` that points to one of them:

1. Each file of the folder becomes a link to `shown/NAME`, while `shown` points to `earlier`.
2. `shown` is turned to `new`. This one rename changes what every name shows.
3. Each link is replaced by the file that it shows, and the staging folder is removed.

After a kill, the next run takes step 3, whichever way `shown` points. On a file system without
links, `shown` is a text file and the files are simply moved. There a kill can leave some of them
in the staging folder until that next run.
"""

import os
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

# These are the names inside the staging folder.
NEW, _EARLIER, _SHOWN = "new", "earlier", "shown"
_TEMPORARY_LINK = "next"  # A link is made under this name, and then renamed into place in one step.


def swap_in(staging: Path, replaced: Collection[str]) -> None:
    """Show the files of `staging/new` in the parent of `staging`, in place of those `replaced`.

    Call `settle` afterwards, whether this succeeds or not.
    """
    new_files = sorted((staging / NEW).iterdir())
    for path in (*new_files, staging / NEW):
        _flush_to_disk(path)
    (staging / _EARLIER).mkdir()
    has_links = _point_to(staging, _EARLIER)
    for name in sorted({*replaced, *(path.name for path in new_files)}):
        _set_aside(staging, name, leaves_link=has_links)
    for path in (staging / _EARLIER, staging.parent):
        _flush_to_disk(path)
    _point_to(staging, NEW)
    _flush_to_disk(staging)


def shows_new_files(staging: Path) -> bool:
    """Whether `swap_in` got past the step that cannot be taken back."""
    return _shown_folder(staging) == NEW


def settle(staging: Path) -> None:
    """Finish or undo a swap, and remove the `staging` folder.

    Its parent is left with plain files, which are either all earlier ones or all new ones.
    """
    if not staging.is_dir():
        return
    folder, shown = staging.parent, _shown_folder(staging)
    if shown is not None:
        for file in sorted((staging / shown).glob("*")):
            target = folder / file.name
            # A plain file at the target stays: it was never set aside, or the user added it since.
            if _is_link_into(target, staging) or not os.path.lexists(target):
                file.replace(target)
        for path in sorted(folder.iterdir()):
            if _is_link_into(path, staging):  # Only the set that is not shown has this name.
                path.unlink()
        _flush_to_disk(folder)
        (staging / _SHOWN).unlink()
    shutil.rmtree(staging)


def _point_to(staging: Path, name: str) -> bool:
    """Make `shown` point to the folder `name`, and return whether it is a true link."""
    pointer = staging / _TEMPORARY_LINK
    try:
        pointer.symlink_to(name, target_is_directory=True)
        is_link = os.name == "posix"  # Windows cannot rename one link to a folder over another.
    except OSError:
        is_link = False
    if not is_link:
        pointer.unlink(missing_ok=True)
        pointer.write_text(name, encoding="ascii")
    pointer.replace(staging / _SHOWN)
    return is_link


def _shown_folder(staging: Path) -> str | None:
    """Return the name of the folder that `shown` points to, or None if no swap has begun."""
    pointer = staging / _SHOWN
    if pointer.is_symlink():
        name = os.readlink(pointer)
    elif pointer.is_file():
        name = pointer.read_text(encoding="ascii", errors="replace")
    else:
        return None
    return NEW if name == NEW else _EARLIER


def _set_aside(staging: Path, name: str, *, leaves_link: bool) -> None:
    """Put the folder's file `name`, if there is one, among the earlier files."""
    path, aside = staging.parent / name, staging / _EARLIER / name
    if os.path.lexists(path) and not (leaves_link and _hard_link(path, aside)):
        path.replace(aside)
    if leaves_link:
        (staging / _TEMPORARY_LINK).symlink_to(Path(staging.name, _SHOWN, name))
        (staging / _TEMPORARY_LINK).replace(path)


def _hard_link(path: Path, second_name: Path) -> bool:
    """Give a file a second name, and return whether the file system allowed it."""
    try:
        os.link(path, second_name, follow_symlinks=False)
    except (OSError, NotImplementedError):
        return False
    return True


def _is_link_into(path: Path, staging: Path) -> bool:
    """Whether `path` is a symbolic link to something in the `staging` folder."""
    return path.is_symlink() and Path(os.readlink(path)).parts[:1] == (staging.name,)


def _flush_to_disk(path: Path) -> None:
    """Wait until a file or a folder is on the disk. A network may report a full disk only now."""
    if path.is_dir():
        with suppress(OSError):  # Windows and some network file systems cannot flush a folder.
            _fsync(path, os.O_RDONLY)
    else:
        _fsync(path, os.O_RDWR)


def _fsync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
