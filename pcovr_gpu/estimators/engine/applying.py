"""Apply fitted weights to new rows, block by block and where the rows live."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcovr_gpu.backend import Array, Backend, resolve_backend, to_numpy
from pcovr_gpu.estimators.checks import check_predictors, confounds_of_new_rows, warn_if_misaligned
from pcovr_gpu.estimators.engine.preparation import budget_of
from pcovr_gpu.solver.data import Confounds, Matrix, Standardised, raise_if_not_finite
from pcovr_gpu.solver.factorise import block_size

_SMALL_INPUT = 10_000  # values that are not worth asking the system about its free memory


@dataclass(frozen=True, eq=False)
class NewRows:
    """Checked predictors and coded confounds, of which only `rows` may be wanted."""

    X: Array
    confounds: Confounds | None
    rows: np.ndarray | None = None

    def centred_confounds(self, model: Any) -> np.ndarray:
        assert self.confounds is not None
        wanted = self.confounds if self.rows is None else self.confounds.take(self.rows)
        return wanted.centred(to_numpy(model.confound_mean_))


def check_new_rows(model: Any, X: Any, confounds: Any) -> NewRows:
    warn_if_misaligned(X=X, confounds=confounds)
    X = check_predictors(model, X, reset=False)
    return NewRows(X, confounds_of_new_rows(model, confounds, X.shape[0]))


def backend_for(model: Any, new: NewRows) -> Backend:
    return resolve_backend(new.X, dtype="float32" if model.dtype_ == "float32" else None)


def as_in_training(model: Any, new: NewRows, backend: Backend, *, scaled: bool) -> Standardised:
    """The rows less `x_mean_` and the confounds' effect, and divided by `x_scale_` if `scaled`."""
    size = new.X.shape[0] * new.X.shape[1]
    if size > _SMALL_INPUT:
        size = block_size(backend, min(new.X.shape), budget_of(model, backend) / 2)
    multiplier = 1 / backend.asarray(model.x_scale_) if scaled else None
    matrix = Matrix(new.X, backend, size)
    matrix = matrix if new.rows is None else matrix.take(new.rows)
    X = Standardised(matrix, backend.asarray(model.x_mean_), multiplier, model.impute)
    if not hasattr(model, "x_confound_coef_"):
        return X
    basis, effects = new.centred_confounds(model), model.x_confound_coef_
    return replace(X, basis=backend.asarray(basis), effects=backend.asarray(effects).mT)


def outcome_offset(model: Any, new: NewRows, *, with_confounds: bool = True) -> Array:
    """What is predicted apart from X: the mean (Q,), or with the confounds' effect (N, Q)."""
    if not (with_confounds and hasattr(model, "y_confound_coef_")):
        return model.y_mean_
    effect = new.centred_confounds(model) @ to_numpy(model.y_confound_coef_).T
    return to_numpy(model.y_mean_) + effect


def centred_product(
    model: Any, new: NewRows, right: Array, *, scaled: bool, offset: Array = None
) -> Array:
    """The rows `as_in_training`, times `right`, plus `offset`."""
    backend = backend_for(model, new)
    with backend.scope():
        X = as_in_training(model, new, backend, scaled=scaled)
        # BLAS may skip a zero weight, so a column of ones makes sure that any NaN shows.
        weights = backend.asarray(right, backend.dtype)
        witness = backend.zeros((new.X.shape[1], 1), backend.dtype) + 1
        with np.errstate(invalid="ignore", over="ignore"):
            product, total = X.times_each([weights, witness])
        if not bool(backend.xp.all(backend.xp.isfinite(total))):
            raise_if_not_finite(X.matrix, "X", allow_nan=model.impute)
        if offset is not None:
            product += backend.asarray(offset)
        return backend.asarray(product, backend.dtype)
