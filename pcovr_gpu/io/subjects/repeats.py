"""Find subjects who have several rows or files, and advise the user how to keep one.

A `Side` describes the rows of a table, an array or a list of files. A `Place` is the column, vector
or list of file names that holds their IDs.
"""

import re
from collections import Counter
from collections.abc import Sequence
from shlex import quote

from pcovr_gpu.comma_lists import quoted_item
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.subjects.ids import same_subjects
from pcovr_gpu.io.subjects.places import Place, Side
from pcovr_gpu.io.tables import Table

_MIN_SHARE_WITH_VISIT = 0.8  # A visit is only worth suggesting if this share of subjects has it.
_MAX_COLUMNS_TO_TRY = 200  # The columns that tell rows apart stand early in a table.
_DECIMAL = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*")  # A number with a fractional part.


class RepeatedSubjectsError(ValueError):
    """A subject has several rows or files, where one was expected."""


def warn_of_repeats(side: Side, place: Place | None) -> None:
    """Warn if an ID is in several rows of a lone table, where each row counts as a subject."""
    if place is None:
        return
    repeats = [rows for rows in same_subjects(place.labels) if len(rows) > 1]
    if not repeats:
        return
    noun, verb = ("ID", "stands") if len(repeats) == 1 else ("IDs", "stand")
    message = (
        f"{len(repeats)} {noun} in {place.title} of {side.title} {verb} in several rows, such as "
        f"{place.labels[repeats[0][0]]!r}. Each row was taken for another subject. If they are "
        f"the same people, keep them together (--groups {quote(place.name)})."
    )
    if side.table and (advice := _advice_on_picking_rows(side.table, repeats)):
        message += f" {advice}."
    warn_user(message)


def own_subjects(side: Side, place: Place | None, *, average_runs: bool) -> list[list[int]]:
    """Group the rows of one side by subject, where there is no other side to pair them with.

    With `average_runs`, IDs that differ only in a part such as "run-2" are one subject. Without it,
    a subject with several rows is an error. If the side has sessions, each scan is a subject.
    """
    if place is None:
        return [[i] for i in range(side.n_rows)]
    labels = place.labels if side.sessions is None else side.row_names(place)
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
    """Raise an error if any subject has several rows. `repeats` lists each such subject's rows."""
    if not repeats:
        return
    rows = repeats[0]
    averaging = ", or average them (--average-runs)" if can_average else ""
    names = place.labels if side.sessions is None else side.row_names(place)
    if side.files:
        of_visits = ""
        if side.sessions is None:
            of_visits = " If they are of different visits, name the table's column (--session)."
        raise RepeatedSubjectsError(
            f"Duplicate ID: {names[rows[0]]} has {len(rows)} files, such as "
            f"{side.files[rows[0]]} and {side.files[rows[1]]}. Give a pattern that picks one for "
            f"each subject{averaging}.{of_visits}"
        )
    advice = _advice_on_picking_rows(side.table, repeats) if side.table else ""
    raise RepeatedSubjectsError(
        f"Duplicate ID: {' and '.join(repr(names[i]) for i in rows[:3])} in {side.title} "
        f"are the same subject. {advice or 'Keep one row for each subject'}{averaging}."
    )


def _advice_on_picking_rows(table: Table, repeats: Sequence[list[int]]) -> str:
    """Suggest options that tell a subject's rows apart or keep one of them, or return "".

    It looks for a column like "visit": one with few values, which differ between the rows of a
    subject, and of which one is present for most subjects.
    """
    n_subjects = len(table) - sum(len(rows) - 1 for rows in repeats)
    candidates, blank_in_one_row = [], []
    for j in range(min(len(table.names), _MAX_COLUMNS_TO_TRY)):
        labels = table.ids(j)
        counts = Counter(filter(None, labels))
        if any(map(_DECIMAL.fullmatch, counts)):  # This is a measurement.
            continue
        if all([labels[i] for i in rows].count(None) == 1 for rows in repeats):
            blank_in_one_row.append(table.names[j])
        has_few_values = 1 < len(counts) <= 2 * max(map(len, repeats))
        n_with_value = n_subjects - labels.count(None)  # A join adds subjects without any visit.
        if not has_few_values or max(counts.values()) < _MIN_SHARE_WITH_VISIT * n_with_value:
            continue
        if all(len({labels[i] for i in rows} - {None}) == len(rows) for rows in repeats):
            candidates.append((len(counts), j, [value for value, _ in counts.most_common()]))
    if candidates:
        _, j, values = min(candidates)
        name, shown = table.names[j], ", ".join(values[:4]) + (", ..." if len(values) > 4 else "")
        return (
            f"The rows differ in {name!r} ({shown}): keep them all with --session {quote(name)}, "
            f"or pick one with {_where_option(name, values[0])}"
        )
    if blank_in_one_row:  # REDCap marks a subject's main row in this way.
        name = blank_in_one_row[0]
        return f"One row of each has an empty {name!r}: pick it with {_where_option(name, '')}"
    return ""


def _where_option(column: str, value: str) -> str:
    """Write the command-line option that keeps the rows with a value, quoted for a shell."""
    condition = f"{quoted_item(column, '=')}={value}"
    return f"--where {quote(condition)}"
