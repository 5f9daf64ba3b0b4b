"""Intervals for the accuracy, from held-out results.

A row's influence on a statistic is how much that row adds to it, to first order. The sum of the
squared influences estimates the statistic's variance.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.stats

from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.inference.accuracy.metrics import deviations, ratio_or_nan


def check_confidence(confidence: Any) -> float:
    """Return the confidence level as a float, and refuse one not strictly between 0 and 1."""
    allowed = "a number between 0 and 1"
    level = parameters.number("confidence", confidence, allowed, most=1)
    if level in (0, 1):
        parameters.refuse("confidence", allowed, confidence)
    return level


def error_and_quantile(
    influence: np.ndarray, levels: Sequence[np.ndarray], n_folds: int, confidence: float
) -> tuple[float, float]:
    """Return a standard error from the rows' `influence` (n,), and the t quantile to go with it.

    `levels` has the codes (n,) of any persons and groups. The variance is that between rows,
    persons or groups, whichever is largest. With several folds, each row also trains the other
    folds' models, which about doubles the variance when the signal is weak. So it is widened in the
    way that Nadeau and Bengio widen the variance between folds.
    """
    fewest_units = len(influence)
    variance = np.sum(influence**2) * fewest_units / (fewest_units - 1)
    for codes in levels:
        if (n_units := len(np.unique(codes))) > 1:
            between_units = np.sum(np.bincount(codes, influence) ** 2) * n_units / (n_units - 1)
            variance, fewest_units = max(variance, between_units), min(fewest_units, n_units)
    degrees_of_freedom = min(fewest_units - 1, _effective_degrees_of_freedom(influence**2))
    quantile = scipy.stats.t.ppf((1 + check_confidence(confidence)) / 2, degrees_of_freedom)
    if n_folds > 1:
        variance *= 1 + n_folds / (n_folds - 1)
    return math.sqrt(variance), float(quantile)


def _effective_degrees_of_freedom(squares: np.ndarray) -> float:
    """Return Satterthwaite's degrees of freedom for a sum. They are few if a few terms dominate."""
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
    """Return Wilson's limits for a proportion. They lie in 0..1, and differ even at 0 or 1."""
    shrinkage = quantile**2 / n_effective
    centre = share + shrinkage / 2
    half_width = math.sqrt(shrinkage * share * (1 - share) + shrinkage**2 / 4)
    return (centre - half_width) / (1 + shrinkage), (centre + half_width) / (1 + shrinkage)


def correlation_influence(first: np.ndarray, second: np.ndarray) -> tuple[float, np.ndarray]:
    """Return Pearson's r of two centred arrays (n,), and each row's influence (n,) on it.

    If either is constant, both results are NaN.
    """
    a, b = (ratio_or_nan(each, np.linalg.norm(each)) for each in (first, second))
    r = float(a @ b)
    return r, a * b - r * (a**2 + b**2) / 2


def correlation_limits(r: float, error: float, quantile: float) -> tuple[float, float]:
    """Return limits for a correlation with this standard `error`, symmetric in Fisher's z."""
    if not abs(r) < 1:
        return r, r
    half_width = quantile * error / (1 - r**2)
    return math.tanh(math.atanh(r) - half_width), math.tanh(math.atanh(r) + half_width)
