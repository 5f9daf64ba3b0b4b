"""From a study's files to aligned arrays, with an account of everyone who was left out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.archive import StrPath
from pcovr_gpu.estimators import parameters
from pcovr_gpu.io.edges import EdgeLayout
from pcovr_gpu.io.files import Source, collect, float_type, single_file
from pcovr_gpu.io.missing import MISSING_POLICIES, find_missing, missing_error, warn_of_codes
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.predictors import Predictors, from_columns, read_predictors, with_id_file
from pcovr_gpu.io.subjects import Pairing, Phenotypes, pair_rows, read_phenotypes, repeated_labels
from pcovr_gpu.io.tables import Table, open_table


@dataclass(frozen=True, eq=False)
class Dataset:
    """Aligned rows: pass `X` and `Y` to `fit`, and `groups` and `confounds` to `evaluate`."""

    X: np.ndarray = field(repr=False)  # (N, P); a memory map if large
    Y: pd.DataFrame = field(repr=False)  # (N, Q)
    ids: list[str] = field(repr=False)
    features: list[str] = field(repr=False)
    features_are_named: bool = True  # if not, they are only numbered
    labels: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)  # groups and the like
    confounds: pd.DataFrame | None = field(default=None, repr=False)
    weights: np.ndarray | None = field(default=None, repr=False)
    source_of: np.ndarray | None = field(default=None, repr=False)  # (P,) if there are several
    layouts: dict[int, EdgeLayout] = field(default_factory=dict, repr=False)  # by source
    dropped: pd.DataFrame = field(default_factory=lambda: _dropped([]), repr=False)  # id, reason
    notes: list[str] = field(default_factory=list)
    n_dropped_predictors: int = 0

    def columns_of(self, source: int) -> np.ndarray:
        """A mask (P,) of the predictors that came from this source."""
        return (
            np.ones(len(self.features), bool)
            if self.source_of is None
            else self.source_of == source
        )


def load_dataset(
    x: Source | None,
    y: StrPath,
    *,
    more_x: Sequence[Source] = (),
    targets: Sequence[str] | None = None,
    predictors: Sequence[str] | None = None,
    id_column: str | None = None,
    x_ids: StrPath | None = None,
    labels: Sequence[str] = (),
    confounds: Sequence[str] = (),
    categorical: Sequence[str] = (),
    weights: str | None = None,
    missing_predictors: str = "error",
    missing_outcomes: str = "drop",
    **options: Any,
) -> Dataset:
    """Read predictors and the subjects' table, match them by ID, and drop incomplete subjects.

    Parameters
    ----------
    x : connectomes as `read_connectomes` takes them, a matrix or a table
        None, or `y` itself, if the predictors are columns of that table.
    y : the table of subjects
    more_x : further sources of predictors, such as a second modality
    targets, predictors, confounds : column names or patterns such as ``q_*``
    id_column : the column of IDs, if its name does not show it
    x_ids : a file with an ID for each row or matrix of `x`, one a line
    labels : columns to carry along as text, such as the family or the site
    categorical : confounds that are numbers but stand for categories
    weights : a column of sample weights
    missing_predictors : "error", "drop-subjects", "drop-predictors" or "impute"
        "impute" leaves NaN in X, for a model with ``impute=True``.
    missing_outcomes : "drop" or "keep"
        "keep" leaves NaN in Y for anyone with some outcome, for ``partial_outcomes=True``.
    **options : see `ReadOptions`
    """
    parameters.one_of("missing_predictors", missing_predictors, MISSING_POLICIES)
    parameters.one_of("missing_outcomes", missing_outcomes, ("drop", "keep"))
    settings, path = ReadOptions(**options), Path(y)
    # `header` is about the predictors' file, unless that is this one.
    in_table = x is None or _is_same_file(x, path)
    table = open_table(path, settings if in_table else replace(settings, header=None))
    if in_table and targets is None:
        raise ValueError(f"Name the outcomes among the columns of {path} (--targets).")
    people = read_phenotypes(table, targets, id_column, labels, confounds, categorical, weights)
    patterns = parameters.names(predictors)
    sources = [
        from_columns(table, patterns, id_column, people.columns, settings)
        if source is None or _is_same_file(source, path)
        else read_predictors(
            source, settings, patterns=patterns, id_column=id_column, exclude=[path]
        )
        for source in (x, *more_x)
    ]
    sources[0] = with_id_file(sources[0], x_ids, settings)
    for source in sources:
        _refuse_outcomes_as_predictors(source, people)
    reasons = people.reasons_to_drop(partial_outcomes=missing_outcomes == "keep")
    return _resolve_missing(_join(sources, table, people, id_column, reasons), missing_predictors)


def _is_same_file(source: Source, path: Path) -> bool:
    file = single_file(source)
    return file is not None and file.samefile(path)


def _refuse_outcomes_as_predictors(source: Predictors, people: Phenotypes) -> None:
    shared = sorted(set(source.names or ()) & set(people.outcomes.columns))
    if shared:
        raise ValueError(
            f"The outcome {shared[0]!r} is also a predictor. Choose the predictors (--predictors)."
        )


def _join(
    sources: list[Predictors],
    table: Table,
    people: Phenotypes,
    id_column: str | None,
    reasons: dict[int, str],
) -> Dataset:
    pairings = [_pairing(source, table, id_column) for source in sources]
    ids = _subject_names(table, pairings[0], sources[0])
    dropped = []
    for source, pairing in zip(sources, pairings, strict=True):
        for i in np.flatnonzero(pairing.rows < 0).tolist():
            reasons[i] = "in the table, but has no predictors"
        for i in np.setdiff1d(np.arange(len(source.values)), pairing.rows):
            name = source.ids[i] if source.ids else None
            dropped.append((name or f"row {i + 1}", "has predictors, but is not in the table"))
    dropped += [(ids[i], reason) for i, reason in sorted(reasons.items())]
    kept = np.array([i for i in range(len(table)) if i not in reasons], dtype=int)
    if len(kept) == 0:
        raise ValueError(
            f"No subject is left: {_dropped(dropped)['reason'].value_counts().head(3).to_dict()}. "
            "Choose fewer outcomes (--targets), or check the IDs."
        )
    X, features = side_by_side(sources, [pairing.rows[kept] for pairing in pairings])
    outcomes, labels, confounds = (
        frame.iloc[kept].reset_index(drop=True)
        for frame in (people.outcomes, people.labels, people.confounds)
    )
    for frame in (outcomes, confounds.select_dtypes("number")):
        warn_of_codes(frame.to_numpy(dtype=np.float64), list(frame.columns))
    warn_of_codes(X, features)
    widths = [source.values.shape[1] for source in sources]
    return Dataset(
        X,
        outcomes,
        [ids[i] for i in kept],
        features,
        all(source.names for source in sources),
        labels,
        confounds if confounds.shape[1] else None,
        people.weights.to_numpy()[kept, 0] if people.weights.shape[1] else None,
        np.repeat(np.arange(len(sources)), widths) if len(sources) > 1 else None,
        {k: source.layout for k, source in enumerate(sources) if source.layout is not None},
        _dropped(dropped),
        [
            f"Predictors: {s.description}. {p.note}".strip()
            for s, p in zip(sources, pairings, strict=True)
        ],
    )


def _pairing(source: Predictors, table: Table, id_column: str | None) -> Pairing:
    if source.table is not table:
        return pair_rows(source, table, id_column)
    if source.ids and (twice := repeated_labels(source.ids)):
        raise ValueError(
            f"Duplicate ID in {table.path}: {twice[0]}. Keep one row for each subject."
        )
    return Pairing(np.arange(len(table)), None, "")


def _subject_names(table: Table, pairing: Pairing, source: Predictors) -> list[str]:
    if pairing.id_column is not None:
        names = table.ids(pairing.id_column)
    else:
        names = [source.ids[i] if source.ids else None for i in pairing.rows]
    return [name or f"row {i + 1}" for i, name in enumerate(names)]


def side_by_side(sources: list[Predictors], rows: list[np.ndarray]) -> tuple[np.ndarray, list[str]]:
    """The chosen rows of each source as one matrix, and the names of its columns."""
    names = [
        f"x{k + 1}: {name}" if len(sources) > 1 else name
        for k, source in enumerate(sources)
        for name in source.names or (f"column {j + 1}" for j in range(source.values.shape[1]))
    ]
    arrays = [source.values for source in sources]
    if len(arrays) == 1 and np.array_equal(rows[0], np.arange(len(arrays[0]))):
        return arrays[0], names
    joined = (
        np.concatenate([a[i] for a, i in zip(arrays, each, strict=True)])
        for each in zip(*rows, strict=True)
    )
    return collect(joined, (len(rows[0]), len(names)), float_type(*arrays)), names


def _resolve_missing(data: Dataset, policy: str) -> Dataset:
    in_rows, in_columns = find_missing(data.X)
    if not in_rows.any():
        return data
    if policy == "impute":
        note = (
            f"{in_rows.sum()} missing values in {np.count_nonzero(in_rows)} subjects are "
            "imputed by the means of each training fold."
        )
        return replace(data, notes=[*data.notes, note])
    kept = (in_rows if policy == "drop-subjects" else in_columns) == 0
    if policy == "error" or not kept.any():
        raise missing_error(data.ids, in_rows, in_columns)
    return _with_subjects(data, kept) if policy == "drop-subjects" else _with_predictors(data, kept)


def _with_subjects(data: Dataset, kept: np.ndarray) -> Dataset:
    rows = np.flatnonzero(kept)
    left_out = _dropped([(data.ids[i], "has missing predictors") for i in np.flatnonzero(~kept)])
    return replace(
        data,
        X=collect((data.X[i] for i in rows), (len(rows), data.X.shape[1]), data.X.dtype),
        Y=data.Y[kept].reset_index(drop=True),
        ids=[data.ids[i] for i in rows],
        labels=data.labels[kept].reset_index(drop=True),
        confounds=None if data.confounds is None else data.confounds[kept].reset_index(drop=True),
        weights=None if data.weights is None else data.weights[kept],
        dropped=pd.concat([data.dropped, left_out], ignore_index=True),
    )


def _with_predictors(data: Dataset, kept: np.ndarray) -> Dataset:
    return replace(
        data,
        X=collect((row[kept] for row in data.X), (len(data.X), int(kept.sum())), data.X.dtype),
        features=[data.features[j] for j in np.flatnonzero(kept)],
        source_of=None if data.source_of is None else data.source_of[kept],
        layouts={k: layout.select(kept[data.columns_of(k)]) for k, layout in data.layouts.items()},
        n_dropped_predictors=int(np.sum(~kept)),
        notes=[
            *data.notes,
            f"{np.sum(~kept)} of {len(kept)} predictors were dropped for missing values.",
        ],
    )


def _dropped(rows: list[tuple[str, str]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["id", "reason"], dtype=object)
