"""Regress confounds out, with coefficients from the training rows only."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import Array, is_foreign_array, resolve_backend, take, to_numpy
from pcovr_gpu.estimators.inputs import rounding_of
from pcovr_gpu.solver.data import Matrix, Standardised, exact_moments
from pcovr_gpu.solver.primitives import keep_where, slices

_BLOCK = 4_000_000
_FULLY_EXPLAINED = 1e-12


@dataclass(frozen=True, eq=False)
class Confounds:
    """Numeric confounds as they are, and each categorical one as a column of 0 or 1 a level."""

    values: np.ndarray  # (N, C)
    categories: dict[str, slice]  # each categorical confound's columns

    def unseen(self, train: np.ndarray) -> dict[str, np.ndarray]:
        """For each categorical confound, a mask of the rows whose level `train` lacks."""
        absent = ~self.values[train].any(axis=0)
        return {
            name: self.values[:, columns] @ absent[columns] > 0
            for name, columns in self.categories.items()
        }

    def regression(self, train: np.ndarray) -> "ConfoundRegression":
        centred = self.values - self.values[train].mean(axis=0)
        varies = np.ptp(self.values[train], axis=0) > 0
        for name, rows in self.unseen(train).items():
            centred[rows, self.categories[name]] = 0  # an unseen level counts as the average one
        design = centred[:, varies] / centred[train][:, varies].std(axis=0)
        return ConfoundRegression(train, design, np.linalg.pinv(design[train], rcond=1e-10))


@dataclass(frozen=True, eq=False)
class ConfoundRegression:
    train: np.ndarray
    design: np.ndarray  # (N, C), centred on the training rows
    inverse: np.ndarray  # (C, n)

    def effect(self, Y: np.ndarray) -> np.ndarray:
        """What the confounds add to the training mean of `Y` (..., N, Q), in every row."""
        train = Y[..., self.train, :]
        return self.design @ (self.inverse @ (train - train.mean(axis=-2, keepdims=True)))

    def residuals(self, X: Array, *, impute: bool) -> Array:
        """All rows of `X` less the mean and the confounds' effect, as a new array where X lives."""
        backend = resolve_backend(X)
        xp, matrix = backend.xp, Matrix(X, backend, _BLOCK)
        with backend.scope():
            mean, variance = exact_moments(
                matrix.take(self.train), np.ones(len(self.train)), impute=impute
            )
            # What rounding leaves of a fully explained column must not be scaled up to a signal.
            noise = (
                max(rounding_of(X), _FULLY_EXPLAINED) ** 2 * variance + (rounding_of(X) * mean) ** 2
            )
            centred = Standardised(matrix, mean, None, impute)
            design, inverse = backend.asarray(self.design), backend.asarray(self.inverse)
            result = backend.zeros(matrix.shape)
            for columns in slices(matrix.shape[1], _BLOCK // matrix.shape[0]):
                block = centred.centre(matrix.read(slice(None), columns), columns)
                block -= design @ (inverse @ take(block, self.train, axis=0))
                left = xp.var(take(block, self.train, axis=0), axis=0)
                result[:, columns] = keep_where(left > noise[columns], block)
        return result


def check_confounds(confounds: Any, n_rows: int) -> Confounds | None:
    """Text and pandas categories are categorical; numbers, site codes included, are not."""
    if confounds is None:
        return None
    table = pd.DataFrame(to_numpy(confounds) if is_foreign_array(confounds) else confounds)
    if len(table) != n_rows or table.shape[1] == 0:
        raise ValueError(
            f"confounds must have a row for each of the {n_rows} samples and at least one column; "
            f"got shape {table.shape}."
        )
    parts: list[np.ndarray] = []
    categories = {}
    for name, column in table.infer_objects().items():
        values = _encode(str(name), column)
        if not pd.api.types.is_numeric_dtype(column):
            start = sum(part.shape[1] for part in parts)
            categories[str(name)] = slice(start, start + values.shape[1])
        parts.append(values)
    return Confounds(np.hstack(parts), categories)


def _encode(name: str, column: Any) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)[:, None]
        missing = ~np.isfinite(values[:, 0])
    else:
        codes, levels = pd.factorize(column)
        if len(levels) > len(column) / 2:
            raise ValueError(
                f"confounds: {name!r} is not numeric, so it counts as categorical, but it has "
                f"{len(levels)} levels in {len(column)} rows. Convert it to numbers, or "
                "leave it out."
            )
        values, missing = (codes[:, None] == np.arange(len(levels))).astype(np.float64), codes < 0
    if missing.any():
        raise ValueError(
            f"confounds: {name!r} is missing or infinite in {missing.sum()} rows, first in row "
            f"{int(np.argmax(missing))} (counted from 0). Drop those rows, or fill the values in."
        )
    return np.asarray(values)
