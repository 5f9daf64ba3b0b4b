"""Everything that one run found, as the report and the result tables need it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators import IndividualModels, MatrixLog
from pcovr_gpu.estimators.compact import CompactBase
from pcovr_gpu.estimators.embedding import split_embedding
from pcovr_gpu.estimators.screening import already_screened
from pcovr_gpu.inference import Bootstrap, Evaluation, PermutationTest
from pcovr_gpu.inference.curves import component_curves
from pcovr_gpu.inference.distances import row_distances
from pcovr_gpu.inference.study import make_study
from pcovr_gpu.io import Dataset


@dataclass(frozen=True, eq=False)
class Analysis:
    """A model fitted to `data`, with any inference on it.

    `design` says how the folds and resamples were made, in sentences for the methods paragraph.
    `model` may be a pipeline that starts with `MatrixLog`, which then becomes `embedding`.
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
    embedding: MatrixLog | None = None  # which `data.X` has been through
    groups: Any = None  # that the model was given
    curves: list[pd.DataFrame] | None = None  # of compact models; computed here if need be

    def __post_init__(self) -> None:
        embedding, model = split_embedding(self.model)
        if embedding is not None:
            data = replace(self.data, X=embedding._embed(self.data.X))
            vars(self).update(model=model, embedding=embedding, data=data)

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
        model = self.parts[0][1]
        return hasattr(model, "cv_losses_") or len(getattr(model, "ridges_", ())) > 1

    @property
    def is_compact(self) -> bool:
        return isinstance(self.parts[0][1], CompactBase)

    @cached_property
    def component_curves(self) -> list[pd.DataFrame]:
        """Held-out error and the share of X against the number of components, for each part."""
        if self.curves is not None or not self.is_compact:
            return self.curves or []
        data, deconfound = self.data, getattr(self.parts[0][1], "deconfound_", "both")
        confounds = data.confounds if self.confounds else None
        with already_screened():
            study = make_study(self.model, data.X, data.Y, self.groups, confounds, deconfound, 0)
            if data.weights is not None:
                study = replace(study, data=study.data.weighted(data.weights))
            return component_curves(study)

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
