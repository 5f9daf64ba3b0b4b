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
from pcovr_gpu.io.predictors.kinds import Members, OpenSource, Predictors, Wishes
from pcovr_gpu.io.predictors.usable import options_for_table
from pcovr_gpu.io.subjects import choose_measures, named_columns, side_of_table
from pcovr_gpu.io.tables import Table, name_key
from pcovr_gpu.solver.data import listed

_LEAST_NAMED_EDGES = 6  # That is 4 nodes. Three names could look like edges by chance.


def open_columns(
    table: Table,
    options: ReadOptions,
    wishes: Wishes,
    read: Callable[[list[int]], Predictors] | None = None,
) -> OpenSource:
    """A table as a source. `read` gives the predictors of chosen columns, if a pack holds them."""
    patterns = _patterns(table, options, wishes)
    id_column = wishes.x_id_column
    if id_column is None and wishes.id_column and table.has(wishes.id_column):
        id_column = wishes.id_column
    side = side_of_table(table, id_column, named_columns(table, patterns), wishes.other_names)

    def read_subjects(members: Members, taken: set[int]) -> Predictors:
        columns = predictor_columns(table, options, wishes, taken)
        found = read(columns) if read else read_columns(table, columns, options, wishes)
        return found.of(members)

    wishes.tables.append(table)
    usable = options_for_table(table.path) | {"where", "x_id_column", "average_runs"}
    if id_column is not None:
        usable |= {"id_column"}
    return OpenSource(side, read_subjects, usable)


def predictor_columns(
    table: Table, options: ReadOptions, wishes: Wishes, taken: set[int]
) -> list[int]:
    """The columns that are predictors. Those `taken` have another role."""
    patterns = _patterns(table, options, wishes)
    if patterns:
        patterns = _meant_for(table, patterns, wishes.tables)
    taken = taken | named_columns(table, list(options.where or ()))
    excluded = table.header.select_known(wishes.exclude) if wishes.exclude else ()
    ranked = levels_among(table, range(len(table.names)), wishes.levels)
    return choose_measures(
        table, patterns, taken, "predictors", excluded=set(excluded), ranked=ranked
    )


def read_columns(
    table: Table, columns: list[int], options: ReadOptions, wishes: Wishes
) -> Predictors:
    """These columns of every row, as numbers."""
    levels = levels_among(table, columns, wishes.levels)
    values = np.empty((len(table), len(columns)))
    for k, j in enumerate(columns):
        values[:, k] = ranks_of(table, j, levels[j]) if j in levels else _numbers(table, j)
    warn_of_erased_values(table, [j for j in columns if j not in levels])
    found = interpret_columns(table, columns, values, options, wishes)
    if not levels:
        return found
    by_name = {table.names[j]: levels[j] for j in levels}
    return replace(found, notes=[*found.notes, note_of_ranks(by_name)], levels=by_name)


def interpret_columns(
    table: Table, columns: list[int], values: np.ndarray, options: ReadOptions, wishes: Wishes
) -> Predictors:
    """The `values` (N, P) of these columns, as edges if their names or the options say so."""
    if not table.has_header:
        return interpret_array(SubjectFile(str(table.path), values), options)[0]
    names, notes = [table.names[j] for j in columns], []
    if options.expects_edges:
        try:
            return interpret_array(SubjectFile(str(table.path), values, names), options)[0]
        except ValueError as error:
            if not wishes.may_be_plain or edges_in_names(names) is not None:
                raise
            if nodes_of_edges(len(names)):  # Otherwise nobody would take them for edges.
                notes.append(note_of_plain(table.path.name, error))
    return replace(_with_own_names(table.path.name, values, names, options), notes=notes)


def _numbers(table: Table, j: int) -> np.ndarray:
    if table.is_only_text(j):
        examples = listed("value", list(dict.fromkeys(filter(None, table.labels(j)))))
        raise ValueError(
            f"{table.path}: the predictor {table.names[j]!r} holds text, with the {examples}. "
            "Predictors must be numbers. Code two categories as 0 and 1, and more as one such "
            "column for each. Or remove its effect instead, as a confound (--confounds), which "
            "may be text."
        )
    return table.numbers(j)


def _patterns(table: Table, options: ReadOptions, wishes: Wishes) -> Sequence[str] | None:
    """The user's list of predictors, or the columns that a stored model wants. None is all."""
    if not (wishes.wanted and table.has_header):
        return wishes.patterns
    found = [name for name in table.names if name_key(name) in wishes.wanted]
    wants_edges = options.expects_edges or edges_in_names(sorted(wishes.wanted)) is not None
    if wants_edges and len(found) < len(wishes.wanted):
        return None  # Edges may be there under other names, and all columns are needed to tell.
    return found or None


def _meant_for(table: Table, patterns: Sequence[str], tables: list[Table]) -> Sequence[str]:
    """Without the items that only other `tables` have, unless that leaves nothing to choose."""
    if len(tables) < 2:
        return patterns
    for each in tables:
        patterns = each.header.rejoined(patterns)
    kept = [
        item
        for item in patterns
        if table.header.knows(item) or not any(each.header.knows(item) for each in tables)
    ]
    if not all(map(table.header.is_exclusion, kept)):
        return kept
    return ["*", *kept] if all(item.startswith("!") for item in patterns) else patterns


def _with_own_names(
    title: str, values: np.ndarray, names: list[str], options: ReadOptions
) -> Predictors:
    """The columns keep their names and their order, also where they turn out to be edges."""
    may_be_edges = len(names) >= _LEAST_NAMED_EDGES and options.match_nodes == "name"
    edges = edges_in_names(names) if may_be_edges and nodes_of_edges(len(names)) else None
    if edges is None or not edges.is_triangle:
        return Predictors(title, values, names)
    first, second = np.sort([edges.first, edges.second], axis=0)
    layout = replace(EdgeLayout.of(edges.nodes), first=first, second=second)
    title += f", whose columns are named as edges; {len(edges.nodes)} nodes"
    flaws = find_flaws(Connectomes(values, layout, None))
    return Predictors(title, values, names, layout, has_node_order=False, flaws=flaws)
