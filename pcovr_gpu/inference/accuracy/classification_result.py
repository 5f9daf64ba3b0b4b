"""The held-out results of a classifier."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pcovr_gpu.estimators.checks import loaded_frame, looks_like_controls
from pcovr_gpu.estimators.engine import scored_values
from pcovr_gpu.inference.accuracy.intervals import wilson_interval
from pcovr_gpu.inference.accuracy.metrics import (
    CHANCE_AUC,
    auc_by_class,
    auc_influence,
    auc_within_levels,
    brier_score,
    has_several_classes,
    rates_by_class,
    ratio_or_nan,
)
from pcovr_gpu.inference.accuracy.regression_result import Evaluation, rows_by_label
from pcovr_gpu.inference.printing import headline

# A difference between two AUCs gets an extra, "second-order" standard error: this factor divided by
# the size of the smallest class. Without it, a block of predictors that gets no weight in a stacked
# model would add exactly 0 with no error, although it might change some ranks in another sample.
# Simulation shows that this factor suffices.
_SECOND_ORDER_FACTOR_OF_DIFFERENCE = 0.4
_NEGLIGIBLE_ERROR = 1e-9  # A smaller standard error is 0, but for rounding.


@dataclass(frozen=True, eq=False, kw_only=True)
class ClassifierEvaluation(Evaluation):
    """The result of `evaluate` for a classifier. Its figures are means over the repeats.

    `observed` and `predictions` hold labels, and Q is 1. `sensitivity` and `specificity` are those
    of the class `positive`. With more than two classes, each is compared with all the rest, and the
    figures are averaged. If `pos_label` was given, the sensitivity and specificity are for that
    class alone.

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

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study, model = gaussian_study(100, 25, 2, vaf=0.9), pc.CompactPCovR()
    >>> result = pc.evaluate(pc.PCovRClassifier(), study.X, study.Y[:, 0] > 0, cv=5)
    >>> result.auc > 0.9, result.confusion.shape
    (True, (2, 2))
    """

    classes: np.ndarray
    decision_values: np.ndarray
    probabilities: np.ndarray
    training_shares: np.ndarray
    pos_label: Any = None
    auc_within: dict[str, float] | None = None

    def __repr__(self) -> str:
        figures = {name: self._overall[name] for name in ("auc", "balanced_accuracy", "brier")}
        figures |= self._auc_within_columns
        text = headline(self, targets=self.targets, classes=self.classes, **figures)
        if self.pos_label is None and looks_like_controls(self.classes):
            text += f"\nSensitivity is for {self.classes[1]}. pos_label= names another class."
        return text

    @property
    def positive(self) -> Any:
        """The positive class: `pos_label`, or else the second of two classes, or else None."""
        if self.pos_label is None and len(self.classes) == 2:
            return self.classes[1]
        return self.pos_label

    @property
    def ranked_values(self) -> np.ndarray:
        """The values (repeats, N, 1 or K) that the AUC ranks, to go with `indicators`."""
        return scored_values(self.decision_values, self.probabilities)

    @property
    def auc(self) -> float:
        """The area under the ROC curve, computed within folds and then averaged."""
        return self._overall["auc"]

    @property
    def balanced_accuracy(self) -> float:
        """The mean of the classes' sensitivities."""
        return self._overall["balanced_accuracy"]

    @property
    def sensitivity(self) -> float:
        """The share of the positive class that is predicted to be in it."""
        return self._overall["sensitivity"]

    @property
    def specificity(self) -> float:
        """The share of the rows outside the positive class that are predicted to be outside it."""
        return self._overall["specificity"]

    @property
    def brier(self) -> float:
        """The Brier score: the mean squared error of the probabilities. Lower is better."""
        return self._overall["brier"]

    @property
    def summary(self) -> pd.DataFrame:
        """A table of all figures, in one row.

        `brier_of_shares` is the Brier score of always predicting the training rows' class shares.
        """
        columns = {"outcome": self.targets, "auc": self.auc}
        columns |= self._auc_within_columns | self._overall
        if self.positive is not None:
            columns["positive"] = self.positive
        return pd.DataFrame(columns)

    @property
    def by_class(self) -> pd.DataFrame:
        """A table of how well each class is told from all the others."""
        auc, sensitivity, specificity = self._class_figures(np.arange(self.fold_of.shape[1]))
        figures = {"auc": auc, "sensitivity": sensitivity, "specificity": specificity}
        return pd.DataFrame({"class": self.classes, "n": self._class_sizes} | figures)

    @property
    def confusion(self) -> pd.DataFrame:
        """The first repeat's confusion matrix: observed classes in rows, predicted in columns."""
        n_classes = len(self.classes)
        counts = np.zeros((n_classes, n_classes), dtype=int)
        np.add.at(counts, (self._codes, self._predicted_codes[0]), 1)
        return pd.DataFrame(counts, pd.Index(self.classes, name="observed"), self.classes)

    @property
    def by_fold(self) -> pd.DataFrame:
        """A table of the figures, with a row for each repeat and fold."""
        return pd.DataFrame(
            {"repeat": repeat, "fold": k, "outcome": self.targets[0], "n_test": np.sum(folds == k)}
            | self._figures(np.flatnonzero(folds == k), [repeat])
            for repeat, folds in enumerate(self.fold_of)
            for k in range(folds.max() + 1)
        )

    @property
    def by_sample(self) -> pd.DataFrame:
        """A table of the predicted class and probabilities, for each repeat and sample."""
        names = [f"probability: {label}" for label in self.classes]
        probabilities = pd.DataFrame(self.probabilities.reshape(-1, len(names)), columns=names)
        return pd.concat([super().by_sample, probabilities], axis=1)

    def by_label(self, labels: Any) -> pd.DataFrame:
        """Break the accuracy down by site or another label.

        Parameters
        ----------
        labels : array (N,)
            A label for each row, such as its site.

        Returns
        -------
        DataFrame
            A row for each label. Figures that need a class which the label's rows lack are NaN.
        """
        labels = loaded_frame(labels)
        self._warn_if_misaligned(labels)
        return pd.DataFrame(
            {"label": label, "outcome": self.targets[0], "n": len(rows)} | self._figures(rows)
            for label, rows in rows_by_label(labels, len(self._codes))
        )

    def within(self, labels: Any) -> pd.DataFrame:
        """Measure how well subjects of one site, or scans of one person, are told apart.

        An AUC over all sites can be high just because the model recognises sites with many
        patients.

        Parameters
        ----------
        labels : array (N,)
            A label for each row, such as its site.

        Returns
        -------
        DataFrame
            One row. `auc` compares only rows with the same label, and `pooled_auc` ignores the
            labels. `share_between` is the share of the pooled AUC's lead over 0.5 that `auc` loses.
            `n_labels` counts the labels that hold several classes, and `n` counts their rows.
            `n_below_chance` of those labels have an AUC below 0.5.
        """
        codes, indicators = self._codes_of(labels), self.indicators

        def auc_among(rows: np.ndarray) -> float:
            values, folds = self.ranked_values[:, rows], self.fold_of[:, rows]
            by_class = auc_within_levels(indicators[rows], values, folds, codes[rows])
            return float(pd.Series(by_class).mean())  # This skips the classes that are absent.

        is_mixed = has_several_classes(indicators, codes)
        auc = auc_among(np.arange(len(codes)))
        by_label = np.array([auc_among(codes == code) for code in np.unique(codes[is_mixed])])
        share_inside = ratio_or_nan(np.array(auc - CHANCE_AUC), np.array(self.auc - CHANCE_AUC))
        return pd.DataFrame(
            {
                "outcome": self.targets,
                "auc": auc,
                "pooled_auc": self.auc,
                "share_between": float(np.clip(1 - share_inside, 0, 1)),
                "n": int(is_mixed.sum()),
                "n_labels": len(by_label),
                "n_below_chance": int(np.sum(by_label < CHANCE_AUC)),
            }
        )

    def interval(self, confidence: float = 0.95) -> pd.DataFrame:
        """Give limits for the AUC that this method reaches in new subjects or groups.

        Parameters
        ----------
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            One row, with `auc`, `lower` and `upper`.
        """
        _, influence, _ = self._linearised_accuracy(0)
        error, quantile = self._error_and_quantile(influence, 0, confidence)
        # The AUC is treated as a proportion of as many trials as would give this error. Nearly
        # perfect separation shows no variance, but a small class cannot prove that, so the number
        # of trials is at most twice the size of the smallest class.
        n_effective = 2.0 * self._smallest_class
        if error > _NEGLIGIBLE_ERROR:
            n_effective = min(self.auc * (1 - self.auc) / error**2, n_effective)
        lower, upper = wilson_interval(self.auc, n_effective, quantile)
        return pd.DataFrame(
            {"outcome": self.targets, "auc": self.auc, "lower": lower, "upper": upper}
        )

    def _with_predictions(self, values: np.ndarray) -> Self:
        """Return a copy whose AUC ranks other `values` (repeats, N, 1 or K)."""
        no_probabilities = np.full(self.probabilities.shape, np.nan)
        return replace(self, decision_values=values, probabilities=no_probabilities)

    def _linearised_accuracy(self, q: int) -> tuple[float, np.ndarray, float]:
        """Return the AUC, each row's influence (N,) on it, and the second-order error.

        A row's influence is how much it adds to the AUC, to first order.
        """
        by_repeat = [
            auc_influence(self.indicators, values, folds)
            for values, folds in zip(self.ranked_values, self.fold_of, strict=True)
        ]
        second_order_error = _SECOND_ORDER_FACTOR_OF_DIFFERENCE / self._smallest_class
        return self.auc, np.mean(by_repeat, axis=0), second_order_error

    @property
    def indicators(self) -> np.ndarray:
        """The observed classes as 0 and 1 (N, 1 or K), in the columns of `decision_values`."""
        return np.eye(len(self.classes))[self._codes, -self.decision_values.shape[-1] :]

    @property
    def residuals(self) -> np.ndarray:
        raise ValueError("A classifier has no residuals. Use its probabilities.")

    @property
    def influence(self) -> pd.DataFrame:
        raise ValueError("The AUC depends on ranks, so no few rows can carry it.")

    @cached_property
    def _codes(self) -> np.ndarray:
        """Each row's observed class (N,), as its position in `classes`."""
        return np.searchsorted(self.classes, self.observed[0, :, 0])

    @cached_property
    def _class_sizes(self) -> np.ndarray:
        """The number of rows (K,) in each class. Only a new cohort can lack a class."""
        return np.bincount(self._codes, minlength=len(self.classes))

    @property
    def _smallest_class(self) -> int:
        """The number of rows in the smallest class that has any."""
        return int(self._class_sizes[self._class_sizes > 0].min())

    @cached_property
    def _predicted_codes(self) -> np.ndarray:
        """Each row's predicted class (repeats, N), as its position in `classes`."""
        return np.searchsorted(self.classes, self.predictions[..., 0])

    @cached_property
    def _overall(self) -> dict[str, float]:
        """The AUC and the other figures, over all rows and repeats."""
        return self._figures(np.arange(len(self._codes)))

    @property
    def _auc_within_columns(self) -> dict[str, float]:
        """The AUCs of `auc_within`, under their names in the summary."""
        if self.auc_within is None:
            return {}
        return {f"auc_within_{name}": auc for name, auc in self.auc_within.items()}

    def _class_figures(self, rows: np.ndarray, repeats: list[int] | None = None) -> np.ndarray:
        """Return each class's AUC, sensitivity and specificity (3, K), averaged over repeats."""
        n_classes = len(self.classes)
        by_repeat = []
        for r in range(len(self.fold_of)) if repeats is None else repeats:
            folds, predicted = self.fold_of[r, rows], self._predicted_codes[r, rows]
            auc = auc_by_class(self.indicators[rows], self.ranked_values[r, rows], folds)
            rates = rates_by_class(self._codes[rows], predicted, folds, n_classes)
            by_repeat.append([np.broadcast_to(auc, n_classes), *rates])
        return np.asarray(np.mean(by_repeat, axis=0))

    def _figures(self, rows: np.ndarray, repeats: list[int] | None = None) -> dict[str, float]:
        """Compute the summary's figures for some rows, in some repeats or by default in all."""
        auc, sensitivity, specificity = self._class_figures(rows, repeats)
        indicators = self.indicators[rows]
        occurs = self._class_sizes > 0
        reported_classes = occurs if self.positive is None else self.classes == self.positive
        in_repeats = slice(None) if repeats is None else repeats
        return {
            "auc": float(auc[occurs].mean()),
            "balanced_accuracy": float(sensitivity[occurs].mean()),
            "sensitivity": float(sensitivity[reported_classes].mean()),
            "specificity": float(specificity[reported_classes].mean()),
            "brier": brier_score(indicators, self.probabilities[in_repeats][:, rows]),
            "brier_of_shares": brier_score(indicators, self.training_shares[in_repeats][:, rows]),
        }
