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
    """A study's predictors, outcomes and covariates, with a row for each of N subjects.

    `load_dataset` returns such a data set. Pass `X` and `Y` to `fit` or `evaluate`, with
    `confounds`, and with a column of `labels` as the groups.

    Parameters
    ----------
    X : ndarray of shape (N, P)
        The predictors. A large array is a memory map.
    Y : pandas.DataFrame of shape (N, Q)
        The outcomes: columns of numbers, or one column of classes as text.
    ids : list of str
        The ID of each subject.
    features : list of str
        The name of each predictor.
    features_are_named : bool, default True
        Whether all `features` are names of columns or edges. If not, some are only numbered.
    labels : pandas.DataFrame, optional
        Columns of text with N rows, such as the family or the site. By default there are none.
    confounds : pandas.DataFrame, optional
        The confounds, with N rows and with categories as text. None if there are no confounds.
    weights : ndarray of shape (N,), optional
        The sample weights. None if all subjects count equally.
    source_of : ndarray of int, of shape (P,), optional
        The source of each predictor, counted from 0. None if there is only one source.
    layouts : dict of int to EdgeLayout, optional
        The layout of each source that holds connectomes, under the source's number. By default no
        source holds connectomes.
    dropped : pandas.DataFrame, optional
        The ``id`` of each subject who was left out, and the ``reason``. Empty by default.
    notes : list of str, optional
        Sentences that say how the files were read and matched. Empty by default.
    n_dropped_predictors : int, default 0
        How many predictors were left out for missing values.

    Examples
    --------
    >>> import pandas as pd
    >>> X, Y = np.array([[0.1, 0.4], [0.3, 0.2]]), pd.DataFrame({"group": ["patient", "control"]})
    >>> data = Dataset(X, Y, ids=["sub-01", "sub-02"], features=["volume", "thickness"])
    >>> data.has_classes, data.columns_of(0).tolist()
    (True, [True, True])
    """

    X: np.ndarray = field(repr=False)
    Y: pd.DataFrame = field(repr=False)
    ids: list[str] = field(repr=False)
    features: list[str] = field(repr=False)
    features_are_named: bool = True
    labels: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    confounds: pd.DataFrame | None = field(default=None, repr=False)
    weights: np.ndarray | None = field(default=None, repr=False)
    source_of: np.ndarray | None = field(default=None, repr=False)
    layouts: dict[int, EdgeLayout] = field(default_factory=dict, repr=False)
    dropped: pd.DataFrame = field(default_factory=lambda: _dropped([]), repr=False)
    notes: list[str] = field(default_factory=list)
    n_dropped_predictors: int = 0

    @property
    def has_classes(self) -> bool:
        """Whether the outcome holds classes in place of numbers."""
        return not pd.api.types.is_numeric_dtype(self.Y.iloc[:, 0])

    @property
    def network_pairs(self) -> np.ndarray | None:
        """The two networks of each edge, of shape (P,), with None for other predictors.

        The whole result is None if no predictor is an edge with known networks.
        """
        pairs = np.full(len(self.features), None)
        for source, layout in self.layouts.items():
            if names := layout.network_pairs:
                prefix = f"x{source + 1}: " * (self.source_of is not None)
                pairs[self.columns_of(source)] = [prefix + name for name in names]
        return pairs if any(pairs) else None

    def columns_of(self, source: int) -> np.ndarray:
        """Find the predictors that came from one source.

        Parameters
        ----------
        source : int
            The source's number: 0 for the `x` of `load_dataset`, and from 1 on for `more_x`.

        Returns
        -------
        ndarray of bool, of shape (P,)
            A mask of the columns of `X`. With only one source, the mask is always all True.
        """
        sources = np.full(len(self.features), source) if self.source_of is None else self.source_of
        return np.asarray(sources == source)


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
    r"""Read predictors and the subjects' table, match them by ID, and drop incomplete subjects.

    If the two sides share no IDs and none were named, the rows are matched in order, with a
    warning. Subjects who lack a confound, a label or a weight are always dropped.

    Parameters
    ----------
    x : path-like, list of path-like, or None
        The predictors: a folder, pattern or list of files with one subject's connectome each, or
        one file with a stack of connectomes, a matrix or a table. None, or `y` itself, if the
        predictors are columns of `y`.
    y : path-like
        The table of subjects: delimited text, or with the extra "formats" also xlsx, SPSS, Stata,
        SAS, RDS, RData or Parquet.
    more_x : list, default ()
        Further sources of predictors, such as a second modality, each in any form that `x` takes.
        With several sources, the predictors' names start with ``x1:``, ``x2:`` and so on.
    targets : list of str, optional
        The outcomes, as names of columns of `y` or patterns such as ``q_*``. By default all
        numeric columns that have no other role. Required if `y` also holds the predictors.
    predictors : list of str, optional
        The columns to take from a table of predictors, as names or patterns. By default all
        numeric columns that have no other role.
    id_column : str, optional
        The column of subject IDs. By default the column whose values match the IDs of `x`.
    x_id_column : str, optional
        The column or variable of IDs in `x`. By default `id_column` if `x` has that name, and
        otherwise whichever matches the IDs of `y`.
    x_ids : path-like, optional
        A file with an ID for each row or matrix of `x`, one a line. By default the IDs come from
        `x` itself.
    labels : list of str, default ()
        Columns of `y` to carry along as text, such as the family or the site.
    confounds : list of str, default ()
        The confounds among the columns of `y`, as names or patterns. The confounds are only read
        here, and a model removes them.
    categorical : list of str, default ()
        The confounds whose numbers stand for categories. A confound of text is always categorical.
    weights : str, optional
        The column of `y` that holds sample weights. By default there are no weights.
    missing_predictors : {"error", "drop-subjects", "drop-predictors", "impute"}, default "error"
        Whether to refuse missing predictors, drop the subjects or the predictors that have gaps,
        or leave NaN in X for a model with ``impute=True``.
    missing_outcomes : {"drop", "keep"}, default "drop"
        "drop" leaves out subjects who lack any outcome. "keep" leaves NaN in Y for subjects who
        have some outcome, for a model with ``partial_outcomes=True``.
    classify : bool, default False
        Whether a numeric outcome stands for classes, as a named outcome of text always does.
        Classes must be the only outcome.
    $io_options

    Returns
    -------
    Dataset
        The predictors `X` (N, P), the outcomes `Y` (N, Q) and the covariates of the subjects who
        were kept, in the order of the table. `dropped` lists the other subjects, with the reason.

    Notes
    -----
    These options say how the files are read.

    $io_table_options $io_row_options $io_connectome_options $io_average_runs

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     x, y = Path(folder, "brain.csv"), Path(folder, "subjects.csv")
    ...     _ = x.write_text("id,volume,area\ncat,1.3,0.7\nbob,1.2,0.9\nann,1.1,0.8\n")
    ...     _ = y.write_text("id,age\nann,31\nbob,NA\ncat,45\n")
    ...     data = load_dataset(x, y, targets=["age"])
    >>> data.ids, data.features, data.X.tolist()
    (['ann', 'cat'], ['volume', 'area'], [[1.1, 0.8], [1.3, 0.7]])
    >>> data.dropped.to_numpy().tolist()
    [['bob', 'lacks the outcome age']]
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
    tables = [each.side.table for each in opened if each.side.table not in (None, table)]
    others = [name for each in tables for name in each.names]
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

    def opened(k: int, source: Source | None) -> OpenSource | None:
        if source is None or _is_same_file(source, table.path):
            return None
        own = wishes if k == 0 else replace(wishes, x_id_column=None)
        return open_source(source, settings, own, [table.path])

    return [opened(k, source) for k, source in enumerate(sources)]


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
        unmatched = (i for i, rows in enumerate(pairing.members) if not rows)
        reasons |= dict.fromkeys(unmatched, "in the table, but has no predictors")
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
