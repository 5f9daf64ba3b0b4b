"""The cells of an atlas's file, in any format, and which row of them is the header."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.estimators.checks import as_pandas, is_counting
from pcovr_gpu.io.files import ARRAY_SUFFIXES, as_texts, read_lists
from pcovr_gpu.io.nodes.spaces import (
    KNOWN_NETWORK,
    Rows,
    all_numbers,
    holds_several_columns,
    split_at_spaces,
)
from pcovr_gpu.io.nodes.titles import has_title
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.tables import (
    PACKAGE_SUFFIXES,
    WORKBOOK_SUFFIXES,
    decode,
    is_blank_label,
    is_number,
    read_frame,
    read_sheet,
    refuse_unsupported,
    split_cells,
)

_NO_TABLES = (".xml", ".nii", ".annot", ".gii", ".mgz", ".mgh", ".img", ".hdr", ".mif", ".mnc")
_MOST_TITLE_LINES = 10
_ROWS_TO_JUDGE = 3  # One name may end in two numbers, as "Vermis 1 2" does, but not so many.


@dataclass(frozen=True, eq=False)
class Cells:
    """Columns of text, all of one length. `titles` is None if there is no header."""

    source: str
    titles: list[str] | None
    columns: list[list[str]]
    are_names: bool = False  # whatever they look like, as in the list that a model has stored


def read_cells(given: Any, options: ReadOptions, n_nodes: int) -> Cells:
    """`given` is a path, a data frame, a dict of columns or a list of names."""
    if not isinstance(given, str | Path) and not hasattr(given, "__fspath__"):
        given = _as_frame(given) if isinstance(given, Mapping | pd.Series) else as_pandas(given)
        if isinstance(given, pd.DataFrame):
            return _of_frame("node_labels", given)
        return Cells("node_labels", None, [as_texts(np.array(list(given), dtype=object))], True)
    path, suffix = Path(given), Path(given).suffix.lower()
    refuse_unsupported(path)
    if suffix in _NO_TABLES or path.name.lower().endswith(".nii.gz"):
        raise ValueError(
            f"{path} is no table, but an atlas's image or XML file. Give a file with a line for "
            "each node, such as the list of labels that comes with the atlas."
        )
    if suffix in PACKAGE_SUFFIXES:
        return _of_frame(str(path), read_frame(path, options))
    if suffix in ARRAY_SUFFIXES:
        return _of_arrays(path, n_nodes)
    if suffix in WORKBOOK_SUFFIXES:
        rows = [as_texts(np.array(row, dtype=object)) for row in _sheet_rows(path, options.sheet)]
    else:
        rows = _text_rows(path, decode(path, options.encoding))
    return _with_header(str(path), rows, n_nodes)


def _as_frame(given: Any) -> Any:
    """From columns; from numbers to names; or from names to networks."""
    if isinstance(given, Mapping):
        if not all(map(np.isscalar, given.values())):
            return pd.DataFrame(given)
        given = pd.Series(given).rename_axis("index")
    if given.index.dtype.kind not in "iu":
        return pd.DataFrame({"name": given.index, "network": given.to_numpy()})
    return given if given.index.name is None else given.to_frame("name")


def _of_frame(source: str, frame: pd.DataFrame) -> Cells:
    if frame.index.dtype.kind not in "iu" or frame.index.name is not None:
        frame = frame.rename_axis(frame.index.name or "").reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), "")
    titles = None if is_counting(list(frame.columns)) else list(map(str, frame.columns))
    return _cells(source, titles, [as_texts(column.to_numpy()) for _, column in cells.items()])


def _cells(source: str, titles: list[str] | None, columns: list[list[str]]) -> Cells:
    """Titles that only count are none, and a column such as "-11.2 -52.4 36.5" is three."""
    if titles and _counts_columns(titles):
        titles = None
    for j, column in enumerate(columns):
        triples = [re.split(r"[\s,;]+", cell.strip("()[] ")) for cell in column]
        if all(len(each) == 3 and all_numbers(each) for each in triples):
            columns = [*columns[:j], *map(list, zip(*triples, strict=True)), *columns[j + 1 :]]
            return Cells(source, titles and [*titles[:j], *"xyz", *titles[j + 1 :]], columns)
    return Cells(source, titles, columns)


def _counts_columns(row: list[str]) -> bool:
    """As pandas and R title columns that have no name."""
    cells = row[row[0] == "" :]
    return is_counting(cells) or cells == [f"V{j + 1}" for j in range(len(cells))]


def _of_arrays(path: Path, n_nodes: int) -> Cells:
    """One array of any cells; or vectors of one length, and any coordinates beside them."""
    arrays = read_lists(path)
    if len(arrays) == 1:
        [values] = arrays.values()
        values = values.reshape(len(values), -1)
        values = values.T if len(values) <= 3 < values.shape[1] == n_nodes else values
        return _with_header(str(path), list(map(as_texts, values)), n_nodes)
    columns: dict[str, Any] = {}
    for name, values in arrays.items():
        if values.ndim == 1:
            columns[name] = values
        elif values.ndim == 2 and values.shape[1] == 3 and re.search("(?i)coord|xyz|mni|pos", name):
            columns |= dict(zip("xyz", values.T, strict=True))
    lengths = Counter(map(len, columns.values()))
    length = n_nodes if n_nodes in lengths else max(lengths, key=lengths.__getitem__, default=0)
    kept = {name: as_texts(values) for name, values in columns.items() if len(values) == length}
    if not kept:
        raise ValueError(f"{path} holds no list of nodes.")
    return Cells(str(path), list(kept), list(kept.values()))


def _sheet_rows(path: Path, sheet: str | None) -> list[list[Any]]:
    """`sheet` is meant for the subjects' workbook, which may be another."""
    try:
        return read_sheet(path, None).rows
    except ValueError:
        return read_sheet(path, sheet).rows


def _text_rows(path: Path, text: str) -> Rows:
    if not (lines := _without_comments([line for line in text.split("\n") if line.strip()])):
        return []
    grid = split_cells(path, "\n" + "\n".join(lines))  # the first line may start with #
    widths = Counter(map(len, grid.rows))
    is_regular = widths[1] <= max(1, len(grid.rows) // 20) < len(grid.rows) - widths[1]
    is_aligned = grid.delimiter == "\t" and all(map(_holds_numbers, grid.rows[-_ROWS_TO_JUDGE:]))
    if grid.delimiter == "," and len(lines) > 1 and _are_commas_in_names(lines, grid.rows):
        is_regular = False
    if grid.delimiter != " " and not is_aligned and (is_regular or len(grid.rows) == 1 > widths[1]):
        return grid.rows
    # Otherwise spaces separate any columns, and a comma is part of a name.
    return split_at_spaces(path, [line.strip().rstrip(",;") for line in lines])


def _are_commas_in_names(lines: list[str], rows: Rows) -> bool:
    """Whether the commas that split `lines` into `rows` belong to names such as "Insula, left"."""
    unquoted = [re.sub(r'"[^"]*"', "", line).strip() for line in lines]
    if not any("," in line for line in unquoted):
        return True
    is_prose = not any(re.search(r",\S|,$", line) for line in unquoted)
    has_header = len(rows[0]) > 1 and has_title(rows[0])
    if not is_prose or has_header or any(is_number(cell) for row in rows for cell in row):
        return False
    if all(len(row) == 2 and KNOWN_NETWORK.match(row[1]) for row in rows):
        return False
    first_cells_repeat = len({row[0] for row in rows}) < len(set(lines))
    return first_cells_repeat or all(any(map(holds_several_columns, row)) for row in rows[1:])


def _holds_numbers(row: list[str]) -> bool:
    """Whether spaces separate columns too, inside what tabs mark off."""
    return any(len(cell.split()) > 1 and all(map(is_number, cell.split()[-2:])) for cell in row)


def _without_comments(lines: list[str]) -> list[str]:
    """The last comment above the first node stays if it may name the columns."""
    body = [line for line in lines if not line.lstrip().startswith("#")]
    if not body:  # the nodes are called #1, #2
        return lines
    header = lines[lines.index(body[0]) - 1].lstrip("# ") if lines[0] != body[0] else ""
    cells, below = (re.split(r"[\s,;|]+", line.strip()) for line in (header, body[0]))
    is_header = len(cells) == len(below) and has_title(cells) and not has_title(below)
    return [header] * is_header + body


def _with_header(source: str, rows: Rows, n_nodes: int) -> Cells:
    rows = [row for row in rows if any(row)]
    if not rows:
        raise ValueError(f"{source} is empty.")
    if len(rows) == 1:
        rows = [[cell] for cell in rows[0] if cell]
    rows = _without_title(rows)
    width = max(map(len, rows))
    if len(rows[0]) == width - 1 and _is_header([["", *rows[0]], *rows[1:]], n_nodes):
        rows[0] = ["", *rows[0]]  # R writes no title above its row names
    rows = [row + [""] * (width - len(row)) for row in rows]
    titles = rows.pop(0) if _is_header(rows, n_nodes) else None
    if not rows:
        raise ValueError(f"{source} has a header but no nodes.")
    return _cells(source, titles, [list(column) for column in zip(*rows, strict=True)])


def _without_title(rows: Rows) -> Rows:
    filled = [sum(map(bool, row)) for row in rows]
    if np.median(filled) > 1:
        return rows[next(i for i, count in enumerate(filled) if count > 1) :]
    top = rows[: min(_MOST_TITLE_LINES, len(rows) // 2)]
    return rows[max((i for i, row in enumerate(top) if has_title(row)), default=0) :]


def _is_header(rows: Rows, n_nodes: int) -> bool:
    """By its cells, and not by the count of lines: then a missing node cannot hide behind it."""
    first, body = rows[0], rows[1:]
    columns = list(zip(*body, strict=False))
    for cell, below in zip(first, columns, strict=False):
        filled = [each for each in below if not is_blank_label(each)]
        is_title = not is_blank_label(cell) or (cell == "" and below is columns[0])
        if filled and all_numbers(filled) and not is_number(cell) and is_title:
            return True
    if _counts_columns(first) and first != ["V1"]:  # alone, that is a region
        return first != ["0"] or not all(cell.isdecimal() for cell in columns[0])
    if any(map(is_number, first)):
        return False
    if first == ["x"] and body and len(body[0][0]) > 1:  # R's title for a vector
        return True
    own = [cell for cell, below in zip(first, columns, strict=False) if cell not in below]
    if has_title(own) or len(body) != n_nodes:
        return has_title(own)
    # One line too many is a header if its cell is alone in a column whose values recur.
    recurring = (j for j, below in enumerate(columns) if 2 * len(set(below)) <= len(below))
    return len(first) > 1 and any(first[j] in own for j in recurring)
