"""Grow a Krylov space for each fold, in place of its factorisation, until its losses settle.

Without a ridge γ this needs the pseudo-inverse of K = XX', and the soft threshold that shrinks the
components has a kink. So it converges slowly, and only where K is well conditioned.

An "axis" of X is an eigenvector of K. The "last fit" is the fit of all rows after tuning. In
shapes, N counts all rows of the training set, Q the outcomes, and d the vectors of a space.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcovr_gpu.backend import Array, map_in_threads, take
from pcovr_gpu.solver.data import Fold, Problem, ScaledFold, scale_folds, summarise
from pcovr_gpu.solver.factorise import Basis, ridge_strength
from pcovr_gpu.solver.iterate import Growth, Kernel, KrylovSpace, NotConvergedError
from pcovr_gpu.solver.primitives import keep_where, reciprocal_or_zero, stack
from pcovr_gpu.solver.routes.protocol import FoldsRequest, Losses, joined_over_folds
from pcovr_gpu.solver.steps import gram_factors

# A space has solved (K + γI) a = y once ‖(K + γI) a - y‖ / ‖y‖ is below this.
MAX_RESIDUAL = 1e-4
MAX_RESIDUAL_TO_SCORE = 100 * MAX_RESIDUAL  # Above this the losses are not worth computing yet.
# Residuals do not show the error at the threshold's kink. So the losses must also lie within these
# tolerances of those at each of the last few checks.
_MAX_RELATIVE_CHANGE, _MAX_ABSOLUTE_CHANGE = 8e-4, 8e-6
_N_CHECKS_COMPARED = 3
# Lanczos squares the eigenvalues of K, so X's variance must lie between this and its reciprocal.
_MAX_TOTAL_VARIANCE = 1e100
_ILL_CONDITIONED = "X is too ill-conditioned for the precision of its products"


class KrylovFold:
    """The Krylov space of one fold, or of all rows, which grows from its standardised outcomes."""

    def __init__(self, problem: Problem, scaled: ScaledFold) -> None:
        backend, fold = problem.backend, scaled.fold
        y_train = np.zeros((len(problem.Y), scaled.y_train.shape[1]))  # 0 in the other rows
        y_train[fold.train] = scaled.y_train
        self.space = KrylovSpace(Kernel(problem, scaled.scaling), np.sort(fold.train), y_train)
        self.summary = summarise(problem, scaled, backend.zeros(()))
        self._y_train, self._test, self._xp = backend.asarray(y_train), fold.test, backend.xp
        # (Q,) These make a residual relative to its outcome.
        self.inverse_y_lengths = reciprocal_or_zero(
            self._xp.linalg.vector_norm(self._y_train, axis=0)
        )

    @property
    def is_complete(self) -> bool:
        """Whether the space has as many vectors as rows, and so has nothing left to find."""
        return self.space.size >= len(self.space.members)

    def least_squares_residual(self, ridge: float) -> float:
        """Return the largest relative residual of (K + γI) a = y over the outcomes."""
        solution = self.space.solve(self._y_in_space(), self._gamma(ridge))
        return float(self._xp.max(self.space.residuals(solution) * self.inverse_y_lengths))

    def as_basis(self, size: int | None = None) -> Basis:
        """Return the space as a factorisation X = U S V', so that a model can use it as usual.

        The Ritz vectors, which approximate the eigenvectors of K, stand for U. The result is a
        stack of one fold. Its `u` (1, d, d) holds them as coordinates in the space, and not in the
        rows. With a `size`, the space is taken as it was when it had that many vectors.
        """
        if size is None:
            size, (s, vectors) = self.space.size, self.space.ritz()
        else:
            s, vectors = gram_factors(self.space.projected[:size, :size], 0.0)
            vectors = keep_where(s > 0, vectors)
        test_rows = take(self.space.columns, self._test, axis=0)[:, :size]
        held_out = test_rows @ vectors * reciprocal_or_zero(s)
        C = vectors.mT @ self._y_in_space()[:size, :]
        basis = Basis(
            "iterative", dual=True, truncates=False, s=s, C=C, held_out=held_out, u=vectors, v=None,
            summary=self.summary,
        )  # fmt: skip
        return stack([basis])

    def require_clear_axes(self, ridge: float) -> None:
        """Raise `NotConvergedError` if rounding may have added an axis to X, or hidden a weak one.

        Least squares would then have a small residual, and yet give a wrong model.
        """
        space, y_in_space = self.space, self._y_in_space()
        norm, (_, vectors) = self._xp.linalg.vector_norm, space.ritz()
        off_the_axes = norm(y_in_space - vectors @ (vectors.mT @ y_in_space))
        may_hide_an_axis = not space.kernel.is_float64 and bool(
            off_the_axes > MAX_RESIDUAL * norm(y_in_space)
        )
        if may_hide_an_axis or space.clear_axes() or self._is_ill_conditioned(ridge):
            raise NotConvergedError(_ILL_CONDITIONED)

    def require_enough_digits(self, ridge: float) -> None:
        """Raise `NotConvergedError` as soon as it is plain that float32 products will not do.

        As a space grows, its estimate of the condition number only rises. But in float64 it may
        fall again, when an eigenvalue turns out to be 0, so there the verdict has to wait.
        """
        if not self.space.kernel.is_float64 and self._is_ill_conditioned(ridge):
            raise NotConvergedError(_ILL_CONDITIONED)

    def _is_ill_conditioned(self, ridge: float) -> bool:
        return self.space.harmful_condition(float(self._gamma(ridge)[0, 0])) is not None

    def _y_in_space(self) -> Array:
        """Return the coordinates (d, Q) of the outcomes."""
        return self.space.columns.mT @ self._y_train

    def _gamma(self, ridge: float) -> Array:
        """Return what a relative `ridge` adds to the diagonal of K, with shape (1, 1)."""
        return self._xp.reshape(ridge_strength(self.summary, ridge), (1, 1))


def krylov_folds(problem: Problem, folds: Sequence[Fold]) -> list[KrylovFold]:
    """Standardise each of `folds` on its own rows, and start its space."""
    if not 1 / _MAX_TOTAL_VARIANCE < float(problem.scaling.total_variance) < _MAX_TOTAL_VARIANCE:
        raise NotConvergedError("the fourth powers of X's units overflow or underflow")
    if any(len(np.unique(fold.train)) < len(fold.train) for fold in folds):
        raise NotConvergedError("a fold repeats a training row")
    return [KrylovFold(problem, scaled) for scaled in scale_folds(problem, folds)] if folds else []


@dataclass(eq=False)
class PathSpaces:
    """The spaces of a training set whose last fit iterates too, kept until that fit is done."""

    whole: KrylovFold  # of all rows
    folds: list[KrylovFold]

    def all_spaces(self) -> list[KrylovSpace]:
        return [each.space for each in (self.whole, *self.folds)]


class FoldGrowth(Growth):
    """Grows the spaces of one training set's folds. If that fails, `failure` holds the reason."""

    def __init__(self, request: FoldsRequest, max_passes: int) -> None:
        super().__init__(request.X.factoriser.plan.room_for_bases)
        problem = request.X.factoriser.with_outcomes(request.Y).problem
        self.max_passes = max_passes
        self._n_threads = problem.X.n_threads
        self.failure: str | None = None
        self._request = request
        self._folds: list[KrylovFold] = []
        self._whole: KrylovFold | None = None
        if (spaces := request.X.for_paths) is not None:
            # The folds' spaces are taken over, so that they are freed with this object.
            self._whole, self._folds, spaces.folds = spaces.whole, spaces.folds, []
        else:
            try:
                self._folds = krylov_folds(problem, request.folds)
            except NotConvergedError as error:
                self.give_up(error)
        self._pending = self._folds
        # The losses that each fold gave at the last few checks.
        self._recent_losses: dict[KrylovFold, list[Losses]] = {fold: [] for fold in self._folds}

    def all_spaces(self) -> Sequence[KrylovSpace]:
        return [each.space for each in (*self._folds, self._whole) if each is not None]

    def unsettled(self) -> Sequence[KrylovSpace]:
        try:
            settled = map_in_threads(self._has_settled, self._pending, self._n_threads)
            self._pending = [f for f, done in zip(self._pending, settled, strict=True) if not done]
        except NotConvergedError as error:
            self.give_up(error)
        active = [fold.space for fold in self._pending]
        if active and self._whole is not None and not self._whole.is_complete:
            active.append(self._whole.space)  # The last fit needs it, and here it costs little.
        return active

    def give_up(self, error: NotConvergedError) -> None:
        """Free the spaces and record the failure, or raise if the folds cannot be factorised."""
        has_room_to_factorise = self._request.X.factoriser.plan.job.n_folds > 0
        if not has_room_to_factorise:
            raise error
        self.failure, self._folds, self._pending, self._recent_losses = str(error), [], [], {}

    def losses(self) -> Losses:
        """Return the settled losses of all folds."""
        return joined_over_folds([self._recent_losses[fold][-1] for fold in self._folds])

    def _has_settled(self, fold: KrylovFold) -> bool:
        """Score `fold` in the space that has grown so far, and say if its losses are final."""
        if fold.space.size == 0:
            return False
        ridge, recent = self._request.intent.least_ridge, self._recent_losses[fold]
        fold.require_enough_digits(ridge)
        residual = fold.least_squares_residual(ridge)
        if residual > MAX_RESIDUAL_TO_SCORE:
            recent.clear()
            return False
        losses = self._request.score(fold.as_basis())
        earlier = recent[-_N_CHECKS_COMPARED:]
        recent[:] = [*earlier, losses]
        is_steady = len(earlier) == _N_CHECKS_COMPARED and all(
            np.allclose(old, new, rtol=_MAX_RELATIVE_CHANGE, atol=_MAX_ABSOLUTE_CHANGE)
            for old_losses in earlier
            for old, new in zip(old_losses, losses, strict=True)
        )
        is_final = residual <= MAX_RESIDUAL and (is_steady or fold.is_complete)
        if is_final:
            fold.require_clear_axes(ridge)
        return is_final
