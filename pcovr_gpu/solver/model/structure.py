"""From the chosen components to the parameters of the model, in standardised units."""

from dataclasses import dataclass

import numpy as np

from pcovr_gpu.backend import Array, device_of, namespace
from pcovr_gpu.solver.data import Problem, block_membership
from pcovr_gpu.solver.factorise import Components, Factorisation, weights_from
from pcovr_gpu.solver.model.rotation import find_rotation
from pcovr_gpu.solver.primitives import column_slices, keep_where, reciprocal_or_zero


@dataclass(frozen=True, eq=False)
class Structure:
    """The R components of a model, after any rotation."""

    x_weights: Array  # (P, R)
    x_scores: Array  # (N, R)
    x_loadings: Array  # (P, R)
    y_loadings: Array  # (Q, R)
    rotation: Array  # (R, R), which the unrotated scores were multiplied by
    x_explained: Array  # (R,)
    y_explained: Array  # (Q, R)
    block_shares: Array | None = None  # (blocks, R)


@dataclass(frozen=True, eq=False)
class Solution:
    coefficients: Array  # (P, Q)
    structure: Structure | None
    path_weights: Array | None  # (P, stored) unrotated W
    path_y_loadings: Array | None  # (Q, stored) unshrunk Py


def coefficients_only(
    problem: Problem, whole: Factorisation, components: Components, factors: Array
) -> Solution:
    """The model without any P x R matrix. `factors` is (R, 1), or (R, Q) for a lam an outcome."""
    R = factors.shape[0]
    combined = components.weights[..., :R] @ (factors * components.y_loadings[..., :R, :])
    return Solution(_to_columns(problem, whole, whole.expand(combined)[0, ...]), None, None, None)


def full_solution(
    problem: Problem,
    whole: Factorisation,
    components: Components,
    factors: Array,
    n_stored: int,
    rotation: str | np.ndarray | None,
) -> Solution:
    """The model with its R components, and the first `n_stored` >= R weights for the path."""
    xp, R = namespace(factors), factors.shape[0]
    weights = whole.expand(components.weights[..., :n_stored])[0, ...]
    loadings = whole.expand(components.x_loadings[..., :R])[0, ...]
    if whole.dual:
        scores = loadings / problem.root_weights(problem.whole.train)
    else:
        scores = problem.standardised(problem.scaling).times(weights[:, :R])
    signs = xp.concat([_signs(scores), xp.ones_like(components.sigma[0, R:n_stored])])
    scores *= signs[:R]
    y_loadings = components.y_loadings[0, :n_stored, :].mT * signs
    shrunk_y = y_loadings[:, :R] * factors.mT
    x_factors = xp.max(factors, axis=1) if R else signs[:0]
    combined = weights[:, :R] @ (shrunk_y * signs[:R]).mT
    if components.weight_terms is not None and n_stored < 2 * R:
        found = _derived_columns(problem, whole, components, signs, combined)
    else:
        found = _each_to_columns(problem, whole, weights * signs, loadings * signs[:R], combined)
    weights, x_loadings, coefficients = found[0], found[1][:, :R], found[2]
    x_loadings *= xp.astype(x_factors, x_loadings.dtype)
    x_products = whole.loading_products(components, R)[0, ...]
    y_cross = y_loadings[:, :R]
    if components.y_cross is not None:
        y_cross = components.y_cross[0, :R, :].mT * signs[:R]
    unrotated = _Unrotated(
        weights[:, :R], scores, x_loadings, x_factors, shrunk_y, y_cross,
        x_products * signs[:R] * signs[:R, None],
    )  # fmt: skip
    structure = _structure(problem, whole, unrotated, rotation)
    return Solution(coefficients, structure, weights, y_loadings)


@dataclass(frozen=True, eq=False)
class _Unrotated:
    weights: Array
    scores: Array
    x_loadings: Array  # X'T diag(x_factors)
    x_factors: Array
    y_loadings: Array
    y_cross: Array  # Y'T
    x_products: Array  # T'XX'T


def _structure(
    problem: Problem, whole: Factorisation, plain: _Unrotated, rotation: str | np.ndarray | None
) -> Structure:
    xp, R = namespace(plain.scores), plain.scores.shape[1]
    weights, scores, x_loadings = plain.weights, plain.scores, plain.x_loadings
    of_scores = of_loadings = xp.eye(R, dtype=scores.dtype, device=device_of(scores))
    weighted = scores * problem.root_weights(problem.whole.train)
    # The scores' inner products with themselves, and with the unrotated ones.
    overlap = with_plain = weighted.mT @ weighted
    x_products = plain.x_products * plain.x_factors
    if rotation is not None and (R or not isinstance(rotation, str)):
        of_scores = find_rotation(x_loadings, rotation)
        if isinstance(rotation, str):  # a target fixes the signs itself
            of_scores = of_scores * _signs(scores @ of_scores)
        of_loadings = xp.linalg.inv(of_scores).mT
        weights, scores, x_loadings = (
            weights @ of_scores,
            scores @ of_scores,
            x_loadings @ of_loadings,
        )
        with_plain, x_products = overlap @ of_scores, x_products @ of_loadings
        overlap = of_scores.mT @ with_plain
    # ‖A‖² - ‖A - TP'‖² splits over components as P ∘ (2 A'T - P T'T), correlated scores or not.
    y_loadings = plain.y_loadings @ of_loadings
    y_explained = y_loadings * (2 * plain.y_cross @ of_scores - y_loadings @ overlap)
    x_explained = xp.sum(
        x_products * (2 * of_scores - plain.x_factors[:, None] * with_plain), axis=0
    )
    return Structure(
        weights, scores, x_loadings, y_loadings, of_scores,
        x_explained / whole.summary.x_norm[0],
        y_explained / float(problem.weights.sum() - 1),
        _block_shares(problem.rule.blocks, x_loadings),
    )  # fmt: skip


def _block_shares(blocks: np.ndarray | None, x_loadings: Array) -> Array | None:
    if blocks is None:
        return None
    squares = block_membership(blocks, x_loadings) @ (x_loadings * x_loadings)
    return squares * reciprocal_or_zero(namespace(squares).sum(squares, axis=0))


def _derived_columns(
    problem: Problem, whole: Factorisation, components: Components, signs: Array, combined: Array
) -> list[Array]:
    """W, X'T and `combined` in X's columns. W comes from X'T, which halves the product with X."""
    assert components.weight_terms is not None
    xp, count, (y_term, scales) = namespace(signs), signs.shape[0], components.weight_terms
    loadings = whole.expand(components.x_loadings[..., :count])[0, ...] * signs
    loadings, y_term, combined = _each_to_columns(
        problem, whole, loadings, whole.expand(y_term)[0, ...], combined
    )
    y_loadings = xp.astype(components.y_loadings[0, :count, :] * signs[:, None], loadings.dtype)
    scales = xp.astype(scales[0, :count], loadings.dtype)
    return [weights_from(loadings, y_loadings, y_term, scales), loadings, combined]


def _each_to_columns(problem: Problem, whole: Factorisation, *expanded: Array) -> list[Array]:
    """In one pass over X."""
    joined = _to_columns(problem, whole, namespace(expanded[0]).concat(expanded, axis=1))
    return [joined[:, own] for own in column_slices(expanded)]


def _to_columns(problem: Problem, whole: Factorisation, expanded: Array) -> Array:
    if not whole.dual:
        return keep_where(problem.scaling.multiplier[:, None] > 0, expanded)
    weighted = expanded * problem.root_weights(problem.whole.train)
    return problem.standardised(problem.scaling).transpose_times(weighted)


def _signs(scores: Array) -> Array:
    """(R,): the sign of each column's largest entry; of the first, among those tied to rounding."""
    xp = namespace(scores)
    if scores.shape[1] == 0:
        return scores[0, :]
    highest, lowest = xp.max(scores, axis=0), xp.min(scores, axis=0)
    reach, lead = xp.maximum(highest, -lowest) * (1 - 1e-7), highest + lowest
    if bool(xp.any(xp.minimum(highest, -lowest) >= reach)):
        first = xp.argmax(xp.astype(xp.abs(scores) >= reach, xp.int8), axis=0)
        lead = xp.take_along_axis(scores, first[None, :], axis=0)[0, :]
    return 1 - 2 * xp.astype(lead < 0, scores.dtype)
