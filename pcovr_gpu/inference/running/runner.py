"""Run a job's tasks here or on a cluster, with a progress bar and a checkpoint.

Results are merged in task order, so they do not depend on who computed them or when.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pcovr_gpu.archive import StrPath
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.running.checkpoint import Checkpoint
from pcovr_gpu.inference.running.cluster import run_on_cluster, run_tasks
from pcovr_gpu.inference.running.job import Job, State
from pcovr_gpu.progress import progress_bar
from pcovr_gpu.solver import slices

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Runner:
    """Runs jobs on the cluster of a Dask `client`, or in this process if there is none."""

    client: Any = None
    progress: bool = False

    def run(self, job: Job, checkpoint: StrPath | None = None) -> State:
        """Run all tasks that the checkpoint does not hold yet, and return the final state."""
        # The state and the number of tasks in it are always assigned as one pair, so that an
        # interruption cannot save one without the other.
        if checkpoint is None:
            store = None
            state_and_count = job.start(), 0
        else:
            store = Checkpoint(Path(checkpoint), job)
            state_and_count = store.resume()
        first_task = state_and_count[1]
        shows_tasks = self.progress and not job.ends_at_once
        try:
            with (
                progress_bar(job.title, job.n_tasks, show=shows_tasks, done=first_task) as advance,
                closing(self._results(job, first_task)) as results,
            ):
                for index, result in enumerate(results, first_task):
                    state_and_count = job.merge(state_and_count[0], index, result), index + 1
                    advance(1)
                    if store is not None and store.is_due():
                        store.save(*state_and_count)
        finally:
            if store is not None:
                store.save(*state_and_count)
        return state_and_count[0]

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function, on a worker if there is a cluster: this machine may have no GPU."""
        [result] = self._results(_SingleCall(function, arguments), 0)
        return result

    def _results(self, job: Any, start: int) -> Any:
        """Yield the results from task `start` on, and show each distinct warning only once."""
        shown_messages: set[str] = set()
        with closing(self._task_outputs(job, start)) as outputs:
            for result, warnings in outputs:
                for warning in warnings:
                    if str(warning) not in shown_messages:
                        shown_messages.add(str(warning))
                        warn_user(warning)
                yield result

    def _task_outputs(self, job: Any, start: int) -> Any:
        """Return a generator of (result, warnings) for the tasks from number `start` on."""
        if self.client is not None:
            return run_on_cluster(self.client, job, start)
        indices = range(start, job.n_tasks)
        batches = slices(len(indices), job.n_together)
        return (output for batch in batches for output in run_tasks(job, indices[batch]))


class _SingleCall:
    """A function call in the form of a job with one task."""

    n_tasks = n_together = n_alike = 1

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function = function
        self.arguments = arguments

    def run_together(self, indices: range) -> list[Any]:
        return [self.function(*self.arguments)]
