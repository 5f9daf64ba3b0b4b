"""The parameters that all component models share, once checked."""

import copy
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pcovr_gpu.backend import Array, Backend, resolve_backend
from pcovr_gpu.estimators.checks import Blocks, TrainingData, check_blocks, make_folds, parameters
from pcovr_gpu.estimators.hints import BackendName
from pcovr_gpu.solver.data import Fold

SOLVERS = ("auto", "gram", "svd", "truncated", "iterative")
KEEPS = ("auto", "path", "components", "coefficients")


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The parameters that all component models share.

    Those that only the data or the machine can check, such as `blocks`, stay as they were given.
    """

    scale: bool
    impute: bool
    rotation: str | np.ndarray | None
    keep: str
    solver: str
    blocks: Any
    block_weights: Any
    backend: BackendName | None
    device: Any
    dtype: Any
    max_memory: int | str | None
    cv: Any = None
    random_state: Any = None
    progress: bool = False

    def __post_init__(self) -> None:
        vars(self).update(
            scale=parameters.flag("scale", self.scale),
            impute=parameters.flag("impute", self.impute),
            rotation=parameters.rotation(self.rotation),
        )
        parameters.one_of("keep", self.keep, KEEPS)
        parameters.one_of("solver", self.solver, SOLVERS)

    @classmethod
    def of(cls, model: Any) -> "Options":
        """Take the options from the parameters of an estimator."""
        return cls(
            **{f.name: getattr(model, f.name) for f in fields(cls) if hasattr(model, f.name)}
        )

    def backend_for(self, X: Array) -> Backend:
        """The library, device and precision with which to fit `X`."""
        return resolve_backend(X, self.backend, self.device, self.dtype)

    def blocks_of(self, data: TrainingData) -> Blocks:
        """Check the blocks of predictors and their weights against the columns of `data`."""
        return check_blocks(self.blocks, self.block_weights, data.X.shape[1], data.feature_names)

    def n_folds(self, data: TrainingData, default: int) -> int:
        """Count the folds of `cv` without drawing them, or return `default` if it does not say."""
        cv = self.cv if data.tuning_folds is None else data.tuning_folds
        if parameters.is_integer(cv):
            return parameters.integer("cv", cv, least=2)
        if isinstance(cv, list | tuple):
            return max(1, len(cv))
        # A user's splitter may lack this method, or refuse to answer without the data.
        with suppress(AttributeError, TypeError, ValueError):
            return int(cv.get_n_splits())
        return default

    def folds(self, data: TrainingData, cv: Any = None) -> list[Fold]:
        """The tuning folds of `cv`, by default the model's own, as positions in ``data.rows``."""
        if cv is None:
            cv = self.cv if data.tuning_folds is None else data.tuning_folds
        seed = self.random_state
        if data.train is not None:  # The data are those of an outer fold or a resample.
            # Copies let each of those start from the same state of any random generator.
            cv, seed = copy.deepcopy((cv, data.seed if seed is None else seed))
            if hasattr(cv, "split"):
                folds = folds_within(cv, data, data.train, seed)
                cv = [(data.train[fold.train], data.train[fold.test]) for fold in folds]
        return make_folds(cv, data.y.values, data.groups, data.rows, seed, data.y.row_classes)


def folds_within(cv: Any, data: TrainingData, rows: np.ndarray, seed: Any) -> list[Fold]:
    """The folds that `cv` makes when it sees only these `rows`, as positions in them."""
    groups, classes = (None if a is None else a[rows] for a in (data.groups, data.y.row_classes))
    return make_folds(cv, data.y.values[rows], groups, np.arange(len(rows)), seed, classes)
