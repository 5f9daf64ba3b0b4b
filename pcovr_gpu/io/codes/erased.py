"""Warn where a missing-value code for all columns looks like a real value in one of them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pcovr_gpu.comma_lists import quoted_item
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.files import codes_as_stored, for_arithmetic
from pcovr_gpu.io.tables import Table, is_number, numeric_codes, to_number
from pcovr_gpu.solver.data import is_float16, listed

_MAX_DECIMALS = 2  # A measurement with more decimals hardly ever equals a code by chance.
# A rating scale has at most the points 0 to 10. A true code often lies just beyond the end of such
# a scale, so being next to the scale does not make a code look real.
_MAX_SCALE_POINTS = 11
# A value is next to a code if it is at most this many steps away. A step is the median distance
# between a column's successive distinct values.
_STEPS_OF_A_NEIGHBOUR = 3
_MAX_EDGES_TO_CHECK = 2000  # Reading a column of a large array is slow, so only these are checked.
_ROUNDING_TOLERANCE = 1e-7  # This relative error allows for decimals that were stored in float32.
# If at most this many distinct values lie on one side of a code, they may be undeclared codes.
_MAX_OTHER_CODES = 2


class _ErasedValues(NamedTuple):
    """The cells of one column that became missing, although their code looks like a real value."""

    column_name: str
    code: float
    n_cells: int
    other_values: np.ndarray


def warn_of_erased_values(table: Table, columns: Iterable[int]) -> None:
    """Warn if a code that was given for all columns lies among the real values of some."""
    erasures = []
    for j in columns:
        codes = numeric_codes(table.shared_codes(j))
        if not codes or table.is_text(j):
            continue
        written = _written_numbers(table, j)
        others = written[np.isfinite(written) & ~np.isin(written, numeric_codes(table.codes_of(j)))]
        for code in set(codes) - set(numeric_codes(table.own_codes(j))):
            if (count := int(np.sum(written == code))) and _looks_real(code, others):
                erasures.append(_ErasedValues(table.names[j], code, count, others))
    if not erasures:
        return
    name, code, count, others = erasures[0]
    more_columns = list(
        dict.fromkeys(repr(erased.column_name) for erased in erasures if erased.column_name != name)
    )
    noun = "values" if count > 1 else "value"
    also = ""
    if more_columns:
        also = f" The same holds for the {listed('column', more_columns)}."
    warn_user(
        f"{table.path}: {count} {noun} of {code:g} in {name!r} became missing, "
        f"but {code:g} looks like a real value there, where the others run from {others.min():g} "
        f"to {others.max():g}.{also} If it is real, give the code only for the columns that use it "
        f"(--missing 'COLUMNS={code:g}'). If not, --missing '{quoted_item(name)}={code:g}' says so."
    )


def warn_of_erased_edges(values: np.ndarray, names: Sequence[str], codes: Sequence[str]) -> None:
    """Warn if a missing-value code lies among the real values of a column of `values` (N, P).

    The codes are already NaN there, so any column with gaps may have held one.
    """
    numbers = numeric_codes(codes)
    if not numbers:
        return
    has_gap = np.zeros(values.shape[1], dtype=bool)
    for row in values:
        has_gap |= np.isnan(row)
    for j in np.flatnonzero(has_gap)[:_MAX_EDGES_TO_CHECK].tolist():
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


def warn_of_values_rounded_to_codes(values: np.ndarray, codes: Sequence[str]) -> None:
    """Warn if float16 `values` (N, P) seem to hold real values that were rounded to a code.

    Since float16 keeps only three digits, a real edge can be rounded to exactly -1. That is
    suspected if the float16 numbers next to the code occur as well. The codes must still be in
    place.
    """
    if not is_float16(values):
        return
    stored = np.array(codes_as_stored(numeric_codes(codes), values), dtype=np.float16)
    for code in np.unique(stored[np.isfinite(stored)]):
        with np.errstate(over="ignore"):
            below, above = np.nextafter(code, np.array([-np.inf, np.inf], dtype=np.float16))
        n_codes = n_neighbours = 0
        for row in map(for_arithmetic, values):
            n_codes += int(np.count_nonzero(row == code))
            n_neighbours += int(np.count_nonzero((row == below) | (row == above)))
        if n_codes and n_neighbours:
            warn_user(
                f"Every predictor that float16 stores as {float(code):g} became missing, as that "
                f"is a missing-value code ({n_codes:,} in all). But real values lie right beside "
                "it, so some were probably only rounded to it. Declare the code when the files are "
                "packed (pcovr pack --missing), or only for the table's columns that use it "
                "(--missing 'COLUMNS=CODES')."
            )


def _written_numbers(table: Table, j: int) -> np.ndarray:
    """Column `j` with its codes still in place, and with NaN for any cell that is no number."""
    if table.columns[j].dtype != object:
        return np.asarray(table.columns[j], dtype=np.float64)
    cells = table.ids(j)
    return np.array([to_number(c, ".") if c and is_number(c) else np.nan for c in cells])


def _looks_real(code: float, others: np.ndarray) -> bool:
    """Whether a column's other values surround `code`, or run right up to it."""
    distinct = np.unique(others)
    rounded = distinct.round(_MAX_DECIMALS)
    if len(distinct) < 2 or not np.allclose(distinct, rounded, rtol=_ROUNDING_TOLERANCE, atol=0):
        return False
    below, above = distinct[distinct < code], distinct[distinct > code]
    usual_step = np.median(np.diff(distinct))
    has_neighbour = np.abs(distinct - code).min() <= _STEPS_OF_A_NEIGHBOUR * usual_step
    if len(below) and len(above):
        return bool(has_neighbour or min(len(below), len(above)) > _MAX_OTHER_CODES)
    if code < 0 <= distinct[0]:  # A negative number is a true code if no other value is negative.
        return False
    is_short_scale = len(distinct) <= _MAX_SCALE_POINTS and distinct[0] <= _MAX_SCALE_POINTS
    return bool(has_neighbour and not is_short_scale)
