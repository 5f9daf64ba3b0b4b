"""How a command splits and adjusts the subjects, as arguments and in words."""

from dataclasses import dataclass
from typing import Any

from pcovr_gpu.io import Dataset
from pcovr_gpu.report import Analysis

_LEAST_PER_LABEL = 10  # subjects, on average: sites have them, and families do not


@dataclass(frozen=True)
class Design:
    outer_cv: int
    repeats: int = 1
    seed: int = 0
    groups: str | None = None
    deconfound: str = "both"
    by: str | None = None

    def labels(self, data: Dataset) -> Any:
        """By which to break the accuracy down."""
        if self.by or not self.groups:
            return data.labels.get(self.by)
        groups = data.labels[self.groups]
        return groups if groups.nunique() * _LEAST_PER_LABEL <= len(groups) else None

    def fit_arguments(self, data: Dataset) -> dict[str, Any]:
        groups = data.labels[self.groups] if self.groups else None
        if data.has_classes and self.deconfound == "y":
            raise ValueError("Confounds cannot be removed from classes. Leave out --deconfound.")
        side = {} if data.has_classes else {"deconfound": self.deconfound}
        return {"groups": groups, "confounds": data.confounds} | side

    def study_arguments(self, data: Dataset) -> dict[str, Any]:
        given = {"X": data.X, "y": data.Y, "random_state": self.seed, "deconfound": "x"}
        return given | self.fit_arguments(data)

    def sentences(self, analysis: Analysis) -> list[str]:
        """For the methods paragraph."""
        found, is_evaluated = [], analysis.evaluation is not None
        if is_evaluated:
            kind = "nested cross-validation" if analysis.is_tuned else "cross-validation"
            found.append(
                f"Accuracy was measured by {self.outer_cv}-fold {kind}"
                f"{f', repeated {self.repeats} times' * (self.repeats > 1)} (seed {self.seed}), "
                f"{'with all tuning inside each fold, ' * analysis.is_tuned}from the "
                f"{'pooled ' * (not analysis.is_classifier)}held-out predictions."
            )
        if self.groups and (is_evaluated or analysis.is_tuned):
            found.append(f"Subjects with the same {self.groups} shared a fold in every split.")
        return found
