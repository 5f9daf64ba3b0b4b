"""Recognise the levels of a category, however a file has written their codes."""

import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

_WHOLE_NUMBER_WITH_POINT = re.compile(r"([+-]?[0-9]+)\.0*")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")


def level_key(label: str) -> str:
    """The text that all spellings of one level share, even within one column.

    A whole number gains ".0" once its column has had a missing value, so that ending does not
    count. Codes such as "1.1" and "1.10", or "01" and "1", may differ in meaning, and stay apart.

    >>> [level_key(label) for label in ("1", "1.0", "1.00", "1.10", "01", "v1.0")]
    ['1', '1', '1', '1.10', '01', 'v1.0']
    """
    whole = _WHOLE_NUMBER_WITH_POINT.fullmatch(label)
    return whole[1] if whole else label


def places_of_levels(labels: Sequence[str], levels: Sequence[str]) -> np.ndarray:
    """The place of each of `labels` among the known `levels`, or -1 if it is none of them.

    The same spelling wins, then the same `level_key`, then the same text in another case. Last, a
    label that is a number matches a level of equal value, if there is exactly one.

    >>> places_of_levels(["2.0", "male", "7", "8"], ["Male", "2", "007"]).tolist()
    [1, 0, 2, -1]
    """
    by_spelling = {level: place for place, level in enumerate(levels)}
    by_key = {level_key(level): place for place, level in enumerate(levels)}
    by_case = {level.casefold(): place for place, level in enumerate(levels)}
    by_value: dict[Decimal, list[int]] = {}
    for place, level in enumerate(levels):
        if _NUMBER.fullmatch(level):
            by_value.setdefault(Decimal(level), []).append(place)

    def place_of(label: str) -> int:
        if label in by_spelling:
            return by_spelling[label]
        if level_key(label) in by_key:
            return by_key[level_key(label)]
        if label.casefold() in by_case:
            return by_case[label.casefold()]
        of_equal_value = by_value.get(Decimal(label), []) if _NUMBER.fullmatch(label) else []
        return of_equal_value[0] if len(of_equal_value) == 1 else -1

    return np.array([place_of(label) for label in labels], dtype=np.intp)
