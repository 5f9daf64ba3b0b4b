"""Run a job's tasks on a Dask cluster, and give the results back in order.

The job, which holds the data, is sent once. Its tasks are then submitted in batches of
consecutive numbers, each of which runs on one worker.
"""

import copy
import logging
import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from pcovr_gpu.estimators.checks import already_screened
from pcovr_gpu.exceptions import BackendUnavailableError, deferred_warnings
from pcovr_gpu.solver import slices

logger = logging.getLogger("pcovr_gpu")

TaskOutput = tuple[Any, list[Warning]]  # a task's result, and the warnings that it raised

# This many batches are submitted ahead for each worker thread. The limit also bounds the results
# that wait in memory for an earlier one.
_BATCHES_PER_THREAD = 4
_MAX_RESENDS = 3  # how often lost data are sent again while no task finishes


class _DataLostError(Exception):
    """The worker that was to hold the job died, and Dask cannot recompute data that were sent."""


def run_on_cluster(client: Any, job: Any, start: int) -> Iterator[TaskOutput]:
    """Yield the outputs of a job's tasks from number `start` on, even if workers die."""
    from distributed import KilledWorker

    n_losses = 0
    while start < job.n_tasks:
        try:
            for output in _send_and_run(client, job, start):
                start += 1
                n_losses = 0
                yield output
        except (CancelledError, KilledWorker, _DataLostError) as error:
            n_losses += 1
            if n_losses > _MAX_RESENDS or client.status != "running":
                raise BackendUnavailableError(
                    "The cluster keeps losing its workers, or has closed. Check their memory and "
                    "time limits; with checkpoint=, the run resumes where it stopped."
                ) from error
            logger.warning("The workers that held the data are gone; sending the data again")


def _send_and_run(client: Any, job: Any, start: int) -> Iterator[TaskOutput]:
    """Send the job to the cluster once, and yield its outputs until they end or it is lost."""
    # A trivial task makes an adaptive cluster start its first worker.
    client.submit(int, pure=False).result()
    try:
        [remote_job] = client.scatter([job], hash=False)
    except (OSError, KeyError) as error:  # The receiving worker died during or before the transfer.
        raise _DataLostError from error
    batches = deque(_task_batches(job, start, _n_threads(client)))
    futures = deque[Any]()
    try:
        while futures or batches:
            max_futures = _BATCHES_PER_THREAD * _n_threads(client)
            while batches and len(futures) < max_futures:
                batch = batches.popleft()
                futures.append(
                    client.submit(_run_batch, remote_job, batch, pure=False, priority=-batch.start)
                )
            outputs = futures[0].result()
            futures.popleft()
            yield from outputs
    finally:
        if client.status == "running":
            client.cancel([*futures, remote_job])


def _n_threads(client: Any) -> int:
    return max(1, sum(client.nthreads().values()))


def _task_batches(job: Any, start: int, n_threads: int) -> Iterator[range]:
    """Cut the task numbers from `start` on into batches, each for one worker.

    Each run of `job.n_alike` consecutive tasks shares a factorisation of X. It forms one batch,
    unless that would leave workers idle.
    """
    first_tasks = range(start - start % job.n_alike, job.n_tasks, job.n_alike)
    n_pieces = max(1, n_threads // len(first_tasks))
    for first in first_tasks:
        sharing_tasks = range(max(first, start), first + job.n_alike)
        batch_size = math.ceil(len(sharing_tasks) / n_pieces)
        for piece in slices(len(sharing_tasks), batch_size):
            yield sharing_tasks[piece]


def _run_batch(job: Any, indices: range) -> list[TaskOutput]:
    # What a job caches between tasks is freed with this copy, and no other thread shares it.
    job_copy = copy.copy(job)
    return [output for k in indices for output in run_tasks(job_copy, range(k, k + 1))]


def run_tasks(job: Any, indices: range) -> list[TaskOutput]:
    """Run some tasks together without checking their data again, and collect their warnings."""
    warnings: list[Warning] = []
    with already_screened(), deferred_warnings(warnings):
        return [(result, warnings) for result in job.run_together(indices)]
