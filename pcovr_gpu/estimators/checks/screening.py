"""Tell the user, once, of data that would fool a fit: odd outcomes, outliers and copies."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from pcovr_gpu.estimators.checks.curves import warn_of_curves
from pcovr_gpu.estimators.checks.training_data import Outcomes, TrainingData
from pcovr_gpu.exceptions import DataWarning, OutlierWarning, warn_user
from pcovr_gpu.solver.data import (
    FAR_IN_X,
    FAR_IN_Y,
    Fold,
    Problem,
    extreme_cells,
    extremes_of_x,
    few_of,
    listed,
    similar_rows,
)

Finding = tuple[str, list, list]  # what, row numbers, and columns: names, or numbers in X

_ALREADY_SCREENED = ContextVar("already_screened", default=False)
_LEAST_SPREAD = 1e-7  # of an outcome's mean: less is what single precision leaves of a constant
_LEFT_TO_WARN, _LEFT_TO_REFUSE = 1e-2, 1e-12  # the share of variance that the confounds leave
_SHOWN = 5


@contextmanager
def already_screened() -> Iterator[None]:
    """Fits in here, inside a pipeline too, are on parts of data that were screened as a whole."""
    token = _ALREADY_SCREENED.set(True)
    try:
        yield
    finally:
        _ALREADY_SCREENED.reset(token)


def is_screened() -> bool:
    return _ALREADY_SCREENED.get()


def screen(
    data: TrainingData,
    problem: Problem | None,
    folds: Sequence[Fold] = (),
    *,
    holds_out: bool = True,
) -> None:
    """`problem` holds the rows of `data`, which `folds` split. Without it, X is passed over."""
    if is_screened():
        return
    findings = [] if problem is None else _outliers_in_x(problem, data.rows)
    for _, part in data.complete_parts():
        Y = part.y.values[part.rows]
        labels = [part.y.label(q) for q in range(Y.shape[1])]
        _warn_if_nearly_constant(Y, labels)
        _check_what_confounds_leave(part, labels)
        findings += _outliers_in("y", Y, labels, FAR_IN_Y, part.rows)
    if data.coding is not None and data.confounds is not None:
        names = data.coding.numeric
        values = data.confounds.values[
            np.ix_(data.rows, [data.coding.columns[n].start for n in names])
        ]
        findings += (
            _outliers_in("a confound", values, list(map(repr, names)), FAR_IN_X, data.rows)
            if names
            else []
        )
    warn_of_constant_folds(data.y, [data.rows[fold.train] for fold in folds])
    if findings:
        describe = partial(_describe_outliers, findings)
        _warn_with_names(OutlierWarning(describe(None, data.feature_names), findings), describe)
    if problem is not None:
        warn_of_curves(data, problem)
    if problem is not None and holds_out and (sets := _similar_rows_in_other_groups(data, problem)):
        _warn_with_names(
            DataWarning(_describe_similar(sets, None)), partial(_describe_similar, sets)
        )


def _warn_with_names(warning: Warning, describe: Callable[[Any, Any], str]) -> None:
    """Whoever knows the subjects' IDs and the predictors' names can ask for the text with those."""
    vars(warning)["describe"] = describe
    warn_user(warning)


def _similar_rows_in_other_groups(data: TrainingData, problem: Problem) -> list[list[int]]:
    sets = [data.rows[rows] for rows in similar_rows(problem)]
    return [rows.tolist() for rows in sets if data.groups is None or np.ptp(data.groups[rows])]


def _describe_similar(sets: list[list[int]], ids: Any, features: Any = None) -> str:
    named = [
        " and ".join(str(i if ids is None else ids[i]) for i in rows[:_SHOWN])
        + f" and {len(rows) - _SHOWN} more" * (len(rows) > _SHOWN)
        for rows in sets[:_SHOWN]
    ]
    more = f"; and {len(sets) - _SHOWN} more such sets" if len(sets) > _SHOWN else ""
    who = "rows (counted from 0)" if ids is None else "subjects"
    return (
        f"These {who} have predictors that are far more alike than any others: {'; '.join(named)}"
        f"{more}. Copies and repeated scans predict each other across folds, which flatters the "
        "accuracy and misleads the tuning. Keep one of each, or keep them together by groups "
        "(--groups)."
    )


def constant_outcomes(y: Outcomes, trains: Iterable[np.ndarray]) -> str:
    """Which outcomes are absent or do not vary in one of these sets of rows, to follow "y is"."""
    absent, constant = np.zeros((2, y.values.shape[1]), dtype=bool)
    for train in trains:
        values = y.values[train]
        absent |= np.sum(~np.isnan(values), axis=0) < 2
        constant |= ~(np.fmax.reduce(values, axis=0) > np.fmin.reduce(values, axis=0))
    kinds = {"missing, or measured only once,": absent, "constant": constant & ~absent}
    named = {
        kind: map(y.label, np.flatnonzero(own).tolist()) for kind, own in kinds.items() if own.any()
    }
    return " and ".join(f"{kind} in {', '.join(labels)}" for kind, labels in named.items())


def warn_of_constant_folds(y: Outcomes, trains: Iterable[np.ndarray]) -> None:
    if constant := constant_outcomes(y, trains):
        warn_user(
            f"y is {constant} in the training rows of a fold, which "
            "therefore cannot help to tune the model. Use other folds, or leave that outcome out."
        )


def _describe_outliers(findings: Sequence[Finding], ids: Any, features: Any) -> str:
    """The warning's text, with rows by their `ids` and columns by their `features`, if given."""
    parts = []
    for what, rows, columns in findings:
        where = listed("row", rows) if ids is None else listed("subject", [ids[i] for i in rows])
        if what == "X":
            names = columns if features is None else [repr(features[j]) for j in columns]
            columns = [listed("column", names)] if columns else ["all columns together"]
        more = " and more" * (len(columns) > _SHOWN)
        parts.append(f"{what} is extreme in {where} ({', '.join(columns[:_SHOWN])}{more})")
    counting = " Rows count from 0." * (ids is None)
    return (
        f"A few values outweigh the rest: {'; '.join(parts)}.{counting}"
        " They can make or ruin a result. Look for errors and codes for missing values; if they "
        "are right, compare with a run without them."
    )


def _outliers_in_x(problem: Problem, rows: np.ndarray) -> list[Finding]:
    cells, whole = extremes_of_x(problem)
    in_cells: Finding = "X", np.unique(rows[cells[:, 0]]).tolist(), np.unique(cells[:, 1]).tolist()
    in_rows: Finding = "X", rows[whole].tolist(), []
    return [found for found in (in_cells, in_rows) if found[1]]


def _outliers_in(
    what: str, values: np.ndarray, labels: list[str], far: float, rows: np.ndarray
) -> list[Finding]:
    found = extreme_cells(values, far)
    columns = [labels[j] for j in np.flatnonzero(found.any(axis=0))]
    return [(what, rows[found.any(axis=1)].tolist(), columns)] if columns else []


def _warn_if_nearly_constant(Y: np.ndarray, labels: list[str]) -> None:
    n_others = np.sum(np.median(Y, axis=0) != Y, axis=0)
    is_flat = Y.std(axis=0) < _LEAST_SPREAD * np.abs(Y.mean(axis=0))
    is_rare = (n_others <= min(few_of(len(Y)), 10)) & (len(Y) >= 10)
    for q in np.flatnonzero(is_flat | is_rare):
        why = f"all but {n_others[q]} rows have one value"
        warn_user(
            f"y is nearly constant in {labels[q]}: "
            f"{why if is_rare[q] else 'it varies only past its seventh digit'}. Its accuracy "
            "means little, and it can mislead the tuning of other outcomes."
        )


def _check_what_confounds_leave(data: TrainingData, labels: list[str]) -> None:
    if (removal := data.removal()) is None:
        return
    Y = data.y.values[data.rows]
    left = np.var(Y - removal.effect(Y), axis=0) / np.var(Y, axis=0)
    for q in np.flatnonzero(left < _LEFT_TO_WARN):
        if left[q] < _LEFT_TO_REFUSE:
            raise ValueError(
                f"The confounds explain y fully in {labels[q]}, so nothing is left to predict. "
                "Leave out that outcome, or the confound that holds it."
            )
        warn_user(
            f"The confounds explain all but {100 * left[q]:.2g}% of y in {labels[q]}. Check that "
            "none of them is that outcome in another form."
        )
