"""`pcovr predict`: apply a stored model to new subjects."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import typer
from sklearn.base import is_classifier

from pcovr_gpu.cli.applying import StoredModel, columns_by_source, read_new_subjects
from pcovr_gpu.cli.commands.earlier_results import PREDICTIONS, recognise_predictions
from pcovr_gpu.cli.commands.results import RESULT_NAMES
from pcovr_gpu.cli.options import IntervalOptions, PredictorOptions
from pcovr_gpu.cli.terminal import collected_warnings, tell
from pcovr_gpu.cli.translate import (
    entries_of,
    input_files,
    warn_of_idle,
)
from pcovr_gpu.estimators import outcome_models, target_names
from pcovr_gpu.estimators.engine import check_new_rows
from pcovr_gpu.exceptions import deferred_warnings, warn_user
from pcovr_gpu.inference.cohorts import (
    HeldOutErrors,
    IntervalRule,
    check_resemblance,
    interval_limits,
)
from pcovr_gpu.io import NewSubjects, TableOfNewSubjects, read_confounds
from pcovr_gpu.io.writing import Destination, Outputs, open_destination, write_csv
from pcovr_gpu.report import labelled


def run(
    model: Path,
    out: Path,
    files: PredictorOptions,
    confound_tables: list[Path] | None,
    intervals: IntervalOptions,
    *,
    overwrite: bool,
) -> None:
    """Apply the stored `model` to new subjects, and write their predictions."""
    if not entries_of(files):
        raise ValueError("Give the new subjects' predictors (--x).")
    csv_path = out if out.suffix.lower() == ".csv" else out / PREDICTIONS
    stored = StoredModel.open(model)

    def inputs() -> list[Path]:
        return [stored.path, *(confound_tables or ()), *input_files(files)]

    with (
        _open_output(out, csv_path, stored.fitted, inputs, overwrite=overwrite) as destination,
        collected_warnings(),
    ):
        if csv_path.name == PREDICTIONS and csv_path.with_name("accuracy.csv").exists():
            warn_user(
                f"{csv_path} may be a fit's held-out predictions, and --overwrite replaces it."
            )
        errors, rule = stored.intervals(intervals, by_default=False)
        new, confounds = _read_subjects(stored, files, confound_tables or [])
        X = stored.prepare(new, "Leave them out")
        if is_classifier(stored.fitted):
            predictions = _class_table(stored, X, confounds, new.ids)
        else:
            predicted = stored.fitted.predict(X, confounds=confounds).reshape(len(X), -1)
            predictions = _outcome_table(stored.outcomes, predicted, new.ids, errors, rule)
        with deferred_warnings([]):  # The prediction has already warned of these rows.
            part, rows = check_new_rows(outcome_models(stored.fitted)[0], X, confounds)
        check_resemblance(part, rows, columns_by_source(new), stored.features)
        write_csv(predictions, destination.scratch / csv_path.name)
        destination.commit()
    typer.echo(f"Predictions for {len(X):,} subjects: {csv_path}")


def _read_subjects(
    stored: StoredModel, files: PredictorOptions, tables: list[Path]
) -> tuple[NewSubjects, pd.DataFrame | None]:
    """Read the new subjects' predictors, and any confounds that the model removes."""
    is_categorical = stored.is_categorical
    if tables and not is_categorical:
        warn_of_idle("y", "the model has no confounds")
        tables = []

    def confounds_of(new: NewSubjects, table: TableOfNewSubjects | None) -> pd.DataFrame | None:
        return read_confounds(new, table, is_categorical) if is_categorical else None

    return read_new_subjects(
        stored.metadata, files, tables, stored.features, list(is_categorical), confounds_of
    )


def _open_output(
    out: Path, csv_path: Path, model: Any, inputs: Callable[[], list[Path]], *, overwrite: bool
) -> AbstractContextManager[Destination]:
    """Lock `csv_path` for writing. `out` is the value of `--out`: that file, or its folder."""
    if csv_path == out:
        # The user named this very file, so --overwrite replaces it unless it is an input.
        outputs = Outputs(
            "a file of that name", [out.name], lambda _: [out.name], is_recorded=False
        )
    else:
        outcomes = target_names(model) or ["y"]
        recognise = partial(recognise_predictions, outcomes=outcomes)
        outputs = Outputs("results", [PREDICTIONS], recognise)
    return open_destination(
        csv_path.parent,
        outputs,
        overwrite=overwrite,
        inputs=inputs,
        shares_folder=csv_path.name not in RESULT_NAMES,
    )


def _outcome_table(
    names: list[str],
    predicted: np.ndarray,
    ids: list[str],
    errors: HeldOutErrors | None,
    rule: IntervalRule,
) -> pd.DataFrame:
    """Make the table of predicted outcomes, with prediction intervals if `errors` is given.

    `errors` are the fit's errors in held-out subjects, from which `rule` makes the intervals.
    """
    if errors is None:
        return labelled("id", ids, predicted, names)
    limits = interval_limits(errors, np.arange(len(names)), predicted, rule)
    tell(f"The intervals are meant to cover {rule.promise(errors)}.")
    values = np.stack([predicted, *limits], axis=-1).reshape(len(ids), -1)
    columns = [name + suffix for name in names for suffix in ("", "_lower", "_upper")]
    return labelled("id", ids, values, columns)


def _class_table(
    stored: StoredModel, X: np.ndarray, confounds: Any, ids: list[str]
) -> pd.DataFrame:
    """Make the table of predicted classes, with the probability of each class."""
    classes, [outcome] = stored.fitted.classes_, stored.outcomes
    probabilities = stored.fitted.predict_proba(X, confounds=confounds)
    table = labelled("id", ids, probabilities, [f"probability: {label}" for label in classes])
    table.insert(1, outcome, classes[probabilities.argmax(axis=1)], allow_duplicates=True)
    return table
