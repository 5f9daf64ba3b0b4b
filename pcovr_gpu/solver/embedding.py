"""The matrix logarithm of correlation matrices that are stored as edges."""

from dataclasses import dataclass

import numpy as np

from pcovr_gpu.backend import Array, eigh_descending, namespace, take
from pcovr_gpu.solver.primitives import eps_of, keep_where

_ROUNDING = 1e-4  # of correlations that were written with few decimals
_LEAST_EIGENVALUE = 1e-10


@dataclass(frozen=True, eq=False)
class Logarithms:
    """For B matrices. Where a check fails, the edges mean nothing."""

    edges: Array  # (B, edges)
    out_of_range: Array  # (B,) whether a value is no correlation
    has_holes: Array  # (B,) whether edges are missing that belong to no wholly missing node
    not_definite: Array  # (B,)


def matrix_logarithms(
    correlations: Array, first: np.ndarray, second: np.ndarray, shrinkage: float
) -> Logarithms:
    """The off-diagonal of log((1 - shrinkage) R + shrinkage I), for the edges (B, edges) of R.

    Edge k joins the nodes ``first[k]`` and ``second[k]``. A node whose edges are all NaN is left
    out, so they stay NaN.
    """
    xp, n = namespace(correlations), int(second.max()) + 1
    places = np.full((n, n), len(first))
    places[first, second] = places[second, first] = np.arange(len(first))

    def as_matrices(edges: Array) -> Array:
        padded = xp.concat([edges, xp.ones_like(edges[:, :1])], axis=1)
        return xp.reshape(take(padded, places.ravel(), axis=1), (-1, n, n))

    missing = xp.isnan(correlations)
    absent = xp.all(as_matrices(missing), axis=-1)
    explained = take(absent, first, axis=1) | take(absent, second, axis=1)
    usable = xp.abs(correlations) <= 1 + _ROUNDING
    values, vectors = eigh_descending(
        as_matrices((1 - shrinkage) * keep_where(usable, correlations))
    )
    least = max(_LEAST_EIGENVALUE, n * eps_of(values))
    logs = xp.log(xp.maximum(values, xp.full_like(values, least)))
    flat = xp.reshape((vectors * logs[:, None, :]) @ vectors.mT, (-1, n * n))
    # A node without any correlation keeps exact zeros, which rounding would turn into a predictor.
    alone = xp.count_nonzero(as_matrices(keep_where(usable, correlations)), axis=-1) == 1
    is_zero = take(alone, first, axis=1) | take(alone, second, axis=1)
    return Logarithms(
        xp.where(missing | is_zero, correlations, take(flat, first * n + second, axis=1)),
        out_of_range=xp.any(~usable & ~missing, axis=1),
        has_holes=xp.any(missing & ~explained, axis=1),
        not_definite=values[:, -1] <= least,
    )
