"""Find the subjects' files in a folder or a pattern, and the part of each name that is its ID."""

import glob
import os
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from pcovr_gpu.archive import StrPath
from pcovr_gpu.exceptions import DataWarning

Source = StrPath | Sequence[StrPath]

_SUFFIXES = {".txt", ".csv", ".tsv", ".1d", ".dat", ".netcc", ".npy", ".npz", ".mat", ".nii", ".gz"}
_HIDDEN = re.compile(r"\..*|~\$.*|__macosx|thumbs\.db|desktop\.ini", re.IGNORECASE)
_ABOUT_THE_DATA = re.compile(r"(readme|licen[cs]e|changes|participants)\b.*", re.IGNORECASE)


def single_file(source: Source) -> Path | None:
    is_file = isinstance(source, str | os.PathLike) and Path(source).is_file()
    return Path(source) if is_file else None  # type: ignore[arg-type]


def list_files(source: Source, exclude: Sequence[Path] = ()) -> list[Path]:
    """The files of `source`, with numbers in their names sorted as numbers."""
    if not isinstance(source, str | os.PathLike):
        found = [Path(path) for path in source]
    elif Path(source).is_dir():
        found = _in_folder(Path(source), exclude)
    else:
        found = [Path(path) for path in glob.glob(os.path.expanduser(source), recursive=True)]
        found = [path for path in found if path.is_file() and not _HIDDEN.fullmatch(path.name)]
    found = _without(found, exclude)
    if not found:
        raise FileNotFoundError(f"There is no file of predictors at {source}.")
    return sorted(
        found,
        key=lambda path: [int(t) if t.isdecimal() else t for t in re.split(r"(\d+)", str(path))],
    )


def subject_labels(files: Sequence[Path]) -> list[str]:
    """BIDS's ``sub-...`` if every path has one, else the path below the common folder."""
    root = Path(os.path.commonpath([path.absolute().parent for path in files]))
    names = [path.absolute().relative_to(root).as_posix() for path in files]
    names = [re.sub(r"(\.(pconn|ptseries))?\.\w+(\.gz)?$", "", name) for name in names]
    bids = [re.findall(r"(?<![a-z0-9])sub-[a-z0-9]+", name, re.IGNORECASE) for name in names]
    if not all(bids):
        return names
    subjects = [found[-1] for found in bids]
    twice = [name for name, count in Counter(subjects).items() if count > 1]
    if twice:
        same = [
            str(path) for path, subject in zip(files, subjects, strict=True) if subject == twice[0]
        ]
        raise ValueError(
            f"Duplicate ID: {twice[0]} has {len(same)} files, such as {same[0]} and "
            f"{same[1]}. Give "
            "a pattern that picks one for each subject."
        )
    return subjects


def _without(files: list[Path], exclude: Sequence[Path]) -> list[Path]:
    names, places = {path.name for path in exclude}, {path.resolve() for path in exclude}
    return [path for path in files if path.name not in names or path.resolve() not in places]


def _in_folder(folder: Path, exclude: Sequence[Path]) -> list[Path]:
    """The files of the commonest format: a folder often holds the phenotype table as well."""
    files = []
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not _HIDDEN.fullmatch(name)]
        usable = (n for n in names if not _HIDDEN.fullmatch(n) and not _ABOUT_THE_DATA.fullmatch(n))
        files += [Path(parent, n) for n in usable if Path(n).suffix.lower() in _SUFFIXES]
    files = _without(sorted(files), exclude)
    for suffix, _ in Counter(path.suffix.lower() for path in files).most_common(1):
        others = [path.name for path in files if path.suffix.lower() != suffix]
        if others:
            warnings.warn(
                f"Only the {suffix} files of {folder} were read, not {len(others)} other "
                f"file{'s' * (len(others) > 1)}: {', '.join(others[:3])}.",
                DataWarning,
                stacklevel=2,
            )
        files = [path for path in files if path.suffix.lower() == suffix]
    return files
