"""The outcomes of a fold. They are small, so they are standardised on the host in float64.

In shapes, N counts all rows, n the training rows, m the held-out rows and Q the outcomes.
"""

from collections import defaultdict
from dataclasses import dataclass, fields

import numpy as np

from pcovr_gpu.backend import Array, Backend


@dataclass(frozen=True, eq=False)
class Fold:
    """The numbers of the rows to train on and to hold out. A plain fit holds out none."""

    train: np.ndarray
    test: np.ndarray


@dataclass(frozen=True, eq=False)
class HeldOutOutcomes:
    """A fold's m held-out outcomes, and the scales that compare a prediction with them.

    Each row is multiplied by the square root of its weight.
    """

    values: Array  # (..., m, Q) minus the training mean, divided by the SD of all rows
    gain: Array  # (..., Q) training SD / SD of all rows; scales a prediction like `values`
    y_norms: Array  # (..., Q) squared norms of the standardised training columns

    def on(self, backend: Backend) -> "HeldOutOutcomes":
        """Move all the arrays to the backend's device."""
        return HeldOutOutcomes(*backend.asarrays(*(getattr(self, f.name) for f in fields(self))))


def outcome_moments(
    Y: np.ndarray, weights: np.ndarray, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the means and SDs (..., Q) of `Y` (..., n, Q) under `weights` (n,).

    An SD of at most `rounding` times the mean is that of a constant, and is returned as 0.
    """
    anchor = Y[..., [np.argmax(weights)], :]
    offset = weights @ (Y - anchor) / weights.sum()
    deviation = np.sqrt(weights @ (Y - anchor - offset[..., None, :]) ** 2 / (weights.sum() - 1))
    mean = anchor[..., 0, :] + offset
    return mean, np.where(deviation > rounding * np.abs(mean), deviation, 0.0)


def invert_deviation(deviation: np.ndarray) -> np.ndarray:
    """Return 1 / `deviation`, and 0 where it is 0, so that a constant column is scaled to 0."""
    return np.divide(1.0, deviation, out=np.zeros_like(deviation), where=deviation > 0)


def split_outcomes(
    Y: np.ndarray, weights: np.ndarray, fold: Fold, overall_deviation: np.ndarray, rounding: float
) -> tuple[np.ndarray, HeldOutOutcomes]:
    """Split `Y` (..., N, Q) into standardised training outcomes (..., n, Q) and held-out ones.

    Rows are multiplied by the square roots of their `weights` (N,). The held-out outcomes are
    divided by `overall_deviation` (..., Q), the SD of all rows, so all folds' losses share a unit.
    """
    train, train_weights = Y[..., fold.train, :], weights[fold.train]
    mean, deviation = outcome_moments(train, train_weights, rounding)
    inverse_overall_deviation = invert_deviation(overall_deviation)
    standardised = (train - mean[..., None, :]) * invert_deviation(deviation)[..., None, :]
    held_out = (Y[..., fold.test, :] - mean[..., None, :]) * inverse_overall_deviation[..., None, :]
    return standardised * np.sqrt(train_weights)[:, None], HeldOutOutcomes(
        values=held_out * np.sqrt(weights[fold.test])[:, None],
        gain=deviation * inverse_overall_deviation,
        y_norms=np.where(deviation > 0, train_weights.sum() - 1, 0.0),
    )


def observed_patterns(Y: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Group the columns of `Y` (N, Q) that are missing in the same rows.

    Each group is a pair: its column numbers, and a mask (N,) of the rows in which it is observed.
    """
    observed = ~np.isnan(Y)
    columns_by_mask = defaultdict(list)
    for column, mask in enumerate(observed.T):
        columns_by_mask[mask.tobytes()].append(column)
    return [(np.array(columns), observed[:, columns[0]]) for columns in columns_by_mask.values()]
