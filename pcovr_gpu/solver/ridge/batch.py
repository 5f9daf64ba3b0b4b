"""A batch of outcomes as ridge regression takes it, and its held-out errors at a grid of ridges.

A batch Y (B, N, Q) holds B versions, such as permutations, of Q outcomes in N rows. All versions
lack the same values. A "pattern" is a group of outcomes that are observed in the same rows. G
counts the ridges.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pcovr_gpu.solver.data import (
    Problem,
    invert_deviation,
    observed_patterns,
    outcome_moments,
    without_confounds,
)
from pcovr_gpu.solver.ridge.grid import as_batches


@dataclass(frozen=True, eq=False)
class Standard:
    """Outcomes that are standardised on the rows that have them, and then weighted."""

    values: np.ndarray  # (B, N, Q), 0 in the rows that lack the outcomes
    deviation: np.ndarray  # (B, Q) the SDs that they were divided by

    @classmethod
    def of(cls, Y: np.ndarray, problem: Problem, rows: np.ndarray) -> "Standard":
        """Standardise the `rows` of `Y` (B, N, Q), after removing any confounds in those rows.

        An outcome that is constant but for rounding becomes 0.
        """
        adjusted = without_confounds(Y, problem.removal_on(rows))[:, rows]
        mean, deviation = outcome_moments(adjusted, problem.weights[rows], problem.y_rounding)
        values = np.zeros(Y.shape)
        values[:, rows] = (adjusted - mean[:, None]) * invert_deviation(deviation)[:, None]
        return cls(values * np.sqrt(problem.weights)[:, None], deviation)


class Pattern(NamedTuple):
    """Those `columns` of Y that are observed in the same `rows`, standardised in those rows."""

    columns: np.ndarray
    rows: np.ndarray
    standard: Standard


@dataclass(frozen=True, eq=False)
class OutcomeBatch:
    """A batch of outcomes, split into patterns. Without missing values it has one pattern."""

    Y: np.ndarray  # (B, N, Q) as measured, with NaN where an outcome is missing
    patterns: list[Pattern]
    deviation: np.ndarray  # (B, Q) the SDs of what the confounds leave of the observed values
    weights: np.ndarray  # (N,) of the rows

    @classmethod
    def of(cls, Y: np.ndarray, problem: Problem) -> "OutcomeBatch":
        """Standardise `Y` (B, N, Q) under the weights and the confounds of `problem`."""
        patterns, deviation = [], np.empty((len(Y), Y.shape[2]))
        for columns, is_observed in observed_patterns(Y[0]):
            rows = np.flatnonzero(is_observed)
            standard = Standard.of(Y[..., columns], problem, rows)
            patterns.append(Pattern(columns, rows, standard))
            deviation[:, columns] = standard.deviation
        return cls(Y, patterns, deviation, problem.weights)

    def joined_losses(self, by_pattern: Sequence[np.ndarray]) -> np.ndarray:
        """Join the patterns' losses, each (G, B x its columns), into one array (B, G, Q)."""
        losses = np.concatenate([as_batches(each, len(self.Y)) for each in by_pattern], axis=-1)
        columns = np.concatenate([pattern.columns for pattern in self.patterns])
        return losses[..., np.argsort(columns)]


class Grid(Protocol):
    """The held-out errors of one pattern at the first G ridges: a `RidgeGrid` or a `FoldGrid`."""

    def losses(self, *, keep: bool) -> np.ndarray: ...

    def residuals(self, chosen: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class RidgeErrors:
    """The held-out errors of ridge regression for a batch of outcomes, at the first G ridges."""

    outcomes: OutcomeBatch
    grids: Sequence[Grid]  # one for each pattern
    caches_errors: bool = False  # whether `losses` keeps its errors, so that `residuals` is quick

    def losses(self) -> np.ndarray:
        """Return the mean squared errors (B, G, Q), in standard units."""
        by_pattern = [grid.losses(keep=self.caches_errors) for grid in self.grids]
        return self.outcomes.joined_losses(by_pattern)

    def residuals(self, positions: np.ndarray) -> np.ndarray:
        """Return the held-out residuals (B, N, Q) in the units of Y, at the chosen ridges.

        `positions` (B, Q) are their places in the grid.
        """
        outcomes = self.outcomes
        residuals, root_weights = np.empty(outcomes.Y.shape), np.sqrt(outcomes.weights)[:, None]
        for grid, (columns, _, standard) in zip(self.grids, outcomes.patterns, strict=True):
            unweighted = grid.residuals(positions[:, columns].ravel()) / root_weights
            in_standard_units = as_batches(unweighted, len(outcomes.Y))
            residuals[..., columns] = in_standard_units * standard.deviation[:, None]
        return residuals
