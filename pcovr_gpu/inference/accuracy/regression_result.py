"""The held-out results of a regressor."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pcovr_gpu.estimators.checks import (
    as_dense,
    check_labels,
    loaded_frame,
    parameters,
    warn_if_misaligned,
)
from pcovr_gpu.inference.accuracy.blocks import HeldOutBlocks
from pcovr_gpu.inference.accuracy.intervals import error_and_quantile, r2_influence
from pcovr_gpu.inference.accuracy.metrics import (
    accuracy,
    accuracy_within,
    deviations,
    measure,
    ratio_or_nan,
)
from pcovr_gpu.inference.printing import as_html, headline
from pcovr_gpu.solver.data import few_of

_BLOCK_FIGURES = ("alone", "alone_lower", "alone_upper", "added", "added_lower", "added_upper")
_MAX_INFLUENTIAL_ROWS = 5  # that the table `influence` names for one outcome
# Standard errors come from the rows' influences: how much each adds to R², to first order. These
# vanish for a model that nearly predicts the mean, although the folds' training means still vary.
# So a "second-order" error is added, of a factor divided by N. Simulation shows that these suffice.
_SECOND_ORDER_FACTOR = 3  # for one R²
_SECOND_ORDER_FACTOR_OF_DIFFERENCE = 2  # for the difference between two


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The result of `evaluate` for a regressor, with tables of its accuracy.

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

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study, model = gaussian_study(100, 25, 2, vaf=0.9), pc.CompactPCovR()
    >>> result = pc.evaluate(model, study.X, study.Y, cv=5)
    >>> result.predictions.shape, list(result.summary)
    ((1, 100, 2), ['outcome', 'r2', 'r', 'rmse', 'mae', 'spearman'])
    """

    targets: list[str]
    observed: np.ndarray
    predictions: np.ndarray
    fold_of: np.ndarray
    settings: pd.DataFrame
    confounds_r2: np.ndarray | None
    r2: np.ndarray
    predicts_the_mean: np.ndarray | None = None
    groups: np.ndarray | None = None
    index: pd.Index | None = field(default=None, kw_only=True)
    blocks: HeldOutBlocks | None = field(default=None, kw_only=True)
    persons: np.ndarray | None = field(default=None, kw_only=True)
    measured: np.ndarray | None = field(default=None, kw_only=True)

    def _repr_html_(self) -> str:
        return as_html(self, self.summary, f"of {self.fold_of.shape[1]:,} held-out subjects")

    def __repr__(self) -> str:
        return headline(self, targets=self.targets, r2=self.r2)

    @property
    def residuals(self) -> np.ndarray:
        """The observed minus the predicted outcomes (repeats, N, Q), in y's units."""
        return np.asarray(self.observed - self.predictions)

    @property
    def unadjusted_predictions(self) -> np.ndarray:
        """The predictions (repeats, N, Q) with the confounds' effect, as `predict` gives them."""
        if self.measured is None:
            return self.predictions
        return np.asarray(self.predictions + (self.measured - self.observed))

    @property
    def summary(self) -> pd.DataFrame:
        """A table of each outcome's pooled R², r, RMSE, MAE and Spearman's r, as means of repeats.

        If a model predicts only the training mean, its correlations are not reported. They would be
        misleadingly negative, because holding out a high outcome lowers the mean that predicts it.
        """
        scores = _mean_over_repeats(self.observed, self.predictions)
        table = pd.DataFrame({"outcome": self.targets} | scores)
        if self.predicts_the_mean is not None:
            table.loc[self.predicts_the_mean, ["r", "spearman"]] = np.nan
        if self.confounds_r2 is not None:
            table.insert(5, "confounds_r2", self.confounds_r2)
        if np.isnan(self.observed).any():
            table["n"] = np.sum(~np.isnan(self.observed[0]), axis=0)
        return table

    @property
    def influence(self) -> pd.DataFrame:
        """A table of the `rows` where the model most beats the mean, and of R² without them."""
        is_observed = ~np.isnan(self.observed)
        squares = deviations(self.observed, is_observed) ** 2
        # A row's gain is how much smaller its squared error is than if the mean were predicted.
        gains = np.where(is_observed, squares - (self.observed - self.predictions) ** 2, -np.inf)
        records = []
        for q, name in enumerate(self.targets):
            count = min(few_of(int(is_observed[0, :, q].sum())), _MAX_INFLUENTIAL_ROWS)
            rows = np.argsort(-gains[:, :, q].mean(axis=0), kind="stable")[:count]
            other_observed = np.delete(self.observed[..., [q]], rows, axis=1)
            other_predicted = np.delete(self.predictions[..., [q]], rows, axis=1)
            r2_without = measure("r2", other_observed, other_predicted).mean()
            records.append((name, self.r2[q], r2_without, rows.tolist()))
        return pd.DataFrame(records, columns=["outcome", "r2", "r2_without", "rows"])

    @property
    def by_fold(self) -> pd.DataFrame:
        """A table of the accuracy, with a row for each repeat, fold and outcome."""
        tables = []
        for repeat, folds in enumerate(self.fold_of):
            for fold in range(folds.max() + 1):
                rows = folds == fold
                keys = {"repeat": repeat, "fold": fold, "outcome": self.targets}
                scores = accuracy(self.observed[repeat, rows], self.predictions[repeat, rows])
                tables.append(pd.DataFrame(keys | {"n_test": rows.sum()} | scores))
        return pd.concat(tables, ignore_index=True)

    @property
    def by_sample(self) -> pd.DataFrame:
        """A table of the held-out predictions, with a row for each repeat, sample and outcome.

        `observed` and `predicted` are in the outcome's own terms. If confounds were removed from
        it, `observed_adjusted` and `predicted_adjusted` are without their effect. The accuracy is
        computed from those two.
        """
        repeat, row, q = np.indices(self.observed.shape).reshape(3, -1)
        keys = {"repeat": repeat, "fold": self.fold_of[repeat, row], "row": row}
        table = pd.DataFrame(keys | {"outcome": np.array(self.targets, dtype=object)[q]})
        table = table.assign(observed=self.observed.ravel(), predicted=self.predictions.ravel())
        if self.measured is not None:
            table = table.assign(
                observed=self.measured[row, q],
                predicted=self.unadjusted_predictions.ravel(),
                observed_adjusted=self.observed.ravel(),
                predicted_adjusted=self.predictions.ravel(),
            )
        return table.dropna(subset="observed", ignore_index=True)

    def by_label(self, labels: Any) -> pd.DataFrame:
        """Break the accuracy down by site or another label.

        Parameters
        ----------
        labels : array (N,)
            A label for each row, such as its site.

        Returns
        -------
        DataFrame
            A row for each label and outcome. R² compares the predictions with the mean outcome of
            that label's rows, and `bias` is the mean of the predicted minus the observed outcomes.
        """
        labels = loaded_frame(labels)
        self._warn_if_misaligned(labels)
        tables = []
        for label, rows in rows_by_label(labels, self.observed.shape[1]):
            observed, predicted = self.observed[:, rows], self.predictions[:, rows]
            n_observed = np.sum(~np.isnan(observed[0]), axis=0)
            bias = ratio_or_nan(np.nansum(predicted - observed, axis=1).mean(axis=0), n_observed)
            scores = _mean_over_repeats(observed, predicted)
            keys = {"label": label, "outcome": self.targets, "n": n_observed}
            tables.append(pd.DataFrame(keys | scores | {"bias": bias}))
        return pd.concat(tables, ignore_index=True)

    def within(self, labels: Any) -> pd.DataFrame:
        """Measure how well subjects of one site, or scans of one person, are told apart.

        An R² over all rows can be high just because the model tells the sites or persons apart.

        Parameters
        ----------
        labels : array (N,)
            A label for each row, such as its site.

        Returns
        -------
        DataFrame
            A row for each outcome. `r2` and `r` are computed after subtracting each label's mean
            from both the outcomes and the predictions. `share_between` is the part of `pooled_r2`
            that comes from differences between the labels. `n_labels` counts the labels within
            which the outcome varies, and `n` counts their rows. In `n_below_chance` of those
            labels, the original predictions do worse than that label's own mean.
        """
        codes, records = self._codes_of(labels), []
        for q, name in enumerate(self.targets):
            rows = ~np.isnan(self.observed[0, :, q])
            figures = accuracy_within(
                self.observed[:, rows, q], self.predictions[:, rows, q], codes[rows]
            )
            records.append({"outcome": name} | figures)
        table = pd.DataFrame(records)
        table.insert(3, "pooled_r2", self.r2)
        return table

    def _codes_of(self, labels: Any) -> np.ndarray:
        """Check a user's `labels`, and number them (N,)."""
        labels = loaded_frame(labels)
        self._warn_if_misaligned(labels)
        codes = check_labels(labels, self.observed.shape[1], "labels")
        if codes is None:
            parameters.refuse("labels", "a label for each row, such as its site", labels)
        return codes

    def _error_and_quantile(
        self, influence: np.ndarray, q: int, confidence: float
    ) -> tuple[float, float]:
        """Do as `error_and_quantile`, for the `influence` of the rows that have outcome `q`."""
        rows = ~pd.isna(self.observed[0, :, q])
        levels = [codes[rows] for codes in (self.persons, self.groups) if codes is not None]
        return error_and_quantile(influence, levels, self.fold_of.max() + 1, confidence)

    def _warn_if_misaligned(self, labels: Any) -> None:
        """Warn if the pandas index of `labels` suggests another order of rows than that of X."""
        if self.index is not None:
            warn_if_misaligned(X=self.index.to_series(), labels=labels)

    def interval(self, confidence: float = 0.95) -> pd.DataFrame:
        """Give limits for the R² that this method reaches in new subjects or groups.

        The interval is for the average R² of models that are fitted to samples of your size. In a
        validation, it is the R² of that one model.

        Parameters
        ----------
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            A row for each outcome, with `r2`, `lower` and `upper`.
        """
        records = []
        for q, name in enumerate(self.targets):
            rows = ~np.isnan(self.observed[0, :, q])
            influence = r2_influence(self.observed[:, rows, q], self.predictions[:, rows, q])
            error, quantile = self._error_and_quantile(influence, q, confidence)
            error = np.hypot(error, _SECOND_ORDER_FACTOR / len(influence))
            # The interval is symmetric on the scale of log(1 - R²).
            limits = 1 - (1 - self.r2[q]) * np.exp([quantile * error, -quantile * error])
            records.append((name, self.r2[q], *limits))
        return pd.DataFrame(records, columns=["outcome", "r2", "lower", "upper"])

    def by_block(self, confidence: float = 0.95) -> pd.DataFrame:
        """Say how well each block of a `StackedBlocks` predicts alone, and what it adds.

        A block is one source of predictors, such as the connectomes, with a model of its own.

        Parameters
        ----------
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            A row for each outcome and block. `alone` is the held-out R² or AUC of that block's own
            model, and `added` is how much of the stack's accuracy is lost without that block. Each
            has a confidence interval. `weight` is the block's weight in the stack, averaged over
            the folds and over a classifier's classes.
        """
        if self.blocks is None:
            raise ValueError(
                "Only the evaluation of a StackedBlocks has figures for each block, and not that "
                "of a subclass with its own fit or predict."
            )
        return _block_table(self, self.blocks, confidence)

    def _with_predictions(self, values: np.ndarray) -> Self:
        """Return a copy with other predictions (repeats, N, Q), complete enough for intervals."""
        r2 = measure("r2", self.observed, values).mean(axis=0)
        return replace(self, predictions=values, r2=r2)

    def _linearised_accuracy(self, q: int) -> tuple[float, np.ndarray, float]:
        """Return what an interval for a difference in the accuracy of outcome `q` needs.

        That is R², each observed row's influence (n,) on it, and the second-order error.
        """
        rows = ~np.isnan(self.observed[0, :, q])
        unexplained = 1 - self.r2[q]
        log_influence = r2_influence(self.observed[:, rows, q], self.predictions[:, rows, q])
        second_order_error = unexplained * _SECOND_ORDER_FACTOR_OF_DIFFERENCE / len(log_influence)
        return self.r2[q], -unexplained * log_influence, second_order_error


def _block_table(stack: Evaluation, blocks: HeldOutBlocks, confidence: float) -> pd.DataFrame:
    """Build the table of `Evaluation.by_block`, with a row for each outcome and block."""
    weights = blocks.weights.mean(axis=0)
    if len(weights) != len(stack.targets):  # A classifier has weights for each class.
        weights = weights.mean(axis=0, keepdims=True)
    rows = []
    for k, name in enumerate(blocks.names):
        # The first column of the intervals is the outcome's name.
        alone = stack._with_predictions(blocks.alone[k]).interval(confidence).to_numpy()[:, 1:]
        without = stack._with_predictions(blocks.without[k])
        for q, outcome in enumerate(stack.targets):
            added = _accuracy_difference(stack, without, q, confidence)
            rows.append((q, outcome, name, weights[q, k], *alone[q], *added))
    table = pd.DataFrame(rows, columns=["q", "outcome", "block", "weight", *_BLOCK_FIGURES])
    return table.sort_values("q", kind="stable", ignore_index=True).drop(columns="q")


def _accuracy_difference(
    first: Evaluation, second: Evaluation, q: int, confidence: float
) -> tuple[float, float, float]:
    """Return the first R² or AUC of outcome `q` minus the second, with lower and upper limits.

    Both were measured on the same rows, so much of their sampling error cancels.
    """
    first_accuracy, first_influence, second_order_error = first._linearised_accuracy(q)
    second_accuracy, second_influence, _ = second._linearised_accuracy(q)
    error, quantile = first._error_and_quantile(first_influence - second_influence, q, confidence)
    difference = first_accuracy - second_accuracy
    half_width = quantile * np.hypot(error, second_order_error)
    return difference, difference - half_width, difference + half_width


def _mean_over_repeats(observed: np.ndarray, predicted: np.ndarray) -> dict[str, np.ndarray]:
    """Compute every measure of accuracy (Q,) in each repeat of (repeats, n, Q), and average."""
    return {name: values.mean(axis=0) for name, values in accuracy(observed, predicted).items()}


def rows_by_label(labels: Any, n_rows: int) -> Iterator[tuple[Any, np.ndarray]]:
    """Yield each distinct value of `labels` (N,), with the numbers of the rows that have it."""
    codes = check_labels(labels, n_rows, "labels")
    assert codes is not None
    names = np.asarray(parameters.on_host(as_dense(labels))).ravel().tolist()
    for code in range(codes.max() + 1):
        rows = np.flatnonzero(codes == code)
        yield names[rows[0]], rows
