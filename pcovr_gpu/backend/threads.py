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

# The limit can be process-wide: of two calls that overlap, one would restore the other's limit.
_LIMITING_BLAS = Lock()


def blas_threads() -> int:
    """How many threads the user's settings give BLAS; 1 if it cannot be asked."""
    return min((library.num_threads or 1 for library in _blas().lib_controllers), default=1)


def map_in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], n_threads: int
) -> Iterable[Result]:
    """`work` on each item, in order. Without threads, each is done only when it is asked for."""
    if min(n_threads, len(items)) < 2 or not _LIMITING_BLAS.acquire(blocking=False):
        return map(work, items)
    try:
        # The workers set the limit too, since under OpenMP it belongs to one thread.
        serial_blas = partial(_blas().limit, limits=1)
        with serial_blas(), ThreadPoolExecutor(n_threads, initializer=serial_blas) as pool:
            return list(pool.map(work, items))
    finally:
        _LIMITING_BLAS.release()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")
