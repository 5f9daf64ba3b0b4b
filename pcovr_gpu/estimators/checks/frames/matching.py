"""Compare the labels of rows and columns between arguments, and with those of an earlier fit."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.estimators.checks.frames.containers import labelled_as_pandas, row_labels
from pcovr_gpu.estimators.checks.names import match_names, numbers_in
from pcovr_gpu.exceptions import warn_user


def warn_if_misaligned(**inputs: Any) -> None:
    """Warn if two arguments label the same rows in different orders: rows are paired by position.

    Dask frames and xarray Datasets must have been through `loaded_frame`.
    """
    labels = {name: row_labels(values) for name, values in inputs.items()}
    indexed = [(name, index) for name, index in labels.items() if index is not None]
    for (first, ours), (second, theirs) in itertools.combinations(indexed, 2):
        if len(ours) == len(theirs) and not ours.equals(theirs) and _is_reordered(ours, theirs):
            warn_user(
                f"{first} and {second} have the same index labels in another order, but rows are "
                f"paired by position. To pair them by label, pass {second}.loc[{first}.index] "
                f"(compute Dask frames first; in xarray, {second}.reindex_like({first})). If the "
                "positions are right, reset the indexes."
            )
            return


def check_same_names(given: list[Any] | None, fitted: Any, name: str) -> None:
    """Refuse the names of the fit in another order, and warn of other ones."""
    if given is None or fitted is None or given == [None]:
        return
    given, fitted = list(map(label_of, given)), list(fitted)
    if given != fitted and sorted(given) == sorted(fitted):
        raise ValueError(
            f"The columns of {name} must be in the same order as they were in fit: {fitted[:5]}, "
            f"not {given[:5]}."
        )
    if (
        given != fitted
        and len(given) == len(fitted)
        and not (is_counting(given) or is_counting(fitted))
    ):
        warn_user(
            f"{name} has other column names than in fit: {given[:5]}, not {fitted[:5]}. They are "
            "taken in order."
        )


def places_by_name(given: Sequence[Any] | None, known: Any, what: str) -> np.ndarray | None:
    """The place among the `known` names of each of the `given` ones; None if places must serve.

    That is so where either side has no names, or where the names that agree are in the same places.
    """
    if given is None or known is None or list(given) == [None]:
        return None
    given, known = list(map(label_of, given)), list(map(label_of, known))
    places = match_names(given, known)
    if np.all(places >= 0):
        return places
    lacking = given[int(np.argmin(places))]
    is_in_place = len(given) == len(known) and np.all((places < 0) | (places == range(len(given))))
    if np.any(places >= 0) and not is_in_place:
        raise ValueError(f"{what} has the name {lacking!r}, which is not among {known[:5]}.")
    if len(given) == len(known) > 1 and all(numbers_in(each) is None for each in (given, known)):
        warn_user(
            f"{what} has other names than were expected: {given[:5]}, not {known[:5]}. They are "
            "taken in order."
        )
    return None


def in_order_of(values: Any, names: Any, what: str) -> Any:
    """A dict, series or frame whose index holds these `names`, with its rows in their order."""
    values = labelled_as_pandas(values)
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if not isinstance(values, pd.Series | pd.DataFrame) or names is None:
        return values
    if values.index.dtype.kind in "iu":  # row numbers, unless they are just those names
        is_named = set(map(label_of, values.index)) == set(map(label_of, names))
        if is_counting(list(values.index)) or not is_named:
            return values
    places = places_by_name(list(values.index), names, what) if len(values) else None
    if places is not None and len(places) < len(names):
        raise ValueError(f"{what} lacks {names[np.setdiff1d(range(len(names)), places)[0]]!r}.")
    return values if places is None else values.iloc[np.argsort(places)]


def label_of(value: Any) -> str:
    """A name or a level as text, in which 3.0 is 3."""
    is_whole = isinstance(value, float | np.floating) and value.is_integer()
    return str(int(value) if is_whole else value)


def is_counting(names: Sequence[Any]) -> bool:
    """Whether these are the names that pandas gives to columns that have none."""
    return list(map(label_of, names)) == list(map(str, range(len(names))))


def _is_reordered(ours: pd.Index, theirs: pd.Index) -> bool:
    return bool(
        ours.nlevels == theirs.nlevels and ours.isin(theirs).all() and theirs.isin(ours).all()
    )
