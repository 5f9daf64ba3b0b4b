"""Haufe patterns, and which of them differ from 0."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import resolve_backend, to_numpy
from pcovr_gpu.estimators import IndividualModels
from pcovr_gpu.estimators.checks import TrainingData, parameters, rounding_of, warn_if_misaligned
from pcovr_gpu.estimators.engine import NewRows, as_in_training, budget_of, problem_of
from pcovr_gpu.inference.design import TIE, Scheme, Study, make_scheme, make_study
from pcovr_gpu.inference.running import call_once
from pcovr_gpu.inference.structure.final_fit import fit_study
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import Matrix, ScalingRule, invert_deviation, without_confounds
from pcovr_gpu.solver.factorise import block_size
from pcovr_gpu.solver.tune import as_batches, as_columns

_BATCH = 10_000_000  # correlations that are held at once


@dataclass(frozen=True, eq=False)
class PatternTest:
    """Arrays are (Q, P). Corrected p-values hold the family-wise error over all of them."""

    targets: list[str]
    patterns: np.ndarray = field(repr=False)  # on the scale of correlations
    correlations: np.ndarray = field(repr=False)  # with the outcome, given the confounds
    p_values: np.ndarray = field(repr=False)
    corrected_p_values: np.ndarray = field(repr=False)
    by_set: pd.DataFrame | None = field(repr=False)  # the same for each set's mean, as a family
    n_permutations: int


def haufe_patterns(model: Any, data: TrainingData) -> np.ndarray:
    """(Q, P): each predictor's covariance with each predicted outcome, in the rows of `data`."""
    backend, rows = resolve_backend(data.source), NewRows(data.source, data.confounds, data.rows)
    with backend.scope():
        X = as_in_training(model, rows, backend, scaled=False)
        predicted = X.times(backend.asarray(np.atleast_2d(to_numpy(model.coef_)).T))
        shares = backend.asarray(data.weights[:, None] / (data.weights.sum() - 1))
        return to_numpy(X.transpose_times(predicted * shares)).T.astype(np.float64)


def standardised_patterns(model: Any, data: TrainingData) -> np.ndarray:
    """(Q, P): the patterns over the SDs of the predictor and of the outcome."""
    if isinstance(model, IndividualModels):
        parts = map(data.of_outcome, range(data.y.values.shape[1]))
        return np.vstack(list(map(standardised_patterns, model.estimators_, parts)))
    y_scale = to_numpy(model.y_scale_) * getattr(model, "calibration_slope_", 1.0)
    units = np.outer(y_scale, to_numpy(model.x_deviation_))
    return np.asarray(haufe_patterns(model, model._reweighted(data)) * invert_deviation(units))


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
    It needs no refit, and holds for one predictor whatever the others do. Parameters not listed
    here are those of `permutation_test`.

    Parameters
    ----------
    feature_sets : a label for each predictor, optional
        Such as `EdgeLayout.network_pairs`. The mean of each set is tested too; None is in no set.
    """
    study = make_study(model, X, y, groups, confounds, deconfound, random_state)
    if study.core is None:
        parameters.refuse("model", "one of this library's", model)
    if blocks is not None:
        warn_if_misaligned(X=X, y=y, blocks=blocks)
    scheme = make_scheme(study, n_permutations, blocks, exchange, permutations)
    sets = _check_sets(feature_sets, study.X.shape[1])
    return call_once(client, _test, study, scheme, sets)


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


def _test(study: Study, scheme: Scheme, sets: np.ndarray) -> PatternTest:
    patterns, n_columns = standardised_patterns(fit_study(study), study.placed), len(sets)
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
    core = study.core
    backend = resolve_backend(data.X, core.backend, core.device)
    data = replace(data, confounds=data.confounds and replace(data.confounds, in_x=True, in_y=True))
    size = block_size(backend, min(data.X.shape), budget_of(core, backend) / 2)
    rule = ScalingRule(impute=bool(core.impute), rounding=rounding_of(data.X))
    with backend.scope():
        problem = problem_of(data, Matrix(data.source, backend, size).take(data.rows), rule)
        X = problem.standardised(problem.scaling)
        means = unit_columns(to_numpy(X.times(backend.asarray(averaging))))
    left = np.zeros(data.y.values.shape)
    left[data.rows] = without_confounds(problem.Y, problem.removal) - problem.y_mean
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
