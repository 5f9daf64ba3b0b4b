"""Grow the Krylov spaces of some or all rows of a training set until they hold its components.

That takes two stages if outcomes have "gaps", which are missing values. `GapGrowth` first fills
those in by ridge regression. `ComponentGrowth` then grows spaces from the filled outcomes. In
shapes, B counts the versions of Y (such as permutations), N the rows and Q the outcomes. K stands
for XX', and γ for the ridge penalty. An "axis" of X is an eigenvector of K.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pcovr_gpu.backend import Array, take, to_numpy
from pcovr_gpu.exceptions import AccuracyWarning, warn_user
from pcovr_gpu.solver.data import observed_patterns, removed_rank
from pcovr_gpu.solver.eigen import Wanted
from pcovr_gpu.solver.factorise import Components, fixed_directions, in_x
from pcovr_gpu.solver.iterate import KrylovSpace
from pcovr_gpu.solver.primitives import keep_where, reciprocal_or_zero
from pcovr_gpu.solver.ridge import filled, without_own_levels
from pcovr_gpu.solver.routes.krylov_spaces import SpacesGrowth, each_once
from pcovr_gpu.solver.routes.protocol import BasesRequest
from pcovr_gpu.solver.routes.rows_basis import RowsBasis

# Components have converged at these relative residuals, with products in each precision. They are
# below those of ridge regression, as the error is the residual over the gap to the next component.
_FLOAT32_TOLERANCE, _FLOAT64_TOLERANCE = 1e-5, 1e-9


class GapGrowth(SpacesGrowth):
    """Grows spaces of the observed outcomes until ridge regression can predict the missing ones."""

    def __init__(self, request: BasesRequest) -> None:
        super().__init__(request.X.for_ridges)
        self.request = request
        all_rows, Y = self.spaces.all_rows, request.outcomes.Y
        self._subsets = [*request.subsets, all_rows.span.members]
        self._gammas = request.ridges * all_rows.gamma_per_ridge  # (B, Q)
        # Each space that has yet to converge, with the ridges (G, 1) at which it has to.
        self._pending: list[tuple[KrylovSpace, Array]] = []
        for rows in self._subsets:
            for columns, is_observed in observed_patterns(Y[0]):
                if not is_observed[rows].all():
                    space = self.spaces.space_of(rows[is_observed[rows]], Y[..., columns])
                    gammas = np.unique(self._gammas[:, columns])[:, None]
                    self._pending.append((space, all_rows.span.backend.asarray(gammas)))

    def unsettled(self) -> Sequence[KrylovSpace]:
        self._pending = [pair for pair in self._pending if not self._has_converged(*pair)]
        return each_once([space for space, _ in self._pending])

    def filled_outcomes(self) -> list[np.ndarray]:
        """Return Y (B, N, Q) for each subset of the rows, and last for all, with no gaps."""
        span, Y = self.spaces.all_rows.span, self.request.outcomes.Y
        return [
            filled(Y, replace(span, members=rows), self._gammas, partial(self._gap_errors, rows))
            for rows in self._subsets
        ]

    def _has_converged(self, space: KrylovSpace, gammas: Array) -> bool:
        """Say whether `space` solves (K + γ) a = w for each vector w that it began from."""
        if space.size == 0:
            return False
        backend = space.kernel.problem.backend
        start = backend.xp.eye(space.size, space.width, dtype=backend.wide, device=backend.device)
        residual = float(backend.xp.max(space.residuals(space.solve(start, gammas))))
        return residual <= self.spaces.ridge_tolerance

    def _gap_errors(
        self, rows: np.ndarray, Y: np.ndarray, W: np.ndarray, gaps: np.ndarray, gammas: np.ndarray
    ) -> np.ndarray:
        """Return the errors of ridge regression at the `gaps` among `rows`, fitted to the others.

        `W` (N, columns) is what the mean and the confounds leave of the outcomes `Y`, and is 0 in
        the gaps. An error is therefore minus the prediction. Each column has its own of `gammas`.
        """
        span = self.spaces.all_rows.span
        space, backend = self.spaces.space_of(np.setdiff1d(rows, gaps), Y), span.backend
        solved = space.solve(space.columns.mT @ backend.asarray(W), backend.asarray(gammas[None]))
        predicted = to_numpy(take(space.columns, gaps, axis=0) @ solved[0, ...]).astype(np.float64)
        fixed = fixed_directions(in_x(space.confounds), rows, span.weights)
        return -without_own_levels(predicted, fixed[gaps])


class ComponentGrowth(SpacesGrowth):
    """Grows a space for each subset of the rows, and for all, until its components are exact."""

    def __init__(self, request: BasesRequest, outcomes: list[np.ndarray]) -> None:
        """`outcomes` holds Y (B, N, Q) without gaps, for each subset and last for all rows."""
        super().__init__(request.X.for_ridges)
        self._request = request
        subsets = [*request.subsets, self.spaces.all_rows.span.members]
        self._spaces_and_outcomes = [
            (self.spaces.space_of(rows, Y), Y) for rows, Y in zip(subsets, outcomes, strict=True)
        ]
        self._pending = self._spaces_and_outcomes

    def unsettled(self) -> Sequence[KrylovSpace]:
        self._pending = [pair for pair in self._pending if not self._has_components(*pair)]
        active = [space for space, _ in self._pending]
        if active and self._request.X.will_be_reused and self.has_ample_room():
            # The next search will need the folds' spaces larger, and they grow here at little cost.
            active += self.unfinished_besides([space for space, _ in self._spaces_and_outcomes])
        return each_once(active)

    def bases(self) -> Iterator[RowsBasis]:
        """Yield the basis of each subset of the rows, and last that of all rows."""
        all_rows, deviation = self.spaces.all_rows, self._request.outcomes.deviation
        whole_space, _ = self._spaces_and_outcomes[-1]
        for space, Y in self._spaces_and_outcomes:
            span = space.span()
            basis = all_rows.basis_for(span, Y, deviation)
            if space is whole_space:  # Only the final model needs U, to form its coefficients.
                u = (space.columns @ space.ritz()[1])[None, ...]
                basis = replace(basis, u=u, held_out=u[:, :0, :])
            yield _KrylovBasis(span, basis, Y, deviation, space, all_rows.gamma_per_ridge)

    def _has_components(self, space: KrylovSpace, Y: np.ndarray) -> bool:
        """Say whether each wanted component has converged: for weights X'a, Ka is its scores."""
        if space.size == 0:
            return False
        request, xp = self._request, space.kernel.problem.backend.xp
        basis = self.spaces.all_rows.basis_for(space.span(), Y, request.outcomes.deviation)
        components = replace(basis, truncates=False).components(request.setting, Wanted())
        count = min(request.n_components, space.size)
        exists = components.sigma[..., None, :count] > 0
        weights = keep_where(exists, components.weights[..., :count])
        s, ritz_vectors = space.ritz()
        score_lengths = xp.linalg.vector_norm(weights * s[:, None], axis=-2)
        residuals = space.residuals(ritz_vectors @ (weights * reciprocal_or_zero(s)[:, None]))
        worst = float(xp.max(residuals * reciprocal_or_zero(score_lengths)))
        return worst <= (_FLOAT64_TOLERANCE if space.kernel.is_float64 else _FLOAT32_TOLERANCE)


@dataclass(frozen=True, eq=False)
class _KrylovBasis(RowsBasis):
    """A `RowsBasis` from a Krylov space, which is accurate only for the requested components."""

    space: KrylovSpace
    gamma_per_ridge: float

    def is_truncated(self, components: Components) -> bool:
        return False

    def reliable_sigma(self, components: Components, n_used: int) -> Array:
        """Return the first `n_used` singular values, or all if the space holds every axis of X."""
        problem, sigma = self.space.kernel.problem, components.positive_sigma()
        n_rows, n_columns = problem.X.shape
        rank = min(n_rows - 1 - removed_rank(problem.removal), n_columns)
        return sigma if sigma.shape[0] >= rank else sigma[: min(n_used, sigma.shape[0])]

    def warn_of_rounding(self, ridge: float, n_components: int) -> None:
        """Warn if X is too ill-conditioned at this `ridge`, or has too few axes above rounding."""
        if condition := self.space.harmful_condition(float(ridge * self.gamma_per_ridge)):
            warn_user(
                f"At the chosen ridge X has a condition number of {condition**0.5:.2g}, which the "
                "iterative route squares: results may be inaccurate. Use dtype='float64', "
                "scale=True or a stronger ridge.",
                AccuracyWarning,
            )
        elif (n_axes := self.space.clear_axes()) and n_axes < n_components:
            warn_user(
                f"X has only {n_axes} axes that the iterative route can tell from rounding, so "
                f"further components may be noise. Use dtype='float64', or n_components={n_axes}.",
                AccuracyWarning,
            )
