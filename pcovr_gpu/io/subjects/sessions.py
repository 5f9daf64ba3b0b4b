"""Find the session of each row or file, where subjects were scanned more than once.

A session stands in a column, in a BIDS name such as ``sub-01_ses-2``, or in another name that
holds one of the table's sessions, such as ``101_visit2``.

A `Side` describes the rows of the predictors or of a table, and a `Place` is a column, a vector or
a list of file names that holds their IDs.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from pcovr_gpu.exceptions import deferred_warnings, warn_user
from pcovr_gpu.io.files import as_texts
from pcovr_gpu.io.subjects.ids import Key, Labels, same_subjects, tokens, without_zeros
from pcovr_gpu.io.subjects.places import Place, Side
from pcovr_gpu.io.subjects.repeats import RepeatedSubjectsError
from pcovr_gpu.io.tables import Table, name_key

T = TypeVar("T")

_BIDS_SESSION = re.compile(r"(?<![a-z0-9])ses-[a-z0-9]+", re.IGNORECASE)
# BIDS tables name their column of sessions in these ways.
USUAL_SESSION_TITLES = ("session_id", "session", "ses")
# At least this share of the names must hold a session at the same position. The rest may be stray
# files.
_MIN_SHARE_OF_NAMES = 0.9


def by_session_if_needed(attempt: Callable[[bool], T], *, is_asked: bool) -> T:
    """Call ``attempt(by_session)``, with True only if `is_asked`, or if False finds repeated IDs.

    Files that can be joined by subject alone are joined in that way, whatever their names hold.
    """
    if is_asked:
        return attempt(True)
    warnings: list[Warning] = []
    try:
        with deferred_warnings(warnings):
            return attempt(False)
    except RepeatedSubjectsError:
        warnings.clear()  # The second attempt gives them again.
    finally:
        for warning in warnings:
            warn_user(warning)
    return attempt(True)


def session_key(label: str | None) -> Key:
    """Reduce a session's label so that "ses-01", "Session 1" and "1" agree. None gives ()."""
    key = without_zeros(tokens(label or ""))
    return key[1:] if len(key) > 1 and key[0] in ("ses", "session") else key


def normalised_session(label: str | None) -> str:
    """Write a session's label so that all its spellings agree, even in where they have spaces."""
    return "".join(session_key(label))


def is_same_session(first: str | None, second: str | None) -> bool:
    """Say whether two labels name one session, however each is spelt."""
    return normalised_session(first) == normalised_session(second)


def shown_sessions(side: Side) -> Labels | None:
    """Return the sessions in a column with a usual title, or in BIDS names, or else None."""
    if (j := _session_column(side.table, None)) is not None:
        assert side.table is not None
        return side.table.ids(j)
    return _bids_sessions(side)


def warn_of_averaged_sessions(
    side: Side, rows_by_subject: Sequence[Sequence[int]], advice: str
) -> None:
    """Warn if some subject's rows, which are about to be averaged, are of different sessions.

    It is no error, since some studies do mean to average the scans of two days.
    """
    to_average = [rows for rows in rows_by_subject if len(rows) > 1]
    if not to_average or (sessions := side.sessions or shown_sessions(side)) is None:
        return
    mixed = []  # The labels of the sessions, for each subject who has several.
    for rows in to_average:
        labels = {normalised_session(sessions[i]): sessions[i] for i in rows if sessions[i]}
        if len(labels) > 1:
            mixed.append(list(labels.values()))
    if mixed:
        warn_user(
            f"--average-runs has averaged different sessions in {side.title}, such as "
            f"{mixed[0][0]!r} and {mixed[0][1]!r}, for {len(mixed):,} of the subjects. {advice}"
        )


def with_sessions(side: Side, column: str | None, known: Labels | None = None) -> Side:
    """Return `side` with its sessions and persons, or as it is if it shows no sessions.

    `column` is the name that the user gave, if any. `known` are the other side's sessions, which
    this side's names may hold.
    """
    if side.sessions is not None:
        return side
    if (j := _session_column(side.table, column)) is not None:
        assert side.table is not None
        return _with_listed_sessions(side, side.table.ids(j), j)
    for name, values in side.vectors.items():
        titles = map(name_key, [column] if column else USUAL_SESSION_TITLES)
        if name_key(name.rpartition(".")[2]) in titles and len(values) == side.n_rows:
            return _with_listed_sessions(side, as_texts(values), None)
    if (place := side.usual) is None:
        return side
    if (sessions := _bids_sessions(side)) is not None:
        return replace(side, places=[_without_bids_sessions(place)], sessions=sessions)
    return side if known is None else _with_sessions_in_names(side, place, known)


def _bids_sessions(side: Side) -> Labels | None:
    """Return the ``ses-`` part of each file's name or each ID, or None unless most have one."""
    if (place := side.usual) is None:
        return None
    names = [str(path) for path in side.files] or [label or "" for label in place.labels]
    sessions = [next(reversed(_BIDS_SESSION.findall(name)), None) for name in names]
    return sessions if 2 * sum(map(bool, sessions)) > len(sessions) else None


def _session_column(table: Table | None, name: str | None) -> int | None:
    """Find the column of this `name`, or without one, a column that BIDS would call the session.

    A column of whole names such as ``sub-01_ses-2`` does not count, since it holds the IDs too.
    """
    if table is None:
        return None
    for title in [name] if name else USUAL_SESSION_TITLES:
        if table.has(title):
            labels = filter(None, table.ids(j := table.find(title)))
            has_ids = all(_BIDS_SESSION.search(text, 1) for text in labels)
            return None if has_ids else j
    return None


def _with_listed_sessions(side: Side, sessions: Labels, column: int | None) -> Side:
    """Return `side` with these `sessions`, which are in this `column` if it is a table."""
    places = [
        _without_bids_sessions(place)
        for place in side.places
        if place.is_claimed and list(place.labels) != list(sessions)
    ]
    if not places:
        raise ValueError(
            f"{side.title} has sessions, but no column that is plainly the subjects' IDs. Name it "
            "(--id, --x-id)."
        )
    # A table may have an ID for each scan too. That of the persons has the fewest values.
    persons = min(places, key=lambda place: len(set(place.labels)))
    return replace(side, places=[persons], sessions=sessions, session_column=column)


def _without_bids_sessions(place: Place) -> Place:
    """Take any ``ses-`` part out of the labels, which leaves the persons."""
    pattern = re.compile(rf"[_/ ]?{_BIDS_SESSION.pattern}", re.IGNORECASE)
    return replace(place, labels=[label and pattern.sub("", label) for label in place.labels])


def _with_sessions_in_names(side: Side, place: Place, known: Labels) -> Side:
    """Look for the `known` sessions at one position in nearly all of the labels in `place`."""
    label_of_key = {session_key(label): label for label in known if label}
    names = [tokens(label or "") for label in place.labels]
    # A key is whether a position is counted from the start of a name, and the position in tokens.
    # Its value maps each row to the session found there, and to the range of tokens that it covers.
    found: dict[tuple[bool, int], dict[int, tuple[str, range]]] = defaultdict(dict)
    for row, name in enumerate(map(without_zeros, names)):
        for key, session in label_of_key.items():
            for start in range(len(name) - len(key) + 1 if len(name) > len(key) else 0):
                if name[start : start + len(key)] == key:
                    span = range(start, start + len(key))
                    found[True, start][row] = found[False, len(name) - span.stop][row] = (
                        session,
                        span,
                    )
    readings: dict[tuple[str | None, ...], list[set[int]]] = {}
    for rows in found.values():
        sessions = tuple(rows[row][0] if row in rows else None for row in range(len(names)))
        if len(rows) >= _MIN_SHARE_OF_NAMES * len(names) and len(set(sessions) - {None}) > 1:
            spans = readings.setdefault(sessions, [set() for _ in names])
            for row, (_, span) in rows.items():
                spans[row].update(span)
    if len(readings) > 1:
        raise ValueError(
            f"Names such as {place.labels[0]!r} in {side.title} could hold the session in several "
            "places. Name them as BIDS does, such as sub-01_ses-2."
        )
    for sessions, spans in readings.items():
        persons = [
            "_".join(token for k, token in enumerate(name) if k not in span)
            for name, span in zip(names, spans, strict=True)
        ]
        return replace(side, places=[replace(place, labels=persons)], sessions=sessions)
    return side


def persons_and_sessions(side: Side, rows: Sequence[int]) -> tuple[list[str], list[str]]:
    """Name the person and the session of each of these `rows`, in one spelling for each."""
    assert side.sessions is not None
    labels = [side.places[0].labels[i] for i in rows]
    persons = [""] * len(rows)
    for positions in same_subjects(labels):
        for k in positions:
            persons[k] = labels[positions[0]] or f"row {rows[k] + 1}"
    spellings: dict[str, str] = {}
    sessions = (side.sessions[i] or "none" for i in rows)
    return persons, [spellings.setdefault(normalised_session(s), s) for s in sessions]
