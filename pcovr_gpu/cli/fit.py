"""`pcovr fit`."""

import warnings
from dataclasses import replace
from typing import Any

import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from pcovr_gpu.cli.building import for_data, make_estimator
from pcovr_gpu.cli.loading import load_study, reading_options
from pcovr_gpu.cli.options.inputs import StudyOptions
from pcovr_gpu.cli.options.model import ModelOptions
from pcovr_gpu.cli.options.output import OutputOptions
from pcovr_gpu.cli.results import output_folder, print_gist, write_results
from pcovr_gpu.cli.shell import collected_warnings
from pcovr_gpu.exceptions import DataWarning
from pcovr_gpu.inference import evaluate
from pcovr_gpu.io import Dataset
from pcovr_gpu.report import Analysis
from pcovr_gpu.report.methods import folds_sentence


def run(
    study: StudyOptions,
    output: OutputOptions,
    model: ModelOptions,
    outer_cv: int,
    sample_weight: str | None,
) -> None:
    estimator = make_estimator(model)
    with output_folder(output) as folder, collected_warnings() as messages:
        data = load_study(study, [], weights=sample_weight)
        estimator = for_data(estimator, model, data, impute=study.missing_predictors == "impute")
        analysis = analyse(
            data, estimator, study.groups, outer_cv, model.random_state, progress=not output.quiet
        )
        analysis = replace(analysis, warnings=messages)
        write_results(analysis, folder, reading_options(study))
    print_gist(analysis, output.out)


def analyse(
    data: Dataset, model: Any, groups: str | None, outer_cv: int, seed: int, *, progress: bool
) -> Analysis:
    """Fit `model` to all subjects, and measure it on held-out ones where that is possible."""
    labels = data.labels[groups] if groups else None
    fitted = fit_with_progress(clone(model), data, labels, progress=progress)
    design = [f"Subjects with the same {groups} shared a fold."] if groups else []
    if data.weights is not None:
        design.append("Subjects were weighted, so no held-out evaluation was run.")
    if outer_cv == 0 or data.weights is not None:
        return Analysis(data, fitted, design=design)
    try:
        options = {"cv": outer_cv, "groups": labels, "random_state": seed, "progress": progress}
        evaluation = evaluate(for_prediction(model), data.X, data.Y, **options)  # type: ignore[arg-type]
    except ValueError as error:  # the fit stands, even if there are too few rows to nest folds
        warnings.warn(f"No held-out accuracy could be measured. {error}", DataWarning, stacklevel=1)
        return Analysis(data, fitted, design=design)
    return Analysis(data, fitted, evaluation, design=[folds_sentence(outer_cv, 1, seed), *design])


def fit_with_progress(
    model: Any, data: Dataset, groups: pd.Series | None, *, progress: bool
) -> Any:
    core = getattr(model, "estimator", model)
    if hasattr(core, "progress"):
        core.progress = progress
    options = {"groups": groups} if has_fit_parameter(model, "groups") else {}
    model.fit(data.X, data.Y, data.weights, **options)
    for each in (core, *getattr(model, "estimators_", ())):
        if hasattr(each, "progress"):
            each.progress = False
    return model


def for_prediction(model: Any) -> Any:
    """The same predictions, without the cost of loadings or their rotation."""
    light = clone(model)
    getattr(light, "estimator", light).set_params(keep="coefficients", rotation=None)
    return light
