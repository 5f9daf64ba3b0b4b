"""From a matrix's two triangles to edges."""

import numpy as np

from pcovr_gpu.io.connectomes.one_subject import SubjectFile
from pcovr_gpu.io.edges import EdgeLayout

_ROUNDING_OF_TEXT = 1.5e-4  # Matrices are often written with four decimals.


def asymmetry(matrix: np.ndarray) -> tuple[int, int] | None:
    """Find the first (row, column) that differs from its mirror image by more than rounding.

    Returns None if the matrix is symmetric.
    """
    if np.array_equal(matrix, matrix.T):
        return None
    matrix = np.where(np.isfinite(matrix), matrix, np.nan).astype(np.float64)
    np.fill_diagonal(matrix, 0)
    allowed = _ROUNDING_OF_TEXT * min(1.0, np.nanmax(np.abs(matrix)))
    different = np.argwhere(~np.isclose(matrix, matrix.T, rtol=1e-5, atol=allowed, equal_nan=True))
    return (int(different[0, 0]), int(different[0, 1])) if len(different) else None


def advice_on_series(values: np.ndarray) -> str:
    """Return a hint for an array that is no square matrix, or "" if there is none to give.

    The hint says that the array may be an edge list or time series. A matrix with a few rows too
    many or too few is neither.
    """
    if values.ndim != 2 or values.dtype == object or min(values.shape) < 3:
        return ""
    k = min(values.shape)
    is_matrix = any(asymmetry(corner) is None for corner in (values[:k, :k], values[-k:, -k:]))
    is_list = not np.any(values[:, :2] % 1 > 0) and values.shape[1] <= 4 < len(values)
    if is_list:
        return (
            " If it is an edge list, keep two nodes and a weight in each line, and each edge once."
        )
    is_series = not is_matrix and values.shape[0] != values.shape[1]
    return " If it holds time series, say so (--timeseries)." if is_series else ""


def edges_of(subject: SubjectFile, layout: EdgeLayout, asymmetric: str) -> np.ndarray:
    """Take the vector of edges from a subject's matrix, with NaN for values that are not finite."""
    upper, lower = layout.triangles(subject.values)
    if not np.array_equal(upper, lower):
        upper = _reconcile_triangles(subject, upper, lower, asymmetric)
    return np.where(np.isfinite(upper), upper, np.nan)


def _reconcile_triangles(
    subject: SubjectFile, upper: np.ndarray, lower: np.ndarray, asymmetric: str
) -> np.ndarray:
    """Make one vector of edges from two triangles that differ, as the option `asymmetric` says."""
    triangles = {"upper": upper, "lower": lower}
    filled = [name for name, values in triangles.items() if np.any(np.abs(values) > 0)]
    if len(filled) == 1:  # MRtrix, for one, fills only one triangle.
        if asymmetric in triangles and asymmetric not in filled:
            raise ValueError(
                f"The {asymmetric} triangle of {subject.name} is empty. Leave --asymmetric out, to "
                f"use the {filled[0]} one."
            )
        return triangles[filled[0]]
    if asymmetric == "error" and (position := asymmetry(subject.values)):
        (i, j), matrix = position, subject.values
        raise ValueError(
            f"{subject.name} is not symmetric: row {i + 1}, column {j + 1} holds {matrix[i, j]:g}, "
            f"and its mirror image {matrix[j, i]:g}. Say what to use (--asymmetric): 'average', "
            "'upper' or 'lower'."
        )
    return upper / 2 + lower / 2 if asymmetric == "average" else triangles.get(asymmetric, upper)
