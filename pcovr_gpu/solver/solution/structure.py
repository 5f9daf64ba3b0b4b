"""Compute the parameters of a model from its chosen components, in standardised units.

There are N rows, P predictors, Q outcomes and R components. W stands for the weights, T = XW for
the scores, and Px and Py for the loadings of the predictors and of the outcomes. A "block" is a
group of predictors from one source, such as one kind of scan.

`whole` is the factorisation of all training rows. Its arrays have a leading axis of length 1, and
its `expand` turns its own coordinates into vectors over the predictors or, if it is `dual`, over
the training rows.
"""

from dataclasses import dataclass

import numpy as np

from pcovr_gpu.backend import Array, device_of, namespace, to_numpy
from pcovr_gpu.solver.data import Problem, block_membership
from pcovr_gpu.solver.factorise import Components, Factorisation, weights_from
from pcovr_gpu.solver.primitives import column_slices, keep_where, reciprocal_or_zero
from pcovr_gpu.solver.solution.rotation import find_rotation

# A smaller shrinkage factor means that the singular value equals the penalty, but for rounding.
_NO_SHARE = 1e-12
_TIE_TOLERANCE = 1e-7  # scores whose magnitudes differ by less than this share count as tied


@dataclass(frozen=True, eq=False)
class Structure:
    """The R components of a model, after any rotation."""

    x_weights: Array  # (P, R)
    x_scores: Array  # (N, R)
    x_loadings: Array  # (P, R)
    y_loadings: Array  # (Q, R)
    rotation: Array  # (R, R), which the unrotated scores were multiplied by
    x_explained: Array  # (R,) the share of the variance of X that each component explains
    y_explained: Array  # (Q, R) the same for each outcome
    # (blocks, R) the share of each block of predictors in a component's squared loadings
    block_shares: Array | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """A model's coefficients and, unless only those were asked for, its components.

    The two `path_` arrays hold enough components to rebuild the model at other penalties.
    """

    coefficients: Array  # (P, Q)
    structure: Structure | None
    path_weights: Array | None  # (P, n_stored) W before any rotation
    path_y_loadings: Array | None  # (Q, n_stored) Py before any shrinkage


def count_components(factors: Array) -> int:
    """Count the components that a model uses: those with any of their `factors` (R, k) above 0."""
    return int(np.sum(to_numpy(factors).max(axis=1) > _NO_SHARE))


def solution_of(
    problem: Problem,
    whole: Factorisation,
    components: Components,
    factors: Array,
    n_stored: int | None,
    rotation: str | np.ndarray | None,
) -> Solution:
    """Compute a model's coefficients and, unless `n_stored` is None, its W, T, Px and Py.

    `factors` are the shrinkage factors of the R components that the model uses: (R, 1), or (R, Q)
    if each outcome has its own penalty. The weights and outcome loadings of the first `n_stored`
    >= R components are also returned unrotated, to rebuild the model at other penalties.
    """
    if n_stored is None:
        return _coefficients_only(problem, whole, components, factors)
    return _full_solution(problem, whole, components, factors, n_stored, rotation)


def _coefficients_only(
    problem: Problem, whole: Factorisation, components: Components, factors: Array
) -> Solution:
    """Compute only the coefficients, W diag(factors) Py', without forming any P x R matrix."""
    R = factors.shape[0]
    coordinates = components.weights[..., :R] @ (factors * components.y_loadings[..., :R, :])
    coefficients = _map_to_predictors(problem, whole, whole.expand(coordinates)[0, ...])
    return Solution(coefficients, structure=None, path_weights=None, path_y_loadings=None)


def _full_solution(
    problem: Problem,
    whole: Factorisation,
    components: Components,
    factors: Array,
    n_stored: int,
    rotation: str | np.ndarray | None,
) -> Solution:
    """Compute the coefficients and the R components, with any `rotation`, as `solution_of` says."""
    xp, R = namespace(factors), factors.shape[0]
    weights = whole.expand(components.weights[..., :n_stored])[0, ...]
    loadings = whole.expand(components.x_loadings[..., :R])[0, ...]
    if whole.dual:
        scores = loadings / problem.root_weights(problem.whole.train)
    else:
        scores = problem.standardised(problem.scaling).times(weights[:, :R])
    signs = xp.concat([_orienting_signs(scores), xp.ones_like(components.sigma[0, R:n_stored])])
    scores *= signs[:R]
    y_loadings = components.y_loadings[0, :n_stored, :].mT * signs
    shrunk_y_loadings = y_loadings[:, :R] * factors.mT
    # The predictors' loadings are shrunk by the smallest of the outcomes' penalties.
    x_factors = xp.max(factors, axis=1) if R > 0 else signs[:0]
    # Deriving W from the loadings multiplies X by about n_stored vectors, and computing both by
    # n_stored + R. The first way is taken only where it saves at least a third of that.
    if components.weight_terms is not None and n_stored < 2 * R:
        expanded_coefficients = weights[:, :R] @ (shrunk_y_loadings * signs[:R]).mT
        weights, x_loadings, coefficients = _map_and_derive_weights(
            problem, whole, components, signs, expanded_coefficients
        )
        x_loadings = x_loadings[:, :R]
    else:
        weights, x_loadings = _map_all_to_predictors(
            problem, whole, weights * signs, loadings * signs[:R]
        )
        coefficients = problem.backend.asarray(weights[:, :R]) @ shrunk_y_loadings.mT
    x_loadings *= xp.astype(x_factors, x_loadings.dtype)
    x_products = whole.loading_products(components, R)[0, ...]
    y_cross = y_loadings[:, :R]
    if components.y_cross is not None:
        y_cross = components.y_cross[0, :R, :].mT * signs[:R]
    unrotated = _UnrotatedComponents(
        weights=weights[:, :R],
        scores=scores,
        x_loadings=x_loadings,
        x_factors=x_factors,
        y_loadings=shrunk_y_loadings,
        y_cross=y_cross,
        x_products=x_products * signs[:R] * signs[:R, None],
    )
    structure = _rotate_and_summarise(problem, whole.summary.x_norm[0], unrotated, rotation)
    return Solution(coefficients, structure, weights, y_loadings)


@dataclass(frozen=True, eq=False)
class FormedComponents:
    """R components whose products with X are done, before any shrinkage or choice of signs."""

    weights: Array  # (P, R) W
    scores: Array  # (N, R) T
    x_loadings: Array  # (P, R) X'T
    y_loadings: Array  # (R, Q), as in `Components`
    y_cross: Array  # (R, Q) T'Y
    x_products: Array  # (R, R) T'XX'T


def solution_of_formed(
    problem: Problem, formed: FormedComponents, factors: Array, rotation: str | np.ndarray | None
) -> Solution:
    """Do as `solution_of` for components that are already `formed`, without `path_` arrays."""
    xp, signs = namespace(factors), _orienting_signs(formed.scores)
    x_factors = xp.max(factors, axis=1)
    unrotated = _UnrotatedComponents(
        weights=formed.weights * signs,
        scores=formed.scores * signs,
        x_loadings=formed.x_loadings * (signs * x_factors),
        x_factors=x_factors,
        y_loadings=(formed.y_loadings * factors).mT * signs,
        y_cross=formed.y_cross.mT * signs,
        x_products=formed.x_products * signs * signs[:, None],
    )
    x_norm = problem.scaling.total_variance * float(problem.weights.sum() - 1)
    structure = _rotate_and_summarise(problem, x_norm, unrotated, rotation)
    return Solution(unrotated.weights @ unrotated.y_loadings.mT, structure, None, None)


@dataclass(frozen=True, eq=False)
class _UnrotatedComponents:
    """The R components before rotation, with the products that explained variances need."""

    weights: Array  # (P, R) W
    scores: Array  # (N, R) T
    x_loadings: Array  # (P, R) X'T diag(x_factors)
    x_factors: Array  # (R,) the shrinkage factors of the predictors' loadings
    y_loadings: Array  # (Q, R) Py, after shrinkage
    y_cross: Array  # (Q, R) Y'T
    x_products: Array  # (R, R) T'XX'T


def _rotate_and_summarise(
    problem: Problem,
    x_norm: Array,
    unrotated: _UnrotatedComponents,
    rotation: str | np.ndarray | None,
) -> Structure:
    """Apply any `rotation`, and compute how much of ‖X‖², `x_norm`, each component explains."""
    xp, R = namespace(unrotated.scores), unrotated.scores.shape[1]
    weights, scores, x_loadings = unrotated.weights, unrotated.scores, unrotated.x_loadings
    score_rotation = loading_rotation = xp.eye(R, dtype=scores.dtype, device=device_of(scores))
    weighted = scores * problem.root_weights(problem.whole.train)
    # With T the scores and T* the rotated ones, these are T*'T* and T'T*. So far T* is T.
    score_products = mixed_products = weighted.mT @ weighted
    x_products = unrotated.x_products * unrotated.x_factors
    is_named = isinstance(rotation, str)
    # A target is passed on even without components, so that a wrong shape is reported.
    if rotation is not None and (R > 0 or not is_named):
        score_rotation = find_rotation(x_loadings, rotation)
        if is_named:  # a target fixes the signs itself
            score_rotation = score_rotation * _orienting_signs(scores @ score_rotation)
        loading_rotation = xp.linalg.inv(score_rotation).mT
        weights = weights @ score_rotation
        scores = scores @ score_rotation
        x_loadings = x_loadings @ loading_rotation
        mixed_products = score_products @ score_rotation
        x_products = x_products @ loading_rotation
        score_products = score_rotation.mT @ mixed_products
    # For data A with loadings L, the explained sum of squares ‖A‖² - ‖A - TL'‖² is the sum of the
    # entries of L * (2 A'T - L T'T). Each column is one component's part, even if scores correlate.
    y_loadings = unrotated.y_loadings @ loading_rotation
    y_explained = y_loadings * (
        2 * unrotated.y_cross @ score_rotation - y_loadings @ score_products
    )
    x_explained = xp.sum(
        x_products * (2 * score_rotation - unrotated.x_factors[:, None] * mixed_products), axis=0
    )
    return Structure(
        x_weights=weights,
        x_scores=scores,
        x_loadings=x_loadings,
        y_loadings=y_loadings,
        rotation=score_rotation,
        x_explained=x_explained / x_norm,
        y_explained=y_explained / float(problem.weights.sum() - 1),
        block_shares=_block_shares(problem.rule.blocks, x_loadings),
    )


def _block_shares(blocks: np.ndarray | None, x_loadings: Array) -> Array | None:
    """Return the share (blocks, R) of each block of predictors in the squared loadings."""
    if blocks is None:
        return None
    squares = block_membership(blocks, x_loadings) @ (x_loadings * x_loadings)
    return squares * reciprocal_or_zero(namespace(squares).sum(squares, axis=0))


def _map_and_derive_weights(
    problem: Problem,
    whole: Factorisation,
    components: Components,
    signs: Array,
    expanded_coefficients: Array,
) -> list[Array]:
    """Return W and X'T, both (P, n_stored), and the coefficients (P, Q).

    W is derived from X'T by `Components.weight_terms`, which halves the product with X.
    """
    assert components.weight_terms is not None
    xp, n_stored, (y_term, scales) = namespace(signs), signs.shape[0], components.weight_terms
    loadings = whole.expand(components.x_loadings[..., :n_stored])[0, ...] * signs
    loadings, y_term, expanded_coefficients = _map_all_to_predictors(
        problem, whole, loadings, whole.expand(y_term)[0, ...], expanded_coefficients
    )
    y_loadings = xp.astype(components.y_loadings[0, :n_stored, :] * signs[:, None], loadings.dtype)
    scales = xp.astype(scales[0, :n_stored], loadings.dtype)
    return [weights_from(loadings, y_loadings, y_term, scales), loadings, expanded_coefficients]


def _map_all_to_predictors(problem: Problem, whole: Factorisation, *expanded: Array) -> list[Array]:
    """Apply `_map_to_predictors` to several matrices, in a single pass over X."""
    joined = _map_to_predictors(problem, whole, namespace(expanded[0]).concat(expanded, axis=1))
    return [joined[:, columns] for columns in column_slices(expanded)]


def _map_to_predictors(problem: Problem, whole: Factorisation, expanded: Array) -> Array:
    """Turn k vectors from `whole.expand` into vectors over the predictors, (P, k).

    Those of a dual factorisation are over the rows, so are multiplied by X'. Others just get zeros
    for the predictors that the model leaves out, such as constant ones.
    """
    if not whole.dual:
        return keep_where(problem.scaling.multiplier[:, None] > 0, expanded)
    weighted = expanded * problem.root_weights(problem.whole.train)
    return problem.standardised(problem.scaling).transpose_times(weighted)


def _orienting_signs(scores: Array) -> Array:
    """Return the signs (R,) that make the entry of largest magnitude in each column positive.

    If a positive and a negative entry tie up to rounding, the one in the earlier row decides.
    """
    xp = namespace(scores)
    if scores.shape[1] == 0:
        return scores[0, :]
    highest, lowest = xp.max(scores, axis=0), xp.min(scores, axis=0)
    tie_threshold = xp.maximum(highest, -lowest) * (1 - _TIE_TOLERANCE)
    deciding = highest + lowest  # this has the sign of whichever is larger in magnitude
    if bool(xp.any(xp.minimum(highest, -lowest) >= tie_threshold)):
        first_row = xp.argmax(xp.astype(xp.abs(scores) >= tie_threshold, xp.int8), axis=0)
        deciding = xp.take_along_axis(scores, first_row[None, :], axis=0)[0, :]
    return 1 - 2 * xp.astype(deciding < 0, scores.dtype)  # -1 where it is negative, and else 1
