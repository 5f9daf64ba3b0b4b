"""Estimates with intervals, for predictions that were fixed before the cohort was seen.

Each function returns an estimate and every row's influence (n,), which is how much that row adds to
the estimate, to first order. The estimate's confidence limits follow from the influences.
"""

import numpy as np
import scipy.optimize
from scipy.special import expit, logit

from pcovr_gpu.inference.accuracy import ratio_or_nan

Linearised = tuple[float, np.ndarray]

# A probability of 0 or 1 would give an infinite loss and infinite log-odds.
LEAST_PROBABILITY = 1e-12


def mean_of(values: np.ndarray) -> Linearised:
    """Return the mean of `values` (n,)."""
    return float(values.mean()), (values - values.mean()) / len(values)


def calibration_slope(observed: np.ndarray, predicted: np.ndarray) -> Linearised:
    """Return the slope of the outcomes on their predictions. It is 1 for a calibrated model."""
    shifted = predicted - predicted[0]  # Constant predictions then give exact zeros.
    x, y = shifted - shifted.mean(), observed - observed.mean()
    slope = float(ratio_or_nan(x @ y, x @ x))
    return slope, ratio_or_nan(x * (y - slope * x), x @ x)


def logistic_slope(is_in_class: np.ndarray, probabilities: np.ndarray) -> Linearised:
    """Return the slope of a logistic regression of a class (n,) on its predicted log-odds.

    It is NaN if the predictions separate the class completely, since then no slope is best.
    """
    x = logit(np.clip(probabilities, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY))
    inside, outside = x[is_in_class], x[~is_in_class]
    # This comparison is also false if the probabilities are unknown.
    if not (inside.min() < outside.max() and outside.min() < inside.max()):
        return np.nan, np.full(len(x), np.nan)
    design = np.column_stack([np.ones(len(x)), (x - x.mean()) / x.std()])

    def loss(coef: np.ndarray) -> float:
        return float(np.sum(np.logaddexp(0, design @ coef) - is_in_class * (design @ coef)))

    def gradients(coef: np.ndarray) -> np.ndarray:
        return np.asarray(design * (expit(design @ coef) - is_in_class)[:, None])

    def hessian(coef: np.ndarray) -> np.ndarray:
        fitted = expit(design @ coef)
        return np.asarray(design.T * (fitted * (1 - fitted)) @ design)

    coef = scipy.optimize.minimize(
        loss,
        np.zeros(2),
        jac=lambda c: gradients(c).sum(axis=0),
        hess=hessian,
        method="trust-exact",
    ).x
    influence = -gradients(coef) @ np.linalg.pinv(hessian(coef))[:, 1]
    return float(coef[1] / x.std()), influence / x.std()
