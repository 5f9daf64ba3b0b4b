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

_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}
_MOST_DESCRIPTIONS = 3
_LEAST_ORDERED_NAMES = 8  # this many numbers in strict order are names, such as wavelengths


def table_from_grid(path: Path, grid: Grid, options: ReadOptions) -> Table:
    header = options.header
    if not grid.rows:
        raise ValueError(f"{path} is empty.")
    start, stop = _without_title_and_notes(grid.rows)
    rows, lines = grid.rows[start:stop], grid.lines[start:stop]
    _warn_of_notes(path, grid, stop)
    if header is None:
        header = is_header(rows)
    if len(rows) <= header:
        raise ValueError(f"{path} has a header but no data.")
    names = _names(rows[0], rows[1:]) if header else [""] * max(map(_extent, rows))
    skipped = options.skip_rows
    if skipped is None:
        skipped = _count_descriptions(path, rows[1:], lines[1:]) if header else 0
    rows, lines = rows[header + skipped :], lines[header + skipped :]
    if not rows:
        raise ValueError(f"{path} has no rows left once {skipped} are skipped (--skip-rows).")
    cells = _rectangle(path, rows, lines, len(names))
    used = [j for j, name in enumerate(names) if name or any(cell != "" for cell in cells[:, j])]
    refuse_totals(path, rows[-1], lines[-1])
    return Table(
        path,
        [names[j] if header else f"column {k + 1}" for k, j in enumerate(used)],
        [cells[:, j] for j in used],
        lines,
        find_decimal(rows, grid.delimiter, options.decimal),
        has_header=header,
        empty_columns=tuple(sorted(set(range(max(len(names), min(map(len, rows))))) - set(used))),
        empty_lines=grid.empty_lines,
    )


def _extent(row: list[Any]) -> int:
    """The cells up to the last filled one."""
    return next(j + 1 for j in reversed(range(len(row))) if row[j] != "")


def _without_title_and_notes(rows: list[list[Any]]) -> tuple[int, int]:
    width = max(map(_extent, rows[:50]))
    start, stop = 0, len(rows)
    while start + 1 < stop and _is_title(rows[start], rows[start + 1 : start + 10], width):
        start += 1
    while width > 1 and stop > start + 2 and _is_note(rows[stop - 1], rows[start]):
        stop -= 1
    return start, stop


def _is_title(row: list[Any], below: list[list[Any]], width: int) -> bool:
    filled = [cell for cell in row if cell != ""]
    if is_value(filled[0]):
        return False
    if width == 1:  # only a column of numbers shows where its names end
        return not is_value(below[0][0]) and any(is_number(later[0]) for later in below)
    if len(filled) == 1 and row[0] != "":
        return True
    # A title of several cells is shorter than a row of names below it.
    names = next((later for later in below if _extent(later) == width), [])
    return _extent(row) < width and bool(names) and not any(is_number(cell) for cell in names)


def _is_note(row: list[Any], names: list[Any]) -> bool:
    if row[0] in names:  # a node without values
        return False
    return _extent(row) == 1 and not is_value(row[0]) and (" " in row[0] or row[0].startswith("#"))


def _count_descriptions(path: Path, rows: list[list[Any]], lines: list[int]) -> int:
    """Rows of words above columns of numbers, as the NIMH Data Archive and Qualtrics write."""
    count = 0
    while count < min(_MOST_DESCRIPTIONS, len(rows) - 1) and _is_prose(rows[count]):
        count += 1
    if count == 0:
        return 0
    body = rows[count : count + 30]
    numeric = [
        j for j in range(len(rows[0])) if any(is_number(c) for r in body for c in r[j : j + 1])
    ]
    for row in rows[:count]:
        words = [cell for j in numeric for cell in row[j : j + 1] if not is_value(cell)]
        # Someone who answered nothing has one word in every column.
        if 2 * len(words) <= len(numeric) or not (
            len(set(words)) > 1 or any(" " in str(c) or "{" in str(c) for c in row)
        ):
            return 0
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
    if stop < len(grid.rows):
        warn_user(
            f"{path}: the text from line {grid.lines[stop]} on ({grid.rows[stop][0][:40]!r}) was "
            "taken for a note, not for data."
        )


def is_header(rows: list[list[Any]]) -> bool:
    first, body = rows[0], rows[1:21]
    if not body:
        return not all(map(is_value, first))
    words = [j for j, cell in enumerate(first) if not is_value(cell)]
    if any(j >= len(row) or is_value(row[j]) for j in words for row in body[:3]):
        # A word above numbers is a name, unless it is a slip in a row of fractions.
        fractions = sum(is_number(cell) and to_number(cell, ".") % 1 != 0 for cell in first)
        return fractions <= len(first) / 2 or _is_numbering(first, body)
    if not any(map(is_number, first)):
        return bool(words)
    return _is_numbering(first, body)  # what words it has stand above words, as IDs do


def _is_numbering(first: list[Any], body: list[list[Any]]) -> bool:
    """Whether a row of numbers counts the columns, or marks them in order as no other row does."""

    def steps(row: list[Any]) -> np.ndarray:
        return np.diff([to_number(cell, ".") for cell in row if is_number(cell)])

    own = steps(first)
    if not np.any(own % 1) and len(own) >= 2:
        values = [
            [to_number(cell, ".") for cell in row if is_number(cell)] for row in (first, *body[:5])
        ]
        if are_label_numbers(np.array(values[0]), np.concatenate([row[1:] for row in values[1:]])):
            return True
    if len(own) and np.all(own == own[0]) and own[0] != 0:
        fractions = any(np.any(steps(row) % 1) for row in body) and not np.any(own % 1)
        counts = own[0] == 1 and to_number(next(filter(is_number, first)), ".") in (0, 1)
        return bool(
            (counts and (fractions or first[0] == "")) or len(own) + 1 >= _LEAST_ORDERED_NAMES
        )

    def ordered(differences: np.ndarray) -> bool:
        return bool(np.all(differences > 0) or np.all(differences < 0))

    return len(own) >= 2 * _LEAST_ORDERED_NAMES and ordered(own) and not ordered(steps(body[0]))


def are_label_numbers(first: np.ndarray, below: np.ndarray) -> bool:
    """Distinct whole numbers above fractions are labels, as an atlas numbers its regions."""
    if len(first) < 3 or np.any(first != np.trunc(first)) or len(np.unique(first)) < len(first):
        return False
    below = below[np.isfinite(below) & ~np.isin(below, (0, 1))]  # a diagonal, or an empty region
    return bool(first.min() >= 0 and below.size and np.mean(below != np.trunc(below)) > 0.8)


def _names(header: list[Any], body: list[list[Any]]) -> list[str]:
    names = [cell if isinstance(cell, str) else f"{cell:g}" for cell in header]
    names = [" ".join(name.split()) for name in names]
    if names[0] == "#" and len(names) == len(body[0]) + 1:
        return names[1:]
    width = Counter(map(_extent, body)).most_common(1)[0][0]
    if (
        width == len(names) + 1
        and len({row[0] for row in body}) == len(body)
        and _has_row_names(body)
    ):
        return ["", *names]  # R writes no name above its row names
    return names


def _has_row_names(body: list[list[Any]]) -> bool:
    return all(not is_number(row[0]) or str(row[0]).isdigit() for row in body)


def _rectangle(path: Path, rows: list[list[Any]], lines: list[int], width: int) -> np.ndarray:
    cells = np.full((len(rows), width), "", dtype=object)
    least = min(width, Counter(map(len, rows)).most_common(1)[0][0])
    for i, row in enumerate(rows):
        if len(row) < least or _extent(row) > width:
            raise ValueError(
                f"{path}, line {lines[i]}: {len(row)} cells, where the table has {width} columns. "
                "Look for a stray or missing delimiter, or a file that was cut short."
            )
        cells[i, : len(row)] = row[:width]
    return cells


def refuse_totals(path: Path, row: list[Any], line: int) -> None:
    first = next(cell for cell in row if cell != "")
    if isinstance(first, str) and name_key(first).rstrip(":") in _TOTALS:
        raise ValueError(f"{path}, line {line}: the row {first!r} is not a subject. Remove it.")
