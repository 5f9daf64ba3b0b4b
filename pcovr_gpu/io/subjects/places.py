"""Find every place on one side of a study that could hold the subjects' IDs.

A side is a source of predictors or a table of subjects. A place is a column, a variable beside an
array, or the names of the files.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from pcovr_gpu.archive import StrPath
from pcovr_gpu.io.files import as_texts, is_id_name, is_index_name, subject_labels
from pcovr_gpu.io.subjects.ids import Labels
from pcovr_gpu.io.tables import Table, is_blank_label, is_number, name_key, read_grid

# If more columns than this hold distinct whole numbers, most of them are measurements.
_MAX_NUMERIC_CANDIDATES = 20
_MIN_ROWS_OF_COUNTER = 5  # With fewer rows, numbers can be consecutive by chance.
_MAX_EXACT_DIGITS = 15  # A float64 may round a longer whole number.


@dataclass(frozen=True, eq=False)
class Place:
    """A column, a variable or a list of file names that may hold the ID of each row."""

    title: str  # What messages call it, such as "the column 'RID'".
    labels: Labels
    # Whether it is marked as IDs: by the user, by its name or position, or by being files' names.
    is_claimed: bool
    name: str = ""  # The name of the column or variable.
    column: int | None = None  # Its position, if it is in a table.

    @cached_property
    def numbers(self) -> np.ndarray | None:
        """The filled labels as numbers if all are bare whole numbers, and otherwise None."""
        filled = [label.removesuffix(".0") for label in self.labels if label]
        is_numeric = filled and all(
            label.isdecimal() and len(label) <= _MAX_EXACT_DIGITS for label in filled
        )
        return np.array(filled, dtype=float) if is_numeric else None

    @property
    def is_dense(self) -> bool:
        """Whether the labels are numbers that fill about a third of their range or more.

        Two such lists overlap by chance, so their agreement is weak evidence.
        """
        numbers = self.numbers
        return numbers is not None and bool(np.ptp(numbers) < 3 * len(set(numbers)))

    @property
    def counts_rows(self) -> bool:
        """Whether the labels rise by one from row to row, as a row counter does."""
        numbers = self.numbers
        return (
            numbers is not None
            and len(numbers) >= _MIN_ROWS_OF_COUNTER
            and bool(np.all(np.diff(numbers) == 1))
        )


@dataclass(frozen=True, eq=False)
class Side:
    """One side of a pairing: the rows of a table, an array or a list of files, and their IDs."""

    title: str
    n_rows: int
    places: list[Place]
    is_named: bool = False  # Whether the user said where the IDs are.
    table: Table | None = None
    files: Sequence[Path] = ()
    # The vectors that are stored in the same file as an array, by name.
    vectors: Mapping[str, np.ndarray] = field(default_factory=dict)
    # If each row is one scan of a person, this has the session (visit) of each row. `places` then
    # has a single item, which holds the persons' IDs.
    sessions: Labels | None = None
    session_column: int | None = None  # The sessions are in this column of the table.

    @property
    def usual(self) -> Place | None:
        """The place most likely to hold the IDs, judged without another side to confirm them.

        It is the first place that is marked as IDs, or None if no place is. A place that only
        counts the rows is chosen only if no other is marked.
        """
        claimed = [place for place in self.places if place.is_claimed]
        return min(claimed, key=lambda place: place.counts_rows, default=None)

    @property
    def row_numbers(self) -> list[int]:
        """The number of each row in its file, from 1, which stands in for a missing ID."""
        if self.table is None or len(self.table) != self.n_rows:
            return list(range(1, self.n_rows + 1))
        return list(self.table.row_numbers.tolist())

    def row_names(self, place: "Place | None") -> list[str]:
        """Give each row a name that identifies it in messages.

        The name is the row's ID in `place` if that is unique, or else a unique ID from another
        place, or else it holds the row's number.
        """
        numbers = self.row_numbers
        if place is None:
            return [f"row {number}" for number in numbers]
        if self.sessions is not None:
            scans = zip(self.places[0].labels, self.sessions, numbers, strict=True)
            return [_scan_name(person or f"row {number}", each) for person, each, number in scans]
        claimed = [other for other in self.places if other.is_claimed]
        unique_ids: list[str | None] = [None] * self.n_rows
        for source in [place, *claimed]:
            counts = Counter(source.labels)
            pairs = zip(unique_ids, source.labels, strict=True)
            unique_ids = [name or (label if counts[label] == 1 else None) for name, label in pairs]
        names = []
        for unique_id, label, number in zip(unique_ids, place.labels, numbers, strict=True):
            if unique_id:
                names.append(unique_id)
            elif label:
                names.append(f"{label} (row {number})")
            else:
                names.append(f"row {number}")
        return names


def _scan_name(person: str, session: str | None) -> str:
    """Name a scan as BIDS does, such as "sub-01_ses-2"."""
    if session is None:
        return person
    return f"{person}_{session if session.lower().startswith('ses-') else f'ses-{session}'}"


def side_of_files(files: Sequence[Path]) -> Side:
    """Describe a list of files, one for each row, whose names hold the IDs."""
    place = Place("the files' names", subject_labels(files), True)
    return Side("the predictors", len(files), [place], files=files)


def side_of_table(
    table: Table, name: str | None, measures: Collection[int] = (), others: Collection[str] = ()
) -> Side:
    """Describe a table by the columns that could hold its IDs.

    `name` is the ID column that the user chose, if any. The columns at the positions `measures` are
    never IDs. `others` holds the column names of the table that this one is to be paired with.
    """
    if name is not None:
        return Side(
            str(table.path),
            len(table),
            [_place_of_column(table, table.find(name), True)],
            True,
            table,
        )
    other_names = set(map(name_key, others))
    named_as_ids = [
        j for j, title in enumerate(table.names) if is_id_name(title) and j not in measures
    ]
    possible = [j for j in range(len(table.names)) if j not in measures and j not in named_as_ids]
    possible = [j for j in possible if _could_hold_ids(table, j)]
    if len(numeric := [j for j in possible if not table.is_text(j)]) > _MAX_NUMERIC_CANDIDATES:
        # Keep the three at either end, and those whose name the other table has too.
        unlikely = {j for j in numeric[3:-3] if name_key(table.names[j]) not in other_names}
        possible = [j for j in possible if j not in unlikely]
    places = [_place_of_column(table, j, True) for j in named_as_ids]
    for j in possible:
        is_index = is_index_name(table.names[j]) and table.has_header
        is_leading_label = not named_as_ids and j == 0 and (is_index or table.is_text(j))
        place = _place_of_column(table, j, is_leading_label and is_distinct(table, j))
        # A saved index that only counts the rows says nothing about the subjects.
        if not (is_index and place.numbers is not None and np.all(np.diff(place.numbers) == 1)):
            places.append(place)
    return Side(str(table.path), len(table), places, table=table)


def side_of_array(
    title: str, n_rows: int, beside: Mapping[str, np.ndarray], name: str | None
) -> Side:
    """Describe an array by the vectors in its file that could hold the IDs of its rows.

    `beside` holds those vectors by name, and `name` is the one that the user chose, if any.
    """
    places = []
    for key, values in beside.items():
        field_name = key.rpartition(".")[2]
        is_chosen = name is not None and name_key(name) in (name_key(key), name_key(field_name))
        is_whole = values.dtype.kind != "f" or not np.any(values % 1 > 0)
        if len(values) != n_rows and (is_chosen or (is_id_name(field_name) and len(values) > 1)):
            raise ValueError(f"{title}: there are {len(values)} IDs in {key!r} for {n_rows} rows.")
        if len(values) == n_rows and (
            is_chosen or (name is None and (is_whole or is_id_name(field_name)))
        ):
            places.append(
                Place(
                    f"the variable {key!r}",
                    as_texts(values),
                    is_chosen or is_id_name(field_name),
                    field_name,
                )
            )
    if name is not None and not places:
        raise ValueError(f"{title} has no variable {name!r} with an ID for each row.")
    return Side(title, n_rows, places, name is not None, vectors=beside)


def with_id_file(side: Side, path: StrPath, encoding: str | None) -> Side:
    """Replace the IDs of a side with those that a text file lists, a line each or on one line."""
    rows = read_grid(Path(path), encoding).rows
    header = next((i for i, row in enumerate(rows[:10]) if any(map(is_id_name, row))), None)
    if header is None and len(rows) == side.n_rows + 1 and not any(map(is_number, rows[0])):
        header = 0 if any(map(is_number, rows[1])) else None
    body = rows if header is None else rows[header + 1 :]
    if len(body) == 1 and side.n_rows > 1:
        body = [[cell] for cell in body[0]]
    if len(body) != side.n_rows:
        raise ValueError(
            f"There are {len(body)} IDs in {path} for {side.n_rows} rows of predictors."
        )
    columns = enumerate(zip(*body, strict=False))
    places = [Place(f"column {j + 1} of {path}", labels, True) for j, labels in columns]
    # The titled columns are kept as vectors, since the user may name one as the column of sessions.
    titles = () if header is None else rows[header]
    named = {title: np.array(place.labels) for title, place in zip(titles, places, strict=False)}
    return replace(side, places=places, is_named=True, vectors={**side.vectors, **named})


def is_distinct(table: Table, j: int) -> bool:
    """Whether most cells of a column are filled, and nearly all of those differ."""
    labels = [label for label in table.ids(j) if label is not None]
    return len(labels) > len(table) / 2 and len(set(labels)) > 0.9 * len(labels)


def _place_of_column(table: Table, j: int, is_claimed: bool) -> Place:
    return Place(f"the column {table.names[j]!r}", table.ids(j), is_claimed, table.names[j], j)


def _could_hold_ids(table: Table, j: int) -> bool:
    """Whether a column holds text or whole numbers that are varied enough to be IDs.

    A value may appear about four times, because a table may have a row for each visit.
    """
    cells = table.columns[j]
    if cells.dtype != object:
        if any(cell % 1 > 0 for cell in cells[:9].tolist() if abs(cell) < np.inf):
            return False
        cells = cells[np.isfinite(cells)]
    elif not table.is_text(j) and any(re.search(r"[.,]\d*[1-9]", str(c)) for c in cells[:50]):
        return False
    filled = [
        cell for cell in cells.tolist() if not (isinstance(cell, str) and is_blank_label(cell))
    ]
    return len(set(filled)) >= max(min(3, len(table)), len(filled) / 4)
