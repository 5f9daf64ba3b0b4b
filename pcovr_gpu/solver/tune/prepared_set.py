"""What a model is given for one training set, and what it gives back.

In shapes, N counts the set's rows, m the new rows that it is to predict, P the predictors, Q the
outcomes and B the permutations of Y. A "search" holds the settings that tuning tries for one model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from pcovr_gpu.backend import Array
from pcovr_gpu.solver.data import Standardised
from pcovr_gpu.solver.routes import PreparedX, Splits
from pcovr_gpu.solver.solution import Solution, Storage
from pcovr_gpu.solver.tune.rules import FoldWeights

SearchT = TypeVar("SearchT")
TuningT = TypeVar("TuningT")


@dataclass(frozen=True, eq=False)
class PreparedSet(Generic[SearchT]):
    """One training set with a memory plan and a standardised X, ready for a model."""

    X: PreparedX
    Y: np.ndarray  # (N, Q) as measured; or with `new_rows`, a batch of permutations (B, N, Q)
    # The columns of Y that each get a model, with the settings to try for them. That is one model
    # of all columns, or one for each. Either way they share all work on X.
    searches: Sequence[tuple[slice, SearchT]]
    splits: Splits
    storage: Storage
    batch_size: int = 1  # how many permutations the memory allows in `Y` at once
    new_rows: Standardised | None = None  # (m, P) to predict for each permutation

    @property
    def search(self) -> SearchT:
        """The first search. Any others differ from it at most in their values of the penalty."""
        return self.searches[0][1]

    @property
    def is_permuted(self) -> bool:
        """Whether Y is a batch of permutations, of which only predictions are needed."""
        return self.new_rows is not None


@dataclass(frozen=True, eq=False)
class FittedOutcomes:
    """The outcomes that a model was fitted to, and how they were standardised."""

    values: np.ndarray  # (..., N, Q), with any missing ones filled in
    mean: np.ndarray  # (..., Q)
    deviation: np.ndarray  # (..., Q) the SDs of what the confounds leave

    def in_units_of_y(self, predictions: np.ndarray) -> np.ndarray:
        """Convert standardised `predictions` (B, m, Q) of a batch to the units of the outcomes."""
        return np.asarray(predictions * self.deviation[:, None] + self.mean[:, None])


@dataclass(frozen=True, eq=False)
class Estimate(Generic[TuningT]):
    """One fitted model in standardised units, with the record of its tuning."""

    solution: Solution
    n_components: int  # that the model uses. `solution` may hold only the leading ones.
    sigma: Array  # the singular values that are known, also of components that are not used
    alpha: float
    is_truncated: bool  # whether only the leading singular values were computed
    outcomes: FittedOutcomes
    folds: FoldWeights  # how much each fold counted in the mean losses
    tuning: TuningT  # what was tried and chosen
    least_lam: float | None = None  # the least penalty that the stored components serve, if any


@dataclass(frozen=True, eq=False)
class BatchPredictions:
    """What the models of a batch of permuted outcomes predict for the new rows."""

    values: np.ndarray  # (B, m, Q)
    filled_outcomes: np.ndarray  # (B, N, Q) of the first search, with any missing ones filled in
    residuals: np.ndarray | None = None  # (B, N, Q) held out among the training rows, if asked for

    @classmethod
    def joined(cls, batches: Sequence["BatchPredictions"]) -> "BatchPredictions":
        """Join several batches into one."""
        residuals = [batch.residuals for batch in batches if batch.residuals is not None]
        return cls(
            np.concatenate([batch.values for batch in batches]),
            np.concatenate([batch.filled_outcomes for batch in batches]),
            np.concatenate(residuals) if residuals else None,
        )
