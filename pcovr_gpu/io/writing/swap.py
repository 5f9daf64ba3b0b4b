"""Replace several files of a folder in one step, so that no kill can leave a mixture.

A file system renames only one file at a time. So a hidden work folder holds both sets of files,
in `earlier` and `new`, and a link named `shown` that points to one of them:

1. Each file of the folder becomes a link to `shown/NAME`, while `shown` points to `earlier`.
2. `shown` is turned to `new`. This one rename changes what every name shows.
3. Each link is replaced by the file that it shows, and the work folder is removed.

After a kill, the next run takes step 3, whichever way `shown` points. On a file system without
links, `shown` is a text file and the files are simply moved. There a kill can leave some of them
in the work folder until that next run.
"""

import os
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

NEW, _EARLIER, _SHOWN, _NEXT = "new", "earlier", "shown", "next"


def swap_in(work: Path, replaced: Collection[str]) -> None:
    """Show the files of `work/new` in the parent of `work`, in place of those `replaced`.

    Call `settle` afterwards, whether this succeeds or not.
    """
    new_files = sorted((work / NEW).iterdir())
    for path in (*new_files, work / NEW):
        _flush_to_disk(path)
    (work / _EARLIER).mkdir()
    has_links = _point_to(work, _EARLIER)
    for name in sorted({*replaced, *(path.name for path in new_files)}):
        _set_aside(work, name, leaves_link=has_links)
    for path in (work / _EARLIER, work.parent):
        _flush_to_disk(path)
    _point_to(work, NEW)
    _flush_to_disk(work)


def shows_new_files(work: Path) -> bool:
    """Whether `swap_in` got past the step that cannot be taken back."""
    return _shown(work) == NEW


def settle(work: Path) -> None:
    """Leave the parent of `work` with plain files, all earlier or all new, and remove `work`."""
    if not work.is_dir():
        return
    folder, shown = work.parent, _shown(work)
    if shown is not None:
        for file in sorted((work / shown).glob("*")):
            target = folder / file.name
            # Any other file there was never set aside, or the user has put it there since.
            if _is_link_into(target, work) or not os.path.lexists(target):
                file.replace(target)
        for path in sorted(folder.iterdir()):
            if _is_link_into(path, work):  # This name belongs to the other set of files.
                path.unlink()
        _flush_to_disk(folder)
        (work / _SHOWN).unlink()
    shutil.rmtree(work)


def _point_to(work: Path, name: str) -> bool:
    """Make `shown` point to the folder `name`, and return whether it is a true link."""
    pointer = work / _NEXT
    try:
        pointer.symlink_to(name, target_is_directory=True)
        is_link = os.name == "posix"  # Windows cannot rename one link to a folder over another.
    except OSError:
        is_link = False
    if not is_link:
        pointer.unlink(missing_ok=True)
        pointer.write_text(name, encoding="ascii")
    pointer.replace(work / _SHOWN)
    return is_link


def _shown(work: Path) -> str | None:
    pointer = work / _SHOWN
    if pointer.is_symlink():
        name = os.readlink(pointer)
    elif pointer.is_file():
        name = pointer.read_text(encoding="ascii", errors="replace")
    else:
        return None
    return NEW if name == NEW else _EARLIER


def _set_aside(work: Path, name: str, *, leaves_link: bool) -> None:
    """Put the folder's file `name`, if there is one, among the earlier files."""
    path, aside = work.parent / name, work / _EARLIER / name
    if os.path.lexists(path) and not (leaves_link and _hard_link(path, aside)):
        path.replace(aside)
    if leaves_link:
        (work / _NEXT).symlink_to(Path(work.name, _SHOWN, name))
        (work / _NEXT).replace(path)


def _hard_link(path: Path, second_name: Path) -> bool:
    """Give a file a second name, and return whether the file system allowed it."""
    try:
        os.link(path, second_name, follow_symlinks=False)
    except (OSError, NotImplementedError):
        return False
    return True


def _is_link_into(path: Path, work: Path) -> bool:
    return path.is_symlink() and Path(os.readlink(path)).parts[:1] == (work.name,)


def _flush_to_disk(path: Path) -> None:
    """Wait until a file or a folder is on the disk. A network may report a full disk only now."""
    if path.is_dir():
        with suppress(OSError):  # Windows and some network file systems cannot flush a folder.
            _sync(path, os.O_RDONLY)
    else:
        _sync(path, os.O_RDWR)


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
