"""Divide a source into the batches of a pack, and gather the IDs of its rows.

A source is one set of predictors, such as a folder of connectomes. A pack is a folder that holds a
source's values as one array, which opens faster than the source's files. A `Side` describes the
rows of a source, and its places are the columns, vectors or file names that may hold IDs.
"""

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
    SourceRequest,
    columns_of,
    from_connectomes,
    open_source,
    predictor_columns,
    read_columns,
)
from pcovr_gpu.io.subjects import (
    Side,
    by_session_if_needed,
    own_subjects,
    side_of_array,
    warn_of_averaged_sessions,
    with_sessions,
)
from pcovr_gpu.io.tables import Table, require_coded_columns
from pcovr_gpu.solver import slices

_SUBJECTS_IN_A_BATCH = 32  # A batch is small, so that it fits in memory and is quick to redo.
# This bounds the memory of the first pass over the files, which finds the study's nodes.
_FILES_SURVEYED_AT_ONCE = 4 * _SUBJECTS_IN_A_BATCH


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
    likely_ids: Sequence[str | None]  # This has each row's likeliest ID, or it is empty.
    usable_options: frozenset[str]  # These reading options can have an effect on the source.


def plan_pack(
    source: Source, options: ReadOptions, workers: Parallel, *, needs_edges: bool
) -> PackPlan:
    """Open a source, and plan the batches of subjects in which it will be written to a pack.

    The source is opened just as an analysis opens it, so that the two cannot differ.
    """
    opened, path = open_source(source, options, SourceRequest()), single_file(source)
    table = opened.side.table
    require_coded_columns(options, [] if table is None else [table])
    if path is None:
        return _plan_of_files(opened, options, workers)
    predictors, rows = _read_one_file(opened, options)
    if needs_edges and predictors.layout is None:
        options = replace(options, nodes=_count_nodes(predictors, path))
        with deferred_warnings([]):  # The first reading has already shown the warnings.
            predictors, rows = _read_one_file(
                open_source(source, options, SourceRequest()), options
            )
    if table is not None and not (needs_edges or options.expects_edges):
        predictors = replace(
            predictors, layout=None, notes=()
        )  # Each analysis decides anew whether the table's columns are edges.
    if predictors.layout is not None:
        rows = replace(rows, flaws=predictors.flaws)
    batches = []
    for part in slices(len(predictors.values), _SUBJECTS_IN_A_BATCH):
        # The values are in memory already, so a batch's `read` only returns a shallow copy.
        batch_predictors = replace(predictors, values=predictors.values[part], flaws=None)
        batches.append(Batch(part, partial(replace, batch_predictors), [path]))
    id_place = opened.side.usual
    usable_options = opened.usable_options - {"where", "x_id_column", "id_column"}
    return PackPlan(batches, rows, id_place.labels if id_place else (), usable_options)


def _count_nodes(plain: Predictors, path: Path) -> int:
    """Return the number of nodes that have as many edges as `plain` has columns, or raise."""
    n_nodes = nodes_of_edges(plain.values.shape[1])
    if not n_nodes:
        raise ValueError(
            f"{path} has {plain.values.shape[1]} columns of numbers, which are the edges of no "
            "number of nodes. Pack it without --embedding, and give that option to the analysis, "
            "where --predictors can choose the edges."
        )
    return n_nodes


def _read_one_file(opened: OpenSource, options: ReadOptions) -> tuple[Predictors, StoredRows]:
    """Read all rows of a source that is a single file, and whatever could identify them."""
    side = opened.side
    if side.table is not None:
        return _read_table(side, side.table, options)
    predictors = opened.read([[i] for i in range(side.n_rows)], set())
    if side.files:  # The file is one subject's, and its name is the ID.
        return predictors, StoredRows(ids=list(map(str, side.places[0].labels)))
    could_be_ids = {
        name: as_texts(vector)
        for name, vector in side.vectors.items()
        if side_of_array(side.title, side.n_rows, {name: vector}, None).places
    }
    return predictors, StoredRows(vectors=could_be_ids)


def _read_table(side: Side, table: Table, options: ReadOptions) -> tuple[Predictors, StoredRows]:
    """Read a table's numeric columns for the array, and store the rest of the table."""
    columns = predictor_columns(table, options, SourceRequest(), columns_of(side.usual))
    # Ordered factors are stored as text, so that each analysis ranks them itself.
    columns = [j for j in columns if table.ranked_levels(j) is None]
    if not columns:
        raise ValueError(f"{table.path} has no column of numbers, so a pack would save nothing.")
    may_hold_ids = {j for place in side.places for j in columns_of(place)}
    stored = StoredTable.of(table, columns, may_hold_ids)
    if not options.expects_edges:
        # Many columns without a header could be taken for edges, although some may hold IDs.
        # Claiming that the table has a header prevents that.
        with_header = replace(table, has_header=True)
        return read_columns(with_header, columns, options, SourceRequest()), StoredRows(
            table=stored
        )
    try:
        return read_columns(table, columns, options, SourceRequest()), StoredRows(table=stored)
    except ValueError as error:
        raise ValueError(
            f"{error} A pack takes all columns of numbers. If some are no edges, pack the table "
            "without --nodes and --node-labels, and give those options to the analysis."
        ) from error


def _plan_of_files(opened: OpenSource, options: ReadOptions, workers: Parallel) -> PackPlan:
    """Plan a pack of many files, after a first pass that finds the nodes of the whole study."""
    files = list(opened.side.files)

    def group_files(by_session: bool) -> tuple[Side, list[list[int]]]:
        side = with_sessions(opened.side, None) if by_session else opened.side
        return side, own_subjects(side, side.usual, average_runs=options.average_runs)

    side, rows_by_subject = by_session_if_needed(group_files, is_asked=False)
    warn_of_mixed_files(files)
    warn_of_averaged_sessions(side, rows_by_subject, "To keep them apart, pack each by itself.")
    n_nodes, listed_nodes = survey(_read_subjects(files, options, workers), options)
    read = partial(_read_files, files[0], replace(options, nodes=n_nodes), listed_nodes)
    batches = []
    for part in slices(len(rows_by_subject), _SUBJECTS_IN_A_BATCH):
        runs = [[files[i] for i in rows] for rows in rows_by_subject[part]]
        batches.append(
            Batch(
                part,
                partial(read, runs),
                [file for subject_files in runs for file in subject_files],
            )
        )
    names = side.places[0].labels if side.sessions is None else side.row_names(side.usual)
    ids = [str(names[rows[0]]) for rows in rows_by_subject]
    n_runs = list(map(len, rows_by_subject)) if options.average_runs else None
    return PackPlan(batches, StoredRows(ids, n_runs), ids, opened.usable_options)


def _read_subjects(
    files: list[Path], options: ReadOptions, workers: Parallel
) -> Iterator[SubjectFile]:
    """Yield each file's content, with only a limited number in memory at once.

    The first file is read by itself, since the caller often needs no other.
    """
    yield read_subject(files[0], options)
    for part in slices(len(files) - 1, _FILES_SURVEYED_AT_ONCE):
        yield from list(workers(delayed(_read_quietly)(file, options) for file in files[1:][part]))


def _read_quietly(file: Path, options: ReadOptions) -> SubjectFile:
    """Read one subject's file without showing its warnings."""
    with deferred_warnings([]):  # The warnings are shown later, when the file's batch is read.
        return read_subject(file, options)


def _read_files(
    first_file: Path, options: ReadOptions, listed_nodes: list[str] | None, runs: list[list[Path]]
) -> Predictors:
    """Read one batch. Each subject's row is the average of the subject's files in `runs`.

    The study's first file is read too, so that every batch has the nodes in the same order. Its row
    is then dropped.
    """
    files = [first_file, *(file for subject_files in runs for file in subject_files)]
    connectomes = stack_edges(
        lambda: (read_subject(file, options) for file in files),
        len(files),
        ids=None,
        options=options,
        listed=listed_nodes,
    )
    connectomes = replace(connectomes, edges=connectomes.edges[1:])
    if isinstance(connectomes, SeriesConnectomes):
        connectomes = replace(connectomes, volumes=connectomes.volumes[1:])
    positions = iter(range(len(connectomes.edges)))
    return from_connectomes("", connectomes).of_subjects(
        [[next(positions) for _ in subject_files] for subject_files in runs]
    )
