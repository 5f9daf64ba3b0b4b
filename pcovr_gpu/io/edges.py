"""Which pair of nodes each predictor is."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class EdgeLayout:
    """The pair of nodes that each edge joins: edge k joins the nodes ``first[k] < second[k]``.

    `EdgeLayout.of` makes the layout of all pairs of nodes.

    Parameters
    ----------
    $io_nodes
    networks : list of str or None
        The network of each node, or None if the networks are unknown.
    first : ndarray of int, of shape (edges,)
        The position in `nodes` of each edge's earlier node.
    second : ndarray of int, of shape (edges,)
        The position in `nodes` of each edge's later node.
    $io_coordinates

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

    @classmethod
    def of(
        cls,
        nodes: Sequence[str],
        networks: Sequence[str] | None = None,
        order: str = "triu",
        coordinates: Any = None,
    ) -> "EdgeLayout":
        """Make the layout of all pairs of nodes.

        Parameters
        ----------
        $io_nodes
        networks : list of str, optional
            The network of each node. By default the networks are taken from names such as
            Schaefer's ``7Networks_LH_Vis_1``, if most nodes have such a name.
        order : {"triu", "nilearn"}, default "triu"
            The order of the edges. "triu" walks the upper triangle by rows, as
            ``numpy.triu_indices(nodes, 1)`` does, and "nilearn" walks the lower triangle by rows.
        $io_coordinates

        Returns
        -------
        EdgeLayout
            The n (n - 1) / 2 edges of n nodes. A name that several nodes share gets each node's
            number added.
        """
        n = len(nodes)
        first, second = np.triu_indices(n, 1) if order == "triu" else np.tril_indices(n, -1)[::-1]
        coordinates = None if coordinates is None else np.asarray(coordinates, float)
        if coordinates is not None and coordinates.shape != (n, 3):
            raise ValueError(f"coordinates must have shape ({n}, 3); got {coordinates.shape}.")
        networks = list(networks) if networks else _named_networks(nodes)
        return cls(_distinct(nodes), networks, first, second, coordinates)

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
            A connectivity matrix, which need not be symmetric.

        Returns
        -------
        upper : ndarray of shape (edges,)
            The value of each edge above the diagonal.
        lower : ndarray of shape (edges,)
            The value of each edge below the diagonal.
        """
        upper, lower = self._flat_positions
        return matrix.take(upper), matrix.take(lower)

    @cached_property
    def _flat_positions(self) -> tuple[np.ndarray, np.ndarray]:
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
        return replace(self, first=self.first[kept], second=self.second[kept])

    def to_matrix(self, values: np.ndarray) -> np.ndarray:
        """Arrange values of the edges as symmetric matrices.

        Parameters
        ----------
        values : array-like of shape (..., edges)
            A number for each edge, with any leading axes, such as subjects or outcomes.

        Returns
        -------
        ndarray of shape (..., nodes, nodes)
            The matrices, with NaN on the diagonal and at any pair that the layout lacks.
        """
        values = np.asarray(values)
        matrix = np.full((*values.shape[:-1], len(self.nodes), len(self.nodes)), np.nan)
        matrix[..., self.first, self.second] = matrix[..., self.second, self.first] = values
        return matrix


def nodes_of_edges(n_edges: int) -> int | None:
    """The n with n (n - 1) / 2 = `n_edges`, if there is one."""
    n = round((1 + (1 + 8 * n_edges) ** 0.5) / 2)
    return n if n * (n - 1) // 2 == n_edges else None


def _distinct(nodes: Sequence[str]) -> list[str]:
    """Atlases repeat names, so a repeated one gets its node's number."""
    counts = Counter(nodes)
    return [name if counts[name] == 1 else f"{name} ({i + 1})" for i, name in enumerate(nodes)]


def _named_networks(nodes: Sequence[str]) -> list[str] | None:
    """The networks in names such as Schaefer's ``7Networks_LH_Vis_1``."""
    found = [re.match(r"(?:\d+Networks_)?[LR]H_([A-Za-z]+)_", name) for name in nodes]
    networks = [match[1] if match else "Other" for match in found]
    return networks if networks.count("Other") < len(nodes) / 2 else None
