"""The four steps of the method, for arrays of any library and any leading batch axes.

With X and Y centred, and Z = [w1 Y, w2 X], they minimise ½‖Z - XB‖² + lam ‖(X'X)^½ B‖_*:

>>> import numpy as np
>>> rng = np.random.default_rng(0)
>>> X, Y = rng.normal(size=(30, 8)), rng.normal(size=(30, 2))
>>> X, Y = X - X.mean(axis=0), Y - Y.mean(axis=0)
>>> root = gram_sqrt(X)
>>> C = ols(root, Y)
>>> spectrum = joint_svd(root.s, C, y_weight=0.5 / np.sum(Y**2), x_weight=0.5 / np.sum(X**2))
>>> f = soft_threshold(spectrum.sigma, [0.0, 0.25])
>>> W = root.v / root.s @ spectrum.vectors
>>> coefficients = W * f[:, 0] @ spectrum.vectors.T @ C
>>> bool(np.allclose(coefficients, np.linalg.lstsq(X, Y)[0]))
True
"""

from dataclasses import dataclass
from typing import Any

from pcovr_gpu.backend import Array, as_like, eigh_descending, namespace, svd
from pcovr_gpu.solver.primitives import (
    add_to_diagonal,
    eps_of,
    keep_where,
    positive_part,
    reciprocal_or_zero,
)


@dataclass(frozen=True, eq=False)
class GramRoot:
    """X = U diag(s) V', so that (X'X)^½ = V diag(s) V'. Beyond the rank, s is exactly 0."""

    u: Array  # (..., N, r)
    s: Array  # (..., r), largest first
    v: Array  # (..., P, r)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """M = E diag(sigma²) E'. Values that are only rounding noise are exactly 0."""

    sigma: Array  # (..., R), largest first
    vectors: Array  # (..., r, R)


def gram_sqrt(X: Array) -> GramRoot:
    """Step 1: factor X (..., N, P) through the smaller of XX' and X'X."""
    wide = X.shape[-2] <= X.shape[-1]
    short = X if wide else X.mT
    s, vectors = gram_factors(short @ short.mT, eps_of(X))
    others = short.mT @ (vectors * reciprocal_or_zero(s)[..., None, :])
    return GramRoot(vectors, s, others) if wide else GramRoot(others, s, vectors)


def ols(root: GramRoot, Y: Array) -> Array:
    """Step 2: C = U'Y (..., r, Q), the least-squares fit of Y (..., N, Q) in the basis U."""
    return keep_where(root.s[..., None] > 0, root.u.mT @ Y)


def joint_svd(
    s: Array, C: Array, *, y_weight: Any, x_weight: Any, careful: bool = False
) -> Spectrum:
    """Step 3: the SVD of [w1 C, w2 diag(s)], through M = w1² CC' + w2² diag(s²).

    `y_weight` is w1² and `x_weight` is w2², as numbers or with the batch shape. `careful` takes
    the SVD itself, which is slower and resolves singular values that their squares would lose.
    """
    xp = namespace(s)
    update = C * xp.sqrt(as_like(y_weight, s, s.dtype))[..., None, None]
    diagonal = s * xp.sqrt(as_like(x_weight, s, s.dtype))[..., None]
    if not careful:
        values, vectors = eigh_descending(add_to_diagonal(update @ update.mT, diagonal**2))
        return Spectrum(roots_above_noise(values), vectors)
    square = add_to_diagonal(xp.zeros_like(update @ update.mT), diagonal)
    vectors, sigma, _ = svd(xp.concat([update, square], axis=-1))
    return Spectrum(
        keep_where(sigma > sigma.shape[-1] * eps_of(s) * sigma[..., :1], sigma), vectors
    )


def soft_threshold(sigma: Array, lams: Any, adaptive: float = 0.0) -> Array:
    """Step 4: f = max(0, 1 - (lam / sigma)^(1 + adaptive)), (..., R, L) for lams (..., L)."""
    column, row = sigma[..., :, None], as_like(lams, sigma, sigma.dtype)[..., None, :]
    kept = positive_part(column - row) * reciprocal_or_zero(column)
    return 1 - (1 - kept) ** (1 + adaptive) if adaptive else kept


def gram_factors(gram: Array, product_eps: float) -> tuple[Array, Array]:
    """Singular values and vectors from a Gram matrix of products rounded to `product_eps`."""
    values, vectors = eigh_descending(gram)
    return roots_above_noise(values, product_eps), vectors


def roots_above_noise(values: Array, product_eps: float = 0.0, size: int | None = None) -> Array:
    """Square roots of descending eigenvalues of a matrix of `size`, with 0 for rounding noise."""
    own_noise = min(max(size or values.shape[-1], 16) * eps_of(values), 2e-6)
    cutoff = max(own_noise, 8 * product_eps) * values[..., :1]
    return namespace(values).sqrt(keep_where(values > positive_part(cutoff), values))
