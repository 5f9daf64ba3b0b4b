"""Factorise rows of X once, and reuse the factors for other outcomes, such as permuted ones.

A `Basis` holds the factors X = U S V' of a "stack", which is a batch of equally sized folds.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np

from pcovr_gpu.backend import Array, map_in_threads
from pcovr_gpu.solver.data import (
    Fold,
    Problem,
    Removal,
    Standardised,
    split_outcomes,
    without_confounds,
)
from pcovr_gpu.solver.factorise.basis import Basis
from pcovr_gpu.solver.factorise.factoriser import Factoriser, Intent
from pcovr_gpu.solver.factorise.interface import Factorisation
from pcovr_gpu.solver.factorise.memory import MemoryPlan
from pcovr_gpu.solver.primitives import reciprocal_or_zero, stack

T = TypeVar("T")

# A fold, and the regression on the confounds in its training rows if there are any confounds.
_FoldWithRemoval = tuple[Fold, Removal | None]


class KeptFactoriser(Factoriser):
    """A `Factoriser` that caches its factorisations of X, and only swaps the outcomes in them.

    Its outcomes may be a batch (B, N, Q), which gives every factorisation a leading axis B. It
    must be asked for the same folds and the same `Intent.least_ridge` each time.
    """

    reusable = True

    def __init__(self, problem: Problem, plan: MemoryPlan, solver: str) -> None:
        super().__init__(problem, plan, solver)
        self.Y = problem.Y
        # The keys are "whole", "folds", and the row numbers given to `coordinates` as bytes. The
        # copies that `with_outcomes` makes all share this one dictionary.
        self._cache: dict[str | bytes, Any] = {}

    def with_outcomes(self, Y: np.ndarray) -> Self:
        """Return a factoriser for the outcomes `Y` that shares this one's cache."""
        other = copy.copy(self)
        other.Y = Y
        return other

    def forget(self) -> None:
        """Drop all factorisations, since a weaker ridge needs more accurate ones."""
        super().forget()
        self._cache.clear()

    def whole(self, intent: Intent) -> Basis:
        """Return the factorisation of all rows, which only the first call computes."""
        if "whole" not in self._cache:
            for_any_setting = replace(intent, only_alpha=None, most_components=None)
            self._cache["whole"] = super().whole(for_any_setting)
        all_rows = self.problem.whole, self.problem.removal
        return self._with_current_outcomes(self._cache["whole"], [all_rows])

    def apply(
        self, use: Callable[[Factorisation], T], folds: Sequence[Fold], intent: Intent
    ) -> Iterator[tuple[list[int], T]]:
        """Call `use` on each stack of `folds`, which only the first call factorises."""
        if "folds" not in self._cache:
            for_any_setting = Intent(least_ridge=intent.least_ridge)
            with_removals = [(fold, self.problem.removal_on(fold.train)) for fold in folds]
            stacks = super().apply(lambda stacked: stacked, folds, for_any_setting)
            self._cache["folds"] = [
                (positions, basis, [with_removals[k] for k in positions])
                for positions, basis in stacks
            ]

        def use_stack(
            cached: tuple[list[int], Basis, list[_FoldWithRemoval]],
        ) -> tuple[list[int], T]:
            positions, basis, stacked_folds = cached
            return positions, use(self._with_current_outcomes(basis, stacked_folds))

        return iter(map_in_threads(use_stack, self._cache["folds"], self.plan.n_threads))

    def coordinates(self, new: Standardised) -> Array:
        """Return m `new` rows of X times the V of X = U S V', with shape (1, m, rank).

        `whole` must have been called first. The result is cached by the numbers of the rows.
        """
        key = np.asarray(new.matrix.rows).tobytes()
        problem, basis = self.problem, self._cache["whole"]
        if key in self._cache:
            return self._cache[key]
        if basis.dual:
            # V is not held, but it equals X' U S⁻¹.
            row_products = new.times_transpose(problem.standardised(problem.scaling))
            root_weights = problem.root_weights(problem.whole.train)
            coordinates = row_products @ (root_weights * basis.u) * reciprocal_or_zero(basis.s)
        else:
            widened = replace(new, matrix=new.matrix.widened())
            coordinates = stack([widened.times(basis.v[0, ...])])
        self._cache[key] = coordinates
        return coordinates

    def _with_current_outcomes(self, basis: Basis, folds: list[_FoldWithRemoval]) -> Basis:
        """Put `self.Y` into the cached `basis` of a stack of `folds`, standardised in each fold."""
        problem, Y = self.problem, self.Y
        _, deviation = problem.outcome_moments(Y)
        splits = [
            split_outcomes(
                without_confounds(Y, removal), problem.weights, fold, deviation, problem.y_rounding
            )
            for fold, removal in folds
        ]
        fold_axis = Y.ndim - 2  # It follows the batch axis of Y, if there is one.
        y_train = stack([train for train, _ in splits], axis=fold_axis)
        held_out = stack([test for _, test in splits], axis=fold_axis)
        return basis.with_outcomes(problem.backend.asarray(y_train), held_out.on(problem.backend))
