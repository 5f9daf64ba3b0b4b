"""Correlation connectomes in the space of their matrix logarithms.

A connectome is a subject's matrix of correlations between "nodes", such as brain regions. Its
"edges" are the values in one triangle. To "embed" it is to take its logarithm.
"""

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
    copied_to_host,
    edge_pairs,
    edges_in_names,
    nodes_of_edges,
    orders_with_diagonal,
    parameters,
    warn_of_variances,
    why_not_connectivity,
)
from pcovr_gpu.estimators.embedding_input import (
    ROWS_TO_FIND_DIAGONAL,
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
from pcovr_gpu.solver.data import fits_float32, is_float16

_BYTES_PER_EDGE = 16  # In a full matrix of float64, each edge stands twice.
_BATCH_COPIES = 8  # Taking the logarithms holds this many copies of a batch of matrices at once.
_MAX_CPU_BATCH_VALUES = 1_000_000  # A larger batch would only miss a CPU's cache.
_BYTES_PER_SAMPLED_VALUE = 64  # This leaves room for eight float64 copies of a sample of rows.
_SYMMETRY_TOLERANCE = 1e-3  # The two halves of a matrix may differ by rounding, as in text files.


@with_defaults_on_class
class MatrixLog(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Replace each subject's correlations by the matrix logarithm of their matrix.

    It takes edges (N, edges) or matrices (N, nodes, nodes), and gives edges. Each subject is
    transformed alone, so no information can leak from held-out subjects to training ones. The idea
    is that of log-Euclidean and tangent-space connectivity (Dadi et al. 2019; Pervaiz et al. 2020).

    Parameters
    ----------
    shrinkage : float in [0, 1), default 0.1
        How far each correlation matrix R is pulled toward the identity I, so that it has a
        logarithm. The matrix becomes (1 - shrinkage) R + shrinkage I.
    fisher_z : bool, default True
        Whether the values are Fisher z, and not the correlations themselves. Values that are
        plainly of another kind, such as covariances, are refused.
    edge_order : "triu" or "nilearn", default "triu"
        The order of edges whose columns are not named after their nodes: that of
        ``numpy.triu_indices(nodes, 1)``, or that of nilearn, R's ``upper.tri`` and MATLAB's
        ``triu``.
    columns : slice, list or mask, optional
        The columns that hold the edges, by position or name. The others are passed on as they are,
        in their places. By default all columns. If X holds several connectomes, give each its own
        `MatrixLog` in the pipeline.
    backend : None, "auto", "numpy", "cupy", "torch" or "dpnp", default None
        The array library that computes. None takes the one that X belongs to, on X's device. Only
        "auto" looks for a GPU and falls back to the CPU.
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
    columns_: NDArray[np.intp]  # The positions of the edges in X. Set only if `columns` is given.
    # The two nodes (2, edges) of each edge. Set only if the edges are not in `edge_order`.
    edge_nodes_: NDArray[np.intp]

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
            This transformer. From now on it refuses data that have other edges.
        """
        if is_dask_array(X):
            X = without_mask(X)[: self._n_rows_to_sample(X)].compute()
        sample = sample_of_rows(X, self._n_rows_to_sample(X)) if are_matrices(X) else X
        edges = self._record_columns(self._as_edges(sample))
        return self._fit(edges, self._pairs_from_names(X), some_diagonals(X))

    def transform(self, X: Any) -> Array:
        """Take the logarithm of each subject's matrix.

        Parameters
        ----------
        X : array (N, edges) or (N, nodes, nodes)
            Each subject's correlations, as edges or as a matrix.

        Returns
        -------
        array (N, edges)
            The transformed edges, in X's array type and on its device. If all edges of a node are
            missing, they stay NaN. An X of float16 gives float32.
        """
        return self._transform(X)

    def _transform(self, X: Any, max_bytes_in_memory: float = np.inf) -> Array:
        """Check X and take its matrix logarithms.

        A NumPy result larger than `max_bytes_in_memory` is kept in a temporary file.
        """
        fitted = self
        if not hasattr(self, "n_features_in_"):  # Unfitted use is allowed: a fit only checks X.
            fitted = MatrixLog.fit(copy.copy(self), X)
        elif not hasattr(self, "feature_names_in_"):
            # The fit saw no names, but those of these columns may tell the order of the edges.
            pairs = self._pairs_from_names(X)
            if pairs is not None:
                fitted = copy.copy(self)
                fitted.edge_nodes_ = pairs
        if is_dask_array(X):
            return fitted._embed_chunks(without_mask(X))
        if not are_matrices(X):
            edges = check_predictors(fitted, X, reset=False)
            return in_kind(fitted._embed(edges, max_bytes_in_memory=max_bytes_in_memory), X)
        sample = self._as_edges(sample_of_rows(X, self._n_rows_to_sample(X)))
        sample = check_predictors(fitted, sample, reset=False)
        if reason := self._why_values_look_wrong(sample, some_diagonals(X)):
            warn_user(reason)
        matrices = copied_to_host(X, "X") if is_read_through_host(X) else library_of(X).detach(X)
        return in_kind(fitted._embed(matrices, max_bytes_in_memory=max_bytes_in_memory), X)

    def _embed_chunks(self, X: Any) -> Any:
        """Embed a Dask array lazily. Chunks that split a subject's edges are cut anew first."""
        check_predictors(self, self._as_edges(np.zeros((1, *X.shape[1:]))), reset=False)
        if math.prod(X.numblocks[1:]) > 1:
            n_rows = max(1, math.prod(X.chunksize) // math.prod(X.shape[1:]))
            X = X.rechunk((n_rows, *X.shape[1:]))
        dtype = np.float32 if np.can_cast(X.dtype, np.float32) else np.float64
        return X.map_blocks(
            _embed_chunk,
            copy.copy(self),
            chunks=(X.chunks[0], (self.n_features_in_,)),
            drop_axis=[2] if X.ndim == 3 else None,  # A matrix becomes a row of edges.
            meta=np.zeros((0, 0), dtype),
        )

    def _record_columns(self, X: Any) -> Array:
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
        """Return X with its edge columns replaced by `edges`, and its other columns unchanged."""
        if not hasattr(self, "columns_"):
            return edges
        # Not every library can assign to a list of columns, so append the edges and then pick.
        xp, picked_columns = namespace(edges), np.arange(X.shape[1])
        picked_columns[self.columns_] = X.shape[1] + np.arange(len(self.columns_))
        side_by_side = xp.concat([xp.astype(X, edges.dtype), edges], axis=1)
        return take(side_by_side, picked_columns, axis=1)

    def _fit(self, X: Array, pairs: np.ndarray | None, diagonals: np.ndarray | None) -> Self:
        """Check that X holds connectivity, and record any unusual order of its edges.

        `pairs` (2, edges) are the nodes of each column, if names or files tell them. `diagonals`
        holds the diagonals of a few subjects' matrices, if X came as matrices.
        """
        self.__dict__.pop("edge_nodes_", None)
        edges = self._edges_in(sample_of_rows(X, ROWS_TO_FIND_DIAGONAL))
        default_pairs = self._node_pairs(edges.shape[1])
        if pairs is None and diagonals is None and orders_with_diagonal(edges):
            raise ValueError(
                f"X holds the diagonal of {default_pairs.max()} nodes among its edges, as "
                "nilearn's vectors do by default. Leave it out (discard_diagonal=True), or pass "
                "the matrices."
            )
        if pairs is None and diagonals is None and self.edge_order == "nilearn":
            warn_of_variances(edges)
        if reason := self._why_values_look_wrong(X, diagonals):
            raise ValueError(reason)
        if pairs is not None and not np.array_equal(pairs, default_pairs):
            self.edge_nodes_ = pairs
        return self

    def _n_rows_to_sample(self, X: Array) -> int:
        """How many rows to sample when judging whether X holds correlations."""
        budget = budget_of(self.max_memory, resolve_backend(np.empty(0)))
        n_values = min(_MAX_CPU_BATCH_VALUES, budget // _BYTES_PER_SAMPLED_VALUE)
        return max(1, n_values // max(1, math.prod(X.shape[1:])))

    def _why_values_look_wrong(self, X: Array, diagonals: np.ndarray | None) -> str | None:
        """Why the values of X do not look as `fisher_z` says, or None if they do."""
        sample = self._edges_in(sample_of_rows(X, self._n_rows_to_sample(X)))
        return why_not_connectivity(sample, diagonals, fisher_z=self.fisher_z)

    def _pairs_from_names(self, X: Any) -> np.ndarray | None:
        """Read the two nodes (2, edges) of each edge from X's column names, or return None."""
        names = list(map(str, column_names(X) or ()))
        if names and hasattr(self, "columns_") and len(names) == self.n_features_in_:
            # Among several sources of predictors, names start with the source's, as in "rest: ".
            prefix = "".join(names[self.columns_[0]].partition(": ")[:2])
            names = [names[j] for j in self.columns_]
            if prefix.endswith(": ") and all(name.startswith(prefix) for name in names):
                names = [name.removeprefix(prefix) for name in names]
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
        max_bytes_in_memory: float = np.inf,
        first_row: int = 0,
    ) -> Array:
        """Take the logarithms of checked edges or matrices, a batch of rows at a time.

        A NumPy result larger than `max_bytes_in_memory` is kept in a temporary file. Errors name a
        row by its `ids`, or by its number counted from `first_row`.
        """
        n_rows = X.shape[0]
        n_columns = math.comb(X.shape[1], 2) if are_matrices(X) else X.shape[1]
        n_edges = len(self.columns_) if hasattr(self, "columns_") else n_columns
        first_nodes, second_nodes = self._node_pairs(n_edges)
        # X and the result stay on `x_backend`. Only a batch at a time goes to `compute_backend`.
        x_backend = resolve_backend(X)
        compute_backend = resolve_backend(X, self.backend, self.device)
        dtype = x_backend.xp.float32 if fits_float32(X) else x_backend.wide
        with x_backend.scope():
            if x_backend.name == "numpy" and max_bytes_in_memory < np.inf:
                result = allocate((n_rows, n_columns), dtype, max_bytes_in_memory)
            else:
                result = x_backend.zeros((n_rows, n_columns), dtype)
        budget = budget_of(self.max_memory, compute_backend)
        values_per_batch = budget // (_BYTES_PER_EDGE * _BATCH_COPIES)
        if compute_backend.is_host:
            values_per_batch = min(values_per_batch, _MAX_CPU_BATCH_VALUES)
        for rows in slices(n_rows, values_per_batch // n_columns):
            row_numbers = range(first_row + rows.start, first_row + rows.stop)
            with x_backend.scope():
                batch = self._as_edges(X[rows, ...], row_numbers)
                edges = self._edges_in(batch)
            with compute_backend.scope():
                correlations = compute_backend.asarray(edges)
                if self.fisher_z:
                    correlations = compute_backend.xp.tanh(correlations)
                logarithms = matrix_logarithms(
                    correlations, first_nodes, second_nodes, self.shrinkage
                )
                raise_on_failure(logarithms, self.shrinkage, row_numbers, ids)
                log_edges = x_backend.asarray(logarithms.edges, result.dtype)
                result[rows, :] = self._with_edges(batch, log_edges)
        return result

    def _node_pairs(self, n_edges: int) -> np.ndarray:
        """Return the two nodes (2, edges) of each edge. This also checks the parameters."""
        if parameters.number("shrinkage", self.shrinkage, "a number in [0, 1)", most=1) == 1:
            parameters.refuse("shrinkage", "a number in [0, 1)", self.shrinkage)
        parameters.flag("fisher_z", self.fisher_z)
        if (n_nodes := nodes_of_edges(n_edges)) is None:
            raise ValueError(
                f"X has {n_edges} columns, which are not all the edges between some number of "
                "nodes. The logarithm needs whole matrices: embed before any edge is dropped, and "
                "name the edges among other predictors with columns=."
            )
        default_pairs = edge_pairs(n_nodes, self.edge_order)
        fitted_pairs = getattr(self, "edge_nodes_", default_pairs)
        return fitted_pairs if fitted_pairs.shape == default_pairs.shape else default_pairs

    def _as_edges(self, X: Any, row_numbers: range | None = None) -> Any:
        """Turn matrices (N, nodes, nodes) into edges (N, edges). Any other X is returned as it is.

        Symmetry is checked only if the matrices' `row_numbers` are given, for the error message.
        """
        if not are_matrices(X):
            return X
        xp, n_nodes = namespace(X), X.shape[1]
        if self.columns is not None:
            raise ValueError("columns picks edges from a table, but X holds matrices.")
        if X.shape[2] != n_nodes:
            raise ValueError(f"X has shape {tuple(X.shape)}, not (subjects, nodes, nodes).")
        first_nodes, second_nodes = self._node_pairs(math.comb(n_nodes, 2))
        flat = xp.reshape(X, (X.shape[0], n_nodes * n_nodes))
        if is_float16(flat):  # The difference of the two triangles must not be rounded.
            flat = xp.astype(flat, xp.float32)
        upper = take(flat, first_nodes * n_nodes + second_nodes, axis=1)
        lower = take(flat, second_nodes * n_nodes + first_nodes, axis=1)
        is_asymmetric = to_numpy(xp.any(xp.abs(upper - lower) > _SYMMETRY_TOLERANCE, axis=1))
        if row_numbers is not None and is_asymmetric.any():
            raise ValueError(
                f"The matrix of row {row_numbers[np.argmax(is_asymmetric)]} (counted from 0) is "
                "not symmetric, so it is no correlation matrix."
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
