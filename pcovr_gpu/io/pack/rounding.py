"""Round a pack's values to a narrower type, measure the error, and refuse what would be spoilt.

A pack is a folder that holds all subjects' predictors as one array. SD is the standard deviation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.files import find_missing
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import listed

# A column's rounding error may be this share of its SD. That adds a ten-thousandth to its variance.
MAX_ERROR_IN_SDS = 0.01
_VALUES_PER_BATCH = 4_000_000  # A pack may not fit in memory, so it is scanned in batches.


@dataclass(frozen=True)
class Rounding:
    """How far a pack's values are from those in the files.

    A column's error is the root mean square of its values' errors, as a share of its SD.
    """

    dtype: str
    median: float  # This is the error of the median column.
    largest: float  # This is the error of the `worst_column`.
    worst_column: str

    def __str__(self) -> str:
        if self.largest == 0:
            return f"The values are stored as {self.dtype}, which changed no column that varies."
        return (
            f"The values are rounded to {self.dtype}. The rounding error (root mean square) is "
            f"{_percent(self.median)} of a column's SD in the median, and at most "
            f"{_percent(self.largest)}, in {self.worst_column!r}."
        )


class ColumnSums(NamedTuple):
    """Sums over some rows, from which the rounding error follows. Each has shape (columns,).

    They are of the values before rounding, and leave out those that are not finite.
    """

    n_values: np.ndarray
    mean: np.ndarray
    squared_deviations: np.ndarray
    squared_errors: np.ndarray

    @classmethod
    def of(cls, exact: np.ndarray, rounded: np.ndarray) -> "ColumnSums":
        """Sum over the rows of a batch (rows, columns), given before and after its rounding."""
        is_finite = np.isfinite(exact)
        values = np.where(is_finite, exact, 0).astype(np.float64)
        n_values = is_finite.sum(axis=0, dtype=np.float64)
        mean = values.sum(axis=0) / np.maximum(n_values, 1)
        deviations = np.where(is_finite, values - mean, 0)
        errors = np.where(is_finite, rounded, 0) - values
        return cls(n_values, mean, np.sum(deviations**2, axis=0), np.sum(errors**2, axis=0))

    def joined(self, other: "ColumnSums") -> "ColumnSums":
        """Return the sums over these rows and those of `other`."""
        n_values, shift = self.n_values + other.n_values, other.mean - self.mean
        share_of_other = other.n_values / np.maximum(n_values, 1)
        between = shift**2 * self.n_values * share_of_other
        return ColumnSums(
            n_values,
            self.mean + shift * share_of_other,
            self.squared_deviations + other.squared_deviations + between,
            self.squared_errors + other.squared_errors,
        )


def round_batch(
    exact: np.ndarray, dtype: np.dtype, subjects: Sequence[str], columns: Sequence[str]
) -> np.ndarray:
    """Round a batch (subjects, columns) to `dtype`. Raise if it changes a value that is too large.

    Beyond some size a type skips whole numbers, so that counts and codes would run together.
    """
    with np.errstate(over="ignore"):
        rounded = np.ascontiguousarray(exact, dtype)
    largest_count = 2 ** (np.finfo(dtype).nmant + 1)
    is_spoilt = (rounded != exact) & (np.abs(exact) > largest_count)
    if not is_spoilt.any():
        return rounded
    overflows = is_spoilt & np.isinf(rounded)
    i, j = map(int, np.argwhere(overflows if overflows.any() else is_spoilt)[0])
    if overflows.any():
        cause = f"{dtype} holds nothing beyond ±{float(np.finfo(dtype).max):,.6g}"
    else:
        cause = (
            f"{dtype} would make it {float(rounded[i, j]):.10g}, since it skips whole numbers "
            f"beyond ±{largest_count:,}"
        )
    raise ValueError(
        f"The column {columns[j]!r} holds {float(exact[i, j]):.10g} for {subjects[i]}, but "
        f"{cause}. If that means missing, declare it (--missing). If the edges are counts, pack "
        f"their logarithms (--embedding log1p). Otherwise use larger units, or {_wider(dtype)}."
    )


def judge_rounding(
    sums: ColumnSums, dtype: np.dtype, columns: Sequence[str], noise: float
) -> Rounding:
    """Return the rounding error of a whole pack, or raise if it is too large in any column.

    A column is constant if its SD is at most `noise` times its mean. The error of such a column is
    measured as a share of its mean, which still reveals values that are too small for the type.
    """
    n_values = np.maximum(sums.n_values, 1)
    deviation = np.sqrt(sums.squared_deviations / n_values)
    error, size = np.sqrt(sums.squared_errors / n_values), np.abs(sums.mean)
    varies = deviation > noise * size
    scale = np.where(varies, deviation, size)
    shares = np.divide(error, scale, out=np.zeros_like(error), where=scale > 0)

    spoilt = np.flatnonzero(shares > MAX_ERROR_IN_SDS)
    if len(spoilt):
        j, *others = spoilt[np.argsort(-shares[spoilt], kind="stable")].tolist()
        if max(size[j], deviation[j]) < np.finfo(dtype).smallest_normal:
            cause, cure = f"Its values are too small for {dtype}", "Use smaller units"
        else:
            cause, cure = "Its mean is too far from 0 beside its SD", "Subtract a typical value"
        also = ""
        if others:
            names = [repr(columns[k]) for k in others]
            also = f" The error is also too large in the {listed('column', names)}."
        raise ValueError(
            f"Rounding to {dtype} would spoil the column {columns[j]!r}. {cause} (mean "
            f"{sums.mean[j]:.4g}, SD {deviation[j]:.3g}): the error would be {_percent(shares[j])} "
            f"of its {'SD' if varies[j] else 'value'}, and the limit is "
            f"{_percent(MAX_ERROR_IN_SDS)}.{also} {cure} in the files, for new subjects as well, "
            f"or {_wider(dtype)}."
        )
    if not varies.any():
        return Rounding(str(dtype), 0.0, 0.0, "")
    worst = int(np.argmax(np.where(varies, shares, -1)))
    median = float(np.median(shares[varies]))
    return Rounding(str(dtype), median, float(shares[worst]), columns[worst])


def warn_if_codes_hid_rounding(values: np.ndarray, dtype: str, columns: Sequence[str]) -> None:
    """Warn if columns of a pack's `values` (N, P) are too coarse, now that their codes are NaN.

    A missing-value code such as -999 inflates a column's SD. If the code was declared only after
    the packing, the rounding error was compared with the inflated SD, and seemed far smaller than
    it is.
    """
    has_gaps = find_missing(values)[1] > 0
    batches = slices(len(values), _VALUES_PER_BATCH // values.shape[1])

    def sums_of(rows: slice) -> ColumnSums:
        # The exact values are gone. Rounding errs by 1 / √12 of a step, as a root mean square.
        batch = values[rows][:, has_gaps].astype(dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            errors = np.spacing(batch).astype(np.float64) / np.sqrt(12)
        return ColumnSums.of(batch, batch + errors)

    sums = reduce(ColumnSums.joined, map(sums_of, batches))
    is_coarse = sums.squared_errors > MAX_ERROR_IN_SDS**2 * sums.squared_deviations
    spoilt = np.flatnonzero(has_gaps)[is_coarse & (sums.squared_deviations > 0)]
    if len(spoilt):
        warn_user(
            f"Without the missing values, {dtype} is too coarse for the "
            f"{listed('column', [repr(columns[j]) for j in spoilt])}: its rounding can exceed "
            f"{_percent(MAX_ERROR_IN_SDS)} of the SD, whatever the pack reports. Pack the files "
            "again, and give --missing there."
        )


def _wider(dtype: np.dtype) -> str:
    """Write the advice to pack with the next wider type."""
    return f"pack with --dtype {'float32' if dtype == np.float16 else 'float64'}"


def _percent(share: float) -> str:
    """Write a share as a percentage with two significant digits, and without an exponent."""
    return np.format_float_positional(100 * share, 2, fractional=False, trim="-") + "%"
