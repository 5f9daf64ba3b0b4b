"""Read the predictors of new subjects in the order that a fitted model expects.

A source is one set of predictors, such as the connectomes. A `Side` describes the rows of a source
or a table, and its `usual` place is the column or list that most likely holds their IDs. Runs are
several rows or files of one subject, which may be averaged.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pcovr_gpu.archive import StrPath
from pcovr_gpu.estimators.checks import edges_in_names, match_names
from pcovr_gpu.io.codes import warn_of_codes
from pcovr_gpu.io.connectomes import expecting_nodes_of
from pcovr_gpu.io.files import Source, collect, with_quiet_nan
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.predictors import OpenSource, Predictors, SourceRequest
from pcovr_gpu.io.reading import records_of
from pcovr_gpu.io.sources import (
    NamedSource,
    SourceEntry,
    SourceRecord,
    group_by_name,
    list_sources,
    prefix_of,
    side_by_side,
    with_listed_ids,
)
from pcovr_gpu.io.subjects import (
    Place,
    Side,
    own_subjects,
    pair_scans,
    with_sessions,
)
from pcovr_gpu.io.tables import Table, name_key
from pcovr_gpu.solver.data import listed


@dataclass(frozen=True, eq=False)
class NewSubjects:
    """The predictors of new subjects, in the order of a model's columns."""

    X: np.ndarray  # (N, P)
    ids: list[str]
    side: Side  # This describes the rows of the first source, and where their IDs are.
    members: list[list[int]]  # This lists each subject's rows in the first source.
    notes: Sequence[str] = ()
    # For each of the P columns, this gives the position of its source in `sources`.
    source_of: np.ndarray = field(default_factory=lambda: np.zeros(1, int))
    sources: Sequence[Predictors] = ()
    records: Sequence[SourceRecord] = ()
    tables: Sequence[Table] = ()  # These are the tables among the sources.

    def partners(
        self, other: Side, *, average_runs: bool = False
    ) -> tuple[list[list[int]], Place | None]:
        """Find each subject's rows in `other` by their ID, and the place that holds those IDs."""
        side = with_sessions(self.side, None, other.sessions) if other.sessions else self.side
        if side.sessions is None:  # Sessions can be matched only if both sides have them.
            other = replace(other, sessions=None)
        runs = [[j] for j in range(other.n_rows)]
        if average_runs and (place := other.usual) is not None:
            # `other` is reduced to one row for each subject, with the ID of the first run.
            runs = own_subjects(other, place, average_runs=True)
            first_run_ids = replace(place, labels=[place.labels[rows[0]] for rows in runs])
            sessions = other.sessions and [other.sessions[rows[0]] for rows in runs]
            other = Side(other.title, len(runs), [first_run_ids], other.is_named, sessions=sessions)
        partners_by_row: dict[int, list[int]] = defaultdict(list)
        pairing = pair_scans(side, other, average_runs=True)
        for j, rows in enumerate(pairing.members):
            for i in rows:
                partners_by_row[i] += runs[j]
        return [partners_by_row[rows[0]] for rows in self.members], pairing.theirs

    def take(self, subjects: Sequence[int]) -> "NewSubjects":
        """Return only these `subjects`."""
        if len(subjects) == len(self.ids):
            return self
        X = collect((self.X[i] for i in subjects), (len(subjects), self.X.shape[1]), self.X.dtype)
        ids, members = [self.ids[i] for i in subjects], [self.members[i] for i in subjects]
        return replace(self, X=X, ids=ids, members=members)


def load_predictors(
    sources: Sequence[Source | NamedSource],
    features: Sequence[str] | None,
    *,
    id_column: str | None = None,
    x_id_column: str | None = None,
    x_ids: StrPath | None = None,
    levels: Mapping[str, Sequence[str]] | None = None,
    by_session: bool = False,
    **options: Any,
) -> NewSubjects:
    """Read new subjects' predictors, with the columns in the order of a model's `features`.

    If `features` is None, the model knew its predictors only by position. `levels` has the levels
    of the features that were ordered factors. With `by_session`, each scan is a subject.
    """
    request = SourceRequest(
        None, id_column, x_id_column, stated_options=frozenset(options), skips_rows=True
    )
    entries = list_sources(sources, ReadOptions(**options), request)
    n_sources, settings = len({entry.record.name for entry in entries}), entries[0].settings
    opened = [_open_for_model(entry, features, levels or {}, n_sources) for entry in entries]
    opened = with_listed_ids(opened, x_ids, settings)
    if by_session:
        opened = [
            source.with_sessions(entry.settings.session)
            for source, entry in zip(opened, entries, strict=True)
        ]
    first, *others = opened
    side, average_runs = first.side, settings.average_runs or first.averages_runs
    if side.table is not None and not others and not average_runs:
        members, ids = [[i] for i in range(side.n_rows)], side.row_names(side.usual)
    else:
        members = own_subjects(side, side.usual, average_runs=average_runs)
        names = _ids_of_rows(side)
        ids = [names[rows[0]] for rows in members]
    predictors = [first.read_subjects(members, first.key_columns(side.usual))]
    new = NewSubjects(predictors[0].values, ids, side, members)
    for other, entry in zip(others, entries[1:], strict=True):
        rows, _ = new.partners(
            other.side, average_runs=entry.settings.average_runs or other.averages_runs
        )
        if absent := [
            name for name, subject_rows in zip(ids, rows, strict=True) if not subject_rows
        ]:
            raise _absent_subjects_error(absent, entry, other.side.table)
        predictors.append(other.read_subjects(rows, other.key_columns(other.side.usual)))
    predictors = [
        source.with_flaws_reported(ids, entry.record.title if n_sources > 1 else "")
        for source, entry in zip(predictors, entries, strict=True)
    ]
    predictors_by_name = group_by_name(entries, predictors)
    X, names, source_of = side_by_side(predictors_by_name)
    if features is not None and list(features) != names:
        order = _column_order(features, predictors_by_name)
        X = collect((row[order] for row in X), (len(X), len(order)), X.dtype)
        source_of = source_of[order]
    warn_of_codes(X, features or names)
    notes = [note for source in predictors for note in source.notes]
    return replace(
        new,
        X=with_quiet_nan(X),
        notes=notes,
        source_of=source_of,
        sources=list(predictors_by_name.values()),
        records=records_of(entries, opened, predictors),
        tables=[source.side.table for source in opened if source.side.table is not None],
    )


def _ids_of_rows(side: Side) -> list[str]:
    """Return the likeliest ID of each row, or else a name that holds its number."""
    if side.usual is None or side.sessions is not None:
        return side.row_names(side.usual)
    labels = zip(side.usual.labels, side.row_numbers, strict=True)
    return [label or f"row {number}" for label, number in labels]


def _absent_subjects_error(
    absent: list[str], entry: SourceEntry, table: Table | None
) -> ValueError:
    """Make the error for subjects whom a source lacks. It names any conditions on its rows."""
    conditions = [
        f"{name}={value}"
        for name, value in (entry.settings.where or {}).items()
        if table and table.has(name)
    ]
    among = f" among its rows with {' and '.join(conditions)} (--where)" if conditions else ""
    return ValueError(f"{entry.record.title} lacks {listed('subject', absent)}{among}.")


def _open_for_model(
    entry: SourceEntry,
    features: Sequence[str] | None,
    levels: Mapping[str, Sequence[str]],
    n_sources: int,
) -> OpenSource:
    """Open one source, with the columns, levels and nodes that the model expects of it."""
    prefix = prefix_of(entry.record.name, n_sources)
    names = _features_of_source(features or (), prefix).values()
    request = replace(
        entry.request,
        model_name_keys=None if features is None else set(map(name_key, names)),
        levels={name: levels[prefix + name] for name in names if prefix + name in levels},
    )
    settings = expecting_nodes_of(list(names), entry.settings)
    # Clearing `own_conditions` lets a table lack the columns by which `where` picked rows for the
    # fit, since a new table may hold only the wanted rows.
    return replace(entry, settings=settings, request=request, own_conditions=()).open()


def _features_of_source(features: Sequence[str], prefix: str) -> dict[int, str]:
    """Map positions in `features` to names without `prefix`, for the names that have the prefix."""
    return {
        j: name.removeprefix(prefix) for j, name in enumerate(features) if name.startswith(prefix)
    }


def _column_order(features: Sequence[str], sources: Mapping[str, Predictors]) -> np.ndarray:
    """Where each of `features` is among the columns of all `sources`."""
    order, start = np.full(len(features), -1), 0
    for name, source in sources.items():
        prefix = prefix_of(name, len(sources))
        source_features = _features_of_source(features, prefix)
        order[list(source_features)] = start + _positions(
            list(source_features.values()), source.column_names, prefix
        )
        start += source.values.shape[1]
    if absent := [features[j] for j in np.flatnonzero(order < 0).tolist()]:
        raise ValueError(
            f"{len(absent)} of the model's predictors, such as {absent[:3]}, are in none of the "
            f"sources {list(sources)}. Name each source as for the fit: --x NAME=PATH."
        )
    return order


def _positions(features: Sequence[str], names: list[str], prefix: str) -> np.ndarray:
    """Where each of a source's `features` is among its column `names`."""
    column_by_key = {name_key(name): j for j, name in enumerate(names)}
    for name, j in list(column_by_key.items()):  # The edge "A -- B" may also be written "B -- A".
        column_by_key.setdefault(" -- ".join(name.split(" -- ")[::-1]), j)
    column_by_name = {name: j for j, name in enumerate(names)}
    absent = [name for name in features if name_key(name) not in column_by_key]
    if absent and (edge_columns := _edge_positions(features, names)) is not None:
        return edge_columns
    if absent:
        raise ValueError(
            f"{len(absent)} of the model's {len(features)} predictors are not in the new data, "
            f"such as {[prefix + name for name in absent[:3]]}. The new data have {names[:3]}."
        )
    return np.array([column_by_name.get(name, column_by_key[name_key(name)]) for name in features])


def _edge_positions(features: Sequence[str], names: list[str]) -> np.ndarray | None:
    """Where the model's edges are among `names`, which may spell their nodes in another way."""
    new_edges = edges_in_names(names)
    if new_edges is None:
        return None
    model_edges = edges_in_names(features, new_edges.nodes, are_edges=True)
    if model_edges is None:
        return None
    new_node = match_names(model_edges.nodes, new_edges.nodes)  # It is -1 where there is no match.
    if np.any(new_node < 0):
        return None
    # This symmetric matrix gives the column of each pair of nodes, or -1 if it has none.
    n_nodes = len(new_edges.nodes)
    column_of_pair = np.full((n_nodes, n_nodes), -1)
    column_of_pair[new_edges.second, new_edges.first] = np.arange(len(names))
    column_of_pair[new_edges.first, new_edges.second] = np.arange(len(names))
    columns = column_of_pair[new_node[model_edges.first], new_node[model_edges.second]]
    return np.asarray(columns) if np.all(columns >= 0) else None
