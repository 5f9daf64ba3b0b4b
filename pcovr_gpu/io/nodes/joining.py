"""Match each of the data's nodes to a row of an atlas's table: by name, number or position."""

import re
from dataclasses import dataclass

import numpy as np

from pcovr_gpu.estimators.checks import match_names, numbers_in
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.edges import EdgeLayout
from pcovr_gpu.io.nodes.columns import NodeTable

# The names that atlases give to the label for what lies in no region.
_BACKGROUND = re.compile(
    r"background.*|unknown|\?\?\?|none|null|clear label|(freesurfer.defined.)?medial.?wall", re.I
)
_REMEDY = (
    "Correct the table, or add a column with the data's own names. If its rows are in the right "
    "order all the same, say so (--match-nodes position)."
)
# The note on where the nodes' names came from starts with these words. They must not change, since
# packs (saved arrays of predictors) store the note, and it is found there by these words.
NODE_NOTE = "Nodes from"
_SHOWN_NETWORKS = 8  # The note for the user lists at most this many networks.


@dataclass(frozen=True, eq=False)
class Nodes:
    """The layout of the data's edges, with notes for the user on how the nodes were named."""

    layout: EdgeLayout
    notes: list[str]


def join_nodes(
    table: NodeTable,
    labels: list[str] | None,
    n_nodes: int,
    order: str,
    *,
    by_name: bool = True,
    has_order: bool = True,
) -> Nodes:
    """Name the data's nodes from an atlas's table, and make the layout of their edges.

    `labels` are what the data call their `n_nodes` nodes, if anything. Rows of the table are
    matched by name, or else by number, or else in order; without `by_name`, only in order.
    `has_order` is true for a matrix, and false for edge lists and named columns, whose nodes come
    in no sure order. `order` is the order of the edges.
    """
    rows = _rows_by_name(table, labels) if labels and by_name else None
    how = "by name"
    if rows is None:
        table = _without_background(table, n_nodes)
        numbers = _node_numbers(labels) if labels and by_name else None
        if numbers is not None:
            rows, how = _rows_by_number(table, numbers), "by number"
    if rows is None:
        _require_count(table, n_nodes, has_order=has_order)
        if doubt := _reason_to_doubt_order(table, labels, by_name=by_name, has_order=has_order):
            warn_user(f"The rows of {table.source} were taken in order, but {doubt}.")
        rows, how = np.arange(n_nodes), "in order"
    matched, fallback = table.take(rows), labels or [str(i + 1) for i in range(n_nodes)]
    names = [name or other for name, other in zip(matched.names, fallback, strict=True)]
    layout = EdgeLayout.of(names, matched.networks, order, matched.coordinates)
    if len(table.names) > n_nodes:
        how += f" to {n_nodes} of its {len(table.names)} rows"
    return Nodes(layout, [_describe(matched, layout, how)])


def _node_numbers(labels: list[str]) -> np.ndarray | None:
    """Return the numbers by which the labels call the nodes, or None if they are real names.

    R calls unnamed columns V1, V2 and so on. If such labels are not in rising order, they are taken
    for the names of visual areas.
    """
    numbers = numbers_in(labels)
    are_areas = numbers is not None and labels[0][0] == "V" and np.any(np.diff(numbers) < 0)
    return None if are_areas else numbers


def _rows_by_name(table: NodeTable, labels: list[str]) -> np.ndarray | None:
    """Find the table's row for each label by name, and raise an error if only some match.

    Returns None if the data only number their nodes, or if the table gives every node a new name.
    """
    numbers = _node_numbers(labels)
    if numbers is not None and labels[0].replace(".", "").isdecimal():
        return None
    # The column that matches most labels is used. `other_names` come first and so win a tie, since
    # a stored model's table keeps the labels of the subjects' files there.
    attempts = [(match_names(labels, names), names) for names in (*table.other_names, table.names)]
    rows, names = max(attempts, key=lambda attempt: np.sum(attempt[0] >= 0))
    if np.all(rows >= 0):
        return rows
    is_mostly_matched = np.mean(rows >= 0) > 0.5
    if np.all(rows < 0) or (numbers is not None and not is_mostly_matched):
        return None
    if numbers is not None and numbers_in(names) is not None:  # One may count from 0, one from 1.
        return None
    lacking, unused_rows = labels[int(np.argmin(rows))], np.setdiff1d(np.arange(len(names)), rows)
    also_has = f" and has {names[unused_rows[0]]!r}, which they lack" if len(unused_rows) else ""
    verb = "repeats" if names.count(lacking) > 1 else "lacks"
    raise ValueError(
        f"{table.source} ({len(names)} nodes) contradicts the names in the data ({len(labels)} "
        f"nodes): it {verb} their {lacking!r}{also_has}. {_REMEDY}"
    )


def _without_background(table: NodeTable, n_nodes: int) -> NodeTable:
    """Drop a first row that names the background, unless the data need it as a node.

    Colour tables and nilearn's lists start with the label 0, which is no region.
    """
    is_first = table.numbers is None or table.numbers[0] == 0
    if not (is_first and _BACKGROUND.fullmatch(table.names[0])):
        return table
    if len(table.names) != n_nodes:
        return table.take(range(1, len(table.names)))
    warn_user(
        f"{table.source}: {table.names[0]!r} was taken for the first of the {n_nodes} nodes. If "
        "the data have no row for it, the table lacks a node, and the names are one place off."
    )
    return table


def _rows_by_number(table: NodeTable, numbers: np.ndarray) -> np.ndarray | None:
    """Find the table's row for each of the data's node numbers.

    Returns None if the rows should be taken in order, as when the numbers merely count the nodes.
    """
    is_count = numbers.min() <= 1 and np.ptp(numbers) == len(numbers) - 1
    table_numbers = table.numbers
    # Numbers that merely count the data's nodes are not looked up in a table of another length,
    # such as a colour table, where they would just pick the first lines.
    if (
        table_numbers is not None
        and np.isin(numbers, table_numbers).all()
        and (len(table_numbers) == len(numbers) or not is_count)
    ):
        # Look up each of the data's numbers among the table's.
        return np.asarray(
            np.argsort(table_numbers)[np.searchsorted(np.sort(table_numbers), numbers)]
        )
    is_sorted = bool(np.all(np.diff(numbers) > 0))
    if is_sorted and (is_count or (table_numbers is None and len(numbers) == len(table.names))):
        return None
    table_is_consecutive = table_numbers is None or np.ptp(table_numbers) == len(table_numbers) - 1
    if table_is_consecutive and numbers.min() <= 1 and np.ptp(numbers) == len(table.names) - 1:
        # Both count the same nodes, though one may start at 0 and the other at 1.
        ranked = np.arange(len(table.names)) if table_numbers is None else np.argsort(table_numbers)
        return np.asarray(ranked[numbers - numbers.min()])
    if len(numbers) != len(table.names) and table_numbers is None:
        return None  # The caller's error about the number of nodes is clearer.
    if table_numbers is None or (
        table_is_consecutive and table_numbers.min() <= 1 and len(table_numbers) == len(numbers)
    ):
        if not is_sorted:
            warn_user(
                f"The data number their nodes {numbers[:3].tolist()}, ..., and {table.source} has "
                "no such numbers, so its rows were taken in order. Check that they follow the data."
            )
        return None
    raise ValueError(
        f"{table.source} ({len(table_numbers)} nodes) contradicts the numbers in the data "
        f"({len(numbers)} nodes): it has no node {np.setdiff1d(numbers, table_numbers)[0]}. "
        f"{_REMEDY}"
    )


def _require_count(table: NodeTable, n_nodes: int, *, has_order: bool) -> None:
    """Raise an error unless the table has as many rows as the data have nodes."""
    if (count := len(table.names)) == n_nodes:
        return
    advice = ""
    if count > n_nodes and not has_order:
        advice = (
            f" If some nodes have no edge in any subject, say how many there are (--nodes {count})."
        )
    elif count == n_nodes + 1 and not table.has_header:
        advice = " If its first line is a header, call the column of names 'name'."
    raise ValueError(
        f"{table.source} has {count} nodes, but the data have {n_nodes} nodes.{advice}"
    )


def _reason_to_doubt_order(
    table: NodeTable, labels: list[str] | None, *, by_name: bool, has_order: bool
) -> str:
    """Say why it may be wrong to take the table's rows in order, or return ""."""
    if labels and _node_numbers(labels) is None:
        rows = match_names(labels, table.names)
        if len(moved := np.flatnonzero((rows >= 0) & (rows != np.arange(len(labels))))):
            i = moved[0]
            return (
                f"the data call its {table.names[i]!r} {labels[i]!r}. A model that was fitted "
                "that way is right only for files in the order of its own; for other files, pass "
                "--match-nodes name"
            )
        if any(table.names) and np.all(rows < 0):
            return (
                f"it has none of the names in the data: {labels[0]!r} became {table.names[0]!r}. "
                "Check that, or add a column with the data's own names"
            )
        if by_name and not has_order:
            return (
                f"it has no names, and the data give their nodes in no sure order "
                f"({', '.join(labels[:4])}, ...). Add a column with those names"
            )
    if by_name and table.numbers is not None and np.any(steps := np.diff(table.numbers) < 0):
        i = int(np.argmax(steps))
        return (
            f"it is not sorted by its numbers: {table.numbers[i]} comes before "
            f"{table.numbers[i + 1]}. If the data follow the numbers, sort the table"
        )
    return ""


def _describe(table: NodeTable, layout: EdgeLayout, how: str) -> str:
    """Write the note that tells the user what was taken from the table, and how it was matched."""
    named = [name for name in table.names if name]
    names = f"{len(named)} names, such as {named[0]}" if named else "no names"
    coordinates = "no coordinates" if table.coordinates is None else "coordinates"
    networks = "no networks (--network-column names their column)"
    if layout.networks is not None:
        origin = " from the names" if table.networks is None else ""
        origin += f" from {table.network_column!r}" if table.network_column else ""
        distinct = list(dict.fromkeys(layout.networks))
        shown = distinct[:_SHOWN_NETWORKS]
        if len(distinct) > _SHOWN_NETWORKS:
            shown.append("...")
        networks = f"{len(distinct)} networks{origin} ({', '.join(shown)})"
    return f"{NODE_NOTE} {table.source}, matched {how}: {names}; {networks}; {coordinates}."
