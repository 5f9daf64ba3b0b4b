"""Read what a table says of new subjects: their confounds, or all that a validation needs.

New subjects are those to whom a stored model is applied, and a validation compares its predictions
with their outcomes. A `Side` describes the rows of a table or of the predictors, and its `usual`
place is the column or list that most likely holds their IDs.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.io.codes import warn_of_codes, warn_of_erased_values
from pcovr_gpu.io.dataset import Dataset, dropped_table
from pcovr_gpu.io.files import Source, as_paths, find_missing
from pcovr_gpu.io.matching import describe_scans
from pcovr_gpu.io.new_subjects import NewSubjects
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.reasons import MISSING_PREDICTORS, NO_PREDICTORS
from pcovr_gpu.io.subjects import (
    Place,
    Side,
    category_labels,
    finite_numbers,
    named_columns,
    open_tables,
    own_subjects,
    read_phenotypes,
    reason_for_no_row,
    refuse_repeats,
    selection_in_words,
    side_of_table,
    warn_of_repeats,
    with_sessions,
)
from pcovr_gpu.io.tables import Table
from pcovr_gpu.solver.data import listed


@dataclass(frozen=True, eq=False)
class TableOfNewSubjects:
    """A table of new subjects, and where each subject who has predictors stands in it."""

    table: Table
    side: Side
    id_place: Place | None  # Where the table has the IDs by which the subjects were found.
    rows: list[int]  # Each subject's row in the table, or -1 if the table lacks the subject.
    selection: str = ""  # The condition by which its rows were picked, in words.
    is_session_named: bool = False  # Whether the user gave `session`, now or for the fit.


def join_table(
    new: NewSubjects,
    path: Source | None,
    measures: Sequence[str],
    *,
    id_column: str | None = None,
    by_session: bool = False,
    **options: Any,
) -> TableOfNewSubjects | None:
    """Read the table at `path`, and find the `new` subjects in it.

    The columns named in `measures` are not searched for IDs. Without a `path`, the table that holds
    the subjects' predictors is used. If the predictors are not in a table either, the result is
    None.
    """
    own_table, settings = new.side.table, replace(ReadOptions(**options), header=None)
    paths = [] if path is None else as_paths(path)
    if own_table is not None and paths in ([], [own_table.path]):
        own_rows = [rows[0] for rows in new.members]
        selection = _selection(settings, new.tables)
        return TableOfNewSubjects(own_table, new.side, new.side.usual, own_rows, selection)
    if not paths:
        return None
    # If each row of predictors was taken as a subject, an ID may still repeat. This call refuses
    # such IDs, since they must now be matched to those of another table.
    if len(new.members) == new.side.n_rows:
        own_subjects(new.side, new.side.usual, average_runs=False)
    table = open_tables(paths, settings, id_column, measures, by_session=by_session)[0]
    table = table.where_known(settings.where)
    predictor_names = own_table.names if own_table else ()
    side = side_of_table(table, id_column, named_columns(table, measures), predictor_names)
    if by_session:
        side = with_sessions(side, settings.session)
    partners, id_place = new.partners(side)
    first_rows = [rows[0] if rows else -1 for rows in partners]
    selection = _selection(settings, [table, *new.tables])
    return TableOfNewSubjects(table, side, id_place, first_rows, selection, bool(settings.session))


def _selection(settings: ReadOptions, tables: Sequence[Table]) -> str:
    """Put into words those conditions of `where` whose column is in one of the `tables`."""
    conditions: dict[str, Any] = {}
    for table in tables:
        conditions |= table.known_conditions(settings.where)
    return selection_in_words(conditions)


def read_confounds(
    new: NewSubjects, joined: TableOfNewSubjects | None, is_categorical: Mapping[str, bool]
) -> pd.DataFrame:
    """Read the confounds that are the keys of `is_categorical`, for all `new` subjects."""
    is_own = joined is not None and joined.table is new.side.table
    if joined is None or (is_own and not all(map(joined.table.has, is_categorical))):
        raise ValueError(
            f"The model was fitted with {', '.join(is_categorical)} removed. Give the table that "
            "holds them for the new subjects (--y)."
        )
    if joined.selection and -1 in joined.rows:
        names = np.array(new.ids)[np.equal(joined.rows, -1)]
        raise ValueError(
            f"The model needs the confounds of {listed('subject', names)}, but {joined.table.path} "
            f"has no row for them with {joined.selection}. Give only the predictors of the "
            "subjects that you want, or drop that condition (--where)."
        )
    # The table has no row -1, so a subject who is not in it gets missing values.
    confounds = _model_confounds(joined.table, is_categorical).reindex(joined.rows)
    confounds = confounds.reset_index(drop=True)
    if (is_incomplete := confounds.isna().any(axis=1)).any():
        names = np.array(new.ids)[is_incomplete]
        raise ValueError(
            f"{joined.table.path} lacks {', '.join(confounds.columns[confounds.isna().any()])} for "
            f"{listed('subject', names)}. Fill that in, or leave them out."
        )
    _warn_of_codes_in(confounds)
    return confounds


def _model_confounds(table: Table, is_categorical: Mapping[str, bool]) -> pd.DataFrame:
    """Read a model's confounds from every row of the table, under the model's names for them."""
    columns: dict[str, Any] = {}
    for name, has_categories in is_categorical.items():
        read_column = category_labels if has_categories else finite_numbers
        columns[name] = read_column(table, table.find(name))
    warn_of_erased_values(table, [table.find(name) for name in is_categorical])
    return pd.DataFrame(columns, index=range(len(table)))


def _warn_of_codes_in(frame: pd.DataFrame) -> None:
    numbers = frame.select_dtypes("number")
    warn_of_codes(numbers.to_numpy(dtype=np.float64), list(numbers))


@dataclass(frozen=True, kw_only=True)
class Roles:
    """Which columns of a new cohort's table a validation reads."""

    targets: Sequence[str]
    classify: bool
    labels: Sequence[str]
    # This maps each confound that the model removes to whether it is categorical.
    model_confounds: Mapping[str, bool]
    confounds: Sequence[str]  # These further confounds affect only the p-values.
    categorical: Sequence[str]
    drops_incomplete: bool  # Whether to leave out subjects who lack some predictors.


def read_cohort(
    new: NewSubjects, joined: TableOfNewSubjects, roles: Roles
) -> tuple[NewSubjects, Dataset]:
    """Return the `new` subjects who can be scored, and a data set of them with their outcomes."""
    _refuse_shared_rows(new, joined)
    table, side = joined.table, joined.side
    phenotypes = read_phenotypes(
        table,
        roles.targets,
        set(),
        roles.labels,
        roles.confounds,
        roles.categorical,
        None,
        roles.classify,
    )
    warn_of_erased_values(table, sorted(phenotypes.columns))
    of_model = _model_confounds(table, roles.model_confounds)
    taken = [table.names[table.find(name)] for name in of_model]
    further = phenotypes.confounds.drop(columns=taken, errors="ignore")
    phenotypes = replace(phenotypes, confounds=pd.concat([of_model, further], axis=1))

    reasons = phenotypes.reasons_to_drop(partial_outcomes=True)
    reasons[-1] = reason_for_no_row(joined.selection)
    n_missing = find_missing(new.X)[0] * roles.drops_incomplete
    verdicts = [
        reasons.get(row, MISSING_PREDICTORS if n else "")
        for row, n in zip(joined.rows, n_missing, strict=True)
    ]
    dropped = [(name, reason) for name, reason in zip(new.ids, verdicts, strict=True) if reason]
    names, unmatched = side.row_names(joined.id_place), set(range(len(table))) - set(joined.rows)
    dropped += [(names[i], NO_PREDICTORS) for i in sorted(unmatched)]
    kept = [i for i, reason in enumerate(verdicts) if not reason]
    if not kept:
        counts = dropped_table(dropped)["reason"].value_counts().to_dict()
        raise ValueError(f"No subject is left: {counts}. Check the IDs and the outcomes.")

    new, rows = new.take(kept), [joined.rows[i] for i in kept]
    phenotypes = phenotypes.take(np.array(rows))
    for frame in (phenotypes.outcomes, phenotypes.confounds):
        _warn_of_codes_in(frame)
    # A fit names its subjects as its table does. A validation must do the same, and not use the
    # files' names, so that training subjects can be recognised.
    has_row_for_each_scan = side.sessions is not None or new.side.sessions is None
    ids = [names[i] for i in rows] if joined.id_place and has_row_for_each_scan else new.ids
    data = Dataset(
        new.X,
        phenotypes.outcomes,
        ids,
        features=[],
        labels=phenotypes.labels,
        confounds=phenotypes.confounds if phenotypes.confounds.shape[1] else None,
        source_of=new.source_of if len(new.sources) > 1 else None,
        dropped=dropped_table(dropped),
        notes=list(new.notes),
        sources=new.records,
        selection=joined.selection,
    )
    return new, _with_persons(data, new, joined, rows)


def _refuse_shared_rows(new: NewSubjects, joined: TableOfNewSubjects) -> None:
    """Refuse new subjects who share a row of the table, unless they are different visits.

    IDs such as sub-01_run-1 and sub-01_run-2 differ, but both match sub-01. They would be scored as
    two subjects. The error also makes the command read the files again, this time by session.
    """
    if (place := new.side.usual) is None:
        return
    scans_of_visit, sessions = defaultdict(list), new.side.sessions
    for row, (scan, *_) in zip(joined.rows, new.members, strict=True):
        if row >= 0:
            scans_of_visit[row, sessions[scan] if sessions else None].append(scan)
    repeats = [scans for scans in scans_of_visit.values() if len(scans) > 1]
    refuse_repeats(new.side, place, repeats, can_average=True)
    # The condition may have picked one visit's row, which must not serve the scans of other visits.
    has_shared_rows = len({row for row, _ in scans_of_visit}) < len(scans_of_visit)
    if has_shared_rows and joined.selection and not joined.is_session_named:
        raise ValueError(
            f"Some persons have scans of several sessions, but only one row with {joined.selection}"
            ". If that row is of one visit, name the table's column of visits with --session. If "
            "it holds for all their scans, give --session session."
        )


def _with_persons(
    data: Dataset, new: NewSubjects, joined: TableOfNewSubjects, rows: list[int]
) -> Dataset:
    """Record whose scan each row of `data` is, and of which visit, if people have several scans.

    The persons are named as in these `rows` of the table. Their visits come from the table too if
    it has sessions, and otherwise from the predictors' own IDs.
    """
    side = joined.side
    if side.sessions is not None:
        persons, sessions, note = describe_scans(side, rows)
    elif new.side.sessions is not None:
        persons, sessions, note = describe_scans(new.side, [runs[0] for runs in new.members])
        if joined.id_place is not None:
            persons = np.array(side.row_names(joined.id_place), dtype=object)[rows]
    else:
        if side is new.side and side.usual and side.usual.name not in data.labels:
            warn_of_repeats(side, side.usual)
        return data
    return replace(data, persons=persons, sessions=sessions, notes=[*data.notes, note])
