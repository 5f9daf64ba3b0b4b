"""Which pair of nodes each predictor is."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from pcovr_gpu.io.table import name_key
from pcovr_gpu.io.text import read_grid

_NAME_COLUMNS = ("name", "node", "label", "region", "roi", "parcel")


@dataclass(frozen=True, eq=False)
class EdgeLayout:
    """Edge k joins the nodes ``first[k] < second[k]``."""

    nodes: list[str]
    networks: list[str] | None
    first: np.ndarray
    second: np.ndarray

    @classmethod
    def of(
        cls, nodes: Sequence[str], networks: Sequence[str] | None = None, order: str = "triu"
    ) -> "EdgeLayout":
        """All pairs of `nodes`. nilearn walks the lower triangle by rows, and NumPy the upper."""
        n = len(nodes)
        first, second = np.triu_indices(n, 1) if order == "triu" else np.tril_indices(n, -1)[::-1]
        return cls(
            _distinct(nodes), list(networks) if networks else _named_networks(nodes), first, second
        )

    @property
    def names(self) -> list[str]:
        pairs = zip(self.first.tolist(), self.second.tolist(), strict=True)
        return [f"{self.nodes[i]} -- {self.nodes[j]}" for i, j in pairs]

    def triangles(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The edges as the upper and as the lower triangle of `matrix` hold them."""
        upper, lower = self._flat_positions
        return matrix.take(upper), matrix.take(lower)

    @cached_property
    def _flat_positions(self) -> tuple[np.ndarray, np.ndarray]:
        n = len(self.nodes)
        return self.first * n + self.second, self.second * n + self.first

    def select(self, kept: np.ndarray) -> "EdgeLayout":
        return EdgeLayout(self.nodes, self.networks, self.first[kept], self.second[kept])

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


def read_node_labels(
    path: Path, n_nodes: int, encoding: str | None
) -> tuple[list[str], list[str] | None]:
    """Names and networks, from a line a node or from columns `name` and `network`."""
    rows = read_grid(path, encoding).rows
    if len(rows) == 1:
        rows = [[cell] for cell in rows[0]]
    if len(rows) > n_nodes + 1 and set(map(name_key, rows[-n_nodes - 1])) & set(_NAME_COLUMNS):
        rows = rows[-n_nodes - 1 :]  # without the title
    if len(rows) not in (n_nodes, n_nodes + 1):
        raise ValueError(f"{path} has {len(rows)} lines, but the matrices have {n_nodes} nodes.")
    header = [name_key(cell) for cell in rows[0]] if len(rows) > n_nodes else []
    rows = rows[-n_nodes:]
    width = min(map(len, rows))
    texts = [j for j in range(width) if not all(row[j].isdigit() for row in rows)] or [0]
    name = next((header.index(n) for n in _NAME_COLUMNS if n in header), None)
    if header and name is None and width == 1:
        raise ValueError(
            f"{path} has one line more than the {n_nodes} nodes. If it is a header, call it 'name'."
        )
    network = next((j for j, title in enumerate(header[:width]) if "network" in title), None)
    if not header and len(texts) == 2:
        network = texts[1]
    names = [row[texts[0] if name is None else name] for row in rows]
    return names, None if network is None else [row[network] for row in rows]


def _distinct(nodes: Sequence[str]) -> list[str]:
    """Atlases repeat names, so a repeated one gets its node's number."""
    counts = Counter(nodes)
    return [name if counts[name] == 1 else f"{name} ({i + 1})" for i, name in enumerate(nodes)]


def _named_networks(nodes: Sequence[str]) -> list[str] | None:
    """The networks in names such as Schaefer's ``7Networks_LH_Vis_1``."""
    found = [re.match(r"(?:\d+Networks_)?[LR]H_([A-Za-z]+)_", name) for name in nodes]
    networks = [match[1] if match else "Other" for match in found]
    return networks if networks.count("Other") < len(nodes) / 2 else None
