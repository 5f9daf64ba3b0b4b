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

_NAME_TITLES = ("name", "node", "label", "region", "roi", "parcel")  # The best comes first.
_NUMBER_WORDS = NAME_WORDS | {"index", "id", "idx", "no", "nr", "number", "key", "code", "value"}
_AXES = ("xyz", "ras")  # Coordinates are titled x, y, z, or R, A, S (right, anterior, superior).
# What a title such as "MNI x (mm)" may hold besides the letter of its axis.
_AROUND_AXIS = re.compile(r"mni|centroid|coord(inate)?s?|cog|cent(er|re)|mm|[\W_]")
_COLOUR = re.compile(r"#[0-9a-f]{6}([0-9a-f]{2})?", re.IGNORECASE)
_MAX_COORDINATE_MM = 125  # No MNI coordinate of a brain is more millimetres from the origin.
_MIDLINE_MM = 5  # A node within this many millimetres of the midline counts for neither side.


@dataclass(frozen=True, eq=False)
class NodeTable:
    """A row for each node of an atlas. A name is empty where the table gives none."""

    source: str
    names: list[str]
    other_names: list[list[str]]  # Further columns by which the data may know the nodes.
    numbers: np.ndarray | None  # The atlas's number for each node.
    networks: list[str] | None
    network_column: str | None  # The title of the column that the networks came from.
    coordinates: np.ndarray | None  # The shape is (nodes, 3), in MNI millimetres.
    has_header: bool

    def take(self, rows: Any) -> "NodeTable":
        """Return a table of the rows at these positions."""
        return replace(
            self,
            names=[self.names[i] for i in rows],
            other_names=[[column[i] for i in rows] for column in self.other_names],
            numbers=None if self.numbers is None else self.numbers[rows],
            networks=[self.networks[i] for i in rows] if self.networks else self.networks,
            coordinates=None if self.coordinates is None else self.coordinates[rows],
        )


def node_table(options: ReadOptions, n_nodes: int) -> NodeTable:
    """Read the atlas's table that `options.node_labels` gives, and find the role of each column.

    `n_nodes` only settles doubtful cases. The number of rows is checked later, by `join_nodes`.
    """
    cells = read_cells(options.node_labels, options, n_nodes)
    axes = _titled_axes(cells.titles) if cells.titles else _untitled_axes(cells)
    candidates = [j for j in range(len(cells.columns)) if j not in axes]
    texts = [j for j in candidates if _is_text(cells.columns[j])]
    network_column = _network_column(cells, candidates, texts, options.network_column)
    texts = [j for j in texts if j != network_column]
    number_column = _number_column(cells, [j for j in candidates if j != network_column])
    name_column = 0 if cells.are_names else _name_column(cells, texts, number_column)
    if name_column is None and network_column is None and not axes:
        raise ValueError(
            f"{cells.source} has no names of nodes, and no networks or coordinates. Its first node "
            f"is {[column[0] for column in cells.columns[:6]]}."
        )
    names = [""] * len(cells.columns[0]) if name_column is None else cells.columns[name_column]
    return NodeTable(
        cells.source,
        ["" if _is_placeholder(cell) else cell for cell in names],
        [cells.columns[j] for j in candidates if j != name_column and (j in texts or cells.titles)],
        numbers_in(names if number_column is None else cells.columns[number_column]),
        None if network_column is None else _network_labels(cells.columns[network_column]),
        None if network_column is None or not cells.titles else cells.titles[network_column],
        _coordinates(cells, axes, names) if axes else None,
        cells.titles is not None,
    )


def _is_placeholder(cell: str) -> bool:
    """Whether a cell stands for no name. BrainNet's files have a hyphen for an unnamed node."""
    return cell in ("", "-", "n/a")


def _is_measurement(cell: str) -> bool:
    """Whether a cell is a number that is signed or fractional, and so cannot label a node."""
    return is_number(cell) and not re.fullmatch(r"\d+(\.0)?", cell)


def _is_text(column: list[str]) -> bool:
    """Whether a column has more words than measurements, and the words are not colour codes."""
    words = [c for c in column if not (is_number(c) or is_blank_label(c) or _is_placeholder(c))]
    are_colours = all(map(_COLOUR.fullmatch, words))
    return not are_colours and len(words) > sum(map(_is_measurement, column))


def _name_column(cells: Cells, texts: list[int], number: int | None) -> int | None:
    """Choose the column of the nodes' names, given the positions of the columns of text.

    If no column suits, the result is `number`, the position of the column of the nodes' numbers.
    """
    words = [title_words(title) for title in cells.titles or ()]
    titled = [j for j in texts if words and set(words[j]) & NAME_WORDS]
    distinct = [j for j in titled if len(set(cells.columns[j])) == len(cells.columns[j])]
    for title in _NAME_TITLES:
        exact = [j for j in texts if words and words[j] == [title]]
        if not exact:
            continue
        # A column "label" or "region" that repeats itself gives way to one with distinct names.
        if title != "name" and distinct and exact[0] not in distinct:
            return distinct[0]
        return exact[0]
    varied = [j for j in texts if 2 * len(set(cells.columns[j])) > len(cells.columns[j])]
    untitled = texts if not words or len(cells.columns) == 1 else []
    numeric_names = [
        j for j, w in enumerate(words) if w == ["name"] and _are_whole(cells.columns[j])
    ]
    return next(iter([*numeric_names, *varied, *titled, *untitled]), number)


def _are_whole(column: list[str]) -> bool:
    return all(cell.isdecimal() for cell in column)


def _number_column(cells: Cells, candidates: list[int]) -> int | None:
    """Choose the column of the nodes' numbers: the atlas's own, or else the row names."""
    numeric = [j for j in candidates if is_number(cells.columns[j][0])]
    numeric = [j for j in numeric if numbers_in(cells.columns[j]) is not None]
    if not cells.titles:  # In a BrainNet .node file without labels, the last column is a size.
        ends = (0,) if cells.source.lower().endswith(".node") else (0, len(cells.columns) - 1)
        return next((j for j in numeric if j in ends and _are_whole(cells.columns[j])), None)
    titled = [j for j in numeric if set(title_words(cells.titles[j])) & _NUMBER_WORDS]
    return next(iter(titled or [j for j in numeric if j == 0]), None)


def _network_column(
    cells: Cells, candidates: list[int], texts: list[int], wanted: str | None
) -> int | None:
    """Choose the column of networks: the one that the user wants, or one whose title says so.

    Without titles, it is the second of two columns of text, if its values repeat and are not
    hemispheres.
    """
    if wanted is not None:
        return _named_column(cells, str(wanted))
    if not cells.titles:
        column = cells.columns[texts[1]] if len(texts) == 2 else []
        are_sides = all(side_of(cell) and cell.isalpha() for cell in column)
        return texts[1] if len(set(column)) < len(column) and not are_sides else None

    def rank(j: int) -> tuple[bool, bool]:
        """Sort text before numbers, and then titles with "network" before others."""
        return j not in texts, "network" not in name_key(titles[j])

    titles, titled = cells.titles, []
    for j in candidates:
        words = set(title_words(titles[j]))
        is_titled = words & NETWORK_WORDS or "network" in name_key(titles[j])
        if is_titled and not words & {"color", "colour"}:
            is_empty = all(map(is_blank_label, cells.columns[j]))
            if not is_empty:
                titled.append(j)
    return min(titled, key=rank, default=None)


def _named_column(cells: Cells, wanted: str) -> int:
    """Find the column that --network-column gives, by its title or by its number from 1."""
    keys = [name_key(title) for title in cells.titles or ()]
    if name_key(wanted) in keys:
        return keys.index(name_key(wanted))
    if wanted.isdecimal() and 1 <= int(wanted) <= len(cells.columns):
        return int(wanted) - 1
    advice = f"It has {cells.titles}" if keys else f"Give a number from 1 to {len(cells.columns)}"
    raise ValueError(f"{cells.source} has no column {wanted!r} (--network-column). {advice}.")


def _network_labels(column: list[str]) -> list[str]:
    """Read a column of networks, with one spelling for each and "Other" for a blank cell."""
    spelling: dict[str, str] = {}  # Letter case must not split a network in two.
    labels = ("Other" if is_blank_label(cell) else cell for cell in column)
    return [
        spelling.setdefault(name_key(normalize("NFKC", label)).rstrip("."), label)
        for label in labels
    ]


def _titled_axes(titles: list[str]) -> list[int]:
    """Find the three columns of coordinates by their titles, or return an empty list."""
    bare = [_AROUND_AXIS.sub("", name_key(title)) for title in titles]
    matches = ([bare.index(axis) for axis in axes] for axes in _AXES if set(axes) <= set(bare))
    return next(matches, [])


def _untitled_axes(cells: Cells) -> list[int]:
    """Find the three columns of coordinates in a table without titles, or return an empty list.

    They are the first three columns of numbers after any index. A negative value tells them from
    the red, green and blue of a colour.
    """
    numeric = [j for j, column in enumerate(cells.columns) if all(map(is_number, column))]
    if cells.source.lower().endswith(".node") or len(numeric) == len(cells.columns) == 3:
        return numeric[:3] if numeric[:3] == [0, 1, 2] else []
    if len(numeric) > 3 and numbers_in(cells.columns[numeric[0]]) is not None:
        numeric = numeric[1:]
    axes = numeric[:3]
    has_negatives = any(cell[0] in "-−" for j in axes for cell in cells.columns[j])
    return axes if len(axes) == 3 and axes[2] - axes[0] == 2 and has_negatives else []


def _coordinates(cells: Cells, axes: list[int], names: list[str]) -> np.ndarray | None:
    """Read the coordinates as an array of shape (nodes, 3), or warn and return None if unusable.

    They are only needed to draw the glass brain, so bad ones do not stop the run.
    """
    try:
        # No coordinate reaches 1,000, so a comma can only be the decimal mark.
        texts = [[c.replace(",", ".").replace("−", "-") for c in cells.columns[j]] for j in axes]
        xyz = np.array(texts, dtype=float).T
    except ValueError:
        xyz = np.full((1, 3), np.nan)
    if not np.isfinite(xyz).all():
        reason = "some are missing or are no numbers"
    elif np.abs(xyz).max() > _MAX_COORDINATE_MM or xyz.min() >= 0:
        reason = "they look like voxel numbers, not MNI millimetres"
    elif _are_mirrored(xyz[:, 0], names):
        reason = "the nodes whose names say left lie at positive x, which in MNI space is right"
    else:
        return xyz
    warn_user(f"{cells.source}: the coordinates are not used, as {reason}.")
    return None


def _are_mirrored(x: np.ndarray, names: list[str]) -> bool:
    """Whether nearly all nodes whose names say left or right lie on the opposite side."""
    signs = np.array([{"l": -1, "r": 1, None: 0}[side_of(name)] for name in names])
    lateral = (signs != 0) & (np.abs(x) > _MIDLINE_MM)
    return bool(lateral.sum() >= 10 and np.mean(signs[lateral] * x[lateral] < 0) > 0.9)
