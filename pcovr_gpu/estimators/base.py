"""The base of every estimator: it checks the data for a `Method`, and sets fitted attributes.

A `Method` does the fitting for an estimator. It returns a `Fit`, which holds a `Part` for each
fitted linear model: one for all outcomes, or one for each outcome.
"""

import inspect
from collections.abc import Iterator, MappingView
from typing import Any, Self, TypeVar

from sklearn.base import (
    BaseEstimator,
)

from pcovr_gpu.backend import (
    dtype_name,
    is_foreign_array,
    portable_device,
    to_numpy,
)
from pcovr_gpu.estimators.checks import (
    Outcomes,
    TrainingData,
    check_classified_data,
    check_training_data,
    loaded_frame,
    warn_if_misaligned,
)
from pcovr_gpu.estimators.engine import (
    Fit,
    Method,
    Part,
    TrainingSet,
    Traits,
)

T = TypeVar("T")


def with_defaults_on_class(cls: type[T]) -> type[T]:
    """Also make the default of each parameter of `__init__` an attribute of the class.

    An instance may lack a parameter: one that an earlier release pickled, or one of a user's
    subclass whose own `__init__` sets only some. It then has the default.
    """
    for name, parameter in inspect.signature(cls).parameters.items():
        if parameter.default is not parameter.empty:
            setattr(cls, name, parameter.default)
    return cls


def is_ours(kind: type) -> bool:
    """Whether this library defines the class, and not a user or another package."""
    return kind.__module__.startswith("pcovr_gpu.")


def _portable(name: str, value: Any) -> Any:
    """The value of an attribute in a form that unpickles without any GPU library."""
    if is_foreign_array(value):
        return to_numpy(value)
    if isinstance(value, Iterator):  # Folds given as an iterator, which a fit has used up.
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
        """Check the parameters, and convert them to the `Method` that does the fitting."""
        raise NotImplementedError

    def _parts(self) -> tuple[Part, ...]:
        """Read the fitted linear models back from the attributes: one, or one for each outcome."""
        return tuple(map(Part.of, self._outcome_models()))

    def _outcome_models(self) -> list[Any]:
        """Return the fitted estimators that hold those linear models, which may be this one."""
        return [self]

    def _adopt(self, fit: Fit, y: Outcomes | None = None) -> Self:
        """Set the fitted attributes from a `fit` of the outcomes `y`, and drop any earlier ones."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.update(fit.parts[0].attributes())
        return self

    def _prepare_fit(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, confounds: Any, deconfound: str
    ) -> tuple[Method, TrainingSet]:
        """Check the parameters and `fit`'s arguments. Return the method and the data to fit."""
        method = self._method()
        if method.core is not None and not method.core.holds_out:
            groups = None  # Groups serve only to split the rows for tuning.
        X = method.as_chunks(X)
        data = check_data(method.traits, X, y, sample_weight, groups, confounds, deconfound)
        return method, TrainingSet.of(data)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle arrays as NumPy's, so that the model opens where torch or CuPy is absent."""
        return {name: _portable(name, value) for name, value in super().__getstate__().items()}


def check_data(
    traits: Traits, X: Any, y: Any, weights: Any, groups: Any, confounds: Any, deconfound: str
) -> TrainingData:
    """Check the arguments of a fit, for a method with these `traits`, and gather them."""
    X, y, weights, groups, confounds = map(loaded_frame, (X, y, weights, groups, confounds))
    warn_if_misaligned(X=X, y=y, sample_weight=weights, groups=groups, confounds=confounds)
    if traits.classifies:
        return check_classified_data(X, y, weights, confounds, groups)
    partial = traits.takes_gaps
    return check_training_data(X, y, weights, confounds, deconfound, groups, partial=partial)


def outcome_models(model: Any) -> list[Any]:
    """The fitted estimators that hold the linear models: one in all, or one for each outcome."""
    return model._outcome_models() if isinstance(model, Estimator) else [model]


def target_names(model: Any) -> list[str] | None:
    """The names of a fitted model's outcomes, or None if y had no names."""
    models = outcome_models(model)
    return [name for each in models for name in getattr(each, "target_names_", ())] or None
