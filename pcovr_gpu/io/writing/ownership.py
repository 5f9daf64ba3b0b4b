"""Tell an earlier run's files, which may be replaced, from the user's, which may not."""

import json
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import xxhash

# This file lists what pcovr wrote into its folder, with a checksum of each.
RECORD = ".pcovr-written.json"
# A file may be larger than memory, so its checksum is computed in pieces of this size.
_READ_BYTES = 2**22


@dataclass(frozen=True)
class Outputs:
    """The files that one kind of run may write.

    A run replaces or removes all earlier files with these `names`, so that none of them is taken
    for a part of the new results. Every run of the kind writes the first name.
    """

    title: str  # Messages call the files this, such as "results" or "a pack".
    names: Sequence[str]
    # This function lists the files in a folder whose content shows that pcovr wrote them. It is
    # used where the folder has no `RECORD` of them, as with the results of earlier releases.
    recognise: Callable[[Path], Collection[str]]
    # The run can do without any one of these names, so a user's file of that name is no obstacle.
    optional_names: Sequence[str] = ()
    # A file that is in the `RECORD` is optional too if its name starts with this prefix. Such names
    # vary between runs.
    optional_prefix: str = ""
    is_recorded: bool = True  # If True, the files' checksums are kept in the folder's `RECORD`.


def replaceable_files(
    folder: Path, outputs: Outputs, inputs: Callable[[], Iterable[Path]], *, overwrite: bool
) -> list[str]:
    """The names of the earlier run's files in `folder`. Raise if another file is in the way."""
    record = read_record(folder) if outputs.is_recorded else {}
    varying = folder.glob(f"{outputs.optional_prefix}*") if outputs.optional_prefix else ()
    recorded = [path.name for path in varying if path.name in record]
    present = [
        file_name
        for file_name in (*outputs.names, *outputs.optional_names, *recorded)
        if os.path.lexists(folder / file_name)
    ]
    if not present:
        return []
    recognised = () if outputs.names[0] in record else outputs.recognise(folder)
    input_identities = {_identity(path) for path in inputs()} - {None}
    replaceable = []
    for name in present:
        path = folder / name
        if _identity(path) in input_identities:
            obstacle = "is an input of this run"
        elif name in record and path.is_file() and checksum_of(path) != record[name]:
            obstacle = "was changed after pcovr wrote it"
        elif path.is_dir() or not (name in record or name in recognised):
            obstacle = "is not a file that pcovr wrote"
        else:
            replaceable.append(name)
            continue
        if name in outputs.names:
            raise FileExistsError(
                f"{path} {obstacle}, and this run needs its name. Not even --overwrite replaces "
                "such a file. Choose another --out, or move the file."
            )
    required = [name for name in replaceable if name in outputs.names]
    if required and not overwrite:
        raise FileExistsError(
            f"{folder} already holds {outputs.title} ({required[0]}). Pass --overwrite to "
            "replace what is there, or choose another --out."
        )
    return replaceable if overwrite else []


def read_record(folder: Path) -> dict[str, str]:
    """The checksum of each file that pcovr wrote into `folder`. A damaged record lists none."""
    try:
        return dict(json.loads((folder / RECORD).read_text(encoding="utf-8"))["checksums"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def write_record(new_files: Path, kept: Mapping[str, str]) -> None:
    """Write a `RECORD` in the folder `new_files`, with its files' checksums and those in `kept`."""
    checksums = dict(kept) | {path.name: checksum_of(path) for path in new_files.iterdir()}
    about = "pcovr --overwrite replaces these files only while they have these XXH3 checksums."
    text = json.dumps({"about": about, "checksums": checksums}, indent=1, sort_keys=True)
    (new_files / RECORD).write_text(text + "\n", encoding="utf-8")


def checksum_of(path: Path) -> str:
    """Compute the checksum of a file's bytes."""
    digest = xxhash.xxh3_64()
    with path.open("rb") as file:
        while chunk := file.read(_READ_BYTES):
            digest.update(chunk)
    return digest.hexdigest()


def _identity(path: Path) -> tuple[int, int] | None:
    """Return a file's device and inode, which are the same through any path or link to it."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino
