"""Pair the rows of a source of predictors with the rows of the subjects' table."""

import warnings
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pcovr_gpu.exceptions import DataWarning
from pcovr_gpu.io.subjects.ids import Labels, Matching, best_matching, match_labels
from pcovr_gpu.io.subjects.roles import id_candidates
from pcovr_gpu.io.tables import Table


class Rows(Protocol):
    """A source of predictors, as far as pairing needs it."""

    @property
    def values(self) -> np.ndarray: ...

    @property
    def ids(self) -> Labels | None: ...

    @property
    def table(self) -> Table | None: ...


@dataclass(frozen=True, eq=False)
class Pairing:
    rows: np.ndarray  # for each row of the table, its row among the predictors, or -1
    id_column: int | None
    note: str


def pair_rows(predictors: Rows, table: Table, id_column: str | None) -> Pairing:
    candidates = [table.find(id_column)] if id_column else id_candidates(table, None)
    if predictors.ids is not None:
        _require_no_unnamed_id(predictors.ids, table, candidates)
    if predictors.ids is None or not candidates:
        return _by_order(predictors, table, candidates[0] if candidates else None)
    labels = {j: table.ids(j) for j in candidates}
    tried = {j: match_labels(predictors.ids, labels[j]) for j in candidates}
    best = best_matching(list(tried.values()), predictors.ids, labels[candidates[0]])
    column = next(j for j, matching in tried.items() if matching is best)
    require_sound(
        best, predictors.ids, labels[column], f"the column {table.names[column]!r} of {table.path}"
    )
    rows = np.full(len(table), -1)
    rows[list(best.pairs.values())] = list(best.pairs)
    i, j = next(iter(best.pairs.items()))
    note = (
        f"Matched by ID to the column {table.names[column]!r}, such as "
        f"{predictors.ids[i]} to {labels[column][j]}."
    )
    return Pairing(rows, column, note)


def require_sound(matching: Matching, ours: Labels, theirs: Labels, where: str) -> None:
    if not matching.pairs:
        raise ValueError(
            f"No ID of the predictors, such as {list(ours[:3])}, is in {where}, which holds "
            f"{list(theirs[:3])}. Name the right column (--id), or spell the IDs alike."
        )
    if matching.duplicates:
        raise ValueError(
            f"Duplicate ID: {matching.duplicates[0]} are the same subject. Keep one row and one "
            "file for each subject."
        )


def _require_no_unnamed_id(ids: Labels, table: Table, candidates: list[int]) -> None:
    """Row order is no fallback if some column holds the very IDs of the predictors."""
    for j in range(0 if candidates else len(table.names)):
        found = match_labels(ids, table.ids(j))
        if not found.duplicates and len(found.pairs) > max(2, 0.8 * min(len(ids), len(table))):
            raise ValueError(
                f"The column {table.names[j]!r} of {table.path} seems to hold the subjects' IDs. "
                "Name it (--id), so that subjects are matched by it and not by row order."
            )


def _by_order(predictors: Rows, table: Table, id_column: int | None) -> Pairing:
    count, other = len(predictors.values), predictors.table
    places = np.asarray(table.lines) - table.lines[0]  # counting empty lines
    own = np.arange(count) if other is None else np.asarray(other.lines) - other.lines[0]
    if count != len(table) and own[-1] == places[-1] == count - 1:
        rows = places  # the table's empty lines are subjects with nothing recorded
    elif count != len(table):
        raise ValueError(
            f"The predictors have {count} rows and {table.path} has {len(table)}, and there are no "
            "IDs on both sides to match them by. Add IDs (--id, --x-ids), or check whether a first "
            "row holds names (--header, --no-header)."
        )
    elif own[-1] == places[-1] and not np.array_equal(own, places):
        raise ValueError(
            f"The predictors and {table.path} have empty lines in different places, so their rows "
            "may not belong together. Add IDs, or remove those subjects from both."
        )
    else:
        rows = np.arange(count)
    note = "Matched by row order, as there are no IDs on both sides."
    if predictors.ids is not None:
        warnings.warn(
            f"{table.path} has no ID column, so its rows were matched in order to "
            f"{', '.join(map(str, predictors.ids[:3]))}, ... Check that this is their order.",
            DataWarning,
            stacklevel=2,
        )
    return Pairing(rows, id_column, note)
