"""From a study's files to aligned arrays, with an account of everyone who was left out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.archive import StrPath
from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.io.edges import EdgeLayout
from pcovr_gpu.io.files import Source, collect, single_file
from pcovr_gpu.io.missing import MISSING_POLICIES, find_missing, missing_error, warn_of_codes
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.predictors import (
    OpenSource,
    Predictors,
    Wishes,
    columns_of,
    open_columns,
    open_source,
    side_by_side,
)
from pcovr_gpu.io.subjects import (
    Labels,
    Pairing,
    Phenotypes,
    Side,
    named_columns,
    own_subjects,
    pair_rows,
    read_phenotypes,
    side_of_table,
    with_id_file,
)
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

    @property
    def has_classes(self) -> bool:
        return not pd.api.types.is_numeric_dtype(self.Y.iloc[:, 0])

    @property
    def network_pairs(self) -> np.ndarray | None:
        """(P,): the two networks of each edge, and None for other predictors."""
        pairs = np.full(len(self.features), None)
        for source, layout in self.layouts.items():
            if names := layout.network_pairs:
                prefix = f"x{source + 1}: " * (self.source_of is not None)
                pairs[self.columns_of(source)] = [prefix + name for name in names]
        return pairs if any(pairs) else None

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
    x_id_column: str | None = None,
    x_ids: StrPath | None = None,
    labels: Sequence[str] = (),
    confounds: Sequence[str] = (),
    categorical: Sequence[str] = (),
    weights: str | None = None,
    missing_predictors: str = "error",
    missing_outcomes: str = "drop",
    classify: bool = False,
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
    id_column : the column of IDs. By default the one that matches those of `x`
    x_id_column : the column or variable of IDs in `x`, if it has another name there
    x_ids : a file with an ID for each row or matrix of `x`, one a line
    labels : columns to carry along as text, such as the family or the site
    categorical : confounds that are numbers but stand for categories
    weights : a column of sample weights
    missing_predictors : "error", "drop-subjects", "drop-predictors" or "impute"
        "impute" leaves NaN in X, for a model with ``impute=True``.
    missing_outcomes : "drop" or "keep"
        "keep" leaves NaN in Y for anyone with some outcome, for ``partial_outcomes=True``.
    classify : whether a numeric outcome stands for classes, as a named one of text always does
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
    wishes = Wishes(parameters.names(predictors), id_column, x_id_column, table.names)
    opened = _open_sources([x, *more_x], table, settings, wishes)
    if x_ids is not None and opened[0] is not None:
        opened[0] = replace(opened[0], side=with_id_file(opened[0].side, x_ids, settings.encoding))
    table = _picked_rows(table, opened, settings)
    opened = [
        each or open_columns(table, settings, replace(wishes, x_id_column=None)) for each in opened
    ]
    others = [
        name
        for each in opened
        if each.side.table not in (None, table)
        for name in each.side.table.names
    ]
    side = side_of_table(table, id_column, named_columns(table, targets, confounds), others)
    pairings = [_pairing(each.side, side, settings) for each in opened]
    ids = {j for pairing in pairings for j in columns_of(pairing.theirs)}
    ids |= named_columns(table, list(settings.where or ()))
    people = read_phenotypes(table, targets, ids, labels, confounds, categorical, weights, classify)
    reasons = people.reasons_to_drop(partial_outcomes=missing_outcomes == "keep")
    return _resolve_missing(_join(opened, pairings, table, people, reasons), missing_predictors)


def _open_sources(
    sources: list[Source | None], table: Table, settings: ReadOptions, wishes: Wishes
) -> list[Any]:
    """None stands for the subjects' table itself."""
    return [
        None
        if source is None or _is_same_file(source, table.path)
        else open_source(
            source, settings, wishes if k == 0 else replace(wishes, x_id_column=None), [table.path]
        )
        for k, source in enumerate(sources)
    ]


def _picked_rows(table: Table, opened: list[Any], settings: ReadOptions) -> Table:
    """A condition on a column that only a table of predictors has is for that table alone."""
    others = [each.side.table for each in opened if each and each.side.table is not None]
    conditions = (settings.where or {}).items()
    return table.where(
        {k: v for k, v in conditions if table.has(k) or not any(t.has(k) for t in others)}
    )


def _pairing(source: Side, table: Side, settings: ReadOptions) -> Pairing:
    if source.table is not table.table:
        return pair_rows(source, table, average_runs=settings.average_runs)
    place = table.usual
    own_subjects(table, place, average_runs=False)  # refuses a subject with several rows
    return Pairing([[i] for i in range(table.n_rows)], place, place, "")


def _join(
    opened: list[OpenSource],
    pairings: list[Pairing],
    table: Table,
    people: Phenotypes,
    reasons: dict[int, str],
) -> Dataset:
    ids, dropped = _subject_names(pairings[0]), []
    for source, pairing in zip(opened, pairings, strict=True):
        reasons |= {
            i: "in the table, but has no predictors"
            for i, rows in enumerate(pairing.members)
            if not rows
        }
        for i in sorted(set(range(source.side.n_rows)).difference(*pairing.members)):
            name = pairing.ours.labels[i] if pairing.ours else None
            dropped.append((name or f"row {i + 1}", "has predictors, but is not in the table"))
    dropped += [(ids[i], reason) for i, reason in sorted(reasons.items())]
    kept = [i for i in range(len(table)) if i not in reasons]
    if not kept:
        raise ValueError(
            f"No subject is left: {_dropped(dropped)['reason'].value_counts().head(3).to_dict()}. "
            "Choose fewer outcomes (--targets), or check the IDs."
        )
    sources = []
    for source, pairing in zip(opened, pairings, strict=True):
        taken = columns_of(pairing.ours) | (people.columns if source.side.table is table else set())
        sources.append(source.read([pairing.members[i] for i in kept], taken))
        _refuse_outcomes_as_predictors(sources[-1], people)
    notes = [
        f"Predictors: {s.description}. {p.note}".strip()
        for s, p in zip(sources, pairings, strict=True)
    ]
    data = _dataset(sources, people, kept, [ids[i] for i in kept])
    return replace(data, dropped=_dropped(dropped), notes=notes)


def _dataset(
    sources: list[Predictors], people: Phenotypes, kept: list[int], ids: list[str]
) -> Dataset:
    X, features = side_by_side(sources)
    outcomes, labels, confounds = (
        frame.iloc[kept].reset_index(drop=True)
        for frame in (people.outcomes, people.labels, people.confounds)
    )
    for frame in (outcomes.select_dtypes("number"), confounds.select_dtypes("number")):
        warn_of_codes(frame.to_numpy(dtype=np.float64), list(frame.columns))
    warn_of_codes(X, features)
    widths = [source.values.shape[1] for source in sources]
    return Dataset(
        X,
        outcomes,
        ids,
        features,
        all(source.names for source in sources),
        labels,
        confounds if confounds.shape[1] else None,
        people.weights.to_numpy()[kept, 0] if people.weights.shape[1] else None,
        np.repeat(np.arange(len(sources)), widths) if len(sources) > 1 else None,
        {k: source.layout for k, source in enumerate(sources) if source.layout is not None},
    )


def _subject_names(pairing: Pairing) -> list[str]:
    names: Labels = [None] * len(pairing.members)
    if pairing.theirs is not None:
        names = pairing.theirs.labels
    elif pairing.ours is not None:
        names = [pairing.ours.labels[rows[0]] for rows in pairing.members]
    return [name or f"row {i + 1}" for i, name in enumerate(names)]


def _is_same_file(source: Source, path: Path) -> bool:
    file = single_file(source)
    return file is not None and file.samefile(path)


def _refuse_outcomes_as_predictors(source: Predictors, people: Phenotypes) -> None:
    shared = sorted(set(source.names or ()) & set(people.outcomes.columns))
    if shared:
        raise ValueError(
            f"The outcome {shared[0]!r} is also a predictor. Choose the predictors (--predictors)."
        )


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
