"""The scikit-learn interface that the estimators share. The work is done by their methods."""

import inspect
from collections.abc import Iterator, MappingView
from dataclasses import KW_ONLY, MISSING, field, make_dataclass
from typing import Any, Self, TypeVar, dataclass_transform

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    MultiOutputMixin,
    RegressorMixin,
    TransformerMixin,
)
from sklearn.metrics import r2_score

from pcovr_gpu.backend import (
    Array,
    dtype_name,
    in_kind,
    is_dask_array,
    is_foreign_array,
    portable_device,
    resolve_backend,
    to_numpy,
)
from pcovr_gpu.estimators.checks import (
    Outcomes,
    TrainingData,
    check_classified_data,
    check_matrix,
    check_outcomes,
    check_training_data,
    check_weights,
    column_names,
    loaded_frame,
    parameters,
    places_by_name,
    warn_if_misaligned,
)
from pcovr_gpu.estimators.engine import (
    Fit,
    Method,
    Part,
    Traits,
    Workspace,
    centred_product,
    check_new_rows,
    predict_parts,
)
from pcovr_gpu.solver.model import Structure

T = TypeVar("T")


@dataclass_transform(eq_default=False)
def with_init(cls: type[T]) -> type[T]:
    """Give `cls` the `__init__` of a dataclass of its parameters, its own before inherited ones.

    It must not be a dataclass itself: Dask would take two fits with equal fields for the same.
    """
    declared: dict[str, Any] = {}
    for base in (each for each in cls.__mro__ if is_ours(each)):
        is_keyword = False
        for name, kind in inspect.get_annotations(base).items():
            is_keyword |= kind is KW_ONLY
            default = field(default=getattr(cls, name, MISSING), kw_only=is_keyword)
            declared.setdefault(name, (name, kind, default))
    declared.pop("_", None)
    cls.__init__ = vars(make_dataclass(cls.__name__, declared.values()))["__init__"]  # type: ignore[method-assign]
    return cls


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("pcovr_gpu.")


def _portable(name: str, value: Any) -> Any:
    if is_foreign_array(value):
        return to_numpy(value)
    if isinstance(value, Iterator):  # of folds, which a fit has used up
        return []
    if isinstance(value, MappingView):
        return list(value)  # type: ignore[call-overload]
    if type(value) is dict:
        return {key: _portable("", item) for key, item in value.items()}
    if name in ("dtype", "device") and not isinstance(value, str | int | None):
        return dtype_name(value) if name == "dtype" else portable_device(value)
    return value


class Estimator(BaseEstimator):
    """An estimator of this library. Its arrays may live on any device."""

    def _method(self) -> Method:
        """Check the parameters, and say how to fit."""
        raise NotImplementedError

    def _parts(self) -> tuple[Part, ...]:
        return tuple(map(Part.of, self._outcome_models()))

    def _outcome_models(self) -> list[Any]:
        """The fitted estimators of all columns of X that show its `_parts`."""
        return [self]

    def _adopt(self, fit: Fit, y: Outcomes | None = None) -> Self:
        """Show `fit` of the outcomes `y` as attributes, in place of any earlier one."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.update(fit.parts[0].attributes())
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any, *confounds: Any) -> Self:
        method = self._method()
        groups = groups if method.core is None or method.core.holds_out else None
        data = check_data(method.traits, method.as_chunks(X), y, sample_weight, groups, *confounds)
        return self._adopt(method.bind(data, Workspace()).fit(data.y.values), data.y)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle arrays as NumPy's, so that the model opens where torch or CuPy is absent."""
        return {name: _portable(name, value) for name, value in super().__getstate__().items()}


def check_data(
    traits: Traits, X: Any, y: Any, weights: Any, groups: Any, confounds: Any, deconfound: str
) -> TrainingData:
    """A user's arguments, as a method with these `traits` takes them."""
    X, y, weights, groups, confounds = map(loaded_frame, (X, y, weights, groups, confounds))
    warn_if_misaligned(X=X, y=y, sample_weight=weights, groups=groups, confounds=confounds)
    if traits.classifies:
        return check_classified_data(X, y, weights, confounds, groups)
    partial = traits.takes_gaps
    return check_training_data(X, y, weights, confounds, deconfound, groups, partial=partial)


class Regressor(MultiOutputMixin, RegressorMixin, Estimator):
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        confounds: Any = None,
        deconfound: str = "both",
    ) -> Self:
        """Tune the model and fit it.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        y : array or data frame (N,) or (N, Q)
            The outcomes. They may hold NaN if the model has ``partial_outcomes=True``.
        sample_weight : array (N,), optional
            A row of weight k counts as k rows. If the weights sum to a population, ``ridge="cv"``
            also tries the stronger ridges that so many rows can need.
        groups : array (N,), optional
            A label for each row, such as its family or site. Rows of one group stay together in
            every fold and resample.
        confounds : array or data frame (N, C), optional
            What to regress out, using only the training rows of each fold. Text and pandas
            categories are categorical, and a level that the training rows lack gets their average.
            A sparse matrix is taken as its dense form.
        deconfound : "both", "x" or "y", default "both"
            Whether the confounds are removed from the predictors, the outcomes, or both.

        Returns
        -------
        self
            The fitted model. If it has confounds, it needs them for new rows too.
        """
        return self._fit(X, y, sample_weight, groups, confounds, deconfound)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, confounds: Any = None) -> float:
        """Measure the R² of `predict`.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        y : array or data frame (N,) or (N, Q)
            The outcomes. They may hold NaN if the model has ``partial_outcomes=True``.
        sample_weight : array (N,), optional
            A row of weight k counts as k rows. If the weights sum to a population, ``ridge="cv"``
            also tries the stronger ridges that so many rows can need.
        confounds : array or data frame (N, C), optional
            These rows' confounds, if the model was fitted with some.

        Returns
        -------
        float
            The mean over the outcomes. One that fewer than two of these rows have is left out.
        """
        X, y, sample_weight, confounds = map(loaded_frame, (X, y, sample_weight, confounds))
        predicted = to_numpy(self.predict(X, confounds=confounds)).astype(np.float64)
        predicted = predicted.reshape(len(predicted), -1)
        Y = check_outcomes(y, len(predicted), partial=self._method().traits.takes_gaps).values
        if (places := places_by_name(column_names(y), target_names(self), "y")) is not None:
            predicted = predicted[:, places]
        if Y.shape != predicted.shape:
            raise ValueError(
                f"y has {Y.shape[1]} outcomes, but the model has {predicted.shape[1]}."
            )
        warn_if_misaligned(X=X, y=y, sample_weight=sample_weight, confounds=confounds)
        weights = np.bincount(*check_weights(sample_weight, len(Y)), minlength=len(Y))
        scores = [
            r2_score(Y[rows, q], predicted[rows, q], sample_weight=weights[rows])
            for q, rows in enumerate(~np.isnan(Y.T))
            if rows.all() or np.count_nonzero(weights[rows]) > 1
        ]
        if not scores:
            raise ValueError("No outcome has two values in y, so there is no R².")
        return float(np.mean(scores))


def outcome_models(model: Any) -> list[Any]:
    """The fitted estimators that hold the linear models: one in all, or one for each outcome."""
    return model._outcome_models() if isinstance(model, Estimator) else [model]


def target_names(model: Any) -> list[str] | None:
    models = outcome_models(model)
    return [name for each in models for name in getattr(each, "target_names_", ())] or None


@with_init
class ComponentModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """What the regressors and the classifier share: these parameters, and one set of components."""

    _: KW_ONLY
    max_components: int | None = None
    scale: bool = True
    impute: bool = False
    blocks: Any = None
    block_weights: Any = None
    rotation: Any = None
    keep: str = "auto"
    solver: str = "auto"
    backend: str | None = None
    device: Any = None
    dtype: Any = None
    max_memory: int | str | None = None

    def transform(self, X: Any, *, confounds: Any = None) -> Array:
        """Compute the scores of the components.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        confounds : array or data frame (N, C), optional
            These rows' confounds, if the model was fitted with some.

        Returns
        -------
        array (N, R)
            In the array type and on the device of `X`.
        """
        weights = structure_of(Part.of(self)).x_weights
        return in_kind(
            centred_product(*check_new_rows(self, X, confounds), weights, scaled=True), X
        )

    def fit_transform(self, X: Any, y: Any = None, **options: Any) -> Array:
        """Fit the model, and compute the scores of the same rows.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        y : array or data frame (N,) or (N, Q)
            The outcomes. They may hold NaN if the model has ``partial_outcomes=True``.
        **options
            Further arguments of `fit`, such as `groups` and `confounds`.

        Returns
        -------
        array (N, R)
            In the array type and on the device of `X`.
        """
        X = loaded_frame(X)
        if "confounds" in options:
            options["confounds"] = loaded_frame(options["confounds"])
        return self.fit(X, y, **options).transform(X, confounds=options.get("confounds"))

    def inverse_transform(self, X: Any) -> Array:
        """Rebuild the predictors that scores stand for.

        Parameters
        ----------
        X : array (N, R)
            Scores, as `transform` gives them.

        Returns
        -------
        array (N, P)
            In the predictors' own units, and at the training means of any confounds.
        """
        part = Part.of(self)
        loadings, scores = structure_of(part).x_loadings, check_matrix(X, "scores")
        scores = to_numpy(X) if is_dask_array(X) else scores
        if scores.shape[1] != part.n_components:
            raise ValueError(
                f"The scores have {scores.shape[1]} columns, but the model has "
                f"{part.n_components} components."
            )
        backend = resolve_backend(scores)
        with backend.scope():
            rebuilt = backend.asarray(scores) @ backend.asarray(loadings).mT
            rebuilt *= backend.asarray(part.x_scale)
            rebuilt += backend.asarray(part.x_mean)
            return in_kind(rebuilt, X)

    @property
    def _n_features_out(self) -> int:
        return int(self.n_components_)

    @property
    def _most_components(self) -> int | None:
        return parameters.optional_count("max_components", self.max_components)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.impute is True
        return tags


def structure_of(part: Part) -> Structure:
    if part.structure is None:
        raise ValueError(
            "This model kept only its coefficients. Fit it with keep='components' to have its "
            "weights, loadings and scores."
        )
    return part.structure


class BasePCovR(ComponentModel, Regressor):
    def predict(self, X: Any, *, confounds: Any = None) -> Array:
        """Predict the outcomes.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        confounds : array or data frame (N, C), optional
            These rows' confounds, if the model was fitted with some.

        Returns
        -------
        array (N, Q), or (N,) if y was 1-D
            In y's own units, with the effect of any confounds added back, and in the array type and
            on the device of `X`.
        """
        part, new = check_new_rows(self, X, confounds)
        predicted = predict_parts([part], new)
        return in_kind(predicted[:, 0] if part.coef.ndim == 1 else predicted, X)
