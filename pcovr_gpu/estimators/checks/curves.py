"""Warn where a confound that is removed along a straight line acts along a curve.

A "curve" is the columns that a spline in the confound adds to its straight line. In shapes, N
counts all rows, n the rows that are used, P the predictors and Q the outcomes.
"""

import numpy as np
import scipy.stats

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks.training_data import TrainingData
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import Problem, bends, invert_deviation, knots_of, without_confounds

# Four knots suffice for a curve that levels off, a U or an S. More would cost the test power.
_N_KNOTS = 4
# A confound that is already removed as a spline gets more knots, to show what a sharp step leaves.
_N_KNOTS_BEYOND_SPLINE = 12
# The significance levels of the tests of whether a curve explains y, and X. The level for y is
# divided among all pairs of a confound and an outcome.
_SIGNIFICANCE_FOR_Y = 0.03
_SIGNIFICANCE_FOR_X = 0.04
# The test of X compares the curve with this many copies that have random signs.
_N_SIGN_FLIPS = 99
# With fewer rows, the test of y is not made: its χ² distribution holds only in larger samples.
_MIN_ROWS = 20
# A singular value of the confounds below this share of the largest marks a linear dependence.
_CONFOUND_RANK_TOLERANCE = 1e-8
# A spline's columns have values near 1, so a singular value below this is rounding error.
_CURVE_RANK_TOLERANCE = 1e-6


def warn_of_curves(data: TrainingData, problem: Problem) -> None:
    """Warn of each numeric confound in which a curve explains both X and y.

    Only a curve that explains both can cause a false finding. So X, which is costly to read, is
    tested only if the curve explains y.
    """
    if data.coding is None or data.confounds is None:
        return
    curves = {}
    for name in data.coding.numeric:
        values = data.confounds.values[:, data.coding.columns[name].start]
        knots = knots_of(values, _N_KNOTS_BEYOND_SPLINE if name in data.coding.knots else _N_KNOTS)
        if len(knots) > 2:
            curves[name] = bends(values, knots)
    n_tests = max(1, len(curves) * data.y.values.shape[1])
    significance = _SIGNIFICANCE_FOR_Y / n_tests
    parts = data.complete_parts()
    for name, curve in curves.items():
        outcomes = [
            part.y.label(q)
            for _, part in parts
            for q in np.flatnonzero(_p_values_of_y(part, curve) <= significance).tolist()
        ]
        if not (outcomes and _explains_x(data, problem, curve)):
            continue
        if name in data.coding.knots:
            warn_user(
                f"A curve in the confound {name!r} explains both X and y ({', '.join(outcomes)}), "
                "and is too sharp for its spline. What is left of it can pass for a finding. Add "
                "bands of it as a categorical confound."
            )
        else:
            warn_user(
                f"A curve in the confound {name!r} explains both X and y ({', '.join(outcomes)}), "
                "but it is removed along a straight line. What is left of it can pass for a "
                f"finding. Remove it as a spline: --curved {name}, or in Python its columns from "
                "scikit-learn's SplineTransformer as confounds."
            )


def _weighted_residuals(data: TrainingData, columns: np.ndarray) -> np.ndarray:
    """Regress the confounds and the means of any sites out of `columns` (N, k).

    The result (n, k) has the rows that are used, times the square roots of their weights. Groups
    count as sites if they are too large to be families, in which case `units` does not return them.
    """
    assert data.confounds is not None
    joined = np.hstack([data.confounds.values, columns])[data.rows]
    if data.groups is not None and data.units() is not data.groups:
        sites = data.groups[data.rows]
    else:
        sites = np.zeros(len(joined), int)
    for site in np.unique(sites):
        rows = sites == site
        joined[rows] -= np.average(joined[rows], axis=0, weights=data.weights[rows])
    weighted = joined * np.sqrt(data.weights)[:, None]
    confounds, targets = np.hsplit(weighted, [data.confounds.values.shape[1]])
    # The floor keeps a column of zeros from being divided by 0.
    confounds = confounds / np.maximum(np.linalg.norm(confounds, axis=0), 1e-300)
    # scipy.linalg.orth is avoided: SciPy has its own BLAS, whose threads spin on and slow the fit.
    u, s, _ = np.linalg.svd(confounds, full_matrices=False)
    basis = u[:, s > _CONFOUND_RANK_TOLERANCE * s.max(initial=0)]
    return np.asarray(targets - basis @ (basis.T @ targets))


def _curve_basis(data: TrainingData, curve: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis (n, k) of what a spline's columns add to the confounds."""
    u, s, _ = np.linalg.svd(_weighted_residuals(data, curve), full_matrices=False)
    return np.asarray(u[:, s > _CURVE_RANK_TOLERANCE])


def _p_values_of_y(data: TrainingData, curve: np.ndarray) -> np.ndarray:
    """Test whether a spline's columns `curve` explain each outcome, and return p-values (Q,).

    It is a score test that allows for unequal noise. Its variance is taken between independent
    "units": families, or else persons, or else single rows.
    """
    basis, units = _curve_basis(data, curve), data.units()[data.rows]
    if len(data.rows) < _MIN_ROWS or not basis.size:
        return np.ones(data.y.values.shape[1])
    chi_squares = []
    for y in _weighted_residuals(data, data.y.values).T:
        scores = np.column_stack([np.bincount(units, y * direction) for direction in basis.T])
        # For the units' scores S, the statistic is 1'S (S'S)⁻¹ S'1. That is the sum of the fitted
        # values when a column of ones is regressed on S.
        chi_squares.append(np.sum(scores @ np.linalg.lstsq(scores, np.ones(len(scores)))[0]))
    return np.asarray(scipy.stats.chi2.sf(chi_squares, basis.shape[1]))


def _explains_x(data: TrainingData, problem: Problem, curve: np.ndarray) -> bool:
    """Whether a spline's columns `curve` explain more of X than they do with random signs.

    Each row, or each family, gets a sign of its own. Two statistics share the significance level:
    what is explained in all columns of X together, and in the best single one.
    """
    basis, units = _curve_basis(data, curve), data.units()[data.rows]
    n_rows, k = basis.shape
    signs = np.random.default_rng(0).choice([-1, 1], (1 + _N_SIGN_FLIPS, units.max() + 1))
    signs[0] = 1  # The first set of signs gives the observed statistics.
    X = problem.standardised(problem.scaling)
    weighted_basis = basis * np.sqrt(data.weights)[:, None]
    batches = []
    for flips in slices(len(signs), problem.X.block_size // (k * max(problem.X.shape))):
        flipped = signs[flips, units].T[:, :, None] * weighted_basis[:, None]  # (n, flips, k)
        columns = flipped.reshape(n_rows, -1)
        # The confounds were removed from X, so only the part of a flipped curve that they do not
        # explain can explain X. Each column is therefore scaled by the SD of that part.
        residuals = without_confounds(columns, problem.removal)
        columns = columns * invert_deviation(residuals.std(axis=0))
        sums = to_numpy(X.transpose_times(problem.backend.asarray(columns)))
        explained = np.sum(sums.reshape(len(sums), -1, k) ** 2, axis=-1)  # (P, flips)
        batches.append(np.stack([explained.sum(axis=0), explained.max(axis=0)]))
    statistics = np.hstack(batches)
    p_values = np.mean(statistics >= statistics[:, :1], axis=1)
    return bool(p_values.min() <= _SIGNIFICANCE_FOR_X / 2)
