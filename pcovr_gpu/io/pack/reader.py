"""Open a pack of any format version, and refuse one that was cut short or altered.

A pack is a folder that holds all subjects' predictors as one array, with text files that describe
it. In this module, `about` is the content of `pack.json`.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu.io.edges import EdgeLayout
from pcovr_gpu.io.pack.contents import PackContents, StoredRows, StoredTable
from pcovr_gpu.io.pack.folder import (
    ABOUT,
    EDGES,
    FORMAT_NAME,
    IDS,
    NODES,
    PACK_VERSION,
    ROWS,
    checksum_of_description,
    checksum_of_rows,
    checksum_of_text,
)
from pcovr_gpu.io.pack.rounding import Rounding
from pcovr_gpu.io.pack.rows import DECISIVE, Pack, stamp_of

_MATRIX_LOG_SETTINGS = {"shrinkage", "fisher_z", "edge_order"}


class _NewerFormatError(ValueError):
    """The pack may be whole, but a later release wrote it."""


def open_pack(folder: Path) -> tuple[Pack, PackContents]:
    """Open and verify a pack. Return a handle on its whole array, and its other contents."""
    if not (folder / ABOUT).is_file():
        raise ValueError(
            f"{folder} is an unfinished pack. Run the same `pcovr pack` again, which goes on where "
            "it stopped. If it was copied, copy it again."
        )
    try:
        return _read_and_verify(folder)
    except (_NewerFormatError, MemoryError, PermissionError):
        raise
    except Exception as error:  # NumPy and json each have many errors of their own for bad bytes.
        cause = str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"
        raise ValueError(
            f"The pack {folder} is damaged ({cause}). Restore it from a copy, or make it again."
        ) from error


def _read_and_verify(folder: Path) -> tuple[Pack, PackContents]:
    """Read a pack's files and check them. `open_pack` reports most errors as damage."""
    about = _read_json(folder / ABOUT)
    if about["format"] != FORMAT_NAME:
        raise ValueError(f"{ABOUT} is not a pack's")
    if about["version"] > PACK_VERSION:
        raise _NewerFormatError(
            f"The pack {folder} has format version {about['version']}. This release reads up to "
            f"version {PACK_VERSION}: upgrade pcovr_gpu to open it."
        )
    has_checksums = about["version"] != 1 or "checksum" in about
    if has_checksums:
        _check_descriptions(folder, about)
        rows = _read_rows(folder)
    else:
        _check_format_1(about)
        rows = _read_ids_of_format_1(folder, about)
    pack = Pack(
        folder.resolve(),
        about["reading"],
        about["embedding"],
        stamp_of(folder / EDGES),
        np.arange(about["shape"][0]),
        file_options=about.get("options"),
    )
    array, columns = pack.mapped(), _read_json(folder / NODES)
    layout = _layout_of(columns, about["reading"])
    _check_shapes(array, about, rows, layout)
    if has_checksums:
        _check_array(array, about)
    diagonals = None if about["diagonals"] is None else np.array(about["diagonals"], dtype=float)
    return pack, PackContents(
        rows,
        layout,
        columns.get("columns"),
        about["notes"],
        diagonals,
        columns.get("in_order_of_files", True),
        about.get("options", about["reading"]),
        Rounding(**about["rounding"]) if "rounding" in about else None,
    )


def _check_descriptions(folder: Path, about: Mapping[str, Any]) -> None:
    """Raise if one of the pack's text files does not match its checksum."""
    if about.get("checksum") != checksum_of_description(about):
        raise ValueError(f"{ABOUT} was altered")
    for name in (IDS, NODES, ROWS):
        if checksum_of_text(folder / name) != about["checksums"][name]:
            raise ValueError(f"{name} was altered")


def _check_array(array: np.ndarray, about: Mapping[str, Any]) -> None:
    """Raise if the array's type, or any batch of its rows, differs from what was written."""
    if array.dtype.str != about["dtype"] or not array.flags.c_contiguous:
        raise ValueError(f"the header of {EDGES} was altered")
    start = 0
    for stop, checksum in about["batch_checksums"]:
        if checksum_of_rows(array[start:stop]) != checksum:
            raise ValueError(f"{EDGES} was altered, first in rows {start + 1} to {stop}")
        start = stop


def _check_format_1(about: Mapping[str, Any]) -> None:
    """Raise if a pack of format 1 has an unknown setting.

    That format has no checksums, so such a setting is the only sign of damage.
    """
    embedding = about["embedding"]
    has_known_embedding = embedding is None or embedding.keys() == _MATRIX_LOG_SETTINGS
    if not has_known_embedding or not about["reading"].keys() <= set(DECISIVE):
        raise ValueError(f"{ABOUT} has an unknown setting")


def _check_shapes(
    array: np.ndarray, about: Mapping[str, Any], rows: StoredRows, layout: EdgeLayout | None
) -> None:
    """Raise if the array, the description, the IDs and the layout disagree on the shape."""
    n_rows, n_columns = about["shape"]
    described = (
        n_rows if rows.ids is None else len(rows.ids),
        n_columns if layout is None else len(layout.first),
    )
    shapes = {array.shape, (n_rows, n_columns), described}
    if len(shapes) > 1:
        raise ValueError(f"its files disagree on the subjects and edges: {sorted(shapes)}")


def _read_rows(folder: Path) -> StoredRows:
    stored = _read_json(folder / ROWS)
    table = stored.pop("table")
    return StoredRows(**stored, table=None if table is None else StoredTable(**table))


def _read_ids_of_format_1(folder: Path, about: Mapping[str, Any]) -> StoredRows:
    if not about["has_ids"]:
        return StoredRows()
    lines = (folder / IDS).read_text(encoding="utf-8-sig").split("\n")
    return StoredRows(ids=[line.strip() for line in lines if line.strip()])


def _layout_of(columns: Mapping[str, Any], reading: Mapping[str, Any]) -> EdgeLayout | None:
    """Rebuild the layout of the edges from `nodes.json`. Return None for plain columns."""
    if columns["names"] is None:
        return None
    order = reading.get("edge_order", "triu")
    layout = EdgeLayout.of(columns["names"], columns["networks"], order, columns["coordinates"])
    if columns["pairs"] is not None:
        first, second = map(np.array, columns["pairs"])
        layout = replace(layout, first=first, second=second)
    return replace(layout, file_labels=columns["labels_in_files"])


def _read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8-sig"))
