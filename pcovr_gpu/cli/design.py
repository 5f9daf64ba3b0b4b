"""How a command splits and adjusts the subjects, as arguments and in words."""

from dataclasses import dataclass
from typing import Any

from pcovr_gpu.io import Dataset
from pcovr_gpu.report import Analysis


@dataclass(frozen=True)
class Design:
    outer_cv: int
    repeats: int = 1
    seed: int = 0
    groups: str | None = None
    deconfound: str = "both"

    def fit_arguments(self, data: Dataset) -> dict[str, Any]:
        groups = data.labels[self.groups] if self.groups else None
        return {"groups": groups, "confounds": data.confounds, "deconfound": self.deconfound}

    def study_arguments(self, data: Dataset) -> dict[str, Any]:
        return {"X": data.X, "y": data.Y, "random_state": self.seed} | self.fit_arguments(data)

    def sentences(self, analysis: Analysis) -> list[str]:
        """For the methods paragraph."""
        found, is_evaluated = [], analysis.evaluation is not None
        if is_evaluated:
            kind = "nested cross-validation" if analysis.is_tuned else "cross-validation"
            found.append(
                f"Accuracy was measured by {self.outer_cv}-fold {kind}"
                f"{f', repeated {self.repeats} times' * (self.repeats > 1)} (seed {self.seed}), "
                f"{'with all tuning inside each fold, ' * analysis.is_tuned}from the pooled "
                "held-out predictions."
            )
        if self.groups and (is_evaluated or analysis.is_tuned):
            found.append(f"Subjects with the same {self.groups} shared a fold in every split.")
        return found
