"""Warn where `pattern_test` may mislead: one class is far noisier, or sites hide findings."""

from collections.abc import Mapping, Sequence

import numpy as np

from pcovr_gpu.backend import Array, to_numpy
from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.solver.data import Standardised, invert_deviation

_MAX_SD_RATIO = 1.4  # between the classes; the test's error rates were measured at a ratio of 1.3
_MIN_STANDARD_ERRORS = 3  # The difference must also be this far beyond chance.
_MAX_EFFECTIVE_PREDICTORS = 10  # Predictors are correlated, so more of them add little certainty.
_MIN_CLASS_SIZE = 3  # Fewer rows say almost nothing about a variance.
_MIN_VARIANCE = 1e-6  # A standardised predictor with less is constant in that class.
# If sites alone give a statistic of this share of a typical permutation's largest, they raise the
# threshold of significance by about a fifth.
_MAX_SHARE_FROM_SITES = 0.55
_MIN_STATISTIC_FROM_SITES = 1.5  # Among a few predictors, chance alone gives smaller ones.


def warn_of_unequal_spread(X: Standardised, data: TrainingData) -> None:
    """Warn of each two-valued outcome whose two classes differ in the predictors' typical SD.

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
    """Return the median over the predictors of log(variance where `y` is high / where it is low).

    Return None unless `y` (n,) has two values, and the ratio is both large and beyond chance.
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


class SiteDifferences:
    """Measures how large a test statistic the differences between sites alone can give.

    Permutations keep each site's outcomes together. So the part of a predictor's statistic that
    comes from the sites is in every permutation, and a true finding must beat the largest such
    part. A family is a set of tests that are corrected together, such as those of all predictors.
    """

    def __init__(self, sites: Mapping[str, np.ndarray], n_families: int) -> None:
        self.sites = sites  # the codes (N,) of each variable that is like a site, by its name
        self.largest = np.zeros((n_families, len(sites)))

    def vectors(self, Y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Put the centred `Y` (n, Q) of these `rows` beside its means at each kind of site."""
        columns = [Y]
        for codes in self.sites.values():
            codes = np.unique(codes[rows], return_inverse=True)[1]
            means = [np.bincount(codes, y) / np.bincount(codes) for y in Y.T]
            columns.append(np.column_stack(means)[codes])
        return np.hstack(columns)

    def add(self, family: int, sums: Array) -> None:
        """Take in Σxy and Σx²y² (2, members, columns), for the columns of `vectors`."""
        products, squares = to_numpy(sums)
        if len(products) == 0:
            return
        shape = len(products), 1 + len(self.sites), -1
        products, squares = products.reshape(shape), squares.reshape(shape)
        statistics = np.abs(products[:, 1:]) * invert_deviation(np.sqrt(squares[:, :1]))
        self.largest[family] = np.maximum(self.largest[family], statistics.max(axis=(0, 2)))

    def warn(self, null_maxima: Sequence[np.ndarray]) -> None:
        """Warn if the sites alone give a statistic that is large beside those of the permutations.

        `null_maxima` has, for each family, the largest statistic (B,) in each permutation.
        """
        typical = np.median(null_maxima, axis=1)[:, None]
        is_large = self.largest > np.maximum(
            _MAX_SHARE_FROM_SITES * typical, _MIN_STATISTIC_FROM_SITES
        )
        for name, hides_findings in zip(self.sites, is_large.any(axis=0), strict=True):
            if hides_findings:
                warn_user(
                    f"The predictors or the outcomes differ so much from one {name} to another "
                    "that the test of patterns can miss strong findings. Its correlations include "
                    "those differences, and so does every permutation. To correlate within each "
                    f"{name}, also remove it as a categorical confound (confounds=, --confounds)."
                )
