"""From a subject's vector of edges to its matrix: by the edges' names, or else by their order."""

import numpy as np

from pcovr_gpu.estimators.checks import (
    EDGE_ORDERS,
    WHO_WRITES,
    NamedEdges,
    edge_pairs,
    edges_among_diagonal,
    edges_in_names,
    nodes_of_edges,
    numbers_in,
    orders_with_diagonal,
)
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.connectomes.absent_nodes import edges_with_absent_nodes
from pcovr_gpu.io.edges import EdgeLayout
from pcovr_gpu.io.nodes import node_table
from pcovr_gpu.io.options import ReadOptions

_MIN_NODES_TO_JUDGE = 20  # With fewer nodes, the values do not show the order of the edges.
# The other order is suspected if its `_clustering` is this many times as large. On real
# correlations the right order gave a ratio of 3.5 to 5.4, and noise gave at most 1.5.
_SUSPICIOUS_CLUSTERING_RATIO = 2


def named_edges(names: list[str] | None, name: str, options: ReadOptions) -> NamedEdges | None:
    """Find the two nodes of each edge in the columns' `names`, or return None if they give none.

    `name` is the file's, for messages. With ``match_nodes="position"`` the result is always None.
    """
    edges = edges_in_names(names) if names else None
    if edges is not None and edges.is_triangle and options.match_nodes == "position":
        pairs = np.sort([edges.first, edges.second], axis=0)
        if not np.array_equal(pairs, edge_pairs(len(edges.nodes), options.edge_order)):
            warn_user(
                f"The columns of {name} were taken in {options.edge_order} order, which their "
                "names contradict. A model that was fitted that way is right only for columns in "
                "the order of its own."
            )
    if not names or options.match_nodes == "position":
        return None
    if edges is None:
        atlas_names = []
        if options.node_labels is not None:
            table = node_table(options, options.nodes or nodes_of_edges(len(names)) or 0)
            atlas_names = [
                label for column in (table.names, *table.other_names) for label in column
            ]
        edges = edges_in_names(names, atlas_names, are_edges=True)
    if edges is not None:
        edges = edges_with_absent_nodes(edges, options)
    if edges is not None and options.nodes not in (None, len(edges.nodes)):
        rarest = edges.nodes[np.argmin(np.bincount(np.concatenate([edges.first, edges.second])))]
        raise ValueError(
            f"The column names of {name} join {len(edges.nodes)} nodes, such as {rarest!r}, but "
            f"{options.nodes} were expected. To ignore the names, pass --match-nodes position."
        )
    return edges


def by_number(names: list[str] | None, name: str, options: ReadOptions) -> np.ndarray | slice:
    """Return an index that puts numbered columns in the order of their numbers.

    This repairs columns that were sorted as text, such as V1, V10, V11, V2.
    """
    numbers = numbers_in(names) if names else None
    if numbers is None or np.all(np.diff(numbers) > 0):
        return slice(None)
    if options.match_nodes == "position":
        warn_user(f"The columns of {name} are not in the order of their numbers, and were left so.")
        return slice(None)
    return np.argsort(numbers)


def matrix_of_named(values: np.ndarray, edges: NamedEdges) -> np.ndarray:
    """Arrange the values of named edges, of shape (edges,), as a matrix (nodes, nodes).

    One direction stands for both, and a pair that has no name is NaN.
    """
    matrix = np.full((len(edges.nodes),) * 2, np.nan, np.result_type(values, np.float32))
    matrix[edges.second, edges.first] = values
    matrix[edges.first, edges.second] = values
    return matrix


def off_diagonal(
    vectors: np.ndarray, name: str, options: ReadOptions
) -> tuple[int, np.ndarray | None] | None:
    """Work out how many nodes flattened triangles have, and whether they include the diagonal.

    `vectors` has shape (subjects, values). Returns the number of nodes, with a mask of the values
    that are edges if the diagonal is included and otherwise None. The whole result is None if no
    number of nodes fits.
    """
    if (n := nodes_of_edges(vectors.shape[1])) is None or options.nodes not in (None, n, n - 1):
        return None
    diagonal_orders = orders_with_diagonal(vectors[:5])
    if diagonal_orders and options.edge_order not in diagonal_orders:
        raise ValueError(
            f"{name} holds the diagonal of {n - 1} nodes, where {diagonal_orders[0]} order puts "
            f"it. Say so (--edge-order {diagonal_orders[0]})."
        )
    if options.nodes == n - 1 or (diagonal_orders and options.nodes is None):
        return n - 1, edges_among_diagonal(n - 1, options.edge_order)
    if options.edge_order == "nilearn" and options.nodes is None and options.node_labels is None:
        warn_user(
            f"The vectors were taken for the edges of {n} nodes. nilearn keeps the diagonal unless "
            f"told otherwise: if it did, there are {n - 1}. Say which (--nodes)."
        )
    return n, None


def note_of_order(edges: np.ndarray, order: str) -> str:
    """Say which order was assumed for `edges` (subjects, edges), and warn if it seems wrong."""
    [other] = set(EDGE_ORDERS) - {order}
    advice = f"For that of {WHO_WRITES[other]}, pass --edge-order {other}."
    n_nodes = nodes_of_edges(edges.shape[1]) or 0
    if n_nodes >= _MIN_NODES_TO_JUDGE:
        mean = np.nan_to_num(edges[:50], posinf=0, neginf=0).mean(axis=0, dtype=np.float64)
        in_assumed_order, in_other_order = (
            _clustering(mean, n_nodes, candidate) for candidate in (order, other)
        )
        if in_other_order > _SUSPICIOUS_CLUSTERING_RATIO * in_assumed_order:
            warn_user(
                f"The edges were taken in {order} order, but only in the other order do their "
                f"values form networks, so their names may be wrong. {advice}"
            )
    return f"No names tell the edges' nodes, so the order is that of {WHO_WRITES[order]}. {advice}"


def _clustering(edges: np.ndarray, n_nodes: int, order: str) -> float:
    """Measure how strongly edges form networks when they are read in a given order.

    The measure is the sum of the fourth powers of the eigenvalues of the standardised matrix.
    Scrambling the edges evens out the eigenvalues, which lowers it.
    """
    layout = EdgeLayout.of([""] * n_nodes, order=order)
    matrix = np.nan_to_num(layout.to_matrix((edges - edges.mean()) / (edges.std() or 1)))
    return float(np.sum((matrix @ matrix) ** 2))
