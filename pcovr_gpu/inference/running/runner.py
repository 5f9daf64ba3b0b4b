"""Run a job's tasks here or on a cluster, with a progress bar and a checkpoint.

Results are merged in task order, so they do not depend on who computed them or when.
"""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from pcovr_gpu.archive import StrPath, read_archive, write_archive
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.design import Study
from pcovr_gpu.inference.running.cluster import results_from_cluster, run_task
from pcovr_gpu.inference.running.fingerprint import fingerprint
from pcovr_gpu.progress import progress_bar

State = dict[str, np.ndarray]

# Version 2 has the layout of version 1, and sums from methods that have been corrected since.
CHECKPOINT_VERSION = 2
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

    def is_as_in_format_1(self) -> bool:
        """Whether a checkpoint of that format holds what this job would compute."""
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
        results: Any = (run_task(job, index) for index in range(reached[1], job.n_tasks))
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


@dataclass(frozen=True, eq=False)
class _Call:
    run: Callable[[int], Any]
    n_tasks: int = 1


def call_once(client: Any, function: Callable[..., Any], study: Study, *arguments: Any) -> Any:
    """``function(study, *arguments)``: on a worker if there is a client, which may have no GPU."""
    if client is None:
        return run_task(_Call(lambda _: function(study, *arguments)), 0)
    call = _Call(partial(_call, function, study.on_host(), arguments))
    [result] = results_from_cluster(client, call, 0)
    return result


def _call(function: Callable[..., Any], study: Study, arguments: tuple[Any, ...], _: int) -> Any:
    return function(study, *arguments)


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
        is_same_data = header["digests"]["data"] == self.digests["data"]
        if header["version"] == 1 and is_same_data and not self.job.is_as_in_format_1():
            return self._resume_beside()
        for part, digest in self.digests.items():
            if header["digests"][part] != digest:
                raise ValueError(
                    f"The checkpoint {self.path} is from a run with other {part}. Repeat that "
                    "run's call to resume it, or name another file."
                )
        self.saved = header["tasks_done"]
        return state, self.saved

    def _resume_beside(self) -> tuple[State, int]:
        old = self.path
        self.path = old.with_name(f"{old.stem}-v{CHECKPOINT_VERSION}{old.suffix}")
        warn_user(
            f"The checkpoint {old} is from a release whose method for this run has since been "
            f"corrected. It is left as it is; the run is computed anew, with {self.path.name} "
            "beside it as its checkpoint."
        )
        return self.resume()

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
