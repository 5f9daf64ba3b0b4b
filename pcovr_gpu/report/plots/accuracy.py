"""Plots of held-out accuracy. Each plot draws on `ax` or on new axes, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pcovr_gpu.inference import Evaluation, PermutationTest
from pcovr_gpu.inference.accuracy import CHANCE_AUC, measure, rows_by_label
from pcovr_gpu.report.plots.style import BLUE, DARK, GREY, ORANGE, axes_or_new, plain_label


def plot_predictions(
    evaluation: Evaluation, outcome: int | str = 0, *, ax: Axes | None = None
) -> Axes:
    """Plot one outcome's held-out predictions against the observed values, with R² in the title.

    Parameters
    ----------
    evaluation : pcovr_gpu.inference.Evaluation
        The result of `evaluate` for a regressor. Only the first repeat is shown.
    outcome : int or str, default 0
        The position or the name of the outcome to show.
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
    >>> evaluation = pc.evaluate(pc.PcovRnnp(), study.X, study.Y, cv=3)
    >>> ax = plot_predictions(evaluation, 1, ax=Figure().subplots())
    >>> ax.get_title().endswith(f"R² = {evaluation.r2[1]:.3f}")
    True
    """
    ax = axes_or_new(ax)
    q = _outcome_index(evaluation.targets, outcome)
    observed, predicted = evaluation.observed[0, :, q], evaluation.predictions[0, :, q]
    diagonal = [np.nanmin(observed), np.nanmax(observed)]
    ax.plot(diagonal, diagonal, color=GREY, linewidth=1)
    ax.scatter(observed, predicted, s=12, color=BLUE, alpha=0.45, linewidths=0, rasterized=True)
    _label_outcome_axes(ax, evaluation)
    r2 = measure("r2", evaluation.observed[0], evaluation.predictions[0])[q]
    title = f"{plain_label(evaluation.targets[q])}\nR² = {r2:.3f}"
    if len(evaluation.observed) > 1:
        title += ", first repeat"
    ax.set_title(title, fontsize=10)
    return ax


def _label_outcome_axes(ax: Axes, evaluation: Evaluation) -> None:
    """Label the axes of observed and predicted outcomes, and say so if those are adjusted."""
    if evaluation.measured is None:
        ax.set(xlabel="Observed", ylabel="Predicted, held out")
    else:
        ax.set(xlabel="Observed, adjusted for confounds", ylabel="Predicted, held out and adjusted")


def plot_within(
    evaluation: Evaluation, labels: Any, outcome: int | str = 0, *, ax: Axes | None = None
) -> Axes:
    """Plot each site's mean outcome and prediction as a dot, and the trend within it as a line.

    Dots that rise along the diagonal show that the model tells the sites apart. Lines that rise
    show that it tells a site's subjects apart too.

    Parameters
    ----------
    evaluation : pcovr_gpu.inference.Evaluation
        The result of `evaluate` for a regressor. Only the first repeat is shown.
    labels : array-like of shape (N,)
        The label of each evaluated subject. A label with more subjects gets a larger dot.
    outcome : int or str, default 0
        The position or the name of the outcome to show.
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
    >>> evaluation = pc.evaluate(pc.PcovRnnp(), study.X, study.Y, cv=3)
    >>> ax = plot_within(evaluation, ["Leiden"] * 60 + ["Utrecht"] * 40, ax=Figure().subplots())
    >>> len(ax.lines)  # the diagonal, and one for each site
    3
    """
    ax = axes_or_new(ax)
    q = _outcome_index(evaluation.targets, outcome)
    observed, predicted = evaluation.observed[0, :, q], evaluation.predictions[0, :, q]
    diagonal = np.nanquantile(observed, [0.02, 0.98])
    ax.plot(diagonal, diagonal, color=GREY, linewidth=1, linestyle="--")
    for _, rows in rows_by_label(labels, len(observed)):
        rows = rows[~np.isnan(observed[rows])]
        if len(rows) == 0:
            continue
        x, y = observed[rows], predicted[rows]
        size = 8 + 300 * len(rows) / len(observed)
        ax.scatter(x.mean(), y.mean(), s=size, color=ORANGE, linewidths=0, zorder=3)
        if np.ptp(x) > 0:  # The line spans the middle four fifths of the site's outcomes.
            ends, slope = np.quantile(x, [0.1, 0.9]), np.cov(x, y)[0, 1] / x.var(ddof=1)
            ax.plot(ends, y.mean() + slope * (ends - x.mean()), color=BLUE, linewidth=1, alpha=0.7)
    _label_outcome_axes(ax, evaluation)
    ax.set_title(plain_label(evaluation.targets[q]), fontsize=10)
    return ax


def plot_by_label(
    evaluation: Evaluation, labels: Any, outcome: int | str = 0, *, ax: Axes | None = None
) -> Axes:
    """Plot the held-out accuracy at each site or other label, with a line at the overall one.

    Parameters
    ----------
    evaluation : pcovr_gpu.inference.Evaluation or ClassifierEvaluation
        The result of `evaluate`. The plot shows a regressor's mean absolute error, or a
        classifier's AUC.
    labels : array-like of shape (N,)
        The label of each evaluated subject. A label with more subjects gets a larger dot.
    outcome : int or str, default 0
        The position or the name of the outcome to show.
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
    >>> evaluation = pc.evaluate(pc.PcovRnnp(), study.X, study.Y, cv=3)
    >>> sites = ["Leiden"] * 60 + ["Utrecht"] * 40
    >>> ax = plot_by_label(evaluation, sites, ax=Figure().subplots())
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['Leiden (60)', 'Utrecht (40)']
    """
    ax = axes_or_new(ax)
    q = _outcome_index(evaluation.targets, outcome)
    # The table has a row for each label and outcome, and the outcome changes fastest.
    table = evaluation.by_label(labels).iloc[q :: len(evaluation.targets)]
    x_limits: tuple[float, float | None]
    if "auc" in table:
        metric, metric_name, x_limits = "auc", "AUC", (-0.02, 1.02)
    else:
        metric, metric_name, x_limits = "mae", "Mean absolute error", (0, None)
    heights = -np.arange(len(table))
    dot_sizes = 8 + 50 * table["n"] / table["n"].max()
    ax.axvline(evaluation.summary[metric][q], color=ORANGE, linewidth=1.2, label="everyone")
    if metric == "auc":
        ax.axvline(CHANCE_AUC, color=GREY, linewidth=1)
    ax.scatter(table[metric], heights, s=dot_sizes, color=BLUE, zorder=3)
    names = [
        f"{plain_label(label)} ({n})" for label, n in zip(table["label"], table["n"], strict=True)
    ]
    ax.set_yticks(heights, names, fontsize=8)
    ax.grid(axis="y", color=GREY, alpha=0.25)
    ax.set(xlabel=f"{metric_name}, held out", xlim=x_limits)
    ax.set_ylim(heights[-1] - 0.7, 0.7)
    ax.set_title(plain_label(evaluation.targets[q]), fontsize=10)
    ax.legend(frameon=True, edgecolor="none")
    return ax


def plot_blocks(
    evaluation: Evaluation,
    outcome: int | str = 0,
    *,
    confidence: float = 0.95,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each block's held-out accuracy alone, and what it adds to the others, with intervals.

    A block is one source of predictors, and a dashed line marks the accuracy of all blocks
    together. For a classifier, 0.5 is subtracted from each AUC, so that 0 stands for chance.

    Parameters
    ----------
    evaluation : pcovr_gpu.inference.Evaluation or ClassifierEvaluation
        The result of `evaluate` for a `StackedBlocks`.
    outcome : int or str, default 0
        The position or the name of the outcome to show.
    confidence : float, default 0.95
        The level of the intervals.
    names : list of str, optional
        A label for each block. By default its name.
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
    >>> model = pc.StackedBlocks(pc.CompactPCovR(), ["first"] * 10 + ["rest"] * 15)
    >>> ax = plot_blocks(pc.evaluate(model, study.X, study.Y, cv=3), ax=Figure().subplots())
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['first', 'rest']
    """
    ax = axes_or_new(ax)
    q = _outcome_index(evaluation.targets, outcome)
    table = evaluation.by_block(confidence)
    table = table[table["outcome"] == evaluation.targets[q]]
    if hasattr(evaluation, "auc"):
        metric, chance, x_label = "auc", CHANCE_AUC, "Held-out AUC above 0.5"
    else:
        metric, chance, x_label = "r2", 0.0, "Held-out R²"
    heights = -np.arange(len(table))
    stack_accuracy = evaluation.summary[metric].iloc[q] - chance
    ax.axvline(0, color=GREY, linewidth=1)
    ax.axvline(stack_accuracy, color=DARK, linewidth=1, linestyle="--", label="all together")
    for column, label, colour, shift in (
        ("alone", "alone", BLUE, 0.15),
        ("added", "adds to the others", ORANGE, -0.15),
    ):
        values = table[[column, f"{column}_lower", f"{column}_upper"]].to_numpy().T
        # What a block adds is a difference, so its chance level is 0 already.
        if column == "alone":
            values = values - chance
        estimate, lower, upper = values
        ax.hlines(heights + shift, lower, upper, color=colour)
        ax.plot(estimate, heights + shift, "o", color=colour, markersize=4, label=label)
    ax.set_yticks(heights, [plain_label(name) for name in names or table["block"]])
    ax.set(xlabel=x_label, ylim=(heights[-1] - 0.6, 0.6))
    ax.set_title(plain_label(evaluation.targets[q]), fontsize=10, pad=20)
    ax.legend(frameon=False, ncols=3, fontsize=8, loc="lower center", bbox_to_anchor=(0.5, 0.98))
    return ax


def plot_null(test: PermutationTest, outcome: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """Plot a histogram of the permutations' held-out R² or AUC, with a line at the observed value.

    Parameters
    ----------
    test : pcovr_gpu.inference.PermutationTest
        The result of `permutation_test`. The title gives the outcome's uncorrected p-value.
    outcome : int or str, default 0
        The position or the name of the outcome to show.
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
    >>> test = pc.permutation_test(pc.PcovRnnp(), study.X, study.Y[:, 0], n_permutations=19, cv=3)
    >>> ax = plot_null(test, ax=Figure().subplots())
    >>> ax.get_title().endswith("p = 0.05")  # no permutation did as well as the real outcome
    True
    """
    ax = axes_or_new(ax)
    q = _outcome_index(test.targets, outcome)
    null, observed = test.null[:, q], test.observed[q]
    margin = 1e-3  # It gives the histogram a width even if all the values are equal.
    x_range = min(null.min(), observed) - margin, max(null.max(), observed) + margin
    ax.hist(null, bins=60, range=x_range, color=GREY)
    ax.axvline(observed, color=ORANGE)
    metric = {"auc": "AUC", "r2": "R²", "r": "r"}[test.metric]
    ax.set(xlabel=f"Held-out {metric}", ylabel="Permutations")
    ax.locator_params(axis="x", nbins=5)
    subtitle = f"observed {metric} = {observed:.3f}, p = {test.p_values[q]:.3g}"
    ax.set_title(f"{plain_label(test.targets[q])}\n{subtitle}", fontsize=10)
    return ax


def _outcome_index(targets: list[str], outcome: int | str) -> int:
    """Return the position of an outcome that was given by its name or by its position."""
    if not isinstance(outcome, str):
        return outcome
    if outcome not in targets:
        raise ValueError(f"outcome must be a position or one of {targets}; got {outcome!r}.")
    return targets.index(outcome)
