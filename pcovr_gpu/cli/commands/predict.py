"""`pcovr predict`."""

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


def run(
    model: Path,
    out: Path,
    files: PredictorOptions,
    table: list[Path] | None,
    interval: float | None,
    *,
    overwrite: bool,
) -> None:
    """Apply the stored `model` to new subjects, and write their predictions."""
    if not entries_of(files):
        raise ValueError("Give the new subjects' predictors (--x).")
    path = model / "model.npz" if model.is_dir() else model
    target = out if out.suffix.lower() == ".csv" else out / PREDICTIONS
    embeddings, fitted = split_embeddings(load(path))

    def inputs() -> list[Path]:
        return [path, *(table or ()), *input_files(files)]

    with (
        _open_target(out, target, fitted, inputs, overwrite=overwrite) as destination,
        collected_warnings(),
    ):
        if target.name == PREDICTIONS and target.with_name("accuracy.csv").exists():
            warn_user(f"{target} may be a fit's held-out predictions, and --overwrite replaces it.")
        part = fit_of(fitted).parts[0]
        metadata = load_metadata(path)
        if interval and "residuals" not in metadata:
            reason = "holds no held-out residuals. Fit it with --outer-cv above 0, and unweighted"
            if is_classifier(fitted):
                reason = "has classes, whose probabilities say how sure it is"
            raise ValueError(f"--interval cannot be given: the model in {path} {reason}.")
        # The columns are put in the model's order here, so it need not check them again.
        first = (embeddings or outcome_models(fitted))[0]
        features = first.__dict__.pop("feature_names_in_", None)
        if features is None:
            tell("The model knows its predictors by position only, so they are taken in order.")
        is_categorical = {}
        if (removed := part.confounds) is not None:
            kinds = map(bool, removed.confound_levels)
            is_categorical = dict(zip(removed.confound_names, kinds, strict=True))
        names = None if features is None else list(features)
        new, confounds = read_new_subjects(metadata, files, table or (), names, is_categorical)
        ids = new.ids
        _check_missing(new.X, ids, imputes=part.impute)
        X = embed_new_subjects(embeddings, new)
        if is_classifier(fitted):
            found = _classes(fitted, X, confounds, ids)
        else:
            predicted = fitted.predict(X, confounds=confounds).reshape(len(ids), -1)
            found = _outcomes(fitted, predicted, ids, interval, metadata.get("residuals"))
        write_csv(found, destination.scratch / target.name)
        destination.commit()
    typer.echo(f"Predictions for {len(ids):,} subjects: {target}")


def _open_target(
    out: Path, target: Path, model: Any, inputs: Callable[[], list[Path]], *, overwrite: bool
) -> AbstractContextManager[Destination]:
    """Lock the file that `--out` names, or the folder in which the predictions get their name."""
    if target == out:
        # The user named this very file, so --overwrite replaces it unless it is an input.
        outputs = Outputs(
            "a file of that name", [out.name], lambda _: [out.name], is_recorded=False
        )
    else:
        outcomes = target_names(model) or ["y"]
        recognise = partial(recognise_predictions, outcomes=outcomes)
        outputs = Outputs("results", [PREDICTIONS], recognise)
    return open_destination(
        target.parent,
        outputs,
        overwrite=overwrite,
        inputs=inputs,
        shares_folder=target.name not in RESULT_NAMES,
    )


def _outcomes(
    model: Any, predicted: np.ndarray, ids: list[str], interval: float | None, residuals: Any
) -> pd.DataFrame:
    """The table of predicted outcomes, with the limits of any `interval` beside each."""
    names = target_names(model) or [f"y{q}" for q in range(predicted.shape[1])]
    if interval is None:
        return labelled("id", ids, predicted, names)
    limits = prediction_intervals(residuals, predicted, confidence=interval)
    values = np.stack([predicted, *limits], axis=-1).reshape(len(ids), -1)
    return labelled("id", ids, values, [n + end for n in names for end in ("", "_lower", "_upper")])


def _classes(model: Any, X: np.ndarray, confounds: Any, ids: list[str]) -> pd.DataFrame:
    """The table of predicted classes, with the probability of each class."""
    probabilities = model.predict_proba(X, confounds=confounds)
    table = labelled("id", ids, probabilities, [f"probability: {c}" for c in model.classes_])
    outcome = (target_names(model) or ["y"])[-1].removesuffix(f": {model.classes_[-1]}")
    table.insert(1, outcome, model.classes_[probabilities.argmax(axis=1)], allow_duplicates=True)
    return table


def _check_missing(X: np.ndarray, ids: list[str], *, imputes: bool) -> None:
    """Refuse subjects with missing predictors, or say that the model imputes them."""
    affected = [ids[i] for i in np.flatnonzero(find_missing(X)[0])]
    if not affected:
        return
    message = f"{len(affected)} subjects have missing predictors: {', '.join(affected[:8])}."
    if not imputes:
        raise ValueError(f"{message} Leave them out, or fit with --missing-predictors impute.")
    tell(f"{message} They get the training means.")
