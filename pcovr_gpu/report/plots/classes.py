"""Plots of a classifier's held-out results. Each draws on `ax` or on new axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from sklearn.metrics import roc_curve

from pcovr_gpu.inference import ClassifierEvaluation
from pcovr_gpu.report.plots.style import BLUE, GREY, axes_or_new, plain

_PER_BIN, _MOST_BINS = 25, 10


def plot_roc(evaluation: ClassifierEvaluation, *, ax: Axes | None = None) -> Axes:
    """Plot a classifier's held-out ROC curve, with the AUC in the legend.

    The curve is the mean of the folds' curves, weighted as for the AUC. A curve of the pooled
    decision values would be biased.

    Parameters
    ----------
    evaluation : pcovr_gpu.inference.ClassifierEvaluation
        The result of `evaluate` for a classifier. With two classes, the plot shows the positive
        one. With more, the plot shows each class against the rest.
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
    >>> group = np.where(study.Y[:, 0] > 0, "patient", "control")
    >>> evaluation = pc.evaluate(pc.PCovRClassifier(), study.X, group, cv=3)
    >>> ax = plot_roc(evaluation, ax=Figure().subplots())
    >>> ax.get_legend().get_texts()[0].get_text() == f"patient: AUC = {evaluation.auc:.3f}"
    True
    """
    ax, grid, table = _unit_square(ax), np.linspace(0, 1, 401), evaluation.by_class
    for k, colour in _shown_classes(evaluation):
        curves, weights, is_in = [], [], _members(evaluation, k)
        for values, folds in zip(evaluation.ranked_values, evaluation.fold_of, strict=True):
            scores = values[:, k] if values.shape[1] > 1 else values[:, 0] * (1 if k else -1)
            for rows in (folds == number for number in np.unique(folds)):
                if 0 < (own := is_in[rows]).mean() < 1:
                    curves.append(np.interp(grid, *roc_curve(own, scores[rows])[:2]))
                    weights.append(len(own) * own.var())
        mean = np.average(curves, axis=0, weights=weights)
        label = f"{plain(evaluation.classes[k])}: AUC = {table['auc'][k]:.3f}"
        ax.plot([0, *grid], [0, *mean], color=colour, label=label)
    ax.set(xlabel="1 − specificity", ylabel="Sensitivity")
    ax.legend(frameon=False, loc="lower right")
    return ax


def plot_calibration(evaluation: ClassifierEvaluation, *, ax: Axes | None = None) -> Axes:
    """Plot how often a class occurred among subjects with a similar held-out probability.

    The subjects of the first repeat are sorted into 2 to 10 bins of about equal size, with at least
    25 subjects a bin where there are enough. Calibrated probabilities lie on the diagonal.

    Parameters
    ----------
    evaluation : pcovr_gpu.inference.ClassifierEvaluation
        The result of `evaluate` for a classifier. With two classes, the plot shows the positive
        one. With more, the plot shows each class against the rest.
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
    >>> group = np.where(study.Y[:, 0] > 0, "patient", "control")
    >>> evaluation = pc.evaluate(pc.PCovRClassifier(), study.X, group, cv=3)
    >>> ax = plot_calibration(evaluation, ax=Figure().subplots())
    >>> curve = ax.lines[-1]
    >>> curve.get_label(), len(curve.get_xdata())  # 100 subjects fill four bins
    ('patient', 4)
    """
    ax = _unit_square(ax)
    for k, colour in _shown_classes(evaluation):
        stated, own = evaluation.probabilities[0, :, k], _members(evaluation, k)
        n_bins = int(np.clip(len(own) // _PER_BIN, 2, _MOST_BINS))
        bins = np.array_split(np.argsort(stated, kind="stable"), n_bins)
        points = np.array([(stated[rows].mean(), own[rows].mean()) for rows in bins])
        ax.plot(
            *points.T, marker="o", markersize=4, color=colour, label=plain(evaluation.classes[k])
        )
    ax.set(xlabel="Held-out probability", ylabel="Observed share")
    ax.legend(ax.lines[1:], [str(line.get_label()) for line in ax.lines[1:]], frameon=False)
    return ax


def _unit_square(ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=1)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal")
    return ax


def _shown_classes(evaluation: ClassifierEvaluation) -> list[tuple[int, Any]]:
    count = len(evaluation.classes)
    if count == 2:
        return [(int(evaluation.classes[1] == evaluation.positive), BLUE)]
    return [(k, f"C{k}") for k in range(count)]


def _members(evaluation: ClassifierEvaluation, k: int) -> np.ndarray:
    """(N,): 1 for the subjects of class `k`."""
    indicators = evaluation.indicators
    return np.asarray(indicators[:, k] if indicators.shape[1] > 1 else indicators[:, 0] == k, float)
