"""Haufe patterns, and which of them differ from 0."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import resolve_backend, to_numpy
from pcovr_gpu.estimators.checks import TrainingData, parameters, warn_if_misaligned
from pcovr_gpu.estimators.engine import Fit, Method, NewRows, Part, as_in_training, one_pass_problem
from pcovr_gpu.inference.design import TIE, Scheme, Study, make_scheme, make_study
from pcovr_gpu.inference.printing import headline
from pcovr_gpu.inference.running import Runner
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import invert_deviation, without_confounds
from pcovr_gpu.solver.tune import as_batches, as_columns

_BATCH = 10_000_000  # correlations that are held at once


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
    $example_study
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
    return np.asarray(np.sum(test.corrected_p_values <= level + 1e-12, axis=1))


def haufe_patterns(part: Part, data: TrainingData) -> np.ndarray:
    """(Q, P): each predictor's covariance with each predicted outcome, in the rows of `data`."""
    rows = replace(NewRows.of(data, data.rows, part), X=data.source)
    backend = resolve_backend(data.source)
    with backend.scope():
        X = as_in_training(part, rows, backend, scaled=False)
        predicted = X.times(backend.asarray(np.atleast_2d(to_numpy(part.coef)).T))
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
    So that is what is tested, by the largest correlation in each permutation (Westfall and Young).
    It needs no refit, and holds for one predictor whatever the others do.

    Parameters
    ----------
    $our_model $X $study_y
    feature_sets : array (P,), optional
        A label for each predictor, such as `EdgeLayout.network_pairs`. The mean of each set is
        tested too. None is in no set.
    $exchange $groups $confounds $deconfound $study_seed $client

    Returns
    -------
    PatternTest
        The patterns, the correlations and their p-values.

    Examples
    --------
    $example_study
    >>> test = pc.pattern_test(model, study.X, study.Y, n_permutations=99)
    >>> test.p_values.min(axis=1)
    array([0.01, 0.01])
    """
    design = groups, confounds, deconfound, random_state, Runner(client)
    study = make_study(model, X, y, *design, needs="coefficients")
    if blocks is not None:
        warn_if_misaligned(X=X, y=y, blocks=blocks)
    scheme = make_scheme(study, n_permutations, blocks, exchange, permutations)
    return patterns_of_study(study, scheme, feature_sets)


def patterns_of_study(study: Study, scheme: Scheme, feature_sets: Any) -> PatternTest:
    sets = _check_sets(feature_sets, study.data.X.shape[1])
    return study.runner.call(_test, study, study.fit(), scheme, sets)


def _check_sets(labels: Any, n_columns: int) -> np.ndarray:
    labels = np.full(n_columns, None) if labels is None else np.asarray(labels, dtype=object)
    if labels.shape != (n_columns,):
        parameters.refuse("feature_sets", f"a label for each of the {n_columns} predictors", labels)
    return np.asarray(labels)


def _averaging(sets: np.ndarray) -> np.ndarray:
    """(P, sets), which takes the mean of each."""
    codes, names = pd.factorize(sets)
    members = np.equal.outer(codes, np.arange(len(names)))
    return np.asarray(members / members.sum(axis=0))


def mean_patterns(patterns: np.ndarray, targets: list[str], sets: np.ndarray) -> pd.DataFrame:
    """A row for each outcome and set of predictors."""
    averaging, names = _averaging(sets), pd.factorize(sets)[1]
    sizes = np.tile(np.count_nonzero(averaging, axis=0), len(targets))
    keys = {"outcome": np.repeat(targets, len(names)), "set": np.tile(names, len(targets))}
    return pd.DataFrame(keys | {"n_features": sizes, "pattern": (patterns @ averaging).ravel()})


def _test(study: Study, fit: Fit, scheme: Scheme, sets: np.ndarray) -> PatternTest:
    patterns, n_columns = standardised_patterns(study.method, fit, study.placed), len(sets)
    averaging = _averaging(sets)
    shape = len(patterns), sum(averaging.shape)
    correlations, observed, counts = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    largest = np.zeros((2, scheme.count + 1))  # among the predictors, and among the sets
    for columns, part in study.placed.complete_parts():
        for numbers, found in _correlations(study, part, scheme, averaging):
            strengths = np.abs(found) * np.sqrt(len(part.rows) - 1)  # outcomes differ in their N
            if numbers.start == 0:
                correlations[columns], observed[columns] = found[0], strengths[0]
            counts[columns] += np.sum(strengths >= observed[columns] - TIE, axis=0)
            for family, values in zip(largest, np.split(strengths, [n_columns], -1), strict=True):
                family[numbers] = np.maximum(family[numbers], values.max(axis=(1, 2), initial=0))
    corrected = [
        1 - np.searchsorted(np.sort(family), values - TIE) / len(family)
        for family, values in zip(largest, np.split(observed, [n_columns], axis=1), strict=True)
    ]
    r, p = (
        np.split(each, [n_columns], axis=1) for each in (correlations, counts / (scheme.count + 1))
    )
    by_set, targets = None, study.output_names
    if averaging.size:
        tested = {"correlation": r[1], "p_value": p[1], "corrected_p_value": corrected[1]}
        by_set = mean_patterns(patterns, targets, sets).assign(
            **{k: v.ravel() for k, v in tested.items()}
        )
    return PatternTest(targets, patterns, r[0], p[0], corrected[0], by_set, scheme.count)


def _correlations(
    study: Study, data: TrainingData, scheme: Scheme, averaging: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Partial correlations (B, Q, P + sets) in runs of permutations. Number 0 is the data."""
    options = study.options
    backend = resolve_backend(data.X, options.backend, options.device)
    data = replace(data, confounds=data.confounds and replace(data.confounds, in_x=True, in_y=True))
    with backend.scope():
        problem = one_pass_problem(
            data, backend, impute=options.impute, max_memory=options.max_memory
        )
        X = problem.standardised(problem.scaling)
        means = unit_columns(to_numpy(X.times(backend.asarray(averaging))))
    left = np.zeros(data.y.values.shape)
    left[data.rows] = (
        without_confounds(problem.Y, problem.removal) - problem.outcome_moments(problem.Y)[0]
    )
    for run in slices(scheme.count + 1, _BATCH // (max(data.X.shape) * len(left.T))):
        orders = scheme.orders(run, len(left))
        permuted = without_confounds(left[orders[:, data.rows]], problem.removal)
        outcomes = unit_columns(as_columns(permuted))
        with backend.scope():
            products = to_numpy(X.transpose_times(backend.asarray(outcomes)))
        found = np.vstack([products / np.sqrt(len(data.rows) - 1), means.T @ outcomes])
        yield run, as_batches(found, len(orders)).mT


def unit_columns(values: np.ndarray) -> np.ndarray:
    return np.asarray(values * invert_deviation(np.linalg.norm(values, axis=0)))
