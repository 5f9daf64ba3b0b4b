"""The AUC within the levels of a confound, where the classes' shares differ between those."""

import numpy as np
import scipy.stats

from pcovr_gpu.estimators.checks import TrainingData, class_codes
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.accuracy.classification_metrics import auc_by_class
from pcovr_gpu.inference.accuracy.classification_result import ClassifierEvaluation

_LEVEL = 0.01  # of the test for all confounds together
_LEAST_ASSOCIATION = 0.15  # Cramér's V; below it, the two AUCs hardly differ


def auc_within_confounds(
    result: ClassifierEvaluation, data: TrainingData
) -> dict[str, float] | None:
    """For each categorical confound that predicts the class, with a warning that says so."""
    confounds, found = data.categorical_confounds(), {}
    for name, levels in confounds.items():
        if _predicts_the_class(levels, data, _LEVEL / len(confounds)):
            cells = result.fold_of * (levels.max() + 1) + levels
            by_repeat = map(
                auc_by_class, [result.indicators] * len(cells), result.ranked_values, cells
            )
            found[name] = auc = float(np.mean(list(by_repeat)))
            within = f"within its levels it is {auc:.2f}"
            if np.isnan(auc):
                within = "no level has the classes in one fold, so the two cannot be told apart"
            warn_user(
                f"The confound {name!r} predicts the class, so removing it also removes part of "
                f"what tells the classes apart. The pooled AUC of {result.auc:.2f} compares "
                f"subjects across its levels; {within}."
            )
    return found or None


def _predicts_the_class(levels: np.ndarray, data: TrainingData, level: float) -> bool:
    table = scipy.stats.contingency.crosstab(levels, class_codes(data.y.values)).count
    if min(table.shape) < 2:
        return False
    test = scipy.stats.chi2_contingency(table, correction=False)
    is_strong = test.statistic / (len(levels) * (min(table.shape) - 1)) >= _LEAST_ASSOCIATION**2
    sizes = np.bincount(data.units())  # relatives and repeated scans count as fewer rows
    return bool(
        is_strong
        and scipy.stats.chi2.sf(test.statistic * len(levels) / np.sum(sizes**2), test.dof) <= level
    )
