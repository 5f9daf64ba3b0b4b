"""Record which two nodes (brain regions) each edge of a connectome joins."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import (
    NamedEdges,
    column_names,
    edge_pairs,
    edges_in_names,
    in_order_of,
    label_of,
    labelled_as_pandas,
    match_names,
    numbers_in,
    parameters,
)
from pcovr_gpu.exceptions import warn_user


@dataclass(frozen=True, eq=False)
class EdgeLayout:
    """The pair of nodes that each edge joins: edge k joins the nodes ``first[k] < second[k]``.

    `EdgeLayout.of` makes the layout of all pairs of nodes.

    Parameters
    ----------
    nodes : list of str
        The name of each node, in the order of a matrix's rows.
    networks : list of str or None
        The network of each node, or None if the networks are unknown.
    first : ndarray of int, of shape (edges,)
        The position in `nodes` of each edge's earlier node.
    second : ndarray of int, of shape (edges,)
        The position in `nodes` of each edge's later node.
    coordinates : array of shape (nodes, 3), optional
        Each node's x, y and z in MNI millimetres. Only a glass brain needs the coordinates.
    file_labels : list of str, optional
        What the subjects' files call each node, where a node table or an edge list was read.

    Examples
    --------
    >>> layout = EdgeLayout.of(["V1", "V2", "M1"], ["Visual", "Visual", "Motor"])
    >>> layout.names
    ['V1 -- V2', 'V1 -- M1', 'V2 -- M1']
    >>> layout.network_pairs
    ['Visual -- Visual', 'Visual -- Motor', 'Visual -- Motor']
    """

    nodes: list[str]
    networks: list[str] | None
    first: np.ndarray
    second: np.ndarray
    coordinates: np.ndarray | None = None
    file_labels: list[str] | None = None

    @classmethod
    def of(
        cls,
        nodes: Sequence[str],
        networks: Sequence[str] | None = None,
        order: str = "triu",
        coordinates: Any = None,
    ) -> "EdgeLayout":
        """Make the layout of all pairs of nodes.

        Networks or coordinates in a dict, a series or a frame with the nodes' names as its index
        are joined to the nodes by name.

        Parameters
        ----------
        nodes : list of str
            The name of each node, in the order of a matrix's rows.
        networks : list of str, optional
            The network of each node. By default the networks are taken from names such as
            Schaefer's ``7Networks_LH_Vis_1``, if most nodes have such a name.
        order : {"triu", "nilearn"}, default "triu"
            The order of the edges. "triu" walks the upper triangle by rows, as
            ``numpy.triu_indices(nodes, 1)`` does, and "nilearn" walks the lower triangle by rows.
        coordinates : array of shape (nodes, 3), optional
            Each node's x, y and z in MNI millimetres. Only a glass brain needs the coordinates.

        Returns
        -------
        EdgeLayout
            The n (n - 1) / 2 edges of n nodes. A name that several nodes share gets each node's
            number added.
        """
        nodes = parameters.on_host(labelled_as_pandas(nodes))
        index, nodes = getattr(nodes, "index", None), list(map(label_of, nodes))
        networks = _in_node_order(networks, nodes, index, "networks")
        networks = [] if networks is None else ["Other" if pd.isna(n) else n for n in networks]
        if networks and len(networks) != len(nodes):
            raise ValueError(f"There are {len(networks)} networks for {len(nodes)} nodes.")
        xyz = _checked_coordinates(
            _in_node_order(coordinates, nodes, index, "coordinates"), len(nodes)
        )
        first, second = edge_pairs(len(nodes), order, "order")
        return cls(
            _distinct_names(nodes), networks or _networks_from_names(nodes), first, second, xyz
        )

    @property
    def names(self) -> list[str]:
        """The name of each edge, as ``node -- node``."""
        pairs = zip(self.first.tolist(), self.second.tolist(), strict=True)
        return [f"{self.nodes[i]} -- {self.nodes[j]}" for i, j in pairs]

    @property
    def network_pairs(self) -> list[str] | None:
        """The two networks of each edge, as ``network -- network``, or None without networks.

        The network that appears first among the nodes is named first.
        """
        if self.networks is None:
            return None
        names = list(dict.fromkeys(self.networks))
        ends = np.array(list(map(names.index, self.networks)))[[self.first, self.second]]
        return [f"{names[a]} -- {names[b]}" for a, b in np.sort(ends, axis=0).T.tolist()]

    def triangles(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take the edges from both triangles of one matrix.

        Parameters
        ----------
        matrix : ndarray of shape (nodes, nodes)
            A connectivity matrix, which need not be symmetric. A frame is joined by its names.

        Returns
        -------
        upper : ndarray of shape (edges,)
            The value of each edge above the diagonal.
        lower : ndarray of shape (edges,)
            The value of each edge below the diagonal.
        """
        upper, lower = self._flat_positions
        matrix = labelled_as_pandas(matrix)
        if isinstance(matrix, pd.DataFrame):
            rows = in_order_of(matrix, self.nodes, "The matrix's rows")
            matrix = in_order_of(rows.T, self.nodes, "The matrix's columns").T.to_numpy()
        matrix = to_numpy(matrix)
        return matrix.take(upper), matrix.take(lower)

    @cached_property
    def _flat_positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each edge is in a flattened matrix: above the diagonal, and below it."""
        n = len(self.nodes)
        return self.first * n + self.second, self.second * n + self.first

    def select(self, kept: np.ndarray) -> "EdgeLayout":
        """Make a layout of only some edges.

        Parameters
        ----------
        kept : ndarray of bool or int
            A mask of shape (edges,), or the positions of the edges to keep.

        Returns
        -------
        EdgeLayout
            A new layout with those edges and all the nodes.
        """
        kept = labelled_as_pandas(kept)
        if isinstance(kept, pd.Series) and kept.dtype == bool:
            kept = values_of_edges(kept, self) == 1
        kept = parameters.on_host(kept)
        return replace(self, first=self.first[kept], second=self.second[kept])

    def to_matrix(self, values: np.ndarray) -> np.ndarray:
        """Arrange values of the edges as symmetric matrices.

        Parameters
        ----------
        values : array-like of shape (..., edges)
            A number for each edge, with any leading axes, such as subjects or outcomes. A series,
            or a frame with a column for each edge, is joined by the edges' names.

        Returns
        -------
        ndarray of shape (..., nodes, nodes)
            The matrices, with NaN on the diagonal and at any pair that the layout lacks.
        """
        values = values_of_edges(values, self)
        matrix = np.full((*values.shape[:-1], len(self.nodes), len(self.nodes)), np.nan)
        matrix[..., self.first, self.second] = matrix[..., self.second, self.first] = values
        return matrix


def values_of_edges(values: Any, layout: EdgeLayout) -> np.ndarray:
    """Return values as an array of shape (..., edges), in the order of a layout's edges.

    Values that are labelled with edges may come in any order, and an edge that they lack gets NaN.
    """
    values = pd.Series(values) if isinstance(values, Mapping) else labelled_as_pandas(values)
    labels = (
        values.axes[-1] if isinstance(values, pd.Series | pd.DataFrame) else column_names(values)
    )
    array = to_numpy(values)
    if labels is not None and (positions := edge_places(list(labels), layout)) is not None:
        ordered = np.full((*array.shape[:-1], len(layout.first)), np.nan)
        ordered[..., positions] = array
        return ordered
    if array.ndim and array.shape[-1] != len(layout.first):
        raise ValueError(
            f"values must hold one number for each of the {len(layout.first)} edges; got shape "
            f"{array.shape}."
        )
    return array


def edge_places(labels: list[Any], layout: EdgeLayout) -> np.ndarray | None:
    """Find the position in a layout of the edge that each label names.

    A label is a pair of nodes, or a name such as ``V1 -- V2``. Returns None if the labels name no
    edges.
    """
    if all(isinstance(label, tuple) and len(label) == 2 for label in labels):
        edges: NamedEdges | None = NamedEdges.of([(label_of(a), label_of(b)) for a, b in labels])
    elif (names := list(map(label_of, labels))) == layout.names:
        return np.arange(len(names))
    else:
        edges = edges_in_names(names, layout.nodes, are_edges=True)
    if edges is None:
        _warn_unless_counting(list(map(label_of, labels)))
        return None
    n, nodes = len(layout.nodes), _node_positions(edges.nodes, layout)
    edge_of_pair = np.full((n + 1, n + 1), -1)  # An unknown node is -1: the last row or column.
    edge_of_pair[layout.first, layout.second] = edge_of_pair[layout.second, layout.first] = (
        np.arange(len(layout.first))
    )
    positions = edge_of_pair[nodes[edges.first], nodes[edges.second]]
    is_wrong = (positions < 0) | pd.Index(positions).duplicated()
    if is_wrong.any():
        raise ValueError(
            f"The value for {labels[np.argmax(is_wrong)]!r} is of no edge of the layout, or of one "
            f"that has another. The layout's edges are such as {layout.names[0]!r}."
        )
    return np.asarray(positions)


def _node_positions(nodes: list[str], layout: EdgeLayout) -> np.ndarray:
    """Find the position of each named node in a layout, with -1 where that fails.

    The names may be those of the layout or those of the subjects' files, or they may count the
    layout's nodes from 0 or 1.
    """
    attempts = (match_names(nodes, names) for names in (layout.nodes, layout.file_labels or []))
    positions = max(attempts, key=lambda attempt: np.sum(attempt >= 0))
    numbers = numbers_in(nodes)
    is_count = numbers is not None and np.ptp(numbers) + 1 == len(nodes) == len(layout.nodes)
    if numbers is not None and is_count and numbers.min() <= 1 and np.all(positions < 0):
        return np.asarray(numbers - numbers.min())
    # The labels may spell one node in two ways, so the names left over are tried one at a time.
    for i in np.flatnonzero(positions < 0).tolist():
        position = match_names([nodes[i]], layout.nodes)[0]
        if position < 0:
            break
        positions[i] = position
    return positions


def _warn_unless_counting(labels: list[str]) -> None:
    """Warn that these labels name no edges, unless they are numbers in rising order."""
    numbers = numbers_in(labels)
    if numbers is None or np.any(np.diff(numbers) < 0):
        warn_user(
            f"The values' labels, {labels[:3]}, name no edges and do not count them in order. The "
            "values were taken as they stand: if they were sorted, put them back."
        )


def _in_node_order(values: Any, nodes: list[str], index: Any, what: str) -> Any:
    """Put values that belong to nodes, such as their networks, in the order of the nodes.

    If the nodes came as a series, `index` is its index, and values with the same index are aligned
    by it. Other labelled values are joined by name. `what` names the values in messages.
    """
    values = labelled_as_pandas(values)
    values_index = getattr(values, "index", None)
    if isinstance(index, pd.Index) and isinstance(values_index, pd.Index):
        if index.equals(values_index):
            return values
        if (
            values_index.is_unique
            and index.isin(values_index).all()
            and len(values_index) == len(index)
        ):
            return values.loc[index]
    return in_order_of(parameters.on_host(values), nodes, what)


def _checked_coordinates(coordinates: Any, n_nodes: int) -> np.ndarray | None:
    """Convert the user's coordinates to an array of shape (nodes, 3), or pass on None."""
    if coordinates is None:
        return None
    if (
        isinstance(coordinates, pd.DataFrame)
        and min(axes := match_names(list("xyz"), list(map(str, coordinates)))) >= 0
    ):
        coordinates = coordinates.iloc[:, axes]
    xyz = np.asarray(
        coordinates.tolist() if isinstance(coordinates, pd.Series) else coordinates, float
    )
    if xyz.shape != (n_nodes, 3):
        raise ValueError(f"coordinates must have shape ({n_nodes}, 3); got {xyz.shape}.")
    return xyz


def _distinct_names(nodes: Sequence[str]) -> list[str]:
    """Add the node's number to each name that is repeated, as names are in some atlases."""
    counts = Counter(nodes)
    return [name if counts[name] == 1 else f"{name} ({i + 1})" for i, name in enumerate(nodes)]


def _networks_from_names(nodes: Sequence[str]) -> list[str] | None:
    """Take the networks from names such as ``7Networks_LH_Vis_1``, or None if most have none."""
    matches = [re.match(r"(?:\d+Networks_)?[LR]H_([A-Za-z]+)_", name) for name in nodes]
    networks = [match[1] if match else "Other" for match in matches]
    return networks if networks.count("Other") < len(nodes) / 2 else None
