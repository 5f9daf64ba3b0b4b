"""Look at the connectomes that `MatrixLog` is given, and say why one has no logarithm."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pcovr_gpu.backend import Array, namespace, to_numpy
from pcovr_gpu.solver import Logarithms


def sample_of_rows(X: Array, n_rows: int) -> np.ndarray:
    """About `n_rows` evenly spread rows of X, in NumPy."""
    return to_numpy(X[:: -(-X.shape[0] // max(1, n_rows)), ...])


def are_matrices(X: Any) -> bool:
    """Whether X holds a matrix for each subject, and not a row of edges."""
    return getattr(X, "ndim", 2) == 3


def some_diagonals(X: Any) -> np.ndarray | None:
    """The diagonals of a few of X's matrices, or None if X holds edges."""
    if not are_matrices(X):
        return None
    return np.diagonal(sample_of_rows(X, 5), axis1=1, axis2=2).astype(np.float64)


def raise_on_failure(
    found: Logarithms, shrinkage: float, rows: range, ids: Sequence[str] | None
) -> None:
    """Raise an error that names the first matrix without a logarithm, and the cause.

    The matrices are the `rows` of X. If there are `ids`, those name the rows.
    """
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
        f"is not positive definite at a shrinkage of {shrinkage:g}. Check fisher_z "
        "(--fisher-z) and the order of the edges. If the matrix was thresholded or is no "
        "plain correlation, raise shrinkage (--shrinkage) or do without the logarithm",
    )
    raise ValueError(f"The matrix of {who} {reasons[kind]}.")
