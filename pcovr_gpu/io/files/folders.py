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

Source = StrPath | Sequence[StrPath]  # A file, a folder, a wildcard pattern or a list of files.

# The suffixes that the subjects' files usually have.
_USUAL_SUFFIXES = {
    ".txt",
    ".csv",
    ".tsv",
    ".1d",
    ".dat",
    ".netcc",
    ".npy",
    ".npz",
    ".mat",
    ".nii",
    ".gz",
}
_USUAL_SUFFIXES |= {".grid", ".h5", ".hdf5"}
# A folder's files with these suffixes are passed over if it also holds more than a few files with
# one of the usual suffixes.
_RARER_SUFFIXES = {".edgelist", ".edges", ".ncol", ".ssv", ".edge", ".xlsx", ".mtx"}
_SIDECAR_SUFFIXES = {".json", ".bval", ".bvec"}  # These describe an image, and hold no subject.
_FEW_FILES = 3  # Up to this many files of one suffix may be strays, and not the subjects' files.
# A folder of up to this many files may be a single subject's data, with its plots and images.
_MAX_SIDE_FILES = 10
# A key and a value in a BIDS file name, such as "task-rest".
_BIDS_ENTITY = re.compile(
    r"(?<![a-z0-9])(ses|task|acq|atlas|seg|parc|space|desc|stat|measure)-([a-z0-9]+)", re.IGNORECASE
)
_HIDDEN = re.compile(r"\..*|~\$.*|__macosx|thumbs\.db|desktop\.ini", re.IGNORECASE)
_DOCUMENTATION_FILE = re.compile(r"(readme|licen[cs]e|changes|participants)\b.*", re.IGNORECASE)


def as_paths(source: Source) -> list[Path]:
    """Turn one path or several into a list without repeats."""
    paths = [Path(source)] if isinstance(source, str | os.PathLike) else list(map(Path, source))
    if not paths:
        raise ValueError("The list of tables is empty.")
    return list(dict.fromkeys(paths))


def single_file(source: Source) -> Path | None:
    """Return the path if the source is one existing file, and otherwise None."""
    is_file = isinstance(source, str | os.PathLike) and Path(source).is_file()
    return Path(source) if is_file else None  # type: ignore[arg-type]


def list_files(source: Source, exclude: Sequence[Path] = ()) -> list[Path]:
    """List the files of a folder, a pattern or a list, sorted so that sub-2 comes before sub-10."""
    if not isinstance(source, str | os.PathLike):
        files = [Path(path) for path in source]
    elif Path(source).is_dir():
        files = _files_in_folder(Path(source), exclude)
    else:
        files = [Path(path) for path in glob.glob(os.path.expanduser(source), recursive=True)]
        files = [path for path in files if path.is_file() and not _HIDDEN.fullmatch(path.name)]
    files = _without_excluded(files, exclude)
    if not files:
        raise FileNotFoundError(f"There is no file of predictors at {source}.")
    if message := _message_if_mostly_unusable(files, files):
        raise ValueError(message)
    return sorted(
        files,
        key=lambda path: [int(t) if t.isdecimal() else t for t in re.split(r"(\d+)", str(path))],
    )


def subject_labels(files: Sequence[Path]) -> list[str]:
    """Take a label for each subject from the path of its file.

    The label is BIDS's ``sub-...`` if most paths have one, and else the path below the common
    folder.
    """
    names = _relative_names(files)
    bids_ids = [re.findall(r"(?<![a-z0-9])sub-[a-z0-9]+", name, re.IGNORECASE) for name in names]
    if 2 * sum(map(bool, bids_ids)) <= len(names):
        return names
    return [matches[-1] if matches else name for matches, name in zip(bids_ids, names, strict=True)]


def warn_of_mixed_files(files: Sequence[Path]) -> None:
    """Warn if BIDS names show that the files differ in task, atlas or the like.

    Different sessions are expected, and draw no warning, if some subject has several files.
    """
    entities = [dict(_BIDS_ENTITY.findall(name)) for name in _relative_names(files)]
    if len(set(subject_labels(files))) < len(files):
        entities = [
            {k: v for k, v in of_file.items() if k.lower() != "ses"} for of_file in entities
        ]
    mixed = []
    for key in dict.fromkeys(key for of_file in entities for key in of_file):
        counts = Counter(of_file.get(key, "none") for of_file in entities)
        if len(counts) > 1:
            shown = ", ".join(f"{value}: {count}" for value, count in counts.most_common(4))
            mixed.append(f"{key} ({shown})")
    if mixed:
        warn_user(
            f"The subjects' files differ in {' and '.join(mixed)}. If that is not meant, give a "
            "pattern that picks one kind."
        )


def _relative_names(files: Sequence[Path]) -> list[str]:
    """Return each path below the files' common folder, without its suffixes."""
    paths = [os.path.abspath(path) for path in files]
    start = len(os.path.join(os.path.commonpath([os.path.dirname(path) for path in paths]), ""))
    names = (path[start:].replace(os.sep, "/") for path in paths)
    return [re.sub(r"(\.(pconn|ptseries))?\.\w+(\.gz)?$", "", name) for name in names]


def _without_excluded(files: list[Path], exclude: Sequence[Path]) -> list[Path]:
    names, resolved = {path.name for path in exclude}, {path.resolve() for path in exclude}
    return [path for path in files if path.name not in names or path.resolve() not in resolved]


def _files_in_folder(folder: Path, exclude: Sequence[Path]) -> list[Path]:
    """List the files of the commonest readable format in a folder and its subfolders.

    Other formats are left out, because a folder often holds the table of subjects as well.
    """
    files = []
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not _HIDDEN.fullmatch(name)]
        usable = (
            n for n in names if not _HIDDEN.fullmatch(n) and not _DOCUMENTATION_FILE.fullmatch(n)
        )
        files += [Path(parent, name) for name in usable]
    files = _without_excluded(sorted(files), exclude)
    counts = Counter(path.suffix.lower() for path in files)
    readable_suffixes = [
        suffix for suffix, _ in counts.most_common() if suffix in _USUAL_SUFFIXES | _RARER_SUFFIXES
    ]
    usual_suffixes = [
        suffix
        for suffix in readable_suffixes
        if suffix in _USUAL_SUFFIXES and counts[suffix] > _FEW_FILES
    ]
    chosen_suffix = next(iter(usual_suffixes or readable_suffixes), None)
    chosen_files = [path for path in files if path.suffix.lower() == chosen_suffix]
    if message := _message_if_mostly_unusable(chosen_files, files):
        raise ValueError(message)
    # A stray table among many images must not pass for the study's only subject.
    has_only_strays = len(chosen_files) <= _FEW_FILES and len(files) > _MAX_SIDE_FILES
    if (has_only_strays or not readable_suffixes) and (
        message := _message_if_mostly_unusable(files, files)
    ):
        raise FileNotFoundError(f"{folder} holds {_describe_counts(counts)}. {message}")
    if files and not readable_suffixes:
        raise FileNotFoundError(
            f"The files of {folder} were passed over for their suffix: {_describe_counts(counts)}. "
            "If they are text, give a pattern such as "
            f"'{folder / '*'}{counts.most_common(1)[0][0]}'."
        )
    # The warning covers every other usual suffix. Any further suffix, such as that of pictures, is
    # covered only if its files outnumber the chosen ones, and JSON sidecars never are.
    passed_over = Counter(
        {
            other_suffix: n
            for other_suffix, n in counts.items()
            if other_suffix in _USUAL_SUFFIXES
            or (n > counts[chosen_suffix or ""] and other_suffix != ".json")
        }
    )
    if passed_over := passed_over - Counter({chosen_suffix or "": len(files)}):
        examples = [path.name for path in files if path.suffix.lower() in passed_over]
        warn_user(
            f"Only the {chosen_suffix} files of {folder} were read, not "
            f"{_describe_counts(passed_over)}, such as {', '.join(examples[:3])}."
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
        # Only the content shows whether a .nii file is an image or a matrix. To save time, just the
        # first and the last file with the commonest suffix are opened.
        [(suffix, _)] = Counter(path.suffix.lower() for path in chosen).most_common(1)
        alike = [path for path in chosen if path.suffix.lower() == suffix]
        if all(unusable_kind_by_content(path) for path in (alike[0], alike[-1])):
            unusable = alike
    if 2 * len(unusable) <= len(chosen) or not (kind := unusable_kind_by_content(unusable[0])):
        return None
    message = kind.message(unusable[0])
    others = sorted(set(all_files) - set(unusable))
    readable = [p for p in others if p.suffix.lower() in _USUAL_SUFFIXES | _RARER_SUFFIXES]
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


def _describe_counts(suffixes: Counter[str]) -> str:
    """Describe the commonest suffixes for a message, as in "40 .txt, 2 .csv"."""
    return ", ".join(f"{n} {s or 'without a suffix'}" for s, n in suffixes.most_common(4))
