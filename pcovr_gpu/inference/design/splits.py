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
        """All folds in one list, each as (repeat, number within that repeat, fold)."""
        return [
            (repeat, number, fold)
            for repeat, folds in enumerate(self.repeats)
            for number, fold in enumerate(folds)
        ]

    @property
    def identity(self) -> tuple[Any, ...]:
        """The values that stand for these folds in a checkpoint's digest."""
        return tuple((repeat, fold.train, fold.test) for repeat, _, fold in self.numbered)


def outer_splits(data: TrainingData, cv: Any, repeats: int) -> list[list[Fold]]:
    """Return a list of folds for each repeat, which together hold every row out exactly once."""
    Y, groups, classes = data.y.values, data.groups, data.y.row_classes
    rows = np.arange(len(Y))
    cv, repeats = parameters.on_host(cv), parameters.integer("repeats", repeats)
    if parameters.is_integer(cv):
        later_seeds = np.random.SeedSequence(data.seed).generate_state(repeats - 1).tolist()
        seeds = [data.seed, *later_seeds]
        return [make_folds(cv, Y, groups, rows, seed, classes) for seed in seeds]
    if repeats > 1:
        raise ValueError(
            "repeats needs cv to be a number. Or pass a splitter such as RepeatedKFold."
        )
    # A splitter gives one flat list. A new repeat begins whenever every row has been held out.
    folds_by_repeat: list[list[Fold]] = []
    times_held_out = np.ones(len(Y), dtype=int)
    for fold in make_folds(cv, Y, groups, rows, None, classes):
        if np.all(times_held_out == 1):
            folds_by_repeat.append([])
            times_held_out[:] = 0
        folds_by_repeat[-1].append(fold)
        times_held_out += np.bincount(fold.test, minlength=len(Y))
    if np.any(times_held_out != 1):
        raise ValueError(
            "cv must hold every row out exactly once in each repeat. For a single split, use "
            "calibrate_and_validate."
        )
    return folds_by_repeat


def checked_folds(method: Method, data: TrainingData, repeats: list[list[Fold]]) -> OuterFolds:
    """Refuse folds that cannot be fitted, before any fit, and warn of doubtful ones."""
    folds = [fold for repeat in repeats for fold in repeat]
    if constant := constant_outcomes(data.y, [fold.train for fold in folds]):
        raise ValueError(
            f"y is {constant} in the training rows of a fold. Use other "
            "folds, or leave that outcome out."
        )
    if method.core is not None and method.core.holds_out:
        require_movable_folds(method.core.options.cv)
    try:
        inner_folds = [
            inner_fold
            for fold in folds
            for search in method.inner_folds(data.within(fold.train))
            for inner_fold in search
        ]
    except ValueError as error:
        raise ValueError(
            f"The model's own cross-validation is impossible in an outer fold: {error}"
        ) from error
    warn_of_constant_folds(data.y, [fold.train for fold in inner_folds])
    if data.confounds is not None:
        _warn_of_unseen_levels(data.confounds, folds)
    if data.y.classes is not None:
        for repeat in repeats:
            _require_mixed_classes(data.y, repeat)
    return OuterFolds(repeats)


def _require_mixed_classes(y: Outcomes, folds: list[Fold]) -> None:
    """Require that each class is held out together with another class in at least one fold."""
    is_mixed = np.any([np.ptp(y.values[fold.test], axis=0) > 0 for fold in folds], axis=0)
    if not is_mixed.all():
        raise ValueError(
            f"No fold holds out {y.label(int(np.argmin(is_mixed)))} together with another class, "
            "and the AUC compares rows only within a fold. Use fewer and larger folds."
        )


def _warn_of_unseen_levels(confounds: Confounds, folds: list[Fold]) -> None:
    """Warn if held-out rows have a level of a confound, such as a site, that training lacks."""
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
