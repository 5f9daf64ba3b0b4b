"""Warn where an AUC may mislead: it rests on few subjects, or a confound predicts the class."""

import numpy as np
import scipy.stats

from pcovr_gpu.estimators.checks import TrainingData, class_codes
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.accuracy.classification_result import ClassifierEvaluation
from pcovr_gpu.inference.accuracy.metrics import auc_within_levels

_MIN_SHARE_COMPARED = 0.5  # An AUC that leaves out most subjects, or most of a class, is warned of.
_SIGNIFICANCE_LEVEL = 0.01  # of the χ² tests of all confounds together
_MIN_CRAMERS_V = 0.15  # With a weaker association, the pooled and within-level AUCs hardly differ.


def warn_if_few_are_compared(result: ClassifierEvaluation) -> None:
    """Warn if many subjects are in folds of a single class, which add nothing to the AUC."""
    fold_masks = [result.fold_of[0] == number for number in np.unique(result.fold_of[0])]
    mixed_folds = [rows for rows in fold_masks if np.ptp(result.indicators[rows], axis=0).any()]
    if not mixed_folds:
        return
    n_compared, n_rows = int(np.sum(mixed_folds)), len(result.indicators)
    if n_compared < _MIN_SHARE_COMPARED * n_rows:
        warn_user(
            f"Only {len(mixed_folds)} of the {len(fold_masks)} folds hold more than one class, so "
            f"the AUC rests on {n_compared:,} of the {n_rows:,} subjects. Use fewer folds."
        )
        return
    codes = class_codes(result.indicators)
    class_sizes = np.bincount(codes)
    compared = np.bincount(codes, weights=np.sum(mixed_folds, axis=0))
    if np.min(compared / class_sizes) < _MIN_SHARE_COMPARED:
        k = int(np.argmin(compared / class_sizes))
        warn_user(
            f"Folds that hold one class add nothing, so the AUC rests on {compared[k]:.0f} of the "
            f"{class_sizes[k]:,} subjects of the class {result.classes.tolist()[k]!r}. Use fewer "
            "folds."
        )


def auc_within_confounds(
    result: ClassifierEvaluation, data: TrainingData
) -> dict[str, float] | None:
    """Return the AUC within the levels of each categorical confound that predicts the class.

    Each such confound also gets a warning. If there is none, the result is None.
    """
    confounds = data.categorical_confounds()
    aucs = {}
    for name, levels in confounds.items():
        if not _predicts_the_class(levels, data, _SIGNIFICANCE_LEVEL / len(confounds)):
            continue
        by_class = auc_within_levels(
            result.indicators, result.ranked_values, result.fold_of, levels
        )
        aucs[name] = float(by_class.mean())
        if np.isnan(aucs[name]):
            finding = "no level has the classes in one fold, so the two cannot be told apart"
        else:
            finding = f"within its levels it is {aucs[name]:.2f}"
        warn_user(
            f"The confound {name!r} predicts the class, so removing it also removes part of "
            f"what tells the classes apart. The pooled AUC of {result.auc:.2f} compares "
            f"subjects across its levels; {finding}."
        )
    return aucs if aucs else None


def _predicts_the_class(levels: np.ndarray, data: TrainingData, significance: float) -> bool:
    """Say whether a confound's `levels` (N,) go with the class, strongly and significantly."""
    table = scipy.stats.contingency.crosstab(levels, class_codes(data.y.values)).count
    if min(table.shape) < 2:
        return False
    test = scipy.stats.chi2_contingency(table, correction=False)
    squared_cramers_v = test.statistic / (len(levels) * (min(table.shape) - 1))
    is_strong = squared_cramers_v >= _MIN_CRAMERS_V**2
    # Relatives and repeated scans are not independent, so χ² is divided by the mean size of a row's
    # family or person.
    family_sizes = np.bincount(data.units())
    adjusted_statistic = test.statistic * len(levels) / np.sum(family_sizes**2)
    return bool(is_strong and scipy.stats.chi2.sf(adjusted_statistic, test.dof) <= significance)
