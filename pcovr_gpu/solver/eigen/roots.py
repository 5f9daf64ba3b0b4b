"""The roots of the secular equation, in the Array API: the reference for the compiled kernels.

A root is stored as an offset from its nearer pole, which keeps the differences that make up the
eigenvectors accurate.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from pcovr_gpu.backend import Array, device_of, library_of, namespace
from pcovr_gpu.solver.primitives import eps_of, keep_where, positions, slices

MOST_STEPS = 40
STEP_TOLERANCE = 1e-8  # convergence is quadratic, so a step this small leaves only rounding
_HOST_TILE = 100_000  # values that stay in a core's cache


@dataclass(frozen=True, eq=False)
class _Roots:
    """Roots (B, k) of 1 + Σ z²/(pole - x), at origin + offset, with low < offset < high."""

    origin: Array
    weight: Array  # z² at the origin
    other: Array  # the neighbouring pole, relative to the origin
    outermost: Array  # -1 for the root above all poles, else 1
    offset: Array
    low: Array
    high: Array

    def select(self, indices: Array) -> "_Roots":
        xp = namespace(indices)
        return _Roots(
            *(xp.take_along_axis(getattr(self, f.name), indices, axis=1) for f in fields(self))
        )


def turn_rows(rows: Array, poles: Array, z: Array, origin: Array, offset: Array) -> Array:
    """`rows` (B, k, r) times the eigenvectors of diag(poles) + zz', given its roots (B, r)."""
    xp, weights, scaled = namespace(poles), z * z, rows * z[:, None, :]
    result = xp.empty_like(scaled)
    for batch, part, inverse in _inverse_distances(poles, origin, offset):
        products = scaled[batch, ...] @ inverse.mT
        inverse *= inverse
        result[batch, :, part] = products / xp.sqrt(inverse @ weights[batch, :, None]).mT
    return result


def find_roots(poles: Array, weights: Array) -> tuple[Array, Array]:
    """The origin and the offset (B, r) of each root of 1 + Σ weight / (pole - x).

    Each pass works only on those still moving; any left at the end become NaN.
    """
    xp = namespace(poles)
    roots = _first_guess(poles, weights)
    tied = xp.any(roots.other == 0, axis=1, keepdims=True) | ~xp.isfinite(poles[:, :1])
    moving = xp.broadcast_to(~tied, poles.shape)
    for _ in range(MOST_STEPS):
        count = int(xp.max(xp.count_nonzero(moving, axis=1)))
        if count == 0:
            break
        order = xp.argsort(xp.astype(~moving, xp.int8), axis=1, stable=True)
        slot = xp.minimum(xp.argsort(order, axis=1), xp.full_like(order, count - 1))
        active = roots.select(order[:, :count])
        stepped = _step(active, *_evaluate(poles, weights, active))
        offset, low, high, again = (xp.take_along_axis(part, slot, axis=1) for part in stepped)
        offset = xp.where(moving, offset, roots.offset)
        roots = _Roots(roots.origin, roots.weight, roots.other, roots.outermost, offset, low, high)
        moving = moving & again
    return roots.origin, xp.where(moving | tied, xp.full_like(poles, math.nan), roots.offset)


def _first_guess(poles: Array, weights: Array) -> _Roots:
    """Root i lies between poles i and i - 1. The sign at the midpoint tells which is nearer."""
    xp = namespace(poles)
    first = positions(poles.shape[1], poles) == 0
    total = xp.sum(weights, axis=1, keepdims=True)
    # The outermost root has no pole above it, so the second pole serves as its neighbour.
    gap = xp.concat([poles[:, 1:2], poles[:, :-1]], axis=1) - poles
    neighbour_weight = xp.concat([weights[:, 1:2], weights[:, :-1]], axis=1)
    midpoint = poles + xp.where(first, total + 4 * eps_of(poles) * poles, gap) / 2
    middle = midpoint - poles
    outermost = xp.broadcast_to(1 - 2 * xp.astype(first, poles.dtype), poles.shape)
    value = xp.ones_like(poles)
    for batch, part, inverse in _inverse_distances(poles, midpoint, None):
        value[batch, part] += (inverse @ weights[batch, :, None])[..., 0]
    upper = (value < 0) & ~first
    rest = value + weights / middle - neighbour_weight / (gap - middle)
    other = xp.where(upper, -gap, gap)
    weight = xp.where(upper, neighbour_weight, weights)
    # Solve rest - weight / t + far / (other - t) = 0, in which only two poles vary.
    a, b = rest * other + weights + neighbour_weight, weight * other
    offset = _quadratic_root(a, b, rest, outermost)
    low = keep_where(upper, middle - gap)
    high = keep_where(~upper, xp.where(first, 2 * total, middle))
    offset = xp.where((offset >= low) & (offset <= high) & (offset != 0), offset, (low + high) / 2)
    origin = xp.where(upper, xp.concat([poles[:, :1], poles[:, :-1]], axis=1), poles)
    return _Roots(origin, weight, other, outermost, offset, low, high)


def _step(roots: _Roots, value: Array, slope: Array) -> tuple[Array, Array, Array, Array]:
    """A rational step that keeps the origin's pole exact, or bisection if it leaves the bracket."""
    xp = namespace(value)
    low = xp.where(value < 0, roots.offset, roots.low)
    high = xp.where(value < 0, roots.high, roots.offset)
    near, far = -roots.offset, roots.other - roots.offset
    c = value - far * slope + roots.other * roots.weight / (near * near)
    step = _quadratic_root(
        (near + far) * value - near * far * slope, near * far * value, c, roots.outermost
    )
    proposal = roots.offset + step
    done = xp.abs(step) <= STEP_TOLERANCE * xp.abs(roots.offset)
    inside = done | ((proposal > low) & (proposal < high))
    return xp.where(inside, proposal, (low + high) / 2), low, high, ~done


def _quadratic_root(a: Array, b: Array, c: Array, sign: Array) -> Array:
    """The root (a - sign √(a² - 4bc)) / 2c of c t² - a t + b, without cancellation."""
    xp = namespace(a)
    root = sign * xp.sqrt(xp.abs(a * a - 4 * b * c))
    return xp.where(sign * a <= 0, (a - root) / (2 * c), 2 * b / (a + root))


def _evaluate(poles: Array, weights: Array, roots: _Roots) -> tuple[Array, Array]:
    """The secular function and its derivative at each root's current place."""
    xp = namespace(poles)
    sums, slopes = xp.empty_like(roots.offset), xp.empty_like(roots.offset)
    for batch, part, inverse in _inverse_distances(poles, roots.origin, roots.offset):
        column = weights[batch, :, None]
        sums[batch, part] = (inverse @ column)[..., 0]
        inverse *= inverse
        slopes[batch, part] = (inverse @ column)[..., 0]
    return 1 + sums, slopes


def _inverse_distances(
    poles: Array, origin: Array, offset: Array | None
) -> Iterator[tuple[slice, slice, Array]]:
    """Tiles (batch, roots, 1 / (pole - origin - offset)), the last shaped (B, roots, poles)."""
    xp = namespace(poles)
    # A product with two terms is the same subtraction, and far faster than broadcasting it.
    left = xp.stack([xp.ones_like(origin), -origin], axis=-1)
    right = xp.stack([poles, xp.ones_like(poles)], axis=-2)
    for batch, part in tiles(origin, poles):
        distances = left[batch, part, :] @ right[batch, ...]
        if offset is not None:
            distances -= offset[batch, part, None]
        if isinstance(distances, np.ndarray):
            distances **= -1  # in place; other libraries would take a general power
        else:
            distances = 1 / distances
        yield batch, part, distances


def tiles(roots: Array, poles: Array, values: int = _HOST_TILE) -> list[tuple[slice, slice]]:
    """Pieces of (batch, roots): cache-sized on the host, and everything at once on a GPU."""
    (n_matrices, n_roots), size = roots.shape, poles.shape[1]
    if not library_of(poles).is_host(device_of(poles)):
        return [(slice(None), slice(None))]
    batches = slices(n_matrices, values // (n_roots * size))
    return [(batch, part) for batch in batches for part in slices(n_roots, values // size)]
