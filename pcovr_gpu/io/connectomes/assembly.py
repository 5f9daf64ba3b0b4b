"""Read connectomes into one row of edges for each subject."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu.io.connectomes.node_labels import read_node_labels
from pcovr_gpu.io.connectomes.one_subject import SubjectFile, read_subject, without_codes
from pcovr_gpu.io.connectomes.timeseries import connectivity_matrix, count_nodes
from pcovr_gpu.io.edges import EdgeLayout, nodes_of_edges
from pcovr_gpu.io.files import (
    ARRAY_SUFFIXES,
    Source,
    collect,
    list_files,
    read_array,
    single_file,
    subject_labels,
)
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.tables import name_key

Subjects = Callable[[], Iterator[SubjectFile]]  # can be read more than once

_ROUNDING_OF_TEXT = 1.5e-4  # matrices are often written with four decimals


@dataclass(frozen=True, eq=False)
class Connectomes:
    edges: np.ndarray = field(repr=False)  # (subjects, edges), with NaN for a missing edge
    layout: EdgeLayout = field(repr=False)
    ids: list[str] | None  # from the files' names, or stored beside a stack


def read_connectomes(source: Source, **options: Any) -> Connectomes:
    """Read a folder, pattern or list of subjects' files, or one file with all subjects.

    One file may hold a stack of matrices with subjects first or last, a flattened matrix in each
    row, or edges in each row. For the options, see `ReadOptions`.
    """
    settings, path = ReadOptions(**options), single_file(source)
    if path is None:
        return from_files(list_files(source), settings)
    subject, ids = read_whole_file(path, settings)
    found = from_array(subject, ids, settings, assume_edges=True)
    if found is None:
        raise ValueError(
            f"{path} has shape {subject.values.shape}: not a stack of square matrices, nor "
            "flattened symmetric ones, nor edges. If it is a time series, say so (--timeseries)."
        )
    return found


def read_whole_file(path: Path, options: ReadOptions) -> tuple[SubjectFile, list[str] | None]:
    if path.suffix.lower() not in ARRAY_SUFFIXES:
        return read_subject(path, options), None
    stored = read_array(path, options.variable)
    return SubjectFile(str(path), stored.values), stored.ids


def from_files(files: Sequence[Path], options: ReadOptions) -> Connectomes:
    ids = subject_labels(files)
    return _assemble(
        lambda: (read_subject(path, options) for path in files), len(files), ids, options
    )


def from_array(
    file: SubjectFile, ids: list[str] | None, options: ReadOptions, *, assume_edges: bool
) -> Connectomes | None:
    """The connectomes in one file, or None if it is a plain table of predictors."""
    values = file.values
    if values.ndim > 3:
        raise ValueError(f"{file.name} has shape {values.shape}; a stack has three axes.")
    if values.ndim == 2 and (options.timeseries or _is_one_matrix(values, options)):
        one = replace(file, values=without_codes(values, options))
        return _assemble(lambda: iter([one]), 1, subject_labels([Path(file.name)]), options)
    if values.ndim == 3:
        values = _subjects_first(file, options)
    else:
        values = np.atleast_2d(values)
        if not _is_flattened(values, options):
            return _as_edges(replace(file, values=values), ids, options) if assume_edges else None

    def subjects() -> Iterator[SubjectFile]:
        for i, subject in enumerate(values):
            name = f"{file.name}, subject {i + 1}"
            square = subject if subject.ndim == 2 else subject.reshape(math.isqrt(len(subject)), -1)
            yield SubjectFile(name, without_codes(square, options))

    return _assemble(subjects, len(values), ids, options)


def asymmetry(matrix: np.ndarray) -> tuple[int, int] | None:
    """The first entry that differs from its mirror image by more than rounding, if any."""
    if np.array_equal(matrix, matrix.T):
        return None
    matrix = np.where(np.isfinite(matrix), matrix, np.nan).astype(np.float64)
    np.fill_diagonal(matrix, 0)
    allowed = _ROUNDING_OF_TEXT * min(1.0, np.nanmax(np.abs(matrix)))
    different = np.argwhere(~np.isclose(matrix, matrix.T, rtol=1e-5, atol=allowed, equal_nan=True))
    return (int(different[0, 0]), int(different[0, 1])) if len(different) else None


def _is_one_matrix(values: np.ndarray, options: ReadOptions) -> bool:
    rows, columns = values.shape
    if rows != columns:
        return False
    # The corner first, so that a large table that happens to be square is not read whole.
    return rows == options.nodes or not (asymmetry(values[:50, :50]) or asymmetry(values))


def _is_flattened(values: np.ndarray, options: ReadOptions) -> bool:
    n = math.isqrt(values.shape[1])
    if n * n != values.shape[1] or n < 3 or options.nodes not in (None, n):
        return False
    squares = values[:5].reshape(-1, n, n)
    symmetric = all(asymmetry(square) is None for square in squares)
    # One filled triangle is a flattened matrix too, and is then reported as asymmetric.
    halved = not np.any(np.tril(squares, -1)) or not np.any(np.triu(squares, 1))
    return options.nodes == n or (n > 3 and (symmetric or halved))


def _subjects_first(file: SubjectFile, options: ReadOptions) -> np.ndarray:
    values, (a, b, c) = file.values, file.values.shape
    if options.timeseries or (b == c and a != b):
        return values
    last = np.moveaxis(values, -1, 0)
    if a == b != c:
        return last
    fitting = [stack for stack in (values, last) if a == b == c and asymmetry(stack[0]) is None]
    if len(fitting) != 1:
        raise ValueError(
            f"{file.name} is {a} x {b} x {c}, which does not show which axis is the subjects. If "
            "these are time series, with subjects first, say so (--timeseries)."
        )
    return fitting[0]


def _as_edges(file: SubjectFile, ids: list[str] | None, options: ReadOptions) -> Connectomes | None:
    n = nodes_of_edges(file.values.shape[1])
    if options.nodes not in (None, n):
        raise ValueError(
            f"{file.name} has {file.values.shape[1]} columns, but {options.nodes} nodes have "
            f"{math.comb(options.nodes or 0, 2)} edges. Subjects must be in rows."
        )
    return None if n is None else Connectomes(file.values, _layout(n, None, options), ids)


def _assemble(
    subjects: Subjects, count: int, ids: list[str] | None, options: ReadOptions
) -> Connectomes:
    matrices = subjects()
    if options.timeseries:
        n_nodes = options.nodes or count_nodes(subjects())
        matrices = (
            connectivity_matrix(subject, n_nodes, options.connectivity) for subject in matrices
        )
    squares = (_as_square(subject, options) for subject in matrices)
    first = next(squares)
    layout = _layout(len(first.values), first.column_labels, options)
    rows = (
        _edges(_in_node_order(s, first), layout, options) for s in itertools.chain([first], squares)
    )
    dtype = np.float32 if first.values.dtype == np.float32 else np.float64
    return Connectomes(collect(rows, (count, len(layout.first)), dtype), layout, ids)


def _layout(n_nodes: int, labels: list[str] | None, options: ReadOptions) -> EdgeLayout:
    networks = None
    if isinstance(options.node_labels, list):
        labels = options.node_labels
        if len(labels) != n_nodes:
            raise ValueError(f"There are {len(labels)} node labels for {n_nodes} nodes.")
    elif options.node_labels is not None:
        labels, networks = read_node_labels(Path(options.node_labels), n_nodes, options.encoding)
    return EdgeLayout.of(
        labels or [str(i + 1) for i in range(n_nodes)], networks, options.edge_order
    )


def _as_square(subject: SubjectFile, options: ReadOptions) -> SubjectFile:
    values = np.squeeze(subject.values)
    if values.ndim == 1 and (n := nodes_of_edges(len(values))):
        layout = EdgeLayout.of([""] * n, order=options.edge_order)
        return SubjectFile(subject.name, layout.to_matrix(values))
    if (
        values.ndim != 2
        or values.shape[0] != values.shape[1]
        or options.nodes not in (None, len(values))
    ):
        raise ValueError(
            f"{subject.name} is {' x '.join(map(str, subject.values.shape))}, not a square matrix"
            f"{f' of {options.nodes} nodes' if options.nodes else ''}. If it holds time "
            "series, say "
            "so (--timeseries); if it is no subject's file, give a pattern that leaves it out."
        )
    rows, columns = subject.row_labels, subject.column_labels
    if rows and columns and rows != columns and sorted(rows) == sorted(set(columns)):
        values = values[[rows.index(name) for name in columns]]
    return SubjectFile(subject.name, values, columns or rows)


def _in_node_order(subject: SubjectFile, first: SubjectFile) -> SubjectFile:
    own, wanted = subject.column_labels, first.column_labels
    if subject.values.shape != first.values.shape:
        raise ValueError(
            f"{subject.name} has {len(subject.values)} nodes, but {first.name} has "
            f"{len(first.values)}."
        )
    if own is None or wanted is None or own == wanted:
        return subject
    own, wanted = ([name_key(name) for name in names] for names in (own, wanted))
    if own != wanted and sorted(set(own)) != sorted(wanted):
        raise ValueError(f"{subject.name} names other nodes than {first.name}.")
    order = range(len(own)) if own == wanted else [own.index(name) for name in wanted]
    return SubjectFile(subject.name, subject.values[np.ix_(order, order)])


def _edges(subject: SubjectFile, layout: EdgeLayout, options: ReadOptions) -> np.ndarray:
    matrix = subject.values
    upper, lower = layout.triangles(matrix)
    if (
        options.asymmetric == "error"
        and not np.array_equal(upper, lower)
        and (at := asymmetry(matrix))
    ):
        i, j = at
        raise ValueError(
            f"{subject.name} is not symmetric: row {i + 1}, column {j + 1} holds {matrix[i, j]:g}, "
            f"and its mirror image {matrix[j, i]:g}. Say what to use (--asymmetric): 'average', "
            "'upper' or 'lower'."
        )
    if options.asymmetric == "average":
        upper = upper / 2 + lower / 2
    edges = lower if options.asymmetric == "lower" else upper
    return np.where(np.isfinite(edges), edges, np.nan)
