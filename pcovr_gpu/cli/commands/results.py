"""Write the results of `fit`, `evaluate`, `validate` and `demo`, and print a short summary."""

import copy
import itertools
import json
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import typer
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline

from pcovr_gpu.cli.applying import SIGNATURES, reading_metadata, signature_table
from pcovr_gpu.cli.commands.earlier_results import recognise_results
from pcovr_gpu.cli.options import OutputOptions, StudyOptions
from pcovr_gpu.cli.terminal import tell
from pcovr_gpu.cli.translate import entries_of
from pcovr_gpu.estimators import outcome_models
from pcovr_gpu.estimators.checks import label_of
from pcovr_gpu.estimators.methods import USUAL_MOST_COMPONENTS, shown
from pcovr_gpu.inference.cohorts import HeldOutErrors
from pcovr_gpu.io import save
from pcovr_gpu.io.writing import Destination, Outputs, open_destination, write_csv
from pcovr_gpu.report import (
    TABLES,
    Analysis,
    headline_levels,
    is_null_off_centre,
    result_tables,
    summary,
    write_figures,
    write_report,
)

RESULT_NAMES = (
    "summary.json",
    "report.html",
    "model.npz",
    SIGNATURES,
    *(f"{name}.csv" for name in TABLES),
)
# The run's options are saved under the first of these names that is not taken by a user's file.
_STUDY_NAMES = (
    "study.toml",
    "study-as-run.toml",
    *(f"study-as-run-{k}.toml" for k in range(2, 30)),
)
_RESULT_FILES = Outputs(
    "results", RESULT_NAMES, recognise_results, _STUDY_NAMES, optional_prefix="figure-"
)


def open_results(
    output: OutputOptions, inputs: Callable[[], Iterable[Path]] = tuple
) -> AbstractContextManager[Destination]:
    """Lock the folder of `--out`. `inputs` lists the files that the run reads, to protect them."""
    return open_destination(output.out, _RESULT_FILES, overwrite=output.overwrite, inputs=inputs)


def save_results(
    analysis: Analysis, destination: Destination, files: StudyOptions | None, figures: str | None
) -> None:
    """Write every file of an analysis, and put them in place of the earlier results."""
    write_results(analysis, destination.scratch, files)
    add_figures(analysis, destination, figures)
    if files is not None:
        _add_study_file(_study_text(files, destination.folder), destination)
    destination.commit()


def add_figures(analysis: Analysis, destination: Destination, file_format: str | None) -> None:
    """Add the files of `--figures` to the results. A figure that the user has edited stays."""
    if file_format is None:
        return
    replaceable = destination.replaceable()

    def is_free(name: str) -> bool:
        return name in replaceable or not os.path.lexists(destination.folder / name)

    for path in write_figures(analysis, destination.scratch, file_format):
        if not is_free(path.name):
            names = (f"{path.stem}-as-run-{k}{path.suffix}" for k in itertools.count(1))
            name = next(filter(is_free, names))
            path.rename(path.with_name(name))
            tell(f"{path.name} stays as it is, and this run's goes to {name}.")


def _study_text(files: StudyOptions, folder: Path) -> bytes:
    """Return the content of a study file that repeats this run, if it is saved in `folder`."""
    assert files.config is not None
    return files.config.as_text(entries_of(files), folder).encode(errors="backslashreplace")


def _add_study_file(text: bytes, destination: Destination) -> None:
    """Add this run's study file to the results, under the first name that is free.

    A study file that the user wrote or edited, or that this run read, stays as it is.
    """
    replaceable = destination.replaceable()
    for name in _STUDY_NAMES:
        path = destination.folder / name
        if name in replaceable or not os.path.lexists(path):
            (destination.scratch / name).write_bytes(text)
            if name != _STUDY_NAMES[0]:
                tell(f"{_STUDY_NAMES[0]} stays as it is, and this run's options go to {path}.")
            return
        if path.is_file() and path.stat().st_size == len(text) and path.read_bytes() == text:
            return  # That file describes this very run.
    raise FileExistsError(f"{destination.folder} has no free name left for a study file.")


def write_results(analysis: Analysis, folder: Path, files: StudyOptions | None) -> None:
    """Write the model, the subjects' signatures, the tables and the report into `folder`.

    The signatures let `pcovr validate` recognise a training subject in a new cohort.
    """
    metadata = reading_metadata(analysis.data, files)
    if analysis.evaluation is not None and not analysis.is_classifier:
        metadata |= HeldOutErrors.of(analysis.evaluation).as_metadata()
    if analysis.pos_label is not None:
        metadata["positive"] = label_of(analysis.pos_label)
    save(_model_to_store(analysis), folder / "model.npz", metadata=metadata)
    write_csv(signature_table(analysis.fit.parts[0], analysis.data), folder / SIGNATURES)
    write_tables_and_report(analysis, folder)


def write_tables_and_report(analysis: Analysis, folder: Path) -> None:
    """Write the tables, the summary and the report into `folder`."""
    for name, table in result_tables(analysis):
        write_csv(table, folder / f"{name}.csv")
    text = json.dumps(summary(analysis), indent=2, ensure_ascii=False, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")
    write_report(analysis, folder / "report.html")


@contextmanager
def keeping_finished(
    done: list[Analysis], destination: Destination, files: StudyOptions
) -> Iterator[None]:
    """If a step fails, save the last analysis in `done` to a folder of its own."""
    try:
        yield
    except Exception:
        if done and not destination.is_committed:
            _save_unfinished(done[-1], destination, files)
        raise


def _save_unfinished(analysis: Analysis, destination: Destination, files: StudyOptions) -> None:
    """Write the results of the steps that succeeded to a new folder, and say where that is."""
    folder = _unfinished_folder(destination.folder.resolve())
    try:
        with destination.saving_elsewhere(folder) as scratch:
            write_results(analysis, scratch, files)
            (scratch / _STUDY_NAMES[0]).write_bytes(_study_text(files, folder))
    except Exception:  # The first failure is the one to report.
        tell("A step failed, and the results of those before it could not be saved.")
    else:
        tell(f"A step failed. The results of those before it are in {folder}.")


def _unfinished_folder(out: Path) -> Path:
    """Choose a new folder for unfinished results.

    The folder is inside `out`. If `out` holds earlier results, the new folder goes beside it where
    possible, so that those results stay exactly as they are.
    """
    name = f"unfinished-{secrets.token_hex(4)}"
    can_move_beside = os.access(out.parent, os.W_OK) and not os.path.ismount(out)
    if (out / "summary.json").exists() and can_move_beside:
        return out.with_name(f"{out.name}-{name}")
    return out / name


def print_gist(analysis: Analysis, out: Path) -> None:
    """Print the few lines that sum up an analysis."""
    part, data = analysis.fit.parts[0], analysis.data
    penalties = [name for name in ("lam", "ridge") if part.leaves[0].setting(name) is not None]
    settings = "alpha", *penalties[:1]
    typer.echo(
        f"{analysis.sample}, {len(data.features):,} predictors, on {part.backend} ({part.device})"
    )
    chosen = "; ".join(f"{name} = {shown(analysis.chosen(name))}" for name in settings)
    typer.echo(f"n_components = {analysis.component_count}; {chosen}")
    print_accuracy(analysis)
    if "lam" in settings and np.max(analysis.chosen("n_components")) > USUAL_MOST_COMPONENTS:
        tell("That is many components to interpret. --method compact keeps a handful.")
    typer.echo(f"Report: {out / 'report.html'}")


def print_accuracy(analysis: Analysis) -> None:
    """Print each outcome's accuracy among all subjects, and within any sites or persons."""
    if analysis.evaluation is None:
        return
    metric, table = "auc" if analysis.is_classifier else "r2", analysis.evaluation.summary
    for q, row in enumerate(table.itertuples()):
        accuracy = f"{metric.upper()} = {getattr(row, metric):.3f}"
        if analysis.validation is None:
            accuracy = f"held-out {accuracy}"
        elif not analysis.is_classifier:
            accuracy += f", r = {row.r:.3f}, mean error = {row.mean_error:.3g}"
        typer.echo(f"  {analysis.outcomes[q]}: {accuracy}{_permutation_words(analysis, q)}")
        _print_accuracy_within(analysis, q)
        _print_accuracy_by_block(analysis, analysis.outcomes[q])
    test = analysis.permutation
    if test is not None and test.omnibus_null is not None and len(analysis.outcomes) > 1:
        typer.echo(f"  All outcomes together: p = {test.omnibus_p_value:.3g}")


def _print_accuracy_within(analysis: Analysis, q: int) -> None:
    """Print the accuracy of outcome number `q` within each kind of label, such as the sites."""
    for level, row in headline_levels(analysis.levels, q):
        name, heading = level.name, f"    within each {level.name}:"
        if level.is_measured[q]:
            heading += f" {level.metric.upper()} = {row[level.metric]:.3f}"
            if not analysis.is_classifier:
                heading += f", leaving aside the differences between one {name} and another"
        typer.echo(heading)
        if level.is_measured[q] and level.are_sites:
            verdict = "are worse than chance"
            if not analysis.is_classifier:
                verdict = f"are worse than that {name}'s own mean, perhaps only by being shifted"
            count = f"{row['n_below_chance']} of {row['n_labels']}"
            typer.echo(f"      For {count} values of {name}, the predictions {verdict}.")
        if level.is_mostly_between[q]:
            typer.echo(
                "      The accuracy among all subjects comes mostly from differences between one "
                f"{name} and another."
            )


def _print_accuracy_by_block(analysis: Analysis, outcome: str) -> None:
    """Print how well each block of predictors predicts `outcome`, and what it adds to the others.

    A block is one kind of predictors. Only with `--stack` has each a model, and so an accuracy.
    """
    if (table := analysis.accuracy_by_block) is not None:
        for row in table[table["outcome"] == outcome].itertuples():
            typer.echo(
                f"    {row.block}: alone {row.alone:.3f}, adds {row.added:.3f} "
                f"({row.added_lower:.3f} to {row.added_upper:.3f})"
            )


def _permutation_words(analysis: Analysis, q: int) -> str:
    """Word the p-value of outcome number `q`, to follow its accuracy, if it was tested."""
    if (test := analysis.permutation) is None:
        return ""
    words = f", p = {test.p_values[q]:.3g}"
    if is_null_off_centre(test)[q]:
        words += f" (against permutations with a mean of {test.null[:, q].mean():.2f})"
    if analysis.is_tested_apart:
        return f"; fitted alone, R2 = {test.observed[q]:.3f}{words}"
    return words


def _model_to_store(analysis: Analysis) -> Any:
    """Copy the model for saving, with its embeddings in front and the names of its predictors.

    X was passed as a bare array, which may be a memory map, so the fit did not see those names.
    """
    steps = [_copy_sharing_arrays(step) for step in (*analysis.embeddings, analysis.model)]
    if analysis.data.features_are_named:
        for estimator in outcome_models(steps[0]):
            estimator.feature_names_in_ = np.array(analysis.data.features, dtype=object)
    return make_pipeline(*steps) if len(steps) > 1 else steps[0]


def _copy_sharing_arrays(value: Any) -> Any:
    """Copy an estimator and the estimators inside it, but not their arrays."""
    if isinstance(value, BaseEstimator):
        duplicate = copy.copy(value)
        for name, attribute in vars(value).items():
            vars(duplicate)[name] = _copy_sharing_arrays(attribute)
        return duplicate
    if isinstance(value, list):
        return [_copy_sharing_arrays(item) for item in value]
    return value
