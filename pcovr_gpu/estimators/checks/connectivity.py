"""The order of a matrix's edges, and whether their values are correlations or Fisher z.

A subject's connectivity is a symmetric matrix. Its rows are "nodes", such as brain regions, and the
values in one triangle are its "edges". The Fisher z of a correlation r is arctanh(r).
"""

import math

import numpy as np

from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.exceptions import warn_user

EDGE_ORDERS = ("triu", "nilearn")
# The programs that write edges in each order, for messages.
WHO_WRITES = {
    "triu": "NumPy's triu_indices, SciPy's squareform, R's lower.tri and MATLAB's tril",
    "nilearn": "nilearn, NumPy's tril_indices, R's upper.tri and MATLAB's triu",
}
# Rounding can take a correlation slightly above 1.
LARGEST_CORRELATION = 1.0001

# A vector is taken to hold a diagonal if its equal values are less likely than this by chance.
_MAX_CHANCE_OF_DIAGONAL = 1e-6
# With fewer nodes, edges look like variances too often by chance.
_MIN_NODES_TO_SEE_VARIANCES = 5
# The range of arctanh for a diagonal of ones that was clipped or rounded to just below 1.
_MIN_Z_OF_ONE = 6.0
_MAX_Z_OF_ONE = 19.1
# This Fisher z is a correlation of 0.9993. Edges are not z if more than a small share exceed it.
_LARGEST_Z = 4.0
_MAX_SHARE_ABOVE_LARGEST_Z = 0.01
# Edges look like correlations if this many lie near 1 and none beyond it.
_NEAR_ONE = 0.9
_MIN_EDGES_NEAR_ONE = 20
# A diagonal counts as ones if it is this close to 1.
_UNIT_DIAGONAL_TOLERANCE = 0.02
# A diagonal counts as one constant if its range is at most this share of its largest value.
_CONSTANT_DIAGONAL_TOLERANCE = 0.05


def edge_pairs(n_nodes: int, order: str, name: str = "edge_order") -> np.ndarray:
    """Return the earlier and the later node (2, edges) of each edge, in this `order` of edges."""
    if parameters.one_of(name, order, EDGE_ORDERS) == "triu":
        return np.array(np.triu_indices(n_nodes, 1))
    return np.array(np.tril_indices(n_nodes, -1)[::-1])


def nodes_of_edges(n_edges: int) -> int | None:
    """Return the number n of nodes that have n (n - 1) / 2 = `n_edges` edges, if there is one."""
    n = round((1 + math.sqrt(1 + 8 * n_edges)) / 2)
    return n if math.comb(n, 2) == n_edges else None


def edges_among_diagonal(n_nodes: int, order: str) -> np.ndarray:
    """Mark the edges in a vector that holds a matrix's triangle together with its diagonal."""
    indices = np.triu_indices if order == "triu" else np.tril_indices
    return np.asarray(np.not_equal(*indices(n_nodes)))


def _nodes_with_diagonal(n_values: int) -> int:
    """Return the number of nodes whose triangle and diagonal have `n_values` values, or else -1.

    n nodes with their diagonal have as many values as n + 1 nodes without it.
    """
    n_nodes = nodes_of_edges(n_values)
    return -1 if n_nodes is None else n_nodes - 1


def orders_with_diagonal(vectors: np.ndarray) -> list[str]:
    """List the edge orders in which a few `vectors` (subjects, values) seem to hold a diagonal.

    A diagonal shows as one value that stands in all its places, and too rarely elsewhere for that
    to be chance. In either order, the first value would belong to the diagonal.
    """
    n = _nodes_with_diagonal(vectors.shape[1])
    # A huge stand-in lets a diagonal of NaN or infinity compare as equal.
    values = np.nan_to_num(np.asarray(vectors, dtype=np.float64), nan=1e300, posinf=1e300)
    is_like_first = np.isclose(values, values[0, 0], rtol=1e-6, atol=1e-9)
    if values[0, 0] > _MIN_Z_OF_ONE and np.mean(np.abs(values) < _LARGEST_Z) > 0.5:
        # Rounding makes the Fisher z of 1 sometimes large and sometimes infinite.
        is_like_first = values > _MIN_Z_OF_ONE
    if n <= 2:
        return []
    orders = []
    for order in EDGE_ORDERS:
        is_edge = edges_among_diagonal(n, order)
        if not is_like_first[:, ~is_edge].all():
            continue
        if is_like_first[:, is_edge].mean() ** n < _MAX_CHANCE_OF_DIAGONAL:
            orders.append(order)
    return orders


def warn_of_variances(vectors: np.ndarray) -> None:
    """Warn if `vectors` (subjects, values) look like nilearn's covariances with their diagonal.

    nilearn stores each variance divided by √2, and no covariance can exceed the product of its two
    nodes' SDs. The test looks for that bound. It is no proof: a vector without a diagonal has the
    edges between neighbouring nodes in the variances' places, and those edges may be as large.
    """
    n = _nodes_with_diagonal(vectors.shape[1])
    if n < _MIN_NODES_TO_SEE_VARIANCES:
        return
    is_edge = edges_among_diagonal(n, "nilearn")
    first, second = edge_pairs(n, "nilearn")
    variances = math.sqrt(2) * vectors[:, ~is_edge]
    bounds = variances[:, first] * variances[:, second]
    are_largest = np.median(variances) > 2 * np.median(np.abs(vectors[:, is_edge]))
    if are_largest and np.all(variances > 0) and np.all(vectors[:, is_edge] ** 2 <= bounds):
        warn_user(
            f"X was taken for the edges of {n + 1} nodes, but looks like covariances of {n} with "
            "their diagonal. The logarithm needs correlations without it (discard_diagonal=True)."
        )


def has_unit_diagonal(diagonals: np.ndarray | None) -> bool:
    """Whether the matrices' `diagonals` (subjects, nodes) are ones, as those of correlations."""
    diagonal = _informative_diagonal(diagonals)
    return diagonal.size > 0 and bool(np.allclose(diagonal, 1, atol=_UNIT_DIAGONAL_TOLERANCE))


def why_not_connectivity(
    edges: np.ndarray, diagonals: np.ndarray | None, *, fisher_z: bool
) -> str | None:
    """Give the reason why `edges` (subjects, edges) are not correlations, or None if they may be.

    With `fisher_z`, the edges should be the Fisher z of correlations. `diagonals` (subjects, nodes)
    is None unless the edges came as matrices. A mere doubt gives a warning, and returns None.
    """
    sizes = np.abs(edges[np.isfinite(edges)])
    diagonal = _informative_diagonal(diagonals)
    is_bounded = sizes.size > 0 and sizes.max() <= LARGEST_CORRELATION
    remedy = "Divide each by the SDs of its two nodes, or do without the logarithm."
    has_variances = diagonal.size > 0 and not has_unit_diagonal(diagonals)
    if has_variances and fisher_z:
        # Programs fill the diagonal of z with any large constant, which is no sign of variances.
        varies = np.ptp(diagonal) > _CONSTANT_DIAGONAL_TOLERANCE * diagonal.max()
        has_variances = diagonal.max() < 1 or varies
    if has_variances:
        return (
            f"The matrices' diagonals run from {diagonal.min():.3g} to {diagonal.max():.3g}, as "
            f"those of covariances do. The logarithm needs correlations. {remedy}"
        )
    if not fisher_z:
        return None
    if sizes.size and np.mean(sizes > _LARGEST_Z) > _MAX_SHARE_ABOVE_LARGEST_Z:
        return (
            f"Edges reach {sizes.max():.3g}, which is far too large for Fisher z. Streamline "
            f"counts and covariances cannot be embedded. {remedy}"
        )
    if is_bounded and has_unit_diagonal(diagonals):
        return (
            "The matrices have ones on the diagonal and no edge beyond ±1, so they hold "
            "correlations and not Fisher z. Set fisher_z=False (--no-fisher-z). If they do hold "
            "z, set their diagonal to 0."
        )
    if is_bounded and np.sum(sizes > _NEAR_ONE) >= _MIN_EDGES_NEAR_ONE:
        warn_user(
            "Many edges lie just below 1 and none beyond, as correlations do, but they were taken "
            "for Fisher z. If they are correlations, set fisher_z=False (--no-fisher-z)."
        )
    return None


def _informative_diagonal(diagonals: np.ndarray | None) -> np.ndarray:
    """Flatten `diagonals`, without the blanks, zeros and near infinities that programs fill in."""
    values = np.zeros(0) if diagonals is None else diagonals[np.isfinite(diagonals)]
    values = values[values != 0]
    is_z_of_one = np.all((values > _MIN_Z_OF_ONE) & (values < _MAX_Z_OF_ONE))
    return values[:0] if is_z_of_one else values
