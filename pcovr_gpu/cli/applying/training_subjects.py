"""Recognise a fit's own subjects in a cohort that is meant to be new.

A fit stores a signature of each subject: a few random sums of the standardised predictors. Equal
signatures mean equal data, whichever format the files are in. They reveal next to nothing else.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.cli.applying.stored_model import StoredModel
from pcovr_gpu.estimators import outcome_models
from pcovr_gpu.estimators.engine import NewRows, Part, centred_product
from pcovr_gpu.exceptions import deferred_warnings, warn_user
from pcovr_gpu.io import Dataset
from pcovr_gpu.io.subjects import same_subjects
from pcovr_gpu.report import labelled
from pcovr_gpu.solver.data import invert_deviation, listed

SIGNATURES = "subject_signatures.csv"
_N_SUMS = 8
# Each sum has an SD of about 1. Rounding the predictors to three digits moves it by less than this.
_TOLERANCE = 0.02
# Component scores stand in where a fit has no signatures. Their tolerance, in SDs of the scores, is
# strict, since a model may have only one component.
_TOLERANCE_OF_SCORES = 1e-4


def signature_table(part: Part, data: Dataset) -> pd.DataFrame:
    """Tabulate each subject's ID, signature and person, from the fitted values `part`."""
    names = [f"signature {k + 1}" for k in range(_N_SUMS)]
    table = labelled("id", data.ids, _signatures(part, data.X), names)
    return table.assign(person=data.ids if data.persons is None else data.persons)


def _signatures(part: Part, X: np.ndarray) -> np.ndarray:
    """Compute the sums (N, `_N_SUMS`) of the rows of X, in one pass."""
    # Signatures are stored, and only this legacy generator promises the same numbers for ever.
    weights = np.random.RandomState(0).standard_normal((part.n_features_in, _N_SUMS))
    weights *= invert_deviation(to_numpy(part.x_deviation))[:, None] / np.sqrt(len(weights))
    plain = replace(part, confounds=None)
    return to_numpy(centred_product(plain, NewRows(X, None), weights, scaled=False))


def refuse_training_subjects(folder: Path, stored: StoredModel, data: Dataset) -> str:
    """Refuse new subjects whose ID and data are both those of a subject in the fit's `folder`.

    Warn if only one of the two matches. Return a note that says what was checked.
    """
    comparable = _comparable_values(folder, stored, data)
    if comparable is None:
        return f"{folder} lists no subjects, so the new ones could not be compared with them."
    old_persons, old_values, new_values = comparable
    new_persons = data.ids if data.persons is None else list(data.persons)
    old_codes, new_codes = _shared_codes(old_persons, new_persons)
    tree = KDTree(old_values)
    # Few or coarse predictors can be equal by chance. A match of data alone therefore counts only
    # for a training subject whose data differ from those of all other training subjects.
    is_distinct = tree.query_ball_point(old_values, 1, p=np.inf, return_length=True) == 1
    same_data = tree.query_ball_point(new_values, 1, p=np.inf)
    has_both = np.array(
        [code in old_codes[rows] for code, rows in zip(new_codes, same_data, strict=True)]
    )
    has_data = np.array([is_distinct[rows].any() for rows in same_data])
    has_id, ids = np.isin(new_codes, old_codes), np.array(data.ids)
    are_data_telling = is_distinct.mean() > 0.9
    is_same = has_both if are_data_telling or has_both[has_id].all() else has_both & has_data
    if is_same.any():
        raise ValueError(
            f"{is_same.sum():,} of the new subjects were in the training data, with the same ID "
            f"and the same predictors: {listed('subject', ids[is_same])}. They would flatter the "
            "model. Leave them out of the table, or pick the others (--where)."
        )
    if are_data_telling and has_data.any() and old_values.shape[1] >= _N_SUMS:
        warn_user(
            f"{has_data.sum():,} of the new subjects have the same predictors as a training "
            f"subject, under another ID: {listed('subject', ids[has_data])}. If they are the same "
            "people, leave them out."
        )
    if has_id.any():
        warn_user(
            f"{has_id.sum():,} of the new subjects have the ID of a training subject, but other "
            f"predictors: {listed('subject', ids[has_id])}. That is harmless if each cohort "
            "numbers its own subjects. If they are the same people, as in a later scan, this is "
            "no independent validation."
        )
    if all(name.startswith("row ") for name in new_persons):
        return (
            "The new subjects have no IDs, so only their predictors were compared with the fit's."
        )
    return "No new subject has both the ID and the predictors of a training subject."


def _comparable_values(
    folder: Path, stored: StoredModel, data: Dataset
) -> tuple[list[str], np.ndarray, np.ndarray] | None:
    """Return the training persons' IDs, and the signatures of the training and the new rows.

    The signatures are scaled so that those of equal rows differ by at most 1. The folders of
    earlier releases have no signatures, so their component scores serve instead.
    """
    if (folder / SIGNATURES).is_file():
        table = read_result(folder / SIGNATURES)
        old = table.filter(like="signature ").to_numpy(float)
        new = _signatures(stored.part, data.X)
        return list(table["person"]), old / _TOLERANCE, new / _TOLERANCE
    if not (folder / "scores.csv").is_file() or stored.part.n_formed == 0:
        return None
    table, model = read_result(folder / "scores.csv"), outcome_models(stored.fitted)[0]
    confounds = {"confounds": data.confounds} if stored.is_categorical else {}
    with deferred_warnings([]):  # The validation warns of the same rows.
        new = np.asarray(model.transform(data.X, **confounds))[:, :_N_SUMS]
    old = table.iloc[:, 1 : 1 + new.shape[1]].to_numpy(float)
    unit = _TOLERANCE_OF_SCORES * old.std(axis=0)
    return list(table["id"]), old / unit, new / unit


def read_result(path: Path) -> pd.DataFrame:
    """Read a table that a fit has written, with its IDs and outcomes' names as they were."""

    def unescaped(text: str) -> str:
        return text[1:] if text[:2] in ("'=", "'+", "'-", "'@") else text

    try:
        return pd.read_csv(path, converters=dict.fromkeys(("id", "person", "outcome"), unescaped))
    except ValueError as error:
        raise ValueError(f"{path} is not as the fit wrote it: {error}") from error


def _shared_codes(old: list[str], new: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Number two lists of IDs, so that one ID has one number however it is spelt."""
    # A name such as "row 3" stands for a subject without an ID.
    labels = [None if name.startswith("row ") else name for name in (*old, *new)]
    codes = np.empty(len(labels), dtype=int)
    for code, positions in enumerate(same_subjects(labels)):
        codes[positions] = code
    return codes[: len(old)], codes[len(old) :]
