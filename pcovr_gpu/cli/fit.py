"""`pcovr fit`."""

import warnings
from dataclasses import replace
from typing import Annotated, Any

import pandas as pd
import typer
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from pcovr_gpu.cli.input_options import StudyOptions
from pcovr_gpu.cli.model_options import ModelOptions
from pcovr_gpu.cli.results import OutputOptions, print_gist, write_results
from pcovr_gpu.cli.shell import collected_warnings
from pcovr_gpu.exceptions import DataWarning
from pcovr_gpu.inference import evaluate
from pcovr_gpu.io import Dataset
from pcovr_gpu.report import Analysis
from pcovr_gpu.report.methods import folds_sentence

EXAMPLES = """Examples:

pcovr fit --x matrices/ --y subjects.xlsx --targets age,iq --out results

pcovr fit --y survey.sav --predictors 'item_*' --targets stress --adaptive 2 --out results
"""


def fit(
    study: StudyOptions,
    output: OutputOptions,
    model: ModelOptions,
    outer_cv: Annotated[
        int, typer.Option(help="Folds for the report's held-out accuracy; 0 skips it.", min=0)
    ] = 5,
    sample_weight: Annotated[
        str | None,
        typer.Option(
            help="How many subjects each row counts as.", metavar="COLUMN", rich_help_panel="Data"
        ),
    ] = None,
) -> None:
    """Fit a model, and write its tables, the model file and a report."""
    with output.folder() as folder, collected_warnings() as messages:
        data = study.load([], weights=sample_weight)
        estimator = model.build(data, impute=study.missing_predictors == "impute")
        analysis = analyse(
            data, estimator, study.groups, outer_cv, model.random_state, progress=not output.quiet
        )
        analysis = replace(analysis, warnings=messages)
        write_results(analysis, folder, study.reading())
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
