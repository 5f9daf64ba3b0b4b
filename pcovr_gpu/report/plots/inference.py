"""Plots of held-out results. Each draws on `ax`, or on new axes, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pcovr_gpu.inference import Evaluation, PermutationTest, Stability
from pcovr_gpu.inference.accuracy import measure
from pcovr_gpu.report.plots.style import BLUE, DARK, GREY, ORANGE, axes_or_new, plain


def plot_predictions(
    evaluation: Evaluation, outcome: int | str = 0, *, ax: Axes | None = None
) -> Axes:
    """Held-out predictions of the first repeat against the observed values."""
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
    """The mean absolute error or the AUC at each site or other label, with that of everyone."""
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


def plot_null(test: PermutationTest, outcome: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """The held-out R² or AUC of the permutations, and the observed one."""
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
    """Intervals of the `top` coefficients or patterns, ranked by estimate over error."""
    ax = axes_or_new(ax)
    estimate, error, lower, upper = (
        np.atleast_2d(values)[outcome]
        for values in (
            stability.estimate,
            stability.standard_error,
            stability.lower,
            stability.upper,
        )
    )
    ratio = np.divide(np.abs(estimate), error, out=np.zeros_like(error), where=error > 0)
    shown = np.argsort(-ratio, kind="stable")[:top][::-1]
    rows = np.arange(len(shown))
    ax.axvline(0, color=GREY, linewidth=1)
    ax.hlines(rows, lower[shown], upper[shown], color=BLUE)
    ax.plot(estimate[shown], rows, "o", color=DARK, markersize=4)
    ax.set_yticks(rows, [plain(names[j]) for j in shown], fontsize=8)
    return ax


def plot_distances(distances: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """`Analysis.distances`, with the IDs of those who lie farthest in either way."""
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
