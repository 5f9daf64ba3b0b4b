"""Test whether fixed predictions go with a new cohort's outcomes. It needs no refit."""

from dataclasses import replace

import numpy as np

from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.inference.accuracy import (
    CHANCE_AUC,
    PermutationTest,
    measure,
    p_value,
    ratio_or_nan,
    weighted_auc,
)
from pcovr_gpu.inference.design import Scheme
from pcovr_gpu.solver import slices

_VALUES_AT_ONCE = 1_000_000  # of permuted outcomes
# Predictions count as constant if, without the confounds, their SD is at most this share of their
# largest absolute value. What is left is then rounding error.
_NEGLIGIBLE_SHARE = 1e-9


def permute_cohort(
    data: TrainingData, predictions: np.ndarray, scheme: Scheme, targets: list[str]
) -> PermutationTest:
    """Test the correlation or the AUC of `predictions` (N, Q) with the outcomes of `data`.

    R² would rank the permutations just as r does, but its null distribution differs between
    outcomes, so correcting for several outcomes would cost power. Any confounds are regressed out
    within this cohort, since their effects here may differ from those that the model has learnt.
    """
    Y, classifies = data.y.values, data.y.classes is not None
    predictions = np.where(np.isnan(Y), np.nan, predictions)
    adjusted = predictions - data.effect(predictions)
    is_flat = np.nanstd(adjusted, axis=0) <= _NEGLIGIBLE_SHARE * np.nanmax(np.abs(predictions), 0)
    adjusted[:, is_flat] = 0
    values = np.empty((scheme.count + 1, Y.shape[1]))
    for columns, own_scheme in scheme.by_outcomes(Y.shape[1]):
        own = replace(data, y=data.y.take(columns))
        for batch in slices(scheme.count + 1, _VALUES_AT_ONCE // Y.size):
            orders = own_scheme.orders(batch, len(Y))
            if classifies:
                values[batch, columns] = _aucs(own.y.values[orders], adjusted[:, columns])
            else:
                values[batch, columns] = _correlations(own, orders, adjusted[:, columns])
    if classifies:
        values = values.mean(axis=1, keepdims=True)
    # By chance r reaches about 1 / √n, where n counts the rows that have the outcome. So for the
    # corrected p-values, each r is scaled by √n.
    n_observed = np.sum(~np.isnan(Y), axis=0)[: len(targets)]
    scaled = values * np.sqrt(n_observed / n_observed.max())
    statistic = "AUC of the model" if classifies else "correlation of prediction and outcome"
    if data.confounds is not None:
        statistic += ", given the confounds"
    return PermutationTest(
        targets,
        observed=values[0],
        null=values[1:],
        p_values=p_value(values[0], values[1:]),
        corrected_p_values=p_value(scaled[0], scaled[1:].max(axis=1, keepdims=True)),
        statistic=statistic,
        strata=scheme.strata_names,
        scheme=scheme.description,
    )


def _correlations(data: TrainingData, orders: np.ndarray, predictions: np.ndarray) -> np.ndarray:
    """Correlate what the confounds leave of the outcomes, in each order (B, N), with predictions.

    The confounds are removed again after the shuffle, as Freedman and Lane's test requires.
    """
    permuted = (data.y.values - data.effect(data.y.values))[orders]
    permuted = permuted - data.effect(permuted)
    return np.nan_to_num(measure("r", permuted, np.broadcast_to(predictions, permuted.shape)))


def _aucs(indicators: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return each class's AUC (B, C) for the permuted `indicators` (B, N, C)."""
    return np.nan_to_num(ratio_or_nan(*weighted_auc(indicators, scores)), nan=CHANCE_AUC)
