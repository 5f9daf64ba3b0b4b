"""The held-out results of a classifier."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pcovr_gpu.estimators.checks import loaded_frame, looks_like_controls
from pcovr_gpu.estimators.engine import scored_values
from pcovr_gpu.inference.accuracy.classification_metrics import (
    auc_by_class,
    auc_influence,
    brier_score,
    rates_by_class,
)
from pcovr_gpu.inference.accuracy.intervals import error_and_quantile, share_interval
from pcovr_gpu.inference.accuracy.regression_result import Evaluation, rows_by_label
from pcovr_gpu.inference.printing import headline

# Over the size of the smallest class. A block that gets no weight changes no rank in this sample,
# though it might in another. Simulation shows that this factor suffices.
_SECOND_ORDER_OF_GAIN = 0.4


@dataclass(frozen=True, eq=False, kw_only=True)
class ClassifierEvaluation(Evaluation):
    """The result of `evaluate` for a classifier. Its figures are means over the repeats.

    `observed` and `predictions` hold labels, and Q is 1. `sensitivity` and `specificity` are
    those of the class `positive`. More than two classes are each set against the rest, and the
    figures are means, but for those two if `pos_label` was given.

    Parameters
    ----------
    targets : list of str
        The names of the Q outcomes.
    observed : array (repeats, N, Q)
        The outcomes; if confounds were removed from y, what they left of it.
    predictions : array (repeats, N, Q)
        Each row's prediction by the model that did not see it.
    fold_of : array (repeats, N)
        The fold that held each row out.
    settings : DataFrame
        What each fold's model chose, with a row for each outcome.
    confounds_r2 : array (Q,) or None
        The held-out R² of y itself, from the confounds alone.
    r2 : array (Q,)
        The R² of the pooled predictions, averaged over the repeats.
    predicts_the_mean : array (Q,), optional
        Whether the predictions are little more than each fold's training mean.
    groups : array (N,), optional
        The groups, as numbers.
    index : pandas.Index, optional
        That of X or y, by which `by_label` notices labels in another order.
    blocks : object, optional
        Of a `StackedBlocks`: the predictions of each block and without it, which `by_block` sums
        up.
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
        text = headline(self, targets=self.targets, classes=self.classes, **figures, **self._within)
        if self.pos_label is None and looks_like_controls(self.classes):
            text += f"\nSensitivity is for {self.classes[1]}. pos_label= names another class."
        return text

    @property
    def positive(self) -> Any:
        """`pos_label`, or else the second of two classes. Of more classes, it may be None."""
        is_default = self.pos_label is None and len(self.classes) == 2
        return self.classes[1] if is_default else self.pos_label

    @property
    def ranked_values(self) -> np.ndarray:
        """(repeats, N, 1 or K): what the AUC ranks, to go with `indicators`."""
        return scored_values(self.decision_values, self.probabilities)

    @property
    def auc(self) -> float:
        return self._overall["auc"]

    @property
    def balanced_accuracy(self) -> float:
        return self._overall["balanced_accuracy"]

    @property
    def sensitivity(self) -> float:
        return self._overall["sensitivity"]

    @property
    def specificity(self) -> float:
        return self._overall["specificity"]

    @property
    def brier(self) -> float:
        return self._overall["brier"]

    @property
    def summary(self) -> pd.DataFrame:
        """One row. `brier_of_shares` is what predicting the training rows' class shares scores."""
        figures = {"outcome": self.targets, "auc": self.auc} | self._within | self._overall
        return pd.DataFrame(
            figures | ({} if self.positive is None else {"positive": self.positive})
        )

    @property
    def by_class(self) -> pd.DataFrame:
        """A row a class, against the rest."""
        auc, sensitivity, specificity = self._of_classes(np.arange(self.fold_of.shape[1]))
        found = {"auc": auc, "sensitivity": sensitivity, "specificity": specificity}
        return pd.DataFrame({"class": self.classes, "n": np.bincount(self._codes)} | found)

    @property
    def confusion(self) -> pd.DataFrame:
        """Counts in the first repeat, with a row an observed class and a column a predicted one."""
        counts = np.zeros((len(self.classes),) * 2, dtype=int)
        np.add.at(counts, (self._codes, self._predicted_codes[0]), 1)
        return pd.DataFrame(counts, pd.Index(self.classes, name="observed"), self.classes)

    @property
    def by_fold(self) -> pd.DataFrame:
        """A row for each repeat and fold."""
        return pd.DataFrame(
            {"repeat": repeat, "fold": k, "outcome": self.targets[0], "n_test": np.sum(folds == k)}
            | self._figures(np.flatnonzero(folds == k), [repeat])
            for repeat, folds in enumerate(self.fold_of)
            for k in range(folds.max() + 1)
        )

    @property
    def by_sample(self) -> pd.DataFrame:
        """A row for each repeat and sample, with its predicted class and probabilities."""
        names = [f"probability: {label}" for label in self.classes]
        found = pd.DataFrame(self.probabilities.reshape(-1, len(names)), columns=names)
        return pd.concat([super().by_sample, found], axis=1)

    def by_label(self, labels: Any) -> pd.DataFrame:
        """Break the accuracy down by site or another label.

        Parameters
        ----------
        labels : array (N,)
            A label for each row, such as its site.

        Returns
        -------
        DataFrame
            A row a label. Figures that need a class which the label's rows lack are NaN.
        """
        labels = loaded_frame(labels)
        self._warn_of_order(labels)
        return pd.DataFrame(
            {"label": label, "outcome": self.targets[0], "n": len(rows)} | self._figures(rows)
            for label, rows in rows_by_label(labels, len(self._codes))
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
        influence, n_folds = self._linear(0)[1], self.fold_of.max() + 1
        error, quantile = error_and_quantile(influence, self.groups, n_folds, confidence)
        # Nearly perfect separation shows no variance, though a small class cannot prove it.
        most = 2.0 * np.bincount(self._codes).min()
        n_effective = min(self.auc * (1 - self.auc) / error**2, most) if error > 1e-9 else most
        lower, upper = share_interval(self.auc, n_effective, quantile)
        return pd.DataFrame(
            {"outcome": self.targets, "auc": self.auc, "lower": lower, "upper": upper}
        )

    def _had_it_given(self, values: np.ndarray) -> Self:
        unknown = np.full(self.probabilities.shape, np.nan)
        return replace(self, decision_values=values, probabilities=unknown)

    def _linear(self, q: int) -> tuple[float, np.ndarray, float]:
        pairs = zip(self.ranked_values, self.fold_of, strict=True)
        influence = np.mean([auc_influence(self.indicators, *pair) for pair in pairs], axis=0)
        return self.auc, influence, _SECOND_ORDER_OF_GAIN / np.bincount(self._codes).min()

    @property
    def indicators(self) -> np.ndarray:
        """(N, 1 or K), to go with `decision_values`."""
        return np.eye(len(self.classes))[self._codes, -self.decision_values.shape[-1] :]

    @property
    def residuals(self) -> np.ndarray:
        raise ValueError("A classifier has no residuals. Use its probabilities.")

    @property
    def influence(self) -> pd.DataFrame:
        raise ValueError("The AUC depends on ranks, so no few rows can carry it.")

    @cached_property
    def _codes(self) -> np.ndarray:
        return np.searchsorted(self.classes, self.observed[0, :, 0])

    @cached_property
    def _predicted_codes(self) -> np.ndarray:
        return np.searchsorted(self.classes, self.predictions[..., 0])

    @cached_property
    def _overall(self) -> dict[str, float]:
        return self._figures(np.arange(len(self._codes)))

    @property
    def _within(self) -> dict[str, float]:
        return {f"auc_within_{name}": auc for name, auc in (self.auc_within or {}).items()}

    def _of_classes(self, rows: np.ndarray, repeats: Any = None) -> np.ndarray:
        """(3, K): AUC, sensitivity and specificity."""
        found, n_classes = [], len(self.classes)
        for r in repeats or range(len(self.fold_of)):
            folds, predicted = self.fold_of[r, rows], self._predicted_codes[r, rows]
            auc = auc_by_class(self.indicators[rows], self.ranked_values[r, rows], folds)
            rates = rates_by_class(self._codes[rows], predicted, folds, n_classes)
            found.append([np.broadcast_to(auc, n_classes), *rates])
        return np.asarray(np.mean(found, axis=0))

    def _figures(self, rows: np.ndarray, repeats: Any = None) -> dict[str, float]:
        auc, sensitivity, specificity = self._of_classes(rows, repeats)
        indicators = self.indicators[rows]
        coded = slice(None) if self.positive is None else self.classes == self.positive
        chosen = repeats or slice(None)
        return {
            "auc": float(auc.mean()),
            "balanced_accuracy": float(sensitivity.mean()),
            "sensitivity": float(sensitivity[coded].mean()),
            "specificity": float(specificity[coded].mean()),
            "brier": brier_score(indicators, self.probabilities[chosen][:, rows]),
            "brier_of_shares": brier_score(indicators, self.training_shares[chosen][:, rows]),
        }
