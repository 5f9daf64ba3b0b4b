"""Read the predictors of new subjects in the order that a fitted model expects."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.archive import StrPath
from pcovr_gpu.estimators.checks import edges_in_names, match_names
from pcovr_gpu.io.codes import warn_of_codes, warn_of_erased_values
from pcovr_gpu.io.connectomes import expecting_nodes_of
from pcovr_gpu.io.files import Source, as_paths, collect, with_quiet_nan
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.predictors import OpenSource, Predictors, Wishes, columns_of
from pcovr_gpu.io.reading import records_of
from pcovr_gpu.io.sources import (
    Listed,
    NamedSource,
    SourceRecord,
    by_name,
    list_sources,
    prefix_of,
    side_by_side,
    with_listed_ids,
)
from pcovr_gpu.io.subjects import (
    Side,
    category_labels,
    finite_numbers,
    named_columns,
    open_tables,
    own_subjects,
    pair_rows,
    side_of_table,
)
from pcovr_gpu.io.tables import Table, name_key
from pcovr_gpu.solver.data import listed


@dataclass(frozen=True, eq=False)
class NewSubjects:
    """The predictors of new subjects, in the order of a model's columns."""

    X: np.ndarray
    ids: list[str]
    side: Side  # of the first source
    members: list[list[int]]  # each subject's rows there
    notes: Sequence[str] = ()
    source_of: np.ndarray = field(default_factory=lambda: np.zeros(1, int))  # (P,) in `sources`
    sources: Sequence[Predictors] = ()
    records: Sequence[SourceRecord] = ()
    tables: Sequence[Table] = ()  # those among the sources

    def partners(self, other: Side, *, average_runs: bool = False) -> list[list[int]]:
        """For each of these subjects, the rows of `other` that have the same ID."""
        runs = [[j] for j in range(other.n_rows)]
        if average_runs and (place := other.usual) is not None:
            runs = own_subjects(other, place, average_runs=True)
            first = replace(place, labels=[place.labels[rows[0]] for rows in runs])
            other = Side(other.title, len(runs), [first], other.is_named)
        found: dict[int, list[int]] = defaultdict(list)
        for j, rows in enumerate(pair_rows(self.side, other, average_runs=True).members):
            for i in rows:
                found[i] += runs[j]
        return [found[rows[0]] for rows in self.members]


def load_predictors(
    sources: Sequence[Source | NamedSource],
    features: Sequence[str] | None,
    *,
    id_column: str | None = None,
    x_id_column: str | None = None,
    x_ids: StrPath | None = None,
    levels: Mapping[str, Sequence[str]] | None = None,
    **options: Any,
) -> NewSubjects:
    """The columns named in `features`, in their order.

    If `features` is None, the model knew its predictors only by position. `levels` has those of
    the features that were ordered factors.
    """
    wishes = Wishes(None, id_column, x_id_column, stated=frozenset(options), skips_rows=True)
    entries = list_sources(sources, ReadOptions(**options), wishes)
    n_sources, settings = len({each.record.name for each in entries}), entries[0].settings
    opened = [_open(entry, features, levels or {}, n_sources) for entry in entries]
    first, *others = opened = with_listed_ids(opened, x_ids, settings)
    side, average_runs = first.side, settings.average_runs or first.averages_runs
    if side.table is not None and not others and not average_runs:
        members, ids = [[i] for i in range(side.n_rows)], side.row_names(side.usual)
    else:
        members = own_subjects(side, side.usual, average_runs=average_runs)
        ids = [(side.usual and side.usual.labels[r[0]]) or f"row {r[0] + 1}" for r in members]
    found = [first.read(members, columns_of(side.usual))]
    new = NewSubjects(found[0].values, ids, side, members)
    for other, entry in zip(others, entries[1:], strict=True):
        rows = new.partners(
            other.side, average_runs=entry.settings.average_runs or other.averages_runs
        )
        if absent := [name for name, own in zip(ids, rows, strict=True) if not own]:
            table, conditions = other.side.table, (entry.settings.where or {}).items()
            picked = [f"{name}={value}" for name, value in conditions if table and table.has(name)]
            among = f" among its rows with {' and '.join(picked)} (--where)" if picked else ""
            raise ValueError(f"{entry.record.title} lacks {listed('subject', absent)}{among}.")
        found.append(other.read(rows, columns_of(other.side.usual)))
    found = [
        source.with_flaws_reported(ids, entry.record.title if n_sources > 1 else "")
        for source, entry in zip(found, entries, strict=True)
    ]
    named = by_name(entries, found)
    X, names, source_of = side_by_side(named)
    if features is not None and list(features) != names:
        order = _order(features, named)
        X = collect((row[order] for row in X), (len(X), len(order)), X.dtype)
        source_of = source_of[order]
    warn_of_codes(X, features or names)
    notes = [note for each in found for note in each.notes]
    return replace(
        new,
        X=with_quiet_nan(X),
        notes=notes,
        source_of=source_of,
        sources=list(named.values()),
        records=records_of(entries, opened, found),
        tables=[source.side.table for source in opened if source.side.table is not None],
    )


def load_confounds(
    new: NewSubjects,
    path: Source | None,
    is_categorical: Mapping[str, bool],
    *,
    id_column: str | None = None,
    **options: Any,
) -> tuple[pd.DataFrame, Table]:
    """These confounds for the `new` subjects, and their table: that at `path`, or their own."""
    settings = replace(ReadOptions(**options), header=None)
    table, members = new.side.table, new.members
    if path is not None:
        if len(members) == new.side.n_rows:  # refuses IDs that repeat, now that they must match
            own_subjects(new.side, new.side.usual, average_runs=False)
        table = open_tables(as_paths(path), settings, id_column, list(is_categorical))[0]
        table = table.where_known(settings.where)
        others = new.side.table.names if new.side.table else ()
        measures = named_columns(table, list(is_categorical))
        members = new.partners(side_of_table(table, id_column, measures, others))
    elif table is None or not all(map(table.has, is_categorical)):
        raise ValueError(
            f"The model was fitted with {', '.join(is_categorical)} removed. Give the table that "
            "holds them for the new subjects (--y)."
        )
    readers: dict[bool, Any] = {True: category_labels, False: finite_numbers}
    columns = {
        name: readers[kind](table, table.find(name)) for name, kind in is_categorical.items()
    }
    warn_of_erased_values(table, [table.find(name) for name in is_categorical])
    places = [rows[0] if rows else -1 for rows in members]
    found = pd.DataFrame(columns).reindex(places).reset_index(drop=True)
    if (lacking := found.isna().any(axis=1)).any():
        names = np.array(new.ids)[lacking]
        raise ValueError(
            f"{table.path} lacks {', '.join(found.columns[found.isna().any()])} for "
            f"{listed('subject', names)}. Fill that in, or leave them out."
        )
    numbers = found.select_dtypes("number")
    warn_of_codes(numbers.to_numpy(dtype=np.float64), list(numbers))
    return found, table


def _open(
    entry: Listed,
    features: Sequence[str] | None,
    levels: Mapping[str, Sequence[str]],
    n_sources: int,
) -> OpenSource:
    """Open one source, with the columns, levels and nodes that the model expects of it."""
    prefix = prefix_of(entry.record.name, n_sources)
    names = _features_of_source(features or (), prefix).values()
    wishes = replace(
        entry.wishes,
        wanted=None if features is None else set(map(name_key, names)),
        levels={name: levels[prefix + name] for name in names if prefix + name in levels},
    )
    settings = expecting_nodes_of(list(names), entry.settings)
    # New subjects' tables may hold only the rows that a condition once picked.
    return replace(entry, settings=settings, wishes=wishes, own_conditions=()).open()


def _features_of_source(features: Sequence[str], prefix: str) -> dict[int, str]:
    """The names that the model expects of the source with this `prefix`, by their place."""
    return {j: n.removeprefix(prefix) for j, n in enumerate(features) if n.startswith(prefix)}


def _order(features: Sequence[str], sources: Mapping[str, Predictors]) -> np.ndarray:
    """Where each of `features` is among the columns of all `sources`."""
    order, start = np.full(len(features), -1), 0
    for name, source in sources.items():
        prefix = prefix_of(name, len(sources))
        own = _features_of_source(features, prefix)
        order[list(own)] = start + _positions(list(own.values()), source.column_names, prefix)
        start += source.values.shape[1]
    if absent := [features[j] for j in np.flatnonzero(order < 0).tolist()]:
        raise ValueError(
            f"{len(absent)} of the model's predictors, such as {absent[:3]}, are in none of the "
            f"sources {list(sources)}. Name each source as for the fit: --x NAME=PATH."
        )
    return order


def _positions(features: Sequence[str], names: list[str], prefix: str) -> np.ndarray:
    """Where each of a source's `features` is among its column `names`."""
    place = {name_key(name): j for j, name in enumerate(names)}
    for name, j in list(place.items()):  # an edge is the same from either end
        place.setdefault(" -- ".join(name.split(" -- ")[::-1]), j)
    exact = {name: j for j, name in enumerate(names)}
    absent = [name for name in features if name_key(name) not in place]
    if absent and (places := _edge_positions(features, names)) is not None:
        return places
    if absent:
        raise ValueError(
            f"{len(absent)} of the model's {len(features)} predictors are not in the new data, "
            f"such as {[prefix + name for name in absent[:3]]}. The new data have {names[:3]}."
        )
    return np.array([exact.get(name, place[name_key(name)]) for name in features])


def _edge_positions(features: Sequence[str], names: list[str]) -> np.ndarray | None:
    """Where the model's edges are among `names`, which may spell their nodes in another way."""
    own = edges_in_names(names)
    wanted = own and edges_in_names(features, own.nodes, are_edges=True)
    if own is None or wanted is None or np.any((nodes := match_names(wanted.nodes, own.nodes)) < 0):
        return None
    places = np.full((len(own.nodes),) * 2, -1)
    places[own.second, own.first] = places[own.first, own.second] = np.arange(len(names))
    found = places[nodes[wanted.first], nodes[wanted.second]]
    return np.asarray(found) if np.all(found >= 0) else None
