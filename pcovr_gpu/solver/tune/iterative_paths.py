"""Score the published method's folds from Krylov spaces.

It needs K⁺ and a function with a kink, so it converges slowly, and only where K is well
conditioned. That is enough for the folds' losses; the last fit stays exact.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pcovr_gpu.backend import Array, map_in_threads, take
from pcovr_gpu.solver.data import Fold, Problem, ScaledFold, scale_folds, summarise
from pcovr_gpu.solver.factorise import Basis, Factorisation, ridge_strength
from pcovr_gpu.solver.iterate import Kernel, KrylovSpace, NotConvergedError, Stepper
from pcovr_gpu.solver.primitives import reciprocal_or_zero, stack

Tables = list[np.ndarray]  # squared losses, for each search

_RESIDUAL = 1e-4  # of least squares
_CHANGE = 8e-4  # in any loss, from each of the last checks: residuals do not show the kink's error
_CHECKS_COMPARED = 3
_MOST_PASSES = 150


def iterated_losses(
    problem: Problem,
    folds: Sequence[Fold],
    score: Callable[[Factorisation], Tables],
    least_ridge: float,
    stepper: Stepper,
) -> list[Tables]:
    """What `score` gives for each fold, once that has settled."""
    if any(len(np.unique(fold.train)) < len(fold.train) for fold in folds):
        raise NotConvergedError("a fold repeats a training row")
    active = everyone = [_Fold(problem, each) for each in scale_folds(problem, folds)]
    while active:
        stepper.advance(
            [each.space for each in active], [each.space for each in everyone], _MOST_PASSES
        )
        settled = map_in_threads(
            lambda f: f.has_settled(score, least_ridge), active, stepper.n_threads
        )
        active = [each for each, is_done in zip(active, settled, strict=True) if not is_done]
    return [each.history[-1] for each in everyone]


class _Fold:
    def __init__(self, problem: Problem, scaled: ScaledFold) -> None:
        backend, self.test = problem.backend, scaled.fold.test
        start = np.zeros((len(problem.Y), scaled.y_train.shape[1]))
        start[scaled.fold.train] = scaled.y_train
        self.space = KrylovSpace(Kernel(problem, scaled.scaling), np.sort(scaled.fold.train), start)
        self.start = backend.asarray(start)
        self.summary = summarise(problem, scaled, backend.zeros(()))
        self.history: list[Tables] = []

    def has_settled(self, score: Callable[[Factorisation], Tables], least_ridge: float) -> bool:
        space, xp = self.space, self.space.kernel.problem.backend.xp
        coordinates = space.columns.mT @ self.start
        gamma = xp.reshape(ridge_strength(self.summary, least_ridge), (1, 1))
        lengths = reciprocal_or_zero(xp.linalg.vector_norm(self.start, axis=0))
        residual = float(xp.max(space.residuals(space.solve(coordinates, gamma)) * lengths))
        if residual > 100 * _RESIDUAL:
            self.history = []
            return False
        self.history = [*self.history[-_CHECKS_COMPARED:], score(stack([self._basis(coordinates)]))]
        *earlier, last = self.history
        is_steady = len(earlier) == _CHECKS_COMPARED and all(
            np.allclose(old, new, rtol=_CHANGE, atol=_CHANGE * 1e-2)
            for tables in earlier
            for old, new in zip(tables, last, strict=True)
        )
        has_ended = residual <= _RESIDUAL and (is_steady or space.size >= len(space.members))
        if has_ended:
            self._require_clear_axes(coordinates, gamma)
        return has_ended

    def _require_clear_axes(self, coordinates: Array, gamma: Array) -> None:
        """Rounding turns a direction that X lacks into a weak axis, or a weak axis into none.

        Least squares then has a small residual, and wrong losses.
        """
        space, backend = self.space, self.space.kernel.problem.backend
        vectors = space.ritz()[1]
        outside = backend.xp.linalg.vector_norm(coordinates - vectors @ (vectors.mT @ coordinates))
        may_hide = backend.eps > 1e-10 and bool(
            outside > _RESIDUAL * backend.xp.linalg.vector_norm(coordinates)
        )
        if may_hide or space.clear_axes() or space.harmful_condition(float(gamma[0, 0])):
            raise NotConvergedError("X is too ill-conditioned for the precision of its products")

    def _basis(self, coordinates: Array) -> Basis:
        s, vectors = self.space.ritz()
        held_out = take(self.space.columns, self.test, axis=0) @ vectors * reciprocal_or_zero(s)
        C = vectors.mT @ coordinates
        return Basis("iterative", True, False, s, C, held_out, None, None, self.summary)
