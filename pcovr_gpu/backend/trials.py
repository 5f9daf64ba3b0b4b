"""What only a device itself can tell: whether a kernel works, and which of two ways is faster.

Answers are remembered for the life of the process. They never change a result beyond rounding.
"""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from threading import RLock
from typing import Any, TypeVar

from pcovr_gpu.backend.library import Array
from pcovr_gpu.backend.transfer import device_of, library_of

T = TypeVar("T")

TRIAL_MATRICES = 4
# A trial factorises its matrices about five times, so it adds at most a third to the work so far.
MATRICES_BEFORE_TRIAL = 16 * TRIAL_MATRICES


@dataclass
class Findings:
    answers: dict[str, Any] = field(default_factory=dict)
    matrices_seen: Counter[str] = field(default_factory=Counter)
    lock: Any = field(default_factory=RLock)

    def once(self, question: str, find: Callable[[], T]) -> T:
        with self.lock:
            if question not in self.answers:
                self.answers[question] = find()
            answer: T = self.answers[question]
            return answer

    def when_it_repays(self, question: str, n_matrices: int, find: Callable[[], T]) -> T | None:
        """As `once`, but None until the question has come up for enough matrices."""
        with self.lock:
            self.matrices_seen[question] += n_matrices
            is_long = self.matrices_seen[question] >= MATRICES_BEFORE_TRIAL
        return self.once(question, find) if is_long else None


def findings_for(array: Array) -> Findings:
    library = library_of(array)
    return _findings(library.name, library.device_name(device_of(array)))


@cache
def _findings(library: str, device: str) -> Findings:
    return Findings()


def size_class(size: int) -> str:
    """Sizes within a factor of two share their trials.

    >>> size_class(540)
    'sizes 512 to 1023'
    """
    least = 1 << (size.bit_length() - 1)
    return f"sizes {least} to {2 * least - 1}"


def timed(work: Callable[[], T], array: Array) -> tuple[float, T]:
    """The seconds and the result of a second run; the first may have compiled kernels."""
    library, device = library_of(array), device_of(array)
    work()
    library.synchronize(device)
    began = time.perf_counter()
    result = work()
    library.synchronize(device)
    return time.perf_counter() - began, result
