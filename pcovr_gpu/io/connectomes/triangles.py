"""From a matrix, or a vector of one of its triangles, to edges."""

import numpy as np

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.connectomes.one_subject import SubjectFile
from pcovr_gpu.io.edges import EdgeLayout, nodes_of_edges
from pcovr_gpu.io.options import ReadOptions

_ROUNDING_OF_TEXT = 1.5e-4  # matrices are often written with four decimals
_BY_CHANCE = 1e-6


def asymmetry(matrix: np.ndarray) -> tuple[int, int] | None:
    """The first entry that differs from its mirror image by more than rounding, if any."""
    if np.array_equal(matrix, matrix.T):
        return None
    matrix = np.where(np.isfinite(matrix), matrix, np.nan).astype(np.float64)
    np.fill_diagonal(matrix, 0)
    allowed = _ROUNDING_OF_TEXT * min(1.0, np.nanmax(np.abs(matrix)))
    different = np.argwhere(~np.isclose(matrix, matrix.T, rtol=1e-5, atol=allowed, equal_nan=True))
    return (int(different[0, 0]), int(different[0, 1])) if len(different) else None


def edges_of(subject: SubjectFile, layout: EdgeLayout, asymmetric: str) -> np.ndarray:
    upper, lower = layout.triangles(subject.values)
    if not np.array_equal(upper, lower):
        upper = _one_of_two(subject, upper, lower, asymmetric)
    return np.where(np.isfinite(upper), upper, np.nan)


def _one_of_two(
    subject: SubjectFile, upper: np.ndarray, lower: np.ndarray, asked: str
) -> np.ndarray:
    triangles = {"upper": upper, "lower": lower}
    filled = [name for name, values in triangles.items() if np.any(np.abs(values) > 0)]
    if len(filled) == 1:  # as MRtrix writes them
        if asked in triangles and asked not in filled:
            raise ValueError(
                f"The {asked} triangle of {subject.name} is empty. Leave --asymmetric out, to use "
                f"the {filled[0]} one."
            )
        return triangles[filled[0]]
    if asked == "error" and (at := asymmetry(subject.values)):
        (i, j), matrix = at, subject.values
        raise ValueError(
            f"{subject.name} is not symmetric: row {i + 1}, column {j + 1} holds {matrix[i, j]:g}, "
            f"and its mirror image {matrix[j, i]:g}. Say what to use (--asymmetric): 'average', "
            "'upper' or 'lower'."
        )
    return upper / 2 + lower / 2 if asked == "average" else triangles.get(asked, upper)


def off_diagonal(
    vectors: np.ndarray, name: str, options: ReadOptions
) -> tuple[int, np.ndarray | None] | None:
    """The nodes of `vectors` (subjects, values), and a mask of the edges if the diagonal is there.

    n nodes with their diagonal have as many values as n + 1 without. None if no n fits.
    """
    if (n := nodes_of_edges(vectors.shape[1])) is None or options.nodes not in (None, n, n - 1):
        return None
    masks = {
        "triu": np.not_equal(*np.triu_indices(n - 1)),
        "nilearn": np.not_equal(*np.tril_indices(n - 1)),
    }
    shown = [order for order, mask in masks.items() if _is_diagonal(vectors[:5], mask)]
    if shown and options.edge_order not in shown:
        raise ValueError(
            f"{name} holds the diagonal of {n - 1} nodes, where {shown[0]} order puts it. Say so "
            f"(--edge-order {shown[0]})."
        )
    if options.nodes == n - 1 or (shown and options.nodes is None):
        return n - 1, masks[options.edge_order]
    if options.edge_order == "nilearn" and options.nodes is None and options.node_labels is None:
        warn_user(
            f"The vectors were taken for the edges of {n} nodes. nilearn keeps the diagonal unless "
            f"told otherwise: if it did, there are {n - 1}. Say which (--nodes)."
        )
    return n, None


def _is_diagonal(vectors: np.ndarray, is_edge: np.ndarray) -> bool:
    """Whether one value stands in all those places, and too rarely elsewhere for chance."""
    values = np.nan_to_num(np.asarray(vectors, dtype=np.float64), nan=1e300, posinf=1e300)
    alike = np.isclose(values, values[0, 0], rtol=1e-6, atol=1e-9)
    count = int(np.sum(~is_edge))
    return count > 2 and bool(
        alike[:, ~is_edge].all() and alike[:, is_edge].mean() ** count < _BY_CHANCE
    )
