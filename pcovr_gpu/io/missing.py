"""Deal with missing predictors: refuse them, drop them, or leave them to be imputed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pcovr_gpu.io.connectomes import MISSING_REGIONS_NOTE
from pcovr_gpu.io.dataset import Dataset, dropped_table
from pcovr_gpu.io.files import collect, find_missing, with_quiet_nan
from pcovr_gpu.io.reasons import MISSING_PREDICTORS

MISSING_POLICIES = ("error", "drop-subjects", "drop-predictors", "impute")

_MAX_NAMED_SUBJECTS = 8  # An error names only this many subjects, to stay short.


def _missing_error(
    ids: Sequence[str], n_missing_by_row: np.ndarray, n_missing_by_column: np.ndarray
) -> ValueError:
    """The error that names the subjects with missing predictors, and the ways to go on."""
    affected = np.flatnonzero(n_missing_by_row)
    shown = ", ".join(f"{ids[i]} ({n_missing_by_row[i]})" for i in affected[:_MAX_NAMED_SUBJECTS])
    if len(affected) > _MAX_NAMED_SUBJECTS:
        shown += ", ..."
    return ValueError(
        f"{len(affected)} of {len(ids)} subjects have missing predictors or edges: {shown}. "
        "Choose with --missing-predictors: 'drop-subjects', "
        f"'drop-predictors' ({np.count_nonzero(n_missing_by_column)} of "
        f"{len(n_missing_by_column)}), or 'impute' with the mean inside each training fold."
    )


def resolve_missing(data: Dataset, policy: str) -> Dataset:
    """Apply the `policy` of `--missing-predictors` to any NaN in the predictors."""
    n_missing_by_row, n_missing_by_column = find_missing(data.X)
    if not n_missing_by_row.any():
        return data
    if policy == "impute":
        note = (
            f"{n_missing_by_row.sum()} missing values in {np.count_nonzero(n_missing_by_row)} "
            "subjects are imputed by the means of each training fold."
        )
        return replace(data, X=with_quiet_nan(data.X), notes=[*data.notes, note])
    drops_subjects = policy == "drop-subjects"
    kept = n_missing_by_row == 0 if drops_subjects else n_missing_by_column == 0
    if policy == "error" or not kept.any():
        error = _missing_error(data.ids, n_missing_by_row, n_missing_by_column)
        region_notes = [note for note in data.notes if note.startswith(MISSING_REGIONS_NOTE)]
        raise ValueError(" ".join([str(error), *region_notes]))
    return _with_subjects(data, kept) if drops_subjects else _with_predictors(data, kept)


def _with_subjects(data: Dataset, kept: np.ndarray) -> Dataset:
    """The data of the subjects in the mask `kept` (N,). The others are listed as dropped."""
    rows = np.flatnonzero(kept)
    left_out = dropped_table([(data.ids[i], MISSING_PREDICTORS) for i in np.flatnonzero(~kept)])
    return replace(
        data,
        X=collect((data.X[i] for i in rows), (len(rows), data.X.shape[1]), data.X.dtype),
        Y=data.Y[kept].reset_index(drop=True),
        ids=[data.ids[i] for i in rows],
        labels=data.labels[kept].reset_index(drop=True),
        confounds=None if data.confounds is None else data.confounds[kept].reset_index(drop=True),
        weights=None if data.weights is None else data.weights[kept],
        persons=None if data.persons is None else data.persons[kept],
        sessions=None if data.sessions is None else data.sessions[kept],
        dropped=pd.concat([data.dropped, left_out], ignore_index=True),
        packs={k: pack.take(rows) for k, pack in data.packs.items()},
    )


def _with_predictors(data: Dataset, kept: np.ndarray) -> Dataset:
    """The data with only the predictors in the mask `kept` (P,)."""
    for k, title in enumerate(data.source_titles):
        if not kept[data.columns_of(k)].any():
            raise ValueError(
                f"Every predictor of {title} has missing values. Use --missing-predictors "
                "drop-subjects or impute."
            )
    return replace(
        data,
        X=collect((row[kept] for row in data.X), (len(data.X), int(kept.sum())), data.X.dtype),
        features=[data.features[j] for j in np.flatnonzero(kept)],
        source_of=None if data.source_of is None else data.source_of[kept],
        layouts={k: layout.select(kept[data.columns_of(k)]) for k, layout in data.layouts.items()},
        packs={
            k: pack.take_columns(np.flatnonzero(kept[data.columns_of(k)]))
            for k, pack in data.packs.items()
        },
        n_dropped_predictors=int(np.sum(~kept)),
        notes=[
            *data.notes,
            f"{np.sum(~kept)} of {len(kept)} predictors were dropped for missing values.",
        ],
    )
