"""Read many files once into a pack: in parallel, in batches, and resumably.

A pack is a folder that holds all subjects' predictors as one array. An embedding is a
transformation of each subject's predictors, such as a logarithm, which can be applied before they
are stored. Flaws are findings such as a brain region whose edges are all zero.
"""

import itertools
import os
import shutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
from joblib import Parallel, delayed

from pcovr_gpu.estimators import CountLog, Embedding, embed_rows
from pcovr_gpu.estimators.checks import rounding_of
from pcovr_gpu.exceptions import deferred_warnings, warn_user
from pcovr_gpu.io.batches import Batch, PackPlan, plan_pack
from pcovr_gpu.io.connectomes import Flaws, join_flaws
from pcovr_gpu.io.files import Source, float_type, with_quiet_nan
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.pack import (
    DECISIVE,
    EDGES,
    PACK_FILES,
    UNFINISHED,
    ColumnSums,
    PackContents,
    Rounding,
    StoredRows,
    checksum_of_rows,
    describe_pack,
    is_pack,
    judge_rounding,
    recognise_pack,
    round_batch,
)
from pcovr_gpu.io.predictors import Predictors, options_for_result
from pcovr_gpu.io.resuming import UnfinishedArray, digest_of, digest_of_files
from pcovr_gpu.io.writing import Destination, Outputs, open_destination, worker_processes
from pcovr_gpu.progress import progress_bar

_PACK_OUTPUTS = Outputs("a pack", PACK_FILES, recognise_pack, is_recorded=False)
_MATRIX_LOG_SETTINGS = ("shrinkage", "fisher_z", "edge_order")


@dataclass(frozen=True, eq=False)
class _Recipe:
    """What is done to every batch between its reading and its writing."""

    nodes: list[str] | None  # Each batch must have these nodes.
    embedding: Embedding | None
    rounds: bool  # It is True if the array's type is narrower than that of the files' values.


def write_pack(
    source: Source,
    folder: Path,
    reading: Mapping[str, Any],
    choose_embedding: Callable[[Predictors], Embedding | None],
    *,
    dtype: str | None = None,
    report_rounding: Callable[[Rounding], None] = lambda rounding: None,
    needs_edges: bool = False,
    check_options: Callable[[frozenset[str]], None] = lambda usable: None,
    inputs: Callable[[], Iterable[Path]] = tuple,
    n_processes: int = -1,
    overwrite: bool = False,
    progress: bool = False,
) -> tuple[int, int]:
    """Pack `source` into `folder`, and return the numbers of subjects and of columns.

    `choose_embedding` is given the first batch of subjects, and returns the embedding to apply.
    `check_options` is given the names of the reading options that can affect the source. With
    `needs_edges`, the columns of a table or an array are taken for edges, however few they are.
    `inputs` lists files that must not be replaced.

    A `dtype` that is narrower than the files' rounds the values. `report_rounding` is then given
    the rounding error. Values that the rounding would spoil are refused.
    """
    _check_source_and_folder(source, folder)
    with (
        open_destination(folder, _PACK_OUTPUTS, overwrite=overwrite, inputs=inputs) as destination,
        worker_processes(n_processes) as workers,
    ):
        options = ReadOptions(**reading)
        plan = plan_pack(source, options, workers, needs_edges=needs_edges)
        first_batch = plan.batches[0].read()
        check_options(plan.usable_options | options_for_result(first_batch, options))
        embedding = choose_embedding(first_batch)
        shape = plan.batches[-1].rows.stop, first_batch.values.shape[1]
        exact_type = np.dtype(float_type(first_batch.values))
        if embedding is not None:
            exact_type = np.promote_types(exact_type, np.float32)
        stored_type = np.dtype(dtype or exact_type)
        about_array = {
            "shape": shape,
            "dtype": stored_type.str,
            "reading": {name: reading[name] for name in DECISIVE if name in reading},
            "embedding": _settings_of(embedding),
        }
        # If any of these has changed, an interrupted run's batches are of no use.
        settings = [
            about_array,
            reading,
            first_batch.names,
            digest_of_files(plan.batches[0].files[:1]),
        ]
        array = UnfinishedArray(folder / UNFINISHED, digest_of(settings), about_array)
        nodes = None if first_batch.layout is None else first_batch.layout.nodes
        recipe = _Recipe(nodes, embedding, rounds=stored_type.itemsize < exact_type.itemsize)
        _write_remaining_batches(array, plan, recipe, workers, progress=progress)
        rounding = None
        if recipe.rounds:
            sums, noise = array.sums(), rounding_of(np.zeros(0, exact_type))
            assert sums is not None
            rounding = judge_rounding(sums, stored_type, first_batch.column_names, noise)
        flaws = cast("Flaws | None", plan.rows.flaws)
        # Each batch found the flaws of its own files, so they are joined.
        if first_batch.flaws is not None:
            flaws = join_flaws([array.flaws_of(batch) for batch in plan.batches])
        ids = [name or f"row {k + 1}" for k, name in enumerate(plan.likely_ids)]
        # Only the warnings are wanted here, so the result is not kept.
        replace(first_batch, flaws=flaws).with_flaws_reported(ids, "")
        contents = _pack_contents(replace(plan.rows, flaws=flaws), first_batch, reading, rounding)
        checksums = [(batch.rows.stop, array.checksum_of(batch)) for batch in plan.batches]
        describe_pack(destination.scratch, contents, about_array, checksums, plan.likely_ids)
        _commit(array, destination)
    if rounding is not None:
        report_rounding(rounding)
    return shape


def _check_source_and_folder(source: Source, folder: Path) -> None:
    """Raise if the source is a pack already, or if the new pack would lie inside it."""
    if is_pack(source):
        raise ValueError(f"{source} is a pack already. Give the subjects' own files.")
    if isinstance(source, str | Path) and folder.resolve().is_relative_to(Path(source).resolve()):
        raise ValueError(f"{folder} lies among the subjects' files. Choose another --out.")


def _settings_of(embedding: Embedding | None) -> dict[str, Any] | None:
    """Describe an embedding in the form that the pack stores."""
    if embedding is None:
        return None
    if isinstance(embedding, CountLog):
        return {"name": "log1p"}
    return {name: getattr(embedding, name) for name in _MATRIX_LOG_SETTINGS}


def _pack_contents(
    rows: StoredRows, first_batch: Predictors, reading: Mapping[str, Any], rounding: Rounding | None
) -> PackContents:
    """Gather what the pack stores besides its array. The first batch describes the columns."""
    has_own_names = first_batch.layout is not None and first_batch.names != first_batch.layout.names
    return PackContents(
        rows,
        first_batch.layout,
        first_batch.names if has_own_names else None,
        first_batch.notes,
        first_batch.diagonals,
        first_batch.has_node_order,
        # The node table is stored in the layout. Its path is left out, since a pack may be shared.
        {name: value for name, value in reading.items() if name != "node_labels"},
        rounding,
    )


def _write_remaining_batches(
    array: UnfinishedArray,
    plan: PackPlan,
    recipe: _Recipe,
    workers: Parallel,
    *,
    progress: bool,
) -> None:
    """Have the workers write every batch that the array still lacks."""
    remaining = array.remaining(plan.batches)
    # The files' sizes and times are hashed before the files are read. A resumed run then notices a
    # file that changed while it was being read.
    digests = [digest_of_files(batch.files) for batch in remaining]
    write = delayed(partial(_write_batch, array.path.resolve(), recipe))
    tasks = (write(batch, plan.likely_ids[batch.rows]) for batch in remaining)
    n_rows = plan.batches[-1].rows.stop
    n_done = n_rows - sum(batch.rows.stop - batch.rows.start for batch in remaining)
    with progress_bar("Packing", n_rows, show=progress, done=n_done) as advance:
        for written, batch, digest in zip(workers(tasks), remaining, digests, strict=True):
            checksum, flaws, sums, warnings = written
            for warning in warnings:
                warn_user(warning)
            array.add(batch, digest, checksum, flaws, sums)
            advance(batch.rows.stop - batch.rows.start)


def _write_batch(
    path: Path,
    recipe: _Recipe,
    batch: Batch,
    ids: Sequence[str | None],
) -> tuple[str, Flaws | None, ColumnSums | None, list[Warning]]:
    """In a worker, read one batch into its place in the array.

    Return its checksum, its flaws, the sums of any rounding errors, and its warnings.
    """
    warnings: list[Warning] = []
    row_numbers = range(batch.rows.start + 1, batch.rows.stop + 1)
    subjects = [name or f"row {k}" for name, k in itertools.zip_longest(ids, row_numbers)]
    with deferred_warnings(warnings):
        predictors = batch.read()
        if predictors.layout is not None and predictors.layout.nodes != recipe.nodes:
            raise ValueError(
                f"One of the files from {batch.files[0]} to {batch.files[-1]} names its nodes, but "
                "the first files do not. Pack files of one kind."
            )
        values = with_quiet_nan(predictors.values)
        if recipe.embedding is not None:
            values = embed_rows(recipe.embedding, values, subjects)
    mapped, sums = np.load(path, mmap_mode="r"), None
    if recipe.rounds:
        rounded = round_batch(values, mapped.dtype, subjects, predictors.column_names)
        values, sums = rounded, ColumnSums.of(values, rounded)
    values = np.ascontiguousarray(values, mapped.dtype)
    # A plain write raises an error on a full disk, whereas the memory map would crash the process.
    with path.open("r+b") as file:
        file.seek(mapped.offset + batch.rows.start * mapped.strides[0])
        file.write(values.data)
        file.flush()
        os.fsync(file.fileno())
    return checksum_of_rows(values), predictors.flaws, sums, warnings


def _commit(array: UnfinishedArray, destination: Destination) -> None:
    """Put the new pack in place of any earlier one, which stays whole until now."""
    array.path.replace(destination.scratch / EDGES)
    try:
        destination.commit()
    except BaseException:
        # The array is moved back, so that the next run need not read the files again.
        if not destination.is_committed:
            (destination.scratch / EDGES).replace(array.path)
        raise
    shutil.rmtree(array.folder)
