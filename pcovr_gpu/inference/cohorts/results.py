"""The results of `validate`: an evaluation with one fold, plus calibration and p-values."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pcovr_gpu.inference.accuracy import (
    ClassifierEvaluation,
    Evaluation,
    PermutationTest,
    correlation_influence,
    correlation_limits,
    wilson_interval,
)
from pcovr_gpu.inference.cohorts.figures import (
    LEAST_PROBABILITY,
    Linearised,
    calibration_slope,
    logistic_slope,
    mean_of,
)

Figure = tuple[str, str, float, float, float]  # an outcome, a measure, its estimate and its limits


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class _InNewCohort(Evaluation):
    """What the validations of regressors and classifiers have in common."""

    permutation: PermutationTest | None = None
    resemblance: pd.DataFrame | None = None
    confidence: float = 0.95

    @property
    def p_values(self) -> np.ndarray:
        """Each outcome's p-value (Q,), or NaN without permutations."""
        if self.permutation is None:
            return np.full(len(self.targets), np.nan)
        return self.permutation.p_values

    @cached_property
    def figures(self) -> pd.DataFrame:
        """A table of each outcome's measures, with their `estimate`, `lower` and `upper`."""
        columns = ["outcome", "measure", "estimate", "lower", "upper"]
        return pd.DataFrame(self._figures_with_limits(), columns=columns)

    def _figures_with_limits(self) -> Iterator[Figure]:
        raise NotImplementedError

    def _with_limits(self, figure: Linearised, q: int) -> tuple[float, float, float]:
        """Return the estimate of a figure of outcome `q`, with symmetric limits."""
        estimate, influence = figure
        if np.isnan(estimate):
            return np.nan, np.nan, np.nan
        error, quantile = self._error_and_quantile(influence, q, self.confidence)
        return estimate, estimate - quantile * error, estimate + quantile * error

    def _with_further_columns(self, summary: pd.DataFrame) -> pd.DataFrame:
        """Add to an evaluation's `summary` the figures that it lacks, and any p-values."""
        own = self.figures[self.figures["outcome"].isin(self.targets)]
        for name, rows in own.groupby("measure", sort=False):
            if name not in summary:
                summary[name] = rows["estimate"].to_numpy()
        if self.permutation is not None:
            summary["p_value"] = self.permutation.p_values
            if len(self.targets) > 1:
                summary["corrected_p_value"] = self.permutation.corrected_p_values
        return summary


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Validation(_InNewCohort):
    """The result of `validate` for a regressor. It has one repeat, in which all rows are one fold.

    R² compares the predictions with the new cohort's own mean. `mean_error` is the mean of the
    predicted minus the observed outcomes, and `calibration_slope` is the slope of the observed on
    the predicted. A good r with a poor R² means that the model ranks the subjects well, but that
    its values are off. The mean error then shows any shift, and the slope any wrong scale.

    Parameters
    ----------
    targets : list of str
        The names of the Q outcomes.
    observed : array (repeats, N, Q)
        The outcomes. If confounds were removed from them, these are the adjusted values.
    predictions : array (repeats, N, Q)
        Each row's prediction by the model that did not see it.
    fold_of : array (repeats, N)
        The fold that held each row out.
    settings : DataFrame
        What each fold's model chose, with a row for each outcome.
    confounds_r2 : array (Q,) or None
        The held-out R² that the confounds reach by themselves, without any predictor.
    r2 : array (Q,)
        The R² of the pooled predictions, averaged over the repeats.
    predicts_the_mean : array (Q,), optional
        Whether the model gives nearly the same prediction to everyone, namely the training mean.
    groups : array (N,), optional
        The groups, as numbers.
    index : pandas.Index, optional
        The row labels of X or y. `by_label` uses them to warn if its labels are in another order.
    blocks : object, optional
        Only for a `StackedBlocks`: the predictions from each source alone, and from all the others.
        `by_block` turns them into a table.
    persons : array (N,), optional
        A number for each row, which says whose scan it is.
    measured : array (N, Q), optional
        The outcomes as they were given, if confounds were removed from them.
    permutation : PermutationTest, optional
        The test of whether the predictions go with the outcomes at all.
    resemblance : DataFrame, optional
        How the new predictors compare with the training ones, for this library's models.
    confidence : float, default 0.95
        The level of the intervals in `figures`.
    limits : array (2, N, Q), optional
        The lower and upper limits of each prediction, whose `coverage` the tables give.
    limits_hold_for : str, optional
        Whom those limits were meant to cover, in words.

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(200, 25, 1, vaf=0.9)
    >>> model = pc.CompactPCovR().fit(study.X[:100], study.Y[:100])
    >>> pc.validate(model, study.X[100:], study.Y[100:]).figures["measure"].tolist()
    ['r2', 'r', 'mae', 'mean_error', 'calibration_slope']
    """

    limits: np.ndarray | None = None
    limits_hold_for: str = ""

    @property
    def summary(self) -> pd.DataFrame:
        """A table of each outcome's accuracy, mean error, calibration, coverage and p-value."""
        return self._with_further_columns(super().summary)

    @property
    def by_sample(self) -> pd.DataFrame:
        """A table of the predictions, as an evaluation gives it, with any limits."""
        table = super().by_sample
        if self.limits is None:
            return table
        lower, upper = self.limits[:, ~np.isnan(self.observed[0])]
        return table.assign(lower=lower, upper=upper)

    def _figures_with_limits(self) -> Iterator[Figure]:
        r2 = self.interval(self.confidence)
        for q, name in enumerate(self.targets):
            rows = ~np.isnan(self.observed[0, :, q])
            observed, predicted = self.observed[0, rows, q], self.predictions[0, rows, q]
            errors = predicted - observed
            yield name, "r2", r2["r2"][q], r2["lower"][q], r2["upper"][q]
            yield name, "r", *self._correlation(observed, predicted, q)
            mae, lower, upper = self._with_limits(mean_of(np.abs(errors)), q)
            yield name, "mae", mae, max(lower, 0), upper
            yield name, "mean_error", *self._with_limits(mean_of(errors), q)
            slope = calibration_slope(observed, predicted)
            yield name, "calibration_slope", *self._with_limits(slope, q)
            if self.limits is not None:
                yield name, "coverage", *self._coverage(self.limits[:, rows, q], rows, q)

    def _correlation(
        self, observed: np.ndarray, predicted: np.ndarray, q: int
    ) -> tuple[float, float, float]:
        """Return Pearson's r of outcome `q` with its limits, or NaN for constant predictions."""
        if not np.ptp(predicted):
            return np.nan, np.nan, np.nan
        r, influence = correlation_influence(
            observed - observed.mean(), predicted - predicted.mean()
        )
        return r, *correlation_limits(r, *self._error_and_quantile(influence, q, self.confidence))

    def _coverage(self, limits: np.ndarray, rows: np.ndarray, q: int) -> tuple[float, float, float]:
        """Return the share of these `rows` whose outcome lies within its `limits` (2, n)."""
        measured = (self.observed[0] if self.measured is None else self.measured)[rows, q]
        share, influence = mean_of(
            ((limits[0] <= measured) & (measured <= limits[1])).astype(float)
        )
        error, quantile = self._error_and_quantile(influence, q, self.confidence)
        n_effective = share * (1 - share) / error**2 if error > 0 else len(measured)
        return share, *wilson_interval(share, n_effective, quantile)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ClassifierValidation(_InNewCohort, ClassifierEvaluation):
    """The result of `validate` for a classifier. It has one repeat, in which all rows are one fold.

    `mean_error` is the mean probability of the positive class less its observed share, and
    `calibration_slope` is the slope of a logistic regression on the predicted log-odds. With more
    than two classes, `figures` has both for each class. Despite its name, `training_shares` here
    holds the classes' shares in the new cohort.

    Parameters
    ----------
    targets : list of str
        The names of the Q outcomes.
    observed : array (repeats, N, Q)
        The outcomes. If confounds were removed from them, these are the adjusted values.
    predictions : array (repeats, N, Q)
        Each row's prediction by the model that did not see it.
    fold_of : array (repeats, N)
        The fold that held each row out.
    settings : DataFrame
        What each fold's model chose, with a row for each outcome.
    confounds_r2 : array (Q,) or None
        The held-out R² that the confounds reach by themselves, without any predictor.
    r2 : array (Q,)
        The R² of the pooled predictions, averaged over the repeats.
    predicts_the_mean : array (Q,), optional
        Whether the model gives nearly the same prediction to everyone, namely the training mean.
    groups : array (N,), optional
        The groups, as numbers.
    index : pandas.Index, optional
        The row labels of X or y. `by_label` uses them to warn if its labels are in another order.
    blocks : object, optional
        Only for a `StackedBlocks`: the predictions from each source alone, and from all the others.
        `by_block` turns them into a table.
    persons : array (N,), optional
        A number for each row, which says whose scan it is.
    measured : array (N, Q), optional
        The outcomes as they were given, if confounds were removed from them.
    classes : array (K,)
        The labels, sorted.
    decision_values : array (repeats, N, 1 or K)
        The held-out values that the AUC ranks. With more than two classes it ranks the
        probabilities, if the model gives any.
    probabilities : array (repeats, N, K)
        The held-out probabilities, or NaN if the model gives none.
    training_shares : array (repeats, N, K)
        The classes' shares among the rows that each row's model was fitted to.
    pos_label : label, optional
        The class that was named as the positive one.
    auc_within : dict, optional
        For each categorical confound that predicts the class, the AUC within its levels.
    permutation : PermutationTest, optional
        The test of whether the predictions go with the outcomes at all.
    resemblance : DataFrame, optional
        How the new predictors compare with the training ones, for this library's models.
    confidence : float, default 0.95
        The level of the intervals in `figures`.

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(200, 25, 1, vaf=0.9)
    >>> is_high = study.Y[:, 0] > 0
    >>> model = pc.PCovRClassifier().fit(study.X[:100], is_high[:100])
    >>> pc.validate(model, study.X[100:], is_high[100:]).auc > 0.8
    True
    """

    __repr__ = ClassifierEvaluation.__repr__

    @property
    def log_loss(self) -> float:
        """The mean of minus the logarithm of the probability that each row's class was given."""
        return float(self._losses.mean())

    @property
    def summary(self) -> pd.DataFrame:
        """A table of all figures in one row, with the log loss, calibration and p-value."""
        return self._with_further_columns(super().summary)

    @property
    def _losses(self) -> np.ndarray:
        """Each row's log loss (N,), or NaN if the model gives no probabilities."""
        own = self.probabilities[0, np.arange(len(self._codes)), self._codes]
        return np.asarray(-np.log(np.maximum(own, LEAST_PROBABILITY)))

    def _figures_with_limits(self) -> Iterator[Figure]:
        [name] = self.targets
        auc = self.interval(self.confidence).iloc[0]
        yield name, "auc", auc["auc"], auc["lower"], auc["upper"]
        loss, lower, upper = self._with_limits(mean_of(self._losses), 0)
        yield name, "log_loss", loss, np.maximum(lower, 0), upper
        for k, label in enumerate(self.classes):
            if self._class_sizes[k] == 0 or (len(self.classes) == 2 and label != self.positive):
                continue
            title = name if len(self.classes) == 2 else f"{name}: {label}"
            is_in_class, probabilities = self._codes == k, self.probabilities[0, :, k]
            yield title, "mean_error", *self._with_limits(mean_of(probabilities - is_in_class), 0)
            slope = logistic_slope(is_in_class, probabilities)
            yield title, "calibration_slope", *self._with_limits(slope, 0)
