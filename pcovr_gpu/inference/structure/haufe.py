"""Haufe's patterns of fitted models: each predictor's covariance with each prediction.

A `Part` is one fitted linear model. Its centring is what it subtracts from X: the training means,
and the effects of any confounds. A pass is one reading of all of X.

In shapes, N counts the rows, P the predictors, Q the outcomes and C the coded confounds.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcovr_gpu.backend import resolve_backend, to_numpy
from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.estimators.engine import Fit, Method, NewRows, Part, as_in_training
from pcovr_gpu.solver import column_slices
from pcovr_gpu.solver.data import invert_deviation

# Several models can share X as the first one centres it, and correct for the difference afterwards.
# A model does so only if its means lie within this many of its SDs from the first model's means,
# since a larger correction would lose precision.
_MAX_SHIFT_IN_SDS = 100


def haufe_patterns(parts: Sequence[Part], data: Sequence[TrainingData]) -> list[np.ndarray]:
    """Return the patterns (Q, P) of each of `parts`, in the rows of its own `data`.

    All the data have the same X. As a rule, two passes over it serve all the models.
    """
    others = range(1, len(parts))
    sharing = [0, *(k for k in others if _can_share_centring(parts[k], data[k], parts[0]))]
    patterns: dict[int, np.ndarray] = {}
    for group in (sharing, *([k] for k in range(len(parts)) if k not in sharing)):
        found = _patterns_in_two_passes([parts[k] for k in group], [data[k] for k in group])
        patterns.update(zip(group, found, strict=True))
    return [patterns[k] for k in range(len(parts))]


def standardised_patterns(method: Method, fit: Fit, data: TrainingData) -> np.ndarray:
    """Return the patterns (Q, P) of a fit, divided by the SDs of the predictor and the outcome."""
    pairs = zip(fit.parts, method.seen_by_parts(data), strict=True)
    return np.vstack([in_standard_units(haufe_patterns([p], [seen])[0], p) for p, seen in pairs])


def in_standard_units(patterns: np.ndarray, part: Part) -> np.ndarray:
    """Divide the `patterns` (Q, P) of `part` by the SDs of the predictor and the outcome."""
    # A classifier's coefficients include the slope of its calibration, which is taken out.
    slope = 1.0 if part.calibration is None else part.calibration.calibration_slope
    scales = np.outer(to_numpy(part.y_scale) * slope, to_numpy(part.x_deviation))
    return np.asarray(patterns * invert_deviation(scales))


def _can_share_centring(part: Part, data: TrainingData, first: Part) -> bool:
    """Say whether X as `first` centres it can stand for X as `part` does, with a correction."""
    if part.impute:  # Each model fills the gaps with its own means.
        return False
    shift = np.abs(to_numpy(part.x_mean) - to_numpy(first.x_mean))
    deviation = to_numpy(part.x_deviation)
    # If the model was fitted to all rows of `data`, a column that is constant there has a pattern
    # of 0, however far its mean is shifted.
    is_constant = (deviation == 0) & (part.n_samples == len(data.rows))
    return bool(np.all((shift <= _MAX_SHIFT_IN_SDS * deviation) | is_constant))


def _patterns_in_two_passes(parts: list[Part], data: list[TrainingData]) -> list[np.ndarray]:
    """Compute the patterns (Q, P) of all `parts` from X₀, which is X as the first one centres it.

    Another model's X is X₀ - AB, for thin matrices A and B that hold the difference.
    """
    rows = np.unique(np.concatenate([each.rows for each in data]))
    centrings = [_centring(part, each, rows) for part, each in zip(parts, data, strict=True)]
    differences = [_difference(centring, centrings[0]) for centring in centrings]
    coefficients = [part.unmixed_coef.T for part in parts]
    places = column_slices(coefficients)
    backend = resolve_backend(data[0].source)
    with backend.scope():
        new_rows = replace(NewRows.of(data[0], rows, parts[0]), X=data[0].source)
        X = as_in_training(parts[0], new_rows, backend, scaled=False)
        predicted = to_numpy(X.times(backend.asarray(np.hstack(coefficients)))).astype(np.float64)
        for each, (A, B), coef, columns in zip(
            data, differences, coefficients, places, strict=True
        ):
            predicted[:, columns] -= A @ (B @ coef)
            predicted[:, columns] *= each.row_weights[rows, None] / (each.weights.sum() - 1)
        products = to_numpy(X.transpose_times(backend.asarray(predicted))).T
    patterns = [products[places[0]].astype(np.float64)]
    for part, (A, B), columns in zip(parts[1:], differences[1:], places[1:], strict=True):
        # The correction would leave rounding error, with a sign, in place of a constant's exact 0.
        varies = to_numpy(part.x_deviation) > 0
        patterns.append((products[columns] - predicted[:, columns].T @ A @ B) * varies)
    return patterns


def _centring(part: Part, data: TrainingData, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return A (rows, 1 + C) and B (1 + C, P), whose product `part` subtracts from X's `rows`."""
    ones, mean = np.ones((len(rows), 1)), to_numpy(part.x_mean)[None, :]
    if part.confounds is None or part.confounds.x_confound_coef is None:
        return ones, mean
    confounds = NewRows.of(data, rows, part).centred_confounds(part.confounds)
    effects = to_numpy(part.confounds.x_confound_coef).T
    return np.hstack([ones, confounds]), np.vstack([mean, effects])


def _difference(
    own: tuple[np.ndarray, np.ndarray], first: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return A and B, whose product is what the `own` centring subtracts beyond the `first`."""
    (own_a, own_b), (first_a, first_b) = own, first
    if own is first:
        return own_a[:, :0], own_b[:0]
    # The means are subtracted first, since each may be far larger than the column's spread.
    B = np.vstack([own_b[:1] - first_b[:1], own_b[1:], -first_b[1:]])
    return np.hstack([own_a, first_a[:, 1:]]), B
