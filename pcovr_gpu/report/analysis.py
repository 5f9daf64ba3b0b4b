"""Everything that one run found, as the report and the result tables need it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators import IndividualModels
from pcovr_gpu.inference import Bootstrap, Evaluation, PermutationTest
from pcovr_gpu.inference.distances import row_distances
from pcovr_gpu.io import Dataset


@dataclass(frozen=True, eq=False)
class Analysis:
    """A model fitted to `data`, with any inference on it.

    `design` says how the folds and resamples were made, in sentences for the methods paragraph.
    """

    data: Dataset
    model: Any
    evaluation: Evaluation | None = None
    permutation: PermutationTest | None = None
    bootstrap: Bootstrap | None = None
    comparison: pd.DataFrame | None = None  # with a ridge baseline
    replication: pd.DataFrame | None = None
    design: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    simulated: bool = False

    @property
    def targets(self) -> list[str]:
        return [str(name) for name in self.data.Y.columns]

    @property
    def parts(self) -> list[tuple[list[str], Any]]:
        """Each fitted model with its outcomes: one in all, or one for each outcome."""
        if isinstance(self.model, IndividualModels):
            return [
                ([name], each)
                for name, each in zip(self.targets, self.model.estimators_, strict=True)
            ]
        return [(self.targets, self.model)]

    @property
    def coef(self) -> np.ndarray:
        """(Q, P)."""
        return np.atleast_2d(to_numpy(self.model.coef_))

    def chosen(self, name: str) -> Any:
        """A fitted setting as plain numbers: one, or a list with one for each outcome."""
        values = [to_numpy(getattr(model, f"{name}_", None)).tolist() for _, model in self.parts]
        return values if isinstance(self.model, IndividualModels) else values[0]

    @property
    def is_tuned(self) -> bool:
        return hasattr(self.parts[0][1], "cv_losses_")

    @property
    def is_tested_apart(self) -> bool:
        """Whether the p-values are of other models than the joint one that is shown."""
        test = self.permutation
        return test is not None and test.is_of_separate_models and len(self.parts) == 1

    @property
    def confounds(self) -> list[str]:
        """Those that the model removes."""
        return list(getattr(self.parts[0][1], "confound_names_", []))

    @cached_property
    def distances(self) -> pd.DataFrame | None:
        """Of each subject, along and away from the first model's leading components."""
        model = self.parts[0][1]
        if not hasattr(model, "x_scores_") or model.x_scores_.shape[0] != len(self.data.ids):
            return None
        table = row_distances(model, self.data.X, self.data.confounds if self.confounds else None)
        table.insert(0, "id", self.data.ids)
        return table
