"""Join several tables of the same subjects by their IDs.

A `Side` describes a table's rows, and the places (columns) that may hold their IDs. In the pairing
of two tables here, `theirs` is the ID column of the first, and `ours` is that of the second.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pcovr_gpu.io.files import is_index_name
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.subjects.places import Side, side_of_table
from pcovr_gpu.io.subjects.repeats import own_subjects
from pcovr_gpu.io.subjects.roles import named_columns
from pcovr_gpu.io.subjects.scans import pair_scans, row_for_each_scan
from pcovr_gpu.io.subjects.sessions import with_sessions
from pcovr_gpu.io.tables import Table, name_key, open_table, side_by_side, with_gaps


def open_tables(
    paths: Sequence[Path],
    options: ReadOptions,
    id_column: str | None,
    measures: Sequence[str],
    *,
    by_session: bool = False,
) -> tuple[Table, list[str]]:
    """Read tables of subjects and join them by ID, keeping everyone who is in any of them.

    Returns the joined table and a note for the user on each join. The columns named in `measures`
    are not searched for IDs. With `by_session`, a table may have a row for each of a subject's
    sessions.
    """
    tables = [open_table(path, options) for path in paths]
    if len(tables) == 1:
        return tables[0], []
    joined, *others = (table.where_known(options.where) for table in tables)
    notes = []
    for other in others:
        sides = (
            side_of_table(
                this,
                id_column if id_column and this.has(id_column) else None,
                named_columns(this, measures),
                partner.names,
            )
            for this, partner in ((joined, other), (other, joined))
        )
        if by_session:
            sides = (with_sessions(side, options.session) for side in sides)
        joined, note = _join(*sides)
        notes.append(f"Table: {other.path}. {note}")
    return joined.with_codes(options), notes


def _join(first: Side, second: Side) -> tuple[Table, str]:
    """Join two tables by ID, and return the result with a note on how the rows were matched.

    The rows of the first table come first, and then those that only the second has.
    """
    if first.sessions is None and second.sessions is not None:
        first = row_for_each_scan(first, second)[0]
    pairing = pair_scans(second, first, by_order=False)
    if not (first.table and second.table and pairing.ours and pairing.theirs):
        raise AssertionError("Both sides are tables, and were paired by ID.")
    for side, place in ((first, pairing.theirs), (second, pairing.ours)):
        own_subjects(side, place, average_runs=False)  # This refuses a subject with several rows.
    # A row of -1 stands for a subject whom that table lacks.
    partners = [rows[0] if rows else -1 for rows in pairing.members]
    only_in_second = sorted(set(range(second.n_rows)) - set(partners))
    left = with_gaps(first.table, np.array([*range(first.n_rows), *[-1] * len(only_in_second)]))
    right = with_gaps(second.table, np.array([*partners, *only_in_second]))
    # The columns that both have become one, where they agree.
    left_id, right_id = pairing.theirs.column or 0, pairing.ours.column or 0
    parts = [left, right]
    # An origin is the position of a table in `parts`, and a column of that table.
    origins = [(0, j) for j in range(len(left.names))]
    for j, name in enumerate(right.names):
        if is_index_name(name) and j != right_id:  # Its row numbers mean nothing after the join.
            continue
        if j == right_id:
            left_column = left_id
        elif j == second.session_column and first.session_column is not None:
            left_column = first.session_column
        elif name and left.has(name):
            left_column = left.find(name)
        else:
            origins.append((1, j))
            continue
        merged = _merged(
            left, left_column, right, j, are_ids=j in (right_id, second.session_column)
        )
        if merged is None:
            origins.append((1, j))
        else:
            origins[left_column] = len(parts), 0
            parts.append(merged)
    if second.is_named and not left.has(right.names[right_id]):
        # The merged IDs take the name by which the user asked for them.
        parts[origins[left_id][0]].names[0] = right.names[right_id]
    title = Path(f"{left.path} with {right.path.name}")
    return side_by_side(parts, origins, title, first.table.key_columns | {left_id}), pairing.note


def _merged(left: Table, i: int, right: Table, j: int, *, are_ids: bool) -> Table | None:
    """Merge column i of the left table with column j of the right into a table of one column.

    The right column fills the gaps of the left. Returns None if the two contradict each other.
    """
    cells = (left.ids(i), right.ids(j)) if are_ids else (left.labels(i), right.labels(j))
    if not are_ids and not _agree(left, i, right, j):
        return None
    column = np.array([a or b or "" for a, b in zip(*cells, strict=True)], dtype=object)
    is_numeric = not (are_ids or left.is_text(i) or right.is_text(j))
    if is_numeric and left.decimal != right.decimal:
        column = np.where(np.isnan(left_values := left.numbers(i)), right.numbers(j), left_values)
    levels = {0: left.ranked_levels(i) or right.ranked_levels(j) or ()}
    return Table(left.path, [left.names[i]], [column], left.lines, left.decimal, levels=levels)


def _agree(left: Table, i: int, right: Table, j: int) -> bool:
    """Whether column i of the left table equals column j of the right wherever both are filled."""
    try:
        left_values, right_values = left.numbers(i), right.numbers(j)
        return bool(
            np.all((left_values == right_values) | np.isnan(left_values) | np.isnan(right_values))
        )
    except ValueError:
        pairs = zip(left.labels(i), right.labels(j), strict=True)
        return all(name_key(a) == name_key(b) for a, b in pairs if a and b)
