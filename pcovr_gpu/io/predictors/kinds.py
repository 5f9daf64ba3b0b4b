"""One source of predictors, whatever form it has: first who is in it, and then their values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pcovr_gpu.estimators.checks import edges_in_names, nodes_of_edges
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.connectomes import (
    Connectomes,
    SubjectFile,
    averaged,
    from_array,
    from_files,
    from_table,
    is_one_subjects_layout,
    list_in_table,
    read_whole_file,
    without_codes,
)
from pcovr_gpu.io.edges import EdgeLayout
from pcovr_gpu.io.files import ARRAY_SUFFIXES, Source, collect, float_type, list_files, single_file
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.pack import Pack, is_pack, open_pack
from pcovr_gpu.io.subjects import (
    Place,
    Side,
    choose_measures,
    named_columns,
    side_of_array,
    side_of_files,
    side_of_table,
)
from pcovr_gpu.io.tables import NoColumnError, Table, is_number, name_key, open_table

_LEAST_UNNAMED_EDGES = 190  # 20 nodes: fewer columns than that may well be items
_LEAST_NAMED_EDGES = 6
_LARGEST_EDGE = 4  # as Fisher z; a larger code would have stopped the embedding


@dataclass(frozen=True, eq=False)
class Predictors:
    description: str
    values: np.ndarray  # (N, P)
    names: list[str] | None
    layout: EdgeLayout | None = None
    notes: Sequence[str] = ()
    diagonals: np.ndarray | None = None
    pack: Pack | None = None

    @property
    def column_names(self) -> list[str]:
        return self.names or [f"column {j + 1}" for j in range(self.values.shape[1])]

    def of(self, members: Sequence[list[int]]) -> "Predictors":
        """A row for each list of rows."""
        are_runs = any(len(rows) > 1 for rows in members)
        pack = self.pack and self.pack.take(None if are_runs else np.concatenate(members))
        if are_runs and pack and pack.embedding:
            raise ValueError(
                "Runs are averaged before the logarithm, so give --average-runs when "
                f"{pack.folder} is packed."
            )
        values = (
            averaged(self.values, members) if pack is None or pack.rows is None else pack.open()
        )
        description = self.description + "; each subject's runs averaged" * are_runs
        return replace(self, description=description, values=values, pack=pack)


@dataclass(frozen=True, eq=False)
class OpenSource:
    """`read` takes each subject's rows, and the columns that have another role."""

    side: Side
    read: Callable[[Sequence[list[int]], set[int]], Predictors]


@dataclass(frozen=True)
class Wishes:
    """What the user, or a stored model, says about a source."""

    patterns: Sequence[str] | None = None
    id_column: str | None = None  # used if the source has it
    x_id_column: str | None = None  # which it must have
    other_names: Sequence[str] = ()  # the columns of the subjects' table
    wanted: set[str] | None = None  # the keys of the only names that matter
    may_be_plain: bool = False  # whether options for connectomes may be meant for another source
    stated: frozenset[str] = frozenset()  # the names of the reading options that were given
    tables: list[Table] = field(default_factory=list)  # that share `patterns`, as they are opened


def open_source(
    source: Source, options: ReadOptions, wishes: Wishes, exclude: Sequence[Path] = ()
) -> OpenSource:
    if is_pack(source):
        return _open_pack(Path(source), options, wishes)  # type: ignore[arg-type]
    path = single_file(source)
    if path is None:
        files = list_files(source, exclude)
        return OpenSource(
            side_of_files(files), lambda members, _: _from_files(files, members, options)
        )
    is_array = path.suffix.lower() in ARRAY_SUFFIXES or is_one_subjects_layout(path)
    if wishes.may_be_plain and not is_array:
        options = replace(options, timeseries=False, connectivity="correlation")
    if options.timeseries or is_array:
        file, beside = read_whole_file(path, options)
        try:
            found, ids = _from_array(file, options)
        except ValueError as error:
            if not wishes.may_be_plain or file.values.ndim != 2 or np.ptp(file.values.shape) == 0:
                raise
            values, ids = _without_codes(file.values, options), None
            found = Predictors(path.name, values, None, notes=[_as_plain(path, error)])
        known = {name_key(key.rpartition(".")[2]) for key in beside}
        name = wishes.x_id_column or (
            wishes.id_column if name_key(wishes.id_column or "") in known else None
        )
        if ids:
            return OpenSource(side_of_files([path]), lambda members, _: found.of(members))
        side = side_of_array(str(path), len(found.values), beside, name)
        return OpenSource(side, lambda members, _: found.of(members))
    table = open_table(path, replace(options, skip_rows=None))
    if wishes.patterns is None and (matrix := _as_one_matrix(table, options)) is not None:
        return OpenSource(side_of_files([path]), lambda *_: _from_connectomes(path.name, matrix))
    table = table.where({k: v for k, v in (options.where or {}).items() if table.has(k)})
    return open_columns(table, options, wishes)


def _open_pack(folder: Path, options: ReadOptions, wishes: Wishes) -> OpenSource:
    pack, stored = open_pack(folder, options, wishes.stated)
    kind = "matrix logarithms" if pack.embedding else "edges"
    found = replace(
        _from_connectomes(f"the pack {folder.resolve().name}, of {kind}", stored), pack=pack
    )
    declared = ReadOptions(missing=pack.reading.get("missing", ())).codes
    could_be_edges = [
        c for c in options.codes if is_number(c) and abs(float(c.replace(",", "."))) < _LARGEST_EDGE
    ]
    if pack.embedding and (codes := sorted(set(could_be_edges) - set(declared))):
        warn_user(
            f"{folder} holds matrix logarithms, so an edge of {codes[0]} was used as a number. If "
            "it means missing in the matrices too, give --missing when they are packed."
        )
    if not pack.embedding and not set(options.codes) <= set(declared):
        values = _without_codes(found.values, options)
        found = (
            found if values is found.values else replace(found, values=values, pack=pack.take(None))
        )
    places = [Place("the pack's IDs", stored.ids, True)] if stored.ids else []
    return OpenSource(Side(str(folder), len(found.values), places), lambda rows, _: found.of(rows))


def open_columns(table: Table, options: ReadOptions, wishes: Wishes) -> OpenSource:
    patterns = wishes.patterns
    if wishes.wanted and table.has_header:
        found = [name for name in table.names if name_key(name) in wishes.wanted]
        # Edges may be there under other names, and then all the columns are needed to tell.
        is_partial = len(found) < len(wishes.wanted) and _are_edges(wishes.wanted, options)
        patterns = None if is_partial or not found else found
    name = wishes.x_id_column or (wishes.id_column if table.has(wishes.id_column or "\0") else None)
    side = side_of_table(table, name, named_columns(table, patterns), wishes.other_names)
    picked_by = named_columns(table, list(options.where or ()))

    def read(members: Sequence[list[int]], taken: set[int]) -> Predictors:
        own = patterns and _for_table(patterns, table, wishes.tables)
        columns = choose_measures(table, own, taken | picked_by, "predictors")
        values = np.array([table.numbers(j) for j in columns]).T.copy()
        names, notes = [table.names[j] for j in columns] if table.has_header else None, []
        if names is None or options.expects_edges:
            try:
                file = SubjectFile(str(table.path), values, names)
                return _from_array(file, options)[0].of(members)
            except ValueError as error:
                if names is None or not wishes.may_be_plain or edges_in_names(names) is not None:
                    raise
                notes = [_as_plain(table.path, error)] * bool(nodes_of_edges(len(names)))
        found = _named_columns(table.path.name, values, names, options)
        return replace(found, notes=notes).of(members)

    wishes.tables.append(table)
    return OpenSource(side, read)


def _as_plain(path: Path, error: ValueError) -> str:
    return f"{path.name} was taken as plain predictors, since it holds no such connectomes: {error}"


def _for_table(patterns: Sequence[str], table: Table, tables: list[Table]) -> Sequence[str]:
    """Without the items that only other `tables` have, unless that leaves nothing to choose."""

    def is_in(own: Table, item: str) -> bool:
        try:
            own.select([item], starts_with_all=True)
        except NoColumnError:
            return False
        return True

    if len(tables) < 2:
        return patterns
    own = [p for p in patterns if is_in(table, p) or not any(is_in(t, p) for t in tables)]
    if all(map(table.header.is_exclusion, own)):
        return ["*", *own] if all(p.startswith("!") for p in patterns) else patterns
    return own


def _are_edges(names: set[str], options: ReadOptions) -> bool:
    return options.expects_edges or edges_in_names(sorted(names)) is not None


def _named_columns(
    title: str, values: np.ndarray, names: list[str], options: ReadOptions
) -> Predictors:
    """The columns keep their names and their order, also where they turn out to be edges."""
    may_be_edges = len(names) >= _LEAST_NAMED_EDGES and options.match_nodes == "name"
    edges = edges_in_names(names) if may_be_edges and nodes_of_edges(len(names)) else None
    if edges is None or not edges.is_triangle:
        return Predictors(title, values, names)
    first, second = np.sort([edges.first, edges.second], axis=0)
    layout = replace(EdgeLayout.of(edges.nodes), first=first, second=second)
    title += f", whose columns are named as edges; {len(edges.nodes)} nodes"
    return Predictors(title, values, names, layout)


def columns_of(place: Place | None) -> set[int]:
    return set() if place is None or place.column is None else {place.column}


def _from_files(
    files: list[Path], members: Sequence[list[int]], options: ReadOptions
) -> Predictors:
    """Only the files of these subjects are opened, so a stray one may hold anything."""
    used = [files[i] for rows in members for i in rows]
    places = iter(range(len(used)))
    kind = f"time series, as Fisher-z {options.connectivity}" if options.timeseries else "matrices"
    found = _from_connectomes(f"{len(used)} files of {kind}", from_files(used, options))
    return found.of([[next(places) for _ in rows] for rows in members])


def _as_one_list(table: Table, options: ReadOptions) -> Connectomes | None:
    if options.nodes == 3 or (edges := list_in_table(table, options)) is None:
        return None
    file = SubjectFile(str(table.path), np.zeros(0), edge_list=edges)
    return from_array(file, options, assume_edges=False)


def _as_one_matrix(table: Table, options: ReadOptions) -> Connectomes | None:
    width = len(table.names)
    if options.expects_edges and width <= 4 and (found := _as_one_list(table, options)):
        return found
    if len(table) not in (width, width - 1) or any(map(table.is_text, range(1, width))):
        return None
    file = from_table(table, options)
    square = file.values.shape[0] == file.values.shape[1] > 2
    found = from_array(file, options, assume_edges=False) if square else None
    return found if found is not None and len(found.edges) == 1 else None


def _from_array(file: SubjectFile, options: ReadOptions) -> tuple[Predictors, list[str] | None]:
    """With the file's own name as an ID, if it is one subject's."""
    told = options.expects_edges
    assume_edges = told or (file.values.shape[-1] >= _LEAST_UNNAMED_EDGES and file.values.ndim > 1)
    found = from_array(file, options, assume_edges=assume_edges)
    name = Path(file.name).name
    if found is None:
        if told:
            names, advice = file.column_labels, "If some are no edges, choose (--predictors)"
            ends = (
                f" Its columns run from {names[0]!r} to {names[-1]!r}. {advice}." if names else ""
            )
            raise ValueError(
                f"{file.name} has shape {file.values.shape}, which fits no number of nodes.{ends}"
            )
        values = _without_codes(file.values.reshape(len(file.values), -1), options)
        return Predictors(name, values, None), None
    if found.edges is file.values:
        name += f", whose columns were taken as edges in {options.edge_order} order"
        found = replace(found, edges=_without_codes(found.edges, options))
    return _from_connectomes(name, found), found.ids


def _without_codes(values: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Row by row, and only if a code is there, since `values` may be larger than memory."""
    if not options.codes or all(
        np.array_equal(without_codes(r, options), r, equal_nan=True) for r in values
    ):
        return values
    return collect(
        (without_codes(row, options) for row in values), values.shape, float_type(values)
    )


def _from_connectomes(description: str, found: Connectomes) -> Predictors:
    description += f"; {len(found.layout.nodes)} nodes"
    return Predictors(
        description, found.edges, found.layout.names, found.layout, found.notes, found.diagonals
    )
