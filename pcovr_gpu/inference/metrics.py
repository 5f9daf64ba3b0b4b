"""Measures of held-out accuracy."""

import numpy as np


def accuracy(observed: np.ndarray, predicted: np.ndarray) -> dict[str, np.ndarray]:
    """R², r, RMSE and MAE (..., Q) over the rows of (..., n, Q); NaN where undefined."""
    errors = observed - predicted
    a, b = (_deviations(values) for values in (observed, predicted))
    total = np.sum(a * a, axis=-2)
    return {
        "r2": 1 - _ratio(np.sum(errors**2, axis=-2), total),
        "r": _ratio(np.sum(a * b, axis=-2), np.sqrt(total * np.sum(b * b, axis=-2))),
        "rmse": np.sqrt(np.mean(errors**2, axis=-2)),
        "mae": np.mean(np.abs(errors), axis=-2),
    }


def _deviations(values: np.ndarray) -> np.ndarray:
    shifted = values - values[..., :1, :]  # so that a constant gives exact zeros
    return np.asarray(shifted - shifted.mean(axis=-2, keepdims=True))


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(top.shape, np.nan), where=bottom > 0)
