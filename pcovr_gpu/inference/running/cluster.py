"""Run a job's tasks on a Dask cluster, and give the results back in order."""

import logging
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from pcovr_gpu.estimators.checks import already_screened

logger = logging.getLogger("pcovr_gpu")

_TASKS_AHEAD = 4  # for each thread; it also bounds the results that wait in memory
_MOST_LOSSES = 3  # of the data, with no task finished in between


def results_from_cluster(client: Any, job: Any, start: int) -> Iterator[Any]:
    """The results of tasks `start`, `start` + 1, ... of `job`."""
    losses = 0
    while start < job.n_tasks:
        try:
            for result in _results_while_data_live(client, job, start):
                start, losses = start + 1, 0
                yield result
        except CancelledError as error:  # Dask cannot recompute data that were sent to it
            losses += 1
            if losses > _MOST_LOSSES or client.status != "running":
                raise RuntimeError(
                    "The cluster keeps losing its workers, or has closed. Check their memory and "
                    "time limits; with checkpoint=, the run resumes where it stopped."
                ) from error
            logger.warning("The workers that held the data are gone; sending the data again")


def _results_while_data_live(client: Any, job: Any, start: int) -> Iterator[Any]:
    client.submit(int, pure=False).result()  # makes an adaptive cluster start its first worker
    [sent] = client.scatter([job], hash=False)
    waiting: deque[Any] = deque()
    try:
        while waiting or start < job.n_tasks:
            room = _TASKS_AHEAD * max(1, sum(client.nthreads().values()))
            while start < job.n_tasks and len(waiting) < room:
                waiting.append(client.submit(run_task, sent, start, pure=False, priority=-start))
                start += 1
            result = waiting[0].result()
            waiting.popleft()
            yield result
    finally:
        if client.status == "running":
            client.cancel([*waiting, sent])


def run_task(job: Any, index: int) -> Any:
    with already_screened():
        return job.run(index)
