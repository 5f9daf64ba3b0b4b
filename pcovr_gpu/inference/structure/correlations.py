"""Test each predictor's partial correlation with each outcome, by permutations.

The means of sets of predictors are tested too. Predictors and sets are two separate families of
tests, and each family's p-values are corrected against its largest statistic in each permutation.
A partial correlation is the correlation that remains once any confounds are removed from both.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcovr_gpu.backend import Array, Backend, resolve_backend, to_numpy
from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.estimators.engine import budget_of, bytes_of, one_pass_problem
from pcovr_gpu.inference.design import TIE, Scheme, Study
from pcovr_gpu.inference.structure.pattern_checks import SiteDifferences, warn_of_unequal_spread
from pcovr_gpu.solver import reciprocal_or_zero, slices
from pcovr_gpu.solver.data import Standardised, invert_deviation, without_confounds
from pcovr_gpu.solver.ridge import as_columns

_MAX_STATISTICS_ON_CPU = 5_000_000  # in one batch; a larger batch only misses the CPU's cache
# The memory budget must have room for this many batches: six arrays of that size are held at once,
# and the pieces of X take half of the budget.
_BATCHES_IN_BUDGET = 16
_BYTES_PER_VALUE = 8
_PREDICTORS, _SETS = 0, 1  # the positions of the two families in a list


class CorrelationTests(NamedTuple):
    """The results of one family of tests. Each array is (Q, predictors) or (Q, sets)."""

    correlations: np.ndarray
    p_values: np.ndarray
    corrected_p_values: np.ndarray


class _TestFamily:
    """Counts how often permutations reach the observed statistics, for tests corrected together.

    The members of the family are predictors or sets. `n_orders` counts the permutations and the
    unpermuted data, which are number 0.
    """

    def __init__(self, shape: tuple[int, int], n_orders: int) -> None:
        # Each is (Q, members). `n_reaching` counts the orders that reach the observed statistic.
        self.correlations, self.observed, self.n_reaching = np.zeros((3, *shape))
        self.maxima = np.zeros(n_orders)  # the family's largest statistic in each order
        # These stay on the device from the first batch of permutations to the last.
        self._device_thresholds: Array = None
        self._device_counts: Array = None

    def add(
        self, backend: Backend, outcomes: np.ndarray, members: slice, batch: slice, sums: Array
    ) -> None:
        """Count a batch of permutations, from their Σxy and Σx²y² (2, members, batch × outcomes).

        A correlation varies more by chance where x is noisier in the rows with extreme y, and no
        permutation would show that. So the statistic is |Σxy| / √Σx²y².
        """
        xp = backend.xp
        n_members = sums.shape[1]
        if n_members == 0:
            return
        statistics = xp.abs(sums[0, ...]) * reciprocal_or_zero(xp.sqrt(sums[1, ...]))
        statistics = xp.reshape(statistics, (n_members, batch.stop - batch.start, len(outcomes)))
        if batch.start == 0:
            self.correlations[outcomes, members] = to_numpy(sums[0, :, : len(outcomes)]).T
            self.observed[outcomes, members] = to_numpy(statistics[:, 0, :]).T
            self._device_thresholds = statistics[:, :1, :] - TIE
            self._device_counts = 0
        n_reaching = xp.count_nonzero(statistics >= self._device_thresholds, axis=1)
        self._device_counts = self._device_counts + n_reaching
        batch_maxima = to_numpy(xp.max(statistics, axis=(0, 2)))
        self.maxima[batch] = np.maximum(self.maxima[batch], batch_maxima)
        if batch.stop == len(self.maxima):
            self.n_reaching[outcomes, members] = to_numpy(self._device_counts).T

    def results(self) -> CorrelationTests:
        """Turn the counts into p-values, once all permutations have been added."""
        n_orders = len(self.maxima)
        n_maxima_reaching = n_orders - np.searchsorted(np.sort(self.maxima), self.observed - TIE)
        return CorrelationTests(
            self.correlations, self.n_reaching / n_orders, n_maxima_reaching / n_orders
        )


def permute_correlations(study: Study, scheme: Scheme, sets: np.ndarray) -> list[CorrelationTests]:
    """Return the tests of the predictors, and then those of the means of the sets.

    `sets` (P,) numbers each predictor's set, with -1 for none.
    """
    n_outcomes = study.Y.shape[1]
    families = [
        _TestFamily((n_outcomes, n_members), scheme.count + 1)
        for n_members in (len(sets), sets.max() + 1)
    ]
    sites = SiteDifferences(scheme.sites, len(families))
    backend = resolve_backend(study.data.X, study.options.backend, study.options.device)
    with backend.scope():
        # Outcomes that are observed in the same rows are tested together, in those rows.
        for k, (outcomes, data) in enumerate(study.placed.complete_parts()):
            outcome_scheme = scheme.outcome_schemes[k][1] if scheme.outcome_schemes else scheme
            for position, members, batch, sums in _product_sums(
                study, data, outcome_scheme, sets, sites, backend
            ):
                families[position].add(backend, outcomes, members, batch, sums)
            # So far these are Σxy, where y has length 1 and x has length √(n - 1).
            for family in families:
                family.correlations[outcomes] /= np.sqrt(len(data.rows) - 1)
    sites.warn([family.maxima[1:] for family in families])
    return [family.results() for family in families]


def _product_sums(
    study: Study,
    data: TrainingData,
    scheme: Scheme,
    sets: np.ndarray,
    sites: SiteDifferences,
    backend: Backend,
) -> Iterator[tuple[int, slice, slice, Array]]:
    """Yield Σxy and Σx²y² in pieces that fit the memory budget.

    Each piece is (family, members, batch of permutations, sums), as `_TestFamily.add` takes it.
    On the way, `sites` is given the sums from which it measures the differences between sites.
    """
    options = study.options
    if data.confounds is not None:  # A partial correlation removes them from both sides.
        data = replace(data, confounds=replace(data.confounds, in_x=True, in_y=True))
    budget = budget_of(options.max_memory, backend, bytes_of(data.uploaded))
    max_values = budget // (_BYTES_PER_VALUE * _BATCHES_IN_BUDGET)
    max_statistics = min(max_values, _MAX_STATISTICS_ON_CPU) if backend.is_host else max_values
    max_vectors = max_statistics // max(data.X.shape)  # that X is multiplied by at once

    problem = one_pass_problem(data, backend, impute=options.impute, max_memory=options.max_memory)
    X = problem.standardised(problem.scaling)
    warn_of_unequal_spread(X, data)
    residuals = np.zeros(data.y.values.shape)
    mean = problem.outcome_moments(problem.Y)[0]
    residuals[data.rows] = without_confounds(problem.Y, problem.removal) - mean
    n_rows, n_outcomes = data.y.values.shape

    # The means of many sets can be as large as X, so the sets are taken in slices. There is always
    # one slice, even without sets, and the predictors are tested along with the first.
    n_sets = sets.max() + 1
    for members in slices(max(1, n_sets), max_values // len(data.rows)):
        means = _sums_of_sets(X, sets, np.arange(n_sets)[members], max_vectors)
        means = backend.asarray(unit_columns(means).T * (len(data.rows) - 1) ** 0.5)
        if sites.sites:
            vectors = backend.asarray(sites.vectors(residuals[data.rows], data.rows))
            sites.add(_SETS, backend.xp.stack([means @ vectors, means**2 @ vectors**2]))
            if members.start == 0:
                sites.add(_PREDICTORS, X.product_sums(vectors))
        for batch in slices(scheme.count + 1, max_vectors // n_outcomes):
            permuted = residuals[scheme.orders(batch, n_rows)[:, data.rows]]
            # If persons with unequal numbers of scans trade outcomes, some values are repeated and
            # others dropped, so the mean is no longer 0.
            if scheme.scans is not None:
                permuted -= permuted.mean(axis=1, keepdims=True)
            permuted = without_confounds(permuted, problem.removal)
            Y = backend.asarray(unit_columns(as_columns(permuted)))
            yield _SETS, members, batch, backend.xp.stack([means @ Y, means**2 @ Y**2])
            if members.start == 0:
                yield _PREDICTORS, slice(None), batch, X.product_sums(Y)


def _sums_of_sets(
    X: Standardised, sets: np.ndarray, set_numbers: np.ndarray, n_at_once: int
) -> np.ndarray:
    """Return the sum of the predictors in each of some sets, as an array (n, set numbers)."""
    masks = (sets[:, None] == set_numbers[some] for some in slices(len(set_numbers), n_at_once))
    sums = (to_numpy(X.times(X.matrix.backend.asarray(mask))) for mask in masks)
    return np.hstack([np.zeros((X.matrix.shape[0], 0)), *sums])


def unit_columns(values: np.ndarray) -> np.ndarray:
    """Scale each column to length 1. A column of zeros stays so."""
    return np.asarray(values * invert_deviation(np.linalg.norm(values, axis=0)))
