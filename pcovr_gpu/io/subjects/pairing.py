"""Pair the rows of two sides of a study, by the evidence of their IDs.

One side is a source of predictors, called "ours", and the other is the table of subjects, called
"theirs". A side's places are the columns, vectors or file names that may hold its IDs, and its
`usual` place is the likeliest of them.
"""

import itertools
import re
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.subjects.candidates import (
    Candidate,
    clearly_best,
    fullest_that_agrees,
    is_credible,
)
from pcovr_gpu.io.subjects.ids import matchings
from pcovr_gpu.io.subjects.places import Place, Side
from pcovr_gpu.io.subjects.repeats import refuse_repeats
from pcovr_gpu.io.tables import Table

ONE_TABLE_ADVICE = (
    "Several files add columns, not subjects. If they hold different subjects, such as those of "
    "two sites, put their rows below each other in one table."
)


@dataclass(frozen=True, eq=False)
class Pairing:
    """Which rows of the predictors belong to each row of the table of subjects."""

    members: list[list[int]]  # For each row of the table, its rows among the predictors.
    ours: Place | None  # Where the predictors' IDs were found.
    theirs: Place | None  # Where the table's IDs were found.
    note: str  # A sentence that tells the user how the rows were matched.
    averages_runs: bool = False  # Whether a subject's several rows are to be averaged.


def pair_rows(
    predictors: Side, table: Side, *, average_runs: bool = False, by_order: bool = True
) -> Pairing:
    """Match the rows of the predictors to those of the table by their IDs.

    It is an error if the IDs can be matched in two ways and neither is clearly right. If no IDs
    match, `by_order` allows the rows to be paired in their order as a last resort.
    """
    candidates = [
        Candidate(ours, theirs, matching)
        for ours, theirs in itertools.product(predictors.places, table.places)
        for matching in matchings(ours.labels, theirs.labels)
    ]
    max_subjects = min(predictors.n_rows, table.n_rows)
    credible = [candidate for candidate in candidates if is_credible(candidate, max_subjects)]
    if not credible:
        if not by_order:
            _refuse_unmatched(predictors, table)
        return _pair_by_order(predictors, table)
    best = clearly_best(credible, average_runs)
    if not best.is_claimed and best.is_weak:
        place, side = (best.ours, predictors) if best.theirs.is_claimed else (best.theirs, table)
        # `by_order` is False when two tables of subjects are joined, and --id then names the column
        # of IDs in both.
        advice = "name it (--id, --x-id)" if by_order else "give it one name in both, for --id"
        raise ValueError(
            f"Small numbers can agree by chance, but {place.title} of {side.title} seems to hold "
            f"the subjects' IDs. If it does, {advice}."
        )
    best = fullest_that_agrees(best, credible)
    refuse_repeats(table, best.theirs, best.matching.their_repeats)
    if not average_runs:
        refuse_repeats(predictors, best.ours, best.matching.our_repeats, can_average=True)
    members: list[list[int]] = [[] for _ in range(table.n_rows)]
    for i, j in sorted(best.matching.pairs.items()):
        members[j].append(i)
    i, j = next(iter(best.matching.pairs.items()))
    source = "" if best.ours.name in ("", best.theirs.name) else f"from {best.ours.title} "
    example = f"{best.ours.labels[i]} to {best.theirs.labels[j]}"
    note = f"Matched by ID {source}to {best.theirs.title}, such as {example}."
    return Pairing(members, best.ours, best.theirs, note, average_runs)


def share_subjects(first: Side, second: Side) -> bool:
    """Whether some way of matching the IDs finds most of the smaller side in the other."""
    places = itertools.product(first.places, second.places)
    sizes = (matching.n_subjects for a, b in places for matching in matchings(a.labels, b.labels))
    return 2 * max(sizes, default=0) > min(first.n_rows, second.n_rows)


def _refuse_unmatched(second: Side, first: Side) -> NoReturn:
    """Raise an error that shows some IDs of two tables that could not be joined."""
    examples = []
    for side in (first, second):
        if place := side.usual:
            examples.append(f"{side.title} has {list(place.labels[:3])} in {place.title}")
        else:
            examples.append(f"{side.title} has no IDs")
    if _are_spelt_alike(first.usual, second.usual):
        raise ValueError(
            f"The tables have no subject in common: {' and '.join(examples)}. {ONE_TABLE_ADVICE}"
        )
    raise ValueError(
        f"Tables of subjects are joined by ID, but none agree: {' and '.join(examples)}. If they "
        "are of the same subjects, name the column (--id), or spell the IDs alike. "
        f"{ONE_TABLE_ADVICE}"
    )


def _are_spelt_alike(first: Place | None, second: Place | None) -> bool:
    """Whether two lists of IDs differ only in their digits, as sub-01 and sub-61 do."""
    if first is None or second is None:
        return False
    shapes = [{re.sub(r"\d", "0", label) for label in p.labels if label} for p in (first, second)]
    return bool(shapes[0] & shapes[1])


def _pair_by_order(predictors: Side, table: Side) -> Pairing:
    """Pair the rows in their order, with a warning, because no IDs match.

    This is refused if both sides have IDs, or if the user said where the IDs are.
    """
    predictor_ids, table_ids = predictors.usual, table.usual
    if predictor_ids is not None and table_ids is not None:
        advice = "Name the right columns (--id, --x-id), or spell the IDs alike."
        if _are_spelt_alike(predictor_ids, table_ids):
            advice = (
                "They have no subject in common: check that both are of the same study, and that "
                "these are the columns of IDs (--id, --x-id)."
            )
        raise ValueError(
            f"No ID of the predictors, such as {list(predictor_ids.labels[:3])}, is in "
            f"{table_ids.title} of {table.title}, which holds {list(table_ids.labels[:3])}. "
            f"{advice}"
        )
    if predictors.is_named or table.is_named:
        lacking = predictors if predictor_ids is None else table
        raise ValueError(
            f"IDs were named, but none that match them were found in {lacking.title}. Say where "
            "they are (--id, --x-id, --x-ids); or name none, to pair the rows in their order."
        )
    members = _members_in_order(predictors, table)
    id_place = predictor_ids or table_ids
    listing = f" ({', '.join(map(str, id_place.labels[:3]))}, ...)" if id_place else ""
    warn_user(
        f"No IDs were found that {predictors.title} and {table.title} share, so their rows were "
        f"matched in order{listing}. Check that both are in that order."
    )
    return Pairing(members, predictor_ids, table_ids, "Matched by row order.")


def _members_in_order(predictors: Side, table: Side) -> list[list[int]]:
    """Pair rows by position, allowing for rows that `--where` has removed from either file.

    The result has the form of `Pairing.members`.
    """
    all_predictors, predictor_rows = _before_picking(predictors)
    whole_table, table_rows = _before_picking(table)
    ours, theirs = predictors.table, table.table
    if ours is not None and theirs is not None and _was_thinned(ours) and _was_thinned(theirs):
        pairs_whole_files = _pairs_whole_files(ours, theirs)
    else:
        # If the counts are equal, a file that lost no rows is taken to hold just the picked ones.
        pairs_whole_files = predictors.n_rows != table.n_rows
    if not pairs_whole_files:
        return [[row] for row in _rows_in_order(predictors, table).tolist()]
    partners = _rows_in_order(all_predictors, whole_table)[table_rows].tolist()
    place_of = {row: place for place, row in enumerate(predictor_rows.tolist())}
    return [[place_of[row]] if row in place_of else [] for row in partners]


def _was_thinned(table: Table) -> bool:
    """Say whether `--where` has picked the rows of `table` from a longer one."""
    return table.picked_from is not None


def _before_picking(side: Side) -> tuple[Side, np.ndarray]:
    """Return a side with all rows of its file, and the positions there of the rows of `side`."""
    if side.table is None or (whole := side.table.picked_from) is None:
        return side, np.arange(side.n_rows)
    positions = np.searchsorted(whole.lines, side.table.lines)
    return replace(side, table=whole, n_rows=len(whole)), positions


def _pairs_whole_files(ours: Table, theirs: Table) -> bool:
    """Say whether two tables that both lost rows to `--where` are paired as they stood before.

    Otherwise the rows that are left are paired. If neither way is clearly right, it is an error.
    """
    our_rows, their_rows = set(ours.row_numbers.tolist()), set(theirs.row_numbers.tolist())
    if our_rows == their_rows:
        return False  # Both ways give the same pairs.
    lengths = {(table.picked_from or table).row_numbers[-1] for table in (ours, theirs)}
    # Two files of equal length may list the same subjects row by row. One file that is read twice
    # does not count, since it can give the predictors from one visit and the outcomes from another.
    may_be_in_step = len(lengths) == 1 and ours.path != theirs.path
    if may_be_in_step and (our_rows < their_rows or their_rows < our_rows):
        return True
    if not may_be_in_step and ours.picked_by == theirs.picked_by:
        return False
    raise ValueError(
        f"--where picks rows of {ours.path} by {', '.join(sorted(ours.picked_by))}, but other rows "
        f"of {theirs.path} by {', '.join(sorted(theirs.picked_by))}. Without IDs it is unclear "
        "which belong together. Add IDs, or keep those columns in just one of the files."
    )


def _rows_in_order(predictors: Side, table: Side) -> np.ndarray:
    """Return the row of the predictors for each row of the table, going by position alone."""
    count = predictors.n_rows
    predictor_lines, table_lines = _line_offsets(predictors), _line_offsets(table)
    if count != table.n_rows and predictor_lines[-1] == table_lines[-1] == count - 1:
        return table_lines  # The table's empty lines are subjects with nothing recorded.
    if count != table.n_rows:
        raise ValueError(
            f"The predictors have {count} rows and {table.title} has {table.n_rows}, and there are "
            "no IDs on both sides to match them by. Add IDs (--id, --x-ids), or check whether a "
            "first row holds names (--header, --no-header)."
        )
    if predictor_lines[-1] == table_lines[-1] and not np.array_equal(predictor_lines, table_lines):
        raise ValueError(
            f"The predictors and {table.title} have empty lines in different places, so their rows "
            "may not belong together. Add IDs, or remove those subjects from both."
        )
    return np.arange(count)


def _line_offsets(side: Side) -> np.ndarray:
    """How many lines each row lies below the first row in its file, empty lines included."""
    if side.table is None:
        return np.arange(side.n_rows)
    return np.subtract(side.table.lines, side.table.lines[0])
