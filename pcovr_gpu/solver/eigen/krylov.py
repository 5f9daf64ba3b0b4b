"""The truncated solver: leading eigenpairs by restarted block Krylov iteration."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pcovr_gpu.backend import Array, device_of, eigh_descending, namespace, to_numpy
from pcovr_gpu.solver.primitives import constant, eps_of, gaussian_probes, keep_where, positions
from pcovr_gpu.solver.steps import Spectrum, roots_above_noise

logger = logging.getLogger("pcovr_gpu")

_DEPTH = 4  # blocks in each Krylov space
_SPARE = 8  # vectors beyond those wanted, which speed up the last of them
_FIRST_COUNT = 16
_LEAST_RESTARTS = 20


@dataclass(frozen=True)
class Wanted:
    """The components that will be used: those with sigma above `floor`, at most `count` of them."""

    floor: float = 0.0
    count: int | None = None


def leading_eigenpairs(
    multiply: Callable[[Array], Array], like: Array, wanted: Wanted
) -> Spectrum | None:
    """Every wanted eigenpair of the positive semi-definite operators `multiply`, (..., n, n).

    `like` (..., n, any) gives the batch shape, device and type. The rank grows until it passes
    ``wanted.floor`` in every matrix. Returns None, never a rough answer, if the residuals do not
    vanish before a full decomposition would have been cheaper.
    """
    xp, size = namespace(like), like.shape[-2]
    most = min(wanted.count or size, size)
    count = min(most, _FIRST_COUNT) if wanted.floor > 0 else most
    block, products = like[..., :0], 0
    while (width := count + _SPARE) * _DEPTH <= size:
        if products > max(2 * size, _LEAST_RESTARTS * _DEPTH * width):
            break
        fresh = gaussian_probes((size, width), like)[:, block.shape[-1] :]
        fresh = xp.broadcast_to(fresh, (*like.shape[:-1], fresh.shape[-1]))
        values, block, residuals = _restart(multiply, xp.concat([block, fresh], axis=-1))
        products += width * _DEPTH
        report = to_numpy(xp.stack([values, residuals]))[..., :count]
        if count < most and np.any(report[0, ..., -1] > wanted.floor**2):
            count = min(most, 2 * count)
            continue
        exact = _count_if_settled(report[0], report[1], wanted.floor**2, eps_of(like))
        if exact is not None and _orthonormal(block):
            values = keep_where(positions(count, like) < constant(exact, like), values[..., :count])
            return Spectrum(roots_above_noise(values, size=size), block[..., :count])
    logger.info("The truncated solver would not pay here; taking the full decomposition")
    return None


def _restart(multiply: Callable[[Array], Array], start: Array) -> tuple[Array, Array, Array]:
    """The best Ritz values, vectors and residual norms in the Krylov space of `start`."""
    xp, width = namespace(start), start.shape[-1]
    space = xp.linalg.qr(start)[0]
    images = [multiply(space)]
    for _ in range(_DEPTH - 1):
        block = images[-1]
        for _ in range(2):  # once is not enough when the block lies almost inside the space
            block = xp.linalg.qr(block - space @ (space.mT @ block))[0]
        space = xp.concat([space, block], axis=-1)
        images.append(multiply(block))
    image = xp.concat(images, axis=-1)
    values, mixing = eigh_descending(space.mT @ image)
    values, mixing = values[..., :width], mixing[..., :width]
    vectors = space @ mixing
    errors = image @ mixing - vectors * values[..., None, :]
    return values, vectors, xp.sqrt(xp.sum(errors * errors, axis=-2))


def _count_if_settled(
    values: np.ndarray, residuals: np.ndarray, floor: float, eps: float
) -> np.ndarray | None:
    """How many leading pairs are exact (..., 1), once no other pair can rise above `floor`."""
    exact = residuals <= np.maximum(eps**0.75 * values, 64 * eps * values[..., :1])
    below = values <= floor
    clear = below & (residuals <= 0.05 * (floor - values))
    if not np.all(exact | clear | (np.cumsum(below, axis=-1) > 1)):
        return None
    return np.asarray(np.cumprod(exact, axis=-1).sum(axis=-1, keepdims=True))


def _orthonormal(vectors: Array) -> bool:
    xp = namespace(vectors)
    identity = xp.eye(vectors.shape[-1], dtype=vectors.dtype, device=device_of(vectors))
    return bool(xp.max(xp.abs(vectors.mT @ vectors - identity)) < 100 * eps_of(vectors) ** 0.85)
