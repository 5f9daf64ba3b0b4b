"""A model, its data and its nested folds, all checked before any fitting starts."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from pcovr_gpu.backend import Array, resolve_backend, take, to_numpy
from pcovr_gpu.estimators import IndividualModels, parameters
from pcovr_gpu.estimators.base import BasePCovR
from pcovr_gpu.estimators.blocks import check_blocks
from pcovr_gpu.estimators.folds import check_labels
from pcovr_gpu.estimators.inputs import check_training_data
from pcovr_gpu.exceptions import DataWarning
from pcovr_gpu.inference.confounds import ConfoundRegression, Confounds, check_confounds
from pcovr_gpu.inference.splits import inner_splits
from pcovr_gpu.solver.data import Fold, Matrix, raise_if_not_finite

_BLOCK = 4_000_000


@dataclass(frozen=True, eq=False)
class Study:
    model: Any
    X: Array
    feature_names: np.ndarray | None
    frame: Any  # X as a DataFrame, for models that may choose columns by name
    Y: np.ndarray  # (N, Q)
    y_is_vector: bool
    targets: list[str]
    groups: np.ndarray | None
    confounds: Confounds | None
    deconfound: str
    seed: int

    @property
    def core(self) -> Any:
        """The PCovR estimator that does the work, or None for any other model."""
        inner = self.model.estimator if isinstance(self.model, IndividualModels) else self.model
        return inner if isinstance(inner, BasePCovR) else None

    def on_host(self) -> "Study":
        return replace(self, X=to_numpy(self.X))

    def check_folds(self, folds: list[Fold]) -> None:
        """Fail now on an inner loop that cannot be made, and warn of levels unseen in training."""
        unseen = set()
        for fold in folds:
            inner_splits(self.model, self.Y, self.groups, fold.train, self.seed)
            if np.ptp(self.Y[fold.train], axis=0).min() == 0:
                raise ValueError(
                    "An outcome is constant in the training rows of a fold. Use other folds."
                )
            if self.confounds is not None:
                found = self.confounds.unseen(fold.train)
                unseen |= {name for name, rows in found.items() if rows[fold.test].any()}
        if unseen:
            warnings.warn(
                f"Some held-out rows have a level of the confounds {sorted(unseen)} that their "
                "training rows lack. They get the training average, so that level's own effect "
                "stays in their data.",
                DataWarning,
                stacklevel=3,
            )

    def adjusted(self, train: np.ndarray) -> "Adjusted":
        regression = None if self.confounds is None else self.confounds.regression(train)
        X = self.X
        if regression is not None and self.deconfound != "y":
            X = regression.residuals(X, impute=bool(self.core and self.core.impute))
        return Adjusted(self, train, X, regression)


@dataclass(frozen=True, eq=False)
class Adjusted:
    """All rows of a study, cleared of confounds as estimated on the rows `train`."""

    study: Study
    train: np.ndarray
    X: Array
    regression: ConfoundRegression | None

    def outcomes(self, Y: np.ndarray) -> np.ndarray:
        """`Y` (..., N, Q) as the model is to predict it."""
        if self.regression is None or self.study.deconfound == "x":
            return Y
        return Y - self.regression.effect(Y)

    def rows(self, rows: np.ndarray) -> Any:
        """These rows of X, in a form that the model takes."""
        frame = self.study.frame
        if frame is not None and self.X is self.study.X:
            return frame.iloc[rows]
        with resolve_backend(self.X).scope():
            values = take(self.X, rows, axis=0)
        return values if frame is None else type(frame)(values, columns=frame.columns)

    def new_model(self) -> Any:
        study = self.study
        splits = inner_splits(study.model, study.Y, study.groups, self.train, study.seed)
        return clone(study.model).set_params(**splits)

    def fit(self, Y: np.ndarray) -> Any:
        """A new model fitted to the training rows of the already adjusted `Y` (N, Q)."""
        y = Y[self.train]
        return self.new_model().fit(self.rows(self.train), y[:, 0] if y.shape[1] == 1 else y)

    def predict(self, model: Any, rows: np.ndarray) -> np.ndarray:
        return to_numpy(model.predict(self.rows(rows))).reshape(len(rows), -1).astype(np.float64)


def make_study(
    model: Any,
    X: Any,
    y: Any,
    groups: Any,
    confounds: Any,
    deconfound: str,
    random_state: int | None,
) -> Study:
    if not (hasattr(model, "fit") and hasattr(model, "predict")):
        parameters.refuse("model", "a scikit-learn regressor", model)
    data = check_training_data(X, y)
    n_rows, n_targets = data.y.values.shape
    if random_state is None:
        random_state = int(np.random.default_rng().integers(2**31))
    study = Study(
        clone(model),
        data.X,
        data.feature_names,
        None,
        data.y.values,
        data.y.is_vector,
        [f"y{q}" for q in range(n_targets)] if data.y.names is None else list(data.y.names),
        check_labels(groups, n_rows),
        check_confounds(confounds, n_rows),
        parameters.one_of("deconfound", deconfound, ("both", "x", "y")),
        parameters.integer("random_state", random_state, least=0),
    )
    _check_values(study)
    if study.core is None:
        return replace(study.on_host(), frame=X if hasattr(X, "iloc") else None)
    # Folds are plain arrays, so blocks given by column names become positions.
    if isinstance(study.core.blocks, Mapping):
        blocks = check_blocks(study.core.blocks, None, data.X.shape[1], data.feature_names)
        study.core.blocks = {
            name: np.flatnonzero(blocks.of_column == b).tolist()
            for b, name in enumerate(blocks.names)
        }
    return study


def _check_values(study: Study) -> None:
    if study.core is None and (study.confounds is None or study.deconfound == "y"):
        return  # the model may cope with NaN itself
    backend = resolve_backend(study.X)
    with backend.scope():
        allow_nan = bool(study.core and study.core.impute)
        raise_if_not_finite(Matrix(study.X, backend, _BLOCK), "X", allow_nan=allow_nan)
