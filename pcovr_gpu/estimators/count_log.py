"""The logarithm of counts, such as streamlines, as a step that is stored with a model."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin

from pcovr_gpu.backend import Array, allocate, in_kind, resolve_backend, to_numpy
from pcovr_gpu.estimators.checks import check_predictors
from pcovr_gpu.estimators.engine import budget_of
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import is_float16

_CELLS_AT_ONCE = 4_000_000  # A batch of rows is copied a few times, so it must be small.
_BYTES_PER_CELL = 32  # This leaves room for four copies of a batch in float64.


class CountLog(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Replace each count by log(1 + count). This is what `pcovr --embedding log1p` does.

    It learns nothing from the rows, so it can be applied before they are split into folds.
    `columns` is the slice of X that holds the counts, and by default all of X does.
    """

    def __init__(self, columns: slice | None = None, *, max_memory: Any = None) -> None:
        self.columns = columns
        self.max_memory = max_memory

    def fit(self, X: Any, y: Any = None) -> Self:
        """Note the number and the names of the columns of X (N, P)."""
        n_columns = check_predictors(self, X, reset=True).shape[1]
        self.columns_ = np.arange(n_columns)[self.columns or slice(None)]
        return self

    def transform(self, X: Any) -> Array:
        """Return X (N, P) with log(1 + count) for each count, in X's library and on its device.

        A missing count stays NaN.
        """
        return in_kind(self._embed(check_predictors(self, X, reset=False)), X)

    def _embed(
        self, X: Array, ids: Sequence[str] | None = None, *, max_bytes_in_memory: float = np.inf
    ) -> Array:
        """Take log(1 + count) of an X that is already checked, a batch of rows at a time.

        A NumPy result larger than `max_bytes_in_memory` is kept in a temporary file. Errors name a
        row by its `ids`, if there are any.
        """
        backend, columns = resolve_backend(X), self.columns or slice(None)
        xp = backend.xp
        dtype = xp.float32 if X.dtype == xp.float32 or is_float16(X) else backend.wide
        n_cells = min(_CELLS_AT_ONCE, budget_of(self.max_memory, backend) // _BYTES_PER_CELL)
        with backend.scope():
            if backend.name == "numpy":
                result = allocate(X.shape, dtype, max_bytes_in_memory)
            else:
                result = backend.zeros(X.shape, dtype)
            for rows in slices(X.shape[0], n_cells // X.shape[1]):
                result[rows, :] = backend.asarray(X[rows, :], dtype)
                counts = result[rows, columns]
                has_negative = to_numpy(xp.any(counts < 0, axis=1))
                if has_negative.any():
                    _refuse_negative(rows.start + int(np.argmax(has_negative)), ids)
                result[rows, columns] = xp.log1p(counts)
        return result

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit, tags.input_tags.allow_nan = False, True
        return tags


def _refuse_negative(row: int, ids: Sequence[str] | None) -> None:
    """Raise the error for a negative count in this `row`, which is named by its ID if possible."""
    subject = f"Row {row} (counted from 0)" if ids is None else f"The subject {ids[row]}"
    raise ValueError(
        f"{subject} has a negative predictor, but log1p is for counts. If that value means "
        "missing, declare it (--missing). For correlations there is --embedding log."
    )
