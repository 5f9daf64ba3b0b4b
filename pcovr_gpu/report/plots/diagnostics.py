"""Plots of how stable a model's estimates are, and of which subjects are unusual.

Each plot draws on `ax` or on new axes, and returns them.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.inference import Stability
from pcovr_gpu.report.plots.style import BLUE, DARK, GREY, axes_or_new, plain_label


def plot_intervals(
    stability: Stability,
    names: Sequence[str],
    outcome: int = 0,
    *,
    top: int = 15,
    label: str = "Estimate",
    ax: Axes | None = None,
) -> Axes:
    """Plot the intervals of one outcome's most stable coefficients or patterns.

    The most stable are those that lie the most standard errors from 0. They are picked from all
    predictors, and their intervals are not widened for that, so they look more convincing than they
    should.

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
    label : str, default "Estimate"
        What the horizontal axis shows.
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
    ax = axes_or_new(ax)
    n_outcomes = len(np.atleast_2d(stability.estimate))
    outcome = parameters.integer("outcome", outcome, least=-n_outcomes)
    arrays = stability.estimate, stability.standard_error, stability.lower, stability.upper
    estimate, error, lower, upper = (np.atleast_2d(values)[outcome] for values in arrays)
    names = list(names)
    if len(names) != len(estimate):
        raise ValueError(f"There are {len(names)} names for {len(estimate)} predictors.")
    z_scores = np.divide(np.abs(estimate), error, out=np.zeros_like(error), where=error > 0)
    # The order is reversed because the y axis runs upward.
    predictors = np.argsort(-z_scores, kind="stable")[:top][::-1]
    heights = np.arange(len(predictors))
    ax.axvline(0, color=GREY, linewidth=1)
    ax.hlines(heights, lower[predictors], upper[predictors], color=BLUE)
    ax.plot(estimate[predictors], heights, "o", color=DARK, markersize=4)
    ax.set_yticks(heights, [plain_label(names[j]) for j in predictors], fontsize=8)
    ax.set_xlabel(plain_label(label))
    return ax


def plot_distances(distances: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot how far each subject lies along a model's first components, and away from them.

    The two farthest subjects on each axis are labelled with their IDs.

    Parameters
    ----------
    distances : pandas.DataFrame
        A row for each subject, as in `Analysis.distances`. The columns are ``id``,
        ``score_distance`` (how unusual the subject's scores are, as a Mahalanobis distance) and
        ``residual_distance`` (how much of the subject's predictors the components fail to
        describe).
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
    ax = axes_or_new(ax)
    score_distance, residual_distance = distances["score_distance"], distances["residual_distance"]
    ax.scatter(
        score_distance, residual_distance, s=12, color=BLUE, alpha=0.45, linewidths=0,
        rasterized=True,
    )  # fmt: skip
    # Without components every score distance is 0, and no subject is the farthest on that axis.
    farthest_by_score = score_distance[score_distance > 0].nlargest(2).index
    farthest_by_residual = residual_distance.nlargest(2).index
    for row in {*farthest_by_score, *farthest_by_residual}:
        ax.annotate(
            plain_label(distances["id"][row]),
            xy=(score_distance[row], residual_distance[row]),
            xytext=(-4, 3),
            textcoords="offset points",
            ha="right",
            fontsize=8,
        )
    ax.margins(0.1)
    ax.set(xlabel="Score distance", ylabel="Residual distance")
    return ax
