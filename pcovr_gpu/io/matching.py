"""Match the rows of every source of predictors to those of the table of subjects.

A source is one set of predictors, such as the connectomes. A `Side` describes the rows of a source
or of the table, and its `places` are the columns or lists that may hold their IDs. A session is one
visit of a person, and a scan is that person's row or file for the session.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.predictors import OpenSource, columns_of
from pcovr_gpu.io.sources import SourceEntry
from pcovr_gpu.io.subjects import (
    USUAL_SESSION_TITLES,
    Pairing,
    Side,
    pair_scans,
    persons_and_sessions,
    row_for_each_scan,
    same_subjects,
    with_sessions,
)


@dataclass(frozen=True, eq=False)
class Matched:
    """The rows of a study, which are subjects or scans, with their partners in each source."""

    side: Side
    table_rows: np.ndarray  # The row of the table that each row of `side` stands for.
    opened: list[OpenSource]
    pairings: list[Pairing]
    notes: list[str]

    @property
    def key_columns(self) -> set[int]:
        """The columns of the table of subjects by which it was joined."""
        columns = {j for pairing in self.pairings for j in columns_of(pairing.theirs)}
        sessions = self.side.session_column
        return columns if sessions is None else columns | {sessions}


def match_sources(
    subjects: Side,
    entries: Sequence[SourceEntry],
    opened: list[OpenSource],
    settings: ReadOptions,
    *,
    by_session: bool,
) -> Matched:
    """Pair each source with the table of `subjects`: by ID, and if `by_session`, by session too."""
    table, table_rows, notes = subjects.table, np.arange(subjects.n_rows), []
    assert table is not None
    if by_session:
        subjects, opened = _with_all_sessions(subjects, entries, opened, settings)
        scans = [source.side for source in opened if source.side.sessions is not None]
        if scans and subjects.sessions is None:
            subjects, table_rows = row_for_each_scan(subjects, scans[0])
            notes.append(f"{subjects.title} has no sessions, so a person's row serves each scan.")
        elif subjects.sessions is not None:
            notes += [
                f"{entry.record.title} has no sessions, so a person's predictors serve each visit."
                for entry, source in zip(entries, opened, strict=True)
                if source.side.places and source.side.sessions is None
                if not source.is_subjects_table
            ]
    pairings = []
    for source, entry in zip(opened, entries, strict=True):
        if source.is_subjects_table:
            # A row that fails the source's own conditions has no predictors there.
            has_predictors = table.rows_where_known(entry.settings.where)
            members = [[i] if has_predictors[i] else [] for i in table_rows.tolist()]
            pairings.append(Pairing(members, subjects.usual, subjects.usual, ""))
        else:
            average_runs = entry.settings.average_runs or source.averages_runs
            pairings.append(pair_scans(source.side, subjects, average_runs=average_runs))
    return Matched(subjects, table_rows, opened, pairings, notes)


def _with_all_sessions(
    subjects: Side, entries: Sequence[SourceEntry], opened: list[OpenSource], settings: ReadOptions
) -> tuple[Side, list[OpenSource]]:
    """Find which session, such as a visit, each row of the table and of each source belongs to.

    The table's side and the sources are returned with their sessions filled in. They are returned
    unchanged if the user named no column of sessions and it is doubtful that the rows are scans.
    """
    visits = with_sessions(subjects, settings.session)
    sources = [
        source
        if source.is_subjects_table
        else source.with_sessions(entry.settings.session, visits.sessions)
        for source, entry in zip(opened, entries, strict=True)
    ]
    has_scans = any(source.side.sessions is not None for source in sources)
    if settings.session:
        if has_scans and settings.session in USUAL_SESSION_TITLES:
            return visits, sources  # The sessions may be in the files' names alone.
        sides = [subjects, *(source.side for source in sources)]
        is_used = (side.table and side.table.has(settings.session) for side in sides)
        if not any(is_used) and visits.sessions is None and not any(side.vectors for side in sides):
            assert subjects.table is not None
            subjects.table.find(settings.session)  # This raises, and names the nearest column.
        if visits.sessions is None and not has_scans:
            raise ValueError(
                f"No file has sessions under the name {settings.session!r} (--session)."
            )
        return visits, sources
    # If the table shows no sessions, `where` may have picked the rows of a single visit. Such a row
    # must not serve all of a person's scans unless the user asked for sessions.
    is_doubtful = visits.sessions is None and bool(settings.where)
    is_one_table = all(source.is_subjects_table for source in sources)
    return (
        (visits, sources) if (has_scans and not is_doubtful) or is_one_table else (subjects, opened)
    )


def describe_scans(side: Side, rows: Sequence[int]) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the persons and the sessions (N,) of these `rows`, and a note that counts them."""
    persons, sessions = persons_and_sessions(side, rows)
    counts = np.unique(persons, return_counts=True)[1]
    if counts.max() == 1:
        note = f"Nobody has more than one scan, going by the IDs in {side.places[0].title}."
    else:
        note = (
            f"There are {len(rows):,} scans of {len(counts):,} persons, up to {counts.max()} each."
        )
    return np.array(persons, dtype=object), np.array(sessions, dtype=object), note


def warn_of_unused_sessions(subjects: Side) -> None:
    """Warn if IDs such as ``sub-01_ses-2`` make one person's scans count as several subjects."""
    place = subjects.usual
    if place is None:
        return
    scans = with_sessions(replace(subjects, table=None), None)
    if scans.sessions is not None and len(same_subjects(scans.places[0].labels)) < scans.n_rows:
        warn_user(
            f"IDs such as {place.labels[0]!r} name a session, but each row was taken for another "
            f"subject. To keep a person's scans together, add --session {place.name}."
        )
