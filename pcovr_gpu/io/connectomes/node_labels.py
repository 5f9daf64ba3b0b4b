"""Read the names, networks and places of an atlas's nodes."""

import re
from pathlib import Path

import numpy as np

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.tables import name_key, read_grid

_NAME_COLUMNS = ("name", "node", "label", "region", "roi", "parcel")
_AXES = ("xyz", "ras")
_AROUND_AXIS = re.compile(r"mni|centroid|coord(inate)?s?|mm|[\W_]")
_BRAIN_REACH = 125  # millimetres from the origin


def read_node_labels(
    path: Path, n_nodes: int, encoding: str | None
) -> tuple[list[str], list[str] | None, np.ndarray | None]:
    """Names, networks and coordinates: from a line a node, or `name`, `network`, `x`, `y`, `z`."""
    rows = read_grid(path, encoding).rows
    if len(rows) == 1:
        rows = [[cell] for cell in rows[0]]
    if len(rows) > n_nodes + 1 and set(map(name_key, rows[-n_nodes - 1])) & set(_NAME_COLUMNS):
        rows = rows[-n_nodes - 1 :]  # without the title
    if len(rows) not in (n_nodes, n_nodes + 1):
        raise ValueError(f"{path} has {len(rows)} lines, but the matrices have {n_nodes} nodes.")
    header = [name_key(cell) for cell in rows[0]] if len(rows) > n_nodes else []
    rows = rows[-n_nodes:]
    width = min(map(len, rows))
    axes = _axis_columns(header)
    free = [j for j in range(width) if j not in axes]
    texts = [j for j in free if not all(row[j].isdigit() for row in rows)] or free[:1]
    name = next((header.index(n) for n in _NAME_COLUMNS if n in header), None)
    if header and name is None and width == 1:
        raise ValueError(
            f"{path} has one line more than the {n_nodes} nodes. If it is a header, call it 'name'."
        )
    network = next((j for j, title in enumerate(header[:width]) if "network" in title), None)
    if not header and len(texts) == 2:
        network = texts[1]
    column = next(iter(texts), None) if name is None else name
    names = [str(i + 1) if column is None else row[column] for i, row in enumerate(rows)]
    networks = None
    if network is not None:
        spelling: dict[str, str] = {}  # letter case must not split a network
        networks = [spelling.setdefault(name_key(row[network]), row[network]) for row in rows]
    return names, networks, _coordinates(path, rows, axes) if axes else None


def _axis_columns(header: list[str]) -> list[int]:
    bare = [_AROUND_AXIS.sub("", title) for title in header]
    found = ([bare.index(axis) for axis in axes] for axes in _AXES if set(axes) <= set(bare))
    return next(found, [])


def _coordinates(path: Path, rows: list[list[str]], axes: list[int]) -> np.ndarray | None:
    """They are only for drawing, so unusable ones cost the glass brain and not the run."""
    try:
        # No coordinate reaches 1,000, so a comma can only be the decimal mark.
        cells = [[row[j].replace(",", ".").replace("−", "-") for j in axes] for row in rows]
        places = np.array(cells, dtype=float)
    except (ValueError, IndexError):
        places = np.full((1, 3), np.nan)
    if not np.isfinite(places).all():
        reason = "some are missing or are no numbers"
    elif np.abs(places).max() > _BRAIN_REACH or places.min() >= 0:
        reason = "they look like voxel numbers, not MNI millimetres"
    else:
        return places
    warn_user(f"{path}: the coordinates are not used, as {reason}.")
    return None
