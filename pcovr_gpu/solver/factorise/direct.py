"""The direct route, which finds the components of a fold with one `eigh` in place of two.

It skips the factorisation of X, and so needs X of full rank, a single alpha and no ridge.
The scores T and the singular values sigma come from a "joint" matrix of Y and X, in which w1² and
w2² weigh the two:

- Wide data: T and sigma² are the eigenpairs of M = w1² YY' + w2² K, where K = XX'.
- Tall data: sigma² are the eigenvalues of Ẑ'Ẑ, where Ẑ = [w1 Ŷ, w2 X] holds the least-squares
  fit Ŷ of Y.

In shapes, d is the size of the Gram matrix, Q counts the outcomes and R the components. A⁺ is the
pseudo-inverse of A.
"""

from dataclasses import dataclass

import numpy as np

from pcovr_gpu.backend import Array, eigh_descending, namespace, try_solve
from pcovr_gpu.solver.data import FoldSummary
from pcovr_gpu.solver.eigen import Wanted, leading_eigenpairs
from pcovr_gpu.solver.factorise.gram import Gram
from pcovr_gpu.solver.factorise.interface import (
    Components,
    Projection,
    Setting,
    joint_weights,
    projection_of,
    weights_from,
)
from pcovr_gpu.solver.primitives import (
    add_to_diagonal,
    gaussian_probes,
    keep_where,
    positions,
    reciprocal_or_zero,
)
from pcovr_gpu.solver.steps import Spectrum, roots_above_noise

_N_PROBES = 4  # random right-hand sides, from which a Gram matrix's least eigenvalue is estimated


@dataclass(frozen=True, eq=False)
class Direct:
    """A `Factorisation` of well-conditioned folds, in the coordinates of their Gram matrices.

    It serves only the alpha that it was made for, so its methods ignore their `setting`.
    """

    gram: Gram
    y_weight: Array  # (..., 1, 1) w1²
    x_weight: Array  # (..., 1, 1) w2²
    solved: Array  # (..., d, Q) the least-squares solution: K⁺Y if wide, (X'X)⁺X'Y if tall
    truncates: bool
    spectrum: Spectrum | None = None  # the eigenpairs of M, if `try_direct` has computed them
    route: str = "direct"

    @property
    def dual(self) -> bool:
        return self.gram.dual

    @property
    def held_out(self) -> Array:
        return self.gram.held_out

    @property
    def summary(self) -> FoldSummary:
        return self.gram.summary

    def components(self, setting: Setting, wanted: Wanted) -> Components:
        """Compute the `wanted` components, and possibly more."""
        if not self.dual:
            return self._tall_components(wanted)
        spectrum = self._wide_spectrum(wanted)
        y_loadings, terms = self._y_loadings(spectrum), self._weight_terms(spectrum, self.solved)
        weights = weights_from(spectrum.vectors, y_loadings, *terms)
        # For wide data (`dual`), a vector v over the rows stands for X'v, so the scores T stand for
        # the loadings X'T.
        return Components(spectrum.sigma, weights, spectrum.vectors, y_loadings, weight_terms=terms)

    def project(self, setting: Setting, wanted: Wanted) -> Projection:
        """Compute the scores of the held-out rows. Wide folds never form their weights for it."""
        if not self.dual:
            return projection_of(self._tall_components(wanted), self.held_out)
        spectrum, rows = self._wide_spectrum(wanted), self.held_out
        y_loadings = self._y_loadings(spectrum)
        terms = self._weight_terms(spectrum, rows @ self.solved)
        scores = weights_from(rows @ spectrum.vectors, y_loadings, *terms)
        return Projection(spectrum.sigma, scores, y_loadings)

    def expand(self, coordinates: Array) -> Array:
        """Return `coordinates` unchanged, since they already run over X's rows or columns."""
        return coordinates

    def loading_products(self, components: Components, count: int | None = None) -> Array:
        """Return T'XX'T (..., R, R) for the first `count` components, or for all."""
        if not self.dual:
            loadings = components.x_loadings[..., :count]
            return loadings.mT @ loadings
        # T'MT = Σ², so w2² T'KT = Σ² - w1² T'YY'T.
        y_loadings, sigma = components.y_loadings[..., :count, :], components.sigma[..., :count]
        y_part = (-self.y_weight / self.x_weight * y_loadings) @ y_loadings.mT
        return add_to_diagonal(y_part, sigma**2 / self.x_weight[..., 0])

    def _wide_spectrum(self, wanted: Wanted) -> Spectrum:
        """Return sigma (..., R) and the scores T (..., d, R) of wide folds."""
        if self.spectrum is not None:
            return self.spectrum
        joint = _wide_joint_matrix(self.gram, self.y_weight, self.x_weight)
        return _decompose(joint, self.gram, wanted)

    def _y_loadings(self, spectrum: Spectrum) -> Array:
        """Return T'Y (..., R, Q) of wide folds."""
        return (self.gram.cross.mT @ spectrum.vectors).mT

    def _weight_terms(self, spectrum: Spectrum, solved: Array) -> tuple[Array, Array]:
        """Return `y_term` = (w1² / w2²) K⁺Y and `scales` = w2² Σ⁻², for the weights of wide folds.

        `weights_from` combines them into K⁺T = (T + y_term Y'T) diag(scales). `solved` is K⁺Y, or
        the held-out rows times K⁺Y.
        """
        scales = self.x_weight[..., 0] * reciprocal_or_zero(spectrum.sigma**2)
        return self.y_weight / self.x_weight * solved, scales

    def _tall_components(self, wanted: Wanted) -> Components:
        """Compute the components of tall folds from the eigenpairs of Ẑ'Ẑ (..., Q + d, Q + d)."""
        XtY, B = self.gram.cross, self.solved
        xp, n_outcomes = namespace(B), B.shape[-1]
        w1, w2 = xp.sqrt(self.y_weight), xp.sqrt(self.x_weight)
        # As Ŷ = XB, Ẑ'Ẑ = [[w1² Y'XB, w1 w2 Y'X], [w1 w2 X'Y, w2² X'X]].
        off_diagonal = w1 * w2 * XtY
        top = xp.concat([self.y_weight * (XtY.mT @ B), off_diagonal.mT], axis=-1)
        joint = xp.concat(
            [top, xp.concat([off_diagonal, self.x_weight * self.gram.matrix], axis=-1)], axis=-2
        )
        spectrum = _decompose(joint, self.gram, wanted if self.truncates else None)
        sigma = spectrum.sigma[..., None, :]
        y_part = spectrum.vectors[..., :n_outcomes, :]
        x_part = spectrum.vectors[..., n_outcomes:, :]
        # The scores are Ẑ times the eigenvectors over sigma, so W = (w1 B y_part + w2 x_part) Σ⁻¹.
        weights = (w1 / w2 * B) @ y_part
        weights += x_part
        weights *= w2 * reciprocal_or_zero(sigma)
        return Components(spectrum.sigma, weights, x_part * (sigma / w2), weights.mT @ XtY)


def try_direct(
    gram: Gram, alpha: float, condition_limit: float, *, truncates: bool
) -> Direct | None:
    """Factorise a stack of folds by the direct route, or return None if one is ill-conditioned.

    A fold's condition number is an estimate of sigma₁² / (w2² s_min²), where s_min is the least
    singular value of X. It has to be below `condition_limit`.
    """
    xp = namespace(gram.matrix)
    weights = joint_weights(gram.summary, Setting(np.asarray(alpha)))
    y_weight, x_weight = (weight[..., None, None] for weight in weights)
    spectrum = None
    with np.errstate(all="ignore"):  # A singular matrix gives infinities, which fail the test.
        if gram.dual and not truncates:
            spectrum = _decompose(_wide_joint_matrix(gram, y_weight, x_weight), gram, None)
            solved, condition = _solve_from_spectrum(gram, spectrum, y_weight, x_weight)
        else:
            solved, condition = _solve_with_probes(gram, alpha)
        if solved is None or not bool(xp.all((condition > 0) & (condition < condition_limit))):
            return None
    return Direct(gram, y_weight, x_weight, solved, truncates, spectrum)


def _wide_joint_matrix(gram: Gram, y_weight: Array, x_weight: Array) -> Array:
    """Return M = w1² YY' + w2² K (..., d, d), with no temporary array of that size."""
    joint = (y_weight * reciprocal_or_zero(x_weight) * gram.cross) @ gram.cross.mT
    joint += gram.matrix
    joint *= x_weight
    return joint


def _decompose(joint: Array, gram: Gram, wanted: Wanted | None) -> Spectrum:
    """Compute the eigenpairs of `joint`: all of them, or the `wanted` ones if that is cheaper.

    Sigma is set to 0 beyond the highest rank that X can have.
    """
    spectrum = None
    if wanted is not None:
        spectrum = leading_eigenpairs(lambda vectors: joint @ vectors, joint, wanted)
    if spectrum is None:
        values, vectors = eigh_descending(joint)
        spectrum = Spectrum(roots_above_noise(values), vectors)
    in_rank = positions(spectrum.sigma.shape[-1], joint) < gram.highest_rank[..., None]
    return Spectrum(keep_where(in_rank, spectrum.sigma), spectrum.vectors)


def _solve_from_spectrum(
    gram: Gram, spectrum: Spectrum, y_weight: Array, x_weight: Array
) -> tuple[Array, Array]:
    """Compute K⁺Y (..., d, Q) from all eigenpairs of M, and a bound on the condition number.

    Since w2² K = M - w1² YY', Woodbury's identity gives K⁺Y = w2² M⁺Y D⁻¹, with
    D = I - w1² Y'M⁺Y. The least eigenvalue of w2² K is at least that of M times that of D. A
    duplicate row in X makes one of the two vanish.
    """
    Y, sigma = gram.cross, spectrum.sigma
    xp = namespace(Y)
    m_inverse_y = spectrum.vectors @ (
        (Y.mT @ spectrum.vectors).mT * reciprocal_or_zero(sigma**2)[..., None]
    )
    values, vectors = eigh_descending(y_weight * (Y.mT @ m_inverse_y))
    solved = x_weight * (m_inverse_y @ vectors / (1 - values[..., None, :])) @ vectors.mT
    # The last values of sigma belong to the directions that standardising removed, and do not
    # count. Each such direction is a column of length 1 in `known_null`, so the sum of squares of
    # `known_null` is their number. That number is a float, and the comparison allows 0.5 for its
    # rounding.
    rank = sigma.shape[-1] - xp.sum(gram.known_null**2, axis=(-2, -1))
    in_rank = positions(sigma.shape[-1], sigma) < rank[..., None] - 0.5
    least_sigma = xp.min(xp.where(in_rank, sigma, sigma[..., :1]), axis=-1)
    return solved, (sigma[..., 0] / least_sigma) ** 2 / (1 - values[..., 0])


def _solve_with_probes(gram: Gram, alpha: float) -> tuple[Array | None, Array]:
    """Solve the Gram matrix against `gram.cross`, and estimate the condition number on the way.

    The estimate comes from "probes": random right-hand sides that join the same solve. Both
    results are None if the solve fails.
    """
    xp, size = namespace(gram.matrix), gram.matrix.shape[-1]
    # Filling the known null space makes the matrix invertible, and leaves the solution as it is.
    mean_eigenvalue = (gram.summary.x_norm / size)[..., None]
    if gram.dual:
        invertible = (gram.known_null * mean_eigenvalue[..., None]) @ gram.known_null.mT
        invertible += gram.matrix
    else:
        invertible = add_to_diagonal(gram.matrix, gram.known_null * mean_eigenvalue)
    probes = gaussian_probes((size, _N_PROBES), gram.matrix)
    probes = xp.broadcast_to(probes, (*gram.matrix.shape[:-1], _N_PROBES))
    solved = try_solve(invertible, xp.concat([gram.cross, probes], axis=-1))
    if solved is None:
        return None, None
    # The least eigenvalue dominates the probes' solutions whenever it is small enough to matter.
    solved_probes = solved[..., -_N_PROBES:]
    overlap = xp.sum(solved_probes * probes, axis=(-2, -1))
    least_eigenvalue = overlap / xp.sum(solved_probes * solved_probes, axis=(-2, -1))
    frobenius = xp.sqrt(xp.sum(gram.matrix * gram.matrix, axis=(-2, -1)))
    largest_bound = (1 / alpha - 1) * gram.summary.x_norm + frobenius  # at least sigma₁² / w2²
    return solved[..., :-_N_PROBES], largest_bound / least_eigenvalue
