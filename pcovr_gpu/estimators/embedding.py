"""Correlation connectomes in the space of their matrix logarithms."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin

from pcovr_gpu.backend import Array, in_kind, namespace, resolve_backend, take, to_numpy
from pcovr_gpu.estimators.base import with_init
from pcovr_gpu.estimators.checks import check_predictors, parameters
from pcovr_gpu.estimators.engine import budget_of
from pcovr_gpu.solver import Logarithms, matrix_logarithms
from pcovr_gpu.solver.data import Matrix, storage_bytes

_COPIES = 8  # of a batch of matrices that are held at once
_HOST_BATCH = 1_000_000  # values; more only miss a CPU's cache


@with_init
class MatrixLog(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Replace each subject's correlations by the matrix logarithm of their matrix.

    It takes edges (N, edges) or matrices (N, nodes, nodes), and gives edges. It learns nothing and
    uses one subject at a time, so it cannot leak between folds. The idea is that of log-Euclidean
    and tangent-space connectivity (Dadi et al. 2019; Pervaiz et al. 2020).

    Parameters
    ----------
    shrinkage : float in [0, 1), default 0.1
        The logarithm is of (1 - shrinkage) R + shrinkage I.
    fisher_z : bool, default True
        Whether the values are Fisher z, and not the correlations themselves.
    edge_order : "triu" or "nilearn", default "triu"
        The order of the edges: that of ``numpy.triu_indices(nodes, 1)``, or nilearn's.
    $place $max_memory

    Examples
    --------
    >>> MatrixLog(0.0, fisher_z=False).fit_transform([[0.5, 0.0, 0.0]]).round(4)
    array([[0.5493, 0.    , 0.    ]])
    """

    shrinkage: float = 0.1
    _: KW_ONLY
    fisher_z: bool = True
    edge_order: str = "triu"
    backend: str | None = None
    device: Any = None
    max_memory: int | str | None = None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Note the number and the names of the edges.

        Parameters
        ----------
        $connectomes
        y : None
            Ignored.

        Returns
        -------
        self
            This transformer, which then refuses other edges.
        """
        self._pairs(check_predictors(self, self._as_edges(X), reset=True).shape[1])
        return self

    def transform(self, X: Any) -> Array:
        """Take the logarithm of each subject's matrix.

        Parameters
        ----------
        $connectomes

        Returns
        -------
        array (N, edges)
            Where X lives. The edges of a node that is missing as a whole stay NaN.
        """
        return in_kind(self._embed(check_predictors(self, self._as_edges(X), reset=False)), X)

    def _embed(self, X: Array, ids: Sequence[str] | None = None, out: Array = None) -> Array:
        first, second = self._pairs(X.shape[1])
        home, backend = resolve_backend(X), resolve_backend(X, self.backend, self.device)
        if out is None:
            with home.scope():
                out = home.zeros(X.shape, home.xp.float32 if storage_bytes(X) == 4 else home.wide)
        size = budget_of(self.max_memory, backend) // (16 * _COPIES)
        size = max(X.shape[1], min(size, _HOST_BATCH) if backend.is_host else size)
        with backend.scope():
            for rows, block in Matrix(X, backend, size).row_blocks():
                values = backend.asarray(block)
                values = backend.xp.tanh(values) if self.fisher_z else values
                found = matrix_logarithms(values, first, second, self.shrinkage)
                self._raise_on_failure(found, range(rows.start, rows.stop), ids)
                out[rows, :] = home.asarray(found.edges, out.dtype)
        return out

    def _pairs(self, n_edges: int) -> tuple[np.ndarray, np.ndarray]:
        if parameters.number("shrinkage", self.shrinkage, "a number in [0, 1)", most=1) == 1:
            parameters.refuse("shrinkage", "a number in [0, 1)", self.shrinkage)
        parameters.flag("fisher_z", self.fisher_z)
        order = parameters.one_of("edge_order", self.edge_order, ("triu", "nilearn"))
        n = round((1 + math.sqrt(1 + 8 * n_edges)) / 2)
        if math.comb(n, 2) != n_edges:
            raise ValueError(
                f"X has {n_edges} columns, which are not all the edges between some number of "
                "nodes. The logarithm needs whole matrices: embed before any edge is dropped."
            )
        first, second = np.triu_indices(n, 1) if order == "triu" else np.tril_indices(n, -1)[::-1]
        return first, second

    def _as_edges(self, X: Any) -> Any:
        if getattr(X, "ndim", 2) != 3:
            return X
        xp, n = namespace(X), X.shape[1]
        if X.shape[2] != n:
            raise ValueError(f"X has shape {tuple(X.shape)}, not (subjects, nodes, nodes).")
        first, second = self._pairs(math.comb(n, 2))
        flat = xp.reshape(X, (X.shape[0], n * n))
        upper, lower = (take(flat, at, axis=1) for at in (first * n + second, second * n + first))
        uneven = to_numpy(xp.any(xp.abs(upper - lower) > 1e-3, axis=1))
        if uneven.any():
            raise ValueError(
                f"The matrix of row {int(np.argmax(uneven))} (counted from 0) is not symmetric, so "
                "it is no correlation matrix."
            )
        return upper

    def _raise_on_failure(self, found: Logarithms, rows: range, ids: Sequence[str] | None) -> None:
        checks = [found.out_of_range, found.has_holes, found.not_definite]
        failed = to_numpy(namespace(found.edges).stack(checks))
        if not failed.any():
            return
        kind, row = np.argwhere(failed)[0]
        who = f"row {rows[row]} (counted from 0)" if ids is None else ids[rows[row]]
        reasons = (
            "has values beyond ±1, so it is no correlation matrix. If they are Fisher z, set "
            "fisher_z (--fisher-z). Covariances and streamline counts cannot be embedded",
            "lacks single edges. Only nodes that are missing as a whole can be left out: fill "
            "those edges in, or leave this subject out",
            f"is not positive definite at a shrinkage of {self.shrinkage:g}. Check fisher_z "
            "(--fisher-z) and the order of the edges. If the matrix was thresholded or is no "
            "plain correlation, raise shrinkage (--shrinkage) or do without the logarithm",
        )
        raise ValueError(f"The matrix of {who} {reasons[kind]}.")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit, tags.input_tags.allow_nan = False, True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def embed_rows(
    embedding: MatrixLog, X: Array, ids: Sequence[str] | None = None, out: Array = None
) -> Array:
    """Embed checked edges, into `out` if given. Errors name the rows by their `ids`, if given."""
    return embedding._embed(X, ids, out)
