"""The strongest edges, drawn between their nodes. Each plot draws on `ax` or on new axes."""

from collections.abc import Sequence
from importlib.util import find_spec
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from pcovr_gpu.io import EdgeLayout, values_of_edges
from pcovr_gpu.report.plots.style import DARK, DIVERGING, axes_or_new, plain_label

TOP_EDGES = 40  # How many edges are drawn by default. Many more would hide each other.

# The gaps between networks, as shares of the circle: each one, and all of them together.
_NETWORK_GAP = 0.01
_MAX_TOTAL_GAP = 0.3
_MIN_LABEL_ANGLE = 0.125  # In radians. The names of nodes that are closer would overlap.


def as_edge_vector(values: Any, layout: EdgeLayout) -> np.ndarray:
    """Return one float for each edge, in the order of `layout`.

    The values may be an array, a series, or a frame of one row or one column.
    """
    if hasattr(values, "columns"):
        values = values.squeeze()
    vector = values_of_edges(values, layout).astype(np.float64)
    if vector.ndim != 1:
        raise ValueError(f"values must hold one number for each edge; got shape {vector.shape}.")
    return vector


def can_draw_brain(layout: EdgeLayout) -> bool:
    """Tell whether a glass brain can be drawn, which needs the nodes' coordinates and nilearn."""
    return layout.coordinates is not None and find_spec("nilearn") is not None


def plot_glass_brain(
    values: Any,
    layout: EdgeLayout,
    *,
    top: int = TOP_EDGES,
    label: str = "",
    ax: Axes | None = None,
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
    label : str, default ""
        The title of a colour bar under the drawing. Without a title there is no bar.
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
    ax = axes_or_new(ax)
    edges, strengths = _strongest_edges(values, layout, top)
    drawn_values = np.zeros(len(layout.first))
    drawn_values[edges] = strengths
    matrix = np.nan_to_num(layout.to_matrix(drawn_values))
    node_sizes = np.where(matrix.any(axis=0), 8, 1)  # The ends of the drawn edges are larger.
    _add_colour_bar(ax, values, layout, label)
    if label and isinstance(ax.figure, Figure):
        # nilearn lays its views out where `ax` is now, so the bar must first take its room.
        ax.figure.draw_without_rendering()
    plot_connectome(
        matrix, layout.coordinates, node_color=DARK, node_size=node_sizes,
        edge_cmap=DIVERGING, edge_vmin=-1, edge_vmax=1, edge_kwargs={"linewidth": 1.3},
        display_mode="ortho", colorbar=False, figure=ax.figure, axes=ax,
    )  # fmt: skip
    return ax


def plot_circle(
    values: Any,
    layout: EdgeLayout,
    *,
    top: int = TOP_EDGES,
    label: str = "",
    ax: Axes | None = None,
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
    label : str, default ""
        The title of a colour bar under the drawing. Without a title there is no bar.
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
    ax = axes_or_new(ax)
    edges, strengths = _strongest_edges(values, layout, top)
    networks = layout.networks or [""] * len(layout.nodes)
    nodes_by_network, angles = _arrange_on_circle(networks)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    # The strongest edges are drawn last, so that they lie on top.
    for edge, strength in zip(edges[::-1], strengths[::-1], strict=True):
        start, end = points[layout.first[edge]], points[layout.second[edge]]
        control_point = (start + end) / 5  # It bends the chord toward the centre.
        chord = Path([start, control_point, end], [Path.MOVETO, Path.CURVE3, Path.CURVE3])
        colour = colormaps[DIVERGING]((1 + strength) / 2)
        ax.add_patch(PathPatch(chord, fill=False, edgecolor=colour, linewidth=1.2))
    for k, nodes in enumerate(nodes_by_network):
        colour = f"C{k}" if layout.networks else DARK
        ax.scatter(points[nodes, 0], points[nodes, 1], s=9, color=colour, zorder=3)
        if layout.networks:
            _label_on_circle(ax, networks[nodes[0]], angles[nodes].mean())
    if not layout.networks:
        _label_ends_of_edges(ax, layout, edges, angles)
    ax.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), aspect="equal")
    ax.set_axis_off()
    _add_colour_bar(ax, values, layout, label)
    return ax


def _add_colour_bar(ax: Axes, values: Any, layout: EdgeLayout, label: str) -> None:
    """Draw the scale of the edges' colours under `ax`, if it has a `label`."""
    if not label:
        return
    limit = np.abs(np.nan_to_num(as_edge_vector(values, layout))).max() or 1.0
    scale = ScalarMappable(Normalize(-limit, limit), DIVERGING)
    bar = ax.figure.colorbar(
        scale, ax=ax, location="bottom", shrink=0.6, aspect=30, pad=0.03, label=plain_label(label)
    )
    bar.ax.locator_params(nbins=4)
    bar.outline.set_visible(False)


def _arrange_on_circle(networks: Sequence[str]) -> tuple[list[list[int]], np.ndarray]:
    """Place the nodes clockwise from the top of a circle, with a gap after each network.

    `networks` names the network of each node. Return the nodes of each network, and the angle of
    each node in radians.
    """
    order = np.argsort([networks.index(name) for name in networks], kind="stable")
    nodes_by_network = [list(nodes) for _, nodes in groupby(order, key=lambda i: networks[i])]
    n_nodes, n_networks = len(order), len(nodes_by_network)
    gap = min(_NETWORK_GAP, _MAX_TOTAL_GAP / n_networks)
    n_gaps_before = np.repeat(np.arange(n_networks), [len(nodes) for nodes in nodes_by_network])
    share_of_circle = np.empty(n_nodes)
    share_of_circle[order] = np.arange(n_nodes) * (1 - gap * n_networks) / n_nodes
    share_of_circle[order] += gap * n_gaps_before
    return nodes_by_network, np.pi / 2 - 2 * np.pi * share_of_circle


def _label_ends_of_edges(
    ax: Axes, layout: EdgeLayout, edges: np.ndarray, angles: np.ndarray
) -> None:
    """Name the nodes of `edges` in that order, but skip a node that is too near an earlier name."""
    ends = np.column_stack([layout.first, layout.second])[edges]
    labelled_angles: list[float] = []
    for node in dict.fromkeys(ends.ravel().tolist()):
        angle = angles[node]
        # Cosines compare the angles whichever way round the circle is shorter.
        if all(np.cos(angle - other) < np.cos(_MIN_LABEL_ANGLE) for other in labelled_angles):
            labelled_angles.append(angle)
            _label_on_circle(ax, layout.nodes[node], angle)


def _label_on_circle(ax: Axes, text: str, angle: float) -> None:
    """Write a name just outside the circle, along the radius at `angle` (in radians)."""
    rotation, alignment = np.degrees(angle), "left"
    if np.cos(angle) < 0:  # On the left half, the text would be upside down.
        rotation, alignment = rotation + 180, "right"
    ax.text(
        1.06 * np.cos(angle), 1.06 * np.sin(angle), plain_label(text, max_length=18), fontsize=7,
        rotation=rotation, rotation_mode="anchor", ha=alignment, va="center",
    )  # fmt: skip


def _strongest_edges(values: Any, layout: EdgeLayout, top: int) -> tuple[np.ndarray, np.ndarray]:
    """Find up to `top` edges with the largest absolute values, leaving out zeros and NaN.

    Return their positions, strongest first, and their values scaled to lie in [-1, 1].
    """
    values = np.nan_to_num(as_edge_vector(values, layout))
    edges = np.argsort(-np.abs(values), kind="stable")[:top]
    edges = edges[values[edges] != 0]
    # If the largest value is 0, no edge is left to be divided by it.
    return edges, values[edges] / np.abs(values).max()
