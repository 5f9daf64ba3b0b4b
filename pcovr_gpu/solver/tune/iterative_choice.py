"""The compact model's choices from Krylov spaces, which grow until their residuals are small."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from pcovr_gpu.backend import Array, take, to_numpy
from pcovr_gpu.exceptions import AccuracyWarning, warn_user
from pcovr_gpu.lockstep import fits_at_once
from pcovr_gpu.solver.data import Problem, observed_patterns, scale_whole, summarise
from pcovr_gpu.solver.eigen import Wanted
from pcovr_gpu.solver.factorise import Basis, Span, fixed_directions, in_x
from pcovr_gpu.solver.iterate import Kernel, KrylovSpace, NotConvergedError, Stepper
from pcovr_gpu.solver.primitives import keep_where, reciprocal_or_zero, stack
from pcovr_gpu.solver.ridge import (
    Check,
    FoldGrid,
    HeldOutFold,
    as_batches,
    as_columns,
    filled,
    folds_among,
    without_own_levels,
)
from pcovr_gpu.solver.tune.compact_choice import (
    CompactChoice,
    CompactChooser,
    CompactSearch,
    Pattern,
    compact_setting,
)
from pcovr_gpu.solver.tune.rules import first_minima
from pcovr_gpu.solver.tune.tuned import Splits

# Relative residuals with float32 and with float64 products. Those of components are smaller, since
# their error is the residual over the gap to the next component.
_OF_RIDGES, _OF_COMPONENTS = (1e-4, 1e-8), (1e-5, 1e-9)
_UNRESOLVED = 0.03  # of the least loss: the most of y that may hide a signal from weak ridges
_UNSETTLED = 1e-4  # of the least loss: the squared residual at which the weakest ridge is judged
_WEAKER_NEIGHBOURS, _SLACK = 2, 10  # each need only show that it is worse than the last
_WIDEST_UNITS = 1e100  # of the mean eigenvalue of K
_PROBES = 1  # random vectors beside Y, which need not reach every principal axis


class IterativeChooser(CompactChooser):
    """Every set of rows gets a space of its own outcomes. All spaces share each pass over X."""

    def __init__(self, problem: Problem, room: int) -> None:
        backend, none = problem.backend, problem.backend.zeros((1, 0))
        span = Span.without_axes(problem)
        summary = stack([summarise(problem, scale_whole(problem), backend.zeros(()))])
        basis = Basis("iterative", True, True, none, none, none, None, None, summary)
        super().__init__(span, basis, problem.y_rounding)
        if not 1 / _WIDEST_UNITS < self.unit < _WIDEST_UNITS:
            raise NotConvergedError("the fourth powers of X's units overflow or underflow")
        self.kernel = Kernel(problem, problem.scaling, backend.asarray(span.fixed))
        self.stepper = Stepper(room)
        self._is_double = backend.eps < 1e-10
        self._spaces: dict[bytes, KrylovSpace] = {}
        self._outcomes = b""

    def choose(
        self, Y: np.ndarray, search: CompactSearch, splits: Splits, *, is_final: bool
    ) -> CompactChoice:
        if _digest(Y) != self._outcomes:  # another search of the same outcomes keeps the spaces
            self._spaces, self._outcomes = {}, _digest(Y)
        if not np.isnan(Y).any():  # the last fit's space can then grow in the folds' passes
            self._space(self.span.members, Y)
        before, choice = self.stepper.n_passes, super().choose(Y, search, splits, is_final=is_final)
        self.n_passes = self.stepper.n_passes - before
        whole, gamma = self._space(self.span.members, choice.Y), choice.ridges.min() * self.unit
        _warn_of_rounding(whole, float(gamma), int(choice.counts.max()))
        return choice

    def _space(self, members: np.ndarray, Y: np.ndarray) -> KrylovSpace:
        """Of what the confounds leave of `Y` (B, N, Q) in these rows."""
        members = np.sort(members)
        if (key := _digest(members) + _digest(Y[:, members])) not in self._spaces:
            weights, start = self.span.weights, np.zeros((Y.shape[1], len(Y) * Y.shape[2]))
            start[members] = as_columns(Y[:, members] - Y[:, members[:1]])
            start *= np.sqrt(weights)[:, None]
            fixed = fixed_directions(self.span.confounds, members, weights)[members]
            start[members] -= fixed @ (fixed.T @ start[members])
            # Only a designed y can miss an axis, and that design does not survive in a resample.
            is_resample = fits_at_once() > 1 and self.kernel.problem.X.rows is not None
            if len(members) == len(weights) and not is_resample:
                probes = np.random.default_rng(0).standard_normal((len(members), _PROBES))
                start = np.hstack([start, probes])
            self._spaces[key] = KrylovSpace(self.kernel, members, start)
        return self._spaces[key]

    def _advance(self, active: Sequence[KrylovSpace]) -> None:
        self.stepper.advance(list(dict.fromkeys(active)), list(self._spaces.values()))

    def _grids(
        self,
        Y: np.ndarray,
        patterns: list[Pattern],
        search: CompactSearch,
        splits: Splits,
        is_final: bool,
    ) -> Sequence[FoldGrid]:
        """Strong ridges converge first. Those beyond the best one's neighbours are not scored.

        The loss can rise and then fall again, where y lies along a weak axis of X. So the spaces
        must also have explored nearly all of y, and no weaker ridge may look better by then.
        """
        gammas = self.span.backend.asarray(np.array(search.ridges) * self.unit)
        grids = [FoldGrid(self._held_out(Y, each, splits), gammas) for each in patterns]
        folds = [fold.space for grid in grids for fold in grid.folds]
        others = [space for space in self._spaces.values() if space not in folds]
        active = [space for space in folds if space.size == 0]
        while True:
            if active:
                self._advance([*active, *(s for s in others if s.size < len(s.members))])
            checks = [grid.check() for grid in grids]
            residuals = np.vstack([check.residuals for check in checks])
            n_wanted = _ridges_to_score(checks, len(Y), search)
            beyond = np.arange(len(search.ridges)) + 1 + _WEAKER_NEIGHBOURS - n_wanted
            slack = _SLACK ** np.clip(beyond, 0, _WEAKER_NEIGHBOURS)
            is_done = residuals <= _OF_RIDGES[self._is_double] * slack
            is_explored = np.concatenate(list(map(_is_explored, checks))) | is_done[:, -1]
            has_ended = is_done[:, :n_wanted].all(axis=1) & is_explored
            active = list(compress(folds, ~has_ended))
            if not active:
                return [
                    replace(grid, gammas=gammas[: _leading(is_done.all(axis=0))]) for grid in grids
                ]

    def _held_out(self, Y: np.ndarray, pattern: Pattern, splits: Splits) -> list[HeldOutFold]:
        own, W = Y[..., pattern.columns], as_columns(pattern.standard.values)
        return [
            HeldOutFold(self._space(fold.train, own), fold, pattern.rows, W)
            for fold in folds_among(pattern.rows, splits.folds)
        ]

    def _solved(
        self,
        Y: np.ndarray,
        sets: list[np.ndarray],
        search: CompactSearch,
        ridges: np.ndarray,
        deviation: np.ndarray,
        is_final: bool,
    ) -> Iterator[tuple[Span, np.ndarray, Basis]]:
        outcomes = self._filled(Y, sets, ridges * self.unit)
        spaces = list(map(self._space, sets, outcomes))
        check = partial(self._has_components, search=search, ridges=ridges, deviation=deviation)
        active = list(zip(spaces, outcomes, strict=True))
        while active := [(space, y) for space, y in active if not (space.size and check(space, y))]:
            self._advance([space for space, _ in active])
        for space, y in zip(spaces, outcomes, strict=True):
            span = space.span()
            basis = self.with_outcomes(span, y, deviation)
            if space is spaces[-1]:
                u = span.rows(span.members)[None, :, span.fixed.shape[1] :]
                basis = replace(basis, u=u, held_out=u[:, :0, :])
            yield span, y, basis

    def _filled(
        self, Y: np.ndarray, sets: list[np.ndarray], gammas: np.ndarray
    ) -> list[np.ndarray]:
        """For each of `sets` of rows, `Y` with their gaps filled. That takes spaces of its own."""
        backend, tolerance = self.span.backend, _OF_RIDGES[self._is_double]
        wanted: list[tuple[KrylovSpace, Array]] = []
        for members in sets:
            for columns, observed in observed_patterns(Y[0]):
                if not observed[members].all():
                    space = self._space(members[observed[members]], Y[..., columns])
                    wanted.append((space, backend.asarray(np.unique(gammas[:, columns])[:, None])))
        while wanted := [
            (s, g) for s, g in wanted if not (s.size and _worst_residual(s, g) <= tolerance)
        ]:
            self._advance([space for space, _ in wanted])
        return [
            filled(Y, replace(self.span, members=rows), gammas, partial(self._gap_errors, rows))
            for rows in sets
        ]

    def _gap_errors(
        self,
        members: np.ndarray,
        Y: np.ndarray,
        W: np.ndarray,
        gaps: np.ndarray,
        gammas: np.ndarray,
    ) -> np.ndarray:
        space, backend = self._space(np.setdiff1d(members, gaps), Y), self.span.backend
        solved = space.solve(space.columns.mT @ backend.asarray(W), backend.asarray(gammas[None]))
        predicted = to_numpy(take(space.columns, gaps, axis=0) @ solved[0, ...]).astype(np.float64)
        fixed = fixed_directions(in_x(space.confounds), members, self.span.weights)
        return -without_own_levels(predicted, fixed[gaps])

    def _has_components(
        self,
        space: KrylovSpace,
        Y: np.ndarray,
        search: CompactSearch,
        ridges: np.ndarray,
        deviation: np.ndarray,
    ) -> bool:
        """Whether K takes the dual weights of every component to its scores, within the space."""
        xp, count, (s, vectors) = self.span.backend.xp, search.counts[-1], space.ritz()
        basis = replace(self.with_outcomes(space.span(), Y, deviation), truncates=False)
        model = basis.components(compact_setting(search, ridges), Wanted())
        count = min(count, space.size)
        weights = keep_where(model.sigma[..., None, :count] > 0, model.weights[..., :count])
        lengths = xp.linalg.vector_norm(weights * s[:, None], axis=-2)
        residuals = space.residuals(vectors @ (weights * reciprocal_or_zero(s)[:, None]))
        worst = float(xp.max(residuals * reciprocal_or_zero(lengths)))
        return worst <= _OF_COMPONENTS[self._is_double]


def _warn_of_rounding(space: KrylovSpace, gamma: float, n_components: int) -> None:
    if condition := space.harmful_condition(gamma):
        warn_user(
            f"At the chosen ridge X has a condition number of {condition**0.5:.2g}, which the "
            "iterative route squares: results may be inaccurate. Use dtype='float64', "
            "scale=True or a stronger ridge.",
            AccuracyWarning,
        )
    elif (count := space.clear_axes()) and count < n_components:
        warn_user(
            f"X has only {count} axes that the iterative route can tell from rounding, so further "
            f"components may be noise. Use dtype='float64', or n_components={count}.",
            AccuracyWarning,
        )


def _digest(array: np.ndarray) -> bytes:
    return hashlib.blake2b(np.ascontiguousarray(array).data, digest_size=16).digest()


def _leading(flags: Array) -> int:
    return int(np.argmin(np.append(flags, False)))


def _worst_residual(space: KrylovSpace, gammas: Array) -> float:
    """Of (K + γ) a = w, over the unit vectors w that the space began from, and `gammas` (G, 1)."""
    backend = space.kernel.problem.backend
    first = backend.xp.eye(space.size, space.width, dtype=backend.wide, device=backend.device)
    return float(backend.xp.max(space.residuals(space.solve(first, gammas))))


def _is_explored(check: Check) -> np.ndarray:
    """(folds,). Outcomes are standardised, so a loss is a share of one too.

    Where K is nearly singular, the solutions at weak ridges swing widely even once y is explored.
    Their losses say nothing until their own residuals are small.
    """
    least = check.losses.min(axis=0)
    is_settled = check.residuals[:, -1] ** 2 <= _UNSETTLED * least.max()
    return np.asarray(np.all(check.unresolved <= _UNRESOLVED * least, axis=1) & is_settled)


def _ridges_to_score(checks: list[Check], n_batches: int, search: CompactSearch) -> int:
    """From a check of each pattern of gaps."""
    if search.final_ridges is not None:
        return len(search.ridges) + _WEAKER_NEIGHBOURS
    judged = np.concatenate([as_batches(check.losses, n_batches) for check in checks], axis=-1)
    judged = judged if search.ridge_per_outcome else judged.mean(axis=-1, keepdims=True)
    return int(first_minima(judged, axis=1).max()) + 1 + _WEAKER_NEIGHBOURS
