"""Run one-off trials on a device, and remember their answers for the life of the process.

A trial finds out what only the device can tell: whether compiled code works on it, or which of two
ways to compute something is faster. Its answer never changes a result beyond rounding.
"""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from threading import RLock
from typing import Any, TypeVar

from pcovr_gpu.backend.library import Array, Library
from pcovr_gpu.backend.transfer import device_of, library_of

T = TypeVar("T")

TRIAL_MATRICES = 4  # how many matrices a timing trial factorises
# A timing trial waits until this many matrices have been factorised. It factorises its own matrices
# about five times, so it then adds at most a third to the work done so far.
MATRICES_BEFORE_TRIAL = 16 * TRIAL_MATRICES


@dataclass
class Findings:
    """The answers of the trials on one device, each under the text of its question."""

    answers: dict[str, Any] = field(default_factory=dict)
    matrices_seen: Counter[str] = field(default_factory=Counter)
    lock: Any = field(default_factory=RLock)

    def once(self, question: str, trial: Callable[[], T]) -> T:
        """Return the answer to `question`, running `trial` only the first time that it is asked."""
        with self.lock:
            if question not in self.answers:
                self.answers[question] = trial()
            answer: T = self.answers[question]
            return answer

    def when_it_repays(self, question: str, n_matrices: int, trial: Callable[[], T]) -> T | None:
        """Return the answer to `question`, or None until enough work is done to repay a trial.

        Each call adds `n_matrices` to a count. The trial runs once the count reaches
        `MATRICES_BEFORE_TRIAL`.
        """
        with self.lock:
            self.matrices_seen[question] += n_matrices
            is_worth_a_trial = self.matrices_seen[question] >= MATRICES_BEFORE_TRIAL
        return self.once(question, trial) if is_worth_a_trial else None


def findings_for(array: Array) -> Findings:
    """Return the remembered answers for the library and the device of `array`."""
    return findings_on(library_of(array), device_of(array))


def findings_on(library: Library, device: Any) -> Findings:
    """Return the remembered answers for a `library` and one of its devices."""
    return _findings(library.name, library.device_name(device))


@cache
def _findings(library: str, device: str) -> Findings:
    """Return the single `Findings` of a library and a device, whose names are the cache's key."""
    return Findings()


def size_class(size: int) -> str:
    """Name the range between powers of two that holds `size`. Sizes in one range share trials.

    >>> size_class(540)
    'sizes 512 to 1023'
    """
    lower_end = 1 << (size.bit_length() - 1)
    return f"sizes {lower_end} to {2 * lower_end - 1}"


def timed(function: Callable[[], T], array: Array) -> tuple[float, T]:
    """Run `function` twice, and return the seconds and the result of the second run.

    The first run may include compilation. The timer waits for the device that `array` is on.
    """
    library, device = library_of(array), device_of(array)
    function()
    library.synchronize(device)
    began = time.perf_counter()
    result = function()
    library.synchronize(device)
    return time.perf_counter() - began, result
