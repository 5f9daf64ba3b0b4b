"""Look at the connectomes that `MatrixLog` is given, and say why one has no logarithm."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pcovr_gpu.backend import Array, namespace, to_numpy
from pcovr_gpu.solver import Logarithms
from pcovr_gpu.solver.data import is_float16

ROWS_TO_FIND_DIAGONAL = 5  # The diagonal is alike in all subjects, so a few rows show it.


def sample_of_rows(X: Array, n_rows: int) -> np.ndarray:
    """Return at most `n_rows` evenly spread rows of X, as a NumPy array that is not float16."""
    step = math.ceil(X.shape[0] / max(1, n_rows))
    sample = to_numpy(X[::step, ...])
    return sample.astype(np.float32) if is_float16(sample) else sample


def are_matrices(X: Any) -> bool:
    """Whether X holds a matrix for each subject, and not a row of edges."""
    return getattr(X, "ndim", 2) == 3


def some_diagonals(X: Any) -> np.ndarray | None:
    """Return the diagonals (matrices, nodes) of a few of X's matrices, or None if X holds edges."""
    if not are_matrices(X):
        return None
    matrices = sample_of_rows(X, ROWS_TO_FIND_DIAGONAL)
    return np.diagonal(matrices, axis1=1, axis2=2).astype(np.float64)


def raise_on_failure(
    logarithms: Logarithms, shrinkage: float, rows: range, ids: Sequence[str] | None
) -> None:
    """Raise an error that names the first matrix without a logarithm, and the cause.

    The matrices are the `rows` of X. If there are `ids`, those name the rows.
    """
    flaws = [logarithms.out_of_range, logarithms.has_holes, logarithms.not_definite]
    has_flaw = to_numpy(namespace(logarithms.edges).stack(flaws))  # (flaws, matrices)
    if not has_flaw.any():
        return
    flaw, row = np.argwhere(has_flaw)[0]
    row_name = f"row {rows[row]} (counted from 0)" if ids is None else ids[rows[row]]
    reasons = (  # These are in the order of `flaws`.
        "has values beyond ±1, so it is no correlation matrix. If they are Fisher z, set "
        "fisher_z (--fisher-z). Covariances and streamline counts cannot be embedded",
        "lacks single edges. Only nodes that are missing as a whole can be left out: fill "
        "those edges in, or leave this subject out",
        f"is not positive definite at a shrinkage of {shrinkage:g}. Check fisher_z "
        "(--fisher-z) and the order of the edges. If the matrix was thresholded or is no "
        "plain correlation, raise shrinkage (--shrinkage) or do without the logarithm",
    )
    raise ValueError(f"The matrix of {row_name} {reasons[flaw]}.")
