"""Join several tables of the same subjects by their IDs."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pcovr_gpu.io.files import is_index_name
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.subjects.pairing import own_subjects, pair_rows
from pcovr_gpu.io.subjects.places import Side, side_of_table
from pcovr_gpu.io.subjects.roles import named_columns
from pcovr_gpu.io.tables import Table, name_key, open_table, side_by_side, with_gaps


def open_tables(
    paths: Sequence[Path], options: ReadOptions, id_column: str | None, measures: Sequence[str]
) -> tuple[Table, list[str]]:
    """One table with everyone who is in any, and notes on the join. `measures` hold no IDs."""
    tables = [open_table(path, options) for path in paths]
    if len(tables) == 1:
        return tables[0], []
    joined, *others = (table.where_known(options.where) for table in tables)
    notes = []
    for other in others:
        sides = (
            side_of_table(
                own,
                id_column if own.has(id_column or "\0") else None,
                named_columns(own, measures),
                partner.names,
            )
            for own, partner in ((joined, other), (other, joined))
        )
        joined, note = _join(*sides)
        notes.append(f"Table: {other.path}. {note}")
    return joined.with_codes(options), notes


def _join(first: Side, second: Side) -> tuple[Table, str]:
    pairing = pair_rows(second, first, by_order=False)
    if not (first.table and second.table and pairing.ours and pairing.theirs):
        raise AssertionError("Both sides are tables, and were paired by ID.")
    for side, place in ((first, pairing.theirs), (second, pairing.ours)):
        own_subjects(side, place, average_runs=False)  # refuses a subject with several rows
    partners = [rows[0] if rows else -1 for rows in pairing.members]
    further = sorted(set(range(second.n_rows)) - set(partners))
    left = with_gaps(first.table, np.array([*range(first.n_rows), *[-1] * len(further)]))
    right = with_gaps(second.table, np.array([*partners, *further]))
    # The columns that both have become one, where they agree.
    keys, parts = (pairing.theirs.column or 0, pairing.ours.column or 0), [left, right]
    origins = [(0, j) for j in range(len(left.names))]
    for j, name in enumerate(right.names):
        if is_index_name(name) and j != keys[1]:  # its row numbers mean nothing now
            continue
        own = keys[0] if j == keys[1] else left.find(name) if name and left.has(name) else None
        merged = None if own is None else _merged(left, own, right, j, are_ids=j == keys[1])
        if own is None or merged is None:
            origins.append((1, j))
        else:
            origins[own] = len(parts), 0
            parts.append(merged)
    if second.is_named and not left.has(right.names[keys[1]]):
        parts[origins[keys[0]][0]].names[0] = right.names[keys[1]]
    title = Path(f"{left.path} with {right.path.name}")
    return side_by_side(parts, origins, title, first.table.key_columns | {keys[0]}), pairing.note


def _merged(left: Table, i: int, right: Table, j: int, *, are_ids: bool) -> Table | None:
    """A table of one column: `left`'s, with its gaps filled. None if the two contradict."""
    cells = (left.ids(i), right.ids(j)) if are_ids else (left.labels(i), right.labels(j))
    if not are_ids and not _agree(left, i, right, j):
        return None
    column = np.array([a or b or "" for a, b in zip(*cells, strict=True)], dtype=object)
    is_numeric = not (are_ids or left.is_text(i) or right.is_text(j))
    if is_numeric and left.decimal != right.decimal:
        column = np.where(np.isnan(ours := left.numbers(i)), right.numbers(j), ours)
    levels = {0: left.ranked_levels(i) or right.ranked_levels(j) or ()}
    return Table(left.path, [left.names[i]], [column], left.lines, left.decimal, levels=levels)


def _agree(left: Table, i: int, right: Table, j: int) -> bool:
    try:
        ours, theirs = left.numbers(i), right.numbers(j)
        return bool(np.all((ours == theirs) | np.isnan(ours) | np.isnan(theirs)))
    except ValueError:
        pairs = zip(left.labels(i), right.labels(j), strict=True)
        return all(name_key(a) == name_key(b) for a, b in pairs if a and b)
