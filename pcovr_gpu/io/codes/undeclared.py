"""Warn of values that look like missing-value codes, but were used as numbers."""

import math
from collections.abc import Sequence

import numpy as np

from pcovr_gpu.comma_lists import quoted_item
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.solver.data import listed

_HIGH_CODES = [77, 88, 96, 97, 98, 99, *range(555, 1000, 111), 996, 997, 998, 7777, 8888]
_HIGH_CODES += [9996, 9997, 9998, 9999, 99998, 99999, 999999]
_LOW_CODES = [-7, -8, -9, -121, -313, -818, *(-code for code in _HIGH_CODES)]
_SMALL_NEGATIVE_CODES = range(-11, 0)  # Such as UK Biobank's -1 and -3.
_ONE_DIGIT_CODES = [7, 8, 9]  # Surveys use these beside scales such as 1 to 5.

_CHANCE_OF_FALSE_ALARM = 0.001  # It is shared among the columns that end in a usual code.
_LEAST_GAP = 0.1  # Of the range. A narrower gap may lie before a ceiling that many reach.
_FAR_BEYOND_A_COUNT = 20  # A count's long tail hardly jumps to this many times its next value.


def warn_of_codes(values: np.ndarray, names: Sequence[str]) -> None:
    """Warn of usual codes, such as -9999, 99 or 9, that stand apart in a column of `values`."""
    lowest, highest = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    is_suspect = np.isin(lowest, [*_LOW_CODES, *_SMALL_NEGATIVE_CODES])
    is_suspect |= np.isin(highest, [*_HIGH_CODES, *_ONE_DIGIT_CODES])
    chance = _CHANCE_OF_FALSE_ALARM / max(1, int(is_suspect.sum()))
    found: dict[str, list[float]] = {}
    is_ordinary: dict[float, bool] = {}
    for j in np.flatnonzero(is_suspect).tolist():
        column = np.asarray(values[:, j], dtype=np.float64)
        column = column[np.isfinite(column)]
        repeated = _repeated_codes(column, chance)
        codes = repeated | set(_distant_codes(column))
        others = column[~np.isin(column, list(codes))]
        if _could_be_counts(others):
            for code in [code for code in codes if code > 0]:
                if code not in is_ordinary:
                    is_ordinary[code] = _is_as_common_as_its_neighbours(code, values)
                is_in_reach = code not in repeated and code < _FAR_BEYOND_A_COUNT * others.max()
                if is_ordinary[code] or is_in_reach:
                    codes.remove(code)
        if codes:
            found[names[j]] = sorted(codes)
    if found:
        warn_user(_message(found))


def _message(found: dict[str, list[float]]) -> str:
    (name, numbers), *others = found.items()
    codes = [f"{code:g}" for code in numbers]
    also = ""
    if others:
        also = f" Such values are also in the {listed('column', [repr(n) for n, _ in others])}."
    flag = f"--missing={','.join(codes)}"
    if numbers[0] in _ONE_DIGIT_CODES:  # Such a number is often real in another column.
        flag = f"--missing '{quoted_item(name)}={','.join(codes)}'"
    return (
        f"{name!r} holds {' and '.join(codes)}, far from its other values. That was used as a "
        f"number: if it means missing, declare it ({flag}).{also}"
    )


def _distant_codes(column: np.ndarray) -> list[float]:
    """The usual codes that lie further from the other values than those lie from each other."""
    distinct = np.unique(column)
    ordinary = distinct[~np.isin(distinct, [*_LOW_CODES, *_HIGH_CODES])]
    if len(ordinary) == 0:
        return []
    codes: list[float] = []
    for sign in (-1, 1):  # The low end is the high end of the negated values.
        ascending, near_end, far_end = np.sort(sign * distinct), *np.sort(sign * ordinary)[[0, -1]]
        for value in ascending[ascending > far_end]:
            if value - far_end > far_end - near_end:
                codes += (sign * ascending[ascending >= value]).tolist()
                break
            far_end = value
    negative, rest = distinct[distinct < 0], distinct[distinct >= 0]
    are_usual = np.isin(negative, [*_SMALL_NEGATIVE_CODES, *_LOW_CODES]).all()
    if 0 < len(negative) <= 3 < len(rest) and are_usual:
        # A scale runs on through 0 in steps like its own, whereas codes leave a gap.
        usual_step = max(np.median(np.diff(rest)), 0.5)
        if np.diff([*negative, rest[0]]).max() >= 2 * usual_step:
            codes += negative.tolist()
    return sorted(set(codes))


def _repeated_codes(column: np.ndarray, chance: float) -> set[float]:
    """The usual codes beyond a gap, where real values would fall with less than this `chance`."""
    distinct, counts = np.unique(column, return_counts=True)
    usual = [*_ONE_DIGIT_CODES, *_HIGH_CODES]
    n_ordinary = len(distinct)
    while n_ordinary and distinct[n_ordinary - 1] in usual:
        n_ordinary -= 1
    # The first of those at the top may be real, as 7 is in a scale from 1 to 7.
    for n_real in range(max(n_ordinary, 2), len(distinct)):
        top, codes = distinct[n_real - 1], distinct[n_real:]
        usual_step = max(np.median(np.diff(distinct[:n_real])), 1)
        if codes[0] - top < max(2 * usual_step, _LEAST_GAP * (top - distinct[0])):
            continue
        if codes.tolist() == [7] and top == 5:  # Days of a week are often 0 to 5, or 7.
            continue
        # At worst, real values would spread evenly over the steps beyond the top.
        n_steps = (codes[-1] - top) / usual_step
        n_usual = sum(top < code <= codes[-1] for code in usual)
        log_chance = math.log(math.comb(n_usual, len(codes)))
        log_chance += counts[n_real:].sum() * math.log(min(1, len(codes) / n_steps))
        # A tail that thinned out as it did in its last steps would not leave the next one empty.
        last_counts = counts[:n_real][-3:]
        thinning = min(1, *last_counts[1:] / last_counts[:-1])
        log_chance -= last_counts[-1] * math.log1p(thinning)
        if log_chance < math.log(chance):
            return set(codes.tolist())
    return set()


def _could_be_counts(values: np.ndarray) -> bool:
    """Whether these are whole numbers that start near 0, with a long tail or nothing but 0."""
    if len(values) == 0 or values.min() < 0 or np.any(values % 1):
        return False
    lowest, middle, highest = np.quantile(values, [0, 0.5, 1])
    is_top_rare = np.sum(values == highest) <= max(2, 0.02 * len(values))
    has_long_tail = highest - middle >= 1.5 * (middle - lowest) and is_top_rare
    return bool(highest == 0 or (has_long_tail and lowest <= middle / 2))


def _is_as_common_as_its_neighbours(code: float, values: np.ndarray) -> bool:
    """Whether, over all columns, the numbers around `code` occur about as often as it."""
    reach = max(code / 10, 3)
    n_codes = n_neighbours = 0
    for row in values:
        near = row[np.abs(row - code) <= reach]
        n_codes += int(np.sum(near == code))
        n_neighbours += int(np.sum(~np.isin(near, [*_ONE_DIGIT_CODES, *_HIGH_CODES])))
    expected = n_neighbours / (2 * reach)
    return n_neighbours >= 3 and n_codes <= 3 * expected + 2
