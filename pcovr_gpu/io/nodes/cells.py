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

# An atlas's images and XML files have these suffixes, and are easily given by mistake.
_NON_TABLE_SUFFIXES = (
    ".xml",
    ".nii",
    ".annot",
    ".gii",
    ".mgz",
    ".mgh",
    ".img",
    ".hdr",
    ".mif",
    ".mnc",
)
_MAX_TITLE_LINES = 10  # A header is looked for in this many lines at the top.
# If this many last rows all have a cell that ends in two numbers, spaces separate columns inside
# the cells. One row would not show that, since a name such as "Vermis 1 2" ends in the same way.
_ROWS_TO_JUDGE = 3


@dataclass(frozen=True, eq=False)
class Cells:
    """An atlas's table as columns of text, all of one length.

    `source` is what messages call it. `titles` is None if there is no header.
    """

    source: str
    titles: list[str] | None
    columns: list[list[str]]
    # Whether the one column holds names even if they look like numbers, as a stored model's may.
    are_names: bool = False


def read_cells(node_labels: Any, options: ReadOptions, n_nodes: int) -> Cells:
    """Read an atlas's table from a path, a data frame, a dict of columns or a list of names.

    `n_nodes` is the number of nodes in the data, which helps to settle doubtful cases.
    """
    if not isinstance(node_labels, str | Path) and not hasattr(node_labels, "__fspath__"):
        node_labels = (
            _as_frame(node_labels)
            if isinstance(node_labels, Mapping | pd.Series)
            else as_pandas(node_labels)
        )
        if isinstance(node_labels, pd.DataFrame):
            return _cells_of_frame("node_labels", node_labels)
        return Cells(
            "node_labels", None, [as_texts(np.array(list(node_labels), dtype=object))], True
        )
    path, suffix = Path(node_labels), Path(node_labels).suffix.lower()
    refuse_unsupported(path)
    if suffix in _NON_TABLE_SUFFIXES or path.name.lower().endswith(".nii.gz"):
        raise ValueError(
            f"{path} is no table, but an atlas's image or XML file. Give a file with a line for "
            "each node, such as the list of labels that comes with the atlas."
        )
    if suffix in PACKAGE_SUFFIXES:
        return _cells_of_frame(str(path), read_frame(path, options))
    if suffix in ARRAY_SUFFIXES:
        return _cells_of_arrays(path, n_nodes)
    if suffix in WORKBOOK_SUFFIXES:
        rows = [as_texts(np.array(row, dtype=object)) for row in _sheet_rows(path, options.sheet)]
    else:
        rows = _text_rows(path, decode(path, options.encoding))
    return _cells_of_rows(str(path), rows, n_nodes)


def _as_frame(node_labels: Any) -> Any:
    """Convert a dict or a series to a data frame.

    It may map titles to columns, numbers to names, or names to networks. A series of names whose
    integer index has no name is returned as it is.
    """
    if isinstance(node_labels, Mapping):
        if not all(map(np.isscalar, node_labels.values())):
            return pd.DataFrame(node_labels)
        node_labels = pd.Series(node_labels).rename_axis("index")
    if node_labels.index.dtype.kind not in "iu":
        return pd.DataFrame({"name": node_labels.index, "network": node_labels.to_numpy()})
    return node_labels if node_labels.index.name is None else node_labels.to_frame("name")


def _cells_of_frame(source: str, frame: pd.DataFrame) -> Cells:
    """Convert a data frame to cells. Its index is a column too, unless it is unnamed integers."""
    if frame.index.dtype.kind not in "iu" or frame.index.name is not None:
        frame = frame.rename_axis(frame.index.name or "").reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), "")
    titles = None if is_counting(list(frame.columns)) else list(map(str, frame.columns))
    return _tidy_cells(source, titles, [as_texts(column.to_numpy()) for _, column in cells.items()])


def _tidy_cells(source: str, titles: list[str] | None, columns: list[list[str]]) -> Cells:
    """Make `Cells`, dropping titles that only count and splitting a column of coordinates.

    A column with cells such as "-11.2 -52.4 36.5" becomes the three columns x, y and z.
    """
    if titles and _counts_columns(titles):
        titles = None
    for j, column in enumerate(columns):
        triples = [re.split(r"[\s,;]+", cell.strip("()[] ")) for cell in column]
        if all(len(triple) == 3 and all_numbers(triple) for triple in triples):
            columns = [*columns[:j], *map(list, zip(*triples, strict=True)), *columns[j + 1 :]]
            if titles:
                titles = [*titles[:j], *"xyz", *titles[j + 1 :]]
            return Cells(source, titles, columns)
    return Cells(source, titles, columns)


def _counts_columns(row: list[str]) -> bool:
    """Whether a row only counts the columns, as pandas (0, 1, ...) and R (V1, V2, ...) do."""
    cells = row[1:] if row[0] == "" else row
    return is_counting(cells) or cells == [f"V{j + 1}" for j in range(len(cells))]


def _cells_of_arrays(path: Path, n_nodes: int) -> Cells:
    """Read an atlas's table from a binary file.

    The file holds either one array of cells, or vectors of one length and perhaps coordinates.
    """
    arrays = read_lists(path)
    if len(arrays) == 1:
        [values] = arrays.values()
        values = values.reshape(len(values), -1)
        if len(values) <= 3 < values.shape[1] == n_nodes:  # The nodes are in the columns.
            values = values.T
        return _cells_of_rows(str(path), list(map(as_texts, values)), n_nodes)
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
    """Read the rows of a workbook's only sheet of data, or failing that of the named sheet.

    The name is tried second, because the option `sheet` is usually meant for the workbook of
    subjects, which may be another file.
    """
    try:
        return read_sheet(path, None).rows
    except ValueError:
        return read_sheet(path, sheet).rows


def _text_rows(path: Path, text: str) -> Rows:
    """Split the text of an atlas's file into rows of cells, at a delimiter or at spaces."""
    if not (lines := _without_comments([line for line in text.split("\n") if line.strip()])):
        return []
    # The empty line in front keeps a first line that starts with # from being taken for a comment.
    grid = split_cells(path, "\n" + "\n".join(lines))
    widths = Counter(map(len, grid.rows))
    n_unsplit, max_unsplit = widths[1], max(1, len(grid.rows) // 20)
    is_regular = n_unsplit <= max_unsplit < len(grid.rows) - n_unsplit
    is_one_split_line = len(grid.rows) == 1 and n_unsplit == 0
    is_aligned = grid.delimiter == "\t" and all(map(_holds_numbers, grid.rows[-_ROWS_TO_JUDGE:]))
    if grid.delimiter == "," and len(lines) > 1 and _are_commas_in_names(lines, grid.rows):
        is_regular = False
    if grid.delimiter != " " and not is_aligned and (is_regular or is_one_split_line):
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
    """Whether a cell ends in two numbers, which suggests that spaces separate columns inside it."""
    return any(len(cell.split()) > 1 and all(map(is_number, cell.split()[-2:])) for cell in row)


def _without_comments(lines: list[str]) -> list[str]:
    """Drop the lines that start with #, except one just above the nodes that titles the columns."""
    body = [line for line in lines if not line.lstrip().startswith("#")]
    if not body:  # The nodes are called #1, #2 and so on.
        return lines
    header = lines[lines.index(body[0]) - 1].lstrip("# ") if lines[0] != body[0] else ""
    cells, below = (re.split(r"[\s,;|]+", line.strip()) for line in (header, body[0]))
    is_header = len(cells) == len(below) and has_title(cells) and not has_title(below)
    return [header, *body] if is_header else body


def _cells_of_rows(source: str, rows: Rows, n_nodes: int) -> Cells:
    """Turn rows of text into columns, with the first row as their titles if it is a header."""
    rows = [row for row in rows if any(row)]
    if not rows:
        raise ValueError(f"{source} is empty.")
    if len(rows) == 1:
        rows = [[cell] for cell in rows[0] if cell]
    rows = _without_caption(rows)
    width = max(map(len, rows))
    if len(rows[0]) == width - 1 and _is_header([["", *rows[0]], *rows[1:]], n_nodes):
        rows[0] = ["", *rows[0]]  # R writes no title above its row names.
    rows = [row + [""] * (width - len(row)) for row in rows]
    titles = rows.pop(0) if _is_header(rows, n_nodes) else None
    if not rows:
        raise ValueError(f"{source} has a header but no nodes.")
    return _tidy_cells(source, titles, [list(column) for column in zip(*rows, strict=True)])


def _without_caption(rows: Rows) -> Rows:
    """Drop any lines of caption above the table."""
    filled = [sum(map(bool, row)) for row in rows]
    if np.median(filled) > 1:
        return rows[next(i for i, count in enumerate(filled) if count > 1) :]
    # A table of one column looks like its caption, so it starts at the last known column heading.
    top = rows[: min(_MAX_TITLE_LINES, len(rows) // 2)]
    header_row = max((i for i, row in enumerate(top) if has_title(row)), default=0)
    return rows[header_row:]


def _is_header(rows: Rows, n_nodes: int) -> bool:
    """Whether the first row holds the titles of the columns.

    The row's cells decide. It is not enough that the table has one line more than the data have
    nodes, since that line may be a node too many. Nor does an equal count rule out a header, since
    the table may lack a node.
    """
    first, body = rows[0], rows[1:]
    columns = list(zip(*body, strict=False))
    for cell, below in zip(first, columns, strict=False):
        filled = [value for value in below if not is_blank_label(value)]
        is_title = not is_blank_label(cell) or (cell == "" and below is columns[0])
        if filled and all_numbers(filled) and not is_number(cell) and is_title:
            return True
    if _counts_columns(first) and first != ["V1"]:  # By itself, V1 is a region.
        return first != ["0"] or not all(cell.isdecimal() for cell in columns[0])
    if any(map(is_number, first)):
        return False
    if first == ["x"] and body and len(body[0][0]) > 1:  # R titles a vector "x".
        return True
    only_in_first = [cell for cell, below in zip(first, columns, strict=False) if cell not in below]
    if has_title(only_in_first) or len(body) != n_nodes:
        return has_title(only_in_first)
    # The table has one line more than there are nodes. The first line is then a header if one of
    # its cells never occurs below, in a column whose values otherwise recur, as networks do.
    recurring = (j for j, below in enumerate(columns) if 2 * len(set(below)) <= len(below))
    return len(first) > 1 and any(first[j] in only_in_first for j in recurring)
