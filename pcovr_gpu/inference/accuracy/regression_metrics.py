"""Measures of held-out accuracy. Rows in which an outcome is NaN do not count for it."""

import numpy as np
import scipy.stats

METRICS = ("r2", "r", "rmse", "mae", "spearman")


def accuracy(observed: np.ndarray, predicted: np.ndarray) -> dict[str, np.ndarray]:
    """Each of `METRICS` (..., Q) over the rows of (..., n, Q); NaN where undefined."""
    return {name: measure(name, observed, predicted) for name in METRICS}


def measure(name: str, observed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    known = ~np.isnan(observed)
    if name == "spearman":
        observed, predicted = (_ranks(values, known) for values in (observed, predicted))
    errors = np.where(known, observed - predicted, 0)
    if name == "rmse":
        return np.sqrt(ratio_or_nan(np.sum(errors**2, axis=-2), known.sum(axis=-2)))
    if name == "mae":
        return ratio_or_nan(np.sum(np.abs(errors), axis=-2), known.sum(axis=-2))
    a = deviations(observed, known)
    total = np.sum(a * a, axis=-2)
    if name == "r2":
        return 1 - ratio_or_nan(np.sum(errors**2, axis=-2), total)
    b = deviations(predicted, known)
    return ratio_or_nan(np.sum(a * b, axis=-2), np.sqrt(total * np.sum(b * b, axis=-2)))


def deviations(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """From the mean of the `known` rows, and 0 in the others. A constant gives exact zeros."""
    first = np.take_along_axis(values, np.argmax(known, axis=-2, keepdims=True), axis=-2)
    shifted = np.where(known, values - first, 0)
    mean = shifted.sum(axis=-2, keepdims=True) / np.maximum(known.sum(axis=-2, keepdims=True), 1)
    return np.where(known, shifted - mean, 0)


def _ranks(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    ranks = scipy.stats.rankdata(np.where(known, values, np.inf), axis=-2)
    return np.where(known, ranks, np.nan)


def ratio_or_nan(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=bottom > 0)
