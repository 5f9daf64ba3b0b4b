"""Apply fitted weights to new rows, block by block and where the rows live."""

from typing import Any

import numpy as np

from pcovr_gpu.backend import Array, resolve_backend
from pcovr_gpu.estimators.inputs import check_predictors
from pcovr_gpu.estimators.preparation import budget_of
from pcovr_gpu.solver.data import Matrix, Standardised, raise_if_not_finite
from pcovr_gpu.solver.factorise import block_size

_SMALL_INPUT = 10_000  # values that are not worth asking the system about its free memory


def centred_product(
    model: Any, X: Any, right: Array, *, scaled: bool, offset: Array = None
) -> Array:
    """``(X - x_mean_) @ right + offset``, with X also divided by `x_scale_` if `scaled`."""
    X = check_predictors(model, X, reset=False)
    backend = resolve_backend(X, dtype="float32" if model.dtype_ == "float32" else None)
    with backend.scope():
        size = X.shape[0] * X.shape[1]
        if size > _SMALL_INPUT:
            size = block_size(backend, min(X.shape), budget_of(model, backend) / 2)
        matrix = Matrix(X, backend, size)
        multiplier = 1 / backend.asarray(model.x_scale_) if scaled else None
        centred = Standardised(matrix, backend.asarray(model.x_mean_), multiplier, model.impute)
        # BLAS may skip a zero weight, so a column of ones makes sure that any NaN shows.
        weights = backend.asarray(right, backend.dtype)
        witness = backend.zeros((X.shape[1], 1), backend.dtype) + 1
        with np.errstate(invalid="ignore", over="ignore"):
            product, total = centred.times_each([weights, witness])
        if not bool(backend.xp.all(backend.xp.isfinite(total))):
            raise_if_not_finite(matrix, "X", allow_nan=model.impute)
        if offset is not None:
            product += backend.asarray(offset)
        return backend.asarray(product, backend.dtype)
