"""Open a source of predictors by its form: a pack, many files, one array or one table."""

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
from pcovr_gpu.io.predictors.kinds import Members, OpenSource, Predictors, Wishes
from pcovr_gpu.io.predictors.packed import open_packed
from pcovr_gpu.io.predictors.usable import options_for_array
from pcovr_gpu.io.subjects import side_of_files
from pcovr_gpu.io.tables import Table, open_table

_MOST_COLUMNS_OF_EDGE_LIST = 4  # Two nodes, a weight, and perhaps a column of row numbers.


def open_source(
    source: Source, options: ReadOptions, wishes: Wishes, other_files: Sequence[Path] = ()
) -> OpenSource:
    """The `other_files`, such as the table of subjects, may lie among the subjects' files."""
    if is_pack(source):
        return open_packed(Path(source), options, wishes)  # type: ignore[arg-type]
    path = single_file(source)
    if path is None:
        return _open_files(list_files(source, other_files), options)
    is_array = path.suffix.lower() in ARRAY_SUFFIXES or is_one_subjects_layout(path)
    if wishes.may_be_plain and not is_array:
        options = replace(options, timeseries=False, connectivity="correlation")
    if is_array:
        return _open_array(path, options, wishes)
    if options.timeseries:
        try:
            return _open_array(path, options, wishes)
        except ValueError as error:
            raise ValueError(
                f"{path} is no time series of one subject, as --timeseries says it is: {error}"
            ) from error
    table = open_table(path, options if wishes.skips_rows else replace(options, skip_rows=None))
    if wishes.patterns is None and (matrix := _as_one_matrix(table, options)) is not None:
        found = from_connectomes(path.name, matrix)
        return OpenSource(side_of_files([path]), lambda *_: found, options_for_array(path))
    return open_columns(table.where_known(options.where), options, wishes)


def _open_files(files: list[Path], options: ReadOptions) -> OpenSource:
    def read(members: Members, taken: set[int]) -> Predictors:
        """Only the files of these subjects are opened, so a stray one may hold anything."""
        used = [files[i] for rows in members for i in rows]
        kind = "matrices"
        if options.timeseries:
            kind = f"time series, as Fisher-z {options.connectivity}"
        found = from_connectomes(f"{len(used)} files of {kind}", from_files(used, options))
        positions = iter(range(len(used)))
        return found.of([[next(positions) for _ in rows] for rows in members])

    one_of_each_format = {file.suffix.lower(): file for file in files}.values()
    usable = frozenset({"average_runs"}).union(*map(options_for_array, one_of_each_format))
    return OpenSource(side_of_files(files), read, usable)


def _open_array(path: Path, options: ReadOptions, wishes: Wishes) -> OpenSource:
    file, vectors = read_whole_file(path, options)
    found, is_one_subject = interpret_array_or_keep_plain(file, options, wishes)
    usable = options_for_array(path)
    if is_one_subject:
        side = side_of_files([path])
    else:
        side = side_of_vectors(str(path), len(found.values), vectors, wishes)
        usable |= {"average_runs", "x_id_column"}
    if side.is_named:
        usable |= {"id_column"}
    return OpenSource(side, lambda members, _: found.of(members), usable)


def _as_one_matrix(table: Table, options: ReadOptions) -> Connectomes | None:
    """The one subject's connectome that the table holds, or None if its rows are subjects."""
    width = len(table.names)
    may_be_list = options.expects_edges and width <= _MOST_COLUMNS_OF_EDGE_LIST
    if may_be_list and (found := _as_one_list(table, options)):
        return found
    if len(table) not in (width, width - 1) or any(map(table.is_text, range(1, width))):
        return None
    file = from_table(table, options)
    if not file.values.shape[0] == file.values.shape[1] > 2:
        return None
    found = from_array(file, options, assume_edges=False)
    return found if found is not None and len(found.edges) == 1 else None


def _as_one_list(table: Table, options: ReadOptions) -> Connectomes | None:
    if options.nodes == 3 or (edges := list_in_table(table, options)) is None:
        return None
    file = SubjectFile(str(table.path), np.zeros(0), edge_list=edges)
    return from_array(file, options, assume_edges=False)
