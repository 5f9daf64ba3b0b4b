"""A fitted model with its data and inference, in the form that the report and its tables read.

A stack is a weighted sum of models, one for each block (or source) of predictors. A pattern is a
predictor's covariance with the prediction. Shapes use N for the subjects, P for the predictors and
Q for `Analysis.targets`.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators import (
    Embedding,
    check_data,
    embed_rows,
    fit_of,
    method_of,
    split_embeddings,
)
from pcovr_gpu.estimators.checks import (
    TrainingData,
    already_screened,
    check_positive,
    indicator_names,
)
from pcovr_gpu.estimators.engine import Core, Fit, Method, Workspace, coefficients_of
from pcovr_gpu.inference import (
    Bootstrap,
    ClassifierEvaluation,
    Evaluation,
    PatternTest,
    PermutationTest,
    Reliability,
)
from pcovr_gpu.inference.cohorts import ClassifierValidation, Validation
from pcovr_gpu.inference.design import name_of
from pcovr_gpu.inference.structure import mean_patterns, row_distances, standardised_patterns
from pcovr_gpu.io import Dataset
from pcovr_gpu.report.component_sets import ComponentSet, component_sets_of, count_in_words
from pcovr_gpu.report.levels import Level, levels_of
from pcovr_gpu.report.matching import require_same_order

MAX_SHOWN_OUTCOMES = 12  # Only this many outcomes get plots and lists, to keep the page short.


@dataclass(frozen=True, eq=False)
class Analysis:
    """A fitted model with its data and any inference on it: all that `write_report` shows.

    Parameters
    ----------
    data : Dataset
        What the model was fitted to.
    model : estimator
        A fitted model of this library. It can also be a pipeline that starts with `MatrixLog`. That
        step is then applied to ``data.X``, and need not be given as `embedding`.
    evaluation : Evaluation, optional
        The result of `evaluate` or of `validate`. For a validation, `data` must be the new cohort,
        and the report then describes only that validation.
    permutation : PermutationTest, optional
        From `permutation_test`.
    bootstrap : Bootstrap, optional
        From `bootstrap`.
    comparison : DataFrame, optional
        From `compare`, against a ridge baseline.
    replication : DataFrame, optional
        From `calibrate_and_validate`.
    design : list of str, optional
        Sentences for the methods paragraph, on how the folds and resamples were made.
    warnings : list of str, optional
        Shown at the top of the report.
    simulated : bool, default False
        Whether the report is to say that the data are simulated.
    embedding : MatrixLog or list of them, optional
        The transformations that were already applied to ``data.X``.
    groups : array (N,), optional
        The groups that the model was fitted with.
    curves : list of DataFrame, optional
        A compact model's `component_curves`. The report draws them only if they are given here.
    pattern_test : PatternTest, optional
        From `pattern_test`.
    reliability : Reliability, optional
        From `split_half`.
    labels : array (N,), optional
        Sites or the like, by which to break the accuracy down.
    confidence : float, default 0.95
        The confidence level of the accuracy's interval. With 0.95, the patterns are tested at 0.05.
    pos_label : label, optional
        The class of interest, toward which positive patterns and coefficients point if there are
        two classes. By default the `pos_label` of `evaluation`, or else the second class. The model
        itself is not changed.
    held_out_components : DataFrame, optional
        Each component's correlations with the outcomes in held-out subjects, if they are already
        known. By default the report computes them, by refitting the model in a few folds.
    cross_validated : DataFrame, optional
        For a validation: the `interval` of the training study's evaluation, to show beside it.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 5, vaf=0.9)
    >>> import pandas as pd
    >>> from pcovr_gpu.io import Dataset
    >>> from pcovr_gpu.report import Analysis
    >>> ids, features = [f"sub-{i}" for i in range(100)], [f"item {j}" for j in range(25)]
    >>> data = Dataset(study.X, pd.DataFrame(study.Y), ids, features)
    >>> analysis = Analysis(data, pc.CompactPCovR(3).fit(data.X, data.Y))
    >>> analysis.chosen("n_components"), analysis.patterns.shape
    (3, (5, 25))
    """

    data: Dataset
    model: Any
    evaluation: Evaluation | None = None
    permutation: PermutationTest | None = None
    bootstrap: Bootstrap | None = None
    comparison: pd.DataFrame | None = None
    replication: pd.DataFrame | None = None
    design: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    simulated: bool = False
    embedding: Embedding | list[Embedding] | None = None
    groups: Any = None
    curves: list[pd.DataFrame] | None = None
    pattern_test: PatternTest | None = None
    reliability: Reliability | None = None
    labels: Any = None
    confidence: float = 0.95
    pos_label: Any = None
    held_out_components: pd.DataFrame | None = None
    cross_validated: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        results = {
            name: getattr(self, name) for name in ("evaluation", "permutation", "pattern_test")
        }
        # The dataclass is frozen, so its fields are completed through `vars`.
        if (validation := self.validation) is None:
            require_same_order(self.data, self.outcomes, self.model, results)
        else:  # A validation matches outcomes by name, so the model's order does not matter.
            require_same_order(self.data, self.outcomes, None, results)
            vars(self).update(permutation=validation.permutation, confidence=validation.confidence)
        embeddings, model = split_embeddings(self.model)
        for embedding in embeddings:
            vars(self).update(data=replace(self.data, X=embed_rows(embedding, self.data.X)))
        if embeddings:
            one_or_several = embeddings[0] if len(embeddings) == 1 else embeddings
            vars(self).update(model=model, embedding=one_or_several)
        if self.pos_label is None:
            vars(self).update(pos_label=getattr(self.evaluation, "pos_label", None))
        label = check_positive(self.pos_label, getattr(self.model, "classes_", None))
        vars(self).update(pos_label=label)
        evaluation = self.evaluation
        if isinstance(evaluation, ClassifierEvaluation) and label is not evaluation.pos_label:
            vars(self).update(evaluation=replace(evaluation, pos_label=label))

    @property
    def validation(self) -> Validation | ClassifierValidation | None:
        """The evaluation, if it is that of a stored model in a new cohort."""
        result = self.evaluation
        return result if isinstance(result, Validation | ClassifierValidation) else None

    @cached_property
    def levels(self) -> list[Level]:
        """The accuracy within persons, groups and labels. Identical groupings count once."""
        if (evaluation := self.evaluation) is None:
            return []
        groups = evaluation.groups if self.groups is None else self.groups
        candidates = {
            "person": evaluation.persons,
            name_of(self.groups, "group"): groups,
        }
        if self.labels is not None:
            candidates[name_of(self.labels, "label")] = self.labels
        return list(levels_of(evaluation, candidates))

    @property
    def embeddings(self) -> list[Embedding]:
        """The transformations that the predictors have been through, always as a list."""
        if isinstance(self.embedding, Embedding):
            return [self.embedding]
        return self.embedding or []

    @cached_property
    def fit(self) -> Fit:
        """The model's fitted values, with one part for each entry of `parts`."""
        return fit_of(self.model)

    @cached_property
    def method(self) -> Method:
        """The object that holds the model's settings and knows how to fit it."""
        return method_of(self.model)

    @property
    def core(self) -> Core:
        """The method that finds the components, inside any classifier, stack or other wrapper."""
        assert self.method.core is not None
        return self.method.core

    @property
    def level(self) -> float:
        """The significance level, 1 - `confidence`, rounded so that 1 - 0.9 is exactly 0.1."""
        return round(1 - self.confidence, 10)

    def cannot_decide(self, n_permutations: int) -> bool:
        """Say whether so few permutations leave every p-value above the significance level.

        Parameters
        ----------
        n_permutations : int
            How many permutations the test has drawn.

        Returns
        -------
        bool
            True if even the least possible p-value is too large.
        """
        return 1 / (1 + n_permutations) > self.level

    @property
    def shown_outcomes(self) -> range:
        """The positions of the targets that get their own plots and lists."""
        return range(min(len(self.targets), MAX_SHOWN_OUTCOMES))

    @property
    def outcomes(self) -> list[str]:
        """The names of the columns of Y."""
        return [str(name) for name in self.data.Y.columns]

    @property
    def targets(self) -> list[str]:
        """The names of what the model has coefficients for: outcomes, or class indicators."""
        if not self.is_classifier:
            return self.outcomes
        classes = self.model.classes_
        if self.sign < 0:  # The indicator of two classes is named after the last one.
            classes = classes[::-1]
        return indicator_names(self.outcomes[0], classes)

    @property
    def sign(self) -> int:
        """The factor, 1 or -1, that makes a positive coefficient go with the positive class.

        A model of two classes predicts the second. So the factor is -1 if the first is the positive
        one.
        """
        classes = getattr(self.model, "classes_", [])
        return -1 if len(classes) == 2 and classes[0] == self.pos_label else 1

    @property
    def is_classifier(self) -> bool:
        return self.method.traits.classifies

    @property
    def n_persons(self) -> int | None:
        """How many persons the rows are scans of, or None if each row is another subject."""
        persons = (
            getattr(self.evaluation, "persons", None)
            if self.data.persons is None
            else self.data.persons
        )
        count = 0 if persons is None else len(set(persons))
        return count if 0 < count < len(self.data.ids) else None

    @property
    def sample(self) -> str:
        """The size of the sample in words, such as "600 subjects" or "90 scans of 45 persons"."""
        kind = "simulated " if self.simulated else ""
        if self.n_persons is None:
            return f"{len(self.data.ids):,} {kind}subjects"
        return f"{len(self.data.ids):,} scans of {self.n_persons:,} {kind}persons"

    @property
    def noun(self) -> str:
        """The report's word for the columns of X: "edges" if they all are of one connectome."""
        return "edges" if self.data.layouts and self.data.source_of is None else "predictors"

    @property
    def parts(self) -> list[tuple[list[str], Any]]:
        """Pairs of target names and their fitted model: one pair, or one for each outcome."""
        if self.method.traits.fits_apart:
            models = zip(self.targets, self.model.estimators_, strict=True)
            return [([target], model) for target, model in models]
        return [(self.targets, self.model)]

    @cached_property
    def component_sets(self) -> list[ComponentSet]:
        """The model's sets of components: one, or one for each outcome or each block of a stack."""
        is_per_outcome = len(self.fit.parts) > 1
        sets: list[ComponentSet] = []
        for (targets, model), part in zip(self.parts, self.fit.parts, strict=True):
            sets += component_sets_of(model, part, targets, is_per_outcome)
        return sets

    @property
    def block_titles(self) -> dict[str, str]:
        """The title that the report shows for each source of predictors, by the source's name."""
        return dict(zip(self.data.source_names, self.data.source_titles, strict=True))

    @cached_property
    def accuracy_by_block(self) -> pd.DataFrame | None:
        """The held-out accuracy of each block of a stack, or None if no stack was evaluated."""
        if self.evaluation is None or self.evaluation.blocks is None:
            return None
        return self.evaluation.by_block(self.confidence)

    @cached_property
    def coef(self) -> np.ndarray:
        """The coefficients (Q, P), which for two classes point to the positive one."""
        return self.sign * to_numpy(coefficients_of(self.fit.parts))

    def chosen(self, name: str) -> Any:
        """Look up a fitted setting.

        Parameters
        ----------
        name : str
            Such as "alpha", "lam", "ridge" or "n_components".

        Returns
        -------
        number, list or None
            One value, or one for each outcome or block. None if the model has no such setting.
        """
        values = [component_set.part.setting(name) for component_set in self.component_sets]
        is_per_block = self.fit.parts[0].stacking is not None and values[0] is not None
        if self.method.traits.fits_apart or is_per_block:
            return values
        return values[0]

    @property
    def component_count(self) -> str:
        """The number of components as text, such as "4", or "about 412 (SE 9)" for an estimate.

        If each outcome or block has its own components, their numbers are listed.
        """
        return ", ".join(count_in_words(each.part) for each in self.component_sets)

    @property
    def is_tuned(self) -> bool:
        """Whether the fit searched for a setting, or learnt the weights of a stack."""
        return self.fit.parts[0].choice.is_searched or self.fit.parts[0].stacking is not None

    @property
    def is_compact(self) -> bool:
        """Whether the components are a compact model's, the only kind with `ridge_losses`."""
        return self.fit.parts[0].leaves[0].choice.ridge_losses is not None

    @cached_property
    def component_curves(self) -> list[pd.DataFrame]:
        """The held-out error and the share of X's variance explained, by number of components.

        There is a table for each `CompactPCovR` in the model. Unless `curves` were given, asking
        for them fits the model again, in folds.
        """
        with already_screened():
            return self.curves or self.method.component_curves(
                self.checked_data, Workspace("again")
            )

    @cached_property
    def patterns(self) -> np.ndarray:
        """The Haufe patterns (Q, P), divided by the SDs of the predictor and the outcome."""
        if self.pattern_test is not None:
            return self.sign * self.pattern_test.patterns
        return self.sign * standardised_patterns(self.method, self.fit, self.checked_data)

    @cached_property
    def set_patterns(self) -> pd.DataFrame | None:
        """The mean pattern of each pair of networks, with p-values if they were tested."""
        if self.pattern_test is not None:
            table = self.pattern_test.by_set
            if table is None or self.sign > 0:
                return table
            flipped = -table[["pattern", "correlation"]]
            return table.assign(outcome=self.targets[0], **flipped)
        pairs = self.data.network_pairs
        if pairs is None:
            return None
        return mean_patterns(self.patterns, self.targets, pairs)

    @cached_property
    def accuracy_by_label(self) -> pd.DataFrame | None:
        """The held-out accuracy at each site or other label, if both were given."""
        if self.evaluation is None or self.labels is None:
            return None
        return self.evaluation.by_label(self.labels)

    @property
    def confusion(self) -> pd.DataFrame:
        """A classifier's held-out confusion matrix, with a column for each predicted class."""
        assert isinstance(self.evaluation, ClassifierEvaluation)
        return self.evaluation.confusion.add_prefix("predicted: ").reset_index()

    @cached_property
    def checked_data(self) -> TrainingData:
        """The checked training data, with the confounds that the model removes."""
        data = self.data
        traits = replace(self.method.traits, takes_gaps=True)  # Missing outcomes are allowed.
        confounds = data.confounds if self.confounds else None
        checked = check_data(
            traits, data.X, data.Y, data.weights, self.groups, confounds, self.side
        )
        return checked.with_curves(self.curved)

    @property
    def side(self) -> str:
        """What the confounds were removed from: "x", "y" or "both"."""
        removed = self.fit.parts[0].confounds
        return "both" if removed is None else removed.deconfound

    @property
    def is_tested_apart(self) -> bool:
        """Whether the model is a joint one, but the permutation test fitted each outcome alone."""
        test = self.permutation
        return test is not None and test.is_of_separate_models and len(self.parts) == 1

    @property
    def confounds(self) -> list[str]:
        """The names of the confounds that the model removes."""
        removed = self.fit.parts[0].confounds
        return [] if removed is None else list(removed.confound_names)

    @property
    def curved(self) -> list[str]:
        """The names of the confounds that the model removes as splines."""
        removed = self.fit.parts[0].confounds
        return [] if removed is None else list(removed.coding.knots)

    @cached_property
    def distances(self) -> pd.DataFrame | None:
        """Each subject's distances along and away from the first components of the first model.

        It is None if the model kept no scores, or was not fitted to all the subjects.
        """
        part = self.fit.parts[0]
        if part.structure is None or part.structure.x_scores.shape[0] != len(self.data.ids):
            return None
        table = row_distances(part, self.checked_data)
        table.insert(0, "id", self.data.ids)
        return table
