"""The rules that turn the folds' losses into a choice. Earlier entries are the simpler models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcovr_gpu.solver.data import Fold

_TIE = 1e-12  # Losses within this share of each other are equal, since backends round differently.


def first_minimum(losses: np.ndarray) -> int:
    """The flat position of the least loss. Ties go to the earliest, and NaN never wins."""
    if not np.isfinite(losses).any():
        raise ValueError(
            "Every cross-validated loss is NaN or infinite. Check X and y for extreme values."
        )
    losses = np.where(np.isnan(losses), np.inf, losses).ravel()
    return int(np.argmax(losses <= losses.min() * (1 + _TIE)))


def first_minima(losses: np.ndarray, axis: int) -> np.ndarray:
    """The position of the least loss along one `axis`, by the rules of `first_minimum`."""
    first_minimum(losses)  # It raises if no loss is finite.
    losses = np.where(np.isnan(losses), np.inf, losses)
    return np.asarray(np.argmax(losses <= losses.min(axis, keepdims=True) * (1 + _TIE), axis))


@dataclass(frozen=True, eq=False)
class FoldWeights:
    """How much each fold counts, and how often the average held-out row is held out."""

    shares: np.ndarray  # (folds,), summing to 1
    repeats: float = 1.0

    @classmethod
    def equal(cls, n_folds: int) -> "FoldWeights":
        """The weights of folds that all count alike, and hold out each row once."""
        return cls(np.full(n_folds, 1 / max(1, n_folds)))

    @classmethod
    def of(cls, folds: Sequence[Fold], weights: np.ndarray) -> "FoldWeights":
        """Weigh `folds` by their held-out rows' `weights`, or equally if they differ by one row."""
        if not folds:
            return cls.equal(0)
        sizes = np.array([weights[fold.test].sum() for fold in folds])
        counts = np.bincount(np.concatenate([fold.test for fold in folds]), minlength=len(weights))
        repeats = float(np.sum(weights * counts) / np.sum(weights * (counts > 0)))
        is_even = np.ptp(sizes) <= 1 + 1e-9
        return cls(cls.equal(len(folds)).shares if is_even else sizes / sizes.sum(), repeats)

    @property
    def is_plain(self) -> bool:
        """Whether the folds count equally, and no row is held out twice."""
        return self.repeats == 1 and len(set(self.shares)) <= 1

    def mean(self, losses: np.ndarray) -> np.ndarray:
        """The weighted mean of `losses` (folds, ...) over the folds."""
        return np.asarray((losses.T @ self.shares).T)

    def error(self, losses: np.ndarray, se: str = "mean") -> np.ndarray:
        """The standard error of the mean of `losses` (folds, ...), or with "spread" their SD.

        Repeats hold the same rows out again, so they do not count as further folds.
        """
        variance = self.mean((losses - self.mean(losses)) ** 2)
        freedom = 1 if se == "spread" else max(len(losses) / self.repeats - 1, 1)
        return np.asarray(np.sqrt(variance / freedom))


def minimum_and_one_se(
    losses: np.ndarray, se: str, folds: FoldWeights | None = None
) -> tuple[int, int]:
    """The position of the least mean loss, and the first position within a standard error of it.

    `losses` has the shape (folds, L).
    """
    folds = folds or FoldWeights.equal(len(losses))
    means = folds.mean(losses)
    best = first_minimum(means)
    return best, int(np.argmax(means <= means[best] + folds.error(losses[:, best], se)))


def first_within_paired_error(losses: np.ndarray, folds: FoldWeights) -> int:
    """The first column of `losses` (folds, k) within one paired standard error of the best."""
    excess = losses - losses[:, [first_minimum(folds.mean(losses))]]
    return int(np.argmax(folds.mean(excess) <= folds.error(excess)))
