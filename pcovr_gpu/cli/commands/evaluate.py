"""`pcovr evaluate`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

from pcovr_gpu.archive import clear_unfinished_archives
from pcovr_gpu.cli.commands.analysis import fitted, fitted_beside_folds, loaded
from pcovr_gpu.cli.options import (
    ClusterOptions,
    InferenceOptions,
    ModelOptions,
    OutputOptions,
    StudyOptions,
)
from pcovr_gpu.cli.translate import Design, ridge_baseline
from pcovr_gpu.inference import Evaluation, compare
from pcovr_gpu.inference.accuracy import evaluate_study, permute_study, replicate_study
from pcovr_gpu.inference.design import OuterFolds, Study, make_scheme
from pcovr_gpu.inference.structure import bootstrap_study, halve_study, patterns_of_study
from pcovr_gpu.io import Dataset
from pcovr_gpu.io.writing import locked_folder
from pcovr_gpu.report import Analysis


def run(
    files: StudyOptions,
    output: OutputOptions,
    wanted: InferenceOptions,
    options: ModelOptions,
    cluster: ClusterOptions,
) -> None:
    for option, count in (("bootstrap", wanted.n_resamples), ("split-half", wanted.split_half)):
        if count and options.individual:
            raise ValueError(
                f"--{option} does not go with --individual. Run it for one outcome at a time."
            )
    if wanted.n_resamples == 1:
        raise ValueError("--bootstrap needs at least 2 resamples.")
    design = Design.of(wanted, options.random_state, files)
    opened = loaded(files, options, output, cluster, wanted, labels=[wanted.exchange_blocks])
    with _checkpoint_folder(wanted.checkpoint), opened as (data, model, runner, finish):
        if wanted.calibration and data.has_classes:
            raise ValueError("--calibration judges R², so it does not go with classes.")
        study = design.study(model, data, runner)
        for analysis in _steps(study, data, design):
            finish(design.described(analysis))


def _steps(study: Study, data: Dataset, design: Design) -> Iterator[Analysis]:
    """The analysis so far, after each step. What can fail early comes first."""
    wanted, checkpoint, scheme = design.wanted, partial(_checkpoint, design.wanted.checkpoint), None
    folds = study.outer_folds(wanted.outer_cv, wanted.repeats)
    if wanted.n_permutations:
        blocks = data.labels.get(wanted.exchange_blocks)
        scheme = make_scheme(study, wanted.n_permutations, blocks, wanted.exchange)
    evaluate: Callable[..., Evaluation] = partial(
        evaluate_study, study, folds, checkpoint("evaluation"), design.pos_label(study)
    )
    if scheme:  # the folds are factorised, for the permutations to share
        found, evaluated = fitted(study, data, design), evaluate
    else:
        found, evaluated = fitted_beside_folds(study, data, design, evaluate)
    with study.keeping_folds() if scheme else nullcontext():
        evaluation = evaluated()
        yield (found := replace(found, confidence=wanted.confidence, evaluation=evaluation))
        if scheme:
            test = permute_study(study, folds, scheme, checkpoint("permutation"))
            yield (found := replace(found, permutation=test))
    if scheme:
        patterns = patterns_of_study(study, scheme, data.network_pairs)
        yield (found := replace(found, pattern_test=patterns))
    if wanted.n_resamples:
        asked = wanted.n_resamples, wanted.confidence, wanted.resampling, checkpoint("bootstrap")
        yield (found := replace(found, bootstrap=bootstrap_study(study, *asked)))
    if wanted.split_half:
        halves = halve_study(study, wanted.split_half, checkpoint("split-half"))
        yield (found := replace(found, reliability=halves))
    if wanted.baseline:
        name, model = ridge_baseline(
            data, study.options, _fewest_groups(study, folds), lacks_classes=_lacks_classes(study)
        )
        try:
            ridge = evaluate_study(study.with_model(model), folds, checkpoint(name))
        except ValueError as error:
            raise ValueError(
                f"--baseline, which tunes itself in folds inside each outer fold, failed: {error}"
            ) from error
        table, metric = compare(evaluation, ridge), "auc" if data.has_classes else "r2"
        table.insert(1, f"baseline_{metric}", getattr(ridge, metric))
        yield (found := replace(found, comparison=table))
    if wanted.calibration:
        yield replace(
            found, replication=replicate_study(study, wanted.calibration, wanted.outer_cv)
        )


def _lacks_classes(study: Study) -> bool:
    """Whether some site has only some classes. Small groups, such as families, mix in any fold."""
    groups, classes = study.data.groups, study.data.y.row_classes
    if groups is None or classes is None or study.data.units() is groups:
        return False
    return any(len(set(classes[groups == g])) < len(set(classes)) for g in set(groups))


def _fewest_groups(study: Study, folds: OuterFolds) -> int | None:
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
    return None if folder is None else folder / f"{stage}.npz"
