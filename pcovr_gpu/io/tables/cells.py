"""Read a cell as a number, with either decimal mark, and never guess where that is ambiguous."""

import math
import re
from collections.abc import Iterable
from typing import Any

from pcovr_gpu.io.options import Preferred

# These cells, in lower case, are missing values in any column.
_BLANK_LABELS = {"", "na", "n/a", "nan", "#n/a", "<na>", "null", "."}
# The further words mean missing only in a column of numbers, because "none" can be a category.
_BLANK_NUMBERS = _BLANK_LABELS | {"none", "n.a.", "-", "--", "?", "#null!", "missing", "-nan"}
_WORD_VALUES = {"true": 1.0, "false": 0.0, "inf": math.inf, "+inf": math.inf, "-inf": -math.inf}

# A number with either decimal mark, and without separators of thousands.
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
# A number such as 1,234, whose mark could be a decimal one or could separate thousands.
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
# A line with no letter other than the E of an exponent.
_LETTERLESS = re.compile(r"(?m)^[^A-DF-Za-df-z\n]*$")
# A number such as 1,234,567.8. The first group is the separator, and the second the decimal mark.
_GROUPED_NUMBER = re.compile(
    r"[-+]?[1-9]\d{0,2}([., '\u00a0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII
)


class AmbiguousNumberError(ValueError):
    """A cell such as 1,234 is in a file that does not show which decimal mark it uses."""


def is_blank_label(text: str) -> bool:
    """Whether a cell is empty or holds a usual mark of a missing value, such as NA."""
    return text.casefold() in _BLANK_LABELS


def is_number(cell: Any) -> bool:
    """Whether `cell` is written in digits, with any decimal mark."""
    if not isinstance(cell, str):
        return True
    cell = cell.strip().replace("\u2212", "-")
    return bool(_PLAIN_NUMBER.fullmatch(cell) or _GROUPED_NUMBER.fullmatch(cell))


def has_no_number(cells: Iterable[Any]) -> bool:
    """Quickly test whether every cell has a letter that no number has.

    True means that none of the cells is a number. False proves nothing.
    """
    try:
        return not _LETTERLESS.search("\n".join(cells))
    except TypeError:  # The numbers of a worksheet are not strings.
        return False


def is_value(cell: Any) -> bool:
    """Whether `cell` can stand in a column of numbers."""
    return is_number(cell) or cell.casefold() in _BLANK_NUMBERS or cell.casefold() in _WORD_VALUES


def to_number(cell: Any, decimal: str | None) -> float:
    """Convert a cell to a float, with NaN for a missing value, or raise ValueError.

    `decimal` is the file's decimal mark, or None if the file does not settle it.
    """
    if not isinstance(cell, str):
        return float(cell)
    text = cell.replace("\u2212", "-").casefold()
    if text in _BLANK_NUMBERS:
        return math.nan
    if text in _WORD_VALUES:
        return _WORD_VALUES[text]
    if ambiguous := _AMBIGUOUS_NUMBER.fullmatch(text):
        if decimal is None:
            raise AmbiguousNumberError
        return float(text.replace(ambiguous[1], "." if ambiguous[1] == decimal else ""))
    if _PLAIN_NUMBER.fullmatch(text):
        return float(text.replace(",", "."))
    if grouped := _GROUPED_NUMBER.fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    raise ValueError(cell)


def find_decimal(
    rows: Iterable[list[Any]], delimiter: str, requested: str | None = None
) -> str | None:
    """Work out a file's decimal mark from its cells, unless the user has `requested` one.

    A `Preferred` mark, which a stored model remembers from its training files, is used only if the
    cells do not settle the matter. Returns None if "1,234" or "1.234" could be read in either way.
    """
    if requested is not None and not isinstance(requested, Preferred):
        return requested
    texts = [[cell for cell in row if isinstance(cell, str)] for row in rows]
    if requested != "," and delimiter != ";" and not any("," in "".join(row) for row in texts):
        return "."
    certain_marks, doubtful_marks = set(), set()
    for cell in {cell for row in texts for cell in row}:
        if ambiguous := _AMBIGUOUS_NUMBER.fullmatch(cell):
            doubtful_marks.add(ambiguous[1])
        elif _PLAIN_NUMBER.fullmatch(cell):
            certain_marks |= set(cell) & set(".,")
        elif (grouped := _GROUPED_NUMBER.fullmatch(cell)) and grouped[2]:
            certain_marks.add(grouped[2])
    if len(certain_marks) == 1:
        return certain_marks.pop()
    if "." in certain_marks and delimiter == ",":
        return "."
    if requested is not None:
        return str(requested)
    usual_mark = "," if delimiter == ";" else "."
    return usual_mark if not certain_marks and doubtful_marks <= {usual_mark} else None
