"""The files of a pack's folder, and the checksums that guard them.

A pack holds all subjects' predictors as one array. Its descriptions are the text files beside the
array.
"""

import codecs
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

FORMAT_NAME, PACK_VERSION = "pcovr_gpu pack", 3
# Format 3 is format 2 with values that are float16 or were rounded. A reader of format 2 would add
# them up in float16, and overlook rounded missing-value codes. All other packs are still written in
# format 2, so that such a reader can open them.
VERSION_WITHOUT_ROUNDING = 2

ABOUT = "pack.json"  # It says how the files were read, and holds the other files' checksums.
EDGES = "edges.npy"  # It holds the array, of shape (subjects, edges).
IDS = "ids.txt"  # It has a line for each subject, if the subjects have IDs.
NODES = "nodes.json"  # It says what the array's columns are.
ROWS = "pack-rows.json"  # It holds all else that can identify a row. Format 1 lacks this file.
PACK_FILES = (ABOUT, EDGES, IDS, NODES, ROWS)
UNFINISHED = "pack.unfinished"  # The array grows in this folder, batch by batch.

# `recognise_pack` searches only this many bytes of a JSON file for the text that marks a pack,
# since a user's own file of the same name could be of any size.
_BYTES_TO_RECOGNISE = 2**22


def is_pack(source: Any) -> bool:
    """Whether `source` is a pack's folder.

    An unfinished or damaged pack counts too, so that its files are never taken for subjects.
    """
    if not (isinstance(source, str | Path) and Path(source).is_dir()):
        return False
    present = {name for name in (*PACK_FILES, UNFINISHED) if Path(source, name).exists()}
    if present & {ABOUT, UNFINISHED, ROWS}:
        return True
    # A user's folder may well hold one file with such a common name, but hardly two.
    return len(present & {EDGES, IDS, NODES}) > 1


def recognise_pack(folder: Path) -> tuple[str, ...]:
    """The names of a pack's files, if one of the descriptions in `folder` is a pack's."""
    for name, mark in ((ABOUT, FORMAT_NAME), (NODES, '"labels_in_files"')):
        if (folder / name).is_file():
            with (folder / name).open("rb") as file:
                if mark.encode() in file.read(_BYTES_TO_RECOGNISE):
                    return PACK_FILES
    return ()


def checksum_of_rows(rows: np.ndarray) -> str:
    """Compute the checksum of the bytes of some rows of the array."""
    return xxhash.xxh3_64_hexdigest(np.ascontiguousarray(rows).data)


def checksum_of_text(path: Path) -> str:
    """Checksum a text file, ignoring line endings and a byte order mark.

    A transfer between systems may change those without damaging the file.
    """
    content = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    return xxhash.xxh3_64_hexdigest(content.replace(b"\r\n", b"\n"))


def checksum_of_description(about: Mapping[str, Any]) -> str:
    """The checksum that `pack.json` holds of the rest of itself."""
    rest = {key: value for key, value in about.items() if key != "checksum"}
    return xxhash.xxh3_64_hexdigest(json.dumps(rest, sort_keys=True).encode())
