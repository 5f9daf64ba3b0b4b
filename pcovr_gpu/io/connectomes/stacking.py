"""Bring the subjects' matrices to one order of nodes, and stack their edges."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pcovr_gpu.estimators.checks import NamedEdges, match_names, numbers_in
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.connectomes.absent_nodes import advice_on_absent_nodes, matrix_with_absent_nodes
from pcovr_gpu.io.connectomes.edge_lists import EdgeList, as_matrix, nodes_of_lists
from pcovr_gpu.io.connectomes.one_subject import SubjectFile
from pcovr_gpu.io.connectomes.timeseries import connectivity_matrices, count_nodes
from pcovr_gpu.io.connectomes.triangles import advice_on_series, edges_of
from pcovr_gpu.io.connectomes.vectors import (
    by_number,
    matrix_of_named,
    named_edges,
    note_of_order,
    off_diagonal,
)
from pcovr_gpu.io.edges import EdgeLayout
from pcovr_gpu.io.files import collect
from pcovr_gpu.io.nodes import Nodes, join_nodes, node_table
from pcovr_gpu.io.options import ReadOptions

# A function that starts a new pass over the subjects' files, since some formats need two passes.
Subjects = Callable[[], Iterator[SubjectFile]]

_KEPT_DIAGONALS = 5  # The diagonals of so many subjects are kept, to recognise correlations.


@dataclass(frozen=True, eq=False)
class Connectomes:
    """The edges of several subjects, as `read_connectomes` returns them.

    Parameters
    ----------
    edges : ndarray of shape (subjects, edges)
        A row for each subject, with NaN for a missing edge. A large array is a memory map.
    layout : EdgeLayout
        The two nodes of each column of `edges`, and the nodes' names and networks.
    ids : list of str or None
        Each subject's ID, from the files' names or from a vector stored beside a stack. None if
        one file holds all subjects and has no IDs.
    notes : list of str, default ()
        Sentences that say how the edges got their nodes and names.
    diagonals : ndarray of shape (up to 5, nodes), optional
        The diagonals of the first few matrices. They show whether the values are correlations.
    has_node_order : bool, default True
        Whether the files give the nodes an order, as matrices do and lists of edges do not.

    Examples
    --------
    >>> from pcovr_gpu.io import EdgeLayout
    >>> found = Connectomes(np.array([[0.5, 0.1, 0.3]]), EdgeLayout.of(["a", "b", "c"]), ["sub-01"])
    >>> found.layout.to_matrix(found.edges[0])
    array([[nan, 0.5, 0.1],
           [0.5, nan, 0.3],
           [0.1, 0.3, nan]])
    """

    edges: np.ndarray = field(repr=False)
    layout: EdgeLayout = field(repr=False)
    ids: list[str] | None
    notes: Sequence[str] = field(default=(), repr=False)
    diagonals: np.ndarray | None = field(default=None, repr=False)
    has_node_order: bool = field(default=True, repr=False)


@dataclass(frozen=True, eq=False)
class SeriesConnectomes(Connectomes):
    """Connectomes computed from time series, with the counts that `find_flaws` records."""

    # For each row of `edges`, this has two numbers of volumes (time points): those that were not
    # censored (blanked out), and all of them.
    volumes: list[list[int]] = field(default_factory=list, repr=False)


def nodes_of(
    n_nodes: int, labels: list[str] | None, options: ReadOptions, *, has_order: bool = True
) -> Nodes:
    """Make the layout of all edges, with names from the user's node table if there is one.

    `labels` are what the data call their nodes, if anything.
    """
    if options.node_labels is None:
        names = labels or [str(i + 1) for i in range(n_nodes)]
        return Nodes(EdgeLayout.of(names, order=options.edge_order), [])
    table, by_name = node_table(options, n_nodes), options.match_nodes == "name"
    nodes = join_nodes(
        table, labels, n_nodes, options.edge_order, by_name=by_name, has_order=has_order
    )
    return replace(nodes, layout=replace(nodes.layout, file_labels=labels))


def stack_edges(
    subjects: Subjects,
    count: int,
    ids: list[str] | None,
    options: ReadOptions,
    only: NamedEdges | None = None,
    listed: list[str] | None = None,
    *,
    were_float16: bool = False,
) -> Connectomes:
    """Read `count` subjects into an array of shape (subjects, edges), with its layout.

    `only` restricts the result to some named edges. `listed` holds the nodes of a whole study's
    edge lists, if `subjects` are only part of the study. If the values in the file `were_float16`,
    the edges are stored as float16 too, unless they are computed from time series or by averaging
    two triangles.
    """
    squares = _SquareMatrices(subjects, options, listed)
    stream = iter(squares)
    first = next(stream)
    has_order = only is None and squares.are_matrices
    nodes = nodes_of(len(first.values), first.column_labels, options, has_order=has_order)
    layout = nodes.layout
    if only is not None:
        is_named = matrix_of_named(np.ones(len(only.first)), only)
        # The edges of an expected node that no column names stay, as missing values.
        is_absent = np.isnan(is_named).all(axis=0)
        is_named[is_absent] = is_named[:, is_absent] = 1
        layout = layout.select(layout.triangles(is_named)[0] == 1)
    rows = (edges_of(s, layout, options.asymmetric) for s in itertools.chain([first], stream))
    dtype: Any = np.float32 if first.values.dtype == np.float32 else np.float64
    if were_float16 and not options.timeseries and options.asymmetric != "average":
        dtype = np.float16
    edges = collect(rows, (count, len(layout.first)), dtype)
    if squares.labels != first.column_labels:  # Only later files had names.
        nodes = nodes_of(len(first.values), squares.labels, options)
        layout = nodes.layout
    if squares.are_lists:
        layout = replace(layout, file_labels=squares.labels)
    notes = [*squares.notes(edges), *nodes.notes]
    diagonals = np.array(squares.diagonals)
    if options.timeseries:
        return SeriesConnectomes(edges, layout, ids, notes, diagonals, has_order, squares.volumes)
    return Connectomes(edges, layout, ids, notes, diagonals, has_order)


def survey(subjects: Iterator[SubjectFile], options: ReadOptions) -> tuple[int | None, Any]:
    """Find out what only a pass over all subjects can tell, before they are read in batches.

    Returns the number of nodes, if it is known or the files are time series, and the list of all
    nodes if the files are edge lists.
    """
    if options.timeseries:
        return options.nodes or count_nodes(subjects), None
    if (first := next(subjects)).edge_list is None:
        return options.nodes, None
    lists = (_require_edge_list(subject, first) for subject in itertools.chain([first], subjects))
    return options.nodes, nodes_of_lists(lists, options)


class _SquareMatrices:
    """An iterable of each subject's square matrix, whatever form the files have.

    The nodes are put in the order of the first file that names them. What is learnt about the files
    along the way is kept in the attributes.
    """

    def __init__(self, subjects: Subjects, options: ReadOptions, listed: list[str] | None) -> None:
        self.subjects, self.options, self.listed = subjects, options, listed
        self.are_lists = self.order_is_assumed = False
        self.diagonals: list[np.ndarray] = []
        self.volumes: list[list[int]] = []
        self._first_named: SubjectFile | None = None  # The first file that names its nodes.
        self._first_unnamed: str | None = None  # The name of the first file that does not.
        # These cache the edges' names in the last vector that was read, and the nodes parsed from
        # those names, since most files repeat the same names.
        self._edge_names: list[str] | None = None
        self._parsed_edges: NamedEdges | None = None

    @property
    def are_matrices(self) -> bool:
        """Whether the files give the nodes an order, unlike edge lists and named edges."""
        return not self.are_lists and self._parsed_edges is None

    @property
    def labels(self) -> list[str] | None:
        return self._first_named.column_labels if self._first_named else None

    def __iter__(self) -> Iterator[SubjectFile]:
        first = None
        for subject in map(self._as_square, self._matrices()):
            first = first or subject
            if subject.values.shape != first.values.shape:
                raise ValueError(
                    f"{subject.name} has {len(subject.values)} nodes, but {first.name} has "
                    f"{len(first.values)}."
                    + advice_on_absent_nodes(subject.column_labels, first.column_labels)
                )
            if len(self.diagonals) < _KEPT_DIAGONALS:
                self.diagonals.append(np.diagonal(subject.values).astype(np.float64))
            yield self._in_node_order(subject)

    def notes(self, edges: np.ndarray) -> Iterator[str]:
        """Yield notes on what was assumed.

        Call this once all `edges` (subjects, edges) are read.
        """
        if self._first_named and self._first_unnamed and numbers_in(self.labels or []) is None:
            warn_user(
                f"{self._first_named.name} names its nodes, but {self._first_unnamed} does not. "
                "Its nodes were taken to be in the same order."
            )
        if self.order_is_assumed:
            yield note_of_order(edges, self.options.edge_order)
        if self.are_lists and self.listed:
            yield "The files are edge lists, so a pair that is not listed is 0."
        elif self.are_lists:
            share = np.mean([np.mean(row == 0) for row in edges])
            yield f"The files are edge lists, so a pair that is not listed is 0 ({share:.0%} are)."

    def _matrices(self) -> Iterator[SubjectFile]:
        """Yield each subject, with time series and edge lists already turned into matrices."""
        if self.options.timeseries:
            for subject, volumes in connectivity_matrices(self.subjects, self.options):
                self.volumes.append(volumes)
                yield subject
            return
        stream = self.subjects()
        first = next(stream)
        stream, self.are_lists = itertools.chain([first], stream), first.edge_list is not None
        if not self.are_lists:
            yield from stream
            return
        nodes = self.listed or nodes_of_lists(
            (_require_edge_list(subject, first) for subject in stream), self.options
        )
        for subject in self.subjects():
            matrix = as_matrix(_require_edge_list(subject, first), nodes, subject.name)
            yield SubjectFile(subject.name, matrix, nodes)

    def _as_square(self, subject: SubjectFile) -> SubjectFile:
        """Turn a subject's matrix or vector into a square matrix, or say why that is impossible."""
        values, n_nodes = np.squeeze(subject.values), self.options.nodes
        if values.ndim == 1 and (square := self._square_from_vector(subject, values)):
            return square
        is_square = values.ndim == 2 and values.shape[0] == values.shape[1]
        if subject.edge_list is not None:
            raise ValueError(f"{subject.name} is an edge list, unlike the files before it.")
        if is_square:
            square = _with_rows_in_column_order(replace(subject, values=values))
            square = matrix_with_absent_nodes(square, self.options)
            if n_nodes in (None, len(square.values)):
                return square
        advice = advice_on_series(values)
        if is_square and n_nodes is not None and len(values) < n_nodes:
            advice = " If it lacks a region, keep that in its place as a row and column of NaN."
        raise ValueError(
            f"{subject.name} is {' x '.join(map(str, subject.values.shape))}, not a square "
            f"matrix{f' of {n_nodes} nodes' if n_nodes else ''}.{advice} If it is no subject's "
            "file, give a pattern that leaves it out."
        )

    def _square_from_vector(self, subject: SubjectFile, values: np.ndarray) -> SubjectFile | None:
        """Arrange a vector of edges as a matrix, or return None if no number of nodes fits it."""
        axis_labels = (subject.column_labels, subject.row_labels)
        names = next(
            (labels for labels in axis_labels if labels and len(labels) == len(values)), None
        )
        if names != self._edge_names:
            self._parsed_edges = named_edges(names, subject.name, self.options)
            self._edge_names = names
        if (edges := self._parsed_edges) is not None:
            return SubjectFile(subject.name, matrix_of_named(values, edges), edges.nodes)
        values = values[by_number(names, subject.name, self.options)]
        triangle = off_diagonal(values[None], subject.name, self.options)
        if triangle is None:
            return None
        n_nodes, is_edge = triangle
        self.order_is_assumed = True
        layout = EdgeLayout.of([""] * n_nodes, order=self.options.edge_order)
        if is_edge is not None:
            values = values[is_edge]
        return SubjectFile(subject.name, layout.to_matrix(values))

    def _in_node_order(self, subject: SubjectFile) -> SubjectFile:
        """Reorder a labelled matrix to the nodes of the first file that had labels."""
        if (labels := subject.column_labels) is None:
            self._first_unnamed = self._first_unnamed or subject.name
            return subject
        self._first_named = self._first_named or subject
        if labels == (wanted := self.labels or labels):
            return subject
        if np.any((order := match_names(wanted, labels)) < 0):
            raise ValueError(
                f"{subject.name} names other nodes than {self._first_named.name}: it lacks or "
                f"repeats {wanted[np.argmin(order)]!r}."
            )
        return SubjectFile(subject.name, subject.values[np.ix_(order, order)], wanted)


def _require_edge_list(subject: SubjectFile, first: SubjectFile) -> EdgeList:
    """Return a subject's edge list, or raise an error if it has none although `first` has one."""
    if subject.edge_list is None:
        raise ValueError(
            f"{subject.name} is no edge list of two nodes and a weight, as {first.name} is. If it "
            "is no subject's file, give a pattern that leaves it out."
        )
    return subject.edge_list


def _with_rows_in_column_order(subject: SubjectFile) -> SubjectFile:
    """Put a labelled matrix's rows in the order of its columns, with one list of labels."""
    rows, columns, values = subject.row_labels, subject.column_labels, subject.values
    if not (rows and columns) or rows == columns:
        return SubjectFile(subject.name, values, columns or rows)
    order = match_names(columns, rows)
    if np.all(order >= 0):
        return SubjectFile(subject.name, values[order], columns)
    if numbers_in(columns) is not None and numbers_in(rows) is None:
        return SubjectFile(subject.name, values, rows)
    if numbers_in(rows) is None and np.any((order >= 0) & (order != np.arange(len(order)))):
        raise ValueError(
            f"{subject.name} has a column for {columns[np.argmin(order)]!r} but no row, and its "
            "rows are in another order than its columns."
        )
    return SubjectFile(subject.name, values, columns)
