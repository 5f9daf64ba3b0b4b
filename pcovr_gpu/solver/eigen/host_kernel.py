"""Solve the secular equation on a CPU, compiled by Numba.

This takes the same steps as `roots.py`, which explains the method and its terms. In short, the
eigenvalues of diag(poles) + zz' are the roots x of 1 + Σ weight / (pole - x) with weight = z², and
each is stored as an offset from its nearer pole, the origin. A batch has B matrices of r poles.
Accuracy needs (pole - origin) - offset to be computed in that order. So the functions that the
compiler may reorder are given pole - origin ready made, as `shifted_poles`.

Divisions would dominate the time, so four poles share one: 1/a = b·c·d / (a·b·c·d).
"""

import math

import numpy as np

from pcovr_gpu.solver.compiled import compiled
from pcovr_gpu.solver.eigen.roots import MAX_STEPS, STEP_TOLERANCE

_EPS = float(np.finfo(np.float64).eps)
# The inner loops run over the four quarters of a buffer at once. At a multiple of this length, each
# quarter fills whole vector registers.
_LENGTH_MULTIPLE = 32


@compiled()
def roots(poles: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the origin and the offset (B, r) of each root. The offset is NaN if the search fails."""
    size = poles.shape[1]
    origin, offset = np.empty(poles.shape), np.empty(poles.shape)
    shifted_poles, padded_weights = _padded_buffer(size, 1.0), _padded_buffer(size, 0.0)
    for b in range(len(poles)):
        for j in range(size):
            padded_weights[j] = weights[b, j]
        total_weight = weights[b].sum()
        # The padding acts as poles of weight 0, far above every root.
        shifted_poles[size:] = 4 * (poles[b, 0] + total_weight)
        for i in range(size):
            origin[b, i], offset[b, i] = _find_root(
                i, poles[b], padded_weights, total_weight, shifted_poles
            )
    return origin, offset


@compiled()
def vectors(poles: np.ndarray, z: np.ndarray, origin: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Compute the unit eigenvectors (B, k, r), as rows, of the roots origin + offset (B, k)."""
    size = poles.shape[1]
    eigenvectors = np.empty((len(poles), origin.shape[1], size))
    shifted_poles, padded_z, vector = (
        _padded_buffer(size, 1.0),
        _padded_buffer(size, 0.0),
        _padded_buffer(size, 0.0),
    )
    for b in range(len(poles)):
        for j in range(size):
            padded_z[j] = z[b, j]
        shifted_poles[size:] = 4 * (poles[b, 0] + (z[b] * z[b]).sum())
        for i in range(origin.shape[1]):
            _subtract_origin(poles[b], origin[b, i], shifted_poles)
            scale = 1 / math.sqrt(
                _unscaled_eigenvector(shifted_poles, padded_z, offset[b, i], vector)
            )
            row = eigenvectors[b, i]
            for j in range(size):
                row[j] = scale * vector[j]
    return eigenvectors


@compiled()
def _padded_buffer(size: int, value: float) -> np.ndarray:
    """Return an array full of `value`, whose length is `size` rounded up for the inner loops."""
    n_multiples = (size + _LENGTH_MULTIPLE - 1) // _LENGTH_MULTIPLE
    return np.full(n_multiples * _LENGTH_MULTIPLE, value)


@compiled()
def _subtract_origin(poles: np.ndarray, origin: float, shifted_poles: np.ndarray) -> None:
    """Write poles - origin into `shifted_poles`, and leave its padding as it is."""
    for j in range(len(poles)):
        shifted_poles[j] = poles[j] - origin


@compiled()
def _find_root(
    i: int, poles: np.ndarray, weights: np.ndarray, total_weight: float, shifted_poles: np.ndarray
) -> tuple[float, float]:
    """Find the origin and the offset of root i of one matrix. `shifted_poles` is overwritten.

    Root i lies between poles i and i - 1, and the sign of the secular function halfway between them
    tells which is nearer. Root 0 lies above pole 0, by at most `total_weight`.
    """
    if i == 0:
        near, far, sign = 0, 1, -1.0
    else:
        near, far, sign = i, i - 1, 1.0
    gap = poles[far] - poles[near]
    if gap == 0 or not math.isfinite(gap):
        return poles[i], math.nan

    # Bracket the offset between `low` and `high`.
    if i == 0:
        mid_offset = (total_weight + 4 * _EPS * poles[0]) / 2
        low, high = 0.0, 2 * total_weight
    else:
        mid_offset = gap / 2
        low, high = 0.0, mid_offset
    _subtract_origin(poles, poles[i], shifted_poles)
    value, _ = _secular_function(shifted_poles, weights, mid_offset)
    # What the secular function is at the midpoint without the terms of the two adjacent poles.
    rest = value + weights[near] / mid_offset - weights[far] / (gap - mid_offset)
    if i > 0 and value < 0:  # the upper pole is nearer, so it becomes the origin
        near, far = far, near
        low, high = mid_offset - gap, 0.0
        gap = -gap
        _subtract_origin(poles, poles[near], shifted_poles)

    # The first estimate holds `rest` constant, which leaves a quadratic equation.
    weight = weights[near]
    offset = _quadratic_root(rest * gap + weight + weights[far], weight * gap, rest, sign)
    if not (low <= offset <= high and offset != 0):
        offset = (low + high) / 2

    # Each step solves a model with two poles that matches the value and the slope.
    for _ in range(MAX_STEPS):
        value, slope = _secular_function(shifted_poles, weights, offset)
        if value < 0:
            low = offset
        else:
            high = offset
        to_near, to_far = -offset, gap - offset
        a = (to_near + to_far) * value - to_near * to_far * slope
        b = to_near * to_far * value
        c = value - to_far * slope + gap * weight / (to_near * to_near)
        step = _quadratic_root(a, b, c, sign)
        if abs(step) <= STEP_TOLERANCE * abs(offset):
            return poles[near], offset + step
        offset += step
        if not low < offset < high:
            offset = (low + high) / 2
    return poles[near], math.nan


@compiled()
def _quadratic_root(a: float, b: float, c: float, sign: float) -> float:
    """Return the root t = (a - sign √(a² - 4bc)) / 2c of c t² - a t + b, without cancellation."""
    root = sign * math.sqrt(abs(a * a - 4 * b * c))
    return (a - root) / (2 * c) if sign * a <= 0 else 2 * b / (a + root)


@compiled(may_reorder=True)
def _secular_function(
    shifted_poles: np.ndarray, weights: np.ndarray, offset: float
) -> tuple[float, float]:
    """Evaluate the secular function and its derivative at `offset` from the origin."""
    quarter = len(shifted_poles) // 4
    value = slope = 0.0
    for j in range(quarter):
        a, b, c, d = _four_inverses(shifted_poles, j, quarter, offset)
        p, q = a * weights[j], b * weights[j + quarter]
        r, s = c * weights[j + 2 * quarter], d * weights[j + 3 * quarter]
        value += p + q + r + s
        slope += p * a + q * b + r * c + s * d
    return 1 + value, slope


@compiled(may_reorder=True)
def _unscaled_eigenvector(
    shifted_poles: np.ndarray, z: np.ndarray, offset: float, out: np.ndarray
) -> float:
    """Write the eigenvector z / (poles - root) to `out`, and return its squared length."""
    quarter = len(shifted_poles) // 4
    squared_length = 0.0
    for j in range(quarter):
        a, b, c, d = _four_inverses(shifted_poles, j, quarter, offset)
        p, q, r, s = a * z[j], b * z[j + quarter], c * z[j + 2 * quarter], d * z[j + 3 * quarter]
        out[j], out[j + quarter], out[j + 2 * quarter], out[j + 3 * quarter] = p, q, r, s
        squared_length += p * p + q * q + r * r + s * s
    return squared_length


@compiled()
def _four_inverses(
    shifted_poles: np.ndarray, j: int, quarter: int, offset: float
) -> tuple[float, ...]:
    """Return 1 / (pole - root) for entry j of each quarter of the poles, with a single division."""
    a, b = shifted_poles[j] - offset, shifted_poles[j + quarter] - offset
    c, d = shifted_poles[j + 2 * quarter] - offset, shifted_poles[j + 3 * quarter] - offset
    ab, cd = a * b, c * d
    inverse_abcd = 1 / (ab * cd)
    inverse_ab, inverse_cd = inverse_abcd * cd, inverse_abcd * ab
    return inverse_ab * b, inverse_ab * a, inverse_cd * d, inverse_cd * c
