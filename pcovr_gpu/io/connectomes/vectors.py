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

_LEAST_NODES_TO_JUDGE = 20
_CLEARLY_MORE = 2  # real correlations gave 3.5 to 5.4 for the right order, and noise at most 1.5


def named_edges(names: list[str] | None, name: str, options: ReadOptions) -> NamedEdges | None:
    """The nodes of values that are known to be edges, if their `names` give them."""
    found = edges_in_names(names) if names else None
    if found is not None and found.is_triangle and options.match_nodes == "position":
        pairs = np.sort([found.first, found.second], axis=0)
        if not np.array_equal(pairs, edge_pairs(len(found.nodes), options.edge_order)):
            warn_user(
                f"The columns of {name} were taken in {options.edge_order} order, which their "
                "names contradict. A model that was fitted that way is right only for columns in "
                "the order of its own."
            )
    if not names or options.match_nodes == "position":
        return None
    if found is None:
        known = []
        if options.node_labels is not None:
            table = node_table(options, options.nodes or nodes_of_edges(len(names)) or 0)
            known = [each for column in (table.names, *table.other_names) for each in column]
        found = edges_in_names(names, known, are_edges=True)
    if found is not None:
        found = edges_with_absent_nodes(found, options)
    if found is not None and options.nodes not in (None, len(found.nodes)):
        rarest = found.nodes[np.argmin(np.bincount(np.concatenate([found.first, found.second])))]
        raise ValueError(
            f"The column names of {name} join {len(found.nodes)} nodes, such as {rarest!r}, but "
            f"{options.nodes} were expected. To ignore the names, pass --match-nodes position."
        )
    return found


def by_number(names: list[str] | None, name: str, options: ReadOptions) -> np.ndarray | slice:
    """Columns such as V1, V10, V11, V2 were sorted as text, and their numbers put them back."""
    numbers = numbers_in(names) if names else None
    if numbers is None or np.all(np.diff(numbers) > 0):
        return slice(None)
    if options.match_nodes == "position":
        warn_user(f"The columns of {name} are not in the order of their numbers, and were left so.")
        return slice(None)
    return np.argsort(numbers)


def matrix_of_named(values: np.ndarray, edges: NamedEdges) -> np.ndarray:
    """One direction stands for both, and a pair that has no name is NaN."""
    matrix = np.full((len(edges.nodes),) * 2, np.nan, np.result_type(values, np.float32))
    matrix[edges.second, edges.first] = values
    matrix[edges.first, edges.second] = values
    return matrix


def off_diagonal(
    vectors: np.ndarray, name: str, options: ReadOptions
) -> tuple[int, np.ndarray | None] | None:
    """The nodes of `vectors` (subjects, values), and a mask of the edges if the diagonal is there.

    None if no number of nodes fits.
    """
    if (n := nodes_of_edges(vectors.shape[1])) is None or options.nodes not in (None, n, n - 1):
        return None
    shown = orders_with_diagonal(vectors[:5])
    if shown and options.edge_order not in shown:
        raise ValueError(
            f"{name} holds the diagonal of {n - 1} nodes, where {shown[0]} order puts it. Say so "
            f"(--edge-order {shown[0]})."
        )
    if options.nodes == n - 1 or (shown and options.nodes is None):
        return n - 1, edges_among_diagonal(n - 1, options.edge_order)
    if options.edge_order == "nilearn" and options.nodes is None and options.node_labels is None:
        warn_user(
            f"The vectors were taken for the edges of {n} nodes. nilearn keeps the diagonal unless "
            f"told otherwise: if it did, there are {n - 1}. Say which (--nodes)."
        )
    return n, None


def note_of_order(edges: np.ndarray, order: str) -> str:
    """Say which order was assumed for `edges` (subjects, edges). Warn if they speak against it."""
    [other] = set(EDGE_ORDERS) - {order}
    advice = f"For that of {WHO_WRITES[other]}, pass --edge-order {other}."
    n_nodes = nodes_of_edges(edges.shape[1]) or 0
    if n_nodes >= _LEAST_NODES_TO_JUDGE:
        mean = np.nan_to_num(edges[:50], posinf=0, neginf=0).mean(axis=0, dtype=np.float64)
        ours, theirs = (_clustering(mean, n_nodes, each) for each in (order, other))
        if theirs > _CLEARLY_MORE * ours:
            warn_user(
                f"The edges were taken in {order} order, but only in the other order do their "
                f"values form networks, so their names may be wrong. {advice}"
            )
    return f"No names tell the edges' nodes, so the order is that of {WHO_WRITES[order]}. {advice}"


def _clustering(edges: np.ndarray, n_nodes: int, order: str) -> float:
    """The sum of the eigenvalues' fourth powers. Scrambling the edges evens those out."""
    layout = EdgeLayout.of([""] * n_nodes, order=order)
    matrix = np.nan_to_num(layout.to_matrix((edges - edges.mean()) / (edges.std() or 1)))
    return float(np.sum((matrix @ matrix) ** 2))
