"""Plots of how a model's penalty and number of components were chosen.

lam is the penalty that removes the components whose singular value is below it. Each plot draws on
`ax` or on new axes, and returns them.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.engine import Part
from pcovr_gpu.report.plots.style import BLUE, DARK, GREY, ORANGE, axes_or_new

_MAX_MARKED_POINTS = 24  # On a curve of more points, the markers would run together.
_MAX_TOP_TICKS = 9  # The axis above a curve of lam has room for this many component counts.
_MIN_SPECTRUM_LENGTH = 40  # Enough singular values to show where they level off.


def loss_table(model: Any, label_columns: dict[str, str]) -> pd.DataFrame:
    """Tabulate a model's cross-validated loss, with a row for each setting that it tried.

    The columns are the constant `label_columns` (such as the outcome's name), ``lam`` if that was
    searched, ``n_components``, ``mean_loss`` and ``standard_error``. The folds are weighted as
    they were when the model chose its setting. If the fit of all rows iterated, it did not find
    every component. The counts are then estimates, and their column is called
    ``estimated_n_components``.
    """
    choice = Part.of(model).choice
    if choice.cv_losses is None:
        raise ValueError("This model was not cross-validated, so it has no curve.")
    settings: dict[str, Any]
    if choice.lams is None:
        settings = {"n_components": choice.counts}
    else:
        lams = to_numpy(choice.lams)
        title = "estimated_n_components" if choice.has_estimated_counts else "n_components"
        settings = {"lam": lams, title: _component_counts(model)}
    losses = to_numpy(choice.cv_losses)
    error = choice.folds.error(losses, getattr(model, "se", "mean"))
    return pd.DataFrame(
        label_columns | settings | {"mean_loss": choice.folds.mean(losses), "standard_error": error}
    )


def plot_cv_curve(model: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the cross-validated loss with its error, against lam or the number of components.

    The band is the standard error. If the penalty lam was tuned, dashed lines mark the lam with the
    least loss and the lam that the one-standard-error rule chooses, and the top axis counts the
    components. Otherwise a line marks the chosen number of components.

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
    table = loss_table(model, {})
    ax = axes_or_new(ax)
    settings = table.iloc[:, 0].to_numpy()  # The values of lam, or else the numbers of components.
    mean, error = table["mean_loss"].to_numpy(), table["standard_error"].to_numpy()
    marker = "o" if len(settings) <= _MAX_MARKED_POINTS else None
    ax.fill_between(settings, mean - error, mean + error, color=BLUE, alpha=0.18, linewidth=0)
    ax.plot(settings, mean, color=BLUE, marker=marker, markersize=4)
    ax.set_ylabel("Cross-validated loss")
    if "lam" in table:
        _draw_lam_axes(ax, model, settings)
    else:
        ax.axvline(model.n_components_, color=ORANGE, label=f"chosen: {model.n_components_}")
        ax.set_xlabel("Components")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if mean.max() > 2 * mean[0]:
        # The high losses of overfitted models are cut off, or they would flatten the minimum.
        ax.set_ylim(0.9 * (mean - error).min(), 1.5 * mean[0])
    ax.legend(frameon=True, edgecolor="none", loc="best")
    return ax


def _draw_lam_axes(ax: Axes, model: Any, lams: np.ndarray) -> None:
    """Put lam on a log axis, mark its chosen values, and count the components on a top axis."""
    ax.set_xscale("log", nonpositive="mask")
    ax.set_xlabel("lam")
    _mark_chosen_values(ax, np.atleast_1d(to_numpy(model.lam_min_)), "minimum", DARK)
    _mark_chosen_values(ax, np.atleast_1d(to_numpy(model.lam_1se_)), "1-SE", ORANGE)
    ticks = np.flatnonzero(lams > 0)
    if len(ticks):
        ticks = ticks[np.unique(np.linspace(0, len(ticks) - 1, _MAX_TOP_TICKS).astype(int))]
    top_axis = ax.secondary_xaxis("top")
    top_axis.set_xticks(lams[ticks], [str(count) for count in _component_counts(model)[ticks]])
    top_axis.minorticks_off()
    is_estimate = Part.of(model).choice.has_estimated_counts
    top_axis.set_xlabel("Components, estimated" if is_estimate else "Components")


def _mark_chosen_values(ax: Axes, values: np.ndarray, name: str, colour: str) -> None:
    """Draw a dashed vertical line at each chosen value of a setting, under one legend entry."""
    label = f"{name}: {values[0]:.3g}" if len(values) == 1 else f"{name}, each outcome"
    for k, value in enumerate(values):
        legend_entry = label if k == 0 else None
        ax.axvline(value, color=colour, linestyle="--", linewidth=1.2, label=legend_entry)


def _component_counts(model: Any) -> np.ndarray:
    """Count the components that each lam of the grid keeps: the singular values above it."""
    if hasattr(model, "n_components_by_lam_"):  # Only the largest singular values are known.
        return np.asarray(model.n_components_by_lam_)
    sigma = to_numpy(model.singular_values_)[: model.max_components]
    return np.asarray(np.sum(sigma > to_numpy(model.lams_)[:, None], axis=1))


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
    ax = axes_or_new(ax)
    n_kept = model.n_components_
    sigma = to_numpy(model.singular_values_)[: max(_MIN_SPECTRUM_LENGTH, 3 * n_kept)]
    numbers = np.arange(1, len(sigma) + 1)
    label = f"kept: {n_kept}"
    if hasattr(model, "n_components_error_"):
        label = f"kept: the first {min(n_kept, len(sigma))} of about {n_kept}"
    ax.plot(numbers[:n_kept], sigma[:n_kept], "o", color=BLUE, markersize=4, label=label)
    ax.plot(numbers[n_kept:], sigma[n_kept:], "o", color=GREY, markersize=3, label="dropped")
    if hasattr(model, "lam_"):
        lam = to_numpy(model.lam_).min()
        title = "least threshold" if np.size(to_numpy(model.lam_)) > 1 else "threshold"
        ax.axhline(lam, color=ORANGE, linestyle="--", linewidth=1.2, label=f"{title}: {lam:.3g}")
    ax.set(xlabel="Component", ylabel="Singular value", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(frameon=True, edgecolor="none")
    return ax


def plot_ridge_curve(model: Any, *, ax: Axes | None = None) -> Axes:
    """Plot a compact model's held-out error at each ridge penalty, and mark the chosen one.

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
    choice = Part.of(model).choice
    if choice.ridge_losses is None:
        raise ValueError("Only the compact model and the classifier have a curve of ridges.")
    ax = axes_or_new(ax)
    squared_errors = to_numpy(choice.ridge_losses) ** 2  # (ridges, Q)
    if not model.ridge_per_outcome:
        squared_errors = squared_errors.mean(axis=1)
    ax.plot(to_numpy(choice.ridges), np.sqrt(squared_errors), color=BLUE, marker=".")
    _mark_chosen_values(ax, np.unique(to_numpy(choice.ridge)), "chosen", ORANGE)
    ax.set(xscale="log", xlabel="Ridge", ylabel="Held-out RMSE, in SDs")
    ax.legend(frameon=True, edgecolor="none")
    return ax


def plot_component_curve(curve: pd.DataFrame, chosen: int, *, ax: Axes | None = None) -> Axes:
    """Plot the held-out error against the number of components.

    A second axis shows the share of the predictors' variance that the components explain.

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
    ax = axes_or_new(ax)
    counts = curve["n_components"]
    mean, error = curve["mean_loss"], curve["standard_error"]
    ax.fill_between(counts, mean - error, mean + error, color=BLUE, alpha=0.18, linewidth=0)
    ax.plot(counts, mean, color=BLUE, marker="o", markersize=4)
    ax.axvline(chosen, color=ORANGE, linestyle="--", linewidth=1.2)
    ax.set_xlabel(f"Components (kept: {chosen})")
    ax.set_ylabel("Held-out RMSE, in SDs", color=BLUE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    share_axes = ax.twinx()
    share_axes.plot(counts, 100 * curve["x_share"], color=DARK, marker="s", markersize=3)
    share_axes.set(ylabel="Share of the predictors explained (%)", ylim=(0, None))
    share_axes.spines["top"].set_visible(False)
    return ax
