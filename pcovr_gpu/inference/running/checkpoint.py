"""A job's state in a file, from which an interrupted run resumes."""

import time
from pathlib import Path

from pcovr_gpu.archive import read_archive, write_archive
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.running.job import Job, State

# Version 2 has the layout of version 1, and sums from methods that have been corrected since.
CHECKPOINT_VERSION = 2
_LEAST_SECONDS_BETWEEN_SAVES = 1.0
_MOST_TIME_SPENT_SAVING = 0.05


class Checkpoint:
    def __init__(self, path: Path, job: Job) -> None:
        self.path, self.job, self.digests, self.due, self.saved = path, job, job.digests(), 0.0, -1

    def resume(self) -> tuple[State, int]:
        fresh = self.job.start()
        if not self.path.exists():
            self.save(fresh, 0)  # find out now if the path cannot be written
            self.due = 0.0
            return fresh, 0
        header, state = read_archive(self.path, "checkpoint", CHECKPOINT_VERSION)
        stored = header["digests"]
        others = [part for part, own in self.digests.items() if stored.get(part, own) != own]
        if "data" not in others and not self.job.is_as_stored(header["version"], stored):
            return self._resume_beside()
        if others:
            raise ValueError(
                f"The checkpoint {self.path} is from a run with other {others[0]}. Repeat that "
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
