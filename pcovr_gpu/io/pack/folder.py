"""The files of a pack's folder, and the checksums that guard them."""

import codecs
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

FORMAT_NAME, PACK_VERSION = "pcovr_gpu pack", 2

ABOUT = "pack.json"  # How the files were read, and the checksums of all other files.
EDGES = "edges.npy"  # The array, of shape (subjects, edges).
IDS = "ids.txt"  # A line for each subject, if the subjects have IDs.
NODES = "nodes.json"  # What the array's columns are.
ROWS = "pack-rows.json"  # All else that can tell who a row is. Format 1 lacks this file.
PACK_FILES = (ABOUT, EDGES, IDS, NODES, ROWS)
UNFINISHED = "pack.unfinished"  # The folder in which the array grows, batch by batch.

# Only the start of a description is searched for its mark, since a file of that name that is not a
# pack's could be of any size.
_BYTES_TO_RECOGNISE = 2**22


def is_pack(source: Any) -> bool:
    """Whether `source` is a pack's folder.

    An unfinished or damaged pack counts too, so that its files are never taken for subjects.
    """
    if not (isinstance(source, str | Path) and Path(source).is_dir()):
        return False
    has = {name: Path(source, name).exists() for name in (*PACK_FILES, UNFINISHED)}
    return has[ABOUT] or has[UNFINISHED] or has[ROWS] or has[EDGES] + has[IDS] + has[NODES] > 1


def recognise_pack(folder: Path) -> tuple[str, ...]:
    """The names of a pack's files, if one of the descriptions in `folder` is a pack's."""
    for name, mark in ((ABOUT, FORMAT_NAME), (NODES, '"labels_in_files"')):
        if (folder / name).is_file():
            with (folder / name).open("rb") as file:
                if mark.encode() in file.read(_BYTES_TO_RECOGNISE):
                    return PACK_FILES
    return ()


def checksum_of_rows(rows: np.ndarray) -> str:
    return xxhash.xxh3_64_hexdigest(np.ascontiguousarray(rows).data)


def checksum_of_text(path: Path) -> str:
    """It does not depend on line endings or a byte order mark, which a transfer may change."""
    content = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    return xxhash.xxh3_64_hexdigest(content.replace(b"\r\n", b"\n"))


def checksum_of_description(about: Mapping[str, Any]) -> str:
    """The checksum that `pack.json` holds of the rest of itself."""
    rest = {key: value for key, value in about.items() if key != "checksum"}
    return xxhash.xxh3_64_hexdigest(json.dumps(rest, sort_keys=True).encode())
