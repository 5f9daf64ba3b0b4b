"""Predictors from an array, which may hold connectomes or plain columns."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from pcovr_gpu.io.connectomes import Connectomes, SubjectFile, find_flaws, from_array, without_codes
from pcovr_gpu.io.files import collect, float_type
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.predictors.kinds import Predictors, Wishes
from pcovr_gpu.io.subjects import Side, side_of_array
from pcovr_gpu.io.tables import name_key

_LEAST_UNNAMED_EDGES = 190  # That is 20 nodes. Fewer columns may well be a questionnaire's items.


def from_connectomes(description: str, found: Connectomes) -> Predictors:
    return Predictors(
        f"{description}; {len(found.layout.nodes)} nodes",
        found.edges,
        found.layout.names,
        found.layout,
        found.notes,
        found.diagonals,
        has_node_order=found.has_node_order,
        flaws=find_flaws(found),
    )


def interpret_array(file: SubjectFile, options: ReadOptions) -> tuple[Predictors, bool]:
    """The predictors in an array, and whether the whole file is one subject's."""
    is_wide = file.values.ndim > 1 and file.values.shape[-1] >= _LEAST_UNNAMED_EDGES
    found = from_array(file, options, assume_edges=options.expects_edges or is_wide)
    name = Path(file.name).name
    if found is None and options.expects_edges:
        message = f"{file.name} has shape {file.values.shape}, which fits no number of nodes."
        if names := file.column_labels:
            message += (
                f" Its columns run from {names[0]!r} to {names[-1]!r}. If some are no edges, "
                "choose (--predictors)."
            )
        raise ValueError(message)
    if found is None:
        values = array_without_codes(file.values.reshape(len(file.values), -1), options)
        return Predictors(name, values, None), False
    if found.edges is file.values:
        name += f", whose columns were taken as edges in {options.edge_order} order"
        found = replace(found, edges=array_without_codes(found.edges, options))
    return from_connectomes(name, found), bool(found.ids)


def interpret_array_or_keep_plain(
    file: SubjectFile, options: ReadOptions, wishes: Wishes
) -> tuple[Predictors, bool]:
    """Like `interpret_array`, but options that do not fit may be meant for another source."""
    try:
        return interpret_array(file, options)
    except ValueError as error:
        values = file.values
        is_square = values.ndim == 2 and values.shape[0] == values.shape[1]
        if not wishes.may_be_plain or values.ndim != 2 or is_square:
            raise
        name = Path(file.name).name
        notes = [note_of_plain(name, error)]
        return Predictors(name, array_without_codes(values, options), None, notes=notes), False


def note_of_plain(name: str, error: ValueError) -> str:
    return f"{name} was taken as plain predictors, since it holds no such connectomes: {error}"


def side_of_vectors(
    title: str, n_rows: int, vectors: dict[str, np.ndarray], wishes: Wishes
) -> Side:
    """Who the rows of an array are, by the vectors that are stored beside it."""
    name = wishes.x_id_column
    known = {name_key(key.rpartition(".")[2]) for key in vectors}
    if name is None and wishes.id_column and name_key(wishes.id_column) in known:
        name = wishes.id_column
    return side_of_array(title, n_rows, vectors, name)


def array_without_codes(values: np.ndarray, options: ReadOptions) -> np.ndarray:
    """`values` with NaN for the missing-value codes, or `values` itself if it holds none.

    It goes row by row, since `values` may be larger than memory.
    """
    if not options.codes:
        return values
    if all(np.array_equal(without_codes(row, options), row, equal_nan=True) for row in values):
        return values
    rows = (without_codes(row, options) for row in values)
    return collect(rows, values.shape, float_type(values))
