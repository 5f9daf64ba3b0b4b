"""Measures of held-out classification that folds with different class shares cannot bias.

A fold that holds many of one class trains on few of them, so its values all shift the other way.
Rows are therefore compared only within their fold, and every class gives a fold the same weight.
"""

from functools import partial

import numpy as np
import scipy.stats

from pcovr_gpu.inference.accuracy.regression_metrics import ratio_or_nan


def weighted_auc(indicators: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For one fold (..., m, C): each column's AUC times its weight n₁n₀/m, and that weight."""
    m, n_ones = indicators.shape[-2], indicators.sum(axis=-2)
    ranks = scipy.stats.rankdata(values, axis=-2)
    wins = np.sum(ranks * indicators, axis=-2) - n_ones * (n_ones + 1) / 2
    return wins / m, n_ones * (m - n_ones) / m


def auc_by_class(indicators: np.ndarray, values: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """(C,), NaN where no fold holds both the class and another."""
    sums = sum(
        np.array(weighted_auc(indicators[folds == k], values[folds == k])) for k in np.unique(folds)
    )
    return ratio_or_nan(*np.asarray(sums))


def rates_by_class(
    codes: np.ndarray, predicted: np.ndarray, folds: np.ndarray, n_classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each class's sensitivity and specificity (K,); NaN where it needs rows that are absent.

    If a fold lacks a class, no weights can serve all classes, and the folds are pooled.
    """
    tables = np.zeros((folds.max() + 1, n_classes, n_classes))
    np.add.at(tables, (folds, codes, predicted), 1)
    tables = tables[np.unique(folds)]
    if not tables.sum(axis=2).all():
        tables = tables.sum(axis=0, keepdims=True)
    sizes, hits = tables.sum(axis=2), np.diagonal(tables, axis1=1, axis2=2)
    alarms = ratio_or_nan(tables.sum(axis=1) - hits, sizes.sum(axis=1, keepdims=True) - sizes)
    average = partial(np.average, axis=0, weights=1 / np.sum(1 / np.maximum(sizes, 1), axis=1))
    return average(ratio_or_nan(hits, sizes)), 1 - average(alarms)


def brier_score(indicators: np.ndarray, probabilities: np.ndarray) -> float:
    """Summed over the indicators (n, C), of which two classes have one."""
    errors = indicators - probabilities[..., -indicators.shape[1] :]
    return float(np.mean(np.sum(errors**2, axis=-1)))


def auc_influence(indicators: np.ndarray, values: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """(N,): each row's influence value for the mean AUC, from DeLong's placement values."""
    overall, influence = auc_by_class(indicators, values, folds), np.zeros(indicators.shape)
    total = np.zeros(indicators.shape[1])
    for rows in (np.flatnonzero(folds == k) for k in np.unique(folds)):
        wins, weights = weighted_auc(indicators[rows], values[rows])
        total += weights
        for c in np.flatnonzero(weights):
            own, auc = indicators[rows, c] == 1, wins[c] / weights[c]
            ranks = scipy.stats.rankdata(values[rows, c])
            for side, sign in ((own, 1), (~own, -1)):
                below = (ranks[side] - scipy.stats.rankdata(ranks[side])) / np.sum(~side)
                within = sign * (below - below.mean()) / side.sum()
                influence[rows[side], c] = weights[c] * (within + (auc - overall[c]) / len(rows))
    return np.asarray(np.mean(influence / total, axis=1))
