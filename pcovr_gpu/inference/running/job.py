"""The interface of a long analysis: independent numbered tasks, whose results add up to a state."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

State = dict[str, np.ndarray]  # named arrays, so that a checkpoint can store them


class Job(ABC):
    """An analysis that is cut into the tasks 0 to `n_tasks` - 1, such as one for each fold.

    A `Runner` gets an empty state from `start`, calls `run` for each task in this process or on a
    cluster, and passes the results to `merge` in task order.
    """

    title: ClassVar[str]  # labels the progress bar, and is part of a checkpoint's digest
    n_tasks: int
    n_together: int = 1  # how many tasks `run_together` takes, to share their passes over X
    n_alike: int = 1  # how many consecutive tasks share a factorisation, and so prefer one worker

    @abstractmethod
    def digests(self) -> dict[str, str]:
        """Return hashes of all that decides the result. A checkpoint must match them to resume."""

    @abstractmethod
    def can_resume(self, version: int, digests: dict[str, str]) -> bool:
        """Say whether the release that wrote a checkpoint computed this job as we do now.

        That release is recognised by the file's format `version` and by the keys of its `digests`.
        """

    @abstractmethod
    def start(self) -> State:
        """Return the state before any task has run."""

    @abstractmethod
    def run(self, index: int) -> State:
        """Compute the result of one task."""

    def run_together(self, indices: range) -> list[State]:
        """Compute the results of up to `n_together` tasks."""
        return [self.run(index) for index in indices]

    @property
    def ends_at_once(self) -> bool:
        """Whether all tasks share their passes over X, so that a count of tasks shows no progress.

        A pass is one reading of X by an iterating fit. The progress bar then counts passes instead.
        """
        return 1 < self.n_tasks <= self.n_together

    @abstractmethod
    def merge(self, state: State, index: int, result: State) -> State:
        """Return the state after task `index`. An interruption must leave `state` resumable."""
