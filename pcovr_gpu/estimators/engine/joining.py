"""Join the models of the blocks of X into one linear model of all its columns.

A "block" is a named set of columns of X. A `Stacking` holds each block's fitted model, which it
calls a "member", and the weights of those models. In shapes, N counts the rows, P the columns of X,
Q the outcomes, R the components and C the coded columns of the confounds.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pcovr_gpu.backend import resolve_backend, to_numpy
from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.estimators.engine.assembly import at_home
from pcovr_gpu.estimators.engine.results import Choice, Part, RemovedConfounds, Stacking
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import observed_patterns, without_confounds
from pcovr_gpu.solver.solution import Structure

_SCORES_AT_ONCE = 20_000  # A piece of this many values is small beside any memory budget.


def joined(stacking: Stacking, data: TrainingData) -> Part:
    """One linear model of all columns of X, from the models of its blocks.

    Its prediction starts from that of a model without X, which has only the outcomes' means and the
    confounds. To that it adds the weighted sum of what each block's model adds.
    """
    members, first, weights = stacking.members, stacking.members[0], stacking.weights
    coef = _in_order_of_x(
        stacking, [_float64_matrix(m.coef).T * weights[:, k] for k, m in enumerate(members)]
    ).T
    of_x: dict[str, Any] = {
        name: _in_order_of_x(stacking, [to_numpy(getattr(member, name)) for member in members])
        for name in ("x_mean", "x_scale", "x_deviation")
    }
    without_x = _fit_without_x(data)
    y_mean = _weighted_sum(
        weights, [_float64_matrix(m.y_mean).T for m in members], without_x[:, :1]
    )[:, 0]
    coef, is_vector = coef.astype(first.dtype), first.coef.ndim == 1
    intercept = y_mean - coef @ of_x["x_mean"]
    passes = [member.n_passes for member in members if member.n_passes is not None]
    kept_sigmas = [_float64_matrix(m.singular_values)[0, : m.n_components] for m in members]
    part = replace(
        first, **of_x, y_mean=y_mean,
        coef=coef[0] if is_vector else coef,
        intercept=float(intercept[0]) if is_vector else intercept,
        n_components=sum(member.n_components for member in members),
        singular_values=np.hstack(kept_sigmas),
        n_features_in=coef.shape[1], n_varying=sum(member.n_varying or 0 for member in members),
        feature_names_in=data.feature_names, feature_labels=data.feature_labels,
        routes=sorted({route for member in members for route in member.routes}),
        n_passes=sum(passes) if passes else None,
        choice=Choice(), structure=_structure(stacking, data),
        confounds=first.confounds and _confounds(stacking, first.confounds, without_x[:, 1:]),
    )  # fmt: skip
    home = resolve_backend(data.X)
    stacking = replace(stacking, weights=at_home(weights, home))
    return replace(at_home(part, home), stacking=stacking)


def _float64_matrix(values: Any) -> np.ndarray:
    """`values` in NumPy and in float64, with a vector as one row."""
    return np.atleast_2d(to_numpy(values)).astype(np.float64)


def _in_order_of_x(stacking: Stacking, values: Sequence[np.ndarray]) -> np.ndarray:
    """Stack the blocks' `values`, which have a row for each column, in the order of X's columns."""
    return np.concatenate(values)[np.argsort(np.argsort(stacking.of_column, kind="stable"))]


def _in_own_blocks(stacking: Stacking, values: Sequence[np.ndarray]) -> np.ndarray:
    """Put the blocks' `values` (block's columns, components) side by side, as (P, R) with zeros."""
    ends = np.cumsum([0, *(of_block.shape[1] for of_block in values)])
    result = np.zeros((len(stacking.of_column), ends[-1]), np.result_type(*values))
    for k, of_block in enumerate(values):
        result[stacking.of_column == k, ends[k] : ends[k + 1]] = of_block
    return result


def _weighted_sum(
    weights: np.ndarray, values: list[np.ndarray], without_x: np.ndarray
) -> np.ndarray:
    """Combine the blocks' estimates (Q, k) of the outcomes' means or the confounds' effects.

    Each block adds its weighted difference from the estimate `without_x`. That difference is 0
    unless the blocks' models filled gaps in y.
    """
    return without_x + sum(weights[:, [k]] * (value - without_x) for k, value in enumerate(values))


def _fit_without_x(data: TrainingData) -> np.ndarray:
    """Regress each outcome on the confounds alone, in the rows that have that outcome.

    The result (Q, 1 + C) holds the mean, and then the confounds' coefficients.
    """
    Y, weights, whole = data.y.values[data.rows], data.weights, data.removal()
    coefficients = np.zeros((Y.shape[1], 1 if whole is None else 1 + len(whole.mean)))
    for columns, known in observed_patterns(Y):
        coefficients[columns, 0] = np.average(Y[known][:, columns], axis=0, weights=weights[known])
        if whole is not None and whole.confounds.in_y:
            removal = whole.confounds.removal(np.flatnonzero(known), weights)
            coefficients[columns, 1:] = (removal.mixing @ removal.coefficients(Y[:, columns])).T
            coefficients[columns, 0] += coefficients[columns, 1:] @ (whole.mean - removal.mean)
    return coefficients


def _confounds(stacking: Stacking, first: RemovedConfounds, alone: np.ndarray) -> RemovedConfounds:
    """The confounds' effects in the joined model.

    `first` holds the effects in the first block's model. `alone` (Q, C) holds the effects on y in a
    model without X.
    """
    of_blocks = [member.confounds for member in stacking.members if member.confounds]
    if first.x_confound_coef is not None:
        of_x = _in_order_of_x(stacking, [to_numpy(block.x_confound_coef) for block in of_blocks])
        first = replace(first, x_confound_coef=of_x)
    if first.y_confound_coef is None:
        return first
    of_y = _weighted_sum(
        stacking.weights, [_float64_matrix(block.y_confound_coef) for block in of_blocks], alone
    )
    return replace(first, y_confound_coef=of_y)


def _structure(stacking: Stacking, data: TrainingData) -> Structure | None:
    """The blocks' components side by side, or None if a block kept only its coefficients.

    Each component has loadings in its own block only.
    """
    members = stacking.members
    if len(kept := [m.structure for m in members if m.structure is not None]) < len(members):
        return None

    def of_each_block(name: str) -> list[np.ndarray]:
        return [to_numpy(getattr(structure, name)) for structure in kept]

    scores = np.hstack(of_each_block("x_scores"))
    y_loadings = np.hstack(
        [stacking.weights[:, [k]] * a for k, a in enumerate(of_each_block("y_loadings"))]
    )
    variances = np.array(
        [
            np.sum((_float64_matrix(m.x_deviation) / _float64_matrix(m.x_scale)) ** 2)
            for m in members
        ]
    )
    block_shares = variances / variances.sum()
    x_explained = np.hstack(list(map(np.multiply, of_each_block("x_explained"), block_shares)))
    arrays = {
        "x_weights": _in_own_blocks(stacking, of_each_block("x_weights")),
        "x_scores": scores,
        "x_loadings": _in_own_blocks(stacking, of_each_block("x_loadings")),
        "y_loadings": y_loadings,
        "rotation": block_diag(*of_each_block("rotation")),
        "x_explained": x_explained,
        "y_explained": _y_explained(data, scores, y_loadings),
    }
    return Structure(**{name: a.astype(scores.dtype, copy=False) for name, a in arrays.items()})


def _y_explained(data: TrainingData, scores: np.ndarray, y_loadings: np.ndarray) -> np.ndarray:
    """Each component's share (Q, R) of each outcome's variance, from all rows' `scores` (N, R).

    An outcome's shares sum to its R² in the training rows that have it.
    """
    Y, whole, shares = data.y.values[data.rows], data.removal(), np.empty(y_loadings.shape)
    for columns, known in observed_patterns(Y):
        removal = whole and whole.confounds.removal(np.flatnonzero(known), data.weights)
        weights, P = data.weights[known], y_loadings[columns]
        left = without_confounds(Y[:, columns], removal)[known]
        left -= weights @ left / weights.sum()
        left *= np.sqrt(weights)[:, None]
        left /= np.maximum(np.linalg.norm(left, axis=0), np.finfo(float).tiny)
        with_outcomes, with_scores = _products_of_scores(scores, data.rows[known], weights, left)
        shares[columns] = P * (2 * with_outcomes - P @ with_scores)
    return shares


def _products_of_scores(
    scores: np.ndarray, rows: np.ndarray, weights: np.ndarray, left: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return left'T (Q, R) and T'T (R, R), where T is the centred, weighted scores of `rows`.

    `left` is what the means and confounds leave of the outcomes. T is scaled so that T'T is a
    covariance. It is formed in pieces, since it is as large as `scores`.
    """
    n_components = scores.shape[1]
    pieces = list(slices(len(rows), _SCORES_AT_ONCE // max(1, n_components)))
    mean = sum(weights[piece] @ scores[rows[piece]] for piece in pieces) / weights.sum()
    root_weights = np.sqrt(weights / (weights.sum() - 1))[:, None]
    with_outcomes = np.zeros((left.shape[1], n_components))
    with_scores = np.zeros((n_components, n_components))
    for piece in pieces:
        T = (scores[rows[piece]] - mean) * root_weights[piece]
        with_outcomes += left[piece].T @ T
        with_scores += T.T @ T
    return with_outcomes, with_scores
