"""Plots of a classifier's held-out results. Each draws on `ax` or on new axes."""

import numpy as np
from matplotlib.axes import Axes
from sklearn.metrics import roc_curve

from pcovr_gpu.inference import ClassifierEvaluation
from pcovr_gpu.report.plots.style import BLUE, GREY, axes_or_new, plain_label

# A bin of the calibration plot needs enough subjects for its observed share to be steady.
_SUBJECTS_PER_BIN = 25
_MIN_BINS, _MAX_BINS = 2, 10
_ROC_GRID_SIZE = 401  # The folds' ROC curves are averaged at this many false positive rates.


def plot_roc(evaluation: ClassifierEvaluation, *, ax: Axes | None = None) -> Axes:
    """Plot a classifier's held-out ROC curve, with the AUC in the legend.

    The curve is the mean of the folds' curves, weighted as for the AUC. One curve of all folds
    together would be biased, since each fold was predicted by another model.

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
    ax = _unit_square_axes(ax)
    false_positive_rates = np.linspace(0, 1, _ROC_GRID_SIZE)
    aucs = evaluation.by_class["auc"]
    for k, colour in _classes_and_colours(evaluation):
        sensitivities = _mean_roc_curve(evaluation, k, false_positive_rates)
        label = f"{plain_label(evaluation.classes[k])}: AUC = {aucs[k]:.3f}"
        ax.plot([0, *false_positive_rates], [0, *sensitivities], color=colour, label=label)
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
    ax = _unit_square_axes(ax)
    for k, colour in _classes_and_colours(evaluation):
        probabilities = evaluation.probabilities[0, :, k]
        in_class = _class_indicator(evaluation, k)
        n_bins = int(np.clip(len(in_class) // _SUBJECTS_PER_BIN, _MIN_BINS, _MAX_BINS))
        bins = np.array_split(np.argsort(probabilities, kind="stable"), n_bins)
        points = np.array([(probabilities[rows].mean(), in_class[rows].mean()) for rows in bins])
        ax.plot(
            *points.T,
            marker="o",
            markersize=4,
            color=colour,
            label=plain_label(evaluation.classes[k]),
        )
    ax.set(xlabel="Held-out probability", ylabel="Observed share")
    curves = ax.lines[1:]  # The first line is the diagonal.
    ax.legend(curves, [str(curve.get_label()) for curve in curves], frameon=False)
    return ax


def _mean_roc_curve(
    evaluation: ClassifierEvaluation, k: int, false_positive_rates: np.ndarray
) -> np.ndarray:
    """Return the sensitivity for class `k` at each false positive rate, averaged over all folds."""
    in_class = _class_indicator(evaluation, k)
    curves, weights = [], []
    for values, fold_of_row in zip(evaluation.ranked_values, evaluation.fold_of, strict=True):
        if values.shape[1] > 1:
            scores = values[:, k]
        elif k == 1:  # Two classes share one column, which is high for the second class.
            scores = values[:, 0]
        else:
            scores = -values[:, 0]
        for fold in np.unique(fold_of_row):
            rows = fold_of_row == fold
            truth = in_class[rows]
            # A fold has a curve only if it holds subjects both in and outside the class.
            if 0 < truth.mean() < 1:
                fold_rates, fold_sensitivities, _ = roc_curve(truth, scores[rows])
                curves.append(np.interp(false_positive_rates, fold_rates, fold_sensitivities))
                weights.append(len(truth) * truth.var())  # This is n₁n₀ / n, as for the AUC.
    return np.asarray(np.average(curves, axis=0, weights=weights))


def _unit_square_axes(ax: Axes | None) -> Axes:
    """Return square axes that run from 0 to 1, with the diagonal drawn."""
    ax = axes_or_new(ax)
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=1)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal")
    return ax


def _classes_and_colours(evaluation: ClassifierEvaluation) -> list[tuple[int, str]]:
    """List the position and colour of each class to draw: the positive one of two, or else all."""
    n_classes = len(evaluation.classes)
    if n_classes == 2:
        positive = 1 if evaluation.classes[1] == evaluation.positive else 0
        return [(positive, BLUE)]
    return [(k, f"C{k}") for k in range(n_classes)]


def _class_indicator(evaluation: ClassifierEvaluation, k: int) -> np.ndarray:
    """Return an array (N,) that is 1 for the subjects of class `k`, and 0 for the others."""
    indicators = evaluation.indicators
    if indicators.shape[1] > 1:
        return np.asarray(indicators[:, k], float)
    # Two classes share one column, which is 0 for the first class and 1 for the second.
    return np.asarray(indicators[:, 0] == k, float)
