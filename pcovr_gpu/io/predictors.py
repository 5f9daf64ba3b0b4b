"""Read one source of predictors, whatever form it has."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pcovr_gpu.archive import StrPath
from pcovr_gpu.io.connectomes import (
    Connectomes,
    SubjectFile,
    from_array,
    from_files,
    from_table,
    read_whole_file,
    without_codes,
)
from pcovr_gpu.io.edges import EdgeLayout
from pcovr_gpu.io.files import (
    ARRAY_SUFFIXES,
    Source,
    collect,
    float_type,
    is_id_name,
    list_files,
    single_file,
)
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.subjects import Labels, choose_measures, id_candidates
from pcovr_gpu.io.tables import Table, name_key, open_table, read_grid

_LEAST_UNNAMED_EDGES = 190  # 20 nodes: fewer columns than that may well be items


@dataclass(frozen=True, eq=False)
class Predictors:
    description: str
    values: np.ndarray  # (N, P)
    names: list[str] | None
    ids: Labels | None
    layout: EdgeLayout | None = None
    table: Table | None = None


def read_predictors(
    source: Source,
    options: ReadOptions,
    *,
    patterns: Sequence[str] | None,
    id_column: str | None,
    exclude: Sequence[Path],
    wanted: set[str] | None = None,
) -> Predictors:
    """`wanted` holds the keys of the only names that matter, so a table's other columns do not."""
    path = single_file(source)
    if path is None:
        files = list_files(source, exclude)
        kind = (
            f"time series, as Fisher-z {options.connectivity}" if options.timeseries else "matrices"
        )
        return _from_connectomes(f"{len(files)} files of {kind}", from_files(files, options))
    if options.timeseries or path.suffix.lower() in (*ARRAY_SUFFIXES, ".nii"):
        return _from_array(*read_whole_file(path, options), options)
    table = open_table(path, options)
    if patterns is None and (matrix := _as_one_matrix(table, options)) is not None:
        return _from_connectomes(path.name, matrix)
    if wanted and table.has_header:
        patterns = [name for name in table.names if name_key(name) in wanted] or None
    return from_columns(table, patterns, id_column, set(), options)


def from_columns(
    table: Table,
    patterns: Sequence[str] | None,
    id_column: str | None,
    taken: set[int],
    options: ReadOptions,
) -> Predictors:
    ids = id_candidates(table, id_column)[:1]
    columns = choose_measures(table, patterns, taken | set(ids), "predictors")
    values = np.column_stack([table.numbers(j) for j in columns])
    labels = table.ids(ids[0]) if ids else None
    if not table.has_header or options.nodes or options.node_labels:
        found = _from_array(SubjectFile(str(table.path), values), None, options)
        return replace(found, ids=labels, table=table)
    return Predictors(
        table.path.name, values, [table.names[j] for j in columns], labels, table=table
    )


def _as_one_matrix(table: Table, options: ReadOptions) -> Connectomes | None:
    width = len(table.names)
    if len(table) not in (width, width - 1) or any(map(table.is_text, range(1, width))):
        return None
    file = from_table(table)
    square = file.values.shape[0] == file.values.shape[1] > 2
    found = from_array(file, None, options, assume_edges=False) if square else None
    return found if found is not None and len(found.edges) == 1 else None


def _from_array(file: SubjectFile, ids: list[str] | None, options: ReadOptions) -> Predictors:
    told = options.nodes or options.node_labels
    assume_edges = bool(told) or (
        file.values.shape[-1] >= _LEAST_UNNAMED_EDGES and file.values.ndim > 1
    )
    found = from_array(file, ids, options, assume_edges=assume_edges)
    name = Path(file.name).name
    if found is None:
        if told:
            raise ValueError(
                f"{file.name} has shape {file.values.shape}, which fits no number of nodes."
            )
        return Predictors(
            name, _without_codes(file.values.reshape(len(file.values), -1), options), None, ids
        )
    if found.edges is file.values:
        name += f", whose columns were taken as edges in {options.edge_order} order"
        found = replace(found, edges=_without_codes(found.edges, options))
    return _from_connectomes(name, found)


def _without_codes(values: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Row by row, and only if a code is there, since `values` may be larger than memory."""
    if not options.codes or all(
        np.array_equal(without_codes(r, options), r, equal_nan=True) for r in values
    ):
        return values
    return collect(
        (without_codes(row, options) for row in values), values.shape, float_type(values)
    )


def _from_connectomes(description: str, found: Connectomes) -> Predictors:
    description += f"; {len(found.layout.nodes)} nodes"
    return Predictors(description, found.edges, found.layout.names, found.ids, found.layout)


def with_id_file(predictors: Predictors, path: StrPath | None, options: ReadOptions) -> Predictors:
    """`predictors` with the IDs listed in `path`, if one is given."""
    count = len(predictors.values)
    if path is not None:
        ids = [row[0] for row in read_grid(Path(path), options.encoding).rows]
        header = next((i for i, text in enumerate(ids[:10]) if is_id_name(text)), -1)
        predictors = replace(predictors, ids=ids[header + 1 :])
    if predictors.ids is not None and len(predictors.ids) != count:
        raise ValueError(f"There are {len(predictors.ids)} IDs for {count} rows of predictors.")
    return predictors
