"""What `fit`, `evaluate` and `demo` share: one study, and the analyses that are wanted of it."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from pcovr_gpu.cli.commands.results import (
    keeping_finished,
    open_results,
    print_gist,
    save_results,
)
from pcovr_gpu.cli.options import (
    ClusterOptions,
    InferenceOptions,
    ModelOptions,
    OutputOptions,
    StudyOptions,
)
from pcovr_gpu.cli.terminal import collected_warnings
from pcovr_gpu.cli.translate import (
    Design,
    check_design,
    check_device,
    check_embedding,
    check_model,
    check_options,
    check_sources,
    client_of,
    embed_study,
    input_files,
    labels_for_accuracy,
    load_study,
    make_estimator,
    options_for_subjects,
)
from pcovr_gpu.inference import Evaluation
from pcovr_gpu.inference.design import Study
from pcovr_gpu.inference.running import Runner
from pcovr_gpu.io import Dataset
from pcovr_gpu.report import Analysis


@contextmanager
def loaded(
    files: StudyOptions,
    options: ModelOptions,
    output: OutputOptions,
    cluster: ClusterOptions,
    wanted: InferenceOptions,
    **roles: Any,
) -> Iterator[tuple[Dataset, Any, Runner, Callable[[Analysis], None]]]:
    """Read the study, and yield its data, its estimator, a runner, and the function `finish`.

    The caller passes its analysis to `finish` after each stage. The last analysis that it passed is
    written to `--out`, also if a later stage fails. `roles` name columns for `load_study`.
    """
    check_options(options)
    check_embedding(options, files)
    if is_local := cluster.scheduler is None:
        check_device(options)
    with (
        open_results(output, partial(input_files, files, options)) as destination,
        collected_warnings() as warned,
        client_of(cluster, options) as client,  # a Dask client, or None to work in this process
    ):
        is_evaluated = bool(wanted.outer_cv) and not roles.get("weights")
        check_design(files, wanted, is_evaluated=is_evaluated)
        data = warned.data = load_study(files, options, **roles)
        check_sources(files, data.sources, options_for_subjects(files.y))
        data, embeddings = embed_study(data, files, options, is_local=is_local)
        embedding = embeddings[0] if len(embeddings) == 1 else embeddings or None
        model = make_estimator(options, data, impute=files.missing_predictors == "impute")
        check_model(files, options, data, model, is_evaluated=is_evaluated)
        latest: list[Analysis] = []  # It holds the last analysis that was finished.

        def finish(analysis: Analysis) -> None:
            latest[:] = [replace(analysis, warnings=warned.messages, embedding=embedding)]

        with keeping_finished(latest, destination, files):
            yield data, model, Runner(client, not output.quiet), finish
            save_results(latest[0], destination, files, output.figures)
    print_gist(latest[0], output.out)


def fitted(study: Study, data: Dataset, design: Design) -> Analysis:
    """Fit the model to all subjects, and compute the curves that the report draws of it."""
    curves = study.fit_with_curves()[1]
    return Analysis(
        data,
        study.fitted_model(),
        groups=data.labels[design.groups] if design.groups else study.data.groups,
        curves=curves,
        labels=labels_for_accuracy(data, design.by, design.groups),
        pos_label=design.pos_label(study),
    )


def fitted_beside_folds(
    study: Study, data: Dataset, design: Design, evaluate: Callable[..., Evaluation]
) -> tuple[Analysis, Callable[[], Evaluation]]:
    """Return the model of all subjects, and a function that gives the evaluation or raises.

    A fit that iterates reads X many times. If the memory holds them all, the fit of all subjects
    and the fits of the outer folds share those readings. `evaluate` is then called now, with
    ``fits_all_rows=True``.
    """
    n_sets = 1 + design.wanted.outer_cv * design.wanted.repeats
    if study.runner.client is not None or study.sets_per_pass() < n_sets:
        return fitted(study, data, design), evaluate
    evaluation: Future[Evaluation] = Future()
    try:
        evaluation.set_result(evaluate(fits_all_rows=True))
    except Exception as error:  # The model of all subjects is then fitted alone, and is kept.
        evaluation.set_exception(error)
    return fitted(study, data, design), evaluation.result
