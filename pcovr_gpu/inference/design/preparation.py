"""Turn a user's arguments into a `Study`, so that all checks are made once and before any fit."""

import math
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from sklearn.base import clone

from pcovr_gpu.backend import is_dask_array, is_foreign_array, on_workers_of, to_numpy
from pcovr_gpu.estimators import (
    MatrixLog,
    check_data,
    embedded_within,
    is_frozen,
    is_plain,
    method_of,
    split_embeddings,
    split_fixed_steps,
)
from pcovr_gpu.estimators.checks import (
    TrainingData,
    check_blocks,
    column_names,
    loaded_frame,
    outcome_name,
    parameters,
    row_labels,
    screen,
    warn_if_misaligned,
)
from pcovr_gpu.estimators.engine import Method, Traits, screen_in_place, uploaded_once
from pcovr_gpu.estimators.methods import take_rows
from pcovr_gpu.inference.design.persons import with_persons
from pcovr_gpu.inference.design.study import Study
from pcovr_gpu.inference.design.wording import name_of
from pcovr_gpu.inference.running import Runner

# What an analysis requires of a model. "A joint model" has coefficients too, and predicts all
# outcomes from one set of components.
Needs = Literal["predictions", "numeric predictions", "coefficients", "a joint model"]
_NEEDS_WITH_COEFFICIENTS = ("coefficients", "a joint model")


def make_study(
    model: Any,
    X: Any,
    y: Any,
    groups: Any = None,
    confounds: Any = None,
    deconfound: str = "both",
    random_state: int | None = 0,
    runner: Runner | None = None,
    *,
    needs: Needs = "predictions",
    sample_weight: Any = None,
    curved: Sequence[str] = (),
    persons: Any = None,
) -> Study:
    """Check a model and its data, and apply the pipeline steps that need no refit in each fold.

    A model that cannot give what the analysis `needs` is refused before the data are checked.
    `curved` names the confounds whose effect is fitted as a curve instead of a line.
    """
    if not (hasattr(model, "fit") and hasattr(model, "predict")):
        parameters.refuse("model", "a scikit-learn regressor or classifier", model)
    if is_frozen(model):
        raise ValueError(
            "The model is frozen, but this analysis fits it anew to parts of the data. To score a "
            "fitted model on a new cohort, call validate(model, X, y)."
        )
    _refuse_generators_of_folds(model)
    model = clone(model)
    embeddings, estimator = split_embeddings(model)
    fixed_steps: list[Any] = []
    if needs in _NEEDS_WITH_COEFFICIENTS:
        # Steps that learn nothing can be applied first. Coefficients then refer to their output.
        fixed_steps, estimator = split_fixed_steps(estimator)

    fit_arguments = {"groups": persons if groups is None else groups, "confounds": confounds}
    if (
        confounds is not None
        and deconfound != "both"
        and not method_of(estimator).traits.classifies
    ):
        fit_arguments["deconfound"] = deconfound
    passed_names = [name for name, value in fit_arguments.items() if value is not None]
    method = method_of(estimator, passed_names)
    X, y, groups, persons, confounds = map(loaded_frame, (X, y, groups, persons, confounds))
    traits = _checked_traits(method, needs, y)

    if fixed_steps:  # These steps may drop X's row labels, so the labels are compared now.
        warn_if_misaligned(X=X, y=y, groups=groups, confounds=confounds)
    if persons is not None:
        warn_if_misaligned(X=X if row_labels(X) is not None else y, persons=persons)
    X, runner = _prepare_x(X, method, embeddings, fixed_steps, runner or Runner())
    if traits.classifies:
        if deconfound not in ("both", "x"):
            raise ValueError("Confounds cannot be removed from classes. Leave out deconfound.")
        deconfound = "x"
    seed = seed_of(random_state)

    def checked(X: Any) -> TrainingData:
        data = check_data(traits, X, y, sample_weight, groups, confounds, deconfound)
        return with_persons(data, persons).with_curves(curved)

    removes_confounds_from_x = confounds is not None and deconfound != "y"
    data, copies = _screened_data(checked, X, method, runner, removes_confounds_from_x)
    _store_blocks_by_position(estimator, data)

    if traits.classifies:
        targets = [outcome_name(y)]
    elif data.y.names is None:
        targets = [f"y{q}" for q in range(len(data.y.numbers))]
    else:
        targets = list(data.y.names)
    embedding_steps = [model.steps[k] for k in range(len(embeddings))]
    return Study(
        model=estimator,
        method=method,
        data=replace(data, seed=seed),
        targets=targets,
        deconfound=deconfound,
        seed=seed,
        runner=runner,
        steps=[*embedding_steps, *fixed_steps],
        group_name=name_of(groups, "group"),
        copies=copies,
    )


def seed_of(random_state: int | None) -> int:
    """Check a user's seed, or draw one if it is None."""
    if random_state is None:
        return int(np.random.default_rng().integers(2**31))
    return parameters.integer("random_state", random_state, least=0)


def _checked_traits(method: Method, needs: Needs, y: Any) -> Traits:
    """Refuse a model that does not suit the analysis, and return the traits to analyse it by."""
    traits = method.traits
    if needs in _NEEDS_WITH_COEFFICIENTS and traits.why_no_coefficients:
        raise ValueError(traits.why_no_coefficients)
    if needs == "a joint model" and traits.fits_apart:
        raise ValueError(
            "model must be one of this library's, other than IndividualModels. Analyse one outcome "
            "at a time."
        )
    if method.core is not None:  # The model is one of this library's.
        if traits.classifies and needs == "numeric predictions":
            raise ValueError("model must be a regressor, since this protocol judges R².")
        return traits
    # Another library's classifier of several outcomes is measured as a regressor of its labels.
    has_one_outcome = math.prod(getattr(y, "shape", (0,))[1:]) == 1
    classifies = traits.classifies and has_one_outcome and needs == "predictions"
    return replace(traits, classifies=classifies)


def _prepare_x(
    X: Any, method: Method, embeddings: list[MatrixLog], fixed_steps: list[Any], runner: Runner
) -> tuple[Any, Runner]:
    """Return X after the steps that learn nothing from other rows, and the runner to use on it.

    A Dask array is already spread over the cluster, so its tasks are run from this process.
    """
    if not is_dask_array(X):
        if embeddings or fixed_steps:
            if runner.client is not None and is_foreign_array(X):
                X = to_numpy(X)
            max_memory = None if method.core is None else method.core.options.max_memory
            # With a cluster the steps run on a worker, since they may need its GPU.
            X = runner.call(_apply_steps, X, embeddings, fixed_steps, max_memory)
        return X, runner
    if fixed_steps:
        raise ValueError("Of a pipeline's steps, only MatrixLog takes a Dask array.")
    for embedding in embeddings:
        with on_workers_of(runner.client):
            X = embedding.fit_transform(X)
    return method.as_chunks(X, runner.client), replace(runner, client=None)


def _apply_steps(
    X: Any, embeddings: list[MatrixLog], fixed_steps: list[Any], max_memory: Any
) -> Any:
    """Transform X by the embeddings, which keep its labels, and then by the other steps."""
    for embedding in embeddings:
        edges = embedded_within(embedding, X, max_memory)
        index, names = row_labels(X), column_names(X)
        if isinstance(edges, np.ndarray) and index is not None:
            edges = pd.DataFrame(edges, index, names, copy=False)
        X = edges
    if fixed_steps:  # A step may work in place, so it gets a copy.
        X = take_rows(X, np.arange(_n_rows(X)))
    for _, step in fixed_steps:
        X = step.fit_transform(X)
    return X


def _n_rows(X: Any) -> int:
    return int(X.shape[0]) if hasattr(X, "shape") else len(X)


def _screened_data(
    checked: Callable[[Any], TrainingData],
    X: Any,
    method: Method,
    runner: Runner,
    removes_confounds_from_x: bool,
) -> tuple[TrainingData, list[np.ndarray]]:
    """Return the data that `checked` makes of X, and the sets of rows that are nearly equal in X.

    The data are screened for problems that deserve a warning. Another library's model may cope
    with an X that ours would refuse, such as text or time series. Such an X is passed on unchecked,
    unless we have to remove confounds from it.
    """
    if method.core is None or method.traits.runs_other_code:
        try:
            data = checked(X)
            return data, screen_in_place(data, impute=True)
        except ValueError:
            if method.core is None and removes_confounds_from_x:
                raise
            data = replace(checked(np.zeros((_n_rows(X), 1))), X=X, given=X)
            return data, screen(data, None)
    # X is copied to the device once, for the screening and all later fits. With a cluster the fits
    # run elsewhere, so X is screened where it is.
    data, options, backend = checked(X), method.core.options, None
    if runner.client is None:
        backend = options.backend_for(data.X)
        data = uploaded_once(data, backend, options.max_memory, options.solver)
    copies = screen_in_place(data, backend, impute=options.impute, max_memory=options.max_memory)
    return data, copies


def _store_blocks_by_position(model: Any, data: TrainingData) -> None:
    """Rewrite the model's blocks of predictors as lists of column numbers, in place.

    A checkpoint's digest is then the same however the user spelled the blocks.
    """
    if not is_plain(model):
        return
    for owner in (model, getattr(model, "estimator", None)):
        user_blocks = getattr(owner, "blocks", None)
        if isinstance(user_blocks, Mapping):
            blocks = check_blocks(user_blocks, None, data.X.shape[1], data.feature_names)
            positions = (columns.tolist() for columns in blocks.columns)
            vars(owner)["blocks"] = dict(zip(blocks.names, positions, strict=True))


def _refuse_generators_of_folds(model: Any) -> None:
    """Refuse a model that holds folds such as ``KFold().split(X)``, which cannot be copied."""
    settings = model.get_params() if hasattr(model, "get_params") else {}
    for name, value in settings.items():
        if isinstance(value, Generator):
            raise ValueError(
                f"The model's {name} is a generator, which can be used only once, but this "
                "analysis fits the model many times. Pass the splitter itself, such as KFold(5)."
            )
