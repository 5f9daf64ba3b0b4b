"""Turn `cv` and `groups` into checked folds, on the host."""

from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold
from sklearn.utils import check_random_state

from pcovr_gpu.backend import is_foreign_array, to_numpy
from pcovr_gpu.estimators.checks.frames import as_dense, as_pandas, level_key
from pcovr_gpu.estimators.checks.parameters import integer, is_integer, on_host, refuse
from pcovr_gpu.solver.data import Fold

# A standard deviation needs two rows.
_MIN_TRAINING_ROWS = 2


def check_labels(labels: Any, n_rows: int, name: str = "groups") -> np.ndarray | None:
    """Code each row's label, such as its group, as an integer (N,) in the labels' sorted order."""
    if labels is None:
        return None
    labels = to_numpy(labels) if is_foreign_array(labels) else as_pandas(as_dense(labels))
    values = np.asarray(labels, dtype=object)
    if values.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"{name} must hold one label for each of the {n_rows} rows; got shape {values.shape}."
        )
    # Tables that were put together may hold one group as "1" and as "1.0". Folds must not split it.
    keys = [level_key(label) if isinstance(label, str) else label for label in values.ravel()]
    codes, distinct = pd.factorize(np.fromiter(keys, dtype=object), sort=True)
    if (codes < 0).any():
        raise ValueError(
            f"{name} is missing in row {int(np.argmin(codes))} (counted from 0). Give every row a "
            "label, or drop those without one."
        )
    # Numbers that were read as text are ranked by value, to give the same folds as real numbers.
    try:
        return np.asarray(np.argsort(np.argsort(distinct.astype(float), kind="stable"))[codes])
    except (TypeError, ValueError):
        return np.asarray(codes)


def make_folds(
    cv: Any,
    y: np.ndarray,
    groups: np.ndarray | None,
    rows: np.ndarray,
    random_state: Any,
    classes: np.ndarray | None = None,
) -> list[Fold]:
    """Split `rows` into checked folds as `cv` says, stratified by any `classes`.

    `y` (N, Q), `groups` (N,) and `classes` (N,) cover all rows. The folds hold positions in `rows`.
    """
    used_groups = None if groups is None else groups[rows]
    used_classes = None if classes is None else classes[rows]
    if is_integer(cv := on_host(cv)):
        n_folds = integer("cv", cv, least=2)
        folds = _random_folds(n_folds, len(rows), used_groups, used_classes, random_state)
    else:
        # The user's folds refer to all N rows. A row outside `rows` gets -1, and is dropped.
        position = np.full(len(y), -1)
        position[rows] = np.arange(len(rows))
        splits = _user_splits(cv, y if classes is None else classes[:, None], groups)
        pairs = [(position[train], position[test]) for train, test in splits]
        folds = [Fold(train[train >= 0], test[test >= 0]) for train, test in pairs]
        folds = [fold for fold in folds if len(fold.test)]
    _check_usable(folds, used_groups)
    if used_classes is not None:
        _require_classes_in_training(folds, used_classes)
    return folds


def _random_folds(
    n_folds: int,
    n_rows: int,
    groups: np.ndarray | None,
    classes: np.ndarray | None,
    random_state: Any,
) -> list[Fold]:
    """Draw folds at random that keep any `groups` whole and are stratified by any `classes`."""
    if groups is None:
        n_units, noun = n_rows, "rows"
    else:
        n_units, noun = len(np.unique(groups)), "groups"
    if n_units < n_folds:
        raise ValueError(
            f"cv={n_folds} needs at least {n_folds} {noun}, but there are only {n_units}. Lower "
            "cv (--outer-cv; and --cv, whose folds have only the rest to work with)."
        )
    splitter_class = KFold if groups is None else GroupKFold
    codes = None
    if classes is not None:
        labels, codes, counts = np.unique(classes, return_inverse=True, return_counts=True)
        if counts.min() < n_folds:
            raise ValueError(
                f"The class {labels.tolist()[np.argmin(counts)]!r} has {counts.min()} rows, too "
                f"few for {n_folds} folds. Use fewer folds, merge classes, or leave that one out."
            )
        if groups is not None:
            return _stratified_group_folds(n_folds, groups, codes, random_state)
        splitter_class = StratifiedKFold
    splitter = splitter_class(n_folds, shuffle=True, random_state=random_state)
    return [Fold(*pair) for pair in splitter.split(np.empty((n_rows, 0)), codes, groups)]


def _stratified_group_folds(
    n_folds: int, groups: np.ndarray, codes: np.ndarray, random_state: Any
) -> list[Fold]:
    """Draw folds that keep groups whole and balance the classes, whose `codes` (N,) are given.

    In random order, each group joins the fold that so far has the least of that group's classes. A
    tie goes to the smallest fold. scikit-learn's splitter is not used since it sorts the groups, so
    groups of unequal sizes, such as sites, would get the same folds whatever the seed.
    """
    groups = np.unique(groups, return_inverse=True)[1]
    n_groups, n_classes = groups.max() + 1, codes.max() + 1
    # These hold the share of each class's rows that lies in each group, and in each fold.
    group_shares = np.zeros((n_groups, n_classes))
    np.add.at(group_shares, (groups, codes), 1 / np.bincount(codes)[codes])
    fold_shares = np.zeros((n_folds, n_classes))
    fold_of_group = np.empty(n_groups, dtype=int)
    for group in check_random_state(random_state).permutation(len(group_shares)):
        overlap = fold_shares @ group_shares[group]
        fold = np.lexsort([fold_shares.sum(axis=1), overlap])[0]
        fold_of_group[group] = fold
        fold_shares[fold] += group_shares[group]
    masks = (fold_of_group[groups] == k for k in range(n_folds))
    return [Fold(np.flatnonzero(~test), np.flatnonzero(test)) for test in masks]


def _require_classes_in_training(folds: list[Fold], classes: np.ndarray) -> None:
    """Refuse folds whose training rows lack one of the `classes` (N,)."""
    labels, codes = np.unique(classes, return_inverse=True)
    for k, fold in enumerate(folds):
        if not (counts := np.bincount(codes[fold.train], minlength=len(labels))).all():
            raise ValueError(
                f"The class {labels.tolist()[np.argmin(counts)]!r} is too small for these folds: "
                f"fold {k} holds out all its rows. A class must occur in more than one group or "
                "fold."
            )


def _user_splits(cv: Any, y: np.ndarray, groups: np.ndarray | None) -> list[list[np.ndarray]]:
    """List the [train, test] row numbers of a splitter, or of an iterable of such pairs."""
    allowed = "a number of folds, a splitter, or a list of (train, test) row numbers"
    if isinstance(cv, str) or not (hasattr(cv, "split") or np.iterable(cv)):
        refuse("cv", allowed, cv)
    if hasattr(cv, "split"):
        placeholder_x = np.zeros((len(y), 1))
        cv = cv.split(placeholder_x, y[:, 0] if y.shape[1] == 1 else y, groups)
    pairs = list(cv)
    if not all(isinstance(pair, Sized) and len(pair) == 2 for pair in pairs):
        refuse("cv", allowed, cv)
    return [[_row_numbers(part, len(y)) for part in pair] for pair in pairs]


def _row_numbers(part: Any, n_rows: int) -> np.ndarray:
    """Check one side of a fold, which is a mask or a list of row numbers, and return numbers."""
    rows = to_numpy(part)
    if rows.dtype.kind == "b" and rows.shape == (n_rows,):
        return np.flatnonzero(rows)
    is_valid = rows.ndim == 1
    if is_valid and rows.size > 0:
        is_valid = rows.dtype.kind in "iu" and rows.min() >= 0 and rows.max() < n_rows
    if not is_valid:
        refuse("each part of a fold in cv", f"a list of row numbers from 0 to {n_rows - 1}", part)
    return rows.astype(np.intp)


def _check_usable(folds: list[Fold], groups: np.ndarray | None) -> None:
    """Refuse folds that train on too few rows, or that have a row or a group on both sides."""
    if not folds:
        raise ValueError(
            "cv gave no fold with held-out rows. A generator can be used only once: pass a list."
        )
    for k, fold in enumerate(folds):
        if len(fold.train) < _MIN_TRAINING_ROWS:
            raise ValueError(
                f"Fold {k} of cv has {len(fold.train)} training rows, and needs at least "
                f"{_MIN_TRAINING_ROWS}. Use more folds or more rows."
            )
        if np.isin(fold.test, fold.train, kind="table").any():
            raise ValueError(f"Fold {k} of cv trains on rows that it also holds out.")
        if (
            groups is not None
            and np.isin(groups[fold.test], groups[fold.train], kind="table").any()
        ):
            raise ValueError(
                f"Fold {k} of cv puts one of the groups on both sides. Pass a number of folds, or "
                "a splitter that uses groups, such as GroupKFold."
            )


def require_movable_folds(cv: Any, name: str = "cv") -> None:
    """Refuse a `cv` of fixed row numbers, which cannot split the rows of each outer fold anew."""
    if not (cv is None or is_integer(on_host(cv)) or hasattr(cv, "split")):
        raise ValueError(
            f"The model's {name} must be a number or a splitter: fixed row numbers cannot follow "
            "the outer folds."
        )
