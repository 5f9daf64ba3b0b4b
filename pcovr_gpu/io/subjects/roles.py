"""Decide which columns of a table are predictors and outcomes."""

from collections.abc import Collection, Sequence

import numpy as np

from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.files import is_id_name, is_index_name
from pcovr_gpu.io.subjects.places import Place, is_distinct
from pcovr_gpu.io.tables import Table

_MOST_NAMED = 50
_LEAST_ROWS_TO_JUDGE = 12  # with fewer, distinct whole numbers are no sign of an ID


def is_bookkeeping(table: Table, j: int) -> bool:
    """Whether a column names or counts the rows, rather than measuring them."""
    title = table.names[j]
    if is_id_name(title) or is_index_name(title):
        return True
    if table.is_text(j):
        return j == 0 and is_distinct(table, j)
    return len(table) >= _LEAST_ROWS_TO_JUDGE and _counts_rows(table, j)


def choose_measures(
    table: Table,
    patterns: Sequence[str] | None,
    taken: set[int],
    role: str,
    *,
    excluded: Collection[int] = (),
    ranked: Collection[int] = (),
) -> list[int]:
    """The named columns, or by default all that have no other role, less those `excluded`.

    `role` is "predictors" or "outcomes". The `ranked` columns hold text, but count as numbers.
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
        shown = ", ".join(repr(table.names[j]) for j in sorted(skipped)[:_MOST_NAMED])
        more = f" and {len(skipped) - _MOST_NAMED} more" * (len(skipped) > _MOST_NAMED)
        warn_user(
            f"{table.path}: {shown}{more} left out of the {role}, as IDs, row numbers or text."
        )
    kept = [j for j in free if j not in skipped]
    if not kept:
        raise ValueError(f"{table.path} has no numeric column left to serve as {role}.")
    _check_names(table, kept)
    for j in set(kept) - by_name - set(ranked):
        if j in (0, len(table.names) - 1) and _could_be_id(table, j):
            warn_user(
                f"{table.path}: {table.names[j]!r} is among the {role}, but like an ID it holds a "
                "different whole number in each row. If it is one, say so (--id)."
            )
    return kept


def _check_names(table: Table, columns: list[int]) -> None:
    seen = set()
    for j in columns:
        if table.names[j] in seen:
            raise ValueError(
                f"{table.path} has several columns named {table.names[j]!r}. Rename one."
            )
        seen.add(table.names[j])


def _counts_rows(table: Table, j: int) -> bool:
    head = [str(cell) for cell in table.columns[j][:2].tolist()]
    if (
        not all(cell.removesuffix(".0").isdigit() for cell in head)
        or float(head[1]) - float(head[0]) != 1
    ):
        return False
    return Place("", table.ids(j), False).counts_rows


def _could_be_id(table: Table, j: int) -> bool:
    values = table.numbers(j)
    whole = np.isfinite(values).all() and not np.any(values % 1)
    return bool(
        len(table) >= _LEAST_ROWS_TO_JUDGE and whole and len(np.unique(values)) == len(table)
    )


def named_columns(table: Table, *roles: Sequence[str] | None) -> set[int]:
    """Those that the user gave a role by their exact name."""
    names = [name for role in roles for name in table.header.rejoined(parameters.names(role) or ())]
    return {table.find(name) for name in names if table.has(name)}
