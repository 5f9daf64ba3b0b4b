"""Pair the rows of two sides by subject and session: first the persons, and then their scans.

A `Side` describes the rows of the predictors ("ours") or of the table of subjects ("theirs"), and
its places are where their IDs may be. A session is one visit, and a scan is one person's session.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.subjects.ids import same_subjects
from pcovr_gpu.io.subjects.pairing import Pairing, pair_rows
from pcovr_gpu.io.subjects.places import Side
from pcovr_gpu.io.subjects.repeats import refuse_repeats
from pcovr_gpu.io.subjects.sessions import is_same_session, normalised_session, shown_sessions
from pcovr_gpu.solver.data import listed


def pair_scans(
    predictors: Side, table: Side, *, average_runs: bool = False, by_order: bool = True
) -> Pairing:
    """Do as `pair_rows`, and also match the sessions if both sides have them.

    If only one side has sessions, each of a person's rows on that side is paired with the person's
    row on the other side.
    """
    if (predictors.sessions is None and table.sessions is None) or not predictors.places:
        pairing = pair_rows(predictors, table, average_runs=average_runs, by_order=by_order)
        _warn_if_sessions_differ(predictors, table, pairing)
        return pairing
    (our_persons, our_rows), (their_persons, their_rows) = map(_by_person, (predictors, table))
    persons = pair_rows(our_persons, their_persons, average_runs=average_runs, by_order=by_order)
    are_matched = predictors.sessions is not None and table.sessions is not None
    members: list[list[int]] = [[] for _ in range(table.n_rows)]
    for rows, partners in zip(their_rows, persons.members, strict=True):
        ours = [i for partner in partners for i in our_rows[partner]]
        our_scans, their_scans = _by_session(predictors, ours), _by_session(table, rows)
        if ours:
            _refuse_repeated_scans(table, their_scans, can_average=False)
        if not average_runs:
            _refuse_repeated_scans(predictors, our_scans, can_average=True)
        for session, [row, *_] in their_scans.items():
            members[row] = our_scans.get(session, []) if are_matched else ours
    if are_matched and not any(members):
        raise _no_shared_session_error(predictors, table)
    note = persons.note
    if are_matched:
        note = note.replace("Matched by ID", "Matched by session, and by ID")
    ours_place = persons.ours if predictors.sessions is None else predictors.places[0]
    theirs_place = persons.theirs if table.sessions is None else table.places[0]
    return Pairing(members, ours_place, theirs_place, note, average_runs)


def _warn_if_sessions_differ(predictors: Side, table: Side, pairing: Pairing) -> None:
    """Warn if rows that were paired by subject alone plainly belong to different sessions.

    It is no error, since a scan at one visit is often meant to predict a score at a later one.
    """
    if (theirs := shown_sessions(table)) is None or (ours := shown_sessions(predictors)) is None:
        return
    clashes = {
        row: i
        for row, members in enumerate(pairing.members)
        for i in members
        if ours[i] and theirs[row] and not is_same_session(ours[i], theirs[row])
    }
    if not clashes:
        return
    row, i = next(iter(clashes.items()))
    warn_user(
        f"Rows of different sessions were joined, for {len(clashes):,} of the subjects. For "
        f"example, {table.row_names(pairing.theirs)[row]} has the session {ours[i]!r} in "
        f"{predictors.title}, but {theirs[row]!r} in {table.title}. Unless you mean that, name the "
        "column of sessions with --session, so that only the same sessions are joined."
    )


def _by_person(side: Side) -> tuple[Side, list[list[int]]]:
    """Return a side with one row for each person, and each person's rows in `side`."""
    if side.sessions is None:
        return side, [[i] for i in range(side.n_rows)]
    [place] = side.places
    rows = same_subjects(place.labels)
    persons = replace(place, labels=[place.labels[own[0]] for own in rows])
    return Side(side.title, len(rows), [persons], side.is_named), rows


def _by_session(side: Side, rows: Sequence[int]) -> dict[str, list[int]]:
    """Group one person's `rows` by their session, which is "" if they have none."""
    groups = defaultdict(list)
    for i in rows:
        groups["" if side.sessions is None else normalised_session(side.sessions[i])].append(i)
    return groups


def _refuse_repeated_scans(side: Side, scans: dict[str, list[int]], *, can_average: bool) -> None:
    """Raise if one of a person's sessions has several rows. Rows without a session may repeat."""
    repeats = [rows for session, rows in scans.items() if session and len(rows) > 1]
    if repeats:
        refuse_repeats(side, side.places[0], repeats, can_average=can_average)


def _no_shared_session_error(predictors: Side, table: Side) -> ValueError:
    """Make the error for two sides that have the same persons, but no session in common."""
    ours, theirs = (
        listed("session", list(dict.fromkeys(filter(None, side.sessions or ()))))
        for side in (predictors, table)
    )
    return ValueError(
        f"No subject has the same session in both: {predictors.title} has the {ours}, and "
        f"{table.title} has the {theirs}. Name the sessions alike, or the right column (--session)."
    )


def row_for_each_scan(table: Side, scans: Side) -> tuple[Side, np.ndarray]:
    """Repeat each row of a `table` of persons for every session that the person has in `scans`.

    Return the new side, and for each of its rows the row of `table` that it repeats.
    """
    assert scans.sessions is not None
    pairing = pair_scans(scans, table, average_runs=True)
    rows: list[int] = []
    sessions: list[str | None] = []
    for row, members in enumerate(pairing.members):
        own = [scans.sessions[runs[0]] for runs in _by_session(scans, members).values()] or [None]
        rows += [row] * len(own)
        sessions += own
    if pairing.theirs is None:
        raise ValueError(
            f"{table.title} needs the subjects' IDs, to join it to their scans (--id)."
        )
    place = replace(
        pairing.theirs, labels=[pairing.theirs.labels[i] for i in rows], is_claimed=True
    )
    repeated = None if table.table is None else table.table.take(np.array(rows))
    side = replace(table, n_rows=len(rows), places=[place], table=repeated, sessions=sessions)
    return side, np.array(rows)
