"""Predictors from the columns of a table."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pcovr_gpu.estimators.checks import edges_in_names, nodes_of_edges
from pcovr_gpu.io.codes import warn_of_erased_values
from pcovr_gpu.io.connectomes import Connectomes, SubjectFile, find_flaws
from pcovr_gpu.io.edges import EdgeLayout
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.predictors.arrays import interpret_array, note_of_plain
from pcovr_gpu.io.predictors.factors import levels_among, note_of_ranks, ranks_of
from pcovr_gpu.io.predictors.kinds import OpenSource, Predictors, RowsBySubject, SourceRequest
from pcovr_gpu.io.predictors.usable import options_for_table
from pcovr_gpu.io.subjects import choose_measures, named_columns, side_of_table
from pcovr_gpu.io.tables import Table, name_key
from pcovr_gpu.solver.data import is_float16, listed

_MIN_NAMED_EDGES = 6  # Four nodes have 6 edges. Fewer names could look like edges by chance.


def open_columns(
    table: Table,
    options: ReadOptions,
    request: SourceRequest,
    read: Callable[[list[int]], Predictors] | None = None,
) -> OpenSource:
    """Open a table as a source of predictors.

    `read` is given if the table's numbers were saved in a pack, a folder that holds them as one
    array. It returns the predictors for a list of columns.
    """
    patterns = _patterns_to_choose(table, options, request)
    id_column = request.x_id_column
    if id_column is None and request.id_column and table.has(request.id_column):
        id_column = request.id_column
    side = side_of_table(
        table, id_column, named_columns(table, patterns), request.subjects_table_columns
    )

    def read_subjects(rows_by_subject: RowsBySubject, taken_columns: set[int]) -> Predictors:
        columns = predictor_columns(table, options, request, taken_columns)
        if read is not None:
            return read(columns).of_subjects(rows_by_subject)
        return read_columns(table, columns, options, request).of_subjects(rows_by_subject)

    request.tables_sharing_patterns.append(table)
    usable_options = options_for_table(table.path) | {"where", "x_id_column", "average_runs"}
    if id_column is not None:
        usable_options |= {"id_column"}
    return OpenSource(side, read_subjects, usable_options)


def predictor_columns(
    table: Table, options: ReadOptions, request: SourceRequest, taken_columns: set[int]
) -> list[int]:
    """Choose the columns that are predictors. The `taken_columns` have another role."""
    patterns = _patterns_to_choose(table, options, request)
    if patterns:
        patterns = _patterns_meant_for(table, patterns, request.tables_sharing_patterns)
    taken_columns = taken_columns | named_columns(table, list(options.where or ()))
    excluded = table.header.select_known(request.exclude) if request.exclude else ()
    ranked = levels_among(table, range(len(table.names)), request.levels)
    return choose_measures(
        table, patterns, taken_columns, "predictors", excluded=set(excluded), ranked=ranked
    )


def read_columns(
    table: Table, columns: list[int], options: ReadOptions, request: SourceRequest
) -> Predictors:
    """Read these columns of every row as numbers, with ranks for ordered factors."""
    levels = levels_among(table, columns, request.levels)
    are_float16 = not levels and all(is_float16(table.columns[j]) for j in columns)
    values = np.empty((len(table), len(columns)), np.float16 if are_float16 else np.float64)
    for k, j in enumerate(columns):
        if j in levels:
            values[:, k] = ranks_of(table, j, levels[j])
        else:
            values[:, k] = _predictor_numbers(table, j)
    warn_of_erased_values(table, [j for j in columns if j not in levels])
    predictors = interpret_columns(table, columns, values, options, request)
    if not levels:
        return predictors
    levels_by_name = {table.names[j]: levels[j] for j in levels}
    return replace(
        predictors, notes=[*predictors.notes, note_of_ranks(levels_by_name)], levels=levels_by_name
    )


def interpret_columns(
    table: Table,
    columns: list[int],
    values: np.ndarray,
    options: ReadOptions,
    request: SourceRequest,
) -> Predictors:
    """The `values` (N, P) of these columns, as edges if their names or the options say so."""
    if not table.has_header:
        return interpret_array(SubjectFile(str(table.path), values), options)[0]
    names, notes = [table.names[j] for j in columns], []
    if options.expects_edges:
        try:
            return interpret_array(SubjectFile(str(table.path), values, names), options)[0]
        except ValueError as error:
            if not request.may_be_plain or edges_in_names(names) is not None:
                raise
            # The note is needed only if the number of columns is that of some connectome's edges.
            if nodes_of_edges(len(names)):
                notes.append(note_of_plain(table.path.name, error))
    return replace(_from_named_columns(table.path.name, values, names, options), notes=notes)


def _predictor_numbers(table: Table, j: int) -> np.ndarray:
    """Return column `j` as numbers, or raise with advice if it holds only text."""
    if table.is_only_text(j):
        examples = listed("value", list(dict.fromkeys(filter(None, table.labels(j)))))
        raise ValueError(
            f"{table.path}: the predictor {table.names[j]!r} holds text, with the {examples}. "
            "Predictors must be numbers. Code two categories as 0 and 1, and more as one such "
            "column for each. Or remove its effect instead, as a confound (--confounds), which "
            "may be text."
        )
    return table.numbers(j)


def _patterns_to_choose(
    table: Table, options: ReadOptions, request: SourceRequest
) -> Sequence[str] | None:
    """Return the user's list of predictors, or the columns that a stored model wants.

    None stands for all columns.
    """
    if not (request.model_name_keys and table.has_header):
        return request.patterns
    present = [name for name in table.names if name_key(name) in request.model_name_keys]
    wants_edges = (
        options.expects_edges or edges_in_names(sorted(request.model_name_keys)) is not None
    )
    if wants_edges and len(present) < len(request.model_name_keys):
        return None  # Edges may be there under other names, and all columns are needed to tell.
    return present or None


def _patterns_meant_for(
    table: Table, patterns: Sequence[str], tables: list[Table]
) -> Sequence[str]:
    """Drop the patterns that match only other `tables`, unless that leaves nothing to choose."""
    if len(tables) < 2:
        return patterns
    for other in tables:
        patterns = other.header.rejoined(patterns)  # A name with a comma was split into pieces.
    kept = [
        item
        for item in patterns
        if table.header.knows(item) or not any(other.header.knows(item) for other in tables)
    ]
    if not all(map(table.header.is_exclusion, kept)):
        return kept
    if all(item.startswith("!") for item in patterns):
        return ["*", *kept]  # The user gave only exclusions, so all other columns are chosen.
    return patterns


def _from_named_columns(
    title: str, values: np.ndarray, names: list[str], options: ReadOptions
) -> Predictors:
    """Make predictors of named columns, with a layout if the names are those of all edges.

    The columns keep their names and their order in either case.
    """
    may_be_edges = len(names) >= _MIN_NAMED_EDGES and options.match_nodes == "name"
    edges = edges_in_names(names) if may_be_edges and nodes_of_edges(len(names)) else None
    if edges is None or not edges.is_triangle:
        return Predictors(title, values, names)
    first, second = np.sort([edges.first, edges.second], axis=0)
    layout = replace(EdgeLayout.of(edges.nodes), first=first, second=second)
    title += f", whose columns are named as edges; {len(edges.nodes)} nodes"
    flaws = find_flaws(Connectomes(values, layout, None))
    return Predictors(title, values, names, layout, has_node_order=False, flaws=flaws)
