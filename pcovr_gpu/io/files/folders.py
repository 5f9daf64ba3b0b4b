"""Find the subjects' files in a folder or a pattern, and the part of each name that is its ID."""

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from pcovr_gpu.archive import StrPath
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.files.unusable import unusable_kind, unusable_kind_by_content

Source = StrPath | Sequence[StrPath]

_SUFFIXES = {".txt", ".csv", ".tsv", ".1d", ".dat", ".netcc", ".npy", ".npz", ".mat", ".nii", ".gz"}
_SUFFIXES |= {".grid", ".h5", ".hdf5"}
# These are read only where there is little else, since a folder may hold both kinds.
_RARER_SUFFIXES = {".edgelist", ".edges", ".ncol", ".ssv", ".edge", ".xlsx", ".mtx"}
_SIDECAR_SUFFIXES = {".json", ".bval", ".bvec"}  # These describe an image, and hold no subject.
_FEW_FILES = 3
_MOST_SIDE_FILES = 10  # One new subject's folder may hold this many plots and images too.
_ENTITY = re.compile(
    r"(?<![a-z0-9])(ses|task|acq|atlas|seg|parc|space|desc|stat|measure)-([a-z0-9]+)", re.IGNORECASE
)
_HIDDEN = re.compile(r"\..*|~\$.*|__macosx|thumbs\.db|desktop\.ini", re.IGNORECASE)
_ABOUT_THE_DATA = re.compile(r"(readme|licen[cs]e|changes|participants)\b.*", re.IGNORECASE)


def as_paths(given: Source) -> list[Path]:
    paths = [Path(given)] if isinstance(given, str | os.PathLike) else list(map(Path, given))
    if not paths:
        raise ValueError("The list of tables is empty.")
    return list(dict.fromkeys(paths))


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
    if message := _message_if_mostly_unusable(found, found):
        raise ValueError(message)
    return sorted(
        found,
        key=lambda path: [int(t) if t.isdecimal() else t for t in re.split(r"(\d+)", str(path))],
    )


def subject_labels(files: Sequence[Path]) -> list[str]:
    """BIDS's ``sub-...`` if most paths have one, else the path below the common folder."""
    names = _relative_names(files)
    bids = [re.findall(r"(?<![a-z0-9])sub-[a-z0-9]+", name, re.IGNORECASE) for name in names]
    if 2 * sum(map(bool, bids)) <= len(names):
        return names
    return [found[-1] if found else name for found, name in zip(bids, names, strict=True)]


def warn_of_mixed_files(files: Sequence[Path]) -> None:
    """Subjects whose files are of different tasks or atlases, say, are not comparable."""
    entities = [dict(_ENTITY.findall(name)) for name in _relative_names(files)]
    mixed = []
    for key in dict.fromkeys(key for found in entities for key in found):
        counts = Counter(found.get(key, "none") for found in entities)
        if len(counts) > 1:
            shown = ", ".join(f"{value}: {count}" for value, count in counts.most_common(4))
            mixed.append(f"{key} ({shown})")
    if mixed:
        warn_user(
            f"The subjects' files differ in {' and '.join(mixed)}. If that is not meant, give a "
            "pattern that picks one kind."
        )


def _relative_names(files: Sequence[Path]) -> list[str]:
    paths = [os.path.abspath(path) for path in files]
    start = len(os.path.join(os.path.commonpath([os.path.dirname(path) for path in paths]), ""))
    names = (path[start:].replace(os.sep, "/") for path in paths)
    return [re.sub(r"(\.(pconn|ptseries))?\.\w+(\.gz)?$", "", name) for name in names]


def _without(files: list[Path], exclude: Sequence[Path]) -> list[Path]:
    names, places = {path.name for path in exclude}, {path.resolve() for path in exclude}
    return [path for path in files if path.name not in names or path.resolve() not in places]


def _in_folder(folder: Path, exclude: Sequence[Path]) -> list[Path]:
    """The files of the commonest format: a folder often holds the phenotype table as well."""
    files = []
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not _HIDDEN.fullmatch(name)]
        usable = (n for n in names if not _HIDDEN.fullmatch(n) and not _ABOUT_THE_DATA.fullmatch(n))
        files += [Path(parent, name) for name in usable]
    files = _without(sorted(files), exclude)
    counts = Counter(path.suffix.lower() for path in files)
    known = [suffix for suffix, _ in counts.most_common() if suffix in _SUFFIXES | _RARER_SUFFIXES]
    usual = [suffix for suffix in known if suffix in _SUFFIXES and counts[suffix] > _FEW_FILES]
    chosen = next(iter(usual or known), None)
    chosen_files = [path for path in files if path.suffix.lower() == chosen]
    if message := _message_if_mostly_unusable(chosen_files, files):
        raise ValueError(message)
    # A stray table among many images must not pass for the study's only subject.
    has_only_strays = len(chosen_files) <= _FEW_FILES and len(files) > _MOST_SIDE_FILES
    if (has_only_strays or not known) and (message := _message_if_mostly_unusable(files, files)):
        raise FileNotFoundError(f"{folder} holds {_counted(counts)}. {message}")
    if files and not known:
        raise FileNotFoundError(
            f"The files of {folder} were passed over for their suffix: {_counted(counts)}. If they "
            f"are text, give a pattern such as '{folder / '*'}{counts.most_common(1)[0][0]}'."
        )
    # Unknown files matter only if they are the majority, unlike sidecars and pictures.
    passed = Counter(
        {
            s: n
            for s, n in counts.items()
            if s in _SUFFIXES or (n > counts[chosen or ""] and s != ".json")
        }
    )
    if passed := passed - Counter({chosen or "": len(files)}):
        examples = [path.name for path in files if path.suffix.lower() in passed]
        warn_user(
            f"Only the {chosen} files of {folder} were read, not {_counted(passed)}, such as "
            f"{', '.join(examples[:3])}."
        )
    return chosen_files


def _message_if_mostly_unusable(chosen: list[Path], all_files: list[Path]) -> str | None:
    """Say what the `chosen` files are if they are images or the like, before IDs are matched.

    A few such files may be strays, which are never opened unless a subject is matched to them.
    """
    chosen = sorted(path for path in chosen if path.suffix.lower() not in _SIDECAR_SUFFIXES)
    if not chosen:
        return None
    unusable = [path for path in chosen if unusable_kind(path)]
    if not unusable:
        # Only its content tells an image called .nii from a matrix. One file stands for its suffix.
        [(suffix, _)] = Counter(path.suffix.lower() for path in chosen).most_common(1)
        alike = [path for path in chosen if path.suffix.lower() == suffix]
        if all(unusable_kind_by_content(path) for path in (alike[0], alike[-1])):
            unusable = alike
    if 2 * len(unusable) <= len(chosen) or not (kind := unusable_kind_by_content(unusable[0])):
        return None
    message = kind.message(unusable[0])
    others = sorted(set(all_files) - set(unusable))
    readable = [p for p in others if p.suffix.lower() in _SUFFIXES | _RARER_SUFFIXES]
    endings = Counter(_ending(path) for path in readable if not unusable_kind(path))
    if endings:
        [(ending, count)] = endings.most_common(1)
        folder = os.path.commonpath([os.path.dirname(os.path.abspath(p)) for p in all_files])
        message += (
            f" If the subjects' data are in the {ending} files (there are {count}), give a pattern "
            f"that picks them, such as '{Path(folder, '**', '*' + ending)}'."
        )
    return message


def _ending(path: Path) -> str:
    """Return the suffix, with the one before it where the last alone does not tell the format."""
    if path.suffix.lower() in (".gz", ".nii"):
        return "".join(path.suffixes[-2:])
    return path.suffix


def _counted(suffixes: Counter[str]) -> str:
    return ", ".join(f"{n} {s or 'without a suffix'}" for s, n in suffixes.most_common(4))
