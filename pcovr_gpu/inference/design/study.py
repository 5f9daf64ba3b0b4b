"""A model, its data and its nested folds, all checked before any fitting starts."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier

from pcovr_gpu.backend import Array, is_foreign_array, to_numpy
from pcovr_gpu.estimators import (
    ComponentModel,
    IndividualModels,
    MatrixLog,
    split_embedding,
    takes_partial_outcomes,
)
from pcovr_gpu.estimators.checks import (
    TrainingData,
    check_blocks,
    check_classified_data,
    check_labels,
    check_training_data,
    constant_outcomes,
    outcome_name,
    parameters,
    screen,
    warn_if_misaligned,
    warn_of_constant_folds,
)
from pcovr_gpu.estimators.engine import screen_in_place, uploaded_once
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.design.splits import inner_splits, outer_splits
from pcovr_gpu.solver.data import Confounds, Fold
from pcovr_gpu.solver.tune import FoldWeights


@dataclass(frozen=True, eq=False)
class Study:
    model: Any
    data: TrainingData
    given: Any  # X as the user gave it, for another library's model
    targets: list[str]
    groups: np.ndarray | None
    deconfound: str
    seed: int
    embedding: MatrixLog | None = None  # fitted, and already applied to X

    @property
    def X(self) -> Array:
        return self.data.X

    @property
    def Y(self) -> np.ndarray:
        return self.data.y.values

    @property
    def confounds(self) -> Confounds | None:
        return self.data.confounds

    @property
    def classes(self) -> np.ndarray | None:
        """Those of a classifier, whose indicators are then `Y`."""
        return self.data.y.classes

    @property
    def output_names(self) -> list[str]:
        """Of the columns of `Y`."""
        return self.targets if self.data.y.names is None else list(self.data.y.names)

    @property
    def core(self) -> Any:
        return core_of(self.model)

    @cached_property
    def placed(self) -> TrainingData:
        """The data for fitting. X crosses to the device once in each process that fits."""
        return uploaded_once(self.core, self.data) if self.core else self.data

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "placed"}

    def on_host(self) -> "Study":
        X = to_numpy(self.X) if is_foreign_array(self.X) else self.X
        return replace(self, data=replace(self.data, X=X))

    def training(self, train: np.ndarray, Y: np.ndarray | None = None) -> TrainingData:
        """The rows `train`, which may repeat, with other outcomes `Y` (N, Q) if given."""
        data = self.placed if Y is None else replace(self.placed, y=replace(self.data.y, values=Y))
        return data.weighted(np.bincount(train, minlength=len(self.Y)))

    def effect(self, Y: np.ndarray, train: np.ndarray) -> np.ndarray:
        """What the confounds add to `Y` (..., N, Q), as estimated on the rows `train`."""
        return np.zeros(Y.shape) if self.confounds is None else self.confounds.effect(Y, train)

    def outcomes(self, Y: np.ndarray, train: np.ndarray) -> np.ndarray:
        """`Y` (..., N, Q) as a model that is fitted to the rows `train` is to predict it."""
        return Y - self.effect(Y, train) if self.confounds and self.confounds.in_y else Y

    def outer_splits(self, cv: Any, repeats: int) -> list[list[Fold]]:
        return outer_splits(cv, repeats, self.Y, self.groups, self.seed, self.data.y.row_classes)

    def inner_splits(self, model: Any, train: np.ndarray) -> dict[str, Any]:
        return inner_splits(model, self.Y, self.groups, train, self.seed, self.data.y.row_classes)

    def model_for(self, train: np.ndarray, model: Any = None) -> Any:
        """A copy of our `model` whose inner folds, in all rows' numbers, split `train`."""
        model = clone(self.model if model is None else model)
        core = core_of(model)
        if hasattr(core, "random_state") and core.random_state is None:
            core.random_state = self.seed
        if hasattr(getattr(core, "cv", None), "split"):
            for folds in self.inner_splits(core, train).values():
                core.cv = [(train[inner], train[held_out]) for inner, held_out in folds]
        return model

    def inner_folds(self, train: np.ndarray) -> list[list[Fold]]:
        """The folds of `train` on which each of this library's estimators in the model tunes."""
        parts = [self.model, *self.model.get_params().values()]
        return [
            [Fold(train[inner], train[held_out]) for inner, held_out in folds]
            for part in parts
            if isinstance(part, ComponentModel)
            for folds in self.inner_splits(part, train).values()
        ]

    def tunes_as_in_format_1(self, trains: Iterable[np.ndarray]) -> bool:
        """Checkpoints of that format had no confounds in inner folds, and counted folds alike."""
        try:
            searches = [folds for train in trains for folds in self.inner_folds(train)]
        except ValueError:  # the estimator sits in another search, so its folds are not known
            return False
        if searches and self.core and self.confounds:
            return False
        return all(FoldWeights.of(folds, np.ones(len(self.Y))).is_plain for folds in searches)

    def check_folds(self, folds: list[Fold]) -> None:
        """Fail now on folds that cannot be fitted, and warn of those that deserve a look."""
        trains = [fold.train for fold in folds]
        if constant := constant_outcomes(self.data.y, trains):
            raise ValueError(
                f"y is constant in {', '.join(constant)} in the training rows of a fold. Use "
                "other folds, or leave that outcome out."
            )
        inner = [
            train[rows]
            for train in trains
            for pairs in self.inner_splits(self.model, train).values()
            for rows, _ in pairs
        ]
        warn_of_constant_folds(self.data.y, inner)
        if self.confounds is not None:
            _warn_of_unseen_levels(self.confounds, folds)


def core_of(model: Any) -> Any:
    """The estimator of this library that does the work, or None for any other model."""
    inner = model.estimator if isinstance(model, IndividualModels) else model
    # A user's subclass may fit or predict in its own way.
    is_ours = all(type(each).__module__.startswith("pcovr_gpu.") for each in (model, inner))
    return inner if is_ours and isinstance(inner, ComponentModel) else None


def make_study(
    model: Any,
    X: Any,
    y: Any,
    groups: Any,
    confounds: Any,
    deconfound: str,
    random_state: int | None,
    *,
    classifies: bool = True,
) -> Study:
    if not (hasattr(model, "fit") and hasattr(model, "predict")):
        parameters.refuse("model", "a scikit-learn regressor or classifier", model)
    embedding, model = split_embedding(model)
    if embedding is not None:  # it learns nothing from other rows, so once is enough
        embedding = clone(embedding)
        X = _embedded(embedding, X)
    has_gaps = takes_partial_outcomes(model)
    warn_if_misaligned(X=X, y=y, groups=groups, confounds=confounds)
    check = partial(
        check_training_data, y=y, confounds=confounds, deconfound=deconfound, partial=has_gaps
    )
    has_classes = classifies and _is_classifier_of_one(model, y)
    if has_classes:
        if deconfound != "both":
            parameters.one_of("deconfound, for a classifier,", deconfound, ("x",))
        check, deconfound = partial(check_classified_data, y=y, confounds=confounds), "x"
    try:
        data = check(X)
    except ValueError:
        if core_of(model) or (confounds is not None and deconfound != "y"):
            raise
        # Text, time series or anything else: the model itself will say whether it can use them.
        data = replace(check(np.zeros((X.shape[0] if hasattr(X, "shape") else len(X), 1))), X=X)
    n_rows, n_targets = data.y.values.shape
    targets = [f"y{q}" for q in range(n_targets)] if data.y.names is None else list(data.y.names)
    if random_state is None:
        random_state = int(np.random.default_rng().integers(2**31))
    study = Study(
        clone(model),
        data,
        None,
        [outcome_name(y)] if has_classes else targets,
        check_labels(groups, n_rows),
        deconfound,
        parameters.integer("random_state", random_state, least=0),
        embedding,
    )
    if study.core is None:
        study = replace(study.on_host(), given=to_numpy(X) if is_foreign_array(X) else X)
    _screen(study)
    if isinstance(getattr(study.core, "blocks", None), Mapping):
        # Checkpoints know blocks by position, however they were given.
        blocks = check_blocks(study.core.blocks, None, data.X.shape[1], data.feature_names)
        study.core.blocks = {
            name: np.flatnonzero(blocks.of_column == b).tolist()
            for b, name in enumerate(blocks.names)
        }
    return study


def _is_classifier_of_one(model: Any, y: Any) -> bool:
    """Another library's classifier of several outcomes is measured as a regressor of its labels."""
    has_one = math.prod(getattr(y, "shape", (0,))[1:]) == 1
    return (
        hasattr(model, "__sklearn_tags__")
        and is_classifier(model)
        and (has_one or bool(core_of(model)))
    )


def _embedded(embedding: MatrixLog, X: Any) -> Any:
    edges = embedding.fit_transform(X)
    is_bare = hasattr(X, "iloc") and not hasattr(edges, "iloc")
    return pd.DataFrame(edges, X.index, X.columns) if is_bare else edges


def _screen(study: Study) -> None:
    core, confounds = study.core, study.confounds
    if core is not None:
        screen_in_place(study.data, impute=bool(core.impute), max_memory=core.max_memory)
    elif confounds is not None and confounds.in_x:
        screen_in_place(study.data, impute=False)
    elif not (
        isinstance(study.X, np.ndarray) and study.X.ndim == 2 and study.X.dtype.kind in "biuf"
    ):
        screen(study.data, None)
    else:
        try:
            screen_in_place(study.data, impute=True)
        except ValueError:  # the model may cope with an X that ours would refuse
            screen(study.data, None)


def _warn_of_unseen_levels(confounds: Confounds, folds: list[Fold]) -> None:
    unseen = {
        name
        for fold in folds
        for name, rows in confounds.unseen(confounds.values[fold.train].mean(axis=0)).items()
        if rows[fold.test].any()
    }
    if unseen:
        warn_user(
            f"Some held-out rows have a level of the confounds {sorted(unseen)} that their "
            "training rows lack. They get the training average, so that level's own effect "
            "stays in their data."
        )
