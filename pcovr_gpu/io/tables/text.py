"""Decode a text file and split it into cells, however it was saved."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.files import reading, refuse_unusable, require_memory, require_small_text
from pcovr_gpu.io.options import Preferred
from pcovr_gpu.io.tables.cells import is_number

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DELIMITERS = "\t;|,"
_SAMPLE_LINES = 60
MEMORY_PER_PLAIN_BYTE = 6  # as text, in lines, and as numbers
_MEMORY_PER_BYTE = 12  # once every cell is a Python string


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows of a file that hold anything, each with its line number."""

    rows: list[list[Any]]
    lines: list[int]
    delimiter: str = ""
    empty_lines: tuple[int, ...] = ()  # that hold delimiters and nothing else


def read_grid(path: Path, encoding: str | None = None) -> Grid:
    return split_cells(path, decode(path, encoding))


def split_cells(path: Path, text: str) -> Grid:
    require_memory(path, len(text) * _MEMORY_PER_BYTE)
    text = _without_comments(text)
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)  # Excel's hint
    if declared:
        text = text[declared.end() - 1 :]
    delimiter = declared[1] if declared else _find_delimiter(text)
    rows, lines, empty = [], [], []
    reader = _reader(text, delimiter)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                rows.append(cells)
                lines.append(reader.line_num)
            elif len(cells) > 1:
                empty.append(reader.line_num)
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {reader.line_num}: {error}. Look for a stray quote."
        ) from error
    return Grid(rows, lines, delimiter, tuple(empty))


def _without_comments(text: str) -> str:
    """Blank the lines at the top that start with #, but for a last one that names the columns."""
    if not (top := re.match(r"(?:#.*\n)+", text)):
        return text
    comments, rest = top[0].splitlines(), text[top.end() :]
    delimiter = _find_delimiter(rest)
    first = next((line for line in rest.split("\n", _SAMPLE_LINES) if line.strip()), "")
    names: list[str] = next(_reader(comments[-1], delimiter))
    cells: list[str] = next(_reader(first, delimiter), [])
    is_remark = re.match(r"#\s*\w+: ", comments[-1])  # as MRtrix's command history is
    is_header = len(cells) in (len(names), len(names) - (names[0] == "#")) and not is_remark
    if is_header and any(map(is_number, cells)):
        return "\n" * (len(comments) - 1) + f"{comments[-1]}\n{rest}"
    return "\n" * len(comments) + rest if rest.strip() else text


def decode(path: Path, encoding: str | None = None) -> str:
    refuse_unusable(path)
    raw = _read_bytes(path)
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    may_guess = encoding is None or isinstance(encoding, Preferred)
    if marked is None and may_guess and raw[:200].count(0) > len(raw[:200]) / 4:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    if isinstance(encoding, Preferred) and _is_utf8(raw):
        encoding = None
    try:
        text = raw.decode(marked or encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"encoding={encoding!r} is not a known encoding.") from error
    except UnicodeDecodeError as error:
        if marked or encoding:
            raise ValueError(f"{path} is not text in the encoding {marked or encoding}.") from error
        text = raw.decode("cp1252", errors="replace")
        warn_user(
            f"{path} is not UTF-8, and was read as Windows-1252. Numbers are unaffected; if names "
            "look wrong, give the encoding (--encoding)."
        )
    if "\0" in text:
        raise ValueError(
            f"{path} holds NUL bytes: it is damaged, or is not text and needs its format's suffix."
        )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\x1a")
    return (
        text if text.isascii() else unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text))
    )


def _is_utf8(raw: bytes) -> bool:
    """Text in another encoding is hardly ever valid UTF-8 by chance, unless it has NUL bytes."""
    try:
        return "\0" not in raw.decode("utf-8")
    except UnicodeDecodeError:
        return False


def _read_bytes(path: Path) -> bytes:
    with reading(path, "a text file"):
        packed = path.suffix.lower() == ".gz"
        chunks: list[bytes] = []
        size = 0 if packed else path.stat().st_size
        with gzip.open(path) if packed else path.open("rb") as file:
            while True:
                require_small_text(path, size, MEMORY_PER_PLAIN_BYTE)
                if not (chunk := file.read(2**26 if packed else -1)):
                    return b"".join(chunks)
                chunks.append(chunk)
                size += packed * len(chunk)


def _reader(text: str, delimiter: str) -> Any:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _find_delimiter(text: str) -> str:
    """The delimiter that gives the most lines the same number of cells."""
    lines = [line for line in text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES] if line.strip()]
    if not lines:
        return ","
    if _is_one_column(lines):
        return "\t"
    agreement = {delimiter: _agreement(lines, delimiter) for delimiter in _DELIMITERS}
    best = max(agreement, key=lambda delimiter: agreement[delimiter])
    last = lines[-1].split()
    if best == "," and len(last) > 1 and all(map(is_number, last)):
        return " "  # the commas are decimal ones
    if agreement[best] >= 0.5:
        # Decimal commas can line up as well as the delimiter beside them does.
        return next(d for d in _DELIMITERS if agreement[d] >= 0.8 * agreement[best])
    return " " if _agreement(lines, " ") >= 0.5 and any(map(is_number, last)) else best


def _is_one_column(lines: list[str]) -> bool:
    """A name above single numbers, whose commas can then only be decimal ones."""
    named = not is_number(lines[0]) and not any(d in lines[0] for d in _DELIMITERS)
    are_numbers = (re.fullmatch(r"[^\t;|,]*|\s*[-+]?\d+,\d+\s*", line) for line in lines)
    return named and len(lines) > 1 and all(are_numbers) and any("," in line for line in lines)


def _agreement(lines: list[str], delimiter: str) -> float:
    try:
        widths = Counter(len(row) for row in _reader("\n".join(lines), delimiter))
    except csv.Error:
        return 0.0
    return max((count for width, count in widths.items() if width > 1), default=0) / widths.total()
