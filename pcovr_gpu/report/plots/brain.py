"""The strongest edges, drawn between their nodes. Each plot draws on `ax` or on new axes."""

from importlib.util import find_spec
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from pcovr_gpu.io import EdgeLayout, values_of_edges
from pcovr_gpu.report.plots.style import DARK, DIVERGING, axes_or_new, plain

TOP_EDGES = 40
_GAP = 0.01  # of the circle, between networks
_MOST_NODE_LABELS = 40


def one_for_each_edge(values: Any, layout: EdgeLayout) -> np.ndarray:
    """(edges,): from an array, a series, or a frame of one row or one column."""
    values = values.squeeze() if hasattr(values, "columns") else values
    found = values_of_edges(values, layout).astype(np.float64)
    if found.ndim != 1:
        raise ValueError(f"values must hold one number for each edge; got shape {found.shape}.")
    return found


def can_draw_brain(layout: EdgeLayout) -> bool:
    return layout.coordinates is not None and find_spec("nilearn") is not None


def plot_glass_brain(
    values: Any, layout: EdgeLayout, *, top: int = TOP_EDGES, ax: Axes | None = None
) -> Axes:
    """Draw the strongest edges in a glass brain, seen from the back, the side and above.

    Positive edges are red and negative edges blue. The plot needs the nodes' coordinates in
    `layout`, and nilearn, which the extra "brain" installs.

    Parameters
    ----------
    values : array of shape (edges,)
        A number for each edge of `layout`, such as one outcome's coefficients or patterns. A series
        is joined to the edges by its index, and may lack some.
    layout : pcovr_gpu.io.EdgeLayout
        The two nodes of each edge, and the nodes' names, networks and coordinates.
    top : int, default 40
        How many edges to draw, from the largest absolute value down. Zeros and NaN are never drawn.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from pcovr_gpu.io import EdgeLayout
    >>> places = [[-20, -90, 0], [20, -90, 0], [-40, -20, 55], [40, -20, 55]]
    >>> networks = ["Visual", "Visual", "Motor", "Motor"]
    >>> layout = EdgeLayout.of(["V1 L", "V1 R", "M1 L", "M1 R"], networks, coordinates=places)
    >>> values = [0.9, 0.1, -0.5, 0.0, 0.2, 0.7]
    >>> ax = Figure().subplots()
    >>> plot_glass_brain(values, layout, top=3, ax=ax) is ax
    True
    """
    if layout.coordinates is None:
        raise ValueError(
            "The nodes have no coordinates. Give the node table the columns x, y and z, in MNI "
            "millimetres, or use plot_circle."
        )
    try:
        from nilearn.plotting import plot_connectome
    except ImportError as error:
        raise ImportError(
            "A glass brain needs nilearn. Install pcovr-gpu with the extra 'brain'."
        ) from error
    ax, (edges, strengths) = axes_or_new(ax), _strongest(values, layout, top)
    kept = np.zeros(len(layout.first))
    kept[edges] = strengths
    matrix = np.nan_to_num(layout.to_matrix(kept))
    plot_connectome(
        matrix, layout.coordinates, node_color=DARK, node_size=1 + 7 * matrix.any(axis=0),
        edge_cmap=DIVERGING, edge_vmin=-1, edge_vmax=1, edge_kwargs={"linewidth": 1.3},
        display_mode="ortho", colorbar=False, figure=ax.figure, axes=ax,
    )  # fmt: skip
    return ax


def plot_circle(
    values: Any, layout: EdgeLayout, *, top: int = TOP_EDGES, ax: Axes | None = None
) -> Axes:
    """Draw the strongest edges as chords of a circle, with the nodes ordered by network.

    Positive edges are red and negative edges blue. Without networks, the nodes of the strongest
    edges are named, as far as there is room.

    Parameters
    ----------
    values : array of shape (edges,)
        A number for each edge of `layout`, such as one outcome's coefficients or patterns. A series
        is joined to the edges by its index, and may lack some.
    layout : pcovr_gpu.io.EdgeLayout
        The two nodes of each edge, and the nodes' names, networks and coordinates.
    top : int, default 40
        How many edges to draw, from the largest absolute value down. Zeros and NaN are never drawn.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from pcovr_gpu.io import EdgeLayout
    >>> places = [[-20, -90, 0], [20, -90, 0], [-40, -20, 55], [40, -20, 55]]
    >>> networks = ["Visual", "Visual", "Motor", "Motor"]
    >>> layout = EdgeLayout.of(["V1 L", "V1 R", "M1 L", "M1 R"], networks, coordinates=places)
    >>> values = [0.9, 0.1, -0.5, 0.0, 0.2, 0.7]
    >>> ax = plot_circle(values, layout, top=3, ax=Figure().subplots())
    >>> len(ax.patches), [text.get_text() for text in ax.texts]
    (3, ['Visual', 'Motor'])
    """
    ax, (edges, strengths) = axes_or_new(ax), _strongest(values, layout, top)
    networks = layout.networks or [""] * len(layout.nodes)
    order = np.argsort([networks.index(name) for name in networks], kind="stable")
    runs = [list(nodes) for _, nodes in groupby(order, key=networks.__getitem__)]
    angles, gap = np.empty(len(order)), min(_GAP, 0.3 / len(runs))
    angles[order] = np.arange(len(order)) * (1 - gap * len(runs)) / len(order)
    angles[order] += gap * np.repeat(np.arange(len(runs)), list(map(len, runs)))
    angles = np.pi / 2 - 2 * np.pi * angles
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    for edge, strength in zip(edges[::-1], strengths[::-1], strict=True):
        a, b = places[layout.first[edge]], places[layout.second[edge]]
        chord = Path([a, (a + b) / 5, b], [Path.MOVETO, Path.CURVE3, Path.CURVE3])
        colour = colormaps[DIVERGING]((1 + strength) / 2)
        ax.add_patch(PathPatch(chord, fill=False, edgecolor=colour, linewidth=1.2))
    for k, nodes in enumerate(runs):
        colour = f"C{k}" if layout.networks else DARK
        ax.scatter(places[nodes, 0], places[nodes, 1], s=9, color=colour, zorder=3)
        if layout.networks:
            _label(ax, networks[nodes[0]], angles[nodes].mean())
    if not layout.networks:  # name the ends of the strongest edges, as far as there is room
        ends = dict.fromkeys(np.column_stack([layout.first, layout.second])[edges].ravel().tolist())
        named: list[float] = []
        for node in ends:
            if all(np.cos(angles[node] - other) < np.cos(5 / _MOST_NODE_LABELS) for other in named):
                named.append(angles[node])
                _label(ax, layout.nodes[node], angles[node])
    ax.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), aspect="equal")
    ax.set_axis_off()
    return ax


def _label(ax: Axes, text: str, angle: float) -> None:
    is_left = np.cos(angle) < 0
    ax.text(
        1.06 * np.cos(angle), 1.06 * np.sin(angle), plain(text, longest=18), fontsize=7,
        rotation=np.degrees(angle) + 180 * is_left, rotation_mode="anchor",
        ha="right" if is_left else "left", va="center",
    )  # fmt: skip


def _strongest(values: Any, layout: EdgeLayout, top: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges, strongest first, and their values over the largest."""
    values = np.nan_to_num(one_for_each_edge(values, layout))
    edges = np.argsort(-np.abs(values), kind="stable")[:top]
    edges = edges[values[edges] != 0]
    return edges, values[edges] / (np.abs(values).max() or 1)
