"""Every place on one side of a study that could hold the subjects' IDs."""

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

_MOST_NUMERIC = 20  # columns of distinct whole numbers; more than that are measurements
_LEAST_COUNT = 5  # rows, for consecutive numbers to look like a count


@dataclass(frozen=True, eq=False)
class Place:
    title: str  # such as "the column 'RID'"
    labels: Labels
    is_claimed: bool  # by the user, by its name, or by being a file's name
    name: str = ""
    column: int | None = None

    @cached_property
    def numbers(self) -> np.ndarray | None:
        """If the labels are bare whole numbers."""
        filled = [label.removesuffix(".0") for label in self.labels if label]
        is_numeric = filled and all(label.isdecimal() and len(label) < 16 for label in filled)
        return np.array(filled, dtype=float) if is_numeric else None

    @property
    def is_dense(self) -> bool:
        """Numbers that fill their range agree with any others that do, by chance."""
        found = self.numbers
        return found is not None and bool(np.ptp(found) < 3 * len(set(found)))

    @property
    def counts_rows(self) -> bool:
        found = self.numbers
        return (
            found is not None and len(found) >= _LEAST_COUNT and bool(np.all(np.diff(found) == 1))
        )


@dataclass(frozen=True, eq=False)
class Side:
    """The rows of a table, a stack or a list of files."""

    title: str
    n_rows: int
    places: list[Place]
    is_named: bool = False  # whether the user said where the IDs are
    table: Table | None = None
    files: Sequence[Path] = ()
    vectors: Mapping[str, np.ndarray] = field(default_factory=dict)  # Those beside an array.

    @property
    def usual(self) -> Place | None:
        """The likeliest IDs, where no other side can confirm them."""
        claimed = [place for place in self.places if place.is_claimed]
        return min(claimed, key=lambda place: place.counts_rows, default=None)

    def row_names(self, place: "Place | None") -> list[str]:
        """What identifies each row: its ID in `place`, or else in another place, or its number."""
        others = [each for each in self.places if each.is_claimed and place is not None]
        names: list[str | None] = [None] * self.n_rows
        for each in [place, *others] if place else ():
            counts = Counter(each.labels)
            pairs = zip(names, each.labels, strict=True)
            names = [name or (label if counts[label] == 1 else None) for name, label in pairs]
        labels = place.labels if place else names
        return [
            name or (f"{label} (row {i + 1})" if label else f"row {i + 1}")
            for i, (name, label) in enumerate(zip(names, labels, strict=True))
        ]


def side_of_files(files: Sequence[Path]) -> Side:
    place = Place("the files' names", subject_labels(files), True)
    return Side("the predictors", len(files), [place], files=files)


def side_of_table(
    table: Table, name: str | None, measures: Collection[int] = (), others: Collection[str] = ()
) -> Side:
    """`name` is the user's choice. `measures` are no IDs; `others` are the other side's names."""
    if name is not None:
        return Side(
            str(table.path), len(table), [_column(table, table.find(name), True)], True, table
        )
    shared = set(map(name_key, others))
    named = [j for j, title in enumerate(table.names) if is_id_name(title) and j not in measures]
    free = [j for j in range(len(table.names)) if j not in measures and j not in named]
    free = [j for j in free if _could_hold_ids(table, j)]
    if len(numeric := [j for j in free if not table.is_text(j)]) > _MOST_NUMERIC:
        unlikely = {j for j in numeric[3:-3] if name_key(table.names[j]) not in shared}
        free = [j for j in free if j not in unlikely]
    places = [_column(table, j, True) for j in named]
    for j in free:
        is_index = is_index_name(table.names[j]) and table.has_header
        may_lead = not named and j == 0 and (is_index or table.is_text(j))
        place = _column(table, j, may_lead and is_distinct(table, j))
        if not (is_index and place.numbers is not None and np.all(np.diff(place.numbers) == 1)):
            places.append(place)
    return Side(str(table.path), len(table), places, table=table)


def side_of_array(
    title: str, n_rows: int, beside: Mapping[str, np.ndarray], name: str | None
) -> Side:
    """From the vectors that are stored beside an array."""
    places = []
    for key, values in beside.items():
        own = key.rpartition(".")[2]
        is_chosen = name is not None and name_key(name) in (name_key(key), name_key(own))
        is_whole = values.dtype.kind != "f" or not np.any(values % 1 > 0)
        if len(values) != n_rows and (is_chosen or (is_id_name(own) and len(values) > 1)):
            raise ValueError(f"{title}: there are {len(values)} IDs in {key!r} for {n_rows} rows.")
        if len(values) == n_rows and (
            is_chosen or (name is None and (is_whole or is_id_name(own)))
        ):
            places.append(
                Place(f"the variable {key!r}", as_texts(values), is_chosen or is_id_name(own), own)
            )
    if name is not None and not places:
        raise ValueError(f"{title} has no variable {name!r} with an ID for each row.")
    return Side(title, n_rows, places, name is not None, vectors=beside)


def with_id_file(side: Side, path: StrPath, encoding: str | None) -> Side:
    """`side` with the IDs that `path` lists, a line each or on one line."""
    rows = read_grid(Path(path), encoding).rows
    header = next((i for i, row in enumerate(rows[:10]) if any(map(is_id_name, row))), None)
    if header is None and len(rows) == side.n_rows + 1 and not any(map(is_number, rows[0])):
        header = 0 if any(map(is_number, rows[1])) else None
    body = rows if header is None else rows[header + 1 :]
    if len(body) == 1 < side.n_rows:
        body = [[cell] for cell in body[0]]
    if len(body) != side.n_rows:
        raise ValueError(
            f"There are {len(body)} IDs in {path} for {side.n_rows} rows of predictors."
        )
    columns = enumerate(zip(*body, strict=False))
    places = [Place(f"column {j + 1} of {path}", labels, True) for j, labels in columns]
    return replace(side, places=places, is_named=True)


def is_distinct(table: Table, j: int) -> bool:
    labels = [label for label in table.ids(j) if label is not None]
    return len(labels) > len(table) / 2 and len(set(labels)) > 0.9 * len(labels)


def _column(table: Table, j: int, is_claimed: bool) -> Place:
    return Place(f"the column {table.names[j]!r}", table.ids(j), is_claimed, table.names[j], j)


def _could_hold_ids(table: Table, j: int) -> bool:
    """Text or whole numbers that mostly differ. A long table repeats each a few times."""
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
