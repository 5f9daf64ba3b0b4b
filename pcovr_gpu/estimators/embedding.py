"""Correlation connectomes in the space of their matrix logarithms."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin

from pcovr_gpu.backend import (
    Array,
    allocate,
    in_kind,
    is_dask_array,
    is_read_through_host,
    library_of,
    namespace,
    resolve_backend,
    take,
    to_numpy,
    without_mask,
)
from pcovr_gpu.estimators.base import with_defaults_on_class
from pcovr_gpu.estimators.checks import (
    check_columns,
    check_predictors,
    column_names,
    edge_pairs,
    edges_in_names,
    nodes_of_edges,
    orders_with_diagonal,
    parameters,
    warn_of_variances,
    why_not_connectivity,
)
from pcovr_gpu.estimators.embedding_input import (
    are_matrices,
    raise_on_failure,
    sample_of_rows,
    some_diagonals,
)
from pcovr_gpu.estimators.engine import budget_of
from pcovr_gpu.estimators.hints import (
    BackendName,
    ColumnChoice,
    Device,
)
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.solver import matrix_logarithms, slices
from pcovr_gpu.solver.data import storage_bytes

_COPIES = 8  # of a batch of matrices that are held at once
_HOST_BATCH = 1_000_000  # values; more only miss a CPU's cache


@with_defaults_on_class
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
        Whether the values are Fisher z, and not the correlations themselves. Values that plainly
        are not what this says, such as covariances, are refused.
    edge_order : "triu" or "nilearn", default "triu"
        The order of edges whose columns are not named after their nodes: that of
        ``numpy.triu_indices(nodes, 1)``, or that of nilearn, R's ``upper.tri`` and MATLAB's
        ``triu``.
    columns : slice, list or mask, optional
        The columns that hold the edges, by position or name. The others are passed on as they are,
        in their places. By default all columns. Each further connectome needs a step of its own.
    backend : None, "auto", "numpy", "cupy", "torch" or "dpnp", default None
        The library that computes. None computes where X lives. Only "auto" looks for a GPU and
        falls back to the CPU.
    device : str, optional
        The device to compute on, such as "cuda:1".
    max_memory : int or str, optional
        The memory budget, in bytes or as a size such as "2GB". By default most of what is free.

    Examples
    --------
    >>> MatrixLog(0.0, fisher_z=False).fit_transform([[0.5, 0.0, 0.0]]).round(4)
    array([[0.5493, 0.    , 0.    ]])
    """

    n_features_in_: int
    feature_names_in_: NDArray[np.object_]
    columns_: NDArray[np.intp]
    edge_nodes_: NDArray[np.intp]  # (2, edges) if the columns are not in `edge_order`

    def __init__(
        self,
        shrinkage: float = 0.1,
        *,
        fisher_z: bool = True,
        edge_order: Literal["triu", "nilearn"] = "triu",
        columns: ColumnChoice | None = None,
        backend: BackendName | None = None,
        device: Device | None = None,
        max_memory: int | str | None = None,
    ) -> None:
        self.shrinkage = shrinkage
        self.fisher_z = fisher_z
        self.edge_order = edge_order
        self.columns = columns
        self.backend = backend
        self.device = device
        self.max_memory = max_memory

    def fit(self, X: Any, y: Any = None) -> Self:
        """Note the number and the names of the edges.

        Parameters
        ----------
        X : array (N, edges) or (N, nodes, nodes)
            Each subject's correlations, as edges or as a matrix.
        y : None
            Ignored.

        Returns
        -------
        self
            This transformer, which then refuses other edges.
        """
        X = without_mask(X)[: self._rows_to_judge(X)].compute() if is_dask_array(X) else X
        few = sample_of_rows(X, self._rows_to_judge(X)) if are_matrices(X) else X
        edges = self._note_columns(self._as_edges(few))
        return self._fit(edges, self._named_pairs(X), some_diagonals(X))

    def transform(self, X: Any) -> Array:
        """Take the logarithm of each subject's matrix.

        Parameters
        ----------
        X : array (N, edges) or (N, nodes, nodes)
            Each subject's correlations, as edges or as a matrix.

        Returns
        -------
        array (N, edges)
            Where X lives; a Dask array gives one that is computed chunk by chunk. The edges of a
            node that is missing as a whole stay NaN.
        """
        return self._transform(X)

    def _transform(self, X: Any, most_in_memory: float = np.inf) -> Array:
        """Check X and embed it. A NumPy result of more than `most_in_memory` bytes is on disk."""
        fitted = self
        if not hasattr(self, "n_features_in_"):  # it learns nothing, so a fit is only a check
            fitted = MatrixLog.fit(copy.copy(self), X)
        elif not hasattr(self, "feature_names_in_") and (pairs := self._named_pairs(X)) is not None:
            fitted = copy.copy(self)
            fitted.edge_nodes_ = pairs
        if is_dask_array(X):
            return fitted._embed_chunks(without_mask(X))
        if not are_matrices(X):
            given = check_predictors(fitted, X, reset=False)
            return in_kind(fitted._embed(given, most_in_memory=most_in_memory), X)
        few = self._as_edges(sample_of_rows(X, self._rows_to_judge(X)))
        if reason := self._doubt(check_predictors(fitted, few, reset=False), some_diagonals(X)):
            warn_user(reason)
        given = to_numpy(X) if is_read_through_host(X) else library_of(X).detach(X)
        return in_kind(fitted._embed(given, most_in_memory=most_in_memory), X)

    def _embed_chunks(self, X: Any) -> Any:
        """Embed a Dask array lazily. Chunks that split a subject's edges are cut anew first."""
        check_predictors(self, self._as_edges(np.zeros((1, *X.shape[1:]))), reset=False)
        if math.prod(X.numblocks[1:]) > 1:
            n_rows = max(1, math.prod(X.chunksize) // math.prod(X.shape[1:]))
            X = X.rechunk((n_rows, *X.shape[1:]))
        meta = np.zeros((0, 0), np.float32 if np.can_cast(X.dtype, np.float32) else np.float64)
        chunks, axes = (X.chunks[0], (self.n_features_in_,)), [2] if X.ndim == 3 else None
        return X.map_blocks(_embed_chunk, copy.copy(self), chunks=chunks, drop_axis=axes, meta=meta)

    def _note_columns(self, X: Any) -> Array:
        """Check X, record its columns' names and which are edges, and return the checked X."""
        checked = check_predictors(self, X, reset=True)
        self.__dict__.pop("columns_", None)
        if self.columns is not None:
            names = getattr(self, "feature_names_in_", None)
            self.columns_ = check_columns("columns", self.columns, checked.shape[1], names)
            if len(np.unique(self.columns_)) < len(self.columns_):
                parameters.refuse("columns", "distinct", self.columns)
        return checked

    def _edges_in(self, X: Array) -> Array:
        """The columns of X that hold edges."""
        return take(X, self.columns_, axis=1) if hasattr(self, "columns_") else X

    def _with_edges(self, X: Array, edges: Array) -> Array:
        """`X` with `edges` in place of its own."""
        if not hasattr(self, "columns_"):
            return edges
        xp, places = namespace(edges), np.arange(X.shape[1])
        places[self.columns_] = X.shape[1] + np.arange(len(self.columns_))
        return take(xp.concat([xp.astype(X, edges.dtype), edges], axis=1), places, axis=1)

    def _fit(self, X: Array, pairs: np.ndarray | None, diagonals: np.ndarray | None) -> Self:
        """Check that X holds connectivity, and record any unusual order of its edges.

        `pairs` (2, edges) are the nodes of each column, if names or files tell them. `diagonals`
        are those of a few matrices, if X came as matrices.
        """
        self.__dict__.pop("edge_nodes_", None)
        edges = self._edges_in(sample_of_rows(X, 5))
        usual = self._pairs(edges.shape[1])
        if pairs is None and diagonals is None and orders_with_diagonal(edges):
            raise ValueError(
                f"X holds the diagonal of {usual.max()} nodes among its edges, as nilearn's "
                "vectors do by default. Leave it out (discard_diagonal=True), or pass the matrices."
            )
        if pairs is None and diagonals is None and self.edge_order == "nilearn":
            warn_of_variances(edges)
        if reason := self._doubt(X, diagonals):
            raise ValueError(reason)
        if pairs is not None and not np.array_equal(pairs, usual):
            self.edge_nodes_ = pairs
        return self

    def _rows_to_judge(self, X: Array) -> int:
        """How many rows to sample when judging whether X holds correlations."""
        size = min(_HOST_BATCH, budget_of(self.max_memory, resolve_backend(np.empty(0))) // 64)
        return max(1, size // max(1, math.prod(X.shape[1:])))

    def _doubt(self, X: Array, diagonals: np.ndarray | None) -> str | None:
        """Why the values of X do not look as `fisher_z` says, or None if they do."""
        sample = self._edges_in(sample_of_rows(X, self._rows_to_judge(X)))
        return why_not_connectivity(sample, diagonals, fisher_z=self.fisher_z)

    def _named_pairs(self, X: Any) -> np.ndarray | None:
        """The two nodes (2, edges) of each column by its name, or None if they are no edges."""
        names = list(map(str, column_names(X) or ()))
        if names and hasattr(self, "columns_") and len(names) == self.n_features_in_:
            source = "".join(names[self.columns_[0]].partition(": ")[:2])
            names = [names[j] for j in self.columns_]
            if source.endswith(": ") and all(name.startswith(source) for name in names):
                names = [name.removeprefix(source) for name in names]
        edges = edges_in_names(names)
        if edges is not None and not edges.is_triangle:
            raise ValueError(
                "The columns of X are named after their nodes, and hold a diagonal or both "
                "directions of an edge. Keep each edge once."
            )
        return None if edges is None else np.sort([edges.first, edges.second], axis=0)

    def _embed(
        self,
        X: Array,
        ids: Sequence[str] | None = None,
        *,
        most_in_memory: float = np.inf,
        first_row: int = 0,
    ) -> Array:
        """Take the logarithms of checked edges or matrices, a batch of rows at a time.

        A NumPy result of more than `most_in_memory` bytes is on disk. Errors name a row by its
        `ids`, or by its number counted from `first_row`.
        """
        shape = X.shape[0], math.comb(X.shape[1], 2) if are_matrices(X) else X.shape[1]
        first, second = self._pairs(len(getattr(self, "columns_", range(shape[1]))))
        home, backend = resolve_backend(X), resolve_backend(X, self.backend, self.device)
        dtype = home.xp.float32 if storage_bytes(X) == 4 else home.wide
        with home.scope():
            is_mapped = home.name == "numpy" and most_in_memory < np.inf
            out = allocate(shape, dtype, most_in_memory) if is_mapped else home.zeros(shape, dtype)
        size = budget_of(self.max_memory, backend) // (16 * _COPIES)
        size = min(size, _HOST_BATCH) if backend.is_host else size
        for rows in slices(shape[0], size // shape[1]):
            numbers = range(first_row + rows.start, first_row + rows.stop)
            with home.scope():
                block = self._as_edges(X[rows, ...], numbers)
                edges = self._edges_in(block)
            with backend.scope():
                values = backend.asarray(edges)
                values = backend.xp.tanh(values) if self.fisher_z else values
                found = matrix_logarithms(values, first, second, self.shrinkage)
                raise_on_failure(found, self.shrinkage, numbers, ids)
                out[rows, :] = self._with_edges(block, home.asarray(found.edges, out.dtype))
        return out

    def _pairs(self, n_edges: int) -> np.ndarray:
        """The two nodes (2, edges) of each edge. This also checks the parameters."""
        if parameters.number("shrinkage", self.shrinkage, "a number in [0, 1)", most=1) == 1:
            parameters.refuse("shrinkage", "a number in [0, 1)", self.shrinkage)
        parameters.flag("fisher_z", self.fisher_z)
        if (n := nodes_of_edges(n_edges)) is None:
            raise ValueError(
                f"X has {n_edges} columns, which are not all the edges between some number of "
                "nodes. The logarithm needs whole matrices: embed before any edge is dropped, and "
                "name the edges among other predictors with columns=."
            )
        usual = edge_pairs(n, self.edge_order)
        own = getattr(self, "edge_nodes_", usual)
        return own if own.shape == usual.shape else usual

    def _as_edges(self, X: Any, rows: range | None = None) -> Any:
        """X as edges (N, edges), if it holds matrices.

        Their symmetry is checked only if their numbers, `rows`, are given for the message.
        """
        if not are_matrices(X):
            return X
        xp, n = namespace(X), X.shape[1]
        if self.columns is not None:
            raise ValueError("columns picks edges from a table, but X holds matrices.")
        if X.shape[2] != n:
            raise ValueError(f"X has shape {tuple(X.shape)}, not (subjects, nodes, nodes).")
        first, second = self._pairs(math.comb(n, 2))
        flat = xp.reshape(X, (X.shape[0], n * n))
        upper, lower = (take(flat, at, axis=1) for at in (first * n + second, second * n + first))
        uneven = to_numpy(xp.any(xp.abs(upper - lower) > 1e-3, axis=1))
        if rows is not None and uneven.any():
            raise ValueError(
                f"The matrix of row {rows[np.argmax(uneven)]} (counted from 0) is not symmetric, "
                "so it is no correlation matrix."
            )
        return upper

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit, tags.input_tags.allow_nan = False, True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _embed_chunk(chunk: Array, embedding: MatrixLog, block_info: Any = None) -> Array:
    """Embed one chunk of a Dask array. Dask's `block_info` says at which row it starts."""
    return embedding._embed(chunk, first_row=block_info[0]["array-location"][0][0])
