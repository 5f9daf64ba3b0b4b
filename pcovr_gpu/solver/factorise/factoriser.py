"""Factorise folds by the fastest route that is accurate for them: direct, Gram or SVD.

The Gram route finds X = U S V' from the eigendecomposition of XX' or X'X. The direct route finds
the components for a single alpha without factorising X. The SVD route is for ill-conditioned X.

The folds of one "pass" get their Gram matrices from a single reading of X. Within a pass, folds of
equal size form "stacks", which are factorised as one batch of arrays.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TypeVar

import numpy as np

from pcovr_gpu.backend import map_in_threads
from pcovr_gpu.exceptions import AccuracyWarning, warn_user
from pcovr_gpu.solver.data import Fold, Problem, ScaledFold, scale_folds, scale_whole
from pcovr_gpu.solver.factorise.accuracy import condition_limit, weakest_accurate_ridge
from pcovr_gpu.solver.factorise.basis import Basis, basis_from_gram, basis_from_svd
from pcovr_gpu.solver.factorise.direct import try_direct
from pcovr_gpu.solver.factorise.gram import Gram, WideGrams
from pcovr_gpu.solver.factorise.interface import Factorisation
from pcovr_gpu.solver.factorise.memory import MemoryPlan
from pcovr_gpu.solver.factorise.resampled import wide_grams_of_resamples
from pcovr_gpu.solver.factorise.tall_gram import TallGrams
from pcovr_gpu.solver.primitives import reciprocal_or_zero, slices, stack

T = TypeVar("T")

# Computing only the leading (strongest) components pays if X is at least this large on its short
# side, and if at most this share of all components is wanted.
_LEAST_SIZE_TO_TRUNCATE = 1000
_MOST_SHARE_TO_TRUNCATE = 0.025


@dataclass(frozen=True)
class Intent:
    """How a factorisation will be used, which decides the routes that can serve."""

    # The weight of X against Y, if only one such weight will be fitted. Otherwise None.
    only_alpha: float | None = None
    least_ridge: float = 0.0  # the weakest ridge that will be fitted
    # At most this many leading components will be used. With None, all are to be computed.
    most_components: float | None = None
    # Whether the model shrinks like ridge regression, so that directions in which X varies far
    # less than the ridge play no part.
    only_shrinks: bool = False

    @property
    def direct_alpha(self) -> float | None:
        """The alpha to try the direct route with. It is None with a ridge or several settings."""
        return None if self.least_ridge else self.only_alpha


class Factoriser:
    """Factorises folds of one problem for that problem's outcomes, and caches none of them.

    `solver` "svd" forces the SVD route. "gram" forbids that route, and warns if accuracy needed it.
    """

    reusable = False  # whether its factorisations must accept other outcomes

    def __init__(self, problem: Problem, plan: MemoryPlan, solver: str) -> None:
        self.problem, self.plan, self.solver = problem, plan, solver
        self.routes: set[str] = set()  # the names of the routes taken so far
        self.accurate_from = 0.0  # the weakest ridge at which all Gram matrices so far are accurate
        self._should_try_direct = not self.reusable
        self._owes_accuracy_warning = False
        self._grams: WideGrams | TallGrams
        if problem.X.is_wide:
            self._grams = WideGrams(problem)
        else:
            self._grams = TallGrams(problem, compress=not self.reusable)
        self._condition_limit = condition_limit(problem.backend.eps)

    def with_outcomes(self, Y: np.ndarray) -> "Factoriser":
        """Return this factoriser, which serves only the outcomes `Y` (N, Q) of its own problem."""
        assert np.array_equal(Y, self.problem.Y), "Other outcomes need a KeptFactoriser."
        return self

    def forget(self) -> None:
        """Reset the record of routes and accuracy, before factorising again for a weaker ridge."""
        self.routes.clear()
        self.accurate_from = 0.0

    def whole(self, intent: Intent) -> Factorisation:
        """Factorise all rows, as a stack of one fold that holds nothing out."""
        folds, factorisation = [scale_whole(self.problem)], None
        if self.solver != "svd":
            factorisation = self._from_gram(stack(list(self._grams.of(folds))), folds, intent)
            self._record_attempt(None if factorisation is None else factorisation.route, intent)
        return factorisation or self._by_svd(folds[0])

    def apply(
        self, use: Callable[[Factorisation], T], folds: Sequence[Fold], intent: Intent
    ) -> Iterator[tuple[list[int], T]]:
        """Factorise `folds` in stacks of equally sized ones, and call `use` on each stack.

        Yields the positions of a stack's folds in `folds`, and what `use` returned for it. `use`
        may run in a worker thread.
        """
        by_size = sorted(range(len(folds)), key=lambda k: _row_counts(folds[k]))
        for part in slices(len(by_size), self.plan.folds_per_pass):
            fold_numbers = by_size[part]
            scaled = scale_folds(self.problem, [folds[k] for k in fold_numbers])
            for positions, result in self.apply_to_scaled(use, scaled, intent):
                yield [fold_numbers[i] for i in positions], result

    def apply_to_scaled(
        self, use: Callable[[Factorisation], T], folds: list[ScaledFold], intent: Intent
    ) -> Iterator[tuple[list[int], T]]:
        """Do the work of `apply` for the standardised `folds` of one pass over X."""
        if self.solver == "svd":
            for i, fold in enumerate(folds):
                yield [i], use(self._by_svd(fold))
            return
        stacks, grams = list(self._stack_positions(folds)), self._grams.of(folds)
        n_threads, problem = self.plan.n_threads, self.problem
        # Resamples are folds that hold nothing out, so a stack of them needs the XX' of only its
        # training rows. But if the columns are not scaled, it is cheaper for all resamples to share
        # one XX' of all rows.
        are_resamples = not any(len(each.fold.test) for each in folds)
        takes_own_rows = are_resamples and problem.X.is_wide and problem.rule.scale
        # The Gram matrices are computed before any threads start, since BLAS shares out such large
        # products well by itself. Without threads, each is taken only when it is needed.
        precomputed = dict(enumerate(grams)) if n_threads > 1 and not takes_own_rows else {}

        def try_gram_routes(positions: list[int]) -> tuple[str, T] | None:
            """Return one stack's route and the result of `use`, or None if it needs the SVD."""
            stacked = [folds[i] for i in positions]
            if takes_own_rows:
                gram = wide_grams_of_resamples(problem, stacked)
            else:
                gram = stack(
                    [precomputed.pop(i) if i in precomputed else next(grams) for i in positions]
                )
            factorisation = self._from_gram(gram, stacked, intent)
            if factorisation is None:
                return None
            return factorisation.route, use(factorisation)

        attempts = map_in_threads(try_gram_routes, stacks, n_threads)
        for positions, attempt in zip(stacks, attempts, strict=True):
            self._record_attempt(None if attempt is None else attempt[0], intent)
            if attempt is None:
                for i in positions:
                    yield [i], use(self._by_svd(folds[i]))
            else:
                yield positions, attempt[1]

    def _record_attempt(self, route: str | None, intent: Intent) -> None:
        """Note which `route` a call of `_from_gram` took, or None if it failed, and warn for it.

        `_from_gram` may run in a worker thread, where a warning could not name the user's line.
        """
        if route is not None:
            self.routes.add(route)
        if intent.direct_alpha and route != "direct":
            self._should_try_direct = False  # The other folds would most likely fail as well.
        if self._owes_accuracy_warning:
            self._owes_accuracy_warning = False
            warn_user(
                "X is too ill-conditioned for solver='gram', which squares its condition "
                "number: results may be inaccurate. Use solver='auto' or solver='svd', or add "
                "a ridge penalty.",
                AccuracyWarning,
            )

    def _by_svd(self, fold: ScaledFold) -> Basis:
        """Factorise one fold by the SVD, as a stack of one."""
        self.plan.require_room_for_svd()
        self.routes.add("svd")
        return stack([basis_from_svd(self.problem, fold)])

    def _should_truncate(self, intent: Intent) -> bool:
        """Say whether to compute only the leading components, which is faster if they are few."""
        if intent.most_components is None:
            return False
        if self.solver != "auto":
            return self.solver == "truncated"
        backend, size = self.problem.backend, min(self.problem.X.shape)
        if size > backend.library.eigh_limit(backend.device):
            return True
        are_few = intent.most_components <= _MOST_SHARE_TO_TRUNCATE * size
        return are_few and size >= _LEAST_SIZE_TO_TRUNCATE

    def _stack_positions(self, folds: list[ScaledFold]) -> Iterator[list[int]]:
        """Yield the positions in `folds` of each stack: neighbours of one size, as many as fit."""
        for _, group in groupby(range(len(folds)), key=lambda i: _row_counts(folds[i].fold)):
            positions = list(group)
            for part in slices(len(positions), self.plan.folds_per_stack):
                yield positions[part]

    def _from_gram(
        self, gram: Gram, folds: list[ScaledFold], intent: Intent
    ) -> Factorisation | None:
        """Factorise one stack from its Gram matrices, or return None if it needs the SVD."""
        truncates = self._should_truncate(intent)
        if intent.direct_alpha and self._should_try_direct:
            direct = try_direct(
                gram, intent.direct_alpha, self._condition_limit, truncates=truncates
            )
            if direct is not None:
                return direct
        backend = self.problem.backend
        basis, eigenvectors = basis_from_gram(gram, backend.eps, truncates=truncates)
        weakest_ridge, hides_axes = weakest_accurate_ridge(
            self.problem,
            folds,
            gram,
            basis,
            eigenvectors,
            intended_ridge=intent.least_ridge,
            only_shrinks=intent.only_shrinks,
        )
        if hides_axes and intent.only_shrinks and backend.dtype != backend.wide:
            del basis, eigenvectors  # Free their memory for the second attempt.
            return self._from_float64_gram(folds, intent)
        if weakest_ridge <= intent.least_ridge:
            self.accurate_from = max(self.accurate_from, weakest_ridge)
        elif self.solver != "gram":
            return None
        else:
            self._owes_accuracy_warning = True
        if self.reusable and basis.u is None:
            return self._with_left_vectors(basis, folds)
        return basis

    def _from_float64_gram(self, folds: list[ScaledFold], intent: Intent) -> Factorisation | None:
        """Factorise one stack again, from Gram matrices that are computed in float64.

        This is for a direction of X that float32 lost in rounding. Such a direction contributes to
        the coefficients at any ridge.
        """
        problem = replace(self.problem, X=self.problem.X.widened())
        wider = type(self)(problem, self.plan, self.solver)
        factorisation = wider._from_gram(stack(list(wider._grams.of(folds))), folds, intent)
        self.accurate_from = max(self.accurate_from, wider.accurate_from)
        self._owes_accuracy_warning |= wider._owes_accuracy_warning
        return factorisation

    def _with_left_vectors(self, basis: Basis, folds: list[ScaledFold]) -> Basis:
        """Add U = X V S⁻¹ to the `basis` of tall folds, which needs it to accept other outcomes."""
        problem = replace(self.problem, X=self.problem.X.widened())
        v_over_s = basis.v * reciprocal_or_zero(basis.s)[..., None, :]
        u = [
            problem.standardised(scaled.scaling, scaled.fold.train).times(v_over_s[i, ...])
            * problem.root_weights(scaled.fold.train)
            for i, scaled in enumerate(folds)
        ]
        return replace(basis, u=stack(u))


def _row_counts(fold: Fold) -> tuple[int, int]:
    return len(fold.train), len(fold.test)
