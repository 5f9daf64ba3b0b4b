"""Read a cell as a number, with either decimal mark, and never guess where that is ambiguous."""

import math
import re
from collections.abc import Iterable
from typing import Any

from pcovr_gpu.io.options import Preferred

_BLANK_LABELS = {"", "na", "n/a", "nan", "#n/a", "<na>", "null", "."}
_BLANK_NUMBERS = _BLANK_LABELS | {"none", "n.a.", "-", "--", "?", "#null!", "missing", "-nan"}
_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "+inf": math.inf, "-inf": -math.inf}

_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)  # 1,234: a fraction, or a thousand
_LETTERLESS = re.compile(r"(?m)^[^A-DF-Za-df-z\n]*$")
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}([., '\u00a0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII
)


class AmbiguousNumberError(ValueError):
    pass


def is_blank_label(text: str) -> bool:
    return text.casefold() in _BLANK_LABELS


def is_number(cell: Any) -> bool:
    """Whether `cell` is written in digits, with any decimal mark."""
    if not isinstance(cell, str):
        return True
    cell = cell.strip().replace("\u2212", "-")
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def has_no_number(cells: Iterable[Any]) -> bool:
    """A quick test that is sure only when it holds: every cell has a letter that no number has."""
    try:
        return not _LETTERLESS.search("\n".join(cells))
    except TypeError:  # a worksheet's numbers are not text
        return False


def is_value(cell: Any) -> bool:
    """Whether `cell` can stand in a column of numbers."""
    return is_number(cell) or cell.casefold() in _BLANK_NUMBERS or cell.casefold() in _WORDS


def to_number(cell: Any, decimal: str | None) -> float:
    """The value, or NaN for a missing one. `decimal` is None if the file does not settle it."""
    if not isinstance(cell, str):
        return float(cell)
    text = cell.replace("\u2212", "-").casefold()
    if text in _BLANK_NUMBERS:
        return math.nan
    if text in _WORDS:
        return _WORDS[text]
    if either := _EITHER.fullmatch(text):
        if decimal is None:
            raise AmbiguousNumberError
        return float(text.replace(either[1], "." if either[1] == decimal else ""))
    if _PLAIN.fullmatch(text):
        return float(text.replace(",", "."))
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    raise ValueError(cell)


def find_decimal(rows: Iterable[list[Any]], delimiter: str, given: str | None = None) -> str | None:
    """The decimal mark that is `given`, or that the cells show.

    It is None if "1,234" or "1.234" could be either.
    """
    if given is not None and not isinstance(given, Preferred):
        return given
    texts = [[cell for cell in row if isinstance(cell, str)] for row in rows]
    if given != "," and delimiter != ";" and not any("," in "".join(row) for row in texts):
        return "."
    certain, doubtful = set(), set()
    for cell in {cell for row in texts for cell in row}:
        if either := _EITHER.fullmatch(cell):
            doubtful.add(either[1])
        elif _PLAIN.fullmatch(cell):
            certain |= set(cell) & set(".,")
        elif (grouped := _GROUPED.fullmatch(cell)) and grouped[2]:
            certain.add(grouped[2])
    if len(certain) == 1:
        return certain.pop()
    if "." in certain and delimiter == ",":
        return "."
    if given is not None:
        return str(given)
    usual = "," if delimiter == ";" else "."
    return usual if not certain and doubtful <= {usual} else None
