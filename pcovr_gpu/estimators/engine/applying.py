"""Apply fitted weights to new rows, a piece at a time and on the device that holds the rows.

A `Part` is one fitted linear model. In shapes, N counts the new rows, m the held-out rows, P the
predictors, Q the outcomes and C the coded columns of the confounds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcovr_gpu.backend import Array, Backend, resolve_backend, to_numpy
from pcovr_gpu.estimators.checks import (
    TrainingData,
    check_predictors,
    loaded_frame,
    warn_if_misaligned,
)
from pcovr_gpu.estimators.engine.placement import budget_of
from pcovr_gpu.estimators.engine.results import Part, RemovedConfounds
from pcovr_gpu.estimators.engine.training_set import TrainingSet
from pcovr_gpu.solver.data import Confounds, Matrix, Standardised, raise_if_not_finite
from pcovr_gpu.solver.factorise import block_size

_SMALL_INPUT = 10_000  # An X of up to this many values is read whole, whatever memory is free.


@dataclass(frozen=True, eq=False)
class NewRows:
    """Rows to predict: their checked predictors and their confounds.

    If `rows` is set, only those rows of `X` are meant, and `confounds` holds just theirs.
    """

    X: Array
    confounds: Confounds | None
    rows: np.ndarray | None = None

    @classmethod
    def of(cls, data: TrainingData, rows: np.ndarray, part: Part) -> "NewRows":
        """These `rows` of a study's `data`, ready for a `part` that was fitted to other rows."""
        coding, removed = data.coding, part.confounds
        if removed is None or (coding and coding.labels == removed.coding.labels):
            return cls(data.X, data.confounds and data.confounds.take(rows), rows)
        # The fit coded the confounds itself, from its own rows, so its levels differ from those in
        # `data` or have another order. The new rows must be coded as the fit's rows were.
        return cls(data.X, removed.coded(coding and coding.table.iloc[rows], len(rows)), rows)

    def centred_confounds(self, removed: RemovedConfounds) -> np.ndarray:
        """The coded confounds (N, C), less their means in the training rows."""
        assert self.confounds is not None
        return self.confounds.centred(to_numpy(removed.confound_mean))


def check_new_rows(model: Any, X: Any, confounds: Any) -> tuple[Part, NewRows]:
    """Check a user's new rows against the fitted `model`, and return its fit and those rows."""
    part = Part.of(model)
    X, confounds = loaded_frame(X), loaded_frame(confounds)
    warn_if_misaligned(X=X, confounds=confounds)
    X = check_predictors(model, X, reset=False)
    if part.confounds is not None:
        return part, NewRows(X, part.confounds.coded(confounds, X.shape[0]))
    if confounds is not None:
        raise ValueError("This model was fitted without confounds, so it takes none.")
    return part, NewRows(X, None)


def backend_for(part: Part, new: NewRows) -> Backend:
    """The backend on which the new rows live, in the precision of the fit."""
    return resolve_backend(new.X, dtype="float32" if part.dtype == "float32" else None)


def as_in_training(part: Part, new: NewRows, backend: Backend, *, scaled: bool) -> Standardised:
    """A view of the new rows, prepared as the training rows were.

    `x_mean` and the confounds' effect are subtracted. If `scaled`, it then divides by `x_scale`.
    """
    size = new.X.shape[0] * new.X.shape[1]
    if size > _SMALL_INPUT:
        size = block_size(backend, min(new.X.shape), budget_of(part.max_memory, backend) / 2)
    multiplier = 1 / backend.asarray(part.x_scale) if scaled else None
    matrix = Matrix(new.X, backend, size)
    matrix = matrix if new.rows is None else matrix.take(new.rows)
    X = Standardised(matrix, backend.asarray(part.x_mean), multiplier, part.impute)
    if part.confounds is None or part.confounds.x_confound_coef is None:
        return X
    basis, effects = new.centred_confounds(part.confounds), part.confounds.x_confound_coef
    return replace(X, basis=backend.asarray(basis), effects=backend.asarray(effects).mT)


def outcome_offset(part: Part, new: NewRows, *, with_confounds: bool = True) -> Array:
    """The share of a prediction that does not come from X.

    It is the outcomes' means (Q,), or (N, Q) with the confounds' effect added. For a classifier,
    it is the offsets of the log-odds.
    """
    if part.calibration is not None:
        return part.calibration.calibration_offsets
    if not with_confounds or part.confounds is None or part.confounds.y_confound_coef is None:
        return part.y_mean
    effect = new.centred_confounds(part.confounds) @ to_numpy(part.confounds.y_confound_coef).T
    return to_numpy(part.y_mean) + effect


def predict_parts(parts: Sequence[Part], new: NewRows, *, with_confounds: bool = True) -> Array:
    """Predict the outcomes (N, Q) of all `parts` in one pass over the new rows.

    The parts must have been fitted to the same rows.
    """
    offsets = [outcome_offset(part, new, with_confounds=with_confounds) for part in parts]
    if len(parts) > 1:
        offsets = [np.concatenate(list(map(to_numpy, offsets)), axis=-1)]
    return centred_product(
        parts[0], new, coefficients_of(parts).mT, scaled=False, offset=offsets[0]
    )


def held_out_values(training_set: TrainingSet, parts: Sequence[Part]) -> np.ndarray:
    """Predict the rows (m, Q) that `training_set` holds out, less the confounds' effect on y."""
    data, rows = training_set.data, training_set.rows_to_predict
    new = NewRows.of(data, rows, parts[0])
    if not fills_adjusted_outcomes(data):
        return to_numpy(predict_parts(parts, new, with_confounds=False)).astype(np.float64)
    # The model estimated the confounds' effect after filling in the missing outcomes. Accuracy is
    # measured against outcomes less the effect in the observed values, so subtract that effect.
    values = to_numpy(predict_parts(parts, new))
    return np.asarray(values - data.effect(training_set.Y)[rows])


def fills_adjusted_outcomes(data: TrainingData) -> bool:
    """Say whether a fit of `data` fills in missing outcomes from which confounds are removed."""
    if data.confounds is None or not data.confounds.in_y:
        return False
    return bool(np.isnan(data.y.values[data.rows]).any())


def coefficients_of(parts: Sequence[Part]) -> Array:
    """The coefficients of all `parts` as one array (Q, P), on the device that holds them."""
    backend = resolve_backend(parts[0].coef)
    with backend.scope():
        rows = [backend.xp.reshape(part.coef, (-1, part.n_features_in)) for part in parts]
        return rows[0] if len(rows) == 1 else backend.xp.concat(rows)


def centred_product(
    part: Part, new: NewRows, right: Array, *, scaled: bool, offset: Array = None
) -> Array:
    """Prepare the new rows as the training rows were, multiply by `right` (P, k), add `offset`."""
    backend = backend_for(part, new)
    with backend.scope():
        X = as_in_training(part, new, backend, scaled=scaled)
        with np.errstate(invalid="ignore", over="ignore"):
            product, total = X.times_with_sums(backend.asarray(right, backend.dtype))
        if not bool(backend.xp.all(backend.xp.isfinite(total))):
            raise_if_not_finite(X.matrix, "X", allow_nan=part.impute)
        if offset is not None:
            product += backend.asarray(offset)
        return backend.asarray(product, backend.dtype)
