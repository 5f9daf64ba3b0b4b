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

from pcovr_gpu.cli.commands.earlier_results import PREDICTIONS, recognise_predictions
from pcovr_gpu.cli.commands.results import RESULT_NAMES
from pcovr_gpu.cli.options import PredictorOptions
from pcovr_gpu.cli.terminal import collected_warnings, tell
from pcovr_gpu.cli.translate import embed_new_subjects, entries_of, input_files, read_new_subjects
from pcovr_gpu.estimators import fit_of, outcome_models, split_embeddings, target_names
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference import prediction_intervals
from pcovr_gpu.io import find_missing, load, load_metadata
from pcovr_gpu.io.writing import Destination, Outputs, open_destination, write_csv
from pcovr_gpu.report import labelled

_MAX_IDS_SHOWN = 8  # This many are enough as examples of the subjects who lack predictors.


def run(
    model: Path,
    out: Path,
    files: PredictorOptions,
    confound_tables: list[Path] | None,
    interval: float | None,
    *,
    overwrite: bool,
) -> None:
    """Apply the stored `model` to new subjects, and write their predictions."""
    if not entries_of(files):
        raise ValueError("Give the new subjects' predictors (--x).")
    model_path = model / "model.npz" if model.is_dir() else model
    csv_path = out if out.suffix.lower() == ".csv" else out / PREDICTIONS
    embeddings, fitted = split_embeddings(load(model_path))

    def inputs() -> list[Path]:
        return [model_path, *(confound_tables or ()), *input_files(files)]

    with (
        _open_output(out, csv_path, fitted, inputs, overwrite=overwrite) as destination,
        collected_warnings(),
    ):
        if csv_path.name == PREDICTIONS and csv_path.with_name("accuracy.csv").exists():
            warn_user(
                f"{csv_path} may be a fit's held-out predictions, and --overwrite replaces it."
            )
        # All parts of a model share the confounds and the imputation, so the first speaks for all.
        part = fit_of(fitted).parts[0]
        metadata = load_metadata(model_path)
        if interval and "residuals" not in metadata:
            reason = "holds no held-out residuals. Fit it with --outer-cv above 0, and unweighted"
            if is_classifier(fitted):
                reason = "has classes, whose probabilities say how sure it is"
            raise ValueError(f"--interval cannot be given: the model in {model_path} {reason}.")
        # The reader puts the columns in the model's order. The names are taken off the model, so
        # that it does not check them again on the bare array that it then gets.
        first_step = (embeddings or outcome_models(fitted))[0]
        features = first_step.__dict__.pop("feature_names_in_", None)
        if features is None:
            tell("The model knows its predictors by position only, so they are taken in order.")
        is_categorical = {}
        if (removal := part.confounds) is not None:
            for name, levels in zip(removal.confound_names, removal.confound_levels, strict=True):
                is_categorical[name] = bool(levels)
        feature_names = None if features is None else list(features)
        new, confounds = read_new_subjects(
            metadata, files, confound_tables or (), feature_names, is_categorical
        )
        ids = new.ids
        _check_missing(new.X, ids, imputes=part.impute)
        X = embed_new_subjects(embeddings, new)
        if is_classifier(fitted):
            predictions = _class_table(fitted, X, confounds, ids)
        else:
            predicted = fitted.predict(X, confounds=confounds).reshape(len(ids), -1)
            predictions = _outcome_table(
                fitted, predicted, ids, interval, metadata.get("residuals")
            )
        write_csv(predictions, destination.scratch / csv_path.name)
        destination.commit()
    typer.echo(f"Predictions for {len(ids):,} subjects: {csv_path}")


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
    model: Any, predicted: np.ndarray, ids: list[str], interval: float | None, residuals: Any
) -> pd.DataFrame:
    """Make the table of predicted outcomes, with the limits of any `interval` beside each."""
    names = target_names(model) or [f"y{q}" for q in range(predicted.shape[1])]
    if interval is None:
        return labelled("id", ids, predicted, names)
    limits = prediction_intervals(residuals, predicted, confidence=interval)
    values = np.stack([predicted, *limits], axis=-1).reshape(len(ids), -1)
    columns = [name + suffix for name in names for suffix in ("", "_lower", "_upper")]
    return labelled("id", ids, values, columns)


def _class_table(model: Any, X: np.ndarray, confounds: Any, ids: list[str]) -> pd.DataFrame:
    """Make the table of predicted classes, with the probability of each class."""
    probabilities = model.predict_proba(X, confounds=confounds)
    table = labelled("id", ids, probabilities, [f"probability: {c}" for c in model.classes_])
    # The model names its targets "OUTCOME: CLASS", and this column gets the outcome's name alone.
    outcome = (target_names(model) or ["y"])[-1].removesuffix(f": {model.classes_[-1]}")
    table.insert(1, outcome, model.classes_[probabilities.argmax(axis=1)], allow_duplicates=True)
    return table


def _check_missing(X: np.ndarray, ids: list[str], *, imputes: bool) -> None:
    """Refuse subjects with missing predictors, or say that the model imputes them."""
    n_missing_by_row, _ = find_missing(X)
    incomplete_ids = [ids[i] for i in np.flatnonzero(n_missing_by_row)]
    if not incomplete_ids:
        return
    examples = ", ".join(incomplete_ids[:_MAX_IDS_SHOWN])
    message = f"{len(incomplete_ids)} subjects have missing predictors: {examples}."
    if not imputes:
        raise ValueError(f"{message} Leave them out, or fit with --missing-predictors impute.")
    tell(f"{message} They get the training means.")
