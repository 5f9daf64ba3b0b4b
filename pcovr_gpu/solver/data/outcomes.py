"""The outcomes of a fold. They are small, so they are standardised on the host in float64."""

from collections import defaultdict
from dataclasses import dataclass, fields

import numpy as np

from pcovr_gpu.backend import Array, Backend


@dataclass(frozen=True, eq=False)
class Fold:
    """Row numbers to train on and to hold out. A plain fit holds out none."""

    train: np.ndarray
    test: np.ndarray


@dataclass(frozen=True, eq=False)
class HeldOutOutcomes:
    """What the loss needs to know of Y. Rows carry the square roots of their weights."""

    values: Array  # (..., m, Q) minus the training mean, over the SD of all rows
    gain: Array  # (..., Q) takes a standardised prediction to those units
    y_norms: Array  # (..., Q) squared norms of the standardised training columns

    def on(self, backend: Backend) -> "HeldOutOutcomes":
        return HeldOutOutcomes(*backend.asarrays(*(getattr(self, f.name) for f in fields(self))))


def outcome_moments(
    Y: np.ndarray, weights: np.ndarray, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    """Means and SDs (..., Q) of `Y` (..., n, Q). A constant outcome has an SD of exactly 0."""
    anchor = Y[..., [np.argmax(weights)], :]
    offset = weights @ (Y - anchor) / weights.sum()
    deviation = np.sqrt(weights @ (Y - anchor - offset[..., None, :]) ** 2 / (weights.sum() - 1))
    mean = anchor[..., 0, :] + offset
    return mean, np.where(deviation > rounding * np.abs(mean), deviation, 0.0)


def invert_deviation(deviation: np.ndarray) -> np.ndarray:
    return np.divide(1.0, deviation, out=np.zeros_like(deviation), where=deviation > 0)


def split_outcomes(
    Y: np.ndarray, weights: np.ndarray, fold: Fold, overall_deviation: np.ndarray, rounding: float
) -> tuple[np.ndarray, HeldOutOutcomes]:
    """The standardised training outcomes (..., n, Q) and the held-out ones, from Y (..., N, Q)."""
    train, train_weights = Y[..., fold.train, :], weights[fold.train]
    mean, deviation = outcome_moments(train, train_weights, rounding)
    units = invert_deviation(overall_deviation)
    standardised = (train - mean[..., None, :]) * invert_deviation(deviation)[..., None, :]
    held_out = (Y[..., fold.test, :] - mean[..., None, :]) * units[..., None, :]
    return standardised * np.sqrt(train_weights)[:, None], HeldOutOutcomes(
        values=held_out * np.sqrt(weights[fold.test])[:, None],
        gain=deviation * units,
        y_norms=(deviation > 0) * (train_weights.sum() - 1),
    )


def observed_patterns(Y: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The columns of `Y` (N, Q) that are observed in the same rows, each with a mask of those."""
    observed, alike = ~np.isnan(Y), defaultdict(list)
    for q, mask in enumerate(observed.T):
        alike[mask.tobytes()].append(q)
    return [(np.array(columns), observed[:, columns[0]]) for columns in alike.values()]
