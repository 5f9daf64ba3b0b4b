"""Solve the secular equation with Array API calls. The compiled versions are checked against this.

The eigenvalues of diag(poles) + zz' are the roots x of the secular function

    1 + Σ weight / (pole - x), where weight = z²,

and the eigenvector of a root is z / (poles - x), scaled to unit length. The poles descend. Root 0
lies above them all, and each other root i lies between poles i and i - 1.

A root is stored as an `offset` from its nearer pole, the `origin`. That keeps the small differences
pole - x accurate. In shapes, B counts the matrices of a batch and r the poles of each.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from pcovr_gpu.backend import Array, device_of, library_of, namespace
from pcovr_gpu.solver.primitives import eps_of, keep_where, positions, slices

MAX_STEPS = 40  # a root that has not converged by then is reported as NaN
STEP_TOLERANCE = 1e-8  # convergence is quadratic, so a step this small leaves only rounding
_HOST_TILE_VALUES = 100_000  # about as many values as stay in the cache of one CPU core


@dataclass(frozen=True, eq=False)
class _RootEstimates:
    """The state of the search for k roots of each of B matrices. Every field is (B, k)."""

    origin: Array  # the pole nearest to the root
    weight: Array  # z² of that pole
    neighbour: Array  # the pole on the root's other side (for root 0, pole 1), minus the origin
    sign: Array  # for `_quadratic_root`: -1 for the root above all poles, and else 1
    offset: Array  # the current estimate of the root, minus the origin
    low: Array  # the true offset is known to lie between `low` and `high`
    high: Array

    def select(self, indices: Array) -> "_RootEstimates":
        """Keep only some roots of each matrix, given by their `indices` (B, fewer)."""
        xp = namespace(indices)
        return _RootEstimates(
            *(xp.take_along_axis(getattr(self, f.name), indices, axis=1) for f in fields(self))
        )


def turn_rows(rows: Array, poles: Array, z: Array, origin: Array, offset: Array) -> Array:
    """Multiply `rows` (B, k, r) by the unit eigenvectors of diag(poles) + zz'.

    `poles` and `z` are (B, r), and so are `origin` and `offset`, which come from `find_roots`.
    """
    xp, weights, scaled = namespace(poles), z * z, rows * z[:, None, :]
    result = xp.empty_like(scaled)
    for batch, part, inverse in _inverse_distances(poles, origin, offset):
        products = scaled[batch, ...] @ inverse.mT
        inverse *= inverse
        result[batch, :, part] = products / xp.sqrt(inverse @ weights[batch, :, None]).mT
    return result


def find_roots(poles: Array, weights: Array) -> tuple[Array, Array]:
    """Find the origin and the offset (B, r) of each root of 1 + Σ weight / (pole - x).

    The offset is NaN for a root that does not converge, and for all roots of a matrix whose poles
    are tied or not finite.
    """
    xp = namespace(poles)
    roots = _first_guess(poles, weights)
    unsolvable = xp.any(roots.neighbour == 0, axis=1, keepdims=True) | ~xp.isfinite(poles[:, :1])
    moving = xp.broadcast_to(~unsolvable, poles.shape)
    for _ in range(MAX_STEPS):
        n_active = int(xp.max(xp.count_nonzero(moving, axis=1)))
        if n_active == 0:
            break
        # Sort each matrix's unconverged roots to the front, and step only the first `n_active`.
        order = xp.argsort(xp.astype(~moving, xp.int8), axis=1, stable=True)
        # `slot` is each root's column after the sort. A converged root may be given the column of
        # another root, which is harmless: the `where` below keeps its old offset.
        slot = xp.minimum(xp.argsort(order, axis=1), xp.full_like(order, n_active - 1))
        active = roots.select(order[:, :n_active])
        stepped = _step(active, *_secular_function(poles, weights, active))
        offset, low, high, unconverged = (
            xp.take_along_axis(part, slot, axis=1) for part in stepped
        )
        offset = xp.where(moving, offset, roots.offset)
        roots = _RootEstimates(
            roots.origin, roots.weight, roots.neighbour, roots.sign, offset, low, high
        )
        moving = moving & unconverged
    return roots.origin, xp.where(moving | unsolvable, xp.full_like(poles, math.nan), roots.offset)


def _first_guess(poles: Array, weights: Array) -> _RootEstimates:
    """Choose each root's origin, bracket the root, and make a first estimate of it.

    Root i lies between poles i and i - 1. The sign of the secular function halfway between them
    tells which is nearer.
    """
    xp = namespace(poles)
    is_top = positions(poles.shape[1], poles) == 0
    total_weight = xp.sum(weights, axis=1, keepdims=True)
    # The top root has no pole above it, so the second pole serves as its neighbour. The top root
    # lies at most `total_weight` above the first pole.
    gap = xp.concat([poles[:, 1:2], poles[:, :-1]], axis=1) - poles
    neighbour_weight = xp.concat([weights[:, 1:2], weights[:, :-1]], axis=1)
    midpoint = poles + xp.where(is_top, total_weight + 4 * eps_of(poles) * poles, gap) / 2
    mid_offset = midpoint - poles
    sign = xp.broadcast_to(1 - 2 * xp.astype(is_top, poles.dtype), poles.shape)  # -1, 1, 1, ...
    value = xp.ones_like(poles)
    for batch, part, inverse in _inverse_distances(poles, midpoint, None):
        value[batch, part] += (inverse @ weights[batch, :, None])[..., 0]
    is_nearer_upper = (value < 0) & ~is_top
    # What the secular function is at the midpoint without the terms of the two adjacent poles.
    rest = value + weights / mid_offset - neighbour_weight / (gap - mid_offset)
    neighbour = xp.where(is_nearer_upper, -gap, gap)
    weight = xp.where(is_nearer_upper, neighbour_weight, weights)
    # With `rest` held constant, only those two terms vary, and the equation is a quadratic.
    a, b = rest * neighbour + weights + neighbour_weight, weight * neighbour
    offset = _quadratic_root(a, b, rest, sign)
    low = keep_where(is_nearer_upper, mid_offset - gap)
    high = keep_where(~is_nearer_upper, xp.where(is_top, 2 * total_weight, mid_offset))
    is_usable = (offset >= low) & (offset <= high) & (offset != 0)
    offset = xp.where(is_usable, offset, (low + high) / 2)
    origin = xp.where(is_nearer_upper, xp.concat([poles[:, :1], poles[:, :-1]], axis=1), poles)
    return _RootEstimates(origin, weight, neighbour, sign, offset, low, high)


def _step(roots: _RootEstimates, value: Array, slope: Array) -> tuple[Array, Array, Array, Array]:
    """Improve each root once, given the secular function's `value` and `slope` at its estimate.

    The step solves a model with two poles that has the origin's term exactly and matches the value
    and the slope. A step that would leave the bracket is replaced by bisection. Returns the new
    offset, the new bracket (low, high), and whether the root needs another step.
    """
    xp = namespace(value)
    low = xp.where(value < 0, roots.offset, roots.low)
    high = xp.where(value < 0, roots.high, roots.offset)
    to_origin, to_neighbour = -roots.offset, roots.neighbour - roots.offset
    c = value - to_neighbour * slope + roots.neighbour * roots.weight / (to_origin * to_origin)
    step = _quadratic_root(
        (to_origin + to_neighbour) * value - to_origin * to_neighbour * slope,
        to_origin * to_neighbour * value,
        c,
        roots.sign,
    )
    proposal = roots.offset + step
    converged = xp.abs(step) <= STEP_TOLERANCE * xp.abs(roots.offset)
    is_accepted = converged | ((proposal > low) & (proposal < high))
    return xp.where(is_accepted, proposal, (low + high) / 2), low, high, ~converged


def _quadratic_root(a: Array, b: Array, c: Array, sign: Array) -> Array:
    """Return the root t = (a - sign √(a² - 4bc)) / 2c of c t² - a t + b, without cancellation."""
    xp = namespace(a)
    root = sign * xp.sqrt(xp.abs(a * a - 4 * b * c))
    return xp.where(sign * a <= 0, (a - root) / (2 * c), 2 * b / (a + root))


def _secular_function(poles: Array, weights: Array, roots: _RootEstimates) -> tuple[Array, Array]:
    """Evaluate the secular function and its derivative (B, k) at the current estimates."""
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
    """Yield 1 / (pole - x) for all poles and all points x = origin + offset, one tile at a time.

    Each item is a slice of the matrices, a slice of the points, and their values (matrices, points,
    poles). The caller may overwrite the values.
    """
    xp = namespace(poles)
    # The matrix product [1, -origin] @ [pole, 1]' is pole - origin, far faster than broadcasting.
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


def tiles(
    roots: Array, poles: Array, max_values: int = _HOST_TILE_VALUES
) -> list[tuple[slice, slice]]:
    """Split the work on `roots` (B, k) and `poles` (B, r) into slices of (matrices, roots).

    On the host a tile has about `max_values` pairs of a root and a pole. A GPU gets a single tile.
    """
    (n_matrices, n_roots), size = roots.shape, poles.shape[1]
    if not library_of(poles).is_host(device_of(poles)):
        return [(slice(None), slice(None))]
    batches = slices(n_matrices, max_values // (n_roots * size))
    return [(batch, part) for batch in batches for part in slices(n_roots, max_values // size)]
