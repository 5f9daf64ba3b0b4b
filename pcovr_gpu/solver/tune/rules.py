"""The rules that turn the folds' losses into a choice. Earlier entries are the simpler models."""

import numpy as np


def first_minimum(losses: np.ndarray) -> int:
    """The flat position of the least loss. Ties go to the earliest, and NaN never wins."""
    if not np.isfinite(losses).any():
        raise ValueError(
            "Every cross-validated loss is NaN or infinite. Check X and y for extreme values."
        )
    losses = np.where(np.isnan(losses), np.inf, losses).ravel()
    return int(np.argmax(losses <= losses.min() * (1 + 1e-12)))  # backends round differently


def standard_error(losses: np.ndarray, se: str = "mean") -> np.ndarray:
    """The uncertainty of the mean of `losses` (folds, ...), or with "spread" their plain SD."""
    if se == "spread" or len(losses) == 1:
        return np.asarray(losses.std(axis=0))
    return np.asarray(losses.std(axis=0, ddof=1) / np.sqrt(len(losses)))


def minimum_and_one_se(losses: np.ndarray, se: str) -> tuple[int, int]:
    """For `losses` (folds, L): the best position, and the first within a standard error of it."""
    means = losses.mean(axis=0)
    best = first_minimum(means)
    return best, int(np.argmax(means <= means[best] + standard_error(losses[:, best], se)))


def first_within_paired_error(losses: np.ndarray) -> int:
    """The first column of `losses` (folds, k) within one paired standard error of the best."""
    excess = losses - losses[:, [first_minimum(losses.mean(axis=0))]]
    return int(np.argmax(excess.mean(axis=0) <= standard_error(excess)))
