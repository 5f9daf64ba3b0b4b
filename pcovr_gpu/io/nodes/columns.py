"""Which columns of an atlas's table hold the names, numbers, networks and coordinates."""

import re
from dataclasses import dataclass, replace
from typing import Any
from unicodedata import normalize

import numpy as np

from pcovr_gpu.estimators.checks import numbers_in, side_of
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.nodes.cells import Cells, read_cells
from pcovr_gpu.io.nodes.titles import NAME_WORDS, NETWORK_WORDS, title_words
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.tables import is_blank_label, is_number, name_key

_NAME_TITLES = ("name", "node", "label", "region", "roi", "parcel")  # the best first
_NUMBER_WORDS = NAME_WORDS | {"index", "id", "idx", "no", "nr", "number", "key", "code", "value"}
_AXES = ("xyz", "ras")
_AROUND_AXIS = re.compile(r"mni|centroid|coord(inate)?s?|cog|cent(er|re)|mm|[\W_]")
_COLOUR = re.compile(r"#[0-9a-f]{6}([0-9a-f]{2})?", re.IGNORECASE)
_BRAIN_REACH = 125  # millimetres from the origin
_MIDLINE = 5  # millimetres to either side


@dataclass(frozen=True, eq=False)
class NodeTable:
    """A row for each node of an atlas. A name is empty where the table gives none."""

    source: str
    names: list[str]
    other_names: list[list[str]]  # further columns by which the data may know the nodes
    numbers: np.ndarray | None
    networks: list[str] | None
    network_column: str | None
    coordinates: np.ndarray | None
    has_header: bool

    def take(self, rows: Any) -> "NodeTable":
        return replace(
            self,
            names=[self.names[i] for i in rows],
            other_names=[[column[i] for i in rows] for column in self.other_names],
            numbers=None if self.numbers is None else self.numbers[rows],
            networks=self.networks and [self.networks[i] for i in rows],
            coordinates=None if self.coordinates is None else self.coordinates[rows],
        )


def node_table(options: ReadOptions, n_nodes: int) -> NodeTable:
    """That of `node_labels`. `n_nodes` only settles doubts: the count is checked in the join."""
    cells = read_cells(options.node_labels, options, n_nodes)
    axes = _titled_axes(cells.titles) if cells.titles else _untitled_axes(cells)
    free = [j for j in range(len(cells.columns)) if j not in axes]
    texts = [j for j in free if _is_text(cells.columns[j])]
    network = _network_column(cells, free, texts, options.network_column)
    texts = [j for j in texts if j != network]
    number = _number_column(cells, [j for j in free if j != network])
    name = 0 if cells.are_names else _name_column(cells, texts, number)
    if name is None and network is None and not axes:
        raise ValueError(
            f"{cells.source} has no names of nodes, and no networks or coordinates. Its first node "
            f"is {[column[0] for column in cells.columns[:6]]}."
        )
    names = [""] * len(cells.columns[0]) if name is None else cells.columns[name]
    return NodeTable(
        cells.source,
        ["" if _is_no_name(each) else each for each in names],
        [cells.columns[j] for j in free if j != name and (j in texts or cells.titles)],
        numbers_in(names if number is None else cells.columns[number]),
        None if network is None else _networks(cells.columns[network]),
        None if network is None or not cells.titles else cells.titles[network],
        _coordinates(cells, axes, names) if axes else None,
        cells.titles is not None,
    )


def _is_no_name(cell: str) -> bool:
    return cell in ("", "-", "n/a")  # BrainNet's files have a hyphen for a node without a label


def _is_decimal(cell: str) -> bool:
    return is_number(cell) and not re.fullmatch(r"\d+(\.0)?", cell)


def _is_text(column: list[str]) -> bool:
    words = [c for c in column if not (is_number(c) or is_blank_label(c) or _is_no_name(c))]
    are_colours = all(map(_COLOUR.fullmatch, words))
    return not are_colours and len(words) > sum(map(_is_decimal, column))


def _name_column(cells: Cells, texts: list[int], number: int | None) -> int | None:
    words = [title_words(title) for title in cells.titles or ()]
    titled = [j for j in texts if words and set(words[j]) & NAME_WORDS]
    distinct = [j for j in titled if len(set(cells.columns[j])) == len(cells.columns[j])]
    for title in _NAME_TITLES:
        if found := [j for j in texts if words and words[j] == [title]]:
            return found[0] if title == "name" or found[0] in distinct else [*distinct, *found][0]
    varied = [j for j in texts if 2 * len(set(cells.columns[j])) > len(cells.columns[j])]
    untitled = texts if not words or len(cells.columns) == 1 else []
    whole = [j for j, w in enumerate(words) if w == ["name"] and _are_whole(cells.columns[j])]
    return next(iter([*whole, *varied, *titled, *untitled]), number)


def _are_whole(column: list[str]) -> bool:
    return all(cell.isdecimal() for cell in column)


def _number_column(cells: Cells, free: list[int]) -> int | None:
    """The atlas's own numbers, and only failing those the row names of pandas or R."""
    found = [j for j in free if is_number(cells.columns[j][0])]
    found = [j for j in found if numbers_in(cells.columns[j]) is not None]
    if not cells.titles:  # the last column of a BrainNet file without labels is a size
        ends = (0,) if cells.source.lower().endswith(".node") else (0, len(cells.columns) - 1)
        return next((j for j in found if j in ends and _are_whole(cells.columns[j])), None)
    titled = [j for j in found if set(title_words(cells.titles[j])) & _NUMBER_WORDS]
    return next(iter(titled or [j for j in found if j == 0]), None)


def _network_column(
    cells: Cells, free: list[int], texts: list[int], wanted: str | None
) -> int | None:
    if wanted is not None:
        return _named_column(cells, str(wanted))
    if not cells.titles:
        column = cells.columns[texts[1]] if len(texts) == 2 else []
        are_sides = all(side_of(cell) and cell.isalpha() for cell in column)
        return texts[1] if len(set(column)) < len(column) and not are_sides else None

    def rank(j: int) -> tuple[bool, bool]:
        return j not in texts, "network" not in name_key(titles[j])

    titles, found = cells.titles, []
    for j in free:
        words = set(title_words(titles[j]))
        is_titled = words & NETWORK_WORDS or "network" in name_key(titles[j])
        if is_titled and not words & {"color", "colour"}:
            found += [] if all(map(is_blank_label, cells.columns[j])) else [j]
    return min(found, key=rank, default=None)


def _named_column(cells: Cells, wanted: str) -> int:
    keys = [name_key(title) for title in cells.titles or ()]
    if name_key(wanted) in keys:
        return keys.index(name_key(wanted))
    if wanted.isdecimal() and 1 <= int(wanted) <= len(cells.columns):
        return int(wanted) - 1
    has = f"It has {cells.titles}" if keys else f"Give a number from 1 to {len(cells.columns)}"
    raise ValueError(f"{cells.source} has no column {wanted!r} (--network-column). {has}.")


def _networks(column: list[str]) -> list[str]:
    spelling: dict[str, str] = {}  # letter case must not split a network
    labels = ("Other" if is_blank_label(cell) else cell for cell in column)
    return [
        spelling.setdefault(name_key(normalize("NFKC", label)).rstrip("."), label)
        for label in labels
    ]


def _titled_axes(titles: list[str]) -> list[int]:
    bare = [_AROUND_AXIS.sub("", name_key(title)) for title in titles]
    found = ([bare.index(axis) for axis in axes] for axes in _AXES if set(axes) <= set(bare))
    return next(found, [])


def _untitled_axes(cells: Cells) -> list[int]:
    """The first three columns of numbers after any index. Colours are never negative."""
    numeric = [j for j, column in enumerate(cells.columns) if all(map(is_number, column))]
    if cells.source.lower().endswith(".node") or len(numeric) == len(cells.columns) == 3:
        return numeric[:3] if numeric[:3] == [0, 1, 2] else []
    if len(numeric) > 3 and numbers_in(cells.columns[numeric[0]]) is not None:
        numeric = numeric[1:]
    axes = numeric[:3]
    has_negatives = any(cell[0] in "-−" for j in axes for cell in cells.columns[j])
    return axes if len(axes) == 3 and axes[2] - axes[0] == 2 and has_negatives else []


def _coordinates(cells: Cells, axes: list[int], names: list[str]) -> np.ndarray | None:
    """They are only for drawing, so unusable ones cost the glass brain and not the run."""
    try:
        # No coordinate reaches 1,000, so a comma can only be the decimal mark.
        texts = [[c.replace(",", ".").replace("−", "-") for c in cells.columns[j]] for j in axes]
        places = np.array(texts, dtype=float).T
    except ValueError:
        places = np.full((1, 3), np.nan)
    if not np.isfinite(places).all():
        reason = "some are missing or are no numbers"
    elif np.abs(places).max() > _BRAIN_REACH or places.min() >= 0:
        reason = "they look like voxel numbers, not MNI millimetres"
    elif _are_mirrored(places[:, 0], names):
        reason = "the nodes whose names say left lie at positive x, which in MNI space is right"
    else:
        return places
    warn_user(f"{cells.source}: the coordinates are not used, as {reason}.")
    return None


def _are_mirrored(x: np.ndarray, names: list[str]) -> bool:
    signs = np.array([{"l": -1, "r": 1, None: 0}[side_of(name)] for name in names])
    lateral = (signs != 0) & (np.abs(x) > _MIDLINE)
    return bool(lateral.sum() >= 10 and np.mean(signs[lateral] * x[lateral] < 0) > 0.9)
