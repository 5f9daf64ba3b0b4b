"""The sections that only the report of a validation has, or that it words in its own way.

A validation applies a stored model to a new cohort, without refitting it.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.inference import ClassifierValidation, Validation
from pcovr_gpu.report.analysis import Analysis
from pcovr_gpu.report.section import Section, interval_texts
from pcovr_gpu.report.sections import Methods, Overview, exclusion_and_weight_sentences, join_names

_MEASURE_TITLES = {
    "r2": "R²", "r": "r", "mae": "Mean absolute error", "mean_error": "Mean error",
    "calibration_slope": "Calibration slope", "coverage": "Coverage of prediction intervals",
    "auc": "AUC", "log_loss": "Log loss",
}  # fmt: skip


def _validation_of(analysis: Analysis) -> Validation | ClassifierValidation:
    assert analysis.validation is not None
    return analysis.validation


def _signed(value: float, form: str) -> str:
    return format(value, form).replace("-", "−")


class CohortOverview(Overview):
    """Opens the report with the accuracy in the new cohort, beside that in the training study."""

    template = "overview.html.jinja"

    def study_sentence(self) -> str:
        analysis = self.analysis
        removal = f", after removing {join_names(analysis.confounds)}" if analysis.confounds else ""
        return (
            f"We applied a stored model of {join_names(analysis.outcomes)} to a new cohort of "
            f"{analysis.sample}, without refitting it{removal}."
        )

    def further_findings(self) -> Iterator[str]:
        """State the cross-validated accuracy of the best outcome, and any clear miscalibration."""
        analysis, result = self.analysis, _validation_of(self.analysis)
        name = result.targets[0 if analysis.is_classifier else int(np.argmax(result.r2))]
        earlier = analysis.cross_validated
        if earlier is not None and name in earlier["outcome"].tolist():
            metric, title = ("auc", "an AUC") if analysis.is_classifier else ("r2", "an R²")
            value = _signed(earlier.set_index("outcome").loc[name, metric], ".2f")
            yield f"Cross-validation in the training study had given {title} of {value}."
        figures = result.figures[result.figures["outcome"] == name].set_index("measure")
        if "mean_error" not in figures.index:  # With several classes, there is no single one.
            return
        error, lower, upper = figures.loc["mean_error", ["estimate", "lower", "upper"]]
        if lower > 0 or upper < 0:
            what = "probabilities" if analysis.is_classifier else "predictions"
            side = "high" if error > 0 else "low"
            yield f"The {what} were too {side} by {abs(error):.3g} on average."

    def summary(self) -> dict[str, Any]:
        n_training = self.analysis.fit.parts[0].n_samples
        return super().summary() | {"validation": True, "n_training_samples": n_training}


class NewCohort(Section):
    """The section on what a drop in accuracy comes from: a shift, a slope, or other predictors."""

    template = "cohort.html.jinja"
    tables = ("accuracy_intervals", "resemblance")
    headings: Mapping[str, str] = {
        "outcome": "Outcome", "measure": "Measure", "estimate": "Estimate", "source": "Predictors",
        "correlation_of_means": "Correlation of the means", "sd_ratio": "Ratio of the SDs",
        "distance": "Distance of the means, in SDs",
    }  # fmt: skip

    def accuracy_intervals(self) -> pd.DataFrame:
        """Tabulate every figure of the validation with its limits."""
        return _validation_of(self.analysis).figures

    def resemblance(self) -> pd.DataFrame | None:
        """Tabulate how each source's predictors compare with those of the fit."""
        return _validation_of(self.analysis).resemblance

    def page_table(self) -> pd.DataFrame:
        """Make the table of figures for the page, with their intervals as text."""
        table = self.accuracy_intervals().dropna(subset="estimate")
        intervals = interval_texts(table[["lower", "upper"]].to_numpy(), digits=2)
        table = table.assign(measure=table["measure"].map(_MEASURE_TITLES))
        title = f"{100 * self.analysis.confidence:g}% interval"
        return table[["outcome", "measure", "estimate"]].assign(**{title: intervals})

    @property
    def limits_hold_for(self) -> str:
        return getattr(self.analysis.validation, "limits_hold_for", "")

    def sentences(self) -> Iterator[str]:
        result = _validation_of(self.analysis)
        if self.analysis.is_classifier:
            yield (
                "We measured the AUC and the log loss. The calibration slope is that of a logistic "
                "regression of the class on its predicted log-odds."
            )
        else:
            yield (
                "R² was computed against the new cohort's own mean, and the calibration slope by "
                "regressing the outcome on its prediction."
            )
        clustered = "" if result.groups is None else ", allowing for the groups or persons"
        yield (
            "The confidence interval of each figure was computed from how much each subject "
            f"changes that figure (the influence function){clustered}."
        )
        if self.limits_hold_for:
            yield (
                "Prediction intervals came from the held-out residuals of the training study, and "
                f"were meant to cover {self.limits_hold_for}."
            )


class CohortMethods(Methods):
    """Describes the validation in one paragraph, as a paper would."""

    template = "methods.html.jinja"

    def paragraph(self, sections: Sequence[Section]) -> str:
        analysis, part = self.analysis, self.analysis.fit.parts[0]
        sentences = [
            f"We validated a model of {', '.join(analysis.outcomes)} in a new cohort of "
            f"{analysis.sample}.",
            *exclusion_and_weight_sentences(self.data),
            f"The model had been fitted to {part.n_features_in:,} predictors in a sample of "
            f"{part.n_samples:,} by {analysis.core.citation}, and was not refitted.",
            *self.embedding_sentences(),
            "The new predictors were centred and scaled as the training ones had been.",
        ]
        if part.impute:
            sentences.append("Any missing predictors were set to the training mean.")
        if analysis.confounds:
            sentences.append(
                f"We removed {join_names(analysis.confounds)} with the effects that had been "
                "estimated in the training sample."
            )
        for section in sections:
            sentences.extend(section.sentences())
        return " ".join(sentences)

    def computation_sentence(self) -> str:
        return f"The validation used {self.tools('numpy')}."
