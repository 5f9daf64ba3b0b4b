"""Heat maps of loadings and of edges. Each plot draws on `ax` or on new axes, and returns them."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import in_order_of
from pcovr_gpu.io import EdgeLayout
from pcovr_gpu.report.plots.brain import as_edge_vector
from pcovr_gpu.report.plots.style import DARK, DIVERGING, axes_or_new, plain_label

_MAX_SLANTED_LABELS = 15  # More names than this overlap unless they are small and upright.
_MAX_NODE_LABELS = 30  # The names of more nodes than this would overlap.


def plot_loadings(
    loadings: Any, names: Sequence[str], *, label: str = "Loading", ax: Axes | None = None
) -> Axes:
    """Draw loadings as a heat map, with positive values in red and negative values in blue.

    Parameters
    ----------
    loadings : array of shape (items, components)
        The values to draw, such as a model's `x_loadings_` or `y_loadings_`.
    names : list of str
        The name of each item, which labels the item's row. If `loadings` is a data frame, its rows
        are matched to these names by its index.
    label : str, default "Loading"
        The title of the colour bar.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 5, vaf=0.9)
    >>> model = pc.PcovRnnp(lam=0.15).fit(study.X, study.Y)
    >>> names = ["memory", "speed", "language", "attention", "mood"]
    >>> ax = plot_loadings(model.y_loadings_, names, ax=Figure().subplots())
    >>> ax.images[0].get_array().shape
    (5, 4)
    """
    values = to_numpy(in_order_of(loadings, list(names), "loadings"))
    if len(values) != len(names):
        raise ValueError(f"There are {len(names)} names for {len(values)} rows of loadings.")
    ax = axes_or_new(ax)
    _heat_map(ax, values, label, aspect="auto")
    ax.set_yticks(range(len(names)), [plain_label(name) for name in names], fontsize=8)
    ax.set_xticks(range(values.shape[1]), [str(r + 1) for r in range(values.shape[1])])
    ax.set_xlabel("Component")
    return ax


def plot_edge_map(
    values: Any, layout: EdgeLayout, *, label: str = "", ax: Axes | None = None
) -> Axes:
    """Draw a value for each edge as a heat map of nodes by nodes, grouped by any networks.

    Positive values are red and negative values blue. The diagonal and missing edges stay blank.

    Parameters
    ----------
    values : array of shape (edges,)
        A number for each edge of `layout`, such as one outcome's coefficients or patterns. A series
        is joined to the edges by its index, and may lack some.
    layout : pcovr_gpu.io.EdgeLayout
        The two nodes of each edge, and the nodes' names, networks and coordinates.
    label : str, default ""
        The title of the colour bar. By default the bar has no title.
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
    >>> ax = plot_edge_map(values, layout, label="Pattern", ax=Figure().subplots())
    >>> ax.images[0].get_array().shape, [label.get_text() for label in ax.get_yticklabels()]
    ((4, 4), ['Visual', 'Motor'])
    """
    matrix = layout.to_matrix(as_edge_vector(values, layout))
    ax = axes_or_new(ax)
    networks = layout.networks
    if networks is None:
        # The extent numbers the nodes from 1.
        _heat_map(ax, matrix, label, extent=(0.5, len(matrix) + 0.5, len(matrix) + 0.5, 0.5))
        if len(matrix) <= _MAX_NODE_LABELS:
            _label_both_axes(ax, np.arange(len(matrix)) + 1.0, layout.nodes)
        ax.set(xlabel="Node", ylabel="Node")
        return ax
    # The nodes are sorted by network, and the networks by their first appearance.
    order = np.argsort([networks.index(name) for name in networks], kind="stable")
    _heat_map(ax, matrix[np.ix_(order, order)], label)
    n_nodes_of = {name: len(list(nodes)) for name, nodes in groupby(networks[i] for i in order)}
    network_sizes = np.array(list(n_nodes_of.values()))
    borders = np.cumsum(network_sizes) - 0.5
    for border in borders[:-1]:
        ax.axhline(border, color=DARK, linewidth=0.4)
        ax.axvline(border, color=DARK, linewidth=0.4)
    _label_both_axes(ax, borders - network_sizes / 2, list(n_nodes_of))
    ax.set(xlabel="Nodes, by network", ylabel="Nodes, by network")
    return ax


def _label_both_axes(ax: Axes, positions: np.ndarray, names: Sequence[str]) -> None:
    """Write the same names along the rows and the columns of a square heat map."""
    labels = [plain_label(name) for name in names]
    if len(labels) <= _MAX_SLANTED_LABELS:
        ax.set_xticks(positions, labels, rotation=45, ha="right", rotation_mode="anchor")
        ax.tick_params(labelsize=8)
    else:
        ax.set_xticks(positions, labels, rotation=90)
        ax.tick_params(labelsize=6)
    ax.set_yticks(positions, labels)


def _heat_map(ax: Axes, values: np.ndarray, label: str, **imshow_options: Any) -> None:
    """Draw a matrix in colours that are symmetric about 0, beside a colour bar titled `label`."""
    limit = np.nanmax(np.abs(values))
    if limit == 0:
        limit = 1.0
    image = ax.imshow(
        values, cmap=DIVERGING, vmin=-limit, vmax=limit, interpolation="none", **imshow_options
    )
    ax.figure.colorbar(image, ax=ax, label=plain_label(label), shrink=0.8).outline.set_visible(
        False
    )
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
