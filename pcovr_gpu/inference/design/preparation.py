"""From a user's arguments to a study: checked, embedded and screened, before any fit."""

import math
from collections.abc import Mapping, Sequence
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
from pcovr_gpu.estimators.engine import Method, Options, Traits, screen_in_place, uploaded_once
from pcovr_gpu.estimators.methods import take_rows
from pcovr_gpu.inference.design.study import Study
from pcovr_gpu.inference.running import Runner

Needs = Literal["predictions", "numeric predictions", "coefficients", "a joint model"]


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
) -> Study:
    """A model that cannot give what the analysis `needs` is refused first."""
    if not (hasattr(model, "fit") and hasattr(model, "predict")):
        parameters.refuse("model", "a scikit-learn regressor or classifier", model)
    embeddings, rest = split_embeddings(model := clone(model))
    # Coefficients can be followed through steps that learn nothing, since those can come first.
    steps, rest = ([], rest) if needs.endswith("predictions") else split_fixed_steps(rest)
    passed = {"groups": groups, "confounds": confounds}
    if confounds is not None and deconfound != "both" and not method_of(rest).traits.classifies:
        passed["deconfound"] = deconfound
    method = method_of(rest, [name for name, value in passed.items() if value is not None])
    X, y, groups, confounds = map(loaded_frame, (X, y, groups, confounds))
    traits = _suited(method, needs, y)
    if steps:  # they may return X without its labels
        warn_if_misaligned(X=X, y=y, groups=groups, confounds=confounds)
    X, runner = _prepared(X, method, embeddings, steps, runner or Runner())
    if traits.classifies and deconfound not in ("both", "x"):
        raise ValueError("Confounds cannot be removed from classes. Leave out deconfound.")
    deconfound = "x" if traits.classifies else deconfound
    if random_state is None:
        random_state = int(np.random.default_rng().integers(2**31))
    seed = parameters.integer("random_state", random_state, least=0)
    data = _screened(
        method, traits, curved, runner, X, y, sample_weight, groups, confounds, deconfound
    )
    _number_blocks(rest, data)
    names = [f"y{q}" for q in range(len(data.y.numbers))] if data.y.names is None else data.y.names
    applied = [*(model.steps[k] for k in range(len(embeddings))), *steps]
    return Study(
        rest, method, replace(data, seed=seed),
        [outcome_name(y)] if traits.classifies else list(names),
        deconfound, seed, runner, applied,
    )  # fmt: skip


def _suited(method: Method, needs: Needs, y: Any) -> Traits:
    traits = method.traits
    if not needs.endswith("predictions") and traits.why_no_coefficients:
        raise ValueError(traits.why_no_coefficients)
    if needs == "a joint model" and traits.fits_apart:
        raise ValueError(
            "model must be one of this library's, other than IndividualModels. Analyse one outcome "
            "at a time."
        )
    if method.core is not None:
        if traits.classifies and needs == "numeric predictions":
            raise ValueError("model must be a regressor, since this protocol judges R².")
        return traits
    # Another library's classifier of several outcomes is measured as a regressor of its labels.
    has_one = math.prod(getattr(y, "shape", (0,))[1:]) == 1
    return replace(traits, classifies=traits.classifies and has_one and needs == "predictions")


def _prepared(
    X: Any, method: Method, embeddings: list[MatrixLog], steps: list[Any], runner: Runner
) -> tuple[Any, Runner]:
    """X after the steps that learn nothing from other rows, and what runs the tasks on it."""
    if not is_dask_array(X):
        if embeddings or steps:  # on a worker, since they may need its device
            given = to_numpy(X) if runner.client is not None and is_foreign_array(X) else X
            budget = None if method.core is None else method.core.options.max_memory
            X = runner.call(_transformed, given, embeddings, steps, budget)
        return X, runner
    if steps:
        raise ValueError("Of a pipeline's steps, only MatrixLog takes a Dask array.")
    for embedding in embeddings:
        with on_workers_of(runner.client):
            X = embedding.fit_transform(X)
    return method.as_chunks(X, runner.client), replace(runner, client=None)


def _transformed(X: Any, embeddings: list[MatrixLog], steps: list[Any], max_memory: Any) -> Any:
    for embedding in embeddings:
        edges = embedded_within(embedding, X, max_memory)
        index, names = row_labels(X), column_names(X)
        if isinstance(edges, np.ndarray) and index is not None:
            edges = pd.DataFrame(edges, index, names, copy=False)
        X = edges
    if steps:  # a step may work in place
        X = take_rows(X, np.arange(X.shape[0] if hasattr(X, "shape") else len(X)))
    for _, step in steps:
        X = step.fit_transform(X)
    return X


def _screened(
    method: Method, traits: Traits, curved: Sequence[str], runner: Runner, X: Any, *others: Any
) -> TrainingData:
    """Other code may cope with an X that ours would refuse, such as text or time series."""
    *_, confounds, deconfound = others
    core = None if traits.runs_other_code else method.core
    is_read = core is not None or (
        method.core is None and confounds is not None and deconfound != "y"
    )
    try:
        data = check_data(traits, X, *others).with_curves(curved)
        if core is None:
            screen_in_place(data, impute=True)
        else:
            data = _screened_on_device(data, core.options, is_local=runner.client is None)
    except ValueError:
        if is_read:
            raise
        stand_in = np.zeros((X.shape[0] if hasattr(X, "shape") else len(X), 1))
        data = replace(check_data(traits, stand_in, *others), X=X, given=X)
        screen(data, None)
    return data


def _screened_on_device(data: TrainingData, options: Options, *, is_local: bool) -> TrainingData:
    """X crosses to the device once, for screening and all fits. With a cluster it stays here."""
    backend = None
    if is_local:
        backend = options.backend_for(data.X)
        data = uploaded_once(data, backend, options.max_memory, options.solver)
    screen_in_place(data, backend, impute=options.impute, max_memory=options.max_memory)
    return data


def _number_blocks(model: Any, data: TrainingData) -> None:
    """Checkpoints know blocks by position, however they were given."""
    for owner in (model, getattr(model, "estimator", None)) if is_plain(model) else ():
        if isinstance(given := getattr(owner, "blocks", None), Mapping):
            blocks = check_blocks(given, None, data.X.shape[1], data.feature_names)
            columns = (own.tolist() for own in blocks.columns)
            vars(owner)["blocks"] = dict(zip(blocks.names, columns, strict=True))
