"""Give a labelled file that lacks some of the expected nodes a missing value for each of them.

Pipelines drop a region that lies outside the field of view. Which one that was is known only if
the file names its nodes, and if a node table or a fitted model names all of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from pcovr_gpu.estimators.checks import NamedEdges, match_names, numbers_in
from pcovr_gpu.io.connectomes.one_subject import SubjectFile
from pcovr_gpu.io.nodes import node_table
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.solver.data import listed

_EDGE_SEPARATOR = " -- "  # `EdgeLayout.names` puts this between an edge's two nodes.
# A file with at most this share of the expected nodes is taken to be of another atlas.
_MIN_SHARE_PRESENT = 0.5


@dataclass(frozen=True, kw_only=True)
class _ModelReadOptions(ReadOptions):
    """Reading options that also know the nodes of a fitted model."""

    model_nodes: tuple[str, ...] = ()


def expecting_nodes_of(edge_names: Sequence[str], options: ReadOptions) -> ReadOptions:
    """Return `options` for new subjects, who should have the nodes in a model's `edge_names`."""
    pairs = [name.split(_EDGE_SEPARATOR) for name in edge_names]
    if options.nodes is None or not pairs or any(len(pair) != 2 for pair in pairs):
        return options
    nodes = NamedEdges.of([(first, second) for first, second in pairs]).nodes
    settings = {field.name: getattr(options, field.name) for field in fields(ReadOptions)}
    return _ModelReadOptions(**settings, model_nodes=tuple(nodes))


def matrix_with_absent_nodes(subject: SubjectFile, options: ReadOptions) -> SubjectFile:
    """Add a row and a column of NaN for each absent node. Rows and columns must be in one order."""
    expected = _among_expected_nodes(subject.column_labels, options)
    if expected is None:
        return subject
    nodes, positions = expected
    matrix = np.full((len(nodes), len(nodes)), np.nan, np.result_type(subject.values, np.float32))
    matrix[np.ix_(positions, positions)] = subject.values
    return SubjectFile(subject.name, matrix, nodes)


def series_with_absent_nodes(subject: SubjectFile, options: ReadOptions) -> SubjectFile:
    """Add a time series of NaN for each absent node."""
    if subject.values.ndim != 2:
        return subject
    for labels, series in (
        (subject.column_labels, subject.values),
        (subject.row_labels, subject.values.T),
    ):
        if labels and len(labels) == series.shape[1]:
            expected = _among_expected_nodes(labels, options)
            if expected is not None:
                nodes, positions = expected
                whole = np.full((len(series), len(nodes)), np.nan)
                whole[:, positions] = series
                return SubjectFile(subject.name, whole, nodes)
    return subject


def edges_with_absent_nodes(edges: NamedEdges, options: ReadOptions) -> NamedEdges:
    """Number the ends of named edges among all expected nodes, of which some may have no edge."""
    expected = _among_expected_nodes(edges.nodes, options)
    if expected is None:
        return edges
    nodes, positions = expected
    return replace(edges, nodes=nodes, first=positions[edges.first], second=positions[edges.second])


def advice_on_absent_nodes(one: list[str] | None, other: list[str] | None) -> str:
    """Name the nodes that one file's labels have and the other's lack, and say how to go on."""
    fewer, more = sorted((one or [], other or []), key=len)
    positions = _positions_among(fewer, more) if fewer else None
    if positions is None:
        return ""
    absent = [repr(name) for k, name in enumerate(more) if k not in positions]
    return (
        f" The smaller file lacks {listed('region', absent)}. Keep an absent region as an empty "
        f"row and column, or give all nodes (--nodes {len(more)}, with their names in "
        "--node-labels). Then choose --missing-predictors."
    )


def _among_expected_nodes(
    labels: list[str] | None, options: ReadOptions
) -> tuple[list[str], np.ndarray] | None:
    """Return the expected nodes and each label's position among them, or None if that is unsure."""
    n_nodes = options.nodes
    if not labels or n_nodes is None or len(labels) >= n_nodes or options.match_nodes != "name":
        return None
    candidates = []
    if options.node_labels is not None:
        table = node_table(options, n_nodes)
        candidates = [*table.other_names, table.names]
    elif isinstance(options, _ModelReadOptions):
        candidates = [list(options.model_nodes)]
    for nodes in candidates:
        if len(nodes) == n_nodes and (positions := _positions_among(labels, nodes)) is not None:
            return nodes, positions
    return None


def _positions_among(labels: list[str], nodes: list[str]) -> np.ndarray | None:
    """Return the place of each label in the longer list `nodes`, or None if any is in doubt."""
    if len(labels) <= _MIN_SHARE_PRESENT * len(nodes):
        return None
    numbers = numbers_in(labels)
    if numbers is not None and numbers.min() <= 1 and np.ptp(numbers) == len(numbers) - 1:
        # Labels that only count the file's own rows do not say which node was dropped.
        return None
    positions = match_names(labels, nodes)
    return positions if np.all(positions >= 0) else None
