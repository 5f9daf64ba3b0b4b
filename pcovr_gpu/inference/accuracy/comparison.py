"""Compare two models that were evaluated on the same splits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.stats

from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.inference.accuracy.classification_result import ClassifierEvaluation
from pcovr_gpu.inference.accuracy.metrics import METRICS, auc_by_class, measure
from pcovr_gpu.inference.accuracy.regression_result import Evaluation

_OUTCOME_TOLERANCE = 1e-9  # relative; removing confounds may round the same outcomes differently


def compare(first: Evaluation, second: Evaluation, *, metric: str | None = None) -> pd.DataFrame:
    """Nadeau and Bengio's corrected resampled t-test of `first` minus `second`, for each outcome.

    It compares the two models' accuracy over all held-out subjects. The standard error comes from
    how much that difference changes when each fold is left out (the jackknife). It is then widened,
    because the folds share training subjects.

    Parameters
    ----------
    first, second : Evaluation
        Results of `evaluate` with the same y, folds and confounds.
    metric : "r2", "r", "rmse", "mae", "spearman" or "auc", optional
        What to compare. By default R², and for classifiers the AUC, which is their only choice.

    Returns
    -------
    DataFrame
        A row for each outcome: the difference, its standard error, t, df and the two-sided p-value.

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study, model = gaussian_study(100, 25, 2, vaf=0.9), pc.CompactPCovR()
    >>> results = [pc.evaluate(m, study.X, study.Y) for m in (model, pc.PcovRnnp(lam=1))]
    >>> (pc.compare(*results)["p_value"] < 0.01).tolist()
    [True, True]
    """
    has_classifier = any(isinstance(result, ClassifierEvaluation) for result in (first, second))
    allowed = ("auc",) if has_classifier else METRICS
    metric = parameters.one_of("metric", allowed[0] if metric is None else metric, allowed)
    if not has_classifier:
        second = _in_outcome_order_of(first, second)
    if not _have_same_folds_and_outcomes(first, second):
        raise ValueError(
            "The two evaluations differ in their splits or outcomes. Give both the same y, cv, "
            "repeats, groups, confounds and random_state."
        )
    if first.fold_of.max() == 0:
        raise ValueError(
            "compare takes results of evaluate, whose folds give its standard error. A validation "
            "has no folds: compare the intervals of the two."
        )
    difference = (first.summary[metric] - second.summary[metric]).to_numpy()
    fold_differences = _pseudo_values(first, metric) - _pseudo_values(second, metric)
    is_undefined = np.isnan(difference + fold_differences.sum(axis=0))
    if is_undefined.any():
        raise ValueError(
            f"{metric} is undefined for {first.targets[np.argmax(is_undefined)]!r}, which is "
            "constant or predicted by its mean. Compare with metric='rmse'."
        )
    n_folds, n_repeats = len(fold_differences), len(first.fold_of)  # n_folds counts all repeats.
    test_to_train_ratio = n_repeats / (n_folds - n_repeats)
    error = np.sqrt((1 / n_folds + test_to_train_ratio) * fold_differences.var(axis=0, ddof=1))
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.where(difference == 0, 0.0, difference / error)
    table = pd.DataFrame(
        {"outcome": first.targets, "difference": difference, "standard_error": error}
    )
    return table.assign(t=t, df=n_folds - 1, p_value=2 * scipy.stats.t.sf(np.abs(t), n_folds - 1))


def _have_same_folds_and_outcomes(first: Evaluation, second: Evaluation) -> bool:
    classifies = isinstance(first, ClassifierEvaluation)
    if (
        not np.array_equal(first.fold_of, second.fold_of)
        or first.observed.shape != second.observed.shape
        or classifies != isinstance(second, ClassifierEvaluation)
    ):
        return False
    if classifies:
        return np.array_equal(first.observed, second.observed)
    return np.allclose(
        first.observed, second.observed, rtol=_OUTCOME_TOLERANCE, atol=0, equal_nan=True
    )


def _in_outcome_order_of(first: Evaluation, second: Evaluation) -> Evaluation:
    """Return `second` with its outcomes in the order of `first`, if they have the same names."""
    if first.targets == second.targets or sorted(first.targets) != sorted(second.targets):
        return second
    order = [second.targets.index(name) for name in first.targets]
    predicts_the_mean = second.predicts_the_mean
    if predicts_the_mean is not None:
        predicts_the_mean = predicts_the_mean[..., order]
    return replace(
        second,
        blocks=None,
        measured=None,
        targets=first.targets,
        r2=second.r2[order],
        observed=second.observed[..., order],
        predictions=second.predictions[..., order],
        predicts_the_mean=predicts_the_mean,
    )


def _pseudo_values(result: Evaluation, metric: str) -> np.ndarray:
    """Return the jackknife pseudo-values (folds of all repeats, Q), from leaving out each fold.

    If the metric is a mean over folds of equal size, these are simply the folds' values.
    """
    values = []
    for repeat, folds in enumerate(result.fold_of):
        n_folds = folds.max() + 1
        pooled = _metric_in_rows(result, metric, repeat, folds >= 0)
        for k in range(n_folds):
            without_fold = _metric_in_rows(result, metric, repeat, folds != k)
            values.append(n_folds * pooled - (n_folds - 1) * without_fold)
    return np.array(values)


def _metric_in_rows(result: Evaluation, metric: str, repeat: int, rows: np.ndarray) -> np.ndarray:
    """Compute the metric (Q,) in one repeat, over the rows that the mask `rows` (N,) selects."""
    if not isinstance(result, ClassifierEvaluation):
        return measure(metric, result.observed[repeat, rows], result.predictions[repeat, rows])
    values, folds = result.ranked_values[repeat, rows], result.fold_of[repeat, rows]
    return np.asarray(auc_by_class(result.indicators[rows], values, folds).mean(keepdims=True))
