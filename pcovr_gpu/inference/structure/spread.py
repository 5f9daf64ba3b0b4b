"""Warn where one class is so much noisier that a studentised statistic cannot allow for it."""

import numpy as np

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.solver.data import Standardised

_MOST_RATIO = 1.4  # of SDs; the error rates were measured at 1.3
_EFFECTIVE_COLUMNS = 10  # predictors are correlated, so more of them add little certainty


def warn_of_unequal_spread(X: Standardised, data: TrainingData) -> None:
    """For each outcome of two values, by the median predictor. `X` holds the rows of `data`."""
    for q, y in enumerate(data.y.values[data.rows].T):
        sides = np.column_stack([y == y.min(), y == y.max()]).astype(float)
        if (counts := sides.sum(axis=0)).sum() != len(y) or counts.min() < 3:
            continue
        sums, squares = to_numpy(X.product_sums(X.matrix.backend.asarray(sides)))
        variances = (squares - sums**2 / counts) / (counts - 1)
        if not len(logs := np.log(variances[(variances > 1e-6).all(axis=1)])):
            continue
        difference = abs(np.median(logs[:, 0] - logs[:, 1]))
        error = np.sqrt(np.sum(2 / (counts - 1)) / min(len(logs), _EFFECTIVE_COLUMNS))
        if difference > max(2 * np.log(_MOST_RATIO), 3 * error):
            warn_user(
                f"The predictors' SDs differ about {np.exp(difference / 2):.1f}-fold between the "
                f"two values of {data.y.label(q)}. The test of patterns allows for that only in "
                "part: with a small class or skewed predictors, its p-values can be too small."
            )
