"""Plots of held-out results. Each draws on `ax`, or on new axes, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.inference import Evaluation, PermutationTest, Stability
from pcovr_gpu.inference.accuracy import measure
from pcovr_gpu.report.plots.style import BLUE, DARK, GREY, ORANGE, axes_or_new, plain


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
    ax, q = axes_or_new(ax), _position(evaluation.targets, outcome)
    observed, predicted = evaluation.observed[0, :, q], evaluation.predictions[0, :, q]
    ends = [np.nanmin(observed), np.nanmax(observed)]
    ax.plot(ends, ends, color=GREY, linewidth=1)
    ax.scatter(observed, predicted, s=12, color=BLUE, alpha=0.45, linewidths=0, rasterized=True)
    ax.set(xlabel="Observed", ylabel="Predicted, held out")
    r2 = measure("r2", evaluation.observed[0], evaluation.predictions[0])[q]
    repeat = ", first repeat" * (len(evaluation.observed) > 1)
    ax.set_title(f"{plain(evaluation.targets[q])}\nR² = {r2:.3f}{repeat}", fontsize=10)
    return ax


def plot_by_label(
    evaluation: Evaluation, labels: Any, outcome: int | str = 0, *, ax: Axes | None = None
) -> Axes:
    """Plot the held-out accuracy at each site or other label, with a line at that of everyone.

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
    ax, q = axes_or_new(ax), _position(evaluation.targets, outcome)
    table = evaluation.by_label(labels).iloc[q :: len(evaluation.targets)]
    metric, title = ("auc", "AUC") if "auc" in table else ("mae", "Mean absolute error")
    rows = -np.arange(len(table))
    ax.axvline(evaluation.summary[metric][q], color=ORANGE, linewidth=1.2, label="everyone")
    ax.scatter(table[metric], rows, s=8 + 50 * table["n"] / table["n"].max(), color=BLUE, zorder=3)
    names = [f"{plain(label)} ({n})" for label, n in zip(table["label"], table["n"], strict=True)]
    ax.set_yticks(rows, names, fontsize=8)
    ax.grid(axis="y", color=GREY, alpha=0.25)
    ax.set(xlabel=f"{title}, held out", xlim=(-0.02, 1.02) if metric == "auc" else (0, None))
    ax.set_ylim(rows[-1] - 0.7, 0.7)
    ax.set_title(plain(evaluation.targets[q]), fontsize=10)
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

    An AUC is drawn less 0.5, so that 0 is chance in both. A line marks the whole stack.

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
    ax, q = axes_or_new(ax), _position(evaluation.targets, outcome)
    table = evaluation.by_block(confidence)
    table = table[table["outcome"] == evaluation.targets[q]]
    is_auc, rows = hasattr(evaluation, "auc"), -np.arange(len(table))
    whole = evaluation.summary["auc" if is_auc else "r2"].iloc[q] - 0.5 * is_auc
    ax.axvline(0, color=GREY, linewidth=1)
    ax.axvline(whole, color=DARK, linewidth=1, linestyle="--", label="all together")
    for kind, label, colour, shift in (
        ("alone", "alone", BLUE, 0.15),
        ("added", "adds to the others", ORANGE, -0.15),
    ):
        values = table[[kind, f"{kind}_lower", f"{kind}_upper"]].to_numpy().T
        values = values - 0.5 * (is_auc and kind == "alone")
        ax.hlines(rows + shift, values[1], values[2], color=colour)
        ax.plot(values[0], rows + shift, "o", color=colour, markersize=4, label=label)
    ax.set_yticks(rows, [plain(name) for name in names or table["block"]])
    ax.set(xlabel="Held-out AUC above 0.5" if is_auc else "Held-out R²", ylim=(rows[-1] - 0.6, 0.6))
    ax.set_title(plain(evaluation.targets[q]), fontsize=10, pad=20)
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
    ax, q = axes_or_new(ax), _position(test.targets, outcome)
    null = test.null[:, q]
    span = min(null.min(), test.observed[q]) - 1e-3, max(null.max(), test.observed[q]) + 1e-3
    ax.hist(null, bins=60, range=span, color=GREY)
    ax.axvline(test.observed[q], color=ORANGE)
    metric = "AUC" if test.metric == "auc" else "R²"
    ax.set(xlabel=f"Held-out {metric}", ylabel="Permutations")
    ax.locator_params(axis="x", nbins=5)
    found = f"observed {metric} = {test.observed[q]:.3f}, p = {test.p_values[q]:.3g}"
    ax.set_title(f"{plain(test.targets[q])}\n{found}", fontsize=10)
    return ax


def plot_intervals(
    stability: Stability,
    names: Sequence[str],
    outcome: int = 0,
    *,
    top: int = 15,
    ax: Axes | None = None,
) -> Axes:
    """Plot the intervals of one outcome's most stable coefficients or patterns.

    Predictors are ranked by their absolute estimate over its standard error. The intervals do not
    allow for that selection.

    Parameters
    ----------
    stability : pcovr_gpu.inference.Stability
        The `coef` or the `patterns` of a result of `bootstrap`, of shape (Q, P) or (P,).
    names : list of str
        The name of each of the P predictors.
    outcome : int, default 0
        The position of the outcome to show.
    top : int, default 15
        How many predictors to show, with the most stable one at the top.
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
    >>> result = pc.bootstrap(pc.PcovRnnp(), study.X, study.Y, n_resamples=10)
    >>> names = [f"item {j}" for j in range(25)]
    >>> ax = plot_intervals(result.patterns, names, top=5, ax=Figure().subplots())
    >>> len(ax.get_yticklabels())
    5
    """
    ax, outcome = (
        axes_or_new(ax),
        parameters.integer("outcome", outcome, least=-len(np.atleast_2d(stability.estimate))),
    )
    arrays = stability.estimate, stability.standard_error, stability.lower, stability.upper
    estimate, error, lower, upper = (np.atleast_2d(values)[outcome] for values in arrays)
    if len(names := list(names)) != len(estimate):
        raise ValueError(f"There are {len(names)} names for {len(estimate)} predictors.")
    ratio = np.divide(np.abs(estimate), error, out=np.zeros_like(error), where=error > 0)
    shown = np.argsort(-ratio, kind="stable")[:top][::-1]
    rows = np.arange(len(shown))
    ax.axvline(0, color=GREY, linewidth=1)
    ax.hlines(rows, lower[shown], upper[shown], color=BLUE)
    ax.plot(estimate[shown], rows, "o", color=DARK, markersize=4)
    ax.set_yticks(rows, [plain(names[j]) for j in shown], fontsize=8)
    return ax


def plot_distances(distances: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot how far each subject lies along a model's leading components, and away from them.

    The two farthest subjects on each axis are labelled with their IDs.

    Parameters
    ----------
    distances : pandas.DataFrame
        A row for each subject, as in `Analysis.distances`. The columns are ``id``,
        ``score_distance`` (the Mahalanobis distance of the scores from their mean) and
        ``residual_distance`` (the distance from the space that the loadings span).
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
    >>> distances = Analysis(data, pc.PcovRnnp(0.15).fit(study.X, study.Y)).distances
    >>> ax = plot_distances(distances, ax=Figure().subplots())
    >>> farthest = distances["id"][distances["residual_distance"].idxmax()]
    >>> farthest in [text.get_text() for text in ax.texts]
    True
    """
    ax, along, away = axes_or_new(ax), distances["score_distance"], distances["residual_distance"]
    ax.scatter(along, away, s=12, color=BLUE, alpha=0.45, linewidths=0, rasterized=True)
    for row in {*along[along > 0].nlargest(2).index, *away.nlargest(2).index}:
        ax.annotate(
            plain(distances["id"][row]), (along[row], away[row]), (-4, 3),
            textcoords="offset points", ha="right", fontsize=8,
        )  # fmt: skip
    ax.margins(0.1)
    ax.set(xlabel="Score distance", ylabel="Residual distance")
    return ax


def _position(targets: list[str], outcome: int | str) -> int:
    if isinstance(outcome, str) and outcome not in targets:
        raise ValueError(f"outcome must be a position or one of {targets}; got {outcome!r}.")
    return targets.index(outcome) if isinstance(outcome, str) else outcome
