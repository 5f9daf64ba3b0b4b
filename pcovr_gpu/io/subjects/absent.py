"""Explain which subjects are missing from the table or from a source of predictors.

A `Side` describes the rows of a source or of the table of subjects. A `Pairing` matches the rows of
the two, and its `ours` is where the source has its IDs.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pcovr_gpu.io.reasons import NO_PREDICTORS, NOT_IN_SOURCE, NOT_IN_TABLE
from pcovr_gpu.io.subjects.ids import matchings
from pcovr_gpu.io.subjects.pairing import Pairing
from pcovr_gpu.io.subjects.places import Side
from pcovr_gpu.io.subjects.repeats import own_subjects


def without_predictors(titles: Sequence[str], pairings: Sequence[Pairing]) -> dict[int, str]:
    """Map each row of the table that some source of predictors lacks to the reason to drop it.

    `titles` and `pairings` have an entry for each source.
    """
    reasons = {}
    for i, members in enumerate(zip(*(pairing.members for pairing in pairings), strict=True)):
        if not any(members):
            reasons[i] = NO_PREDICTORS
        elif not all(members):
            lacking = [title for title, rows in zip(titles, members, strict=True) if not rows]
            reasons[i] = NOT_IN_SOURCE.text(_joined_with_or(lacking))
    return reasons


def not_in_table(
    titles: Sequence[str], sides: Sequence[Side], pairings: Sequence[Pairing], selection: str
) -> list[tuple[str, str]]:
    """List (ID, reason) for the subjects who have predictors but no row in the table.

    The lists have an entry for each source of predictors. A subject is listed once, however the
    sources spell the ID. `selection` is any condition by which the table's rows were picked.
    """
    names: list[str] = []
    sources_of_subject: list[set[int]] = []
    for source, (side, pairing) in enumerate(zip(sides, pairings, strict=True)):
        unpaired = _unpaired_subjects(side, pairing)
        already_listed: dict[int, int] = {}  # From a position in `unpaired` to one in `names`.
        if unpaired and names:
            candidates = (matching.pairs for matching in matchings(unpaired, names))
            already_listed = max(candidates, key=len, default={})
        for i, name in enumerate(unpaired):
            if i in already_listed:
                sources_of_subject[already_listed[i]].add(source)
            else:
                names.append(name)
                sources_of_subject.append({source})
    reasons = []
    for sources in sources_of_subject:
        lacking = [title for source, title in enumerate(titles) if source not in sources]
        reasons.append(reason_for_no_row(selection, lacking))
    return list(zip(names, reasons, strict=True))


def reason_for_no_row(selection: str, lacking_sources: Sequence[str] = ()) -> str:
    """Give the reason to drop a subject who has predictors, but no row that meets `selection`."""
    table = f"the table with {selection}" if selection else "the table"
    return NOT_IN_TABLE.text(_joined_with_or([table, *lacking_sources]))


def count_exclusions(dropped: pd.DataFrame, selection: str) -> pd.Series:
    """Count the `dropped` subjects by their reason for being left out.

    `selection` is the user's condition on the table's rows, in words. Those who have no row that
    meets it were never meant to be in the study, so they are not counted. They are known by the
    text of their reason, since `dropped` is a plain table that a user can also fill.
    """
    reasons = dropped["reason"]
    if selection:
        reasons = reasons[~reasons.str.startswith(reason_for_no_row(selection))]
    return reasons.value_counts(sort=False)


def selection_in_words(where: Mapping[str, Any] | None) -> str:
    """Write the conditions that pick rows as text, such as "visit = 1 and an empty form"."""
    conditions = [
        f"an empty {name}" if value == "" else f"{name} = {value}"
        for name, value in (where or {}).items()
        if value != "*"
    ]
    return " and ".join(conditions)


def _unpaired_subjects(side: Side, pairing: Pairing) -> list[str]:
    """The names of the rows that have no partner. A subject's runs count once if averaged."""
    unpaired = set(range(side.n_rows)).difference(*pairing.members)
    names = side.row_names(pairing.ours)
    if not (pairing.averages_runs and pairing.ours and unpaired):
        return list(dict.fromkeys(names[i] for i in sorted(unpaired)))
    first_rows = (rows[0] for rows in own_subjects(side, pairing.ours, average_runs=True))
    labels = pairing.ours.labels if side.sessions is None else names
    return list(dict.fromkeys(labels[i] or names[i] for i in first_rows if i in unpaired))


def _joined_with_or(titles: list[str]) -> str:
    return " or ".join(dict.fromkeys(titles))
