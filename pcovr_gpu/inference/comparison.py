"""Compare two models that were evaluated on the same splits."""

import numpy as np
import pandas as pd
import scipy.stats

from pcovr_gpu.estimators import parameters
from pcovr_gpu.inference.evaluation import Evaluation


def compare(first: Evaluation, second: Evaluation, *, metric: str = "r2") -> pd.DataFrame:
    """Nadeau and Bengio's corrected resampled t-test of `first` minus `second`, for each outcome.

    Folds share training rows, so the variance of their differences is widened by the ratio of
    test to training rows. `metric` is "r2", "r", "rmse" or "mae"; the p-value is two-sided.
    """
    parameters.one_of("metric", metric, ("r2", "r", "rmse", "mae"))
    if not (
        np.array_equal(first.fold_of, second.fold_of)
        and first.observed.shape == second.observed.shape
        and np.allclose(first.observed, second.observed, rtol=1e-9, atol=0)
    ):
        raise ValueError(
            "The two evaluations differ in their splits or outcomes. Give both the same y, cv, "
            "repeats, groups, confounds and random_state."
        )
    table = first.by_fold
    differences = (
        (table[metric] - second.by_fold[metric]).to_numpy().reshape(-1, len(first.targets))
    )
    if np.isnan(differences).any():
        raise ValueError(f"{metric} is undefined in some folds. Compare with metric='rmse'.")
    n_folds, n_test = len(differences), table["n_test"].mean()
    widening = 1 / n_folds + n_test / (first.observed.shape[1] - n_test)
    mean, error = differences.mean(axis=0), np.sqrt(widening * differences.var(axis=0, ddof=1))
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.where(mean == 0, 0.0, mean / error)
    return pd.DataFrame(
        {
            "outcome": first.targets,
            "difference": mean,
            "standard_error": error,
            "t": t,
            "df": n_folds - 1,
            "p_value": 2 * scipy.stats.t.sf(np.abs(t), n_folds - 1),
        }
    )
