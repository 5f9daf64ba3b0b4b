"""Run a job's tasks here or on a cluster, with a progress bar and a checkpoint.

Results are merged in task order, so they do not depend on who computed them or when.
"""

import time
from contextlib import closing
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from pcovr_gpu.archive import StrPath, read_archive, write_archive
from pcovr_gpu.inference.cluster import results_from_cluster
from pcovr_gpu.inference.fingerprint import fingerprint
from pcovr_gpu.inference.study import Study
from pcovr_gpu.progress import progress_bar

State = dict[str, np.ndarray]

CHECKPOINT_VERSION = 1
_LEAST_SECONDS_BETWEEN_SAVES = 1.0
_MOST_TIME_SPENT_SAVING = 0.05


class Job:
    """Independent numbered tasks, whose results add up to a state."""

    title: ClassVar[str]
    study: Study
    n_tasks: int

    def identity(self) -> tuple[Any, ...]:
        """What decides the result, beyond the study."""
        raise NotImplementedError

    def start(self) -> State:
        raise NotImplementedError

    def run(self, index: int) -> State:
        raise NotImplementedError

    def merge(self, state: State, index: int, result: State) -> State:
        """The state after task `index`. An interruption must leave `state` resumable."""
        raise NotImplementedError


def run_job(job: Job, *, client: Any, checkpoint: StrPath | None, progress: bool) -> State:
    store = None if checkpoint is None else _Checkpoint(Path(checkpoint), job)
    reached = (job.start(), 0) if store is None else store.resume()
    if client is None:
        results: Any = (job.run(index) for index in range(reached[1], job.n_tasks))
    else:
        job.study = job.study.on_host()
        results = results_from_cluster(client, job, reached[1])
    try:
        with (
            progress_bar(job.title, job.n_tasks, show=progress, done=reached[1]) as advance,
            closing(results),
        ):
            for result in results:
                reached = job.merge(*reached, result), reached[1] + 1
                advance(1)
                if store is not None and store.is_due():
                    store.save(*reached)
    finally:
        if store is not None:
            store.save(*reached)
    return reached[0]


class _Checkpoint:
    def __init__(self, path: Path, job: Job) -> None:
        study = job.study
        self.path, self.job, self.due, self.saved = path, job, 0.0, -1
        confounds = None if study.confounds is None else study.confounds.values
        self.digests = {
            "data": fingerprint(study.X, study.Y, study.groups, confounds),
            "settings": fingerprint(
                job.title, study.model, study.deconfound, study.seed, job.n_tasks, job.identity()
            ),
        }

    def resume(self) -> tuple[State, int]:
        if not self.path.exists():
            state = self.job.start()
            self.save(state, 0)  # find out now if the path cannot be written
            self.due = 0.0
            return state, 0
        header, state = read_archive(self.path, "checkpoint", CHECKPOINT_VERSION)
        for part, digest in self.digests.items():
            if header["digests"][part] != digest:
                raise ValueError(
                    f"The checkpoint {self.path} is from a run with other {part}. Repeat that "
                    "run's call to resume it, or name another file."
                )
        self.saved = header["tasks_done"]
        return state, self.saved

    def is_due(self) -> bool:
        return time.monotonic() >= self.due

    def save(self, state: State, done: int) -> None:
        if done == self.saved:
            return
        began = time.monotonic()
        header = {"digests": self.digests, "tasks_done": done}
        write_archive(self.path, "checkpoint", CHECKPOINT_VERSION, header, state)
        took = time.monotonic() - began
        self.saved = done
        self.due = began + max(_LEAST_SECONDS_BETWEEN_SAVES, took / _MOST_TIME_SPENT_SAVING)
