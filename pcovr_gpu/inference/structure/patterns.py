"""Haufe patterns, and which of them differ from 0."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import resolve_backend, to_numpy
from pcovr_gpu.estimators.checks import (
    TrainingData,
    in_order_of,
    loaded_frame,
    parameters,
    warn_if_misaligned,
)
from pcovr_gpu.estimators.engine import Fit, Method, NewRows, Part, as_in_training
from pcovr_gpu.inference.design import Scheme, Study, make_scheme, make_study
from pcovr_gpu.inference.printing import headline
from pcovr_gpu.inference.running import Runner
from pcovr_gpu.inference.structure.correlations import permute_correlations
from pcovr_gpu.solver.data import invert_deviation


@dataclass(frozen=True, eq=False)
class PatternTest:
    """The result of `pattern_test`, for Q outcomes and P predictors.

    Parameters
    ----------
    targets : list of str
        The outcomes' names, or those of a classifier's indicators.
    patterns : array (Q, P)
        Each predictor's covariance with the prediction, on the scale of correlations.
    correlations : array (Q, P)
        Each predictor's correlation with the outcome, given the confounds. This is what is tested.
    p_values : array (Q, P)
        Uncorrected.
    corrected_p_values : array (Q, P)
        They hold the family-wise error over all predictors and outcomes.
    by_set : DataFrame or None
        The same for the mean of each set of predictors, as a family of its own.
    n_permutations : int
        How many the p-values rest on.

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study, model = gaussian_study(100, 25, 2, vaf=0.9), pc.CompactPCovR()
    >>> pc.pattern_test(model, study.X, study.Y, n_permutations=99).patterns.shape
    (2, 25)
    """

    targets: list[str]
    patterns: np.ndarray
    correlations: np.ndarray
    p_values: np.ndarray
    corrected_p_values: np.ndarray
    by_set: pd.DataFrame | None
    n_permutations: int

    def __repr__(self) -> str:
        least, count = self.corrected_p_values.min(axis=1), self.n_permutations
        found = {"least_corrected_p": least, "n_at_5_percent": count_significant(self, 0.05)}
        return headline(self, targets=self.targets, **found, n_permutations=count)


def count_significant(test: PatternTest, level: float) -> np.ndarray:
    """(Q,): how many predictors have a corrected p-value of at most `level`."""
    return np.asarray(np.sum(test.corrected_p_values <= level, axis=1))


def haufe_patterns(part: Part, data: TrainingData) -> np.ndarray:
    """(Q, P): each predictor's covariance with each predicted outcome, in the rows of `data`."""
    rows = replace(NewRows.of(data, data.rows, part), X=data.source)
    backend = resolve_backend(data.source)
    with backend.scope():
        X = as_in_training(part, rows, backend, scaled=False)
        predicted = X.times(backend.asarray(part.unmixed_coef.T))
        shares = backend.asarray(data.weights[:, None] / (data.weights.sum() - 1))
        return to_numpy(X.transpose_times(predicted * shares)).T.astype(np.float64)


def standardised_patterns(method: Method, fit: Fit, data: TrainingData) -> np.ndarray:
    """(Q, P): the patterns of a `fit` of `data`, over the SDs of the predictor and the outcome."""
    found = []
    for part, seen in zip(fit.parts, method.seen_by_parts(data), strict=True):
        slope = 1.0 if part.calibration is None else part.calibration.calibration_slope
        units = np.outer(to_numpy(part.y_scale) * slope, to_numpy(part.x_deviation))
        found.append(haufe_patterns(part, seen) * invert_deviation(units))
    return np.vstack(found)


def pattern_test(
    model: Any,
    X: Any,
    y: Any,
    *,
    feature_sets: Any = None,
    n_permutations: int = 1000,
    blocks: Any = None,
    exchange: str | None = None,
    permutations: Any = None,
    groups: Any = None,
    confounds: Any = None,
    deconfound: str = "both",
    random_state: int | None = 0,
    client: Any = None,
) -> PatternTest:
    """The Haufe patterns of one of this library's models, with p-values for each predictor.

    The pattern of the best linear prediction is a predictor's covariance with the outcome itself.
    So that is what is tested, against the largest in each permutation (Westfall and Young). It
    needs no refit, and holds for one predictor whatever the others do. The statistic is
    studentised, Σxy / √Σx²y², which allows for somewhat noisier subjects.

    Parameters
    ----------
    model : estimator
        One of this library's, alone or after pipeline steps that learn nothing, such as
        `MatrixLog`. It is copied, and not changed.
    X : array or data frame (N, P)
        The predictors, of any supported array library. They are never written to.
    y : array or data frame (N,) or (N, Q)
        The outcomes, or a classifier's labels. Outcomes may hold NaN if the model has
        ``partial_outcomes=True``.
    feature_sets : array (P,), optional
        A label for each predictor, such as `EdgeLayout.network_pairs`. The mean of each set is
        tested too. None is in no set. A series is joined to X's columns by name.
    n_permutations : int, default 1000
        How many to draw. The least possible p-value is 1 / (1 + n_permutations).
    blocks : array (N,), optional
        A label for each row, giving the exchangeability blocks. By default the `groups`. With both,
        groups move whole within the blocks.
    exchange : "within", "whole" or "both", optional
        Shuffle rows within blocks, swap whole blocks of equal size, or do both. By default "within"
        for `blocks`, and "both" for `groups`.
    permutations : array (B, N) of row numbers, optional
        Your own permutations, in place of the three parameters above.
    groups : array (N,), optional
        A label for each row, such as its family or site. Rows of one group stay together in every
        fold and resample.
    confounds : array or data frame (N, C), optional
        What to regress out, using only the training rows of each fold. Text and pandas categories
        are categorical, and a level that the training rows lack gets their average. A sparse matrix
        is taken as its dense form.
    deconfound : "both", "x" or "y", default "both"
        Whether the confounds are removed from the predictors, the outcomes, or both.
    random_state : int or None, default 0
        The seed of all folds, resamples and permutations. None draws one.
    client : distributed.Client, optional
        A Dask cluster to do the work. The results are the same.

    Returns
    -------
    PatternTest
        The patterns, the correlations and their p-values.

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study, model = gaussian_study(100, 25, 2, vaf=0.9), pc.CompactPCovR()
    >>> test = pc.pattern_test(model, study.X, study.Y, n_permutations=99)
    >>> test.p_values.min(axis=1)
    array([0.01, 0.01])
    """
    X, y, groups, confounds, blocks = map(loaded_frame, (X, y, groups, confounds, blocks))
    design = groups, confounds, deconfound, random_state, Runner(client)
    study = make_study(model, X, y, *design, needs="coefficients")
    if blocks is not None:
        warn_if_misaligned(X=X, y=y, groups=groups, confounds=confounds, blocks=blocks)
    scheme = make_scheme(study, n_permutations, blocks, exchange, permutations)
    return patterns_of_study(study, scheme, feature_sets)


def patterns_of_study(study: Study, scheme: Scheme, feature_sets: Any) -> PatternTest:
    feature_sets = in_order_of(feature_sets, study.data.feature_names, "feature_sets")
    sets = _check_sets(feature_sets, study.data.X.shape[1])
    return study.runner.call(_test, study, study.fit(), scheme, sets)


def _check_sets(labels: Any, n_columns: int) -> np.ndarray:
    labels = parameters.on_host(labels)
    labels = np.full(n_columns, None) if labels is None else np.asarray(labels, dtype=object)
    if labels.shape != (n_columns,):
        parameters.refuse("feature_sets", f"a label for each of the {n_columns} predictors", labels)
    return np.asarray(labels)


def mean_patterns(patterns: np.ndarray, targets: list[str], sets: np.ndarray) -> pd.DataFrame:
    """A row for each outcome and set of predictors."""
    codes, names = pd.factorize(sets)
    sizes, *sums = (np.bincount(codes + 1, each)[1:] for each in (None, *patterns))
    keys = {"outcome": np.repeat(targets, len(names)), "set": np.tile(names, len(targets))}
    means = {
        "n_features": np.tile(sizes, len(targets)),
        "pattern": np.ravel(np.array(sums) / sizes),
    }
    return pd.DataFrame(keys | means)


def _test(study: Study, fit: Fit, scheme: Scheme, sets: np.ndarray) -> PatternTest:
    patterns, targets = standardised_patterns(study.method, fit, study.placed), study.output_names
    of_predictors, of_sets = permute_correlations(study, scheme, pd.factorize(sets)[0])
    by_set = None
    if of_sets[0].size:
        names = "correlation", "p_value", "corrected_p_value"
        tested = {name: values.ravel() for name, values in zip(names, of_sets, strict=True)}
        by_set = mean_patterns(patterns, targets, sets).assign(**tested)
    return PatternTest(targets, patterns, *of_predictors, by_set, scheme.count)
