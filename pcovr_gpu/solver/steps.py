"""The four steps of the method, for arrays of any library and any leading batch axes.

They are not numbered as the seven steps of the paper's Algorithm 1, which `models/published.py`
follows. `gram_sqrt` and `ols` make up its step 2, `joint_svd` step 3, and `soft_threshold` step 4.

The estimators call `soft_threshold`. They call `joint_svd` too, unless a shortcut gives the same
result: that of `factorise/direct.py`, or an eigensolver of `eigen/`. `gram_sqrt` and `ols` need all
of X in memory, so in their place the estimators use `factorise/`, which reads X in blocks and
serves many folds.

Let X and Y be centred, and Z = [w1 Y, w2 X] with weights w1 and w2. The four steps minimise
½‖Z - XB‖² + lam ‖(X'X)^½ B‖_*, where lam is the penalty that removes weak components:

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

# The rounding noise in an eigenvalue is measured as a share of the largest one. The noise of `eigh`
# is taken as the matrix's size times the machine epsilon, within these two bounds.
_MIN_SIZE_FOR_NOISE = 16  # a smaller matrix counts as having this size
_MAX_EIGH_NOISE = 2e-6  # without a cap, a large float32 matrix would lose real components
_PRODUCT_NOISE_FACTOR = 8  # the noise of forming a Gram matrix, in epsilons of its products


@dataclass(frozen=True, eq=False)
class GramRoot:
    """The factors of X = U diag(s) V', so that (X'X)^½ = V diag(s) V'.

    `gram_sqrt` returns the factors. For X of shape (..., N, P), r is the smaller of N and P.

    Parameters
    ----------
    u : array of shape (..., N, r)
        The left singular vectors U. Ignore any column whose singular value in `s` is 0, since it is
        arbitrary.
    s : array of shape (..., r)
        The singular values, largest first. Beyond the rank of X they are exactly 0.
    v : array of shape (..., P, r)
        The right singular vectors V. Ignore any column whose singular value in `s` is 0, since it
        is arbitrary.

    Examples
    --------
    >>> import numpy as np
    >>> root = gram_sqrt(np.array([[3.0, 3.0], [4.0, 4.0], [0.0, 0.0]]))
    >>> root.u.shape, root.v.shape
    ((3, 2), (2, 2))
    >>> root.s.round(2)  # two equal columns have rank 1
    array([7.07, 0.  ])
    """

    u: Array
    s: Array
    v: Array


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The eigendecomposition E diag(sigma²) E' of the matrix M of `joint_svd`.

    Parameters
    ----------
    sigma : array of shape (..., R)
        The singular value of each of R components, largest first. Values that are only rounding
        noise are exactly 0.
    vectors : array of shape (..., r, R)
        E, the components in the basis of the r left singular vectors U of X. The scores are UE.

    Examples
    --------
    >>> import numpy as np
    >>> s, C = np.array([2.0, 1.0]), np.array([[1.0], [3.0]])
    >>> spectrum = joint_svd(s, C, y_weight=1.0, x_weight=1.0)
    >>> M = spectrum.vectors * spectrum.sigma**2 @ spectrum.vectors.T
    >>> bool(np.allclose(M, C @ C.T + np.diag(s**2)))
    True
    """

    sigma: Array
    vectors: Array


def gram_sqrt(X: Array) -> GramRoot:
    """Factor X = U diag(s) V' through the smaller of XX' and X'X.

    Parameters
    ----------
    X : array of shape (..., N, P)
        The predictors, as floats of any Array API library, with any leading batch axes. Centre
        and scale the columns first, since this function does neither.

    Returns
    -------
    GramRoot
        `u` (..., N, r), `s` (..., r) and `v` (..., P, r), where r is the smaller of N and P.
        Singular values that the Gram matrix cannot tell from rounding noise are exactly 0.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(30, 8))
    >>> root = gram_sqrt(X)
    >>> square_root = root.v * root.s @ root.v.T
    >>> bool(np.allclose(square_root @ square_root, X.T @ X))
    True
    """
    is_wide = X.shape[-2] <= X.shape[-1]
    wide_matrix = X if is_wide else X.mT
    s, left = gram_factors(wide_matrix @ wide_matrix.mT, eps_of(X))
    right = wide_matrix.mT @ (left * reciprocal_or_zero(s)[..., None, :])
    if is_wide:
        return GramRoot(u=left, s=s, v=right)
    return GramRoot(u=right, s=s, v=left)


def ols(root: GramRoot, Y: Array) -> Array:
    """Compute C = U'Y, the least-squares fit of Y in the basis U of the predictors.

    Parameters
    ----------
    root : GramRoot
        The factors of the centred predictors X (..., N, P), from `gram_sqrt`.
    Y : array of shape (..., N, Q)
        The centred outcomes, in the library and on the device of `root`.

    Returns
    -------
    array of shape (..., r, Q)
        C, where r is the smaller of N and P. The fitted values are UC. Rows beyond the rank of X
        are 0.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X, Y = rng.normal(size=(30, 8)), rng.normal(size=(30, 2))
    >>> root = gram_sqrt(X)
    >>> bool(np.allclose(root.u @ ols(root, Y), X @ np.linalg.lstsq(X, Y)[0]))
    True
    """
    return keep_where(root.s[..., None] > 0, root.u.mT @ as_like(Y, root.u))


def joint_svd(
    s: Array, C: Array, *, y_weight: Any, x_weight: Any, careful: bool = False
) -> Spectrum:
    """Take the SVD of [w1 C, w2 diag(s)], through M = w1² CC' + w2² diag(s²).

    Parameters
    ----------
    s : array of shape (..., r)
        The singular values of the predictors X, from `gram_sqrt`.
    C : array of shape (..., r, Q)
        The least-squares fit of the outcomes Y, from `ols`.
    y_weight : float or array of the batch shape
        w1², the weight of predicting Y. PcovRnnp sets it to 1 - alpha, divided by the sum of the
        squared entries of Y.
    x_weight : float or array of the batch shape
        w2², the weight of summarising X. PcovRnnp sets it to alpha, divided by the sum of the
        squared entries of X.
    careful : bool, default False
        Whether to take the SVD itself in place of the eigenvalues of M. The SVD is slower, but gets
        tiny singular values right, which rounding spoils in M.

    Returns
    -------
    Spectrum
        The singular values `sigma` (..., r), largest first, and the left singular `vectors`
        (..., r, r). With the method's weights, every singular value lies in [0, 1].

    Examples
    --------
    With all weight on X, the components are the principal ones, and sigma² is their share of X.

    >>> import numpy as np
    >>> s, C = np.array([4.0, 3.0]), np.array([[1.0], [2.0]])
    >>> joint_svd(s, C, y_weight=0.0, x_weight=1 / np.sum(s**2)).sigma.round(2)
    array([0.8, 0.6])
    """
    xp = namespace(s)
    update = as_like(C, s) * xp.sqrt(as_like(y_weight, s, s.dtype))[..., None, None]
    diagonal = s * xp.sqrt(as_like(x_weight, s, s.dtype))[..., None]
    if not careful:
        values, vectors = eigh_descending(add_to_diagonal(update @ update.mT, diagonal**2))
        return Spectrum(roots_above_noise(values), vectors)
    diagonal_matrix = add_to_diagonal(xp.zeros_like(update @ update.mT), diagonal)
    vectors, sigma, _ = svd(xp.concat([update, diagonal_matrix], axis=-1))
    noise = sigma.shape[-1] * eps_of(s) * sigma[..., :1]
    return Spectrum(keep_where(sigma > noise, sigma), vectors)


def soft_threshold(sigma: Array, lams: Any, adaptive: float = 0.0) -> Array:
    """Compute the shrinkage factors f = max(0, 1 - (lam / sigma)^(1 + adaptive)).

    Parameters
    ----------
    sigma : array of shape (..., R)
        The singular values of R components, from `joint_svd`.
    lams : array-like of shape (..., L)
        The penalties lam, each at least 0. Give a single penalty as a list of one.
    adaptive : float, default 0.0
        A larger value shrinks strong components less. The default gives the published method's
        shrinkage.

    Returns
    -------
    array of shape (..., R, L)
        The factor in [0, 1] of each component at each penalty. The factor is 0 for a component
        whose singular value is not above the penalty.

    Examples
    --------
    >>> import numpy as np
    >>> soft_threshold(np.array([0.8, 0.4, 0.1]), [0.0, 0.2]).round(2)
    array([[1.  , 0.75],
           [1.  , 0.5 ],
           [1.  , 0.  ]])
    """
    sigma_column = sigma[..., :, None]
    lam_row = as_like(lams, sigma, sigma.dtype)[..., None, :]
    factors = positive_part(sigma_column - lam_row) * reciprocal_or_zero(sigma_column)
    if adaptive:
        return 1 - (1 - factors) ** (1 + adaptive)
    return factors


def gram_factors(gram: Array, product_eps: float) -> tuple[Array, Array]:
    """Return the singular values (..., n) and left singular vectors of A, from AA' (..., n, n).

    `product_eps` is the machine epsilon of the type in which that Gram matrix was computed.
    """
    values, vectors = eigh_descending(gram)
    return roots_above_noise(values, product_eps), vectors


def roots_above_noise(values: Array, product_eps: float = 0.0, size: int | None = None) -> Array:
    """Take square roots of descending eigenvalues (..., k), with 0 for those that are only noise.

    `size` is the number of rows of their matrix, if that is more than k. `product_eps` is the
    machine epsilon of the products that formed the matrix, which may be coarser than its own type.
    """
    size = size or values.shape[-1]
    eigh_noise = min(max(size, _MIN_SIZE_FOR_NOISE) * eps_of(values), _MAX_EIGH_NOISE)
    cutoff = max(eigh_noise, _PRODUCT_NOISE_FACTOR * product_eps) * values[..., :1]
    return namespace(values).sqrt(keep_where(values > positive_part(cutoff), values))
