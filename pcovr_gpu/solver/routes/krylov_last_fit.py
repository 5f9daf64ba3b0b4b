"""Grow the Krylov space of all rows, in place of their factorisation, until the last fit settles.

The "last fit" is the fit of all rows after tuning has chosen lam, the penalty that removes weak
components. The space grows in two stages, with the tuning between them. `StartGrowth` finds the
largest singular value, at which the grid of lam starts. `LastFitGrowth` goes on until the chosen
models have settled.

The components are the eigenvectors of a matrix M, made of Y and K = XX'. The space gives the
coefficients, since they need only the product of Y with a function of M. Of the single components
it gives only the strongest, or "leading", ones, and `krylov_counts.py` counts the rest.
In shapes, d counts the vectors of the space, R the components in it, and Q a model's outcomes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcovr_gpu.backend import Array, namespace, to_numpy
from pcovr_gpu.solver.data import scale_whole
from pcovr_gpu.solver.eigen import Wanted
from pcovr_gpu.solver.factorise import Basis, Components
from pcovr_gpu.solver.iterate import Growth, KrylovSpace
from pcovr_gpu.solver.primitives import reciprocal_or_zero
from pcovr_gpu.solver.routes.krylov_folds import (
    MAX_RESIDUAL,
    MAX_RESIDUAL_TO_SCORE,
    KrylovFold,
    PathSpaces,
    krylov_folds,
)
from pcovr_gpu.solver.routes.protocol import ChosenModel, LastFitRequest, WholeRequest

# With no factorisation to fall back on, a space may take this many passes. The connectomes of
# 40,000 subjects need a few hundred.
PATIENT_PASSES = 1500
# A component with weights X'a has converged once Ka equals its scores, to this relative residual.
_MAX_COMPONENT_RESIDUAL = 1e-5
_LEAST_LEADING = 5  # The space grows until this many components have converged, if there are any.
# Residuals do not show the error at the soft threshold's kink. So the fitted values must also lie
# this near their values at a few earlier sizes of the space, as a root mean square in SDs of Y.
_MAX_FIT_CHANGE = 1e-3
_N_EARLIER_SPACES = 3
# Those sizes lie apart by this share of the passes so far, and by at least this many passes.
_SHARE_APART, _LEAST_PASSES_APART = 0.05, 3


class StartGrowth(Growth):
    """Starts the spaces of a training set, and grows them until its grid of lam can be laid out."""

    max_passes = PATIENT_PASSES

    def __init__(self, request: WholeRequest) -> None:
        super().__init__(request.X.factoriser.plan.room_for_bases)
        problem = request.X.factoriser.with_outcomes(request.Y).problem
        self._ridge = request.intent.least_ridge
        whole = KrylovFold(problem, scale_whole(problem))
        self.spaces = PathSpaces(whole, krylov_folds(problem, request.folds))

    def all_spaces(self) -> Sequence[KrylovSpace]:
        return self.spaces.all_spaces()

    def unsettled(self) -> Sequence[KrylovSpace]:
        if self.spaces.whole.space.size > 0 and self._is_ready():
            return []
        # The folds will need at least as many passes, so they grow in these.
        growing = [self.spaces.whole, *(f for f in self.spaces.folds if not f.is_complete)]
        return [each.space for each in growing]

    def _is_ready(self) -> bool:
        """Say whether the largest singular value is known, for any alpha and ridge."""
        whole = self.spaces.whole
        if not self.spaces.folds:  # Nothing is searched, so there is no grid.
            return True
        whole.require_enough_digits(self._ridge)
        # It depends on the largest eigenvalue of K, and on how much of Y least squares fits.
        s, vectors = whole.space.ritz()
        residual = whole.space.residuals(vectors[None, :, :1])[0, 0]
        if not bool(residual <= _MAX_COMPONENT_RESIDUAL * s[0] ** 2):
            return False
        return whole.least_squares_residual(self._ridge) <= MAX_RESIDUAL_TO_SCORE


@dataclass(frozen=True, eq=False)
class SettledModel:
    """What the space of all rows knows of a model whose fit has settled."""

    model: ChosenModel
    # The singular values (R,) within the space. Beyond the converged ones, many of X's are missing.
    sigma: np.ndarray
    n_converged: int  # the components that have converged, counted from the first


class LastFitGrowth(Growth):
    """Grows the space of all rows until the fit of every chosen model has settled."""

    max_passes = PATIENT_PASSES

    def __init__(self, request: LastFitRequest) -> None:
        super().__init__(request.X.factoriser.plan.room_for_bases)
        self.whole: KrylovFold = request.X.for_paths.whole
        self.settled: list[SettledModel] = []
        self._models = request.models

    def all_spaces(self) -> Sequence[KrylovSpace]:
        return [self.whole.space]

    def unsettled(self) -> Sequence[KrylovSpace]:
        ridge = min(float(model.setting.ridge) for model in self._models)
        self.whole.require_enough_digits(ridge)
        basis, self.settled = self.whole.as_basis(), []
        for model in self._models:
            if (settled := self._if_settled(model, basis)) is None:
                return [self.whole.space]
            self.settled.append(settled)
        self.whole.require_clear_axes(ridge)
        return []

    def basis_in_rows(self) -> Basis:
        """Return the space as X = U S V', with U over the rows of X, as the coefficients need."""
        basis = self.whole.as_basis()
        return replace(basis, u=self.whole.space.columns @ basis.u)

    def _if_settled(self, model: ChosenModel, basis: Basis) -> SettledModel | None:
        """Fit `model` in the space, whose `basis` this is. Return None if it has to grow on."""
        space, xp = self.whole.space, namespace(basis.s)
        components = basis.components(model.setting, Wanted())
        coefficients = _coefficients(model, components)
        residuals = space.residuals(basis.expand(coefficients))
        residuals = residuals * self.whole.inverse_y_lengths[model.setting.outcomes]
        if float(xp.max(residuals)) > MAX_RESIDUAL:
            return None
        sigma = to_numpy(components.positive_sigma())
        n_converged = min(len(sigma), self._count_converged(basis, components))
        n_used = int(np.sum(sigma > model.lam))
        if n_converged < min(n_used, max(_LEAST_LEADING, model.n_leading)):
            return None
        if self.whole.is_complete or self._is_steady(model, _fitted(basis, coefficients)):
            return SettledModel(model, sigma, n_converged)
        return None

    def _count_converged(self, basis: Basis, components: Components) -> int:
        """Count the `components` that have converged, up to the first one that has not."""
        xp = namespace(basis.s)
        lengths = xp.linalg.vector_norm(_fitted(basis, components.weights), axis=0)
        residuals = self.whole.space.residuals(basis.expand(components.weights))[0, :]
        has_converged = to_numpy(residuals * reciprocal_or_zero(lengths)) <= _MAX_COMPONENT_RESIDUAL
        return int(np.argmin(np.append(has_converged, False)))

    def _is_steady(self, model: ChosenModel, fitted: Array) -> bool:
        """Say whether the `fitted` values (d, Q) of `model` stay steady as the space grows."""
        space, xp = self.whole.space, namespace(fitted)
        passes_apart = max(_LEAST_PASSES_APART, int(_SHARE_APART * space.size / space.width))
        step = passes_apart * space.width
        if space.size <= _N_EARLIER_SPACES * step:
            return False
        for size in range(space.size - _N_EARLIER_SPACES * step, space.size, step):
            basis = self.whole.as_basis(size)
            earlier = _fitted(
                basis, _coefficients(model, basis.components(model.setting, Wanted()))
            )
            change = xp.concat([fitted[:size, :] - earlier, fitted[size:, :]])
            lengths = xp.linalg.vector_norm(change, axis=0)
            in_sds = lengths * self.whole.inverse_y_lengths[model.setting.outcomes]
            if float(xp.max(in_sds)) > _MAX_FIT_CHANGE:
                return False
        return True


def _coefficients(model: ChosenModel, components: Components) -> Array:
    """Return the coefficients (1, d, Q) of `model`, in the coordinates of the components' basis."""
    return components.weights @ (model.factors(components.sigma) * components.y_loadings)


def _fitted(basis: Basis, weights: Array) -> Array:
    """Return X times `weights` (1, d, k), as coordinates (d, k) in the space."""
    return (basis.u @ (basis.s[..., None] * weights))[0, ...]
