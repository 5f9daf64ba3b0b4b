"""Intervals from held-out results: for the accuracy itself, and for new subjects' outcomes.

A row's influence on a statistic is how much that row adds to it, to first order. The sum of the
squared influences estimates the statistic's variance.
"""

import math
from typing import Any

import numpy as np
import scipy.stats

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import (
    as_dense,
    column_names,
    loaded_frame,
    parameters,
    places_by_name,
)
from pcovr_gpu.inference.accuracy.metrics import deviations, ratio_or_nan

_ROUNDING_SLACK = 1e-9  # keeps rounding errors from pushing a whole number to its neighbour


def check_confidence(confidence: Any) -> float:
    """Return the confidence level as a float, and refuse one not strictly between 0 and 1."""
    allowed = "a number between 0 and 1"
    level = parameters.number("confidence", confidence, allowed, most=1)
    if level in (0, 1):
        parameters.refuse("confidence", allowed, confidence)
    return level


def error_and_quantile(
    influence: np.ndarray, groups: np.ndarray | None, n_folds: int, confidence: float
) -> tuple[float, float]:
    """Return a standard error from the rows' `influence` (n,), and the t quantile to go with it.

    The variance is that between rows, or that between `groups` (n,) if it is larger. Each row also
    trains the other folds' models, which about doubles the variance when the signal is weak. So it
    is widened in the way that Nadeau and Bengio widen the variance between folds.
    """
    n_units = len(influence)
    variance = np.sum(influence**2) * n_units / (n_units - 1)
    if groups is not None and len(np.unique(groups)) > 1:
        n_units = len(np.unique(groups))
        between_groups = np.sum(np.bincount(groups, influence) ** 2) * n_units / (n_units - 1)
        variance = max(variance, between_groups)
    degrees_of_freedom = min(n_units - 1, _effective_degrees_of_freedom(influence**2))
    quantile = scipy.stats.t.ppf((1 + check_confidence(confidence)) / 2, degrees_of_freedom)
    return math.sqrt(variance * (1 + n_folds / (n_folds - 1))), float(quantile)


def _effective_degrees_of_freedom(squares: np.ndarray) -> float:
    """Return Satterthwaite's degrees of freedom of a sum, which are few if few rows make it up."""
    variance = squares.var()
    if variance > 0:
        return float(2 * len(squares) * squares.mean() ** 2 / variance)
    return math.inf


def r2_influence(observed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Return each row's influence (n,) on log(1 - R²), from arrays (repeats, n) without NaN.

    It is the row's share of the squared errors, minus its share of the total sum of squares.
    """
    centred = deviations(observed[..., None], np.ones((*observed.shape, 1), bool))[..., 0]
    error_shares, total_shares = (
        np.nan_to_num(ratio_or_nan(squares, squares.sum(axis=1, keepdims=True)))
        for squares in ((observed - predicted) ** 2, centred**2)
    )
    return np.asarray(np.mean(error_shares - total_shares, axis=0))


def wilson_interval(share: float, n_effective: float, quantile: float) -> tuple[float, float]:
    """Return Wilson's limits for a proportion. They lie in 0..1, and differ even at either end."""
    shrinkage = quantile**2 / n_effective
    centre = share + shrinkage / 2
    half_width = math.sqrt(shrinkage * share * (1 - share) + shrinkage**2 / 4)
    return (centre - half_width) / (1 + shrinkage), (centre + half_width) / (1 + shrinkage)


def prediction_intervals(
    held_out: Any, predicted: Any, *, confidence: float = 0.9
) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper limits for new subjects' outcomes.

    They add quantiles of held-out residuals to each prediction, as conformal prediction does. So
    they cover `confidence` of all subjects like those held out, not of every kind of subject.

    Parameters
    ----------
    held_out : Evaluation, or array (N,), (N, Q) or (repeats, N, Q)
        The result of `evaluate`, or held-out residuals.
    predicted : array (n,) or (n, Q)
        Predictions from the same model, fitted to all rows. Named columns are joined to the
        outcomes by name.
    confidence : float, default 0.9
        The share of subjects to cover.

    Returns
    -------
    lower, upper : array
        The limits, shaped like `predicted` and in NumPy.

    Examples
    --------
    >>> prediction_intervals(np.arange(-19, 20), [100.0])
    (array([82.]), array([118.]))
    """
    held_out, predicted = loaded_frame(as_dense(held_out)), loaded_frame(as_dense(predicted))
    tail = (1 - check_confidence(confidence)) / 2
    centres = to_numpy(predicted).astype(np.float64)
    residuals = to_numpy(getattr(held_out, "residuals", held_out)).astype(np.float64)
    if residuals.ndim < 3:
        residuals = residuals.reshape(1, len(residuals), -1)
    targets = getattr(held_out, "targets", None)
    if not targets:
        targets = column_names(held_out)
    outcome_order = places_by_name(column_names(predicted), targets, "predicted")
    if outcome_order is not None:
        residuals = residuals[..., outcome_order]
    n_outcomes = residuals.shape[-1]
    if math.prod(centres.shape[1:]) != n_outcomes:
        raise ValueError(
            f"predicted has shape {centres.shape}, but the residuals are of {n_outcomes} outcomes."
        )
    limits = np.array([_conformal_quantiles(residuals[..., q], tail) for q in range(n_outcomes)])
    return centres + limits[:, 0], centres + limits[:, 1]


def _conformal_quantiles(residuals: np.ndarray, tail: float) -> tuple[float, float]:
    """Return the residuals that cut off the share `tail` at each end, from (repeats, N).

    Repeats smooth the quantiles, but do not count as more subjects.
    """
    n_repeats = len(residuals)
    ordered = np.sort(residuals[~np.isnan(residuals)])
    n_subjects = len(ordered) // n_repeats
    rank = math.floor(tail * (n_subjects + 1) + _ROUNDING_SLACK) * n_repeats
    if rank == 0:
        n_needed = math.ceil(1 / tail - 1 - _ROUNDING_SLACK)
        raise ValueError(
            f"A {1 - 2 * tail:.4g} interval needs at least {n_needed} "
            f"held-out subjects, but there are {n_subjects}. Lower the confidence."
        )
    return ordered[rank - 1], ordered[-rank]
