"""Checks of parameter values. Each error names the parameter and what it may be."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, NoReturn

import numpy as np

from pcovr_gpu.backend import is_foreign_array, to_numpy
from pcovr_gpu.solver.solution import ROTATIONS
from pcovr_gpu.solver.tune import Alphas

# An error message shows at most this many characters of the value that it refuses.
_MAX_SHOWN_CHARACTERS = 80


def refuse(name: str, allowed: str, value: object) -> NoReturn:
    """Raise the ValueError "`name` must be `allowed`; got `value`"."""
    shown = repr(value)
    if len(shown) > _MAX_SHOWN_CHARACTERS:
        shown = shown[:_MAX_SHOWN_CHARACTERS] + "..."
    raise ValueError(f"{name} must be {allowed}; got {shown}.")


def on_host(value: Any) -> Any:
    """Convert another library's array or scalar to NumPy's, also inside lists, tuples and dicts.

    Anything else stays as it is.
    """
    if type(value) is dict:
        return {key: on_host(item) for key, item in value.items()}
    # Looking at the types first is many times quicker for a long list of plain values.
    if type(value) in (list, tuple) and not set(map(type, value)) <= {int, float, str}:
        return type(value)(map(on_host, value))
    return to_numpy(value)[()] if is_foreign_array(value) else value


def is_integer(value: object) -> bool:
    """Whether `value` is an integer of Python or NumPy. True and False do not count."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def one_of(name: str, value: Any, options: Sequence[str]) -> str:
    """Check that `value` is one of the strings in `options`, and return it."""
    if not isinstance(value, str) or value not in options:
        refuse(name, f"one of {', '.join(map(repr, options))}", value)
    return value


def flag(name: str, value: Any) -> bool:
    """Check that `value` is True or False, and return it as Python's bool."""
    if not isinstance(value := on_host(value), bool | np.bool_):
        refuse(name, "True or False", value)
    return bool(value)


def integer(name: str, value: Any, least: int = 1) -> int:
    """Check that `value` is an integer of at least `least`, and return it as Python's int."""
    if not is_integer(value := on_host(value)) or value < least:
        refuse(name, f"an integer of at least {least}", value)
    return int(value)


def optional_count(name: str, value: Any) -> int | None:
    """Check that `value` is None or a positive integer, and return it."""
    return None if value is None else integer(name, value)


def numbers(name: str, value: Any, allowed: str, most: float = np.inf) -> np.ndarray:
    """Check one or more finite numbers in [0, `most`], and return them as a 1-D array.

    `allowed` says in words what the parameter may be, for the error message.
    """
    try:
        array = np.asarray(on_host(value))
    except ValueError:
        refuse(name, allowed, value)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or array.size == 0:
        refuse(name, allowed, value)
    if not np.all(np.isfinite(array) & (array >= 0) & (array <= most)):
        refuse(name, allowed, value)
    return np.atleast_1d(array).astype(np.float64)


def number(name: str, value: Any, allowed: str, most: float = np.inf) -> float:
    """Check a single finite number in [0, `most`], and return it as a float."""
    if not isinstance(on_host(value), Real):
        refuse(name, allowed, value)
    return float(numbers(name, value, allowed, most)[0])


def searched(name: str, value: Any, grid: tuple[float, ...]) -> tuple[float, ...]:
    """Return the distinct values to try, ascending: from a number, a list, or `grid` for "cv"."""
    if is_word(value, "cv"):
        value = grid
    return tuple(np.unique(numbers(name, value, "'cv', or one or more numbers >= 0")).tolist())


def searched_alphas(value: Any) -> Alphas:
    """Check `alpha`, and return "ml", "cv", or the distinct values to try, descending.

    "ml" asks for the maximum likelihood estimate, and "cv" for a search of a built-in grid.
    """
    if is_word(value, "ml", "cv"):
        return "ml" if value == "ml" else "cv"
    values = numbers("alpha", value, "'ml', 'cv', or one or more numbers in [0, 1]", most=1)
    return tuple(np.unique(values)[::-1].tolist())


def rotation(value: Any) -> str | np.ndarray | None:
    """Check `rotation`: None, the name of a method, or a target (predictors, components)."""
    allowed = (
        f"None, {', '.join(map(repr, ROTATIONS))} or a finite target (predictors x components)"
    )
    if value is None or is_word(value, *ROTATIONS):
        return value
    target = np.asarray(on_host(value))
    if target.ndim != 2 or target.dtype.kind not in "biuf" or not np.isfinite(target).all():
        refuse("rotation", allowed, value)
    return target.astype(np.float64)


def is_word(value: Any, *words: str) -> bool:
    """Whether `value`, which may be an array, is one of these `words`."""
    return isinstance(value, str) and value in words


def counts(value: Any, allowed: str) -> tuple[int, ...]:
    """Check `n_components`, and return the distinct numbers to try, ascending."""
    value = on_host(value)
    listed = list(value) if np.iterable(value) else [value]
    if not listed or not all(is_integer(count) and count >= 1 for count in listed):
        refuse("n_components", f"{allowed}, or one or more integers >= 1", value)
    return tuple(sorted(set(map(int, listed))))


def names(value: Sequence[str] | None) -> list[str] | None:
    """Turn one name or several into a list. None stays None."""
    if value is None:
        return None
    return [value] if isinstance(value, str) else list(value)
