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
    """Edge k joins the nodes ``first[k] < second[k]``."""

    nodes: list[str]
    networks: list[str] | None
    first: np.ndarray
    second: np.ndarray
    coordinates: np.ndarray | None = None  # (nodes, 3) in MNI millimetres

    @classmethod
    def of(
        cls,
        nodes: Sequence[str],
        networks: Sequence[str] | None = None,
        order: str = "triu",
        coordinates: Any = None,
    ) -> "EdgeLayout":
        """All pairs of `nodes`. nilearn walks the lower triangle by rows, and NumPy the upper."""
        n = len(nodes)
        first, second = np.triu_indices(n, 1) if order == "triu" else np.tril_indices(n, -1)[::-1]
        if coordinates is not None and (coordinates := np.asarray(coordinates, float)).shape != (
            n,
            3,
        ):
            raise ValueError(f"coordinates must have shape ({n}, 3); got {coordinates.shape}.")
        networks = list(networks) if networks else _named_networks(nodes)
        return cls(_distinct(nodes), networks, first, second, coordinates)

    @property
    def names(self) -> list[str]:
        pairs = zip(self.first.tolist(), self.second.tolist(), strict=True)
        return [f"{self.nodes[i]} -- {self.nodes[j]}" for i, j in pairs]

    @property
    def network_pairs(self) -> list[str] | None:
        """The two networks of each edge, in the order in which the networks first appear."""
        if self.networks is None:
            return None
        names = list(dict.fromkeys(self.networks))
        ends = np.array(list(map(names.index, self.networks)))[[self.first, self.second]]
        return [f"{names[a]} -- {names[b]}" for a, b in np.sort(ends, axis=0).T.tolist()]

    def triangles(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The edges as the upper and as the lower triangle of `matrix` hold them."""
        upper, lower = self._flat_positions
        return matrix.take(upper), matrix.take(lower)

    @cached_property
    def _flat_positions(self) -> tuple[np.ndarray, np.ndarray]:
        n = len(self.nodes)
        return self.first * n + self.second, self.second * n + self.first

    def select(self, kept: np.ndarray) -> "EdgeLayout":
        return replace(self, first=self.first[kept], second=self.second[kept])

    def to_matrix(self, values: np.ndarray) -> np.ndarray:
        """Symmetric matrices (..., nodes, nodes) of `values` (..., edges), NaN elsewhere."""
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
