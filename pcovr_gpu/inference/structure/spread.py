"""Warn if the predictors are so much noisier in one class that `pattern_test` may be wrong."""

import numpy as np

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.solver.data import Standardised

_MAX_SD_RATIO = 1.4  # between the classes; the test's error rates were measured at a ratio of 1.3
_MIN_STANDARD_ERRORS = 3  # The difference must also be this far beyond chance.
_MAX_EFFECTIVE_PREDICTORS = 10  # Predictors are correlated, so more of them add little certainty.
_MIN_CLASS_SIZE = 3  # Fewer rows say almost nothing about a variance.
_MIN_VARIANCE = 1e-6  # A standardised predictor with less is constant in that class.


def warn_of_unequal_spread(X: Standardised, data: TrainingData) -> None:
    """Warn of each two-valued outcome between whose classes the median predictor's SD differs.

    `X` holds the standardised predictors in the rows of `data`.
    """
    findings = []
    for q, y in enumerate(data.y.values[data.rows].T):
        log_ratio = _clear_log_variance_ratio(X, y)
        if log_ratio is not None:
            findings.append((log_ratio, q))
    is_classifier = data.y.classes is not None
    if is_classifier and len(findings) > 1:
        # Each class is compared with all the rest, so one odd class makes the others stand out
        # too. Only the strongest finding is reported.
        findings = [max(findings, key=lambda finding: abs(finding[0]))]
    for log_ratio, q in findings:
        warn_user(
            f"The predictors' SDs differ about {np.exp(abs(log_ratio) / 2):.1f}-fold: they are "
            f"{'larger' if log_ratio > 0 else 'smaller'} where {data.y.label(q)} is "
            f"{'true' if is_classifier else 'high'} than in the other subjects. The "
            "test of patterns allows for that only in part: with a small class or skewed "
            "predictors, its p-values can be too small."
        )


def _clear_log_variance_ratio(X: Standardised, y: np.ndarray) -> float | None:
    """Return the median predictor's log ratio of variances, where `y` (n,) is high against low.

    Return None unless y has two values, and the ratio is both large and beyond chance.
    """
    indicators = np.column_stack([y == y.min(), y == y.max()]).astype(float)
    counts = indicators.sum(axis=0)
    if counts.sum() != len(y) or counts.min() < _MIN_CLASS_SIZE:
        return None
    sums, squares = to_numpy(X.product_sums(X.matrix.backend.asarray(indicators)))
    variances = (squares - sums**2 / counts) / (counts - 1)  # (predictors, 2 classes)
    log_variances = np.log(variances[(variances > _MIN_VARIANCE).all(axis=1)])
    if len(log_variances) == 0:
        return None
    log_ratio = np.median(log_variances[:, 1] - log_variances[:, 0])
    n_effective = min(len(log_variances), _MAX_EFFECTIVE_PREDICTORS)
    error = np.sqrt(np.sum(2 / (counts - 1)) / n_effective)
    if abs(log_ratio) > max(2 * np.log(_MAX_SD_RATIO), _MIN_STANDARD_ERRORS * error):
        return float(log_ratio)
    return None
