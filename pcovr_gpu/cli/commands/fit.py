"""`pcovr fit`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from sklearn.base import clone

from pcovr_gpu.cli.commands.results import keeping_finished, output_folder, print_gist
from pcovr_gpu.cli.options.inputs import StudyOptions
from pcovr_gpu.cli.options.model import ModelOptions
from pcovr_gpu.cli.options.output import OutputOptions
from pcovr_gpu.cli.terminal import collected_warnings
from pcovr_gpu.cli.translate import (
    Design,
    check_device,
    check_options,
    embed_study,
    load_study,
    make_estimator,
    reading_options,
)
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference import evaluate
from pcovr_gpu.io import Dataset
from pcovr_gpu.report import Analysis


def run(
    study: StudyOptions,
    output: OutputOptions,
    model: ModelOptions,
    outer_cv: int,
    sample_weight: str | None,
) -> None:
    check_options(model)
    check_device(model)
    with output_folder(output) as folder, collected_warnings() as warned:
        data = warned.data = load_study(study, model, [], weights=sample_weight)
        data, embedding = embed_study(data, study, model)
        estimator = make_estimator(model, data, impute=study.missing_predictors == "impute")
        design = Design(outer_cv, 1, model.random_state, study.groups, study.deconfound, study.by)
        with keeping_finished(output.out, reading_options(study)) as finished:
            for analysis in analyse(data, estimator, design, progress=not output.quiet):
                finished.analysis = replace(analysis, warnings=warned.messages, embedding=embedding)
            finished.write(folder)
    print_gist(finished.analysis, output.out)


def analyse(data: Dataset, model: Any, design: Design, *, progress: bool) -> Iterator[Analysis]:
    """`model` fitted to all subjects; then with its held-out accuracy, where that is possible."""
    fitted = _fit(clone(model), data, design, progress=progress)
    analysis = Analysis(
        data, fitted, groups=design.fit_arguments(data)["groups"], labels=design.labels(data)
    )
    yield replace(analysis, design=design.sentences(analysis))
    if design.outer_cv and data.weights is None:
        try:
            options: dict[str, Any] = design.study_arguments(data) | {
                "cv": design.outer_cv,
                "progress": progress,
            }
            analysis = replace(analysis, evaluation=evaluate(model, **options))
        except ValueError as error:  # the fit stands, even if there are too few rows to nest folds
            message = f"No held-out accuracy could be measured. {error}"
            warn_user(message)
    yield replace(analysis, design=design.sentences(analysis))


def _fit(model: Any, data: Dataset, design: Design, *, progress: bool) -> Any:
    core = getattr(model, "estimator", model)
    if hasattr(core, "progress"):
        core.progress = progress
    model.fit(data.X, data.Y, data.weights, **design.fit_arguments(data))
    for each in (core, *getattr(model, "estimators_", ())):
        if hasattr(each, "progress"):
            each.progress = False
    return model
