"""The outer and inner folds of a nested cross-validation."""

from typing import Any

import numpy as np
from sklearn.model_selection import LeaveOneGroupOut

from pcovr_gpu.estimators import CompactBase, ComponentModel, IndividualModels, PCovR
from pcovr_gpu.estimators.checks import make_folds, parameters
from pcovr_gpu.solver.data import Fold

_SKLEARN_FOLDS = 5  # what scikit-learn's searches take for cv=None


def outer_splits(
    cv: Any,
    repeats: int,
    Y: np.ndarray,
    groups: np.ndarray | None,
    seed: int,
    classes: np.ndarray | None = None,
) -> list[list[Fold]]:
    """For each repeat, folds that hold every row out exactly once."""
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


def inner_splits(
    model: Any,
    Y: np.ndarray,
    groups: np.ndarray | None,
    train: np.ndarray,
    seed: int,
    classes: np.ndarray | None = None,
) -> dict[str, list[tuple[np.ndarray, np.ndarray]]]:
    """Values for the `cv` parameters of `model` and its parts that keep groups whole in `train`.

    Explicit folds reach models, such as RidgeCV or a pipeline, whose `fit` takes no groups.
    """
    settings = model.get_params()
    prefixes = [name[:-2] for name in settings if name == "cv" or name.endswith("__cv")]
    owners = {prefix: settings[prefix[:-2]] if prefix else model for prefix in prefixes}
    owners = {prefix: owner for prefix, owner in owners.items() if _uses_cv(owner)}
    splits = {}
    for prefix, owner in owners.items():
        cv = _SKLEARN_FOLDS if owner.cv is None else owner.cv
        if owner.cv is None and isinstance(owner, CompactBase):
            if groups is None or isinstance(model, ComponentModel | IndividualModels):
                continue  # it leaves out single rows, or the groups that it is given
            cv = LeaveOneGroupOut()
        if not (parameters.is_integer(cv) or hasattr(cv, "split")):
            raise ValueError(
                f"The model's {prefix}cv must be a number or a splitter: fixed row numbers cannot "
                "follow the outer folds."
            )
        if groups is None and not isinstance(model, ComponentModel | IndividualModels):
            continue  # nothing to protect, so the model splits as it always does
        if any(prefix != other and prefix.startswith(other) for other in owners):
            raise ValueError(
                f"Groups cannot be kept whole in {prefix}cv, a search inside a search."
            )
        own_seed = getattr(owner, "random_state", None)
        try:
            folds = make_folds(
                cv, Y[train], None if groups is None else groups[train], np.arange(len(train)),
                seed if own_seed is None else own_seed, None if classes is None else classes[train],
            )  # fmt: skip
        except ValueError as error:
            raise ValueError(
                f"The model's own cross-validation is impossible in an outer fold: {error}"
            ) from error
        splits[f"{prefix}cv"] = [(fold.train, fold.test) for fold in folds]
    return splits


def _uses_cv(estimator: Any) -> bool:
    return not isinstance(estimator, PCovR) or estimator._search(1).needs_folds
