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

# A finding of outliers holds where they are ("X", "y" or "a confound"), their row numbers, and
# their columns. Columns of X are given by number, and outcomes and confounds by name.
Finding = tuple[str, list, list]

_ALREADY_SCREENED = ContextVar("already_screened", default=False)
# An SD below this share of an outcome's mean is what single precision leaves of a constant.
_MIN_RELATIVE_SD = 1e-7
# An outcome is nearly constant if only a few rows, and at most this many, differ from its median.
_MAX_RARE_ROWS = 10
# In a smaller sample, a value that occurs only once is nothing unusual.
_MIN_ROWS_TO_JUDGE_RARITY = 10
# If the confounds leave less than these shares of an outcome's variance, warn or refuse.
_RESIDUAL_SHARE_TO_WARN = 1e-2
_RESIDUAL_SHARE_TO_REFUSE = 1e-12
# A warning lists this many items of each kind.
_MAX_LISTED = 5


@contextmanager
def already_screened() -> Iterator[None]:
    """Turn screening off for fits to parts of data that were screened as a whole.

    It is a context variable, so it also reaches estimators inside a pipeline.
    """
    token = _ALREADY_SCREENED.set(True)
    try:
        yield
    finally:
        _ALREADY_SCREENED.reset(token)


def is_screened() -> bool:
    """Whether this code runs inside `already_screened`."""
    return _ALREADY_SCREENED.get()


def screen(
    data: TrainingData,
    problem: Problem | None,
    folds: Sequence[Fold] = (),
    *,
    holds_out: bool = True,
) -> list[np.ndarray]:
    """Warn of outliers, nearly constant outcomes, curved confounds and copied rows.

    `problem` is the solver's form of the rows that `data` uses. If it is None, X is not looked at.
    `folds` are the tuning folds of those rows. Copied rows are sought only if the fit `holds_out`
    rows. An outcome that the confounds explain fully is an error.

    Return the row numbers of each set of copies. That includes sets within one group, of which
    there is no warning.
    """
    if is_screened():
        return []
    findings = [] if problem is None else _outliers_in_x(problem, data.rows)
    for _, part in data.complete_parts():
        Y = part.y.values[part.rows]
        labels = [part.y.label(q) for q in range(Y.shape[1])]
        _warn_if_nearly_constant(Y, labels)
        _check_what_confounds_leave(part, labels)
        findings += _outliers_in("y", Y, labels, FAR_IN_Y, part.rows)
    findings += _outliers_in_confounds(data)
    warn_of_constant_folds(data.y, [data.rows[fold.train] for fold in folds])
    if findings:
        describe = partial(_describe_outliers, findings)
        _warn_with_names(OutlierWarning(describe(None, data.feature_names), findings), describe)
    if problem is None:
        return []
    warn_of_curves(data, problem)
    copies = [data.rows[rows] for rows in similar_rows(problem)] if holds_out else []
    # Folds keep each group whole, so copies within one group cannot predict each other.
    sets = [rows.tolist() for rows in copies if data.groups is None or np.ptp(data.groups[rows])]
    if sets:
        describe = partial(_describe_similar, sets)
        _warn_with_names(DataWarning(describe(None)), describe)
    return copies


def _warn_with_names(warning: Warning, describe: Callable[[Any, Any], str]) -> None:
    """Issue a warning that carries ``describe(ids, features)``, which writes its text anew.

    The command line knows the subjects' IDs and the predictors' names, and shows those.
    """
    vars(warning)["describe"] = describe
    warn_user(warning)


def _describe_similar(sets: list[list[int]], ids: Any, features: Any = None) -> str:
    """Write the warning of similar rows, which it names by their `ids` if there are any.

    `features` is unused. It is accepted because every warning's `describe` is called alike.
    """
    named = []
    for rows in sets[:_MAX_LISTED]:
        text = " and ".join(str(i if ids is None else ids[i]) for i in rows[:_MAX_LISTED])
        if len(rows) > _MAX_LISTED:
            text += f" and {len(rows) - _MAX_LISTED} more"
        named.append(text)
    more = f"; and {len(sets) - _MAX_LISTED} more such sets" if len(sets) > _MAX_LISTED else ""
    who = "rows (counted from 0)" if ids is None else "subjects"
    return (
        f"These {who} have predictors that are far more alike than any others: {'; '.join(named)}"
        f"{more}. Copies and repeated scans predict each other across folds, which flatters the "
        "accuracy and misleads the tuning. Keep one of each, or keep them together: by persons "
        "(--session) if they are one person's scans, and else by groups (--groups)."
    )


def constant_outcomes(y: Outcomes, trains: Iterable[np.ndarray]) -> str:
    """Describe the outcomes that are missing or constant in any of these sets of training rows.

    The text completes "y is ...", as in "constant in 'age'". It is empty if all outcomes vary.
    """
    absent, constant = np.zeros((2, y.values.shape[1]), dtype=bool)
    for train in trains:
        values = y.values[train]
        absent |= np.sum(~np.isnan(values), axis=0) < 2
        constant |= ~(np.fmax.reduce(values, axis=0) > np.fmin.reduce(values, axis=0))
    kinds = {"missing, or measured only once,": absent, "constant": constant & ~absent}
    phrases = []
    for kind, is_of_kind in kinds.items():
        if is_of_kind.any():
            labels = map(y.label, np.flatnonzero(is_of_kind).tolist())
            phrases.append(f"{kind} in {', '.join(labels)}")
    return " and ".join(phrases)


def warn_of_constant_folds(y: Outcomes, trains: Iterable[np.ndarray]) -> None:
    """Warn if an outcome is missing or constant in any of these sets of training rows."""
    if constant := constant_outcomes(y, trains):
        warn_user(
            f"y is {constant} in the training rows of a fold, which "
            "therefore cannot help to tune the model. Use other folds, or leave that outcome out."
        )


def _describe_outliers(findings: Sequence[Finding], ids: Any, features: Any) -> str:
    """Write the warning of outliers, naming rows by any `ids` and X's columns by any `features`."""
    parts = []
    for argument, rows, columns in findings:
        where = listed("row", rows) if ids is None else listed("subject", [ids[i] for i in rows])
        if argument == "X":
            names = columns if features is None else [repr(features[j]) for j in columns]
            columns = [listed("column", names)] if columns else ["all columns together"]
        more = " and more" if len(columns) > _MAX_LISTED else ""
        parts.append(f"{argument} is extreme in {where} ({', '.join(columns[:_MAX_LISTED])}{more})")
    counting = " Rows count from 0." if ids is None else ""
    return (
        f"A few values outweigh the rest: {'; '.join(parts)}.{counting}"
        " They can make or ruin a result. Look for errors and codes for missing values; if they "
        "are right, compare with a run without them."
    )


def _outliers_in_x(problem: Problem, rows: np.ndarray) -> list[Finding]:
    """Find X's extreme cells and extreme whole rows. `rows` numbers them as the user does."""
    cells, whole_rows = extremes_of_x(problem)
    findings: list[Finding] = []
    if len(cells) > 0:
        cell_rows, cell_columns = np.unique(rows[cells[:, 0]]), np.unique(cells[:, 1])
        findings.append(("X", cell_rows.tolist(), cell_columns.tolist()))
    if len(whole_rows) > 0:
        findings.append(("X", rows[whole_rows].tolist(), []))
    return findings


def _outliers_in_confounds(data: TrainingData) -> list[Finding]:
    """Find the extreme values of the numeric confounds, in the rows that are used."""
    if data.coding is None or data.confounds is None or not data.coding.numeric:
        return []
    names = data.coding.numeric
    columns = [data.coding.columns[name].start for name in names]
    values = data.confounds.values[np.ix_(data.rows, columns)]
    return _outliers_in("a confound", values, list(map(repr, names)), FAR_IN_X, data.rows)


def _outliers_in(
    argument: str, values: np.ndarray, labels: list[str], far: float, rows: np.ndarray
) -> list[Finding]:
    """Find the cells of `values` (n, k) that lie `far` SDs out, as one finding or none.

    `rows` (n,) and `labels` (k,) name the rows and the columns.
    """
    is_extreme = extreme_cells(values, far)
    columns = [labels[j] for j in np.flatnonzero(is_extreme.any(axis=0))]
    if not columns:
        return []
    return [(argument, rows[is_extreme.any(axis=1)].tolist(), columns)]


def _warn_if_nearly_constant(Y: np.ndarray, labels: list[str]) -> None:
    """Warn of each outcome in `Y` (n, Q) that varies only in a few rows, or only by rounding."""
    n_rows = len(Y)
    n_differing = np.sum(np.median(Y, axis=0) != Y, axis=0)
    is_flat = Y.std(axis=0) < _MIN_RELATIVE_SD * np.abs(Y.mean(axis=0))
    few_differ = n_differing <= min(few_of(n_rows), _MAX_RARE_ROWS)
    is_rare = few_differ & (n_rows >= _MIN_ROWS_TO_JUDGE_RARITY)
    for q in np.flatnonzero(is_flat | is_rare):
        if is_rare[q]:
            reason = f"all but {n_differing[q]} rows have one value"
        else:
            reason = "it varies only past its seventh digit"
        warn_user(
            f"y is nearly constant in {labels[q]}: {reason}. Its accuracy means little, and it can "
            "mislead the tuning of other outcomes."
        )


def _check_what_confounds_leave(data: TrainingData, labels: list[str]) -> None:
    """Refuse an outcome that the confounds explain fully, and warn of one that they nearly do."""
    if (removal := data.removal()) is None:
        return
    Y = data.y.values[data.rows]
    residual_share = np.var(Y - removal.effect(Y), axis=0) / np.var(Y, axis=0)
    for q in np.flatnonzero(residual_share < _RESIDUAL_SHARE_TO_WARN):
        if residual_share[q] < _RESIDUAL_SHARE_TO_REFUSE:
            raise ValueError(
                f"The confounds explain y fully in {labels[q]}, so nothing is left to predict. "
                "Leave out that outcome, or the confound that holds it."
            )
        warn_user(
            f"The confounds explain all but {100 * residual_share[q]:.2g}% of y in {labels[q]}. "
            "Check that none of them is that outcome in another form."
        )
