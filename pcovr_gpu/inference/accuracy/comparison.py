"""Compare two models that were evaluated on the same splits."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import scipy.stats

from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.inference.accuracy.classification_metrics import auc_by_class
from pcovr_gpu.inference.accuracy.classification_result import ClassifierEvaluation
from pcovr_gpu.inference.accuracy.regression_metrics import METRICS, measure
from pcovr_gpu.inference.accuracy.regression_result import Evaluation


def compare(first: Evaluation, second: Evaluation, *, metric: str | None = None) -> pd.DataFrame:
    """Nadeau and Bengio's corrected resampled t-test of `first` minus `second`, for each outcome.

    The difference is that of the pooled figures in their summaries. Each fold contributes one
    jackknife pseudo-value. Folds share training rows, so the variance of those is widened by the
    ratio of test to training rows.

    Parameters
    ----------
    first, second : Evaluation
        Results of `evaluate` with the same y, folds and confounds.
    metric : "r2", "r", "rmse", "mae", "spearman" or "auc", optional
        What to compare. By default R², and for classifiers the AUC, which is their only choice.

    Returns
    -------
    DataFrame
        A row an outcome: the difference, its standard error, t, df and the two-sided p-value.

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study, model = gaussian_study(100, 25, 2, vaf=0.9), pc.CompactPCovR()
    >>> results = [pc.evaluate(m, study.X, study.Y) for m in (model, pc.PcovRnnp(lam=1))]
    >>> (pc.compare(*results)["p_value"] < 0.01).tolist()
    [True, True]
    """
    classifies = [isinstance(each, ClassifierEvaluation) for each in (first, second)]
    allowed = ("auc",) if any(classifies) else METRICS
    metric = parameters.one_of("metric", allowed[0] if metric is None else metric, allowed)
    second = second if any(classifies) else _with_outcomes_of(first, second)
    is_close = partial(np.allclose, rtol=1e-9, atol=0, equal_nan=True)
    is_same = np.array_equal if any(classifies) else is_close
    if not (
        np.array_equal(first.fold_of, second.fold_of)
        and first.observed.shape == second.observed.shape
        and classifies[0] == classifies[1]
        and is_same(first.observed, second.observed)
    ):
        raise ValueError(
            "The two evaluations differ in their splits or outcomes. Give both the same y, cv, "
            "repeats, groups, confounds and random_state."
        )
    mean = (first.summary[metric] - second.summary[metric]).to_numpy()
    parts = _pseudo_values(first, metric) - _pseudo_values(second, metric)
    if (undefined := np.isnan(mean + parts.sum(axis=0))).any():
        raise ValueError(
            f"{metric} is undefined for {first.targets[np.argmax(undefined)]!r}, which is constant "
            "or predicted by its mean. Compare with metric='rmse'."
        )
    n_folds, n_repeats = len(parts), len(first.fold_of)
    widening = 1 / n_folds + n_repeats / (n_folds - n_repeats)
    error = np.sqrt(widening * parts.var(axis=0, ddof=1))
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.where(mean == 0, 0.0, mean / error)
    table = pd.DataFrame({"outcome": first.targets, "difference": mean, "standard_error": error})
    return table.assign(t=t, df=n_folds - 1, p_value=2 * scipy.stats.t.sf(np.abs(t), n_folds - 1))


def _with_outcomes_of(first: Evaluation, second: Evaluation) -> Evaluation:
    """`second`, with its outcomes in the order of `first` if they have the same names."""
    if first.targets == second.targets or sorted(first.targets) != sorted(second.targets):
        return second
    order, flat = list(map(second.targets.index, first.targets)), second.predicts_the_mean
    return replace(
        second, blocks=None, targets=first.targets, r2=second.r2[order],
        observed=second.observed[..., order], predictions=second.predictions[..., order],
        predicts_the_mean=None if flat is None else flat[..., order],
    )  # fmt: skip


def _pseudo_values(result: Evaluation, metric: str) -> np.ndarray:
    """(all folds, Q). For a mean over equal folds, they are the folds' own values."""
    values = []
    for repeat, folds in enumerate(result.fold_of):
        of_rows, count = partial(_measured, result, metric, repeat), folds.max() + 1
        pooled = of_rows(folds >= 0)
        values += [count * pooled - (count - 1) * of_rows(folds != k) for k in range(count)]
    return np.array(values)


def _measured(result: Evaluation, metric: str, repeat: int, rows: np.ndarray) -> np.ndarray:
    if not isinstance(result, ClassifierEvaluation):
        return measure(metric, result.observed[repeat, rows], result.predictions[repeat, rows])
    values, folds = result.ranked_values[repeat, rows], result.fold_of[repeat, rows]
    return np.asarray(auc_by_class(result.indicators[rows], values, folds).mean(keepdims=True))
