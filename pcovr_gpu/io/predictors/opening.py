"""Open a source of predictors by its form: a pack, many files, one array or one table.

A source is one set of predictors, such as the connectomes. A pack is a folder from `pcovr pack`,
which holds a source's values as one array. Opening a source finds its rows and their IDs, and
returns a function that reads the values of chosen subjects.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pcovr_gpu.io.connectomes import (
    Connectomes,
    SubjectFile,
    from_array,
    from_files,
    from_table,
    is_one_subjects_layout,
    list_in_table,
    read_whole_file,
)
from pcovr_gpu.io.files import ARRAY_SUFFIXES, Source, list_files, single_file
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.pack import is_pack
from pcovr_gpu.io.predictors.arrays import (
    from_connectomes,
    interpret_array_or_keep_plain,
    side_of_vectors,
)
from pcovr_gpu.io.predictors.columns import open_columns
from pcovr_gpu.io.predictors.kinds import OpenSource, Predictors, RowsBySubject, SourceRequest
from pcovr_gpu.io.predictors.packed import open_packed
from pcovr_gpu.io.predictors.usable import options_for_array
from pcovr_gpu.io.subjects import side_of_files
from pcovr_gpu.io.tables import Table, open_table

_MAX_COLUMNS_OF_EDGE_LIST = 4  # It has two nodes, a weight, and perhaps a column of row numbers.
_MIN_NODES_OF_MATRIX = 3  # A smaller square table is read as subjects by predictors.


def open_source(
    source: Source, options: ReadOptions, request: SourceRequest, other_files: Sequence[Path] = ()
) -> OpenSource:
    """Open a pack, many files, an array or a table as a source of predictors.

    The `other_files`, such as the table of subjects, are skipped if they lie among the subjects'
    files.
    """
    if is_pack(source):
        return open_packed(Path(source), options, request)  # type: ignore[arg-type]
    path = single_file(source)
    if path is None:
        return _open_files(list_files(source, other_files), options)
    is_array = path.suffix.lower() in ARRAY_SUFFIXES or is_one_subjects_layout(path)
    if request.may_be_plain and not is_array:
        # The options for time series are meant for another source, so this table ignores them.
        options = replace(options, timeseries=False, connectivity="correlation")
    if is_array:
        return _open_array(path, options, request)
    if options.timeseries:
        try:
            return _open_array(path, options, request)
        except ValueError as error:
            raise ValueError(
                f"{path} is no time series of one subject, as --timeseries says it is: {error}"
            ) from error
    table_options = options if request.skips_rows else replace(options, skip_rows=None)
    table = open_table(path, table_options)
    if request.patterns is None and (matrix := _as_one_connectome(table, options)) is not None:
        predictors = from_connectomes(path.name, matrix)
        return OpenSource(side_of_files([path]), lambda *_: predictors, options_for_array(path))
    return open_columns(table.where_known(options.where), options, request)


def _open_files(files: list[Path], options: ReadOptions) -> OpenSource:
    """Open a list of files, each of which holds one subject's connectome or time series."""

    def read(rows_by_subject: RowsBySubject, taken_columns: set[int]) -> Predictors:
        """Read only the files of these subjects, so that a stray file cannot cause an error."""
        used_files = [files[i] for rows in rows_by_subject for i in rows]
        kind = "matrices"
        if options.timeseries:
            kind = f"time series, as Fisher-z {options.connectivity}"
        predictors = from_connectomes(
            f"{len(used_files)} files of {kind}", from_files(used_files, options)
        )
        # The rows that were read follow the order of `used_files`, so they are numbered anew.
        positions = iter(range(len(used_files)))
        return predictors.of_subjects([[next(positions) for _ in rows] for rows in rows_by_subject])

    one_of_each_format = {file.suffix.lower(): file for file in files}.values()
    usable = frozenset({"average_runs"}).union(*map(options_for_array, one_of_each_format))
    return OpenSource(side_of_files(files), read, usable)


def _open_array(path: Path, options: ReadOptions, request: SourceRequest) -> OpenSource:
    """Open one file that holds an array: either one subject's, or that of all subjects."""
    file, vectors = read_whole_file(path, options)
    predictors, is_one_subject = interpret_array_or_keep_plain(file, options, request)
    usable_options = options_for_array(path)
    if is_one_subject:
        side = side_of_files([path])
    else:
        side = side_of_vectors(str(path), len(predictors.values), vectors, request)
        usable_options |= {"average_runs", "x_id_column"}
    if side.is_named:
        usable_options |= {"id_column"}
    return OpenSource(
        side, lambda rows_by_subject, _: predictors.of_subjects(rows_by_subject), usable_options
    )


def _as_one_connectome(table: Table, options: ReadOptions) -> Connectomes | None:
    """The one subject's connectome that the table holds, or None if its rows are subjects."""
    width = len(table.names)
    may_be_list = options.expects_edges and width <= _MAX_COLUMNS_OF_EDGE_LIST
    if may_be_list and (connectomes := _as_one_edge_list(table, options)):
        return connectomes
    # A matrix is square, apart from a first column that may hold the nodes' names.
    if len(table) not in (width, width - 1) or any(map(table.is_text, range(1, width))):
        return None
    file = from_table(table, options)
    n_rows, n_columns = file.values.shape[:2]
    if n_rows != n_columns or n_rows < _MIN_NODES_OF_MATRIX:
        return None
    connectomes = from_array(file, options, assume_edges=False)
    if connectomes is None or len(connectomes.edges) != 1:
        return None
    return connectomes


def _as_one_edge_list(table: Table, options: ReadOptions) -> Connectomes | None:
    """Read the table as one subject's list of edges, or return None if it is no such list."""
    # With 3 nodes, a table of three columns is a matrix, or has a column for each edge.
    if options.nodes == 3 or (edges := list_in_table(table, options)) is None:
        return None
    file = SubjectFile(str(table.path), np.zeros(0), edge_list=edges)
    return from_array(file, options, assume_edges=False)
