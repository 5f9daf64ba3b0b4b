"""`pcovr evaluate`: fit a model, measure its held-out accuracy, and run the tests asked for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

from pcovr_gpu.archive import clear_unfinished_archives
from pcovr_gpu.cli.commands.analysis import fitted, fitted_beside_folds, loaded
from pcovr_gpu.cli.options import (
    ClusterOptions,
    InferenceOptions,
    ModelOptions,
    OutputOptions,
    StudyOptions,
)
from pcovr_gpu.cli.translate import Design, ridge_baseline, warn_if_compact_is_better
from pcovr_gpu.inference import Evaluation, compare
from pcovr_gpu.inference.accuracy import evaluate_study, permute_study, replicate_study
from pcovr_gpu.inference.design import OuterFolds, Study, make_scheme
from pcovr_gpu.inference.structure import bootstrap_study, halve_study, patterns_of_study
from pcovr_gpu.io import Dataset
from pcovr_gpu.io.writing import locked_folder
from pcovr_gpu.report import Analysis, judge_components


def run(
    files: StudyOptions,
    output: OutputOptions,
    wanted: InferenceOptions,
    options: ModelOptions,
    cluster: ClusterOptions,
) -> None:
    """Read the study, run each analysis in turn, and write the results."""
    for option, count in (("bootstrap", wanted.n_resamples), ("split-half", wanted.split_half)):
        if count and options.individual:
            raise ValueError(
                f"--{option} does not go with --individual. Run it for one outcome at a time."
            )
    if wanted.n_resamples == 1:
        raise ValueError("--bootstrap needs at least 2 resamples.")
    design = Design.of(wanted, options, files)
    opened = loaded(files, options, output, cluster, wanted, labels=[wanted.exchange_blocks])
    with _checkpoint_folder(wanted.checkpoint), opened as (data, model, runner, finish):
        if wanted.calibration and data.has_classes:
            raise ValueError("--calibration judges R², so it does not go with classes.")
        study = design.study(model, data, runner)
        for analysis in _steps(study, data, design):
            finish(design.described(analysis))


def _steps(study: Study, data: Dataset, design: Design) -> Iterator[Analysis]:
    """Yield the analysis so far after each stage, so that a failure loses no finished stage."""
    wanted, checkpoint = design.wanted, partial(_checkpoint, design.wanted.checkpoint)
    # The folds and the way of shuffling (`scheme`) can be refused, so they come before any fit.
    folds, scheme = study.outer_folds(wanted.outer_cv, wanted.repeats), None
    if wanted.n_permutations:
        blocks = data.labels.get(wanted.exchange_blocks)
        scheme = make_scheme(
            study, wanted.n_permutations, blocks, wanted.exchange, sessions=data.sessions
        )
    evaluate: Callable[..., Evaluation] = partial(
        evaluate_study, study, folds, checkpoint("evaluation"), design.pos_label(study)
    )
    # An iterating model can fit all subjects in the same readings of X as the folds. Permutations
    # need each fold's X factorised instead, so then the fit of all subjects runs by itself.
    if scheme:
        analysis = fitted(study, data, design)
    else:
        analysis, evaluate = fitted_beside_folds(study, data, design, evaluate)
    with study.keeping_folds() if scheme else nullcontext():
        evaluation = evaluate()
        analysis = replace(analysis, confidence=wanted.confidence, evaluation=evaluation)
        # The empty table keeps a report that is saved after a failure from refitting the model to
        # judge its components.
        analysis = replace(analysis, held_out_components=pd.DataFrame())
        yield analysis
        if scheme:
            test = permute_study(study, folds, scheme, checkpoint("permutation"))
            analysis = replace(analysis, permutation=test)
            yield analysis
    verdicts = judge_components(analysis, study, checkpoint("components"))
    analysis = replace(analysis, held_out_components=verdicts)
    yield analysis
    if design.has_default_model:
        warn_if_compact_is_better(study, folds, evaluation, checkpoint("compact"))
    if scheme:
        patterns = patterns_of_study(study, scheme, data.network_pairs)
        analysis = replace(analysis, pattern_test=patterns)
        yield analysis
    if wanted.n_resamples:
        resamples = bootstrap_study(
            study, wanted.n_resamples, wanted.confidence, wanted.resampling, checkpoint("bootstrap")
        )
        analysis = replace(analysis, bootstrap=resamples)
        yield analysis
    if wanted.split_half:
        halves = halve_study(study, wanted.split_half, checkpoint("split-half"))
        analysis = replace(analysis, reliability=halves)
        yield analysis
    if wanted.baseline:
        table = _compared_with_ridge(study, data, folds, evaluation, wanted.checkpoint)
        analysis = replace(analysis, comparison=table)
        yield analysis
    if wanted.calibration:
        replication = replicate_study(study, wanted.calibration, wanted.outer_cv)
        yield replace(analysis, replication=replication)


def _compared_with_ridge(
    study: Study, data: Dataset, folds: OuterFolds, evaluation: Evaluation, folder: Path | None
) -> pd.DataFrame:
    """Evaluate the model of `--baseline` in the same folds, and tabulate the difference.

    `folder` is that of `--checkpoint`.
    """
    name, model = ridge_baseline(
        data, study.options, _fewest_groups(study, folds), lacks_classes=_lacks_classes(study)
    )
    try:
        ridge = evaluate_study(study.with_model(model), folds, _checkpoint(folder, name))
    except ValueError as error:
        raise ValueError(
            f"--baseline, which tunes itself in folds inside each outer fold, failed: {error}"
        ) from error
    table, metric = compare(evaluation, ridge), "auc" if data.has_classes else "r2"
    table.insert(1, f"baseline_{metric}", getattr(ridge, metric))
    return table


def _lacks_classes(study: Study) -> bool:
    """Whether some site lacks one of the classes.

    Small groups, such as families, do not count, since every fold holds many of them.
    """
    groups, classes = study.data.groups, study.data.y.row_classes
    if groups is None or classes is None or study.data.units() is groups:
        return False
    return any(len(set(classes[groups == g])) < len(set(classes)) for g in set(groups))


def _fewest_groups(study: Study, folds: OuterFolds) -> int | None:
    """Return the fewest groups that any outer fold trains on, or None if there are no groups."""
    groups = study.data.groups
    return None if groups is None else min(len(set(groups[f.train])) for *_, f in folds.numbered)


@contextmanager
def _checkpoint_folder(folder: Path | None) -> Iterator[None]:
    """Lock the folder of `--checkpoint`, and clear away the files that killed runs half wrote."""
    if folder is None:
        yield
        return
    # It may be the folder of the results too, which has a lock of its own.
    with locked_folder(folder, "--checkpoint", "-checkpoint"):
        clear_unfinished_archives(folder)
        yield


def _checkpoint(folder: Path | None, stage: str) -> Path | None:
    """Return the checkpoint file of one stage of the analysis, or None without `--checkpoint`."""
    return None if folder is None else folder / f"{stage}.npz"
