"""Plots of a fitted model. Each draws on `ax`, or on new axes, and returns them."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import in_order_of
from pcovr_gpu.estimators.engine import Part
from pcovr_gpu.io import EdgeLayout
from pcovr_gpu.report.plots.brain import one_for_each_edge
from pcovr_gpu.report.plots.style import BLUE, DARK, DIVERGING, GREY, ORANGE, axes_or_new, plain

_MOST_NODE_LABELS = 30


def loss_table(model: Any, keys: dict[str, str]) -> pd.DataFrame:
    """`keys`, and the mean loss over the folds with its error, as the model's choice saw them."""
    choice = Part.of(model).choice
    if choice.cv_losses is None:
        raise ValueError("This model was not cross-validated, so it has no curve.")
    places: dict[str, Any] = {"n_components": choice.counts}
    if choice.lams is not None:
        lams = to_numpy(choice.lams)
        places = {"lam": lams, "n_components": _component_counts(model, lams)}
    losses = to_numpy(choice.cv_losses)
    error = choice.folds.error(losses, getattr(model, "se", "mean"))
    return pd.DataFrame(
        keys | places | {"mean_loss": choice.folds.mean(losses), "standard_error": error}
    )


def plot_cv_curve(model: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the cross-validated loss with its error, against lam or the number of components.

    The band is the standard error. Against lam, dashed lines mark the choices of the minimum and
    the 1-SE rule, and the top axis counts the components. Otherwise a line marks the chosen count.

    Parameters
    ----------
    model : estimator
        A fitted `PcovRnnpCV`, or another fitted model that searched its number of components. A
        model without `cv_losses_` raises ValueError.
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
    >>> model = pc.PcovRnnpCV(cv=3).fit(study.X, study.Y)
    >>> ax = plot_cv_curve(model, ax=Figure().subplots())
    >>> ax.get_xlabel(), len(ax.lines[0].get_xdata())
    ('lam', 100)
    """
    table, ax = loss_table(model, {}), axes_or_new(ax)
    places, mean, error = (table.iloc[:, k].to_numpy() for k in (0, -2, -1))
    ax.fill_between(places, mean - error, mean + error, color=BLUE, alpha=0.18, linewidth=0)
    ax.plot(places, mean, color=BLUE, marker="o" if len(places) < 25 else None, markersize=4)
    ax.set_ylabel("Cross-validated loss")
    if "lam" in table:
        _mark_lams(ax, model, places)
    else:
        ax.axvline(model.n_components_, color=ORANGE, label=f"chosen: {model.n_components_}")
        ax.set_xlabel("Components")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if mean.max() > 2 * mean[0]:  # an overfitted end would flatten the part that matters
        ax.set_ylim(0.9 * (mean - error).min(), 1.5 * mean[0])
    ax.legend(frameon=True, edgecolor="none", loc="best")
    return ax


def _mark_lams(ax: Axes, model: Any, lams: np.ndarray) -> None:
    ax.set_xscale("log", nonpositive="mask")
    ax.set_xlabel("lam")
    for name, values, colour in (
        ("minimum", model.lam_min_, DARK),
        ("1-SE", model.lam_1se_, ORANGE),
    ):
        chosen = np.atleast_1d(to_numpy(values))
        for k, lam in enumerate(chosen):
            label = f"{name}: {lam:.3g}" if len(chosen) == 1 else f"{name}, each outcome"
            ax.axvline(lam, color=colour, linestyle="--", linewidth=1.2, label=None if k else label)
    shown = lams[lams > 0]
    shown = shown[np.unique(np.linspace(0, len(shown) - 1, 9 if len(shown) else 0).astype(int))]
    top = ax.secondary_xaxis("top")
    top.set_xticks(shown, [str(count) for count in _component_counts(model, shown)])
    top.minorticks_off()
    top.set_xlabel("Components")


def _component_counts(model: Any, lams: np.ndarray) -> np.ndarray:
    """How many of the model's known singular values each lam keeps."""
    sigma = to_numpy(model.singular_values_)[: model.max_components]
    return np.asarray(np.sum(sigma > lams[:, None], axis=1))


def plot_spectrum(model: Any, *, ax: Axes | None = None) -> Axes:
    """Plot a model's singular values, with the kept components and any threshold lam marked.

    Parameters
    ----------
    model : estimator
        A fitted model with `singular_values_`, such as `PcovRnnp`. The plot shows up to 40
        values, or up to three times the number of kept components if that is more.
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
    >>> ax = plot_spectrum(model, ax=Figure().subplots())
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['kept: 4', 'dropped', 'threshold: 0.15']
    """
    ax, kept = axes_or_new(ax), model.n_components_
    sigma = to_numpy(model.singular_values_)[: max(40, 3 * kept)]
    numbers = np.arange(1, len(sigma) + 1)
    ax.plot(numbers[:kept], sigma[:kept], "o", color=BLUE, markersize=4, label=f"kept: {kept}")
    ax.plot(numbers[kept:], sigma[kept:], "o", color=GREY, markersize=3, label="dropped")
    if hasattr(model, "lam_"):
        lam = to_numpy(model.lam_).min()
        title = "least threshold" if np.size(to_numpy(model.lam_)) > 1 else "threshold"
        ax.axhline(lam, color=ORANGE, linestyle="--", linewidth=1.2, label=f"{title}: {lam:.3g}")
    ax.set(xlabel="Component", ylabel="Singular value", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(frameon=True, edgecolor="none")
    return ax


def plot_loadings(loadings: Any, names: Sequence[str], *, ax: Axes | None = None) -> Axes:
    """Draw loadings as a heat map, with positive values in red and negative values in blue.

    Parameters
    ----------
    loadings : array of shape (items, components)
        The values to draw, such as a model's `x_loadings_` or `y_loadings_`.
    names : list of str
        The name of each item, which labels the item's row. A frame is joined to them by its index.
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
    _heat_map(ax, values, "Loading", aspect="auto")
    ax.set_yticks(range(len(names)), [plain(name) for name in names], fontsize=8)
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
    matrix = layout.to_matrix(one_for_each_edge(values, layout))
    ax, networks = axes_or_new(ax), layout.networks
    if networks is None:
        _heat_map(ax, matrix, label, extent=(0.5, len(matrix) + 0.5, len(matrix) + 0.5, 0.5))
        if len(matrix) <= _MOST_NODE_LABELS:
            _label_both_axes(ax, np.arange(len(matrix)) + 1.0, layout.nodes)
        else:
            ax.set(xlabel="Node", ylabel="Node")
        return ax
    order = np.argsort([networks.index(name) for name in networks], kind="stable")
    _heat_map(ax, matrix[np.ix_(order, order)], label)
    sizes = {name: len(list(nodes)) for name, nodes in groupby(networks[i] for i in order)}
    ends = np.cumsum(list(sizes.values())) - 0.5
    for end in ends[:-1]:
        ax.axhline(end, color=DARK, linewidth=0.4)
        ax.axvline(end, color=DARK, linewidth=0.4)
    _label_both_axes(ax, ends - np.array(list(sizes.values())) / 2, list(sizes))
    return ax


def _label_both_axes(ax: Axes, places: np.ndarray, names: Sequence[str]) -> None:
    labels = [plain(name) for name in names]
    ax.set_xticks(places, labels, fontsize=8, rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(places, labels, fontsize=8)


def _heat_map(ax: Axes, values: np.ndarray, label: str, **options: Any) -> None:
    reach = np.nanmax(np.abs(values)) or 1.0
    image = ax.imshow(
        values, cmap=DIVERGING, vmin=-reach, vmax=reach, interpolation="none", **options
    )
    ax.figure.colorbar(image, ax=ax, label=plain(label), shrink=0.8).outline.set_visible(False)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)


def plot_ridge_curve(model: Any, *, ax: Axes | None = None) -> Axes:
    """Plot a compact model's held-out error at each ridge, with the chosen ridge marked.

    The error is the RMSE of ridge regression, in SDs of the outcomes.

    Parameters
    ----------
    model : CompactPCovR or PCovRClassifier
        The fitted model. With `ridge_per_outcome`, each outcome gets its own curve.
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
    >>> model = pc.CompactPCovR().fit(study.X, study.Y)
    >>> ax = plot_ridge_curve(model, ax=Figure().subplots())
    >>> ax.get_legend().get_texts()[0].get_text() == f"chosen: {model.ridge_:.3g}"
    True
    """
    if (choice := Part.of(model).choice).ridge_losses is None:
        raise ValueError("Only the compact model and the classifier have a curve of ridges.")
    ax, squares = axes_or_new(ax), to_numpy(choice.ridge_losses) ** 2
    losses = np.sqrt(squares if model.ridge_per_outcome else squares.mean(axis=1))
    ax.plot(to_numpy(choice.ridges), losses, color=BLUE, marker=".")
    chosen = np.unique(to_numpy(choice.ridge))
    for k, ridge in enumerate(chosen):
        label = f"chosen: {ridge:.3g}" if len(chosen) == 1 else "chosen, each outcome"
        ax.axvline(ridge, color=ORANGE, linestyle="--", linewidth=1.2, label=None if k else label)
    ax.set(xscale="log", xlabel="Ridge", ylabel="Held-out RMSE, in SDs")
    ax.legend(frameon=True, edgecolor="none")
    return ax


def plot_component_curve(curve: pd.DataFrame, chosen: int, *, ax: Axes | None = None) -> Axes:
    """Plot held-out error against the number of components, and on a second axis the share of X.

    Parameters
    ----------
    curve : pandas.DataFrame
        One table of `Analysis.component_curves`, with a row for each number of components. The
        columns are ``n_components``, the ``mean_loss`` and ``standard_error`` of the held-out
        RMSE, and ``x_share``, the share of the predictors that the components explain.
    chosen : int
        The number of components that the model kept, which a dashed line marks.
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
    >>> import pandas as pd
    >>> from pcovr_gpu.io import Dataset
    >>> from pcovr_gpu.report import Analysis
    >>> ids, features = [f"sub-{i}" for i in range(100)], [f"item {j}" for j in range(25)]
    >>> data = Dataset(study.X, pd.DataFrame(study.Y), ids, features)
    >>> model = pc.CompactPCovR().fit(study.X, study.Y)
    >>> curve = Analysis(data, model).component_curves[0]
    >>> ax = plot_component_curve(curve, model.n_components_, ax=Figure().subplots())
    >>> ax.get_xlabel()
    'Components (kept: 9)'
    """
    ax, counts = axes_or_new(ax), curve["n_components"]
    mean, error = curve["mean_loss"], curve["standard_error"]
    ax.fill_between(counts, mean - error, mean + error, color=BLUE, alpha=0.18, linewidth=0)
    ax.plot(counts, mean, color=BLUE, marker="o", markersize=4)
    ax.axvline(chosen, color=ORANGE, linestyle="--", linewidth=1.2)
    ax.set_xlabel(f"Components (kept: {chosen})")
    ax.set_ylabel("Held-out RMSE, in SDs", color=BLUE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    shares = ax.twinx()
    shares.plot(counts, 100 * curve["x_share"], color=DARK, marker="s", markersize=3)
    shares.set(ylabel="Share of the predictors explained (%)", ylim=(0, None))
    shares.spines["top"].set_visible(False)
    return ax
