"""Warn where a missing-value code for all columns looks like a real value in one of them."""

from collections.abc import Iterable, Sequence

import numpy as np

from pcovr_gpu.comma_lists import quoted_item
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.tables import Table, is_number, numeric_codes, to_number
from pcovr_gpu.solver.data import listed

_MOST_DECIMALS = 2  # A value with more of them never equals a code by chance.
_MOST_SCALE_POINTS = 11  # As from 0 to 10. A code often stands right beside such a scale.
_STEPS_OF_A_NEIGHBOUR = 3  # A value this many usual steps from a code, or fewer, is next to it.
_MOST_EDGES_TO_JUDGE = 2000


def warn_of_erased_values(table: Table, columns: Iterable[int]) -> None:
    """Name the columns in which a code for all columns lies among the other values."""
    hits = []
    for j in columns:
        codes = numeric_codes(table.shared_codes(j))
        if not codes or table.is_text(j):
            continue
        written = _written_numbers(table, j)
        others = written[np.isfinite(written) & ~np.isin(written, numeric_codes(table.codes_of(j)))]
        for code in set(codes) - set(numeric_codes(table.own_codes(j))):
            if (count := int(np.sum(written == code))) and _looks_real(code, others):
                hits.append((table.names[j], code, count, others))
    if not hits:
        return
    name, code, count, others = hits[0]
    further = list(dict.fromkeys(repr(hit[0]) for hit in hits if hit[0] != name))
    also = f" The same holds for the {listed('column', further)}." if further else ""
    warn_user(
        f"{table.path}: {count} value{'s' * (count > 1)} of {code:g} in {name!r} became missing, "
        f"but {code:g} looks like a real value there, where the others run from {others.min():g} "
        f"to {others.max():g}.{also} If it is real, give the code only for the columns that use it "
        f"(--missing 'COLUMNS={code:g}'). If not, --missing '{quoted_item(name)}={code:g}' says so."
    )


def warn_of_erased_edges(values: np.ndarray, names: Sequence[str], codes: Sequence[str]) -> None:
    """The same for an array (N, P), in which the codes are already NaN."""
    numbers = numeric_codes(codes)
    if not numbers:
        return
    has_gap = np.zeros(values.shape[1], dtype=bool)
    for row in values:
        has_gap |= np.isnan(row)
    for j in np.flatnonzero(has_gap)[:_MOST_EDGES_TO_JUDGE].tolist():
        column = np.asarray(values[:, j], dtype=np.float64)
        others = column[np.isfinite(column)]
        for code in numbers:
            if _looks_real(code, others):
                warn_user(
                    f"Every predictor of {code:g} became missing, but {code:g} looks like a real "
                    f"value in {names[j]!r}, which has gaps now, and whose values run from "
                    f"{others.min():g} to {others.max():g}. If it is real, give the code only for "
                    f"the table's columns that use it (--missing 'COLUMNS={code:g}')."
                )
                return


def _written_numbers(table: Table, j: int) -> np.ndarray:
    """Column `j` with its codes still in place, and with NaN for any cell that is no number."""
    if table.columns[j].dtype != object:
        return np.asarray(table.columns[j], dtype=np.float64)
    cells = table.ids(j)
    return np.array([to_number(c, ".") if c and is_number(c) else np.nan for c in cells])


def _looks_real(code: float, others: np.ndarray) -> bool:
    """Whether the `others` of a column surround `code`, or run right up to it."""
    distinct = np.unique(others)
    if len(distinct) < 2 or not np.allclose(distinct, distinct.round(_MOST_DECIMALS), 1e-7, 0):
        return False
    below, above = distinct[distinct < code], distinct[distinct > code]
    usual_step = np.median(np.diff(distinct))
    has_neighbour = np.abs(distinct - code).min() <= _STEPS_OF_A_NEIGHBOUR * usual_step
    if len(below) and len(above):
        # A lone value beyond the code may be just another code, which was not declared.
        return bool(has_neighbour or min(len(below), len(above)) > 2)
    if code < 0 <= distinct[0]:  # The column's values cannot be negative.
        return False
    is_short_scale = len(distinct) <= _MOST_SCALE_POINTS and distinct[0] <= _MOST_SCALE_POINTS
    return bool(has_neighbour and not is_short_scale)
