"""The outer folds of a nested cross-validation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pcovr_gpu.estimators.checks import (
    Outcomes,
    TrainingData,
    constant_outcomes,
    make_folds,
    parameters,
    require_movable_folds,
    warn_of_constant_folds,
)
from pcovr_gpu.estimators.engine import Method
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.solver.data import Confounds, Fold


@dataclass(frozen=True, eq=False)
class OuterFolds:
    """Folds that are known to be usable, in one list for each repeat."""

    repeats: list[list[Fold]]

    @cached_property
    def numbered(self) -> list[tuple[int, int, Fold]]:
        """(repeat, number, fold)."""
        return [(r, k, f) for r, folds in enumerate(self.repeats) for k, f in enumerate(folds)]

    @property
    def identity(self) -> tuple[Any, ...]:
        return tuple((repeat, fold.train, fold.test) for repeat, _, fold in self.numbered)


def outer_splits(data: TrainingData, cv: Any, repeats: int) -> list[list[Fold]]:
    """For each repeat, folds that hold every row out exactly once."""
    Y, groups, classes, seed = data.y.values, data.groups, data.y.row_classes, data.seed
    rows, repeats = np.arange(len(Y)), parameters.integer("repeats", repeats)
    if parameters.is_integer(cv):
        seeds = [seed, *np.random.SeedSequence(seed).generate_state(repeats - 1).tolist()]
        return [make_folds(cv, Y, groups, rows, each, classes) for each in seeds]
    if repeats > 1:
        raise ValueError(
            "repeats needs cv to be a number. Or pass a splitter such as RepeatedKFold."
        )
    found: list[list[Fold]] = []
    tested = np.ones(len(Y), dtype=int)
    for fold in make_folds(cv, Y, groups, rows, None, classes):
        if np.all(tested == 1):
            found.append([])
            tested[:] = 0
        found[-1].append(fold)
        tested += np.bincount(fold.test, minlength=len(Y))
    if np.any(tested != 1):
        raise ValueError(
            "cv must hold every row out exactly once in each repeat. For a single split, use "
            "calibrate_and_validate."
        )
    return found


def checked_folds(method: Method, data: TrainingData, repeats: list[list[Fold]]) -> OuterFolds:
    """Fail now on folds that cannot be fitted, and warn of those that deserve a look."""
    folds = [fold for each in repeats for fold in each]
    if constant := constant_outcomes(data.y, [fold.train for fold in folds]):
        raise ValueError(
            f"y is {constant} in the training rows of a fold. Use other "
            "folds, or leave that outcome out."
        )
    if method.core is not None and method.core.holds_out:
        require_movable_folds(method.core.options.cv)
    try:
        inner = [each for fold in folds for each in method.inner_folds(data.within(fold.train))]
    except ValueError as error:
        raise ValueError(
            f"The model's own cross-validation is impossible in an outer fold: {error}"
        ) from error
    warn_of_constant_folds(data.y, [fold.train for each in inner for fold in each])
    if data.confounds is not None:
        _warn_of_unseen_levels(data.confounds, folds)
    for each in repeats if data.y.classes is not None else ():
        _require_pairs(data.y, each)
    return OuterFolds(repeats)


def _require_pairs(y: Outcomes, folds: list[Fold]) -> None:
    is_mixed = np.any([np.ptp(y.values[fold.test], axis=0) > 0 for fold in folds], axis=0)
    if not is_mixed.all():
        raise ValueError(
            f"No fold holds out {y.label(int(np.argmin(is_mixed)))} together with another class, "
            "and the AUC compares rows only within a fold. Use fewer and larger folds."
        )


def _warn_of_unseen_levels(confounds: Confounds, folds: list[Fold]) -> None:
    unseen = {
        name
        for fold in folds
        for name, rows in confounds.unseen(confounds.values[fold.train].mean(axis=0)).items()
        if rows[fold.test].any()
    }
    if unseen:
        warn_user(
            f"Some held-out rows have a level of the confounds {sorted(unseen)} that their "
            "training rows lack. They get the training average, so that level's own effect "
            "stays in their data."
        )
