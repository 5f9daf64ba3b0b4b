"""Paths as the command and a study file spell them."""

import glob
import os
import re
from pathlib import Path

# NAME=PATH, where the name has no slash or wildcard.
_NAME_AND_PATH = re.compile(r"([^=/\\*?]+)=(.+)", re.DOTALL)


def split_name(text: str, folder: Path = Path()) -> tuple[str | None, str]:
    """Split NAME=PATH into the name and the path. The name is None if there is none.

    A file's name may hold `=` too, so text that matches something in `folder` is not split.
    """
    match = _NAME_AND_PATH.fullmatch(text)
    if match is None or os.path.lexists(folder / text) or glob.glob(text, root_dir=folder):
        return None, text
    return match[1].strip(), os.path.expanduser(match[2])


def from_folder(path: str, folder: Path) -> str:
    """Convert a path or pattern relative to `folder` into one relative to the working directory."""
    path = os.path.expanduser(path)
    if os.path.isabs(path):
        return path
    real_folder = os.path.realpath(folder)
    has_wildcards = glob.escape(path) != path
    if has_wildcards and not os.path.lexists(os.path.join(real_folder, path)):
        # This is a pattern, in which the folder's own name must not count as wildcards.
        return os.path.join(glob.escape(_relative_to(real_folder, os.getcwd())), path)
    return _relative_to(os.path.join(real_folder, path), os.getcwd())


def to_folder(path: str | Path, folder: Path) -> str:
    """Convert a path relative to the working directory into one relative to `folder`."""
    if os.path.isabs(path):
        return str(path)
    return Path(_relative_to(os.path.expanduser(path), os.path.realpath(folder))).as_posix()


def _relative_to(path: str, start: str) -> str:
    """Spell `path` relative to `start`, with the links among its parent folders resolved.

    If the last part of `path` is a link, it is not resolved, since its name may be a subject's ID.
    """
    parent, name = os.path.split(path.rstrip(os.sep) or path)
    absolute = os.path.join(os.path.realpath(parent), name)
    try:
        return os.path.relpath(absolute, start)
    except ValueError:  # On Windows, no relative path leads to another drive.
        return absolute
