"""Warn of values that look like missing-value codes, but were used as numbers."""

import math
from collections.abc import Sequence

import numpy as np

from pcovr_gpu.comma_lists import quoted_item
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.files import for_arithmetic
from pcovr_gpu.solver.data import is_float16, listed

# Surveys and cohort studies commonly use these numbers for "refused", "unknown" and the like.
_HIGH_CODES = [77, 88, 96, 97, 98, 99, *range(555, 1000, 111), 996, 997, 998, 7777, 8888]
_HIGH_CODES += [9996, 9997, 9998, 9999, 99998, 99999, 999999]
_LOW_CODES = [-7, -8, -9, -121, -313, -818, *(-code for code in _HIGH_CODES)]
_SMALL_NEGATIVE_CODES = range(-11, 0)  # UK Biobank, for example, uses -1 and -3.
_ONE_DIGIT_CODES = [7, 8, 9]  # Surveys use these beside scales such as 1 to 5.
# This maps a float16 value to the usual code that is rounded to it.
_CODES_IN_FLOAT16 = {7776: 7777, 10000: 9999, -7776: -7777, -10000: -9999}

# This probability is divided among the columns whose lowest or highest value is a usual code.
_CHANCE_OF_FALSE_ALARM = 0.001
# The gap below a code is at least this share of the range of the real values. A narrower gap may
# just lie below a ceiling that many subjects reach.
_MIN_GAP_SHARE = 0.1
# Even in counts with a long tail, a real value is hardly ever this many times the next largest.
_FAR_BEYOND_A_COUNT = 20
# A gap below a code must be this many steps wide, so that it skips a value. A step is the median
# distance between a column's successive distinct values.
_MIN_STEPS_IN_GAP = 2
_MAX_NEGATIVE_CODES = 3  # More distinct negative values than this are taken for a part of a scale.
_N_TAIL_VALUES = 3  # The counts of this many highest values show how fast a tail thins out.

# A column has a long tail if its top is this many times as far from the median as its bottom is,
# and if only a few subjects, or a small share of them, have the top value.
_LONG_TAIL_RATIO = 1.5
_RARE_COUNT, _RARE_SHARE = 2, 0.02

# A code's neighbours are the values that differ from it by at most a tenth of the code, or by at
# most 3 if that is more. A few neighbours are needed to tell how often the code would occur by
# chance.
_MIN_NEIGHBOUR_DISTANCE = 3
_MIN_NEIGHBOURS = 3
# A real value may by chance occur up to `_CHANCE_FACTOR * expected + _CHANCE_SURPLUS` times.
_CHANCE_FACTOR, _CHANCE_SURPLUS = 3, 2


def warn_of_codes(values: np.ndarray, names: Sequence[str]) -> None:
    """Warn of usual codes, such as -9999, 99 or 9, that stand apart in a column of `values`."""
    lowest, highest = (_as_written(extreme, values) for extreme in _column_ranges(values))
    is_suspect = np.isin(lowest, [*_LOW_CODES, *_SMALL_NEGATIVE_CODES])
    is_suspect |= np.isin(highest, [*_HIGH_CODES, *_ONE_DIGIT_CODES])
    chance = _CHANCE_OF_FALSE_ALARM / max(1, int(is_suspect.sum()))
    codes_by_column: dict[str, list[float]] = {}
    # This caches, for each code, a check that reads the whole array.
    is_ordinary: dict[float, bool] = {}
    for j in np.flatnonzero(is_suspect).tolist():
        column = _as_written(values[:, j], values)
        column = column[np.isfinite(column)]
        repeated = _repeated_codes(column, chance)
        codes = repeated | set(_distant_codes(column))
        others = column[~np.isin(column, list(codes))]
        # Counts, such as those of streamlines, have long tails in which 99 may well be real.
        if _could_be_counts(others):
            for code in [code for code in codes if code > 0]:
                if code not in is_ordinary:
                    is_ordinary[code] = _is_as_common_as_its_neighbours(code, values)
                in_tail = code not in repeated and code < _FAR_BEYOND_A_COUNT * others.max()
                if is_ordinary[code] or in_tail:
                    codes.remove(code)
        if codes:
            codes_by_column[names[j]] = sorted(codes)
    if codes_by_column:
        warn_user(_warning_text(codes_by_column))


def _column_ranges(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest value (P,) of each column, ignoring NaN."""
    if not is_float16(values):
        return np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    # NumPy compares float16 slowly, so each row is converted first.
    lowest, highest = np.full((2, values.shape[1]), np.nan, dtype=np.float32)
    for row in map(for_arithmetic, values):
        np.fmin(lowest, row, out=lowest)
        np.fmax(highest, row, out=highest)
    return lowest, highest


def _as_written(numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Copy some `numbers` of `values` to float64, and restore any codes that float16 rounded."""
    written = numbers.astype(np.float64)
    if is_float16(values):
        for rounded, code in _CODES_IN_FLOAT16.items():
            written[written == rounded] = code
    return written


def _warning_text(codes_by_column: dict[str, list[float]]) -> str:
    """Write the warning, which gives the codes of the first column and names the other columns."""
    (name, numbers), *other_columns = codes_by_column.items()
    codes = [f"{code:g}" for code in numbers]
    more_text = ""
    if other_columns:
        more_text = (
            f" Such values are also in the {listed('column', [repr(n) for n, _ in other_columns])}."
        )
    flag = f"--missing={','.join(codes)}"
    if numbers[0] in _ONE_DIGIT_CODES:  # Such a number is often real in another column.
        flag = f"--missing '{quoted_item(name)}={','.join(codes)}'"
    return (
        f"{name!r} holds {' and '.join(codes)}, far from its other values. That was used as a "
        f"number: if it means missing, declare it ({flag}).{more_text}"
    )


def _distant_codes(column: np.ndarray) -> list[float]:
    """Find the usual codes that lie far beyond the other values, or below a gap under 0."""
    distinct = np.unique(column)
    ordinary = distinct[~np.isin(distinct, [*_LOW_CODES, *_HIGH_CODES])]
    if len(ordinary) == 0:
        return []
    codes: list[float] = []
    for sign in (-1, 1):  # The low end is the high end of the negated values.
        ascending = np.sort(sign * distinct)
        near_end, far_end = np.sort(sign * ordinary)[[0, -1]]
        for value in ascending[ascending > far_end]:
            if value - far_end > far_end - near_end:
                codes += (sign * ascending[ascending >= value]).tolist()
                break
            far_end = value
    negative, non_negative = distinct[distinct < 0], distinct[distinct >= 0]
    are_usual_codes = np.isin(negative, [*_SMALL_NEGATIVE_CODES, *_LOW_CODES]).all()
    has_few_negatives = 0 < len(negative) <= _MAX_NEGATIVE_CODES
    if has_few_negatives and len(non_negative) > _MAX_NEGATIVE_CODES and are_usual_codes:
        # Real negative values continue a scale in its usual steps, whereas codes leave a gap.
        usual_step = max(np.median(np.diff(non_negative)), 0.5)
        if np.diff([*negative, non_negative[0]]).max() >= _MIN_STEPS_IN_GAP * usual_step:
            codes += negative.tolist()
    return sorted(set(codes))


def _repeated_codes(column: np.ndarray, chance: float) -> set[float]:
    """Find the usual codes that many cells hold, above a gap at the top of the column.

    They count as codes if the probability that real values would fall just there is below `chance`.
    """
    distinct, counts = np.unique(column, return_counts=True)
    usual_codes = [*_ONE_DIGIT_CODES, *_HIGH_CODES]
    n_ordinary = len(distinct)
    while n_ordinary and distinct[n_ordinary - 1] in usual_codes:
        n_ordinary -= 1
    # The lowest of these candidates may be real, as 7 is in a scale from 1 to 7. So each split into
    # real values and codes is tried.
    for n_real in range(max(n_ordinary, 2), len(distinct)):
        highest_real, codes = distinct[n_real - 1], distinct[n_real:]
        usual_step = max(np.median(np.diff(distinct[:n_real])), 1)
        if codes[0] - highest_real < max(
            _MIN_STEPS_IN_GAP * usual_step, _MIN_GAP_SHARE * (highest_real - distinct[0])
        ):
            continue
        if codes.tolist() == [7] and highest_real == 5:  # Days of a week are often 0 to 5, or 7.
            continue
        # The probability that real values would all fall on usual codes is estimated cautiously, as
        # if they were spread evenly over the steps above `highest_real`.
        n_steps = (codes[-1] - highest_real) / usual_step
        n_usual = sum(highest_real < code <= codes[-1] for code in usual_codes)
        log_chance = math.log(math.comb(n_usual, len(codes)))
        log_chance += counts[n_real:].sum() * math.log(min(1, len(codes) / n_steps))
        # The gap is further evidence: if the counts kept falling as they do in the last real
        # values, the next step would probably not be empty.
        last_counts = counts[:n_real][-_N_TAIL_VALUES:]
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
    is_top_rare = np.sum(values == highest) <= max(_RARE_COUNT, _RARE_SHARE * len(values))
    has_long_tail = highest - middle >= _LONG_TAIL_RATIO * (middle - lowest) and is_top_rare
    return bool(highest == 0 or (has_long_tail and lowest <= middle / 2))


def _is_as_common_as_its_neighbours(code: float, values: np.ndarray) -> bool:
    """Whether, over all columns, the numbers around `code` occur about as often as it."""
    max_distance = max(code / 10, _MIN_NEIGHBOUR_DISTANCE)
    n_codes = n_neighbours = 0
    for row in map(for_arithmetic, values):
        near = _as_written(row[np.abs(row - code) <= max_distance], values)
        n_codes += int(np.sum(near == code))
        n_neighbours += int(np.sum(~np.isin(near, [*_ONE_DIGIT_CODES, *_HIGH_CODES])))
    expected = n_neighbours / (2 * max_distance)
    return (
        n_neighbours >= _MIN_NEIGHBOURS and n_codes <= _CHANCE_FACTOR * expected + _CHANCE_SURPLUS
    )
