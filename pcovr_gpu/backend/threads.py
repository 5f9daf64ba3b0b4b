"""Spend the threads of NumPy's BLAS on several small jobs at once, one thread each.

`eigh` of a few hundred rows gains little from a second core, and elementwise work gains nothing.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from threading import Lock
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# A limit on the threads of BLAS can be process-wide. If two calls overlapped, one would restore the
# other's temporary limit, so only the call that holds this lock uses threads.
_BLAS_LIMIT_LOCK = Lock()


def blas_threads() -> int:
    """Return how many threads the user's settings give BLAS, or 1 if it cannot be asked."""
    return min(
        (library.num_threads or 1 for library in _blas_controller().lib_controllers), default=1
    )


def map_in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], n_threads: int
) -> Iterable[Result]:
    """Apply `function` to the items in up to `n_threads` threads, and keep the results in order.

    Meanwhile BLAS is limited to one thread. If no threads are used, the result is lazy: each item
    is processed only when its result is asked for.
    """
    if min(n_threads, len(items)) < 2 or not _BLAS_LIMIT_LOCK.acquire(blocking=False):
        return map(function, items)
    try:
        # Each thread of the pool sets the limit too, since OpenMP keeps a limit for each thread.
        serial_blas = partial(_blas_controller().limit, limits=1)
        with serial_blas(), ThreadPoolExecutor(n_threads, initializer=serial_blas) as pool:
            return list(pool.map(function, items))
    finally:
        _BLAS_LIMIT_LOCK.release()


@cache
def _blas_controller() -> Any:
    """Return the handle on the loaded BLAS libraries. It is cached, since finding them is slow."""
    return ThreadpoolController().select(user_api="blas")
