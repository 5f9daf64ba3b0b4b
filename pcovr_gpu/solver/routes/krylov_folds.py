"""Grow a Krylov space for each fold, in place of its factorisation, until its losses settle.

Without a ridge this needs the pseudo-inverse of XX', and a soft threshold has a kink. So it
converges slowly, and only where XX' is well conditioned. That is enough for the folds' losses,
but not for a final fit.
"""

from collections.abc import Sequence

import numpy as np

from pcovr_gpu.backend import Array, map_in_threads, take
from pcovr_gpu.solver.data import Problem, ScaledFold, scale_folds, summarise
from pcovr_gpu.solver.factorise import Basis, ridge_strength
from pcovr_gpu.solver.iterate import Growth, Kernel, KrylovSpace, NotConvergedError
from pcovr_gpu.solver.primitives import reciprocal_or_zero, stack
from pcovr_gpu.solver.routes.protocol import FoldsRequest, Losses, joined_over_folds

# A space has solved (XX' + γI) a = y once ‖(XX' + γI) a - y‖ / ‖y‖ is below this.
_MAX_RESIDUAL = 1e-4
_MAX_RESIDUAL_TO_SCORE = 100 * _MAX_RESIDUAL  # Above this the losses are not worth computing yet.
# Residuals do not show the error at the threshold's kink. So the losses must also lie within these
# tolerances of those at each of the last few checks.
_MAX_RELATIVE_CHANGE, _MAX_ABSOLUTE_CHANGE = 8e-4, 8e-6
_N_CHECKS_COMPARED = 3


class FoldGrowth(Growth):
    """Grows the spaces of one training set's folds. If that fails, `failure` holds the reason."""

    max_passes = 150  # With more, factorising would have been faster.

    def __init__(self, request: FoldsRequest) -> None:
        super().__init__(request.X.factoriser.plan.room_for_bases)
        problem = request.X.factoriser.with_outcomes(request.Y).problem
        self.n_threads = problem.X.n_threads
        self.failure: str | None = None
        self._request = request
        self._folds: list[_KrylovFold] = []
        if any(len(np.unique(fold.train)) < len(fold.train) for fold in request.folds):
            self.give_up(NotConvergedError("a fold repeats a training row"))
        else:
            self._folds = [_KrylovFold(problem, f) for f in scale_folds(problem, request.folds)]
        self._pending = self._folds

    def all_spaces(self) -> Sequence[KrylovSpace]:
        return [fold.space for fold in self._folds]

    def unsettled(self) -> Sequence[KrylovSpace]:
        def has_settled(fold: _KrylovFold) -> bool:
            return fold.space.size > 0 and fold.has_settled(self._request)

        try:
            settled = map_in_threads(has_settled, self._pending, self.n_threads)
            self._pending = [f for f, done in zip(self._pending, settled, strict=True) if not done]
        except NotConvergedError as error:
            self.give_up(error)
        return [fold.space for fold in self._pending]

    def give_up(self, error: NotConvergedError) -> None:
        """Free the spaces and record the failure, or raise if the folds cannot be factorised."""
        has_room_to_factorise = self._request.X.factoriser.plan.job.n_folds > 0
        if not has_room_to_factorise:
            raise error
        self.failure, self._folds, self._pending = str(error), [], []

    def losses(self) -> Losses:
        """Return the settled losses of all folds."""
        return joined_over_folds([fold.recent_losses[-1] for fold in self._folds])


class _KrylovFold:
    """One fold's Krylov space, with the losses that it gave at the last few checks."""

    def __init__(self, problem: Problem, scaled: ScaledFold) -> None:
        backend, fold = problem.backend, scaled.fold
        y_train = np.zeros((len(problem.Y), scaled.y_train.shape[1]))  # 0 in the other rows
        y_train[fold.train] = scaled.y_train
        self.space = KrylovSpace(Kernel(problem, scaled.scaling), np.sort(fold.train), y_train)
        self.recent_losses: list[Losses] = []
        self._y_train, self._test = backend.asarray(y_train), fold.test
        self._summary = summarise(problem, scaled, backend.zeros(()))

    def has_settled(self, request: FoldsRequest) -> bool:
        """Score the fold in the space that has grown so far, and say if its losses are final."""
        space, xp = self.space, self.space.kernel.problem.backend.xp
        y_in_space = space.columns.mT @ self._y_train
        gamma = xp.reshape(ridge_strength(self._summary, request.intent.least_ridge), (1, 1))
        inverse_lengths = reciprocal_or_zero(xp.linalg.vector_norm(self._y_train, axis=0))
        residual = float(xp.max(space.residuals(space.solve(y_in_space, gamma)) * inverse_lengths))
        if residual > _MAX_RESIDUAL_TO_SCORE:
            self.recent_losses = []
            return False
        losses = request.score(stack([self._as_basis(y_in_space)]))
        earlier = self.recent_losses[-_N_CHECKS_COMPARED:]
        self.recent_losses = [*earlier, losses]
        is_steady = len(earlier) == _N_CHECKS_COMPARED and all(
            np.allclose(old, new, rtol=_MAX_RELATIVE_CHANGE, atol=_MAX_ABSOLUTE_CHANGE)
            for old_losses in earlier
            for old, new in zip(old_losses, losses, strict=True)
        )
        is_final = residual <= _MAX_RESIDUAL and (is_steady or space.size >= len(space.members))
        if is_final:
            self._require_clear_axes(y_in_space, gamma)
        return is_final

    def _require_clear_axes(self, y_in_space: Array, gamma: Array) -> None:
        """Raise `NotConvergedError` if rounding may have added an axis to X, or hidden a weak one.

        Least squares would then have a small residual, and yet give wrong losses.
        """
        space = self.space
        norm, (_, vectors) = space.kernel.problem.backend.xp.linalg.vector_norm, space.ritz()
        off_the_axes = norm(y_in_space - vectors @ (vectors.mT @ y_in_space))
        may_hide_an_axis = not space.kernel.is_float64 and bool(
            off_the_axes > _MAX_RESIDUAL * norm(y_in_space)
        )
        if may_hide_an_axis or space.clear_axes() or space.harmful_condition(float(gamma[0, 0])):
            raise NotConvergedError("X is too ill-conditioned for the precision of its products")

    def _as_basis(self, y_in_space: Array) -> Basis:
        """Return the space as a factorisation X = U S V', so that a model can score it as usual.

        The Ritz vectors, which approximate the eigenvectors of XX', stand for U.
        """
        s, vectors = self.space.ritz()
        held_out = take(self.space.columns, self._test, axis=0) @ vectors * reciprocal_or_zero(s)
        C = vectors.mT @ y_in_space
        return Basis(
            "iterative", dual=True, truncates=False, s=s, C=C, held_out=held_out, u=None, v=None,
            summary=self._summary,
        )  # fmt: skip
