"""Compile functions with Numba, and keep their machine code on disk for the next process."""

from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any


def compiled(*, may_reorder: bool = False) -> Callable[[Any], Any]:
    """Return a decorator that compiles a function with Numba, cached on disk if possible.

    `may_reorder` lets the compiler reorder floating-point operations, without which it cannot
    vectorise a sum. It must be off wherever the order of subtractions matters.
    """
    import numba

    fastmath = {"reassoc", "contract", "nsz"} if may_reorder else False
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}

    def decorate(function: Any) -> Any:
        try:
            return numba.njit(function, cache=True, **options)
        except RuntimeError:  # no folder can be written, as in a read-only image
            return numba.njit(function, **options)

    return decorate


def repair_cache(module: ModuleType, trial: Callable[[], object]) -> None:
    """Get round a damaged or unusable cache of the compiled functions in `module`.

    `trial` calls those functions. If it fails, the cache is emptied. If it fails again, the cache
    is switched off.
    """
    functions = [value for value in vars(module).values() if hasattr(value, "recompile")]
    for repair in (_empty_cache, _do_without_cache):
        try:
            trial()
            return
        except Exception:  # a damaged pickle can raise any class
            with suppress(OSError):
                for function in functions:
                    repair(function)


def _empty_cache(function: Any) -> None:
    """Discard a Numba function's files in the cache, which recompiling does as its first step."""
    function.recompile()


def _do_without_cache(function: Any) -> None:
    """Make a Numba function neither read nor write its cache, so that each process compiles it."""
    function._cache.disable()
