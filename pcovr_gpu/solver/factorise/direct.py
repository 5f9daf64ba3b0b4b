"""The fast route: X of full rank and a single setting need one `eigh` a fold, not two.

Wide: T and sigma² are the eigenpairs of M = w1² YY' + w2² XX'. Tall: sigma² are the eigenvalues of
Ẑ'Ẑ, where Ẑ = [w1 Ŷ, w2 X] holds the least-squares fit of Y.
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

_PROBES = 4


@dataclass(frozen=True, eq=False)
class Direct:
    """A stack of well-conditioned folds, in the coordinates of their Gram matrices.

    It serves only the setting that it was made for.
    """

    gram: Gram
    y_weight: Array  # (..., 1, 1) w1²
    x_weight: Array  # (..., 1, 1) w2²
    solved: Array  # (..., d, Q) the Gram matrix's pseudo-inverse times `gram.cross`
    truncates: bool
    spectrum: Spectrum | None = None  # of wide folds, if it is known already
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
        if not self.dual:
            return self._tall_components(wanted)
        spectrum = self._wide_spectrum(wanted)
        y_loadings, terms = self._y_loadings(spectrum), self._weight_terms(spectrum, self.solved)
        weights = weights_from(spectrum.vectors, y_loadings, *terms)
        return Components(spectrum.sigma, weights, spectrum.vectors, y_loadings, weight_terms=terms)

    def project(self, setting: Setting, wanted: Wanted) -> Projection:
        if not self.dual:
            return projection_of(self._tall_components(wanted), self.held_out)
        spectrum, rows = self._wide_spectrum(wanted), self.held_out
        y_loadings = self._y_loadings(spectrum)
        terms = self._weight_terms(spectrum, rows @ self.solved)
        scores = weights_from(rows @ spectrum.vectors, y_loadings, *terms)
        return Projection(spectrum.sigma, scores, y_loadings)

    def expand(self, coordinates: Array) -> Array:
        return coordinates

    def loading_products(self, components: Components, count: int | None = None) -> Array:
        if not self.dual:
            loadings = components.x_loadings[..., :count]
            return loadings.mT @ loadings
        # T'MT = Σ², so w2² T'KT = Σ² - w1² T'YY'T.
        y_loadings, sigma = components.y_loadings[..., :count, :], components.sigma[..., :count]
        of_y = (-self.y_weight / self.x_weight * y_loadings) @ y_loadings.mT
        return add_to_diagonal(of_y, sigma**2 / self.x_weight[..., 0])

    def _wide_spectrum(self, wanted: Wanted) -> Spectrum:
        if self.spectrum is not None:
            return self.spectrum
        return _decompose(_wide_joint(self.gram, self.y_weight, self.x_weight), self.gram, wanted)

    def _y_loadings(self, spectrum: Spectrum) -> Array:
        return (self.gram.cross.mT @ spectrum.vectors).mT

    def _weight_terms(self, spectrum: Spectrum, solved: Array) -> tuple[Array, Array]:
        """Of K⁺T = (w1² K⁺Y Y'T + w2² T) Σ⁻². `solved` is K⁺Y, or any rows times it."""
        scales = self.x_weight[..., 0] * reciprocal_or_zero(spectrum.sigma**2)
        return self.y_weight / self.x_weight * solved, scales

    def _tall_components(self, wanted: Wanted) -> Components:
        XtY, B = self.gram.cross, self.solved
        xp, n_outcomes = namespace(B), B.shape[-1]
        w1, w2 = xp.sqrt(self.y_weight), xp.sqrt(self.x_weight)
        mixed = w1 * w2 * XtY
        top = xp.concat([self.y_weight * (XtY.mT @ B), mixed.mT], axis=-1)
        joint = xp.concat(
            [top, xp.concat([mixed, self.x_weight * self.gram.matrix], axis=-1)], axis=-2
        )
        spectrum = _decompose(joint, self.gram, wanted if self.truncates else None)
        sigma = spectrum.sigma[..., None, :]
        of_y, of_x = spectrum.vectors[..., :n_outcomes, :], spectrum.vectors[..., n_outcomes:, :]
        weights = (w1 / w2 * B) @ of_y
        weights += of_x
        weights *= w2 * reciprocal_or_zero(sigma)
        return Components(spectrum.sigma, weights, of_x * (sigma / w2), weights.mT @ XtY)


def try_direct(
    gram: Gram, alpha: float, worst_condition: float, *, truncates: bool
) -> Direct | None:
    """The direct route, or None if in any fold sigma₁² / (w2² s_min²) passes `worst_condition`."""
    xp = namespace(gram.matrix)
    weights = joint_weights(gram.summary, Setting(np.asarray(alpha)))
    y_weight, x_weight = (weight[..., None, None] for weight in weights)
    spectrum = None
    with np.errstate(all="ignore"):  # a singular matrix gives infinities, which fail the test
        if gram.dual and not truncates:
            spectrum = _decompose(_wide_joint(gram, y_weight, x_weight), gram, None)
            solved, condition = _solve_from_spectrum(gram, spectrum, y_weight, x_weight)
        else:
            solved, condition = _solve_with_probes(gram, alpha)
        if solved is None or not bool(xp.all((condition > 0) & (condition < worst_condition))):
            return None
    return Direct(gram, y_weight, x_weight, solved, truncates, spectrum)


def _wide_joint(gram: Gram, y_weight: Array, x_weight: Array) -> Array:
    joint = (y_weight * reciprocal_or_zero(x_weight) * gram.cross) @ gram.cross.mT
    joint += gram.matrix
    joint *= x_weight
    return joint


def _decompose(joint: Array, gram: Gram, wanted: Wanted | None) -> Spectrum:
    """The spectrum of `joint`: all of it, or the `wanted` part where that is cheaper."""
    found = (
        None if wanted is None else leading_eigenpairs(lambda block: joint @ block, joint, wanted)
    )
    if found is None:
        values, vectors = eigh_descending(joint)
        found = Spectrum(roots_above_noise(values), vectors)
    in_rank = positions(found.sigma.shape[-1], joint) < gram.highest_rank[..., None]
    return Spectrum(keep_where(in_rank, found.sigma), found.vectors)


def _solve_from_spectrum(
    gram: Gram, spectrum: Spectrum, y_weight: Array, x_weight: Array
) -> tuple[Array, Array]:
    """K⁺Y by Woodbury's identity, as w2² K = M - w1² YY', and a bound on the condition number.

    With D = I - w1² Y'M⁺Y, the least eigenvalue of w2² K is at least M's times D's. A duplicate
    row makes one of the two vanish.
    """
    Y, sigma = gram.cross, spectrum.sigma
    xp = namespace(Y)
    inverse_y = spectrum.vectors @ (
        (Y.mT @ spectrum.vectors).mT * reciprocal_or_zero(sigma**2)[..., None]
    )
    values, vectors = eigh_descending(y_weight * (Y.mT @ inverse_y))
    solved = x_weight * (inverse_y @ vectors / (1 - values[..., None, :])) @ vectors.mT
    # The last values belong to the directions that standardising removed.
    rank = sigma.shape[-1] - xp.sum(gram.known_null**2, axis=(-2, -1))
    counted = positions(sigma.shape[-1], sigma) < rank[..., None] - 0.5
    least = xp.min(xp.where(counted, sigma, sigma[..., :1]), axis=-1)
    return solved, (sigma[..., 0] / least) ** 2 / (1 - values[..., 0])


def _solve_with_probes(gram: Gram, alpha: float) -> tuple[Array | None, Array]:
    """The solve itself, with random right-hand sides beside it to estimate the condition number."""
    xp, size = namespace(gram.matrix), gram.matrix.shape[-1]
    typical = (gram.summary.x_norm / size)[..., None]
    if gram.dual:
        invertible = (gram.known_null * typical[..., None]) @ gram.known_null.mT
        invertible += gram.matrix
    else:
        invertible = add_to_diagonal(gram.matrix, gram.known_null * typical)
    probes = gaussian_probes((size, _PROBES), gram.matrix)
    probes = xp.broadcast_to(probes, (*gram.matrix.shape[:-1], _PROBES))
    solved = try_solve(invertible, xp.concat([gram.cross, probes], axis=-1))
    if solved is None:
        return None, None
    # The least eigenvalue dominates the probes' images whenever it is small enough to matter.
    images = solved[..., -_PROBES:]
    least = xp.sum(images * probes, axis=(-2, -1)) / xp.sum(images * images, axis=(-2, -1))
    frobenius = xp.sqrt(xp.sum(gram.matrix * gram.matrix, axis=(-2, -1)))
    return solved[..., :-_PROBES], ((1 / alpha - 1) * gram.summary.x_norm + frobenius) / least
