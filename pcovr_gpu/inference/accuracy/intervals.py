"""Intervals from held-out results: for the accuracy itself, and for new subjects' outcomes."""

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
from pcovr_gpu.inference.accuracy.regression_metrics import deviations, ratio_or_nan


def check_confidence(confidence: Any) -> float:
    allowed = "a number between 0 and 1"
    if (level := parameters.number("confidence", confidence, allowed, most=1)) in (0, 1):
        parameters.refuse("confidence", allowed, confidence)
    return level


def error_and_quantile(
    influence: np.ndarray, groups: np.ndarray | None, n_folds: int, confidence: float
) -> tuple[float, float]:
    """The standard error from the rows' influence values (n,), and the t quantile to go with it.

    Each row also trains the other folds' models, which about doubles the variance when the signal
    is weak. So it is widened as Nadeau and Bengio widen that of folds.
    """
    variance, n_units = np.sum(influence**2) * len(influence) / (len(influence) - 1), len(influence)
    if groups is not None and len(np.unique(groups)) > 1:
        n_units = len(np.unique(groups))
        variance = max(
            variance, np.sum(np.bincount(groups, influence) ** 2) * n_units / (n_units - 1)
        )
    freedom = min(n_units - 1, _freedom(influence**2))
    quantile = scipy.stats.t.ppf((1 + check_confidence(confidence)) / 2, freedom)
    return math.sqrt(variance * (1 + n_folds / (n_folds - 1))), float(quantile)


def _freedom(squares: np.ndarray) -> float:
    """Satterthwaite's degrees of freedom of a sum, which are few if a few rows make it up."""
    spread = squares.var()
    return float(2 * len(squares) * squares.mean() ** 2 / spread) if spread > 0 else math.inf


def r2_influence(observed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """(n,): each row's influence value for log(1 - R²), from (repeats, n) without gaps."""
    totals = deviations(observed[..., None], np.ones((*observed.shape, 1), bool))[..., 0] ** 2
    shares = [
        np.nan_to_num(ratio_or_nan(each, each.sum(axis=1, keepdims=True)))
        for each in ((observed - predicted) ** 2, totals)
    ]
    return np.asarray(np.mean(shares[0] - shares[1], axis=0))


def share_interval(share: float, n_effective: float, quantile: float) -> tuple[float, float]:
    """Wilson's interval, which stays within 0 and 1 and has a width at both."""
    pull = quantile**2 / n_effective
    reach = math.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return (share + pull / 2 - reach) / (1 + pull), (share + pull / 2 + reach) / (1 + pull)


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
    tail, centres = (1 - check_confidence(confidence)) / 2, to_numpy(predicted).astype(np.float64)
    residuals = to_numpy(getattr(held_out, "residuals", held_out)).astype(np.float64)
    if residuals.ndim < 3:
        residuals = residuals.reshape(1, len(residuals), -1)
    targets = getattr(held_out, "targets", None) or column_names(held_out)
    if (places := places_by_name(column_names(predicted), targets, "predicted")) is not None:
        residuals = residuals[..., places]
    if math.prod(centres.shape[1:]) != residuals.shape[-1]:
        raise ValueError(
            f"predicted has shape {centres.shape}, but the residuals are of "
            f"{residuals.shape[-1]} outcomes."
        )
    limits = np.array([_tails(residuals[..., q], tail) for q in range(residuals.shape[-1])])
    return centres + limits[:, 0], centres + limits[:, 1]


def _tails(residuals: np.ndarray, tail: float) -> tuple[float, float]:
    """Repeats (repeats, N) smooth the quantiles, but add no subjects."""
    ordered = np.sort(residuals[~np.isnan(residuals)])
    n_subjects = len(ordered) // len(residuals)
    rank = math.floor(tail * (n_subjects + 1) + 1e-9) * len(residuals)
    if rank == 0:
        raise ValueError(
            f"A {1 - 2 * tail:.4g} interval needs at least {math.ceil(1 / tail - 1 - 1e-9)} "
            f"held-out subjects, but there are {n_subjects}. Lower the confidence."
        )
    return ordered[rank - 1], ordered[-rank]
