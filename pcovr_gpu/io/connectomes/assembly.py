"""Read connectomes into one row of edges for each subject.

A stack is one array that holds all subjects' matrices. Runs are several files of one subject. Flaws
are findings such as a brain region whose edges are all zero, of which the user is told.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu.estimators.checks import NamedEdges
from pcovr_gpu.io.codes import warn_of_values_rounded_to_codes
from pcovr_gpu.io.connectomes.flaws import find_flaws, flaws_of_subjects, report_flaws
from pcovr_gpu.io.connectomes.one_subject import SubjectFile, read_subject, without_codes
from pcovr_gpu.io.connectomes.programs import with_stored_names
from pcovr_gpu.io.connectomes.stacking import Connectomes, nodes_of, stack_edges
from pcovr_gpu.io.connectomes.triangles import advice_on_series, asymmetry
from pcovr_gpu.io.connectomes.vectors import (
    by_number,
    matrix_of_named,
    named_edges,
    note_of_order,
    off_diagonal,
)
from pcovr_gpu.io.files import (
    ARRAY_SUFFIXES,
    Source,
    collect,
    float_type,
    for_arithmetic,
    list_files,
    read_array,
    single_file,
    subject_labels,
    warn_of_mixed_files,
)
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.subjects import (
    own_subjects,
    side_of_array,
    side_of_files,
    warn_of_averaged_sessions,
)
from pcovr_gpu.solver.data import is_float16


def read_connectomes(source: Source, **options: Any) -> Connectomes:
    """Read connectivity matrices or regional time series into a row of edges for each subject.

    Parameters
    ----------
    source : path-like or list of path-like
        A folder, a pattern or a list of files with one subject each, or one file with all
        subjects. A folder is searched at every depth, for its commonest suffix. One file may hold
        a stack of matrices with subjects first or last, a flattened matrix in each row, or edges
        in each row. Text, edge lists, NumPy, MATLAB, AFNI and DSI Studio files are read, and with
        the extra "formats" also HDF5 and parcellated CIFTI.
    **options : dict
        How to read the files: the keywords under Notes, which are fields of `ReadOptions`.

    Returns
    -------
    Connectomes
        The `edges` (subjects, edges) without the diagonal, their `layout`, and the subjects'
        `ids`. Separate files come in the order of their paths, with numbers sorted as numbers.

    Notes
    -----
    These options apply to connectomes.

    variable : str, optional
        The name of the array of predictors, in a file that holds several arrays. By default the
        file must leave no doubt.
    timeseries : bool, default False
        Whether the files hold regional time series, from which the matrices are computed.
    connectivity : {"correlation", "partial", "shrunk-partial"}, default "correlation"
        How time series become edges, which are always Fisher z. "shrunk-partial" takes partial
        correlations from the Ledoit-Wolf covariance. Both partial kinds need ``timeseries=True``.
    nodes : int, optional
        The number of nodes. By default the number follows from the shapes or labels in the files.
    node_labels : path-like, list of str or DataFrame, optional
        The nodes' names, or an atlas's table of names, networks and MNI coordinates: any table, a
        BrainNet ``.node`` file or a colour table. By default the nodes keep the labels in the
        subjects' files, or are numbered from 1.
    network_column : str, optional
        The title or number of the column of networks in `node_labels`. By default the first with a
        usual title, such as network, system or community.
    match_nodes : {"name", "position"}, default "name"
        "name" joins the node table and named edge columns by their names, where there are any.
        "position" takes the table's rows in order, and the columns in `edge_order`.
    asymmetric : {"error", "average", "upper", "lower"}, default "error"
        Whether to refuse a matrix that is not symmetric, average its triangles, or use one
        triangle. A matrix with one empty triangle is recognised without this option.
    edge_order : {"triu", "nilearn"}, default "triu"
        The order of the edges, in vectors without names and in the result. "triu" is that of
        ``numpy.triu_indices(nodes, 1)``, R's ``lower.tri`` and MATLAB's ``tril``. "nilearn" is that
        of nilearn, R's ``upper.tri`` and MATLAB's ``triu``.
    average_runs : bool, default False
        Whether to average several files of one subject, or in `load_dataset` also several rows of
        predictors. Otherwise a repeated subject is an error.
    missing : tuple or dict, default ()
        Codes, such as -9999, that stand for a missing value in any column. A dict, alone or in the
        tuple, gives codes for some columns of a table: ``(-9999, {"item_*": (8, 9)})``. Empty
        cells, ``NA``, ``n/a``, ``.`` and the like are always missing.
    encoding : str, optional
        The encoding of text files, such as "cp1250". By default UTF-8 and UTF-16 are recognised,
        and other text is read as Windows-1252, with a warning.
    decimal : {".", ","}, optional
        The decimal mark in text. By default the mark is worked out from the cells, and a number
        such as ``1,234`` is an error if nothing else shows the mark.
    header : bool, optional
        Whether the first row holds names. By default that is worked out from the cells. In
        `load_dataset`, the option applies to the file that holds the predictors.
    sheet : str, optional
        The name of the worksheet to read. By default a workbook must have one visible sheet of
        data.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> matrix = np.array([[1.0, 0.5, 0.1], [0.5, 1.0, 0.3], [0.1, 0.3, 1.0]])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savetxt(Path(folder, "sub-01.txt"), matrix)
    ...     np.savetxt(Path(folder, "sub-02.txt"), matrix**2)
    ...     found = read_connectomes(folder, node_labels=["a", "b", "c"])
    >>> found.ids, found.layout.names
    (['sub-01', 'sub-02'], ['a -- b', 'a -- c', 'b -- c'])
    >>> found.edges.round(2)
    array([[0.5 , 0.1 , 0.3 ],
           [0.25, 0.01, 0.09]])
    """
    settings, path = ReadOptions(**options), single_file(source)
    if path is None:
        side = side_of_files(list_files(source))
        members = own_subjects(side, side.usual, average_runs=settings.average_runs)
        warn_of_averaged_sessions(side, members, "To keep them apart, read each by itself.")
        connectomes = from_files(side.files, settings)
        flaws = flaws_of_subjects(find_flaws(connectomes), members)
        edges = averaged(connectomes.edges, members)
        ids: list[str] | None = [(connectomes.ids or [])[rows[0]] for rows in members]
    else:
        connectomes = from_one_file(path, settings)
        flaws, edges, ids = find_flaws(connectomes), connectomes.edges, connectomes.ids
    notes = [*connectomes.notes, *report_flaws(flaws, ids, connectomes.layout.nodes)]
    return Connectomes(
        edges, connectomes.layout, ids, notes, connectomes.diagonals, connectomes.has_node_order
    )


def from_one_file(path: Path, settings: ReadOptions) -> Connectomes:
    """Read the connectomes of all subjects in one file, without reporting their flaws."""
    subject, beside = read_whole_file(path, settings)
    whole = from_array(subject, settings, assume_edges=True)
    if whole is None:
        raise ValueError(
            f"{path} has shape {subject.values.shape}: not a stack of square matrices, nor "
            f"flattened symmetric ones, nor edges.{advice_on_series(subject.values)}"
        )
    place = side_of_array(str(path), len(whole.edges), beside, None).usual
    return whole if place is None else replace(whole, ids=list(map(str, place.labels)))


def array_without_codes(values: np.ndarray, options: ReadOptions) -> np.ndarray:
    """`values` with NaN for the missing-value codes, or `values` itself if it holds none.

    It goes row by row, since `values` may be larger than memory.
    """
    if not options.codes:
        return values
    if all(np.array_equal(without_codes(row, options), row, equal_nan=True) for row in values):
        return values
    warn_of_values_rounded_to_codes(values, options.codes)
    rows = (without_codes(row, options) for row in values)
    return collect(rows, values.shape, float_type(values))


def read_whole_file(path: Path, options: ReadOptions) -> tuple[SubjectFile, dict[str, np.ndarray]]:
    """Read a file that may hold all subjects, and return its array and the vectors beside it."""
    if path.suffix.lower() not in ARRAY_SUFFIXES:
        return read_subject(path, options), {}
    stored = read_array(path, options.variable)
    return SubjectFile(str(path), *with_stored_names(stored)), stored.beside


def averaged(values: np.ndarray, members: Sequence[list[int]]) -> np.ndarray:
    """Average the runs of each subject, ignoring missing values.

    `values` has shape (runs, edges), and `members` lists the rows of each subject. The result has
    shape (subjects, edges), and is `values` itself if nothing changes.
    """
    if [rows[0] if len(rows) == 1 else -1 for rows in members] == list(range(len(values))):
        return values
    means = (values[rows[0]] if len(rows) == 1 else _mean_of_runs(values[rows]) for rows in members)
    dtype = float_type(values)
    if any(len(rows) > 1 for rows in members):  # A mean has more digits than float16 holds.
        dtype = np.promote_types(dtype, np.float32)
    return collect(means, (len(members), values.shape[1]), dtype)


def _mean_of_runs(runs: np.ndarray) -> np.ndarray:
    """Average the rows over the values that are not NaN, without a warning where there are none."""
    counts = np.sum(~np.isnan(runs), axis=0)
    return np.asarray(np.nansum(for_arithmetic(runs), axis=0) / np.where(counts, counts, np.nan))


def from_files(files: Sequence[Path], options: ReadOptions) -> Connectomes:
    """Read a list of files into a row of edges for each, without reporting their flaws."""
    warn_of_mixed_files(files)
    ids = subject_labels(files)
    return stack_edges(
        lambda: (read_subject(path, options) for path in files), len(files), ids, options
    )


def from_array(
    file: SubjectFile, options: ReadOptions, *, assume_edges: bool
) -> Connectomes | None:
    """Read the connectomes in one file's array, or return None if it is a plain table.

    The array may be one subject, a stack of matrices, or a flattened matrix in each row. Rows of
    edges look like any other predictors, so they are taken for edges only with `assume_edges`.
    """
    values = file.values
    if values.ndim > 3:
        raise ValueError(f"{file.name} has shape {values.shape}; a stack has three axes.")
    if assume_edges and values.ndim == 2 and not options.timeseries:
        is_matrix = file.edge_list is not None or _is_one_matrix(
            values, replace(options, nodes=None)
        )
        if not is_matrix and (edges := named_edges(file.column_labels, file.name, options)):
            return _from_named_columns(file, edges, options)
    is_one_subject = values.ndim == 2 and (options.timeseries or _is_one_matrix(values, options))
    if is_one_subject or file.edge_list is not None:
        only_subject = replace(file, values=for_arithmetic(without_codes(values, options)))
        return stack_edges(
            lambda: iter([only_subject]), 1, subject_labels([Path(file.name)]), options
        )
    if values.ndim == 3:
        values = _subjects_first(file, options)
    elif values.dtype != object:  # An object array is a list of matrices of different shapes.
        values = np.atleast_2d(values)
        if assume_edges:
            order = by_number(file.column_labels, file.name, options)
            if isinstance(order, np.ndarray) and len(order) == values.shape[1]:
                values = values[:, order]
        if not _is_flattened(values, options):
            return (
                _from_rows_of_edges(replace(file, values=values), options) if assume_edges else None
            )

    def subjects() -> Iterator[SubjectFile]:
        for i, subject in enumerate(values):
            name = f"{file.name}, subject {i + 1}"
            square = subject.reshape(math.isqrt(len(subject)), -1) if values.ndim == 2 else subject
            labels = None if values.ndim == 2 else file.column_labels
            yield SubjectFile(name, for_arithmetic(without_codes(square, options)), labels)

    return stack_edges(subjects, len(values), None, options, were_float16=is_float16(values))


def _is_one_matrix(values: np.ndarray, options: ReadOptions) -> bool:
    """Whether a 2-D array is one subject's matrix: square, and symmetric or of known size."""
    rows, columns = values.shape
    if rows != columns:
        return False
    # A corner is tried first, so that a large table that happens to be square is not read whole.
    return rows == options.nodes or not (asymmetry(values[:50, :50]) or asymmetry(values))


def _is_flattened(values: np.ndarray, options: ReadOptions) -> bool:
    """Whether each row of a 2-D array is a whole square matrix, flattened."""
    n = math.isqrt(values.shape[1])
    if n * n != values.shape[1] or n < 3 or options.nodes not in (None, n):
        return False
    squares = values[:5].reshape(-1, n, n)
    symmetric = all(asymmetry(square) is None for square in squares)
    # One filled triangle is a flattened matrix too, and is then reported as asymmetric.
    has_one_triangle = not np.any(np.tril(squares, -1)) or not np.any(np.triu(squares, 1))
    return options.nodes == n or (n > 3 and (symmetric or has_one_triangle))


def _subjects_first(file: SubjectFile, options: ReadOptions) -> np.ndarray:
    """Return a stack of matrices with the subjects on its first axis, moved there if need be."""
    values, (a, b, c) = file.values, file.values.shape
    if options.timeseries or (b == c and a != b):
        return values
    last_axis_first = np.moveaxis(values, -1, 0)
    if a == b != c:
        return last_axis_first
    fitting = [
        stack for stack in (values, last_axis_first) if a == b == c and asymmetry(stack[0]) is None
    ]
    if len(fitting) != 1:
        raise ValueError(
            f"{file.name} is {a} x {b} x {c}, which does not show which axis is the subjects. If "
            "these are time series, with subjects first, say so (--timeseries)."
        )
    return fitting[0]


def _from_rows_of_edges(file: SubjectFile, options: ReadOptions) -> Connectomes | None:
    """Take each row as one subject's edges, or return None if no number of nodes fits."""
    values, triangle = file.values, off_diagonal(file.values, file.name, options)
    if triangle is None and options.nodes is not None:
        raise ValueError(
            f"{file.name} has {values.shape[1]} columns, but {options.nodes} nodes have "
            f"{math.comb(options.nodes, 2)} edges. Subjects must be in rows."
        )
    if triangle is None:
        return None
    n_nodes, is_edge = triangle
    if is_edge is None:
        values = array_without_codes(values, options)
    else:
        rows = (without_codes(row[is_edge], options) for row in values)
        values = collect(rows, (len(values), math.comb(n_nodes, 2)), float_type(values))
    nodes = nodes_of(n_nodes, None, options)
    notes = [note_of_order(values, options.edge_order), *nodes.notes]
    return Connectomes(values, nodes.layout, None, notes)


def _from_named_columns(file: SubjectFile, edges: NamedEdges, options: ReadOptions) -> Connectomes:
    """Read a table of subjects whose columns are edges that are named after their nodes."""

    def subjects() -> Iterator[SubjectFile]:
        for i, row in enumerate(file.values):
            matrix = matrix_of_named(without_codes(row, options), edges)
            yield SubjectFile(f"{file.name}, subject {i + 1}", matrix, edges.nodes)

    connectomes = stack_edges(
        subjects, len(file.values), None, options, only=edges, were_float16=is_float16(file.values)
    )
    note = (
        f"The columns are edges, named after their nodes as in {(file.column_labels or [''])[0]}."
    )
    return replace(connectomes, notes=[note, *connectomes.notes])
