"""Write the files that describe a pack's array.

A pack is a folder that holds all subjects' predictors as one array.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu._version import __version__
from pcovr_gpu.estimators.checks import edge_pairs
from pcovr_gpu.io.pack.contents import PackContents
from pcovr_gpu.io.pack.folder import (
    ABOUT,
    FORMAT_NAME,
    IDS,
    NODES,
    PACK_VERSION,
    ROWS,
    VERSION_WITHOUT_ROUNDING,
    checksum_of_description,
    checksum_of_text,
)


def describe_pack(
    folder: Path,
    contents: PackContents,
    about_array: Mapping[str, Any],
    batch_checksums: Sequence[tuple[int, str]],
    likely_ids: Sequence[str | None],
) -> None:
    """Write every file of a pack but the array.

    `about_array` has the array's shape and dtype, the options that it was read with, and its
    embedding (any transformation, such as a logarithm). Each of the `batch_checksums` comes with
    the row at which its batch stops. The `likely_ids` go into `ids.txt`, which is only for a person
    to read.
    """
    lines = "".join(f"{name or ''}\n" for name in likely_ids)
    (folder / IDS).write_text(lines, encoding="utf-8", errors="backslashreplace")
    _write_json(folder / NODES, _about_columns(contents))
    _write_json(folder / ROWS, asdict(contents.rows), indent=None)
    is_narrow = contents.rounding is not None or np.dtype(about_array["dtype"]) == np.float16
    about = {
        "format": FORMAT_NAME,
        "version": PACK_VERSION if is_narrow else VERSION_WITHOUT_ROUNDING,
        "written_by": __version__,
        **about_array,
        "options": contents.options,
        "notes": contents.notes,
        "diagonals": contents.diagonals,
        "checksums": {name: checksum_of_text(folder / name) for name in (IDS, NODES, ROWS)},
        "batch_checksums": batch_checksums,
    }
    if contents.rounding is not None:
        about["rounding"] = asdict(contents.rounding)
    # A reader computes the checksum from parsed JSON, so the writer must do the same.
    as_read_back = json.loads(json.dumps(about, default=_as_plain_value))
    _write_json(folder / ABOUT, as_read_back | {"checksum": checksum_of_description(as_read_back)})


def _about_columns(contents: PackContents) -> dict[str, Any]:
    """Build the content of `nodes.json`. It lists the edges only if their order is unusual."""
    layout = contents.layout
    if layout is None:
        return {"labels_in_files": None, "columns": contents.names, "names": None}
    pairs = np.array([layout.first, layout.second])
    usual_pairs = edge_pairs(len(layout.nodes), contents.options.get("edge_order", "triu"))
    return {
        "labels_in_files": layout.file_labels,
        "columns": contents.names,
        "names": layout.nodes,
        "networks": layout.networks,
        "coordinates": layout.coordinates,
        "in_order_of_files": contents.has_node_order,
        "pairs": None if np.array_equal(pairs, usual_pairs) else pairs,
    }


def _write_json(path: Path, content: Any, indent: int | None = 1) -> None:
    text = json.dumps(content, indent=indent, ensure_ascii=False, default=_as_plain_value)
    # A file's name may hold bytes that are not valid UTF-8. They become escapes that JSON can read.
    path.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def _as_plain_value(value: Any) -> Any:
    """Convert a value that JSON cannot write: NumPy's to lists or numbers, and others to text."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
