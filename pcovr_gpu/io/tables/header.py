"""Find the header and the body among the rows of a text file or a worksheet."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.tables.cells import find_decimal, is_number, is_value, to_number
from pcovr_gpu.io.tables.columns import Table
from pcovr_gpu.io.tables.selection import name_key
from pcovr_gpu.io.tables.text import Grid
from pcovr_gpu.solver.data import listed

# A last row that starts with one of these words summarises the others, and is no subject.
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}
_MAX_DESCRIPTION_ROWS = 3  # At most this many rows below the header can describe the columns.
# A first row of at least this many evenly spaced numbers is a header, such as of wavelengths.
_MIN_ORDERED_NAMES = 8


def table_from_grid(path: Path, grid: Grid, options: ReadOptions) -> Table:
    """Make a table from rows of cells, leaving out titles, descriptions of columns and notes."""
    has_header = options.header
    if not grid.rows:
        raise ValueError(f"{path} is empty.")
    start, stop = _table_bounds(grid.rows)
    rows, lines = grid.rows[start:stop], grid.lines[start:stop]
    _warn_of_notes(path, grid, stop)
    if has_header is None:
        has_header = is_header(rows)
    n_header_rows = 1 if has_header else 0
    if len(rows) <= n_header_rows:
        raise ValueError(f"{path} has a header but no data.")
    names = _column_names(rows[0], rows[1:]) if has_header else [""] * max(map(_filled_width, rows))
    n_skipped = options.skip_rows
    if n_skipped is None:
        n_skipped = _count_descriptions(path, rows[1:], lines[1:]) if has_header else 0
    rows, lines = rows[n_header_rows + n_skipped :], lines[n_header_rows + n_skipped :]
    if not rows:
        raise ValueError(f"{path} has no rows left once {n_skipped} are skipped (--skip-rows).")
    cells = _rectangle(path, rows, lines, len(names))
    used_columns = [
        j for j, name in enumerate(names) if name or any(cell != "" for cell in cells[:, j])
    ]
    refuse_totals(path, rows[-1], lines[-1])
    return Table(
        path,
        [names[j] if has_header else f"column {k + 1}" for k, j in enumerate(used_columns)],
        [cells[:, j] for j in used_columns],
        lines,
        find_decimal(rows, grid.delimiter, options.decimal),
        has_header=has_header,
        empty_columns=tuple(
            sorted(set(range(max(len(names), min(map(len, rows))))) - set(used_columns))
        ),
        empty_lines=grid.empty_lines,
    )


def _filled_width(row: list[Any]) -> int:
    """Count the cells of a row up to its last filled one."""
    return next(j + 1 for j in reversed(range(len(row))) if row[j] != "")


def _table_bounds(rows: list[list[Any]]) -> tuple[int, int]:
    """Return the start and stop of the rows that lie between any titles above and notes below."""
    width = max(map(_filled_width, rows[:50]))
    start, stop = 0, len(rows)
    while start + 1 < stop and _is_title(rows[start], rows[start + 1 : start + 10], width):
        start += 1
    while width > 1 and stop > start + 2 and _is_note(rows[stop - 1], rows[start]):
        stop -= 1
    return start, stop


def _is_title(row: list[Any], below: list[list[Any]], width: int) -> bool:
    """Whether a row is a caption above the table. `width` is the table's number of columns."""
    filled = [cell for cell in row if cell != ""]
    if is_value(filled[0]):
        return False
    if width == 1:  # In a single column, only the start of the numbers shows where titles end.
        return not is_value(below[0][0]) and any(is_number(later[0]) for later in below)
    if len(filled) == 1 and row[0] != "":
        return True
    # A title of several cells is shorter than a row of names below it.
    names = next((later for later in below if _filled_width(later) == width), [])
    return _filled_width(row) < width and bool(names) and not any(is_number(cell) for cell in names)


def _is_note(row: list[Any], names: list[Any]) -> bool:
    """Whether a row is a remark below the table: one cell, with several words or a leading #."""
    if row[0] in names:  # In a labelled matrix, this is a node whose row has no values.
        return False
    return (
        _filled_width(row) == 1
        and not is_value(row[0])
        and (" " in row[0] or row[0].startswith("#"))
    )


def _count_descriptions(path: Path, rows: list[list[Any]], lines: list[int]) -> int:
    """Count the rows below the header that describe the columns, and warn if there are any.

    The NIMH Data Archive and Qualtrics write such rows of words above columns of numbers.
    """
    count = 0
    while count < min(_MAX_DESCRIPTION_ROWS, len(rows) - 1) and _is_prose(rows[count]):
        count += 1
    if count == 0:
        return 0
    body = rows[count : count + 30]
    numeric_columns = [
        j for j in range(len(rows[0])) if any(is_number(c) for r in body for c in r[j : j + 1])
    ]
    for row in rows[:count]:
        words = [cell for j in numeric_columns for cell in row[j : j + 1] if not is_value(cell)]
        if 2 * len(words) <= len(numeric_columns):
            return 0
        if len(set(words)) <= 1 and not any(" " in str(c) or "{" in str(c) for c in row):
            return 0
        # A subject who answered nothing has the same word in every column.
        if len(words) > 1 and len(set(words)) == 1:
            return 0
    warn_user(
        f"{path}: the text in {listed('line', lines[:count])} ({rows[0][0][:40]!r}, ...) describes "
        "the columns, and was skipped. If it is a subject's, pass --skip-rows 0."
    )
    return count


def _is_prose(row: list[Any]) -> bool:
    return not any(map(is_number, row))


def _warn_of_notes(path: Path, grid: Grid, stop: int) -> None:
    """Warn that the rows from `stop` onwards, if there are any, were left out as notes."""
    if stop < len(grid.rows):
        warn_user(
            f"{path}: the text from line {grid.lines[stop]} on ({grid.rows[stop][0][:40]!r}) was "
            "taken for a note, not for data."
        )


def is_header(rows: list[list[Any]]) -> bool:
    """Whether the first row holds the names of the columns, judging by the rows below it."""
    first, body = rows[0], rows[1:21]
    if not body:
        return not all(map(is_value, first))
    word_columns = [j for j, cell in enumerate(first) if not is_value(cell)]
    if any(j >= len(row) or is_value(row[j]) for j in word_columns for row in body[:3]):
        # A word above numbers is a name, unless most of its row is fractions. The word is then
        # probably a typing error in a row of data.
        n_fractions = sum(is_number(cell) and to_number(cell, ".") % 1 != 0 for cell in first)
        return n_fractions <= len(first) / 2 or _is_numbering(first, body)
    if not any(map(is_number, first)):
        return bool(word_columns)
    # Any words in the row stand above other words, as IDs do, so its numbers must decide.
    return _is_numbering(first, body)


def _is_numbering(first: list[Any], body: list[list[Any]]) -> bool:
    """Whether a first row of numbers labels the columns, as a count or an ordered series does."""

    def steps(row: list[Any]) -> np.ndarray:
        return np.diff([to_number(cell, ".") for cell in row if is_number(cell)])

    first_steps = steps(first)
    # Whole numbers above fractions are labels, such as an atlas's numbers of its regions.
    if not np.any(first_steps % 1) and len(first_steps) >= 2:
        values = [
            [to_number(cell, ".") for cell in row if is_number(cell)] for row in (first, *body[:5])
        ]
        if are_label_numbers(np.array(values[0]), np.concatenate([row[1:] for row in values[1:]])):
            return True
    # Evenly spaced numbers are names if they count from 0 or 1, or if there are many of them.
    if len(first_steps) and np.all(first_steps == first_steps[0]) and first_steps[0] != 0:
        only_body_has_fractions = any(np.any(steps(row) % 1) for row in body) and not np.any(
            first_steps % 1
        )
        counts_columns = first_steps[0] == 1 and to_number(next(filter(is_number, first)), ".") in (
            0,
            1,
        )
        return bool(
            (counts_columns and (only_body_has_fractions or first[0] == ""))
            or len(first_steps) + 1 >= _MIN_ORDERED_NAMES
        )

    # Unevenly spaced numbers are names only if very many are in order, and the next row is not.
    def is_monotonic(differences: np.ndarray) -> bool:
        return bool(np.all(differences > 0) or np.all(differences < 0))

    return (
        len(first_steps) >= 2 * _MIN_ORDERED_NAMES
        and is_monotonic(first_steps)
        and not is_monotonic(steps(body[0]))
    )


def are_label_numbers(first: np.ndarray, below: np.ndarray) -> bool:
    """Whether a first row of numbers labels the columns, as an atlas numbers its regions.

    It does if it holds distinct whole numbers, while the values `below` are mostly fractions.
    """
    if len(first) < 3 or np.any(first != np.trunc(first)) or len(np.unique(first)) < len(first):
        return False
    # Zeros and ones prove nothing, since a diagonal or an empty region holds them.
    below = below[np.isfinite(below) & ~np.isin(below, (0, 1))]
    return bool(first.min() >= 0 and below.size and np.mean(below != np.trunc(below)) > 0.8)


def _column_names(header: list[Any], body: list[list[Any]]) -> list[str]:
    """Turn the header row into a name for each column of the body."""
    names = [cell if isinstance(cell, str) else f"{cell:g}" for cell in header]
    names = [" ".join(name.split()) for name in names]
    if names[0] == "#" and len(names) == len(body[0]) + 1:
        return names[1:]
    width = Counter(map(_filled_width, body)).most_common(1)[0][0]
    if (
        width == len(names) + 1
        and len({row[0] for row in body}) == len(body)
        and _has_row_names(body)
    ):
        return ["", *names]  # R writes no name above its row names.
    return names


def _has_row_names(body: list[list[Any]]) -> bool:
    """Whether every row starts with text or a whole number, as R's row names do."""
    return all(not is_number(row[0]) or str(row[0]).isdigit() for row in body)


def _rectangle(path: Path, rows: list[list[Any]], lines: list[int], width: int) -> np.ndarray:
    """Put the rows into an object array (rows, width), and refuse any of a wrong length."""
    cells = np.full((len(rows), width), "", dtype=object)
    min_cells = min(width, Counter(map(len, rows)).most_common(1)[0][0])
    for i, row in enumerate(rows):
        if len(row) < min_cells or _filled_width(row) > width:
            raise ValueError(
                f"{path}, line {lines[i]}: {len(row)} cells, where the table has {width} columns. "
                "Look for a stray or missing delimiter, or a file that was cut short."
            )
        cells[i, : len(row)] = row[:width]
    return cells


def refuse_totals(path: Path, row: list[Any], line: int) -> None:
    """Raise an error if a row is a summary, such as "Total", and not a subject."""
    first = next(cell for cell in row if cell != "")
    if isinstance(first, str) and name_key(first).rstrip(":") in _TOTALS:
        raise ValueError(f"{path}, line {line}: the row {first!r} is not a subject. Remove it.")
