"""Accuracy in held-out subjects: overall, by site, and against a baseline."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.estimators.checks import looks_like_controls
from pcovr_gpu.inference import ClassifierEvaluation
from pcovr_gpu.report.analysis import Analysis
from pcovr_gpu.report.pictures import HALF_WIDTH, THIRD_WIDTH, Picture, outcome_pictures, picture
from pcovr_gpu.report.plots import plot_by_label, plot_calibration, plot_predictions, plot_roc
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
}  # fmt: skip


class Accuracy(Section):
    """The section on how well the model predicts subjects that it was not fitted to."""

    tables = (
        "accuracy", "folds", "settings", "predictions", "classes", "confusion", "accuracy_by_label",
        "baseline", "replication",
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
            yield f"Sensitivity is for {result.positive}."
        elif result.positive is None:
            yield "Figures are means over the classes, each against the rest."
        else:
            yield (
                f"Sensitivity and specificity are for {result.positive} against the rest. The AUC "
                "and the balanced accuracy are means over the classes."
            )
        if result.pos_label is None and looks_like_controls(result.classes):
            yield "That looks like a control group: --positive, or pos_label, names another class."
        for name in result.auc_within or ():
            yield (
                f"The classes’ shares differ by {name}, so the table also has the AUC among "
                f"subjects with the same {name}."
            )

    def accuracy(self) -> pd.DataFrame | None:
        """Tabulate each outcome's accuracy. The last two columns are the R² or AUC's interval."""
        if self.evaluation is None:
            return None
        interval = self.evaluation.interval(self.analysis.confidence)
        metric = interval.columns[1]
        limits = {f"{metric}_lower": interval["lower"], f"{metric}_upper": interval["upper"]}
        return self.evaluation.summary.assign(**limits)

    def folds(self) -> pd.DataFrame | None:
        """Tabulate the accuracy in each held-out fold."""
        return None if self.evaluation is None else self.evaluation.by_fold

    def settings(self) -> pd.DataFrame | None:
        """Tabulate the settings of the model that was fitted for each held-out fold."""
        return None if self.evaluation is None else self.evaluation.settings

    def predictions(self) -> pd.DataFrame | None:
        """Tabulate the held-out predictions, with the subjects' IDs in place of row numbers."""
        if self.evaluation is None:
            return None
        table = self.evaluation.by_sample.rename(columns={"row": "id"})
        return table.assign(id=np.array(self.data.ids)[table["id"]])

    def classes(self) -> pd.DataFrame | None:
        """Tabulate a classifier's accuracy for each class."""
        return None if self.classifier_evaluation is None else self.classifier_evaluation.by_class

    def confusion(self) -> pd.DataFrame | None:
        return None if self.classifier_evaluation is None else self.analysis.confusion

    def accuracy_by_label(self) -> pd.DataFrame | None:
        return self.analysis.accuracy_by_label

    def baseline(self) -> pd.DataFrame | None:
        """Tabulate the comparison with ridge or logistic regression on the same splits."""
        return self.analysis.comparison

    def replication(self) -> pd.DataFrame | None:
        """Tabulate whether the accuracy in a calibration sample holds in a validation sample."""
        return self.analysis.replication

    def page_table(self) -> pd.DataFrame | None:
        """Make the accuracy table for the page, with its intervals as text and any p-values."""
        analysis, table = self.analysis, self.accuracy()
        if table is None:
            return None
        intervals = interval_texts(table.iloc[:, -2:].to_numpy(), digits=2)
        table = table.iloc[:, :-2].drop(columns="positive", errors="ignore")
        table.insert(2, f"{100 * analysis.confidence:g}% interval", intervals)
        test = analysis.permutation
        if test is not None:
            if analysis.is_tested_apart:
                table["tested_r2"] = test.observed
            table["p_value"] = test.p_values
            if len(test.targets) > 1:
                table["corrected_p_value"] = test.corrected_p_values
        return table

    def prediction_pictures(self) -> list[Picture]:
        """Draw a regressor's predictions, or a classifier's ROC and calibration curves."""
        result = self.classifier_evaluation
        if result is None:
            return outcome_pictures(plot_predictions, self.evaluation, "Held-out predictions")
        plots = {"ROC curve": plot_roc, "Calibration": plot_calibration}
        return [
            picture(partial(plot, result), name, THIRD_WIDTH, name) for name, plot in plots.items()
        ]

    def label_pictures(self) -> list[Picture]:
        """Draw each outcome's accuracy by site or other label, unless there are too many labels."""
        table = self.analysis.accuracy_by_label
        if table is None:
            return []
        n_labels = table["label"].nunique()
        if n_labels > _MAX_PLOTTED_LABELS:
            return []
        plot = partial(plot_by_label, labels=self.analysis.labels)
        size = HALF_WIDTH[0], 1.2 + 0.17 * n_labels  # The height grows by a line for each label.
        return outcome_pictures(plot, self.evaluation, "Accuracy by label", size)

    def sentences(self) -> Iterator[str]:
        if self.classifier_evaluation is not None:
            yield (
                "Folds were stratified, and the AUC, sensitivity and specificity were computed "
                "within folds and then averaged. If a fold lacked a class, sensitivity and "
                "specificity were pooled."
            )
        if self.evaluation is not None:
            yield (
                "The interval of the held-out accuracy comes from each subject's influence on it, "
                "widened for the overlap of the folds (Nadeau and Bengio 2003)."
            )

    def summary(self) -> dict[str, Any]:
        if self.evaluation is None:
            return {}
        if self.classifier_evaluation is None:
            return {"held_out_r2": self.evaluation.r2.tolist()}
        table = self.classifier_evaluation.summary.filter(like="auc_within_").dropna(axis=1)
        aucs_within_confounds = {name: float(table[name][0]) for name in table}
        return {"held_out_auc": self.classifier_evaluation.auc} | aucs_within_confounds
