"""Find missing predictors, and codes that look like missing values but were not declared."""

import warnings
from collections.abc import Sequence

import numpy as np

from pcovr_gpu.exceptions import DataWarning
from pcovr_gpu.solver.primitives import slices

MISSING_POLICIES = ("error", "drop-subjects", "drop-predictors", "impute")

_USUAL_CODES = (
    -99999,
    -9999,
    -999,
    -888,
    -777,
    -99,
    -88,
    -77,
    -9,
    77,
    88,
    99,
    777,
    888,
    999,
    9999,
    99999,
)
_BLOCK = 4_000_000


def find_missing(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many values are NaN in each row (N,) and in each column (P,)."""
    in_rows, in_columns = np.zeros(X.shape[0], dtype=int), np.zeros(X.shape[1], dtype=int)
    for rows in slices(len(X), _BLOCK // X.shape[1]):
        absent = np.isnan(X[rows])
        if absent.any():
            in_rows[rows] = absent.sum(axis=1)
            in_columns += absent.sum(axis=0)
    return in_rows, in_columns


def missing_error(ids: Sequence[str], in_rows: np.ndarray, in_columns: np.ndarray) -> ValueError:
    affected = np.flatnonzero(in_rows)
    shown = ", ".join(f"{ids[i]} ({in_rows[i]})" for i in affected[:8])
    return ValueError(
        f"{len(affected)} of {len(ids)} subjects have missing predictors or edges: {shown}"
        f"{', ...' * (len(affected) > 8)}. Choose with --missing-predictors: 'drop-subjects', "
        f"'drop-predictors' ({np.count_nonzero(in_columns)} of {len(in_columns)}), or "
        "'impute' with "
        "the mean inside each training fold."
    )


def warn_of_codes(values: np.ndarray, names: Sequence[str]) -> None:
    """Warn of a usual code, such as -9999, that lies far from the rest of its column."""
    extremes = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    found = {}
    for j in np.flatnonzero(np.isin(extremes, _USUAL_CODES).any(axis=0)).tolist():
        column = values[:, j].astype(np.float64)
        rest = column[np.isfinite(column) & ~np.isin(column, _USUAL_CODES)]
        for code in {float(extreme[j]) for extreme in extremes} & set(_USUAL_CODES):
            if len(rest) and max(rest.min() - code, code - rest.max()) > np.ptp(rest):
                found[names[j]] = code
    if found:
        name, code = next(iter(found.items()))
        more = f" (and {len(found) - 1} more columns have such values)" if len(found) > 1 else ""
        warnings.warn(
            f"{name!r} holds {code:g}, far from its other values{more}. It was used as a "
            "number: if "
            f"it means missing, declare it (--missing={code:g}).",
            DataWarning,
            stacklevel=2,
        )
