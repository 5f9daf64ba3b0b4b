"""Accuracy in held-out subjects: overall, by site, and against a baseline."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.estimators.checks import looks_like_controls
from pcovr_gpu.inference import ClassifierEvaluation
from pcovr_gpu.inference.accuracy import CHANCE_AUC
from pcovr_gpu.report.analysis import Analysis
from pcovr_gpu.report.levels import is_null_off_centre
from pcovr_gpu.report.pictures import HALF_WIDTH, THIRD_WIDTH, Picture, outcome_pictures
from pcovr_gpu.report.plots import (
    plot_by_label,
    plot_calibration,
    plot_predictions,
    plot_roc,
    plot_within,
)
from pcovr_gpu.report.section import Section, interval_texts

_MAX_PLOTTED_LABELS = 60  # With more sites or other labels, the plot would be too tall to read.
_HEADINGS = {
    "outcome": "Outcome", "r2": "R²", "rmse": "RMSE", "mae": "MAE", "spearman": "Spearman",
    "n": "N", "confounds_r2": "R² of confounds alone", "tested_r2": "R², fitted alone",
    "p_value": "p", "corrected_p_value": "p, corrected", "bias": "Bias", "class": "Class",
    "auc": "AUC", "balanced_accuracy": "Balanced accuracy", "sensitivity": "Sensitivity",
    "specificity": "Specificity", "brier": "Brier", "brier_of_shares": "Brier of class shares",
    "baseline_r2": "R² of ridge", "baseline_auc": "AUC of logistic regression",
    "standard_error": "SE", "calibration_r2": "Calibration R²", "calibration_sd": "SD",
    "validation_r2": "Validation R²", "predictable": "Predictable", "replicable": "Replicable",
    "within": "Within", "pooled_r2": "R², pooled", "pooled_auc": "AUC, pooled",
    "share_between": "Share from between", "n_labels": "Of how many",
    "n_below_chance": "Below chance in", "tested_r": "r, tested",
}  # fmt: skip
# The validation of a model in a new cohort has these columns too. The page leaves them out of the
# accuracy table, or adds them to it separately.
_SHOWN_ELSEWHERE = (
    "positive", "mean_error", "calibration_slope", "coverage", "log_loss", "p_value",
    "corrected_p_value",
)  # fmt: skip


class Accuracy(Section):
    """The section on how well the model predicts subjects that it was not fitted to."""

    tables = (
        "accuracy", "folds", "settings", "predictions", "classes", "confusion", "accuracy_by_label",
        "accuracy_within", "baseline", "replication",
    )  # fmt: skip

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis)
        self.evaluation = analysis.evaluation
        self.classifier_evaluation: ClassifierEvaluation | None = None
        if isinstance(analysis.evaluation, ClassifierEvaluation):
            self.classifier_evaluation = analysis.evaluation
        self.headings = _HEADINGS | {
            "label": getattr(analysis.labels, "name", None) or "Label",
            "difference": f"Difference in {'AUC' if analysis.is_classifier else 'R²'}",
        }
        self.headings |= {f"auc_within_{name}": f"AUC within {name}" for name in analysis.confounds}

    def class_notes(self) -> Iterator[str]:
        """Yield the sentences that say which classes a classifier's figures refer to."""
        result = self.classifier_evaluation
        assert result is not None
        if len(result.classes) == 2:
            yield (
                f"Sensitivity is for {result.positive}. It is the share of that class that the "
                "model finds. Specificity is the same for the other class."
            )
        elif result.positive is None:
            yield "Each class is compared with all the others, and the figures are averaged."
        else:
            yield (
                f"Sensitivity and specificity are for {result.positive} against the rest. The AUC "
                "and the balanced accuracy are means over the classes."
            )
        if result.pos_label is None and looks_like_controls(result.classes):
            yield (
                f"The class {result.positive} looks like a control group. To choose another, use "
                "--positive or pos_label."
            )
        for name in result.auc_within or ():
            yield (
                f"The classes’ shares differ by {name}, so the table also has the AUC among "
                f"subjects with the same {name}."
            )

    @cached_property
    def _interval(self) -> pd.DataFrame:
        """Each outcome's R² or AUC, with the limits of its confidence interval."""
        assert self.evaluation is not None
        return self.evaluation.interval(self.analysis.confidence)

    def accuracy(self) -> pd.DataFrame | None:
        """Tabulate each outcome's accuracy. The last two columns are the R² or AUC's interval."""
        if self.evaluation is None:
            return None
        interval = self._interval
        metric = interval.columns[1]
        limits = {f"{metric}_lower": interval["lower"], f"{metric}_upper": interval["upper"]}
        table = self.evaluation.summary
        if (earlier := self.analysis.cross_validated) is not None:
            earlier = earlier.set_index("outcome").reindex(table["outcome"])
            for name, end in ((metric, ""), ("lower", "_lower"), ("upper", "_upper")):
                table[f"cross_validated_{metric}{end}"] = earlier[name].to_numpy()
        return table.assign(**limits)

    def folds(self) -> pd.DataFrame | None:
        """Tabulate the accuracy in each held-out fold."""
        return self.evaluation.by_fold if self.evaluation and not self.analysis.validation else None

    def settings(self) -> pd.DataFrame | None:
        """Tabulate the settings of the model that was fitted for each held-out fold."""
        return (
            self.evaluation.settings if self.evaluation and not self.analysis.validation else None
        )

    def predictions(self) -> pd.DataFrame | None:
        """Tabulate the held-out predictions, with the subjects' IDs in place of row numbers."""
        if self.evaluation is None:
            return None
        table = self.evaluation.by_sample.rename(columns={"row": "id"})
        rows = table["id"].to_numpy()
        table["id"] = np.array(self.data.ids)[rows]
        if self.data.persons is not None and self.data.sessions is not None:
            table = table.assign(person=self.data.persons[rows], session=self.data.sessions[rows])
        return table.drop(columns=["repeat", "fold"]) if self.analysis.validation else table

    def classes(self) -> pd.DataFrame | None:
        """Tabulate a classifier's accuracy for each class."""
        return None if self.classifier_evaluation is None else self.classifier_evaluation.by_class

    def confusion(self) -> pd.DataFrame | None:
        return None if self.classifier_evaluation is None else self.analysis.confusion

    def accuracy_by_label(self) -> pd.DataFrame | None:
        return self.analysis.accuracy_by_label

    def accuracy_within(self) -> pd.DataFrame | None:
        """Tabulate the accuracy within each kind of label, such as the sites and the persons."""
        tables = {level.name: level.table for level in self.analysis.levels}
        return pd.concat(tables, names=["within"]).reset_index(level=0) if tables else None

    def within_page_table(self) -> pd.DataFrame | None:
        """Select the rows and columns of `accuracy_within` that the page shows."""
        if (table := self.accuracy_within()) is None or not table["n_labels"].any():
            return None
        metric = self.analysis.levels[0].metric
        columns = ["within", "outcome", f"pooled_{metric}", metric, "r", "share_between"]
        return table[table["n_labels"] > 0].filter([*columns, "n_below_chance", "n_labels"])

    def baseline(self) -> pd.DataFrame | None:
        """Tabulate the comparison with ridge or logistic regression on the same splits."""
        return self.analysis.comparison

    def replication(self) -> pd.DataFrame | None:
        """Tabulate whether the accuracy in one part of the subjects is found again in the rest.

        The first part, called the calibration sample, is cross-validated. A model of that whole
        part then predicts the rest, called the validation sample.
        """
        return self.analysis.replication

    def page_table(self) -> pd.DataFrame | None:
        """Make the accuracy table for the page, with its intervals as text and any p-values."""
        analysis, table = self.analysis, self.accuracy()
        if table is None:
            return None
        intervals = interval_texts(table.iloc[:, -2:].to_numpy(), digits=2)
        table = table.iloc[:, :-2].drop(columns=list(_SHOWN_ELSEWHERE), errors="ignore")
        table.insert(2, f"{100 * analysis.confidence:g}% interval", intervals)
        if len((earlier := table.filter(like="cross_validated_")).columns):
            limits = interval_texts(earlier.iloc[:, 1:].to_numpy(), digits=2)
            texts = [
                "–" if np.isnan(value) else f"{value:.3f} ({text})".replace("-", "−")
                for value, text in zip(earlier.iloc[:, 0], limits, strict=True)
            ]
            table = table.drop(columns=earlier.columns)
            table.insert(3, "Cross-validated in training", texts)
        test = analysis.permutation
        if test is not None:
            if analysis.is_tested_apart:
                table["tested_r2"] = test.observed
            elif test.metric == "r" and "confounds" in test.statistic:
                table["tested_r"] = test.observed
            table["p_value"] = test.p_values
            if len(test.targets) > 1:
                table["corrected_p_value"] = test.corrected_p_values
        return table

    def notes_on_p(self) -> Iterator[str]:
        """Explain the p-values wherever they could seem to contradict the accuracy beside them."""
        if (test := self.analysis.permutation) is None:
            return
        if self.analysis.validation is not None and test.metric == "r":
            yield "The p-value tests the correlation, not R²."
            if "confounds" in test.statistic:
                yield (
                    "That correlation is the column “r, tested”, from which the confounds’ effects "
                    "in this cohort are removed too."
                )
        if self._test_and_interval_disagree():
            yield (
                "Here p is small although the interval includes chance. The model beats shuffled "
                "outcomes, so there is a relation, but the sample is too small to say how well it "
                "predicts. Report both."
            )
        if is_null_off_centre(test).any():
            yield (
                "Shuffled outcomes do not score at chance here, as happens if shuffling within "
                "sites keeps the differences between them. So p says whether the model beats those "
                "permutations, and can be small for a poor accuracy or large for a good one."
            )

    def _test_and_interval_disagree(self) -> bool:
        """Say whether some outcome is significant although its interval includes chance.

        A test of the correlation, or one whose permutations do not score at chance, asks another
        question than the interval does. Such tests get notes of their own, and do not count here.
        """
        analysis, test = self.analysis, self.analysis.permutation
        if test is None or self.evaluation is None or test.metric == "r":
            return False
        interval = self._interval
        chance = CHANCE_AUC if analysis.is_classifier else 0
        includes_chance = np.asarray((interval["lower"] <= chance) & (interval["upper"] >= chance))
        is_significant = test.corrected_p_values <= analysis.level
        return bool(np.any(includes_chance & is_significant & ~is_null_off_centre(test)))

    def prediction_pictures(self) -> list[Picture]:
        """Draw a regressor's predictions, or a classifier's ROC and calibration curves."""
        result = self.classifier_evaluation
        if result is None:
            return outcome_pictures(plot_predictions, self.evaluation, "Held-out predictions")
        plots = {"ROC curve": plot_roc, "Calibration": plot_calibration}
        return [
            Picture(partial(plot, result), name, THIRD_WIDTH, name) for name, plot in plots.items()
        ]

    def site_pictures(self) -> list[Picture]:
        """Draw each outcome's accuracy by site, or by any other kind of label.

        Labels with few subjects each, such as families, are drawn only if the user asked for them.
        """
        pictures = []
        for level in self.analysis.levels:
            is_wanted = level.are_sites or level.labels is self.analysis.labels
            if not is_wanted or level.n_labels > _MAX_PLOTTED_LABELS:
                continue
            # The height grows by a line for each label.
            size = HALF_WIDTH[0], 1.2 + 0.17 * level.n_labels
            plot = partial(plot_by_label, labels=level.labels)
            by_label = outcome_pictures(
                plot, self.evaluation, f"Each {level.name}’s accuracy", size
            )
            if self.classifier_evaluation is not None:
                pictures += by_label
                continue
            plot = partial(plot_within, labels=level.labels)
            trends = outcome_pictures(
                plot, self.evaluation, f"Trends within each {level.name}", HALF_WIDTH
            )
            pictures += [each for pair in zip(trends, by_label, strict=True) for each in pair]
        return pictures

    def sentences(self) -> Iterator[str]:
        if names := [level.name for level in self.analysis.levels if level.is_measured.any()]:
            manner = "after subtracting its means from the outcomes and the predictions"
            if self.classifier_evaluation is not None:
                manner = "by comparing only its own subjects"
            yield f"Accuracy was also measured within each {' and '.join(names)}, {manner}."
        if self.analysis.validation is not None:
            return
        if self.classifier_evaluation is not None:
            yield (
                "Folds were stratified, and the AUC, sensitivity and specificity were computed "
                "within folds and then averaged. If a fold lacked a class, sensitivity and "
                "specificity were computed over all folds together."
            )
        if self.analysis.comparison is not None:
            rival = "logistic" if self.analysis.is_classifier else "ridge"
            yield (
                f"We compared the accuracy with that of tuned {rival} regression in the same "
                "folds, by the corrected resampled t-test."
            )
        if (evaluation := self.evaluation) is not None:
            by_group = ""
            if evaluation.groups is not None or evaluation.persons is not None:
                by_group = (
                    " It was also computed from whole groups or persons, and the wider was kept."
                )
            yield (
                "The confidence interval of the accuracy was computed from how much each subject "
                f"changes that accuracy (the influence function).{by_group} It was then widened, "
                "because the training folds share subjects (Nadeau and Bengio 2003)."
            )

    def summary(self) -> dict[str, Any]:
        if self.evaluation is None:
            return {}
        if self.classifier_evaluation is None:
            return {"held_out_r2": self.evaluation.r2.tolist()}
        table = self.classifier_evaluation.summary.filter(like="auc_within_").dropna(axis=1)
        aucs_within_confounds = {name: float(table[name][0]) for name in table}
        return {"held_out_auc": self.classifier_evaluation.auc} | aucs_within_confounds
