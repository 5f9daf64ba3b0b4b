"""Support for a Dask array as the predictors X.

The chunks of X stay on their workers, and only small arguments and results travel. A "pass" is one
computation over all the chunks. Dask schedules the tasks, adds up their results, and makes a lost
chunk again from its source.
"""

import math
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import array_api_compat
import numpy as np

from pcovr_gpu.exceptions import BackendUnavailableError

ChunkIndex = tuple[int, int]  # the row and the column of a chunk in the grid of chunks
Terms = dict[Any, Any]  # one chunk's results, which are added to other chunks' key by key

_RESULTS_PER_SUM = 4  # how many results one task of `_tree_sum` adds


def is_dask_array(value: object) -> bool:
    return array_api_compat.is_dask_array(value)


def without_mask(array: Any) -> Any:
    """Replace the masked cells of a Dask array by NaN, as is done for a masked NumPy array."""
    if not isinstance(array._meta, np.ma.MaskedArray):  # Dask's documented way to tell chunks' type
        return array
    if array.dtype.kind != "f":
        array = array.astype(np.result_type(array.dtype, np.float32))
    return array.map_blocks(np.ma.filled, np.nan, meta=np.zeros((0,) * array.ndim, array.dtype))


class Chunks:
    """A two-dimensional Dask array, with the means to run a function on each of its chunks.

    Unlike the array itself, it cannot be converted or sliced, so no step can load X whole by
    accident. Without a `client`, it uses the active Dask client, or else Dask's local scheduler.
    """

    ndim, device = 2, "cpu"  # results computed from the chunks arrive on the host

    def __init__(self, array: Any, client: Any = None) -> None:
        if any(map(math.isnan, array.shape)):
            raise ValueError(
                "The Dask array has chunks of unknown size. Call its compute_chunk_sizes() first."
            )
        array = without_mask(array)
        self.array, self.client = array, client or _current_client()
        self.shape, self.dtype = array.shape, array.dtype
        # For each axis, the index at which each chunk starts, followed by the length of the axis.
        self.starts = [np.cumsum([0, *sizes]) for sizes in array.chunks]
        self.is_read_often = False  # whether workers are to keep their chunks between passes
        self.may_upload = False  # whether workers may keep their chunks on their GPUs
        self.ran_on = "numpy", "cpu"  # the workers' backend and device in the latest pass
        self.warned_of: set[str] = set()  # what the user has been told about the workers' devices
        self._futures: dict[ChunkIndex, Any] = {}  # the chunks that the workers hold
        self._moved_to: Hashable = None  # the `destination` for which `hold` last moved them

    def will_be_read_often(self, budget: int | None) -> None:
        """Ask that each worker keep its chunks in memory between passes over X.

        A worker may keep its chunks on its device if an equal share of X takes at most half of
        `budget`, which is the bytes that one worker may use.
        """
        n_workers = 1 if self.client is None else max(1, len(self.client.nthreads()))
        self.is_read_often = True
        self.may_upload = budget is None or 2 * self.array.nbytes <= budget * n_workers

    def split(self, columns: Any) -> "Chunks":
        """Return some `columns` as new `Chunks`, and let the workers drop the whole array."""
        part = Chunks(self.array[:, columns], self.client)
        part.is_read_often, part.may_upload = self.is_read_often, self.may_upload
        part.warned_of = self.warned_of
        self._futures = {}
        return part

    def hold(self, move: Callable[[Any], Any], destination: Hashable) -> None:
        """Have the workers keep ``move(chunk)`` for each chunk, if X is to be read often.

        `destination` names where `move` puts a chunk, and None stands for anywhere. Chunks that
        are already held there are left alone.
        """
        is_in_place = bool(self._futures) and destination in (None, self._moved_to)
        if self.client is None or not self.is_read_often or is_in_place:
            return
        from distributed import wait

        moved = [_task(move, chunk) for chunk in self._current_chunks().values()]
        indices = list(self._delayed_chunks)
        # Every pass waits for the fullest worker, and Dask alone would fill them unevenly. So the
        # chunks are dealt out in turn.
        workers = list(self.client.nthreads()) or [None]
        held: dict[ChunkIndex, Any] = {}
        for k, worker in enumerate(workers):
            share = slice(k, None, len(workers))
            placement = {"workers": [worker], "allow_other_workers": True} if worker else {}
            futures = self.client.compute(moved[share], **placement)
            held |= dict(zip(indices[share], futures, strict=True))
        self._futures = {index: held[index] for index in indices}
        self._moved_to = destination
        with self.client.as_current():
            wait(list(self._futures.values()))

    def summed(
        self,
        function: Callable[..., "Opaque"],
        of_rows: Mapping[int, Any],
        of_columns: Mapping[int, Any],
        add: Callable[..., "Opaque"],
    ) -> Terms:
        """Sum ``function(chunk, of_rows[i], of_columns[j])`` over the chunks (i, j).

        Only chunks whose i and j are keys of the two mappings take part. Each worker first adds its
        own terms by `add`, so that only one result travels from each worker. `function` and `add`
        return their `Terms` in an `Opaque` wrapper, which decides how they travel.
        """
        import dask

        row_arguments = {
            i: _task_argument(value, is_shared=len(of_columns) > 1) for i, value in of_rows.items()
        }
        column_arguments = {
            j: _task_argument(value, is_shared=len(of_rows) > 1) for j, value in of_columns.items()
        }
        chunks = self._current_chunks()
        wanted = [(i, j) for i in of_rows for j in of_columns]
        worker_totals = []
        for worker, indices in self._assign_to_workers(wanted).items():
            placement = dask.annotate(workers=[worker], allow_other_workers=True)
            with placement if worker else nullcontext():
                terms = [
                    _task(function, chunks[i, j], row_arguments[i], column_arguments[j])
                    for i, j in indices
                ]
                worker_totals.append(_tree_sum(terms, add))
        total: Terms = add(*(each.value for each in self._compute(worker_totals))).value
        return total

    def each(self, function: Callable[[Any], Any]) -> list[Any]:
        """Apply `function` to every chunk, and return the results in the order of the chunks."""
        return self._compute([_task(function, chunk) for chunk in self._current_chunks().values()])

    def _current_chunks(self) -> dict[ChunkIndex, Any]:
        """Return the chunks that the workers hold, or else the tasks that make them."""
        return self._futures or self._delayed_chunks

    def _compute(self, tasks: list[Any]) -> list[Any]:
        """Run Dask `tasks` and return their results, with advice if workers keep dying."""
        import dask

        try:
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
                return list(dask.compute(*tasks, scheduler=self.client, optimize_graph=False))
        except Exception as error:
            if type(error).__name__ != "KilledWorker":  # `distributed` need not be installed
                raise
            raise BackendUnavailableError(
                "Workers keep dying on one chunk of X. Cut X into smaller chunks, or give the "
                "workers more memory."
            ) from error

    @cached_property
    def _delayed_chunks(self) -> dict[ChunkIndex, Any]:
        """The Dask task that makes each chunk, leaving out empty chunks."""
        grid = self.array.to_delayed()
        heights, widths = self.array.chunks
        return {
            (i, j): grid[i, j]
            for i, j in np.ndindex(grid.shape)
            if heights[i] > 0 and widths[j] > 0
        }

    def _assign_to_workers(self, indices: list[ChunkIndex]) -> dict[str | None, list[ChunkIndex]]:
        """Give each chunk to the least busy of the workers that hold it.

        The keys are the workers' addresses. Chunks that no worker holds yet are listed under None.
        """
        assigned: dict[str | None, list[ChunkIndex]] = defaultdict(list)
        holders_by_key = self.client.who_has(list(self._futures.values())) if self._futures else {}
        for index in indices:
            holders = holders_by_key.get(self._futures[index].key, ()) if holders_by_key else ()
            least_busy = min(
                holders, key=lambda worker: len(assigned.get(worker, ())), default=None
            )
            assigned[least_busy].append(index)
        return assigned

    def __array__(self, *arguments: Any, **options: Any) -> np.ndarray:
        raise TypeError("This step would load the Dask array whole. Pass X.compute() if it fits.")


def on_workers_of(client: Any) -> AbstractContextManager[Any]:
    """Return a context manager in which `client`, unless it is None, computes all Dask arrays."""
    import dask

    return nullcontext() if client is None else dask.config.set(scheduler=client)


def _current_client() -> Any:
    """Return the active client of a Dask cluster, or None if there is none."""
    try:
        from distributed import get_client

        return get_client()
    except (ImportError, ValueError):
        return None


class Opaque:
    """A wrapper that hides a value from Dask, which would search a tuple or a dict for tasks.

    A task that is given such a wrapper gets the `value` inside it.
    """

    def __init__(self, value: Any) -> None:
        self.value = value


def _task_argument(value: Any, *, is_shared: bool) -> Any:
    """Wrap `value` as an argument for `_task`.

    A value that several chunks share becomes a task of its own. Dask then sends it once to each
    worker, however many chunks need it there.
    """
    import dask

    wrapped = Opaque(value)
    return dask.delayed(wrapped, name=f"thin-{uuid.uuid4().hex}") if is_shared else wrapped


def _call_unwrapped(function: Opaque, *arguments: Any) -> Any:
    """Call `function` on a worker, after taking it and its arguments out of their wrappers."""
    return function.value(*(a.value if isinstance(a, Opaque) else a for a in arguments))


def _task(function: Callable[..., Any], *arguments: Any) -> Any:
    """Make a Dask task that calls `function`.

    The task is named after the function, since Dask learns how long tasks of each name take.
    """
    import dask

    name = getattr(function, "func", function).__name__.strip("_")
    key = f"{name}-{uuid.uuid4().hex}"
    return dask.delayed(_call_unwrapped, name=name)(Opaque(function), *arguments, dask_key_name=key)


def _tree_sum(terms: list[Any], add: Callable[..., Opaque]) -> Any:
    """Make a task that adds the results of the tasks `terms`, a few at a time."""
    while len(terms) > 1:
        terms = [
            _task(add, *terms[k : k + _RESULTS_PER_SUM])
            for k in range(0, len(terms), _RESULTS_PER_SUM)
        ]
    return terms[0]
