"""Predictors from an array, which may hold connectomes or plain columns."""

from pathlib import Path

import numpy as np

from pcovr_gpu.io.connectomes import (
    Connectomes,
    SubjectFile,
    array_without_codes,
    find_flaws,
    from_array,
)
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.predictors.kinds import Predictors, SourceRequest
from pcovr_gpu.io.subjects import Side, side_of_array
from pcovr_gpu.io.tables import name_key

# Twenty nodes have 190 edges. Fewer unnamed columns may well be a questionnaire's items.
_MIN_UNNAMED_EDGES = 190


def from_connectomes(description: str, connectomes: Connectomes) -> Predictors:
    """Turn connectomes into predictors, with a column for each edge."""
    return Predictors(
        f"{description}; {len(connectomes.layout.nodes)} nodes",
        connectomes.edges,
        connectomes.layout.names,
        connectomes.layout,
        connectomes.notes,
        connectomes.diagonals,
        has_node_order=connectomes.has_node_order,
        flaws=find_flaws(connectomes),
    )


def interpret_array(file: SubjectFile, options: ReadOptions) -> tuple[Predictors, bool]:
    """The predictors in an array, and whether the whole file is one subject's."""
    is_wide = file.values.ndim > 1 and file.values.shape[-1] >= _MIN_UNNAMED_EDGES
    connectomes = from_array(file, options, assume_edges=options.expects_edges or is_wide)
    name = Path(file.name).name
    if connectomes is None and options.expects_edges:
        message = f"{file.name} has shape {file.values.shape}, which fits no number of nodes."
        if names := file.column_labels:
            message += (
                f" Its columns run from {names[0]!r} to {names[-1]!r}. If some are no edges, "
                "choose (--predictors)."
            )
        raise ValueError(message)
    if connectomes is None:
        values = array_without_codes(file.values.reshape(len(file.values), -1), options)
        return Predictors(name, values, None), False
    if file.column_labels is None and connectomes.edges.shape == file.values.shape:
        name += f", whose columns were taken as edges in {options.edge_order} order"
    return from_connectomes(name, connectomes), bool(connectomes.ids)


def interpret_array_or_keep_plain(
    file: SubjectFile, options: ReadOptions, request: SourceRequest
) -> tuple[Predictors, bool]:
    """Try `interpret_array`, and fall back on plain columns if the options do not fit.

    The fallback applies only where the options for connectomes may be meant for another source.
    """
    try:
        return interpret_array(file, options)
    except ValueError as error:
        values = file.values
        is_square = values.ndim == 2 and values.shape[0] == values.shape[1]
        if not request.may_be_plain or values.ndim != 2 or is_square:
            raise
        name = Path(file.name).name
        notes = [note_of_plain(name, error)]
        return Predictors(name, array_without_codes(values, options), None, notes=notes), False


def note_of_plain(name: str, error: ValueError) -> str:
    """Write the note that says why a file was read as plain columns and not as connectomes."""
    return f"{name} was taken as plain predictors, since it holds no such connectomes: {error}"


def side_of_vectors(
    title: str, n_rows: int, vectors: dict[str, np.ndarray], request: SourceRequest
) -> Side:
    """Describe an array's rows, with IDs from the vectors that are stored in the same file."""
    id_vector = request.x_id_column
    # A field of a structure, such as "study.id", is known by the last part of its name.
    vector_keys = {name_key(key.rpartition(".")[2]) for key in vectors}
    if id_vector is None and request.id_column and name_key(request.id_column) in vector_keys:
        id_vector = request.id_column
    return side_of_array(title, n_rows, vectors, id_vector)
