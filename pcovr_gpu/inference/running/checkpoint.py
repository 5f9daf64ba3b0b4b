"""A job's state in a file, from which an interrupted run resumes.

The file also holds digests: hashes of the job's data and settings, which tie it to that run.
"""

import time
from pathlib import Path

from pcovr_gpu.archive import read_archive, write_archive
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.running.job import Job, State

# Version 2 has the same layout as version 1. It marks that the methods behind the stored sums
# were corrected.
CHECKPOINT_VERSION = 2
_MIN_SECONDS_BETWEEN_SAVES = 1.0
_MAX_SHARE_OF_TIME_SAVING = 0.05  # a large state is saved less often, so as not to slow the run


class Checkpoint:
    """The file that stores a job's state, its number of finished tasks, and its digests."""

    def __init__(self, path: Path, job: Job) -> None:
        self.path = path
        self.job = job
        self.digests = job.digests()
        self.next_save_time = 0.0  # on the clock of `time.monotonic`
        self.n_saved_tasks = -1  # until the file has been read or written

    def resume(self) -> tuple[State, int]:
        """Return the stored state and number of finished tasks, or begin a new file."""
        empty_state = self.job.start()
        if not self.path.exists():
            self.save(empty_state, 0)  # Find out now if the path cannot be written.
            self.next_save_time = 0.0
            return empty_state, 0
        header, state = read_archive(self.path, "checkpoint", CHECKPOINT_VERSION)
        stored = header["digests"]
        # Older files lack some kinds of digest, which does not count as a difference.
        differing = [
            kind for kind, digest in self.digests.items() if stored.get(kind, digest) != digest
        ]
        if "data" not in differing and not self.job.can_resume(header["version"], stored):
            return self._resume_in_new_file()
        if differing:
            raise ValueError(
                f"The checkpoint {self.path} is from a run with other {differing[0]}. Repeat that "
                "run's call to resume it, or name another file."
            )
        self.n_saved_tasks = header["tasks_done"]
        return state, self.n_saved_tasks

    def _resume_in_new_file(self) -> tuple[State, int]:
        """Leave an outdated checkpoint untouched, and use a second file next to it."""
        old = self.path
        self.path = old.with_name(f"{old.stem}-v{CHECKPOINT_VERSION}{old.suffix}")
        warn_user(
            f"The checkpoint {old} is from a release whose method for this run has since been "
            f"corrected. It is left as it is; the run is computed anew, with {self.path.name} "
            "beside it as its checkpoint."
        )
        return self.resume()

    def is_due(self) -> bool:
        """Say whether enough time has passed to save again."""
        return time.monotonic() >= self.next_save_time

    def save(self, state: State, n_done: int) -> None:
        """Write the state after `n_done` tasks, unless the file holds it already."""
        if n_done == self.n_saved_tasks:
            return
        start_time = time.monotonic()
        header = {"digests": self.digests, "tasks_done": n_done}
        write_archive(self.path, "checkpoint", CHECKPOINT_VERSION, header, state)
        duration = time.monotonic() - start_time
        self.n_saved_tasks = n_done
        pause = max(_MIN_SECONDS_BETWEEN_SAVES, duration / _MAX_SHARE_OF_TIME_SAVING)
        self.next_save_time = start_time + pause
