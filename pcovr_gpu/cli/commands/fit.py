"""`pcovr fit`: fit a model to all subjects, and measure its held-out accuracy."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

from pcovr_gpu.cli.commands.analysis import fitted, fitted_beside_folds, loaded
from pcovr_gpu.cli.options import (
    ClusterOptions,
    InferenceOptions,
    ModelOptions,
    OutputOptions,
    StudyOptions,
)
from pcovr_gpu.cli.terminal import tell
from pcovr_gpu.cli.translate import Design, warn_if_compact_is_better
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference import Evaluation
from pcovr_gpu.inference.accuracy import evaluate_study
from pcovr_gpu.inference.design import OuterFolds
from pcovr_gpu.inference.running import Runner
from pcovr_gpu.io import Dataset
from pcovr_gpu.report import Analysis, judge_components


def run(
    files: StudyOptions,
    output: OutputOptions,
    options: ModelOptions,
    cluster: ClusterOptions,
    outer_cv: int,
    sample_weight: str | None,
) -> None:
    """Read the study, fit and evaluate the model, and write the results."""
    wanted = InferenceOptions(outer_cv=outer_cv)
    design = Design.of(wanted, options, files)
    opened = loaded(files, options, output, cluster, wanted, weights=sample_weight)
    with opened as (data, model, runner, finish):
        for analysis in analyse(data, model, design, runner):
            finish(analysis)


def analyse(data: Dataset, model: Any, design: Design, runner: Runner) -> Iterator[Analysis]:
    """Yield the analysis after the fit of all subjects, and again with any held-out accuracy."""
    study = design.study(model, data, runner)
    if design.wanted.outer_cv and data.weights is not None:
        tell("Held-out accuracy is not measured with --sample-weight.")
    if not design.wanted.outer_cv or data.weights is not None:
        yield design.described(fitted(study, data, design))
        return

    @cache
    def folds() -> OuterFolds:
        return study.outer_folds(design.wanted.outer_cv, 1)

    def evaluate(*, fits_all_rows: bool = False) -> Evaluation:
        pos_label = design.pos_label(study)
        return evaluate_study(study, folds(), pos_label=pos_label, fits_all_rows=fits_all_rows)

    analysis, evaluated = fitted_beside_folds(study, data, design, evaluate)
    yield design.described(analysis)
    try:
        evaluation = evaluated()
    except ValueError as error:  # The fit is kept, even if there are too few rows to nest folds.
        warn_user(f"No held-out accuracy could be measured. {error}")
        return
    analysis = design.described(replace(analysis, evaluation=evaluation))
    yield replace(analysis, held_out_components=judge_components(analysis, study))
    if design.has_default_model:
        warn_if_compact_is_better(study, folds(), evaluation)
