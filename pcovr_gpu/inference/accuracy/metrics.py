"""Measures of held-out accuracy, for regressors and for classifiers.

For regressors, a row in which an outcome is NaN does not count for that outcome.

For classifiers, the measures must not be biased by folds with different shares of the classes. A
fold that holds out many rows of one class trains on few of them, so its predictions all shift the
other way. The AUC therefore compares rows only within their fold, and a fold has the same weight in
every class's sensitivity and specificity. `indicators` (N, C) mark the classes by 0 and 1: two
classes have one column, and K > 2 classes have K.
"""

import numpy as np
import scipy.stats

METRICS = ("r2", "r", "rmse", "mae", "spearman")
CHANCE_AUC = 0.5  # that of a classifier that guesses


def ratio_or_nan(top: np.ndarray, bottom: np.ndarray | np.floating) -> np.ndarray:
    """Divide, with NaN and no warning wherever `bottom` is not positive."""
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=bottom > 0)


def accuracy(observed: np.ndarray, predicted: np.ndarray) -> dict[str, np.ndarray]:
    """Compute all of `METRICS`, as `measure` does each."""
    return {name: measure(name, observed, predicted) for name in METRICS}


def measure(name: str, observed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Compute one of `METRICS` (..., Q) over the rows of (..., n, Q). It is NaN if undefined."""
    is_observed = ~np.isnan(observed)
    if name == "spearman":
        observed, predicted = _ranks(observed, is_observed), _ranks(predicted, is_observed)
    errors = np.where(is_observed, observed - predicted, 0)
    if name == "rmse":
        return np.sqrt(ratio_or_nan(np.sum(errors**2, axis=-2), is_observed.sum(axis=-2)))
    if name == "mae":
        return ratio_or_nan(np.sum(np.abs(errors), axis=-2), is_observed.sum(axis=-2))
    centred_observed = deviations(observed, is_observed)
    observed_squares = np.sum(centred_observed * centred_observed, axis=-2)
    if name == "r2":
        return 1 - ratio_or_nan(np.sum(errors**2, axis=-2), observed_squares)
    # What remains is Pearson's correlation, of the values or of their ranks.
    centred_predicted = deviations(predicted, is_observed)
    predicted_squares = np.sum(centred_predicted * centred_predicted, axis=-2)
    products = np.sum(centred_observed * centred_predicted, axis=-2)
    return ratio_or_nan(products, np.sqrt(observed_squares * predicted_squares))


def deviations(values: np.ndarray, is_observed: np.ndarray) -> np.ndarray:
    """Centre each column of (..., n, Q) on the mean of its observed rows, with 0 in the others."""
    # The first observed value is subtracted first, so that a constant column gives exact zeros.
    first = np.take_along_axis(values, np.argmax(is_observed, axis=-2, keepdims=True), axis=-2)
    shifted = np.where(is_observed, values - first, 0)
    n_observed = np.maximum(is_observed.sum(axis=-2, keepdims=True), 1)
    mean = shifted.sum(axis=-2, keepdims=True) / n_observed
    return np.where(is_observed, shifted - mean, 0)


def centred_within(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Subtract from `values` (n,) the mean of the rows with the same code (n,)."""
    _, first, codes = np.unique(codes, return_index=True, return_inverse=True)
    shifted = values - values[first][codes]  # A level of equal values then gives exact zeros.
    return np.asarray(shifted - (np.bincount(codes, shifted) / np.bincount(codes))[codes])


def accuracy_within(observed: np.ndarray, predicted: np.ndarray, codes: np.ndarray) -> dict:
    """Compute the figures of `Evaluation.within` for one outcome, from arrays (repeats, n)."""
    inside_observed, inside_predicted = (
        np.array([centred_within(repeat, codes) for repeat in values])[..., None]
        for values in (observed, predicted)
    )
    # A gain is how far the sum of squared errors stays below that of predicting the mean.
    squares = inside_observed[..., 0] ** 2
    inside_gain = np.sum(squares - (inside_observed - inside_predicted)[..., 0] ** 2)
    errors = (observed - predicted) ** 2
    pooled_gain = np.sum((observed - observed.mean(axis=1, keepdims=True)) ** 2 - errors)
    # Centring uses up a degree of freedom for each code, and so shrinks the gain even if the codes
    # mean nothing. Each gain is therefore divided by its degrees of freedom.
    n_free = len(codes) - len(np.unique(codes))
    share_inside = ratio_or_nan(inside_gain * (len(codes) - 1), pooled_gain * n_free)
    label_squares, label_errors = (np.bincount(codes, a.sum(axis=0)) for a in (squares, errors))
    varies = label_squares > 0
    return {
        "r2": measure("r2", inside_observed, inside_predicted).mean(),
        "r": measure("r", inside_observed, inside_predicted).mean(),
        "share_between": float(np.clip(1 - share_inside, 0, 1)),
        "n": int(np.sum(varies[codes])),
        "n_labels": int(np.sum(varies)),
        "n_below_chance": int(np.sum(label_errors[varies] > label_squares[varies])),
    }


def _ranks(values: np.ndarray, is_observed: np.ndarray) -> np.ndarray:
    """Rank the observed rows in each column of (..., n, Q). The others get NaN."""
    ranks = scipy.stats.rankdata(np.where(is_observed, values, np.inf), axis=-2)
    return np.where(is_observed, ranks, np.nan)


def weighted_auc(indicators: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one fold's AUC times its weight, and that weight, for each column of (..., m, C).

    The weight is n₁n₀ / m, for n₁ rows of the class and n₀ other rows.
    """
    n_rows = indicators.shape[-2]
    n_ones = indicators.sum(axis=-2)
    ranks = scipy.stats.rankdata(values, axis=-2)
    # This is Mann and Whitney's U: the number of pairs in which the row of the class ranks higher.
    wins = np.sum(ranks * indicators, axis=-2) - n_ones * (n_ones + 1) / 2
    return wins / n_rows, n_ones * (n_rows - n_ones) / n_rows


def auc_by_class(indicators: np.ndarray, values: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Return each class's AUC (C,), as a weighted mean over the `folds` (N,) of the rows.

    It is NaN if no fold holds both that class and another.
    """
    sums = sum(
        np.array(weighted_auc(indicators[folds == k], values[folds == k])) for k in np.unique(folds)
    )
    return ratio_or_nan(*np.asarray(sums))


def auc_within_levels(
    indicators: np.ndarray, values: np.ndarray, fold_of: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Return each class's AUC (C,) among rows of the same level (N,), averaged over the repeats.

    `values` is (repeats, N, C) and `fold_of` (repeats, N). Rows are compared only within a cell,
    which is one level in one fold.
    """
    by_repeat = []
    for own_values, cells in zip(values, fold_of * (levels.max() + 1) + levels, strict=True):
        rows = has_several_classes(indicators, cells)
        if not rows.any():
            return np.full(indicators.shape[1], np.nan)
        by_repeat.append(auc_by_class(indicators[rows], own_values[rows], cells[rows]))
    return np.asarray(np.mean(by_repeat, axis=0))


def has_several_classes(indicators: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return a mask (N,) of the rows that share their code with a row of another class."""
    return np.asarray(np.any([centred_within(column, codes) != 0 for column in indicators.T], 0))


def rates_by_class(
    codes: np.ndarray, predicted: np.ndarray, folds: np.ndarray, n_classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each class's sensitivity and specificity (K,), as weighted means over the folds.

    `codes` and `predicted` (N,) number the true and the predicted classes. A rate is NaN if the
    rows that it needs are absent.
    """
    confusion = np.zeros((folds.max() + 1, n_classes, n_classes))  # (fold, true, predicted)
    np.add.at(confusion, (folds, codes, predicted), 1)
    confusion = confusion[np.unique(folds)]
    if not confusion.sum(axis=2).all():
        # A fold lacks a class, so no weights can serve all classes, and the folds are pooled.
        confusion = confusion.sum(axis=0, keepdims=True)
    class_sizes = confusion.sum(axis=2)
    hits = np.diagonal(confusion, axis1=1, axis2=2)
    n_others = class_sizes.sum(axis=1, keepdims=True) - class_sizes
    false_positive_rates = ratio_or_nan(confusion.sum(axis=1) - hits, n_others)
    # For two classes this is n₁n₀ / m, the weight of the AUC.
    fold_weights = 1 / np.sum(1 / np.maximum(class_sizes, 1), axis=1)
    sensitivity = np.average(ratio_or_nan(hits, class_sizes), axis=0, weights=fold_weights)
    specificity = 1 - np.average(false_positive_rates, axis=0, weights=fold_weights)
    return sensitivity, specificity


def brier_score(indicators: np.ndarray, probabilities: np.ndarray) -> float:
    """Return the mean squared error of `probabilities` (..., n, K), summed over the indicators."""
    errors = indicators - probabilities[..., -indicators.shape[1] :]
    return float(np.mean(np.sum(errors**2, axis=-1)))


def auc_influence(indicators: np.ndarray, values: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Return each row's influence (N,) on the AUC, averaged over the classes.

    A row's influence is how much it adds to the AUC, to first order. It comes from DeLong's
    placement values. For a row in the class, that is the share of the rows outside the class that
    it outranks, and vice versa.
    """
    overall_auc = auc_by_class(indicators, values, folds)
    influence = np.zeros(indicators.shape)
    total_weights = np.zeros(indicators.shape[1])
    for fold in np.unique(folds):
        rows = np.flatnonzero(folds == fold)
        wins, weights = weighted_auc(indicators[rows], values[rows])
        total_weights += weights
        for c in np.flatnonzero(weights):
            in_class = indicators[rows, c] == 1
            fold_auc = wins[c] / weights[c]
            between_folds = (fold_auc - overall_auc[c]) / len(rows)
            ranks = scipy.stats.rankdata(values[rows, c])
            for side, sign in ((in_class, 1), (~in_class, -1)):
                placements = (ranks[side] - scipy.stats.rankdata(ranks[side])) / np.sum(~side)
                within_fold = sign * (placements - placements.mean()) / side.sum()
                influence[rows[side], c] = weights[c] * (within_fold + between_folds)
    is_compared = total_weights > 0  # A new cohort may lack a class.
    return np.asarray(np.mean(influence[:, is_compared] / total_weights[is_compared], axis=1))
