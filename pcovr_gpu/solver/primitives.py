"""Small array helpers that the solver's modules share."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, is_dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import numpy as np

from pcovr_gpu.backend import Array, as_like, device_of, namespace

T = TypeVar("T")


def constant(value: Any, like: Array) -> Array:
    """Turn numbers on the host into an array with the device and type of `like`."""
    return as_like(np.asarray(value, dtype=np.float64), like, like.dtype)


def eps_of(array: Array) -> float:
    """Return the machine epsilon of the type of `array`."""
    return float(namespace(array).finfo(array.dtype).eps)


def keep_where(mask: Array, values: Array) -> Array:
    """Return `values` where `mask` is true, and 0 elsewhere."""
    xp = namespace(values)
    return xp.where(mask, values, xp.zeros((), dtype=values.dtype, device=device_of(values)))


def positive_part(values: Array) -> Array:
    """Replace negative values by 0."""
    xp = namespace(values)
    return xp.maximum(values, xp.zeros((), dtype=values.dtype, device=device_of(values)))


def reciprocal_or_zero(values: Array) -> Array:
    """Return 1 / x for positive values x, and 0 for the others, without dividing by zero."""
    xp = namespace(values)
    infinity = xp.full((), math.inf, dtype=values.dtype, device=device_of(values))
    return 1 / xp.where(values > 0, values, infinity)


def positions(count: int, like: Array) -> Array:
    """Return 0, 1, ..., count - 1 with the device and type of `like`."""
    return namespace(like).arange(count, dtype=like.dtype, device=device_of(like))


def add_to_diagonal(matrices: Array, diagonal: Array) -> Array:
    """Return new matrices (..., n, n) with `diagonal` (..., n) added to their diagonals."""
    xp = namespace(matrices)
    identity = xp.eye(matrices.shape[-1], dtype=matrices.dtype, device=device_of(matrices))
    return matrices + identity * diagonal[..., None, :]


def gaussian_probes(shape: tuple[int, ...], like: Array) -> Array:
    """Return standard normal values from a fixed seed, with the device and type of `like`.

    They are drawn on the host, so that every backend sees the same values.
    """
    return constant(np.random.default_rng(0).standard_normal(shape), like)


def slices(length: int, step: int) -> Iterator[slice]:
    """Split range(length) into the fewest slices of at most `step` items, of nearly equal size."""
    step = max(1, step)
    n_slices = (length + step - 1) // step
    for i in range(n_slices):
        yield slice(i * length // n_slices, (i + 1) * length // n_slices)


def column_slices(matrices: Iterable[Array]) -> list[slice]:
    """Return the slice of columns that each matrix takes once they are joined side by side."""
    ends = accumulate((matrix.shape[-1] for matrix in matrices), initial=0)
    return [slice(*pair) for pair in pairwise(ends)]


def stack(items: Sequence[T], axis: int = 0) -> T:
    """Stack arrays on a new axis, or stack dataclasses field by field.

    None, booleans and strings are not stacked: the first item's value stands for all.
    """
    first: Any = items[0]
    if is_dataclass(first) and not isinstance(first, type):
        stacked = {f.name: stack([getattr(i, f.name) for i in items], axis) for f in fields(first)}
        return replace(first, **stacked)  # type: ignore[return-value]
    if first is None or isinstance(first, bool | str):
        return items[0]
    xp = namespace(first)
    return xp.expand_dims(first, axis=axis) if len(items) == 1 else xp.stack(list(items), axis=axis)
