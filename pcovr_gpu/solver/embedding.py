"""The matrix logarithm of correlation matrices that are stored as edges."""

from dataclasses import dataclass

import numpy as np

from pcovr_gpu.backend import Array, eigh_descending, namespace, take
from pcovr_gpu.solver.primitives import eps_of, keep_where

_RANGE_TOLERANCE = 1e-4  # a correlation that was written with few decimals may exceed 1 by this
_MIN_EIGENVALUE = 1e-10  # a matrix with an eigenvalue this small counts as not positive definite


@dataclass(frozen=True, eq=False)
class Logarithms:
    """The logarithms of B correlation matrices, and three flags for the flaws of each.

    An edge is the entry for one pair of variables, or "nodes". The edges of a matrix mean nothing
    if one of its flags is set.
    """

    edges: Array  # (B, edges) the off-diagonal entries of each logarithm
    out_of_range: Array  # (B,) whether a value lies outside [-1, 1]
    has_holes: Array  # (B,) whether an edge is NaN although both its nodes have other edges
    not_definite: Array  # (B,) whether the shrunk matrix is not positive definite


def matrix_logarithms(
    correlations: Array, first: np.ndarray, second: np.ndarray, shrinkage: float
) -> Logarithms:
    """Compute log((1 - shrinkage) R + shrinkage I) for B correlation matrices R, stored as edges.

    `correlations` is (B, edges), and edge k joins the nodes ``first[k]`` and ``second[k]``. A node
    whose edges are all NaN is left out, and its edges stay NaN.
    """
    xp, n_nodes = namespace(correlations), int(second.max()) + 1
    edge_of_cell = np.full((n_nodes, n_nodes), len(first))
    edge_of_cell[first, second] = edge_of_cell[second, first] = np.arange(len(first))

    def as_matrices(edges: Array) -> Array:
        """Arrange edges (B, edges) as symmetric matrices, with 1 (or True) on the diagonal."""
        padded = xp.concat([edges, xp.ones_like(edges[:, :1])], axis=1)
        return xp.reshape(take(padded, edge_of_cell.ravel(), axis=1), (-1, n_nodes, n_nodes))

    missing = xp.isnan(correlations)
    is_absent_node = xp.all(as_matrices(missing), axis=-1)
    touches_absent_node = take(is_absent_node, first, axis=1) | take(is_absent_node, second, axis=1)
    in_range = xp.abs(correlations) <= 1 + _RANGE_TOLERANCE
    values, vectors = eigh_descending(
        as_matrices((1 - shrinkage) * keep_where(in_range, correlations))
    )
    min_eigenvalue = max(_MIN_EIGENVALUE, n_nodes * eps_of(values))
    logs = xp.log(xp.maximum(values, xp.full_like(values, min_eigenvalue)))
    log_cells = xp.reshape((vectors * logs[:, None, :]) @ vectors.mT, (-1, n_nodes * n_nodes))
    # A node without any correlation keeps exact zeros, which rounding would turn into a predictor.
    n_nonzero = xp.count_nonzero(as_matrices(keep_where(in_range, correlations)), axis=-1)
    is_isolated = n_nonzero == 1  # only the diagonal
    touches_isolated_node = take(is_isolated, first, axis=1) | take(is_isolated, second, axis=1)
    return Logarithms(
        xp.where(
            missing | touches_isolated_node,
            correlations,
            take(log_cells, first * n_nodes + second, axis=1),
        ),
        out_of_range=xp.any(~in_range & ~missing, axis=1),
        has_holes=xp.any(missing & ~touches_absent_node, axis=1),
        not_definite=values[:, -1] <= min_eigenvalue,
    )
