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
    for (first, first_index), (second, second_index) in itertools.combinations(indexed, 2):
        if (
            len(first_index) == len(second_index)
            # To pandas 2, the same texts are unequal if only one index has the type "string".
            and not first_index.astype(object).equals(second_index.astype(object))
            and _have_same_labels(first_index, second_index)
        ):
            warn_user(
                f"{first} and {second} have the same index labels in another order, but rows are "
                f"paired by position. To pair them by label, pass {second}.loc[{first}.index] "
                f"(compute Dask frames first; in xarray, {second}.reindex_like({first})). If the "
                "positions are right, reset the indexes."
            )
            return


def check_same_names(given: list[Any] | None, fitted: Any, name: str) -> None:
    """Compare an argument's column names with those that it had in the fit.

    The same names in another order are refused. Other names get a warning, unless the names on
    either side are just 0, 1, 2 and so on.
    """
    if given is None or fitted is None or given == [None]:
        return
    names, fitted = list(map(label_of, given)), list(fitted)
    if names == fitted:
        return
    if sorted(names) == sorted(fitted):
        raise ValueError(
            f"The columns of {name} must be in the same order as they were in fit: {fitted[:5]}, "
            f"not {names[:5]}."
        )
    if len(names) == len(fitted) and not (is_counting(names) or is_counting(fitted)):
        warn_user(
            f"{name} has other column names than in fit: {names[:5]}, not {fitted[:5]}. They are "
            "taken in order."
        )


def places_by_name(given: Sequence[Any] | None, known: Any, what: str) -> np.ndarray | None:
    """Find the position of each of the `given` names among the `known` ones.

    None means that the two must be paired by position. That is so if either side has no names, or
    if only some names match and those are in the same places, or if none matches. `what` names the
    argument in messages.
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
    if len(given) == len(known) > 1 and all(numbers_in(names) is None for names in (given, known)):
        warn_user(
            f"{what} has other names than were expected: {given[:5]}, not {known[:5]}. They are "
            "taken in order."
        )
    return None


def in_order_of(values: Any, names: Any, what: str) -> Any:
    """Reorder the rows of a dict, series or frame to follow `names`, which its index must hold.

    Values that have no such labels keep their order. `what` names the argument in messages.
    """
    values = labelled_as_pandas(values)
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if not isinstance(values, pd.Series | pd.DataFrame) or names is None:
        return values
    if values.index.dtype.kind in "iu":
        # An index of integers only numbers the rows, unless the integers are exactly `names`.
        is_named = set(map(label_of, values.index)) == set(map(label_of, names))
        if is_counting(list(values.index)) or not is_named:
            return values
    places = places_by_name(list(values.index), names, what) if len(values) else None
    if places is not None and len(places) < len(names):
        raise ValueError(f"{what} lacks {names[np.setdiff1d(range(len(names)), places)[0]]!r}.")
    return values if places is None else values.iloc[np.argsort(places)]


def label_of(value: Any) -> str:
    """Write a name or a level as text, with a whole number such as 3.0 as "3"."""
    is_whole = isinstance(value, float | np.floating) and value.is_integer()
    return str(int(value) if is_whole else value)


def is_counting(names: Sequence[Any]) -> bool:
    """Whether the names are 0, 1, 2 and so on, as pandas gives to columns that have none."""
    return list(map(label_of, names)) == list(map(str, range(len(names))))


def _have_same_labels(first_index: pd.Index, second_index: pd.Index) -> bool:
    """Whether two indexes hold the same set of labels, in whatever order."""
    return bool(
        first_index.nlevels == second_index.nlevels
        and first_index.isin(second_index).all()
        and second_index.isin(first_index).all()
    )
