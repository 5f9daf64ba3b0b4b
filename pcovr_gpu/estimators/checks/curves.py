"""Warn where a confound that is removed along a straight line acts along a curve."""

import numpy as np
import scipy.stats

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks.training_data import TrainingData
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import Problem, bends, invert_deviation, knots_of, without_confounds

_KNOTS = 4  # enough for a curve that levels off, a U or an S; more would cost power
_FINER_KNOTS = 12  # for what a spline leaves of a step or a steep end
_LEVEL_OF_Y, _LEVEL_OF_X = 0.03, 0.04  # the first is for all confounds and outcomes together
_SIGN_FLIPS = 99
_LEAST_ROWS = 20


def warn_of_curves(data: TrainingData, problem: Problem) -> None:
    """A curve must explain both sides to make a false finding. X is read only if it explains y."""
    if data.coding is None or data.confounds is None:
        return
    curves = {}
    for name in data.coding.numeric:
        values = data.confounds.values[:, data.coding.columns[name].start]
        if (
            len(knots := knots_of(values, _FINER_KNOTS if name in data.coding.knots else _KNOTS))
            > 2
        ):
            curves[name] = bends(values, knots)
    level, parts = _LEVEL_OF_Y / max(1, len(curves) * data.y.values.shape[1]), data.complete_parts()
    for name, curve in curves.items():
        outcomes = [
            part.y.label(q)
            for _, part in parts
            for q in np.flatnonzero(_p_values_of_y(part, curve) <= level).tolist()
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


def _left_of(data: TrainingData, columns: np.ndarray) -> np.ndarray:
    """(n, k): the weighted rows of `columns`, less the confounds and the means of any sites."""
    assert data.confounds is not None
    both, roots = np.hstack([data.confounds.values, columns])[data.rows], np.sqrt(data.weights)
    has_sites = data.groups is not None and data.units() is not data.groups
    sites = (
        data.groups[data.rows]
        if data.groups is not None and has_sites
        else np.zeros(len(both), int)
    )
    for rows in (sites == site for site in np.unique(sites)):
        both[rows] -= np.average(both[rows], axis=0, weights=data.weights[rows])
    known, left = np.hsplit(both * roots[:, None], [data.confounds.values.shape[1]])
    known = known / np.maximum(np.linalg.norm(known, axis=0), 1e-300)
    # Not scipy.linalg.orth: SciPy has its own BLAS, whose threads spin on and slow the fit.
    u, s, _ = np.linalg.svd(known, full_matrices=False)
    basis = u[:, s > 1e-8 * s.max(initial=0)]
    return np.asarray(left - basis @ (basis.T @ left))


def _directions(data: TrainingData, curve: np.ndarray) -> np.ndarray:
    """(n, k) orthonormal: what the curve adds to the confounds, but for rounding."""
    u, s, _ = np.linalg.svd(_left_of(data, curve), full_matrices=False)
    return np.asarray(u[:, s > 1e-6])


def _p_values_of_y(data: TrainingData, curve: np.ndarray) -> np.ndarray:
    """(Q,) from a score test whose variance allows for families, and for unequal noise."""
    directions, units = _directions(data, curve), data.units()[data.rows]
    if len(data.rows) < _LEAST_ROWS or not directions.size:
        return np.ones(data.y.values.shape[1])
    found = []
    for y in _left_of(data, data.y.values).T:
        scores = np.column_stack([np.bincount(units, y * each) for each in directions.T])
        found.append(np.sum(scores @ np.linalg.lstsq(scores, np.ones(len(scores)))[0]))
    return np.asarray(scipy.stats.chi2.sf(found, directions.shape[1]))


def _explains_x(data: TrainingData, problem: Problem, curve: np.ndarray) -> bool:
    """Whether it explains more of X than with random signs, in all columns or in the best one."""
    directions, units = _directions(data, curve), data.units()[data.rows]
    signs = np.random.default_rng(0).choice([-1, 1], (1 + _SIGN_FLIPS, units.max() + 1))
    signs[0], (n_rows, k) = 1, directions.shape
    X, figures = problem.standardised(problem.scaling), []
    for run in slices(len(signs), problem.X.block_size // (k * max(problem.X.shape))):
        flipped = (
            signs[run, units].T[:, :, None] * (directions * np.sqrt(data.weights)[:, None])[:, None]
        )
        columns = flipped.reshape(n_rows, -1)
        # X has lost the confounds, so only what they leave of a flipped curve can explain it.
        left = without_confounds(columns, problem.removal)
        columns = columns * invert_deviation(left.std(axis=0))
        sums = to_numpy(X.transpose_times(problem.backend.asarray(columns)))
        explained = np.sum(sums.reshape(len(sums), -1, k) ** 2, axis=-1)
        figures.append(np.stack([explained.sum(axis=0), explained.max(axis=0)]))
    found = np.hstack(figures)
    return bool(np.mean(found >= found[:, :1], axis=1).min() <= _LEVEL_OF_X / 2)
