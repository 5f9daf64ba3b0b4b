"""The one place that knows the kinds of model: ours, subclasses, pipelines and all others.

"Ours" are this library's estimators. A `Method` is the object that fits a model, and a `Part` is
one fitted linear model. An "embedding" is a step that transforms each row alone, such as a
logarithm.
"""

import inspect
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import LeaveOneGroupOut
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.base import Estimator, is_ours, outcome_models
from pcovr_gpu.estimators.checks import Outcomes, parameters
from pcovr_gpu.estimators.component_model import ComponentModel
from pcovr_gpu.estimators.count_log import CountLog
from pcovr_gpu.estimators.embedding import MatrixLog
from pcovr_gpu.estimators.embedding_steps import Embedding
from pcovr_gpu.estimators.engine import Fit, Method, Part, Traits
from pcovr_gpu.estimators.methods import AfterSteps, Foreign, OwnCode
from pcovr_gpu.exceptions import warn_user

_PREDICT_METHODS = ("predict", "predict_proba", "decision_function")
# The arguments of our `fit` beside X and y, which a subclass's own `fit` may or may not take.
_FIT_ARGUMENTS = frozenset({"groups", "confounds", "deconfound", "sample_weight"})
_SKLEARN_FOLDS = 5  # what scikit-learn's searches take for cv=None


def method_of(model: Any, passed: Collection[str] = ()) -> Method:
    """The `Method` that fits `model`, which may be ours, a subclass, a pipeline or any other.

    `passed` names the arguments of `fit` that the caller has, such as "groups". A subclass that
    cannot take one of them is treated as another library's model.
    """
    *steps, (_, last) = _steps(model)
    if not isinstance(last, Estimator):
        takes_gaps = parameters.flag("partial_outcomes", getattr(model, "partial_outcomes", False))
        classifies = hasattr(model, "__sklearn_tags__") and is_classifier(model)
        reason = f"model must be one of this library's; got a {type(last).__name__}."
        return _foreign(model, Traits(takes_gaps, classifies), reason)
    method = _with_subclass_code(last)
    if refused := sorted(method.traits.cannot_take.intersection(passed)):
        reason = (
            f"The subclass in {last!r} has its own fit or predict, which takes no {refused[0]}."
        )
        if refused != ["groups"]:
            warn_user(f"{reason} The confounds are removed beforehand, and not in its own folds.")
        reason += " Let it take **options, and pass them on."
        return _foreign(model, Traits(method.traits.takes_gaps, method.traits.classifies), reason)
    if not steps:
        return method
    name = next((name for name, step in steps if _learns(step)), steps[0][0])
    reason = (
        f"The pipeline's step {name!r} learns from the rows, so its columns would differ between "
        "samples. Transform X first, and pass the last step alone."
    )
    return AfterSteps(method, _foreign(Pipeline(steps), Traits(method.traits.takes_gaps), reason))


def component_methods(model: Any) -> list[Method]:
    """The methods of all our component models inside `model`, however deep they lie."""
    parts = model, *model.get_params().values()
    return [part._method() for part in parts if isinstance(part, ComponentModel)]


def is_plain(model: Any) -> bool:
    """Whether `model` is made of this library's own classes alone."""
    parts = model, getattr(model, "estimator", model)
    return all(isinstance(part, Estimator) and is_ours(type(part)) for part in parts)


def is_frozen(model: Any) -> bool:
    """Whether `model`, or the last step of that pipeline, is wrapped so that no fit changes it."""
    return isinstance(_steps(model)[-1][1], FrozenEstimator)


def fitted_steps(model: Any) -> list[Any]:
    """The steps of a fitted pipeline, or `model` alone, without any wrapper that froze them."""
    steps: list[Any] = []
    for _, step in _steps(model):
        steps += fitted_steps(step.estimator) if isinstance(step, FrozenEstimator) else [step]
    return steps


def fitted_parts(model: Any) -> tuple[Part, ...]:
    """The linear models in a fitted estimator of ours. Another library's has none."""
    return model._parts() if isinstance(model, Estimator) else ()


def fit_of(model: Any) -> Fit:
    """The `Fit` that a fitted estimator of ours holds in its attributes."""
    if not isinstance(model, Estimator):
        parameters.refuse("model", "one of this library's estimators", model)
    return Fit(model._parts())


def as_estimator(model: Any, fit: Fit, y: Outcomes) -> Any:
    """A fitted copy of `model`, whose attributes hold the `fit` of the outcomes `y`.

    Of a pipeline that ends in one of our estimators, only that last step is returned.
    """
    return fit.estimators[0] if fit.estimators else clone(_steps(model)[-1][1])._adopt(fit, y)


def stored_class(model: Any) -> type | None:
    """The class of ours under which `model` can be stored, or None if none predicts as it does."""
    if not isinstance(model, Estimator | Embedding) or _overrides(
        model, *_PREDICT_METHODS, "transform"
    ):
        return None
    kind = next(filter(is_ours, type(model).__mro__))
    # A class that is only a base for users' own estimators cannot be loaded without their code.
    return kind if kind.__module__.startswith("pcovr_gpu.estimators.") else None


def chosen_settings(fit: Fit, names: Sequence[str], n_outcomes: int) -> np.ndarray:
    """The settings with these `names` that `fit` chose for each outcome.

    The result (Q, names) has NaN for a setting that the model does not have.
    """
    rows = [[part.setting(name) for name in names] for part in fit.parts]
    for model in () if fit.parts else fit.estimators:
        while isinstance(model, Pipeline) or hasattr(model, "best_estimator_"):
            model = getattr(model, "best_estimator_", None) or model[-1]
        for each in outcome_models(model):
            rows.append([getattr(each, f"{name}_", getattr(each, name, None)) for name in names])
    chosen = np.full((len(rows), n_outcomes // len(rows), len(names)), np.nan)
    for k, column in np.ndindex(len(rows), len(names)):
        value = to_numpy(rows[k][column])
        if value.dtype.kind in "iuf" and value.shape in ((), chosen.shape[1:2]):
            chosen[k, :, column] = value
    return chosen.reshape(n_outcomes, -1)


def split_embeddings(model: Any) -> tuple[list[Embedding], Any]:
    """The embeddings that start a pipeline, if any do, and the rest of the model."""
    steps = [step for _, step in model.steps[:-1]] if _is_pipeline(model) else []
    embeddings = list(takewhile(_is_embedding, steps))
    if not embeddings:
        return [], model
    return embeddings, model[-1] if len(embeddings) == len(steps) else model[len(embeddings) :]


def _is_embedding(step: Any) -> bool:
    """Whether a pipeline's step is one of our embeddings, and behaves as ours does."""
    return stored_class(step) in (MatrixLog, CountLog) and not _overrides(step, "fit")


def split_fixed_steps(model: Any) -> tuple[list[tuple[str, Any]], Any]:
    """Split a pipeline into its earlier steps and its last one, if no earlier step learns.

    If one does learn from the rows, return no steps and the whole `model`.
    """
    *steps, (_, last) = _steps(model)
    return ([], model) if any(_learns(step) for _, step in steps) else (steps, last)


def _steps(model: Any) -> list[tuple[str, Any]]:
    """The named steps of a pipeline, or `model` as the only step.

    Nested pipelines are laid out flat, and steps that are switched off are left out.
    """
    if not _is_pipeline(model):
        return [("", model)]
    used = [(name, step) for name, step in model.steps if step not in (None, "passthrough")]
    return [(f"{name}-{k}" if k else name, each) for name, step in used for k, each in _steps(step)]


def _is_pipeline(model: Any) -> bool:
    """Whether `model` is a pipeline that fits and predicts as scikit-learn's does.

    Some subclasses, such as those that resample, do not.
    """
    subclasses = takewhile(lambda kind: kind is not Pipeline, type(model).__mro__)
    is_changed = any({"fit", "predict"} & set(vars(kind)) for kind in subclasses)
    return isinstance(model, Pipeline) and not is_changed


def _learns(step: Any) -> bool:
    """Whether a pipeline's step learns from the rows, and so must be fitted anew in each fold."""
    return not isinstance(step, BaseEstimator) or get_tags(step).requires_fit


def _overrides(model: Any, *names: str) -> list[str]:
    """Those of the methods with these `names` that a user's subclass defines itself."""
    first = {
        name: next((k for k in type(model).__mro__ if name in vars(k)), None) for name in names
    }
    return [name for name, kind in first.items() if kind is not None and not is_ours(kind)]


def _with_subclass_code(model: Estimator) -> Method:
    """The method of `model`, wrapped so as to call any `fit` or `predict` of a user's subclass."""
    method, overridden = model._method(), _overrides(model, "fit", *_PREDICT_METHODS)
    if not overridden:
        return method
    refused = set(method.traits.cannot_take)
    for name in overridden:
        taken = inspect.signature(getattr(model, name)).parameters
        if not any(each.kind is each.VAR_KEYWORD for each in taken.values()):
            refused |= (_FIT_ARGUMENTS if name == "fit" else {"confounds"}) - taken.keys()
    traits = replace(method.traits, runs_other_code=True, cannot_take=frozenset(refused))
    return OwnCode(method, model, next(filter(is_ours, type(model).__mro__)), traits)


def _foreign(model: Any, traits: Traits, reason: str) -> Foreign:
    """The method for another library's model, with the folds of every search inside it.

    `reason` tells the user why it has no coefficients for the columns of X.
    """
    settings, searches = model.get_params(), {}
    for name in (name for name in settings if name == "cv" or name.endswith("__cv")):
        owner = model if name == "cv" else settings[name.removesuffix("__cv")]
        cv, usual, seed = owner.cv, _SKLEARN_FOLDS, getattr(owner, "random_state", None)
        if isinstance(owner, Estimator) and (core := owner._method().core) is not None:
            cv, usual, seed = core.options.cv, LeaveOneGroupOut(), core.options.random_state
            outer = settings.get(name.removesuffix("__estimator__cv"))
            if not core.holds_out or (isinstance(outer, Estimator) and hasattr(outer, "cv")):
                continue
        searches[name] = usual if cv is None else cv, seed
    return Foreign(
        model, searches, replace(traits, runs_other_code=True, why_no_coefficients=reason)
    )
