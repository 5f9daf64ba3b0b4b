"""Read files that list a subject's edges, as ``node node weight``, into matrices."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from pcovr_gpu.estimators.checks import is_counting, label_of, match_names, numbers_in
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.nodes import node_table
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.tables import Table, is_number, name_key

_EDGE_LIST_SUFFIXES = (".edgelist", ".edges", ".ncol")
_MAX_COLUMNS = 12  # An edge list may have several kinds of weight, but a wider table is none.
# The usual titles of the two columns that hold an edge's nodes.
_NODE_COLUMN_TITLE = re.compile(
    r"(source|target|from|to|src|dst|[ijuv]|(node|roi|region)[\W_]?[12abij])"
)
_NETWORKX_WEIGHT = re.compile(r"\{'weight': (?:np\.\w+\()?([^,(){}]+)\)?\}")


@dataclass(frozen=True, eq=False)
class EdgeList:
    """The edges that one file lists, each with its two nodes and its weight."""

    nodes: list[str]
    ends: np.ndarray  # The positions in `nodes` of each edge's nodes, of shape (2, edges).
    weights: np.ndarray  # The shape is (edges,).

    @classmethod
    def of(cls, first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> "EdgeList":
        """Make an edge list from three columns: the labels of the two nodes, and the weights."""
        codes, nodes = pd.factorize(np.column_stack([first, second]).ravel())
        return cls(list(map(label_of, nodes.tolist())), codes.reshape(-1, 2).T, weights)

    @property
    def codes(self) -> np.ndarray:
        """An integer for each edge, equal only for the same nodes in the same direction."""
        return np.asarray(self.ends[0] * len(self.nodes) + self.ends[1])


def is_named_as_list(path: Path) -> bool:
    """Whether a file's suffix says that it is an edge list."""
    return Path(path.name.lower().removesuffix(".gz")).suffix in _EDGE_LIST_SUFFIXES


def without_dictionaries(text: str) -> str:
    """Replace the dictionaries in an edge list from NetworkX by plain weights.

    NetworkX writes ``0 1 {'weight': 8.5}`` by default, and ``0 1 {}`` for an edge of weight 1.
    """
    return _NETWORKX_WEIGHT.sub(r"\1", text).replace(" {}", " 1") if "{" in text else text


def list_in_numbers(path: Path, values: np.ndarray) -> EdgeList | None:
    """Read rows of two node numbers and a weight as an edge list, or else return None."""
    is_sure = is_named_as_list(path)
    if values.ndim != 2 or values.shape[1] not in ((2, 3) if is_sure else (3,)):
        return None
    ends = values[:, :2]
    if values.dtype == object or not np.all((ends >= 0) & (ends == np.floor(ends))):
        return None
    weights = values[:, 2] if values.shape[1] == 3 else np.ones(len(values))
    edge_list = EdgeList.of(ends[:, 0], ends[:, 1], weights)
    return edge_list if is_sure or _is_network(edge_list) else None


def list_in_table(table: Table, options: ReadOptions) -> EdgeList | None:
    """Read a table as an edge list if it is one, or return None.

    Unlike a bare array, a table may have a header, and may call the nodes by name.
    """
    # A first column without a title holds row names.
    columns = [j for j, name in enumerate(table.names) if name or j > 0]
    if len(columns) < 2 or len(columns) > _MAX_COLUMNS:
        return None
    titled = [j for j in columns if _NODE_COLUMN_TITLE.fullmatch(name_key(table.names[j]))]
    is_titled = len(titled) == 2
    node_columns = titled if is_titled else columns[:2]
    value_columns = [j for j in columns if j not in node_columns]
    # Titles such as i and j, or ROI_1 and ROI_2, do not prove that this is an edge list. They may
    # instead name the nodes of a matrix or of time series, which `may_be_nodes` tests for.
    may_be_nodes = len(columns) == len(table) and len(table.names[node_columns[0]]) == 1
    may_be_nodes |= (
        bool(value_columns) and numbers_in([table.names[j] for j in columns[:3]]) is not None
    )
    may_be_nodes |= not all(
        table.is_text(j) or not np.any(table.numbers(j) % 1) for j in node_columns if is_titled
    )
    is_sure = is_named_as_list(table.path) or (is_titled and not may_be_nodes)
    # A header such as "0 1 803" is really the first edge.
    if table.has_header and all(is_number(table.names[j]) for j in node_columns):
        table = _with_header_as_row(table)
    if not (is_sure or all(map(table.is_text, node_columns))):
        if len(value_columns) != 1 or any(map(table.is_text, columns)):
            return None
        return list_in_numbers(table.path, np.column_stack(list(map(table.numbers, columns))))
    first, second = (_node_labels(table, j) for j in node_columns)
    if None in first or None in second:
        return None
    if not (is_sure or len(np.intersect1d(first, second))):
        return None
    return EdgeList.of(first, second, _weights(table, value_columns, options.variable))


def _node_labels(table: Table, j: int) -> np.ndarray:
    """Read a column of nodes as an object array of text, in which "7.0" becomes "7"."""
    labels = [re.sub(r"^(\d+)\.0$", r"\1", label) if label else label for label in table.ids(j)]
    return np.array(labels, object)


def _with_header_as_row(table: Table) -> Table:
    """Turn a header of numbers back into the first edge.

    A header that counts the columns, as pandas does with 0 1 2, stays a header if the rows list the
    edge from 0 to 1 themselves.
    """
    pairs = set(zip(table.ids(0), table.ids(1), strict=True))
    if is_counting(table.names) and ("0", "1") in pairs:
        return table
    columns = [np.array([name, *table.ids(j)], dtype=object) for j, name in enumerate(table.names)]
    return replace(
        table, columns=columns, lines=[table.lines[0] - 1, *table.lines], has_header=False
    )


def _weights(table: Table, columns: list[int], wanted: str | None) -> np.ndarray:
    """Read the weights from the only column of values, or the wanted one.

    If there is no column of values, every weight is 1.
    """
    if len(columns) < 2:
        return table.numbers(columns[0]) if columns else np.ones(len(table))
    if not table.has(wanted or "weight"):
        names = [table.names[j] for j in columns]
        raise ValueError(
            f"{table.path} is an edge list with the values {names}. Name one (--variable)."
        )
    return table.numbers(table.find(wanted or "weight"))


def _is_network(edge_list: EdgeList) -> bool:
    """Whether three columns look like edges, and not like time series or a matrix of three nodes.

    In a list of edges, the nodes recur but no pair of nodes does.
    """
    n_edges = len(edge_list.weights)
    is_each_once = len(np.unique(edge_list.codes)) == n_edges
    return (
        n_edges > 3
        and is_each_once
        and len(edge_list.nodes) <= n_edges + 1
        and _is_grouped(edge_list)
    )


def _is_grouped(edge_list: EdgeList) -> bool:
    """Whether numbered edges are arranged as programs write them.

    Programs list one triangle, or one node after the other, or nodes that count from 0 or 1.
    """
    numbers = np.array(edge_list.nodes, dtype=float)
    first, second = numbers[edge_list.ends]
    is_triangle = np.all(first <= second) or np.all(first >= second)
    is_sorted = np.all(np.diff(first) >= 0) or np.all(np.diff(second) >= 0)
    return bool(is_triangle or is_sorted or numbers.min() <= 1)


def nodes_of_lists(lists: Iterable[EdgeList], options: ReadOptions) -> list[str]:
    """List the nodes that occur in any subject's edge list.

    If `options.nodes` expects more nodes, the nodes without any edge are added from the node table
    or by number.
    """
    nodes: list[str] = []
    ranges = set()
    for edge_list in lists:
        if (list_numbers := numbers_in(edge_list.nodes)) is not None:
            ranges.add((int(list_numbers.min()), int(list_numbers.max())))
        positions = match_names(edge_list.nodes, nodes)
        nodes += [name for name, place in zip(edge_list.nodes, positions, strict=True) if place < 0]
    last = max((high for _, high in ranges), default=0)
    if {(0, last - 1), (1, last)} <= ranges and (0, last) not in ranges:
        warn_user(
            f"Some edge lists have the nodes 0 to {last - 1}, and others 1 to {last}. If they "
            "count the same nodes in two ways, their edges are now mixed up: number them alike."
        )
    numbers = numbers_in(nodes)
    nodes = nodes if numbers is None else [nodes[i] for i in np.argsort(numbers)]
    if options.nodes in (None, len(nodes)):
        return nodes
    assert options.nodes is not None
    candidates = []
    if options.node_labels is not None:
        table = node_table(options, options.nodes)
        candidates = [*table.other_names, table.names]
    if numbers is not None and (numbers.min() == 0 or numbers.max() == options.nodes):
        candidates.append([str(i + min(1, numbers.min())) for i in range(options.nodes)])
    for names in candidates:
        if len(set(names)) == options.nodes and np.all(match_names(nodes, names) >= 0):
            return names
    raise ValueError(
        f"The edge lists have {len(nodes)} nodes, but {options.nodes} were expected, and it is "
        "unclear which differ. Leave out --nodes, or give a table of them (--node-labels)."
    )


def as_matrix(edge_list: EdgeList, nodes: list[str], name: str) -> np.ndarray:
    """Turn an edge list into a matrix of shape (nodes, nodes), with 0 for a pair that it lacks.

    One direction stands for both, unless some pair has different weights in its two directions.
    """
    codes, counts = np.unique(edge_list.codes, return_counts=True)
    if counts.max() > 1:
        a, b = (edge_list.nodes[i] for i in divmod(codes[np.argmax(counts)], len(edge_list.nodes)))
        raise ValueError(f"{name} lists the edge from {a} to {b} {counts.max()} times.")
    first, second = match_names(edge_list.nodes, nodes)[edge_list.ends]
    matrix = np.zeros((len(nodes), len(nodes)))
    matrix[second, first] = edge_list.weights
    matrix[first, second] = edge_list.weights
    if np.allclose(matrix, matrix.T, equal_nan=True):
        return matrix
    matrix[:] = 0
    matrix[first, second] = edge_list.weights
    return matrix
