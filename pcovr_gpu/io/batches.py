"""Divide a source into the batches of a pack, and gather what tells who its rows are."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from joblib import Parallel, delayed

from pcovr_gpu.estimators.checks import nodes_of_edges
from pcovr_gpu.exceptions import deferred_warnings
from pcovr_gpu.io.connectomes import (
    SeriesConnectomes,
    SubjectFile,
    read_subject,
    stack_edges,
    survey,
)
from pcovr_gpu.io.files import Source, as_texts, single_file, warn_of_mixed_files
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.pack import StoredRows, StoredTable
from pcovr_gpu.io.predictors import (
    OpenSource,
    Predictors,
    Wishes,
    columns_of,
    from_connectomes,
    open_source,
    predictor_columns,
    read_columns,
)
from pcovr_gpu.io.subjects import Side, own_subjects, side_of_array
from pcovr_gpu.io.tables import Table, require_coded_columns
from pcovr_gpu.solver import slices

_SUBJECTS_IN_A_BATCH = 32


@dataclass(frozen=True, eq=False)
class Batch:
    """Some rows of a pack, which one worker reads and writes."""

    rows: slice
    read: Callable[[], Predictors]
    files: Sequence[Path]


@dataclass(frozen=True, eq=False)
class PackPlan:
    """All batches of a pack, and what it will store about its rows."""

    batches: list[Batch]
    rows: StoredRows
    usual_ids: Sequence[str | None]  # The likeliest ID of each row, or none at all.
    usable_options: frozenset[str]


def plan_pack(
    source: Source, options: ReadOptions, workers: Parallel, *, needs_edges: bool
) -> PackPlan:
    """Open a source, and plan the batches of subjects in which it will be written to a pack.

    The source is opened just as an analysis opens it, so that the two cannot differ.
    """
    opened, path = open_source(source, options, Wishes()), single_file(source)
    table = opened.side.table
    require_coded_columns(options, [] if table is None else [table])
    if path is None:
        return _plan_of_files(opened, options, workers)
    whole, rows = _read_one_file(opened, options)
    if needs_edges and whole.layout is None:
        options = replace(options, nodes=_count_nodes(whole, path))
        with deferred_warnings([]):  # They were given at the first reading.
            whole, rows = _read_one_file(open_source(source, options, Wishes()), options)
    if table is not None and not (needs_edges or options.expects_edges):
        whole = replace(whole, layout=None, notes=())  # Each analysis chooses its columns anew.
    if whole.layout is not None:
        rows = replace(rows, flaws=whole.flaws)
    batches = [
        Batch(part, partial(replace, replace(whole, values=whole.values[part], flaws=None)), [path])
        for part in slices(len(whole.values), _SUBJECTS_IN_A_BATCH)
    ]
    usual = opened.side.usual
    usable = opened.usable_options - {"where", "x_id_column", "id_column"}
    return PackPlan(batches, rows, usual.labels if usual else (), usable)


def _count_nodes(plain: Predictors, path: Path) -> int:
    n_nodes = nodes_of_edges(plain.values.shape[1])
    if not n_nodes:
        raise ValueError(
            f"{path} has {plain.values.shape[1]} columns of numbers, which are the edges of no "
            "number of nodes. Pack it without --embedding, and give that option to the analysis, "
            "where --predictors can choose the edges."
        )
    return n_nodes


def _read_one_file(opened: OpenSource, options: ReadOptions) -> tuple[Predictors, StoredRows]:
    side = opened.side
    if side.table is not None:
        return _read_table(side, side.table, options)
    whole = opened.read([[i] for i in range(side.n_rows)], set())
    if side.files:  # The file is one subject's, and its name is the ID.
        return whole, StoredRows(ids=list(map(str, side.places[0].labels)))
    could_be_ids = {
        name: as_texts(vector)
        for name, vector in side.vectors.items()
        if side_of_array(side.title, side.n_rows, {name: vector}, None).places
    }
    return whole, StoredRows(vectors=could_be_ids)


def _read_table(side: Side, table: Table, options: ReadOptions) -> tuple[Predictors, StoredRows]:
    columns = predictor_columns(table, options, Wishes(), columns_of(side.usual))
    columns = [j for j in columns if table.ranked_levels(j) is None]  # Those stay as text.
    if not columns:
        raise ValueError(f"{table.path} has no column of numbers, so a pack would save nothing.")
    may_hold_ids = {j for place in side.places for j in columns_of(place)}
    stored = StoredTable.of(table, columns, may_hold_ids)
    if not options.expects_edges:
        # Even a table without a header keeps its columns, which may still hold IDs.
        return read_columns(
            replace(table, has_header=True), columns, options, Wishes()
        ), StoredRows(table=stored)
    try:
        return read_columns(table, columns, options, Wishes()), StoredRows(table=stored)
    except ValueError as error:
        raise ValueError(
            f"{error} A pack takes all columns of numbers. If some are no edges, pack the table "
            "without --nodes and --node-labels, and give those options to the analysis."
        ) from error


def _plan_of_files(opened: OpenSource, options: ReadOptions, workers: Parallel) -> PackPlan:
    side, files = opened.side, list(opened.side.files)
    members = own_subjects(side, side.usual, average_runs=options.average_runs)
    warn_of_mixed_files(files)
    n_nodes, listed_nodes = survey(_subjects(files, options, workers), options)
    read = partial(_read_files, files[0], replace(options, nodes=n_nodes), listed_nodes)
    batches = []
    for part in slices(len(members), _SUBJECTS_IN_A_BATCH):
        runs = [[files[i] for i in rows] for rows in members[part]]
        batches.append(Batch(part, partial(read, runs), [file for own in runs for file in own]))
    ids = [str(side.places[0].labels[rows[0]]) for rows in members]
    n_runs = list(map(len, members)) if options.average_runs else None
    return PackPlan(batches, StoredRows(ids, n_runs), ids, opened.usable_options)


def _subjects(files: list[Path], options: ReadOptions, workers: Parallel) -> Iterator[SubjectFile]:
    """Each file's content. The first is often all that is asked for, and few are held at once."""
    yield read_subject(files[0], options)
    for part in slices(len(files) - 1, 4 * _SUBJECTS_IN_A_BATCH):
        yield from list(workers(delayed(_read_quietly)(file, options) for file in files[1:][part]))


def _read_quietly(file: Path, options: ReadOptions) -> SubjectFile:
    with deferred_warnings([]):  # They come again with the file's batch.
        return read_subject(file, options)


def _read_files(
    first: Path, options: ReadOptions, listed_nodes: list[str] | None, runs: list[list[Path]]
) -> Predictors:
    """A row for each subject's `runs`. The study's `first` file sets the order of the nodes."""
    files = [first, *(file for own in runs for file in own)]
    found = stack_edges(
        lambda: (read_subject(file, options) for file in files),
        len(files),
        None,
        options,
        None,
        listed_nodes,
    )
    found = replace(found, edges=found.edges[1:])
    if isinstance(found, SeriesConnectomes):
        found = replace(found, volumes=found.volumes[1:])
    positions = iter(range(len(found.edges)))
    return from_connectomes("", found).of([[next(positions) for _ in own] for own in runs])
