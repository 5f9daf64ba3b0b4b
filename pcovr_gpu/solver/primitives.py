"""Small array helpers that the solver's modules share."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, is_dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import numpy as np

from pcovr_gpu.backend import Array, as_like, device_of, namespace

T = TypeVar("T")


def constant(value: Any, like: Array) -> Array:
    """Host numbers as an array with the device and type of `like`."""
    return as_like(np.asarray(value, dtype=np.float64), like, like.dtype)


def eps_of(array: Array) -> float:
    return float(namespace(array).finfo(array.dtype).eps)


def keep_where(mask: Array, values: Array) -> Array:
    """`values` where `mask` holds, and 0 elsewhere."""
    xp = namespace(values)
    return xp.where(mask, values, xp.zeros((), dtype=values.dtype, device=device_of(values)))


def positive_part(values: Array) -> Array:
    xp = namespace(values)
    return xp.maximum(values, xp.zeros((), dtype=values.dtype, device=device_of(values)))


def reciprocal_or_zero(values: Array) -> Array:
    """The pseudo-inverse of non-negative numbers: 1 / x, and 0 where x is 0."""
    xp = namespace(values)
    positive = values > 0
    return keep_where(positive, 1 / xp.where(positive, values, xp.ones_like(values)))


def positions(count: int, like: Array) -> Array:
    """0, 1, ..., count - 1 with the device and type of `like`."""
    return namespace(like).arange(count, dtype=like.dtype, device=device_of(like))


def add_to_diagonal(matrices: Array, diagonal: Array) -> Array:
    """`matrices` (..., n, n) plus diag(`diagonal`) (..., n)."""
    xp = namespace(matrices)
    identity = xp.eye(matrices.shape[-1], dtype=matrices.dtype, device=device_of(matrices))
    return matrices + identity * diagonal[..., None, :]


def gaussian_probes(shape: tuple[int, ...], like: Array) -> Array:
    """Fixed random vectors. They are drawn on the host, so every backend sees the same."""
    return constant(np.random.default_rng(0).standard_normal(shape), like)


def slices(length: int, step: int) -> Iterator[slice]:
    """Consecutive slices of at most `step` items, as even as they can be."""
    count = -(-length // max(1, step))
    for i in range(count):
        yield slice(i * length // count, (i + 1) * length // count)


def column_slices(blocks: Iterable[Array]) -> list[slice]:
    """Where each block's columns are, once they stand side by side."""
    ends = accumulate((block.shape[-1] for block in blocks), initial=0)
    return [slice(*pair) for pair in pairwise(ends)]


def stack(items: Sequence[T], axis: int = 0) -> T:
    """Stack arrays, or the array fields of dataclasses, on a new axis."""
    first: Any = items[0]
    if is_dataclass(first) and not isinstance(first, type):
        stacked = {f.name: stack([getattr(i, f.name) for i in items], axis) for f in fields(first)}
        return replace(first, **stacked)  # type: ignore[return-value]
    if first is None or isinstance(first, bool | str):
        return items[0]
    xp = namespace(first)
    return xp.expand_dims(first, axis=axis) if len(items) == 1 else xp.stack(list(items), axis=axis)
