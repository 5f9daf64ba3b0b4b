"""Refit and retune on many sets of outcomes, with every factorisation of X made once."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pcovr_gpu.backend import map_in_threads, to_numpy
from pcovr_gpu.solver.data import Fold, Removal, outcome_moments, split_outcomes, without_confounds
from pcovr_gpu.solver.eigen import Wanted, secular_pays
from pcovr_gpu.solver.factorise import (
    Basis,
    Factorisation,
    Factoriser,
    Intent,
    Job,
    Projection,
    Setting,
    Span,
)
from pcovr_gpu.solver.primitives import stack
from pcovr_gpu.solver.tune.candidates import Pick, Sample, Search, has_many_settings
from pcovr_gpu.solver.tune.compact import CompactSearch, CompactTuner, Splits, compact_setting
from pcovr_gpu.solver.tune.crossvalidation import losses_of_stack
from pcovr_gpu.solver.tune.losses import Candidate
from pcovr_gpu.solver.tune.paths import CountPath
from pcovr_gpu.solver.tune.rules import FoldWeights

_HOST_BATCH_BYTES = 400_000_000  # larger batches only miss a CPU's cache
_VECTORS_PER_OUTCOME = 100  # of the length of the sample, that the compact model holds at once


def bytes_to_reuse(job: Job, splits: Splits | None = None) -> int:
    """What the bases of all folds take together."""
    n_folds = job.n_folds if splits is None else len(splits.count_folds)
    return 8 * (n_folds + 2) * job.short * (job.n_rows + job.short) + job.per_stacked_fold


class ReusableSearch:
    """A search on the training rows of `outer`, and its predictions for the held-out rows.

    `everything` factorises all rows, `training` only the training rows, which `inner` splits.
    """

    def __init__(
        self,
        everything: Factoriser,
        outer: Fold,
        training: Factoriser,
        inner: Sequence[Fold],
        search: Search,
    ) -> None:
        intent = Intent(least_ridge=min(search.ridges))
        self.outer, self.inner, self.loss = outer, inner, search.loss
        self.backend, self.rounding = training.problem.backend, training.problem.y_rounding
        self.outer_basis = everything.factorise([outer], intent)[0][1]
        self.inner_bases = training.factorise(inner, intent)
        self.outer_removal = everything.problem.removal_on(outer.train)
        self.inner_removals = [training.problem.removal_on(fold.train) for fold in inner]
        self.fold_weights = FoldWeights.of(inner, training.problem.weights)
        self.free_rows = training.problem.free_rows
        plan = training.plan
        room = plan.spare - bytes_to_reuse(plan.job)
        if self.backend.is_host:
            room = min(room, _HOST_BATCH_BYTES)
        self.n_threads = plan.n_threads
        per_outcome_set = plan.job.per_stacked_fold * plan.folds_per_stack * plan.n_threads
        self.batch_size = max(1, room // per_outcome_set)

    def predict(self, Y: np.ndarray, search: Search) -> np.ndarray:
        """Held-out predictions (B, m, Q) after tuning and fitting on each of `Y` (B, N, Q).

        They are of what the confounds leave of the outcomes.
        """
        left = without_confounds(Y, self.outer_removal)[:, self.outer.train]
        mean, deviation = outcome_moments(left, np.ones(left.shape[1]), self.rounding)
        outer = self.outer, self.outer_removal
        whole = self._with_outcomes(self.outer_basis, Y, [outer], deviation)
        # The grid and the final prediction usually ask for the same projection.
        project = lru_cache(maxsize=1)(lambda setting: whole.project(setting, Wanted()))

        def leading_sigma(setting: Setting, count: int) -> np.ndarray:
            if count == 1 and has_many_settings(search) and not secular_pays(whole.C):
                return to_numpy(whole.largest_sigma(setting))
            return to_numpy(project(setting).sigma)[..., :count]

        sizes = int(whole.summary.n_varying[0]), self.free_rows
        candidates = search.candidates(Sample(whole, slice(None), *sizes, leading_sigma))
        losses = self._inner_losses(Y[:, self.outer.train], deviation, candidates)
        picks = [search.choose(table, self.fold_weights) for table in losses]
        return _predict_with_picks(project, candidates, picks) * deviation[:, None] + mean[:, None]

    def _inner_losses(
        self, train: np.ndarray, deviation: np.ndarray, candidates: list[Candidate]
    ) -> Sequence[np.ndarray | None]:
        """For each set of outcomes, squared losses (folds, candidates, paths, L, Q)."""
        if not self.inner:
            return [None] * len(train)

        def score(stacked: tuple[list[int], Factorisation]) -> np.ndarray:
            numbers, basis = stacked
            folds = [(self.inner[k], self.inner_removals[k]) for k in numbers]
            basis = self._with_outcomes(basis, train, folds, deviation)
            return losses_of_stack(basis, candidates, self.loss)

        parts = list(map_in_threads(score, self.inner_bases, self.n_threads))
        order = np.argsort(np.concatenate([numbers for numbers, _ in self.inner_bases]))
        return list(np.concatenate(parts, axis=1)[:, order])

    def _with_outcomes(
        self,
        basis: Factorisation,
        Y: np.ndarray,
        folds: list[tuple[Fold, Removal | None]],
        deviation: np.ndarray,
    ) -> Basis:
        """`basis` with batch axes (B, folds)."""
        assert isinstance(basis, Basis)
        weights = np.ones(Y.shape[1])
        parts = [
            split_outcomes(without_confounds(Y, removal), weights, fold, deviation, self.rounding)
            for fold, removal in folds
        ]
        y_train = self.backend.asarray(stack([train for train, _ in parts], axis=1))
        return basis.with_outcomes(
            y_train, stack([held for _, held in parts], axis=1).on(self.backend)
        )


def _predict_with_picks(
    project: Callable[[Setting], Projection], candidates: list[Candidate], picks: list[Pick]
) -> np.ndarray:
    """Standardised predictions (B, m, Q), each with the model that its own search picked."""
    places = np.stack([pick.places for pick in picks])[:, None, :]
    by_choice = {}
    for c, p in sorted({(pick.candidate, pick.path) for pick in picks}):
        path, projection = candidates[c].paths[p], project(candidates[c].setting)
        values = np.broadcast_to(path.values, (len(picks), 1, path.values.shape[-1]))
        model = replace(path, values=np.take_along_axis(values, places, axis=-1))
        loadings = model.factors(projection.sigma) * projection.y_loadings
        by_choice[c, p] = to_numpy(projection.scores @ loadings)
    return np.stack([by_choice[pick.candidate, pick.path][b, 0] for b, pick in enumerate(picks)])


class ReusableCompact:
    """As `ReusableSearch`, for the compact model: one factorisation, and no large one after it."""

    def __init__(
        self, everything: Factoriser, outer: Fold, splits: Splits, least_ridge: float
    ) -> None:
        problem, plan = everything.problem, everything.plan
        basis = everything.factorise([outer], Intent(least_ridge=least_ridge))[0][1]
        assert isinstance(basis, Basis)
        self.problem, self.outer, self.backend = problem, outer, problem.backend
        span = Span.of(problem, basis, outer.train)
        self.tuner = CompactTuner(span, basis, splits, problem.y_rounding)
        room = plan.spare - bytes_to_reuse(plan.job, splits)
        room = min(room, _HOST_BATCH_BYTES) if self.backend.is_host else room
        per_outcome = 8 * _VECTORS_PER_OUTCOME * len(outer.train)
        self.batch_size = max(1, room // (per_outcome * plan.job.n_outcomes))

    def predict(self, Y: np.ndarray, search: CompactSearch) -> np.ndarray:
        """(B, m, Q), as `ReusableSearch.predict` gives them. `Y` may have gaps."""
        tuner, (train, test) = self.tuner, (self.outer.train, self.outer.test)
        choice = tuner.tune(Y[:, train], search, keep=False)
        basis = tuner.with_outcomes(tuner.span, choice.Y, choice.deviation)
        wanted = Wanted(count=int(choice.counts.max()))
        model = basis.components(compact_setting(search, choice.ridges), wanted)
        factors = CountPath(choice.counts[:, None]).factors(model.sigma)
        coefficients = model.weights @ (factors * model.y_loadings)
        predicted = to_numpy(basis.held_out[0, ...] @ coefficients) * choice.deviation[:, None]
        predicted = predicted + choice.Y.mean(axis=1, keepdims=True)
        removal = self.problem.removal_on(train)
        if removal is None or not removal.confounds.in_y or not np.isnan(Y[0, train]).any():
            return np.asarray(predicted)
        # The confounds' effect on a filled outcome is not the one on its observed values.
        complete = Y.copy()
        complete[:, train] = choice.Y
        shift = removal.effect(complete) - removal.confounds.effect(Y, train)
        return np.asarray(predicted + shift[:, test])
