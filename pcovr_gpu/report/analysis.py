"""Everything that one run found, as the report and the result tables need it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators import (
    CompactBase,
    IndividualModels,
    MatrixLog,
    PCovRClassifier,
    split_embedding,
)
from pcovr_gpu.estimators.checks import (
    TrainingData,
    already_screened,
    check_classified_data,
    check_labels,
    check_training_data,
    indicator_names,
)
from pcovr_gpu.inference import (
    Bootstrap,
    ClassifierEvaluation,
    Evaluation,
    PatternTest,
    PermutationTest,
    Reliability,
)
from pcovr_gpu.inference.structure import (
    component_curves,
    mean_patterns,
    row_distances,
    standardised_patterns,
)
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
    pattern_test: PatternTest | None = None
    reliability: Reliability | None = None
    labels: Any = None  # sites or the like, by which to break the accuracy down
    confidence: float = 0.95

    def __post_init__(self) -> None:
        embedding, model = split_embedding(self.model)
        if embedding is not None:
            data = replace(self.data, X=embedding._embed(self.data.X))
            vars(self).update(model=model, embedding=embedding, data=data)

    @property
    def outcomes(self) -> list[str]:
        return [str(name) for name in self.data.Y.columns]

    @property
    def targets(self) -> list[str]:
        """What the model has coefficients for: the outcomes, or a classifier's indicators."""
        if not self.is_classifier:
            return self.outcomes
        return indicator_names(self.outcomes[0], self.model.classes_)

    @property
    def is_classifier(self) -> bool:
        return isinstance(self.model, PCovRClassifier)

    @property
    def noun(self) -> str:
        return "edges" if self.data.layouts and self.data.source_of is None else "predictors"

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
        groups = check_labels(self.groups, len(self.data.ids))
        with already_screened():
            return component_curves(self.model, self._training, groups)

    @cached_property
    def patterns(self) -> np.ndarray:
        """(Q, P): Haufe patterns, on the scale of correlations."""
        if self.pattern_test is not None:
            return self.pattern_test.patterns
        return standardised_patterns(self.model, self._training)

    @cached_property
    def set_patterns(self) -> pd.DataFrame | None:
        """The mean pattern of each pair of networks, with p-values if they were tested."""
        if self.pattern_test is not None:
            return self.pattern_test.by_set
        if (pairs := self.data.network_pairs) is None:
            return None
        return mean_patterns(self.patterns, self.targets, pairs)

    @cached_property
    def accuracy_by_label(self) -> pd.DataFrame | None:
        if self.evaluation is None or self.labels is None:
            return None
        return self.evaluation.by_label(self.labels)

    @property
    def confusion(self) -> pd.DataFrame:
        assert isinstance(self.evaluation, ClassifierEvaluation)
        return self.evaluation.confusion.add_prefix("predicted: ").reset_index()

    @cached_property
    def _training(self) -> TrainingData:
        data, side = self.data, getattr(self.parts[0][1], "deconfound_", "both")
        given = data.X, data.Y, data.weights, data.confounds if self.confounds else None
        if self.is_classifier:
            return check_classified_data(*given)
        return check_training_data(*given, side, partial=True)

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
