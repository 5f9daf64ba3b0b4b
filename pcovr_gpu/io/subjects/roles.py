"""Decide which columns of a table are predictors and outcomes."""

from collections.abc import Collection, Sequence

import numpy as np

from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.files import is_id_name, is_index_name
from pcovr_gpu.io.subjects.places import Place, is_distinct
from pcovr_gpu.io.tables import Table

_MAX_NAMES_SHOWN = 50  # A warning lists at most this many columns.
_MIN_ROWS_TO_JUDGE = 12  # With fewer rows, distinct whole numbers are no sign of an ID.


def is_bookkeeping(table: Table, j: int) -> bool:
    """Whether a column names or counts the rows, rather than measuring them."""
    title = table.names[j]
    if is_id_name(title) or is_index_name(title):
        return True
    if table.is_text(j):
        return j == 0 and is_distinct(table, j)
    return len(table) >= _MIN_ROWS_TO_JUDGE and _counts_rows(table, j)


def choose_measures(
    table: Table,
    patterns: Sequence[str] | None,
    taken: set[int],
    role: str,
    *,
    excluded: Collection[int] = (),
    ranked: Collection[int] = (),
) -> list[int]:
    """Return the positions of the columns that serve as predictors or as outcomes.

    They are those that `patterns` select, or by default all, less the `excluded` ones and those
    `taken` by another role. IDs, row numbers and text are left out with a warning unless they were
    named exactly. `role` is "predictors" or "outcomes". The `ranked` columns hold text, but count
    as numbers.
    """
    chosen = (
        range(len(table.names))
        if patterns is None
        else table.select(patterns, starts_with_all=True)
    )
    chosen = [j for j in chosen if j not in excluded]
    by_name = named_columns(table, patterns) & set(chosen)
    if clash := sorted(by_name & taken):
        raise ValueError(
            f"The column {table.names[clash[0]]!r} cannot be one of the {role} and have "
            "another role."
        )
    free = [j for j in chosen if j not in taken]
    doubtful = [j for j in free if j not in by_name and j not in ranked]
    skipped = {j for j in doubtful if is_bookkeeping(table, j) or table.is_text(j)}
    if skipped:
        shown = ", ".join(repr(table.names[j]) for j in sorted(skipped)[:_MAX_NAMES_SHOWN])
        more = (
            f" and {len(skipped) - _MAX_NAMES_SHOWN} more"
            if len(skipped) > _MAX_NAMES_SHOWN
            else ""
        )
        warn_user(
            f"{table.path}: {shown}{more} left out of the {role}, as IDs, row numbers or text."
        )
    kept = [j for j in free if j not in skipped]
    if not kept:
        raise ValueError(f"{table.path} has no numeric column left to serve as {role}.")
    _refuse_repeated_names(table, kept)
    for j in set(kept) - by_name - set(ranked):
        if j in (0, len(table.names) - 1) and _could_be_id(table, j):
            warn_user(
                f"{table.path}: {table.names[j]!r} is among the {role}, but like an ID it holds a "
                "different whole number in each row. If it is one, say so (--id)."
            )
    return kept


def _refuse_repeated_names(table: Table, columns: list[int]) -> None:
    seen = set()
    for j in columns:
        if table.names[j] in seen:
            raise ValueError(
                f"{table.path} has several columns named {table.names[j]!r}. Rename one."
            )
        seen.add(table.names[j])


def _counts_rows(table: Table, j: int) -> bool:
    """Whether a column rises by one from row to row. Its first two cells rule out most columns."""
    head = [str(cell) for cell in table.columns[j][:2].tolist()]
    if (
        not all(cell.removesuffix(".0").isdigit() for cell in head)
        or float(head[1]) - float(head[0]) != 1
    ):
        return False
    return Place("", table.ids(j), False).counts_rows


def _could_be_id(table: Table, j: int) -> bool:
    """Whether a numeric column holds a different whole number in every row."""
    values = table.numbers(j)
    whole = np.isfinite(values).all() and not np.any(values % 1)
    return bool(len(table) >= _MIN_ROWS_TO_JUDGE and whole and len(np.unique(values)) == len(table))


def named_columns(table: Table, *roles: Sequence[str] | None) -> set[int]:
    """Return the positions of the columns that any of the lists names exactly, not by a pattern."""
    names = [name for role in roles for name in table.header.rejoined(parameters.names(role) or ())]
    return {table.find(name) for name in names if table.has(name)}
