"""The typed result of a fit.

The fields of a `Part`, and of the records inside it, become an estimator's fitted attributes, with
an underscore: `Part.coef` becomes `coef_`, and `Part.choice.lam` becomes `lam_`. The estimators'
docstrings explain those attributes.

A "block" is a named set of columns of X, and a "stack" is a weighted sum of one model for each
block. In shapes, P counts the predictors, Q the outcomes, C the coded columns of the confounds,
and K the classes or the blocks.
"""

from dataclasses import MISSING, dataclass, fields
from typing import Any, TypeVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from pcovr_gpu.backend import Array, to_numpy
from pcovr_gpu.estimators.checks import Coding, confounds_of_new_rows
from pcovr_gpu.solver.data import Confounds
from pcovr_gpu.solver.routes import Splits
from pcovr_gpu.solver.solution import Structure
from pcovr_gpu.solver.tune import FoldWeights

T = TypeVar("T")

_PARAMETERS = ("impute", "max_memory")  # fields that an estimator has as parameters


@dataclass(frozen=True, eq=False)
class Choice:
    """What a search tried and chose. Each kind of model fills in the fields that it has.

    `lam` is the penalty that removes components, `ridge` the penalty that shrinks the coefficients,
    and `alpha` the weight of X against Y. A plural, such as `lams`, holds all that were tried.
    """

    lam: Array = None
    lam_min: Array = None
    lam_1se: Array = None
    ridge: Array = None
    adaptive: float | None = None
    lams: Array = None
    lam_grids: Array = None
    alphas: Array = None
    ridges: Array = None
    adaptives: Array = None
    counts: list[int] | None = None
    cv_losses: Array = None
    cv_outcome_losses: Array = None
    cv_surface: Array = None
    cv_fold_weights: Array = None
    cv_repeats: float | None = None
    ridge_losses: Array = None
    cv_residuals: Array = None
    # If the final fit of all rows iterated, the number of components is an estimate. These are its
    # standard error, and the estimate at each of `lams`.
    n_components_error: float | None = None
    n_components_by_lam: list[int] | None = None

    @property
    def is_searched(self) -> bool:
        """Whether any setting was chosen on held-out rows."""
        return self.cv_losses is not None or (self.ridges is not None and self.ridges.shape[0] > 1)

    @property
    def has_estimated_counts(self) -> bool:
        """Whether the number of components is an estimate, at the chosen lam or at others."""
        return self.n_components_error is not None or self.n_components_by_lam is not None

    @property
    def folds(self) -> FoldWeights:
        """How much each fold counted in the mean losses."""
        if self.cv_repeats is None:  # Old model files (format 1) lack the folds' weights.
            return FoldWeights.equal(self.cv_losses.shape[0])
        return FoldWeights(to_numpy(self.cv_fold_weights), self.cv_repeats)


@dataclass(frozen=True, eq=False)
class RemovedConfounds:
    """The confounds that a fit removed: how they were coded, and their effects on X and y."""

    confound_names: list[str]
    confound_levels: list[list[str] | None]
    confound_mean: Array  # (C,) of the coded columns
    deconfound: str
    x_confound_coef: Array = None  # (P, C)
    y_confound_coef: Array = None  # (Q, C)
    confound_knots: dict[str, list[float]] | None = None  # of those that are removed as splines

    @property
    def coding(self) -> Coding:
        return Coding(self.confound_names, self.confound_levels, knots=self.confound_knots or {})

    def coded(self, confounds: Any, n_rows: int) -> Confounds:
        """The `confounds` of `n_rows` new rows, coded as those of the training rows were."""
        mean = to_numpy(self.confound_mean)
        return confounds_of_new_rows(confounds, n_rows, self.coding, mean, self.deconfound)


@dataclass(frozen=True, eq=False)
class StoredPath:
    """The components from which a penalised model can be rebuilt at other values of lam."""

    path_floor: float  # the least lam that the stored components serve
    path_weights: Array  # (P, stored) the components' weights, before any rotation
    path_y_loadings: Array  # (Q, stored) the outcomes' loadings, before lam shrinks them


@dataclass(frozen=True, eq=False)
class Calibration:
    """The linear map from a classifier's predicted indicators to the log-odds of its K classes.

    An indicator is an outcome that is 1 for the members of a class, and 0 for all others.
    """

    classes: np.ndarray  # (K,)
    calibration_slope: float
    calibration_offsets: Array  # (1 or K,)
    calibration_matrix: Array = None  # (K, K) in place of the slope, where one slope is not enough

    @property
    def matrix(self) -> np.ndarray:
        """The matrix that maps the predicted indicators, less their means, to log-odds."""
        if self.calibration_matrix is None:
            return self.calibration_slope * np.eye(self.calibration_offsets.shape[0])
        return to_numpy(self.calibration_matrix)

    def logits(self, values: np.ndarray) -> np.ndarray:
        """The log-odds, from the predicted indicators less their means."""
        return np.asarray(values @ self.matrix.T + to_numpy(self.calibration_offsets))


@dataclass(frozen=True, eq=False)
class Stacking:
    """The models of the blocks of X, whose weighted sum a `Part` is."""

    names: list[str]
    of_column: np.ndarray  # (P,) positions in `names`
    weights: Array  # (Q, K)
    members: tuple["Part", ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Part:
    """One fitted linear model, with the components that make it."""

    coef: Array  # (Q, P), or (P,) for a 1-D y
    intercept: Array
    x_mean: Array
    x_scale: Array
    x_deviation: Array
    y_mean: Array
    y_scale: Array
    n_components: int
    alpha: float
    singular_values: Array
    n_samples: int
    n_features_in: int
    n_weighted: float | None = None  # Old model files (format 1) lack this and `n_varying`.
    n_varying: int | None = None
    feature_names_in: np.ndarray | None = None
    feature_labels: list[str] | None = None
    target_names: np.ndarray | None = None
    block_names: list[str] | None = None
    routes: list[str]
    n_passes: int | None = None
    backend: str
    device: str
    dtype: str
    impute: bool
    max_memory: int | str | None = None
    choice: Choice
    structure: Structure | None = None
    path: StoredPath | None = None
    confounds: RemovedConfounds | None = None
    calibration: Calibration | None = None
    stacking: Stacking | None = None

    @classmethod
    def of(cls, model: Any) -> "Part":
        """Read a `Part` from the attributes of a fitted estimator, whichever release fitted it."""
        attributes = vars(model) | {f"{name}_": getattr(model, name) for name in _PARAMETERS}
        if (part := _read(cls, attributes)) is None:
            check_is_fitted(model)
            raise ValueError("This model is damaged: some of its fitted attributes are missing.")
        return part

    def attributes(self) -> dict[str, Any]:
        """The fields as an estimator's attributes, under the names that a model file has too."""
        records = self, *(getattr(self, name) for name in _RECORDS)
        return {
            f"{name}_": value
            for record in filter(None, records)
            for name, value in vars(record).items()
            if value is not None and name not in (*_RECORDS, *_PARAMETERS, "stacking")
        }

    @property
    def leaves(self) -> tuple["Part", ...]:
        """The models of a stack's blocks, or else this one. Each has one set of components."""
        return (self,) if self.stacking is None else self.stacking.members

    @property
    def n_formed(self) -> int:
        """How many components have weights, loadings and scores, counted from the first.

        That is fewer than `n_components` if an iterative fit has found only the strongest ones, and
        0 if only the coefficients were kept.
        """
        return 0 if self.structure is None else int(self.structure.x_weights.shape[1])

    @property
    def unmixed_coef(self) -> np.ndarray:
        """The coefficients (Q, P) in NumPy, with each class's row drawn from its own indicator.

        A `calibration_matrix` mixes the rows of all classes. This undoes that, but keeps the slope.
        """
        coef, given = np.atleast_2d(to_numpy(self.coef)), self.calibration
        if given is None or given.calibration_matrix is None:
            return coef
        unmixed = np.linalg.solve(given.matrix, coef)
        # A row that was all zeros comes back as rounding error, which would look like real effects.
        noise = 16 * np.finfo(coef.dtype).eps * np.abs(np.linalg.inv(given.matrix)) @ np.abs(coef)
        unmixed[np.all(np.abs(unmixed) <= noise, axis=1)] = 0
        return np.asarray(given.calibration_slope * unmixed)

    def setting(self, name: str) -> Any:
        """A chosen setting, such as "alpha" or "lam", as plain numbers. None if there is none."""
        return to_numpy(self.attributes().get(f"{name}_")).tolist()


_RECORDS: dict[str, type] = {
    "choice": Choice,
    "structure": Structure,
    "path": StoredPath,
    "confounds": RemovedConfounds,
    "calibration": Calibration,
}


def _read(kind: type[T], attributes: dict[str, Any]) -> T | None:
    """Build the dataclass `kind` from an estimator's `attributes`, or None if one is lacking."""
    values = {}
    for each in fields(kind):  # type: ignore[arg-type]
        record = _RECORDS.get(each.name)
        values[each.name] = _read(record, attributes) if record else attributes.get(f"{each.name}_")
        if values[each.name] is None and each.default is MISSING:
            return None
    return kind(**values)


@dataclass(frozen=True, eq=False)
class ByBlock:
    """What a stack of K blocks predicts for m rows from each block alone, and without each."""

    names: list[str]
    weights: np.ndarray  # (Q, K) of the whole stack
    # (2, K, m, Q) in the form on which accuracy is measured. [0, k] is from block k alone, and
    # [1, k] from all blocks but k.
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Predicted:
    """What a fit predicts for m rows that it has not seen."""

    values: np.ndarray  # (m, Q): outcomes less the confounds' effect, or decision values
    probabilities: np.ndarray | None = None  # (m, K) of classes; NaN if the model gives none
    codes: np.ndarray | None = None  # (m,) of the predicted classes
    by_block: ByBlock | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of fitting one training set."""

    parts: tuple[Part, ...]  # one, or one for each outcome. Another library's model has none.
    estimators: tuple[Any, ...] = ()  # the fitted estimators, if their own `fit` was called
    predicted: Predicted | None = None  # if the training set holds rows out
    splits: Splits | None = None  # what a component model held out to tune itself

    @property
    def scored_predictions(self) -> np.ndarray:
        """The predictions (m, Q) for the held-out rows by which accuracy is measured."""
        assert self.predicted is not None
        return scored_values(self.predicted.values, self.predicted.probabilities)


def scored_values(values: np.ndarray, probabilities: np.ndarray | None) -> np.ndarray:
    """The predictions by which accuracy is measured: the `values`, or else the `probabilities`.

    Probabilities are taken if there are more than two classes, since a class's decision value then
    need not order the rows as its probability does.
    """
    if probabilities is None or values.shape[-1] == 1 or np.isnan(probabilities).any():
        return values
    return probabilities
