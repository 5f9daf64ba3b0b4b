"""Pair the rows of two sides of a study, by the evidence of their IDs."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from shlex import quote
from typing import NoReturn

import numpy as np

from pcovr_gpu.comma_lists import quoted_item
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.subjects.ids import PART, Matching, matchings, same_subjects
from pcovr_gpu.io.subjects.places import Place, Side
from pcovr_gpu.io.tables import Table, name_key

_ENOUGH = 0.8  # of the shorter side, for a match to speak for itself
ONE_TABLE_ADVICE = (
    "Several files add columns, not subjects. If they hold different subjects, such as those of "
    "two sites, put their rows below each other in one table."
)
_MOST_COLUMNS_TO_TRY = 200  # The columns that tell rows apart stand early in a table.
_DECIMAL = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*")


@dataclass(frozen=True, eq=False)
class Pairing:
    members: list[list[int]]  # for each row of the table, its rows among the predictors
    ours: Place | None  # where the predictors' IDs were
    theirs: Place | None
    note: str
    averages_runs: bool = False


@dataclass(frozen=True, eq=False)
class _Reading:
    ours: Place
    theirs: Place
    matching: Matching

    @property
    def is_claimed(self) -> bool:
        same_name = self.ours.name and name_key(self.ours.name) == name_key(self.theirs.name)
        return (self.ours.is_claimed and self.theirs.is_claimed) or (
            bool(same_name) and self.is_one_to_one
        )

    @property
    def is_one_to_one(self) -> bool:
        return not (self.matching.our_repeats or self.matching.their_repeats)

    @property
    def is_weak(self) -> bool:
        """Whether small numbers could have matched by chance."""
        return self.ours.is_dense or self.theirs.is_dense

    @property
    def is_count(self) -> bool:
        return self.ours.counts_rows or self.theirs.counts_rows

    @property
    def size(self) -> int:
        return self.matching.n_subjects

    def tell(self, i: int) -> str:
        partner = self.theirs.labels[self.matching.pairs[i]]
        return f"{self.ours.labels[i]!r} in {self.ours.title} to {partner!r} in {self.theirs.title}"


def pair_rows(
    predictors: Side, table: Side, *, average_runs: bool = False, by_order: bool = True
) -> Pairing:
    """The reading that is clearly right, or an error that names two; row order as a last resort."""
    readings = [
        _Reading(ours, theirs, matching)
        for ours, theirs in itertools.product(predictors.places, table.places)
        for matching in matchings(ours.labels, theirs.labels)
    ]
    most = min(predictors.n_rows, table.n_rows)
    credible = [each for each in readings if _is_credible(each, most)]
    if not credible:
        return _by_order(predictors, table) if by_order else _refuse_unmatched(predictors, table)
    best = _clearly_best(credible, average_runs)
    if not best.is_claimed and best.is_weak:
        place, side = (best.ours, predictors) if best.theirs.is_claimed else (best.theirs, table)
        # Several tables of subjects have only one option for their IDs.
        advice = "name it (--id, --x-id)" if by_order else "give it one name in both, for --id"
        raise ValueError(
            f"Small numbers can agree by chance, but {place.title} of {side.title} seems to hold "
            f"the subjects' IDs. If it does, {advice}."
        )
    best = _fullest_that_agrees(best, credible)
    refuse_repeats(table, best.theirs, best.matching.their_repeats)
    if not average_runs:
        refuse_repeats(predictors, best.ours, best.matching.our_repeats, can_average=True)
    members: list[list[int]] = [[] for _ in range(table.n_rows)]
    for i, j in sorted(best.matching.pairs.items()):
        members[j].append(i)
    i, j = next(iter(best.matching.pairs.items()))
    source = f"from {best.ours.title} " * (best.ours.name not in ("", best.theirs.name))
    example = f"{best.ours.labels[i]} to {best.theirs.labels[j]}"
    note = f"Matched by ID {source}to {best.theirs.title}, such as {example}."
    return Pairing(members, best.ours, best.theirs, note, average_runs)


def share_subjects(first: Side, second: Side) -> bool:
    """Whether some reading finds most of the smaller side in the other."""
    places = itertools.product(first.places, second.places)
    sizes = (each.n_subjects for a, b in places for each in matchings(a.labels, b.labels))
    return 2 * max(sizes, default=0) > min(first.n_rows, second.n_rows)


def _fullest_that_agrees(best: _Reading, readings: list[_Reading]) -> _Reading:
    """Another column may hold more subjects' IDs. Agreeing on the rest vouches for it."""
    pairs = best.matching.pairs.items()
    agreeing = [
        each
        for each in readings
        if each.is_one_to_one
        and each.matching.conflict(best.matching) is None
        and len(pairs & each.matching.pairs.items()) >= max(3, len(pairs) / 2)
    ]
    return max([best, *agreeing], key=lambda each: len(each.matching.pairs))


def _refuse_unmatched(second: Side, first: Side) -> NoReturn:
    shown = [
        f"{side.title} has {f'{list(place.labels[:3])} in {place.title}' if place else 'no IDs'}"
        for side in (first, second)
        for place in [side.usual]
    ]
    if _are_spelt_alike(first.usual, second.usual):
        raise ValueError(
            f"The tables have no subject in common: {' and '.join(shown)}. {ONE_TABLE_ADVICE}"
        )
    raise ValueError(
        f"Tables of subjects are joined by ID, but none agree: {' and '.join(shown)}. If they are "
        f"of the same subjects, name the column (--id), or spell the IDs alike. {ONE_TABLE_ADVICE}"
    )


def _are_spelt_alike(first: Place | None, second: Place | None) -> bool:
    """Whether two lists of IDs differ only in their digits, as sub-01 and sub-61 do."""
    if first is None or second is None:
        return False
    shapes = [{re.sub(r"\d", "0", label) for label in p.labels if label} for p in (first, second)]
    return bool(shapes[0] & shapes[1])


def warn_of_repeats(side: Side, place: Place | None) -> None:
    """For one table, which needs no matching: each row counts as a subject."""
    repeats = [rows for rows in same_subjects(place.labels) if len(rows) > 1] if place else []
    if place and repeats:
        picking = _how_to_pick(side.table, repeats) if side.table else ""
        warn_user(
            f"{len(repeats)} ID{'s' * (len(repeats) > 1)} in {place.title} of {side.title} "
            f"stand{'s' * (len(repeats) == 1)} in several rows, such as "
            f"{place.labels[repeats[0][0]]!r}. Each row was taken for another subject. If they are "
            f"the same people, keep them together (--groups {quote(place.name)})."
            + f" {picking}."
            * bool(picking)
        )


def own_subjects(side: Side, place: Place | None, *, average_runs: bool) -> list[list[int]]:
    """The rows of each subject, where there is no other side to pair them with."""
    if place is None:
        return [[i] for i in range(side.n_rows)]
    labels = place.labels
    if average_runs:
        labels = [re.sub(r"(?i)(?<![a-z])run[-_]?\d+", "", label or "") for label in labels]
    members = same_subjects(labels)
    if not average_runs:
        repeats = [rows for rows in members if len(rows) > 1]
        refuse_repeats(side, place, repeats, can_average=bool(side.files))
    return members


def refuse_repeats(
    side: Side, place: Place, repeats: Sequence[list[int]], *, can_average: bool = False
) -> None:
    if not repeats:
        return
    rows = repeats[0]
    averaging = ", or average them (--average-runs)" * can_average
    if side.files:
        raise ValueError(
            f"Duplicate ID: {place.labels[rows[0]]} has {len(rows)} files, such as "
            f"{side.files[rows[0]]} and {side.files[rows[1]]}. Give a pattern that picks one for "
            f"each subject{averaging}."
        )
    advice = _how_to_pick(side.table, repeats) if side.table else ""
    raise ValueError(
        f"Duplicate ID: {' and '.join(repr(place.labels[i]) for i in rows[:3])} in {side.title} "
        f"are the same subject. {advice or 'Keep one row for each subject'}{averaging}."
    )


def _how_to_pick(table: Table, repeats: Sequence[list[int]]) -> str:
    """Name a column like a visit's: a few values that tell a subject's rows apart, one in most."""
    n_subjects = len(table) - sum(len(rows) - 1 for rows in repeats)
    candidates, blank_in_one_row = [], []
    for j in range(min(len(table.names), _MOST_COLUMNS_TO_TRY)):
        labels = table.ids(j)
        counts = Counter(filter(None, labels))
        if any(map(_DECIMAL.fullmatch, counts)):  # This is a measurement.
            continue
        if all([labels[i] for i in rows].count(None) == 1 for rows in repeats):
            blank_in_one_row.append(table.names[j])
        is_few = 1 < len(counts) <= 2 * max(map(len, repeats))
        if not is_few or max(counts.values()) < _ENOUGH * n_subjects:
            continue
        if all(len({labels[i] for i in rows} - {None}) == len(rows) for rows in repeats):
            candidates.append((len(counts), j, [value for value, _ in counts.most_common()]))
    if candidates:
        _, j, values = min(candidates)
        name, shown = table.names[j], ", ".join(values[:4]) + (", ..." if len(values) > 4 else "")
        return f"The rows differ in {name!r} ({shown}): pick one with {_where(name, values[0])}"
    if blank_in_one_row:  # REDCap marks a subject's main row in this way.
        name = blank_in_one_row[0]
        return f"One row of each has an empty {name!r}: pick it with {_where(name, '')}"
    return ""


def _where(column: str, value: str) -> str:
    condition = f"{quoted_item(column, '=')}={value}"
    return f"--where {quote(condition)}"


def _is_credible(reading: _Reading, most: int) -> bool:
    if reading.is_claimed:
        return True
    if reading.is_weak:  # a count that has no name is the row order and no more
        has_bare_count = any(
            p.counts_rows and not p.is_claimed for p in (reading.ours, reading.theirs)
        )
        is_unclaimed = not (reading.ours.is_claimed or reading.theirs.is_claimed)
        if has_bare_count and is_unclaimed and not _is_shuffled_count(reading):
            return False
        return reading.is_one_to_one and reading.size > max(2, _ENOUGH * most)
    if reading.ours.numbers is not None or reading.theirs.numbers is not None:
        return reading.size >= max(3, most / 2)
    return reading.size >= max(3, most / 4)


def _is_shuffled_count(reading: _Reading) -> bool:
    """Whether the numbers are such as 1001, 1002 and so on, and contradict the order of the rows.

    Ranks and row numbers start at 0 or 1, so these are IDs, whatever their columns are called.
    """
    numbers, matching = reading.ours.numbers, reading.matching
    starts_high = numbers is not None and bool(numbers.min() > len(numbers))
    return starts_high and any(i != j for i, j in matching.pairs.items())


def _clearly_best(readings: list[_Reading], average_runs: bool) -> _Reading:
    def is_sound(reading: _Reading) -> bool:
        matching = reading.matching
        return not matching.their_repeats and (average_runs or not matching.our_repeats)

    def merit(reading: _Reading) -> tuple[int, ...]:
        is_firm = not reading.is_weak and 2 * reading.size > largest
        closeness = reading.matching.closeness
        return is_firm, reading.size, reading.is_one_to_one, closeness, reading.is_claimed

    largest = max(each.size for each in readings)
    contenders = [each for each in readings if 2 * each.size > largest or not each.is_weak]
    best = max(contenders, key=merit)
    for other in contenders:  # passing over a subject's second row is no better match
        is_same_place = other.ours is best.ours and other.theirs is best.theirs
        if is_same_place and best.matching.pairs.items() < other.matching.pairs.items():
            best = other
    for other in filter(is_sound, contenders):
        if (i := other.matching.conflict(best.matching)) is not None:
            _overrule(best, other, i)
    return best


def _overrule(best: _Reading, other: _Reading, i: int) -> None:
    """Return if `best` is clearly right; warn if `other` was no mere count; or else refuse."""
    is_firmer = other.is_weak and not best.is_weak
    is_closer = best.matching.closeness > other.matching.closeness and other.is_weak >= best.is_weak
    is_chance = 2 * other.size <= best.size and (other.size < 3 or other.matching.closeness == PART)
    if (
        is_chance
        or (is_firmer and other.is_count)
        or (is_closer and other.theirs is best.theirs and other.ours is best.ours)
    ):
        return
    k = i if i in best.matching.pairs else next(iter(best.matching.pairs))
    both = f"one reading matches {best.tell(k)}, and another {other.tell(i)}"
    if (is_firmer or is_closer) and best.is_claimed >= other.is_claimed:
        warn_user(
            f"The IDs can be read in two ways: {both}. The first, which is the closer match, was "
            "used. To be sure, name the ID columns (--id, --x-id)."
        )
        return
    raise ValueError(
        f"The IDs are ambiguous: {both}. Name the ID columns (--id, --x-id), or spell them alike."
    )


def _by_order(predictors: Side, table: Side) -> Pairing:
    ours, theirs = predictors.usual, table.usual
    if ours is not None and theirs is not None:
        advice = "Name the right columns (--id, --x-id), or spell the IDs alike."
        if _are_spelt_alike(ours, theirs):
            advice = (
                "They have no subject in common: check that both are of the same study, and that "
                "these are the columns of IDs (--id, --x-id)."
            )
        raise ValueError(
            f"No ID of the predictors, such as {list(ours.labels[:3])}, is in {theirs.title} of "
            f"{table.title}, which holds {list(theirs.labels[:3])}. {advice}"
        )
    if predictors.is_named or table.is_named:
        lacking = predictors if ours is None else table
        raise ValueError(
            f"IDs were named, but none that match them were found in {lacking.title}. Say where "
            "they are (--id, --x-id, --x-ids); or name none, to pair the rows in their order."
        )
    rows = _rows_in_order(predictors, table)
    known = ours or theirs
    listing = f" ({', '.join(map(str, known.labels[:3]))}, ...)" if known else ""
    warn_user(
        f"No IDs were found that {predictors.title} and {table.title} share, so their rows were "
        f"matched in order{listing}. Check that both are in that order."
    )
    return Pairing([[i] for i in rows.tolist()], ours, theirs, "Matched by row order.")


def _rows_in_order(predictors: Side, table: Side) -> np.ndarray:
    count = predictors.n_rows
    own, places = (
        np.subtract(t.lines, t.lines[0])
        if (t := side.table) is not None
        else np.arange(side.n_rows)
        for side in (predictors, table)
    )
    if count != table.n_rows and own[-1] == places[-1] == count - 1:
        return places  # the table's empty lines are subjects with nothing recorded
    if count != table.n_rows:
        raise ValueError(
            f"The predictors have {count} rows and {table.title} has {table.n_rows}, and there are "
            "no IDs on both sides to match them by. Add IDs (--id, --x-ids), or check whether a "
            "first row holds names (--header, --no-header)."
        )
    if own[-1] == places[-1] and not np.array_equal(own, places):
        raise ValueError(
            f"The predictors and {table.title} have empty lines in different places, so their rows "
            "may not belong together. Add IDs, or remove those subjects from both."
        )
    return np.arange(count)
