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

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DELIMITERS = "\t;|,"  # In order of preference. The comma is last, as it may be a decimal mark.
_SAMPLE_LINES = 60  # The delimiter is judged from this many lines.
_MIN_AGREEMENT = 0.5  # A delimiter must give this share of the lines the same number of cells.
_GZIP_CHUNK_BYTES = 2**26  # The size limit is checked after each such piece is unpacked.
# Bytes of memory for each byte of a file that is held as text, as lines and as numbers.
MEMORY_PER_PLAIN_BYTE = 6
# Bytes of memory for each byte of a file, once every cell is a Python string.
_MEMORY_PER_SPLIT_BYTE = 12


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows of a file that hold anything, each with its line number."""

    rows: list[list[Any]]
    lines: list[int]
    delimiter: str = ""
    empty_lines: tuple[int, ...] = ()  # The lines that hold delimiters and nothing else.


def read_grid(path: Path, encoding: str | None = None) -> Grid:
    """Read a delimited text file into rows of cells."""
    return split_cells(path, decode(path, encoding))


def split_cells(path: Path, text: str) -> Grid:
    """Split text into rows of stripped cells, with the delimiter that it declares or shows."""
    require_memory(path, len(text) * _MEMORY_PER_SPLIT_BYTE)
    text = _without_comments(text)
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)  # Excel writes such a line.
    if declared:
        text = text[declared.end() - 1 :]
    delimiter = declared[1] if declared else _find_delimiter(text)
    rows, lines, empty_lines = [], [], []
    reader = _csv_reader(text, delimiter)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                rows.append(cells)
                lines.append(reader.line_num)
            elif len(cells) > 1:
                empty_lines.append(reader.line_num)
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {reader.line_num}: {error}. Look for a stray quote."
        ) from error
    return Grid(rows, lines, delimiter, tuple(empty_lines))


def _without_comments(text: str) -> str:
    """Blank the lines at the top that start with #, but for a last one that names the columns."""
    if not (top := re.match(r"(?:#.*\n)+", text)):
        return text
    comments, rest = top[0].splitlines(), text[top.end() :]
    delimiter = _find_delimiter(rest)
    first_line = next((line for line in rest.split("\n", _SAMPLE_LINES) if line.strip()), "")
    names: list[str] = next(_csv_reader(comments[-1], delimiter))
    cells: list[str] = next(_csv_reader(first_line, delimiter), [])
    is_remark = re.match(r"#\s*\w+: ", comments[-1])  # MRtrix writes "# command_history: ...".
    n_names = len(names) - 1 if names[0] == "#" else len(names)
    is_header = len(cells) in (len(names), n_names) and not is_remark
    if is_header and any(map(is_number, cells)):
        return "\n" * (len(comments) - 1) + f"{comments[-1]}\n{rest}"
    return "\n" * len(comments) + rest if rest.strip() else text


def decode(path: Path, encoding: str | None = None) -> str:
    """Read a file, which may be gzipped, as text with plain line ends.

    A byte order mark overrides `encoding`. A `Preferred` encoding, which a stored model remembers
    from its training files, is used only if the file is not UTF-8. If no encoding is given, a file
    that is not UTF-8 is read as Windows-1252, with a warning.
    """
    refuse_unusable(path)
    raw = _read_bytes(path)
    detected = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    may_guess = encoding is None or isinstance(encoding, Preferred)
    if detected is None and may_guess and raw[:200].count(0) > len(raw[:200]) / 4:
        # In UTF-16 without a mark, every second byte of Latin text is zero.
        detected = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    if isinstance(encoding, Preferred) and _is_utf8(raw):
        encoding = None
    try:
        text = raw.decode(detected or encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"encoding={encoding!r} is not a known encoding.") from error
    except UnicodeDecodeError as error:
        if detected or encoding:
            raise ValueError(
                f"{path} is not text in the encoding {detected or encoding}."
            ) from error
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
    text = text.rstrip("\x1a")  # DOS programs end a file with this character.
    if text.isascii():
        return text
    # Invisible characters and two codings of one accent would make equal names differ.
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text))


def _is_utf8(raw: bytes) -> bool:
    """Whether bytes are valid UTF-8 without NUL, which other text hardly ever is by chance."""
    try:
        return "\0" not in raw.decode("utf-8")
    except UnicodeDecodeError:
        return False


def _read_bytes(path: Path) -> bytes:
    """Read a whole file, unpacking it if it is gzipped, and refuse it if it is too large."""
    with reading(path, "a text file"):
        is_gzipped = path.suffix.lower() == ".gz"
        chunks: list[bytes] = []
        size = 0 if is_gzipped else path.stat().st_size
        with gzip.open(path) if is_gzipped else path.open("rb") as file:
            while True:
                require_small_text(path, size, MEMORY_PER_PLAIN_BYTE)
                if not (chunk := file.read(_GZIP_CHUNK_BYTES if is_gzipped else -1)):
                    return b"".join(chunks)
                chunks.append(chunk)
                if is_gzipped:
                    size += len(chunk)


def _csv_reader(text: str, delimiter: str) -> Any:
    """Make a `csv.reader` of the text. A delimiter of " " stands for any run of spaces and tabs."""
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
    last_words = lines[-1].split()
    if best == "," and len(last_words) > 1 and all(map(is_number, last_words)):
        return " "  # The commas are decimal marks.
    if agreement[best] >= _MIN_AGREEMENT:
        # Decimal commas can line up as well as the delimiter beside them does.
        return next(d for d in _DELIMITERS if agreement[d] >= 0.8 * agreement[best])
    if _agreement(lines, " ") >= _MIN_AGREEMENT and any(map(is_number, last_words)):
        return " "
    return best


def _is_one_column(lines: list[str]) -> bool:
    """Whether the lines are a name above single numbers, whose commas must be decimal marks."""
    named = not is_number(lines[0]) and not any(d in lines[0] for d in _DELIMITERS)
    are_numbers = (re.fullmatch(r"[^\t;|,]*|\s*[-+]?\d+,\d+\s*", line) for line in lines)
    return named and len(lines) > 1 and all(are_numbers) and any("," in line for line in lines)


def _agreement(lines: list[str], delimiter: str) -> float:
    """Return the largest share of lines that a delimiter splits into equally many cells.

    Lines that it does not split at all never count as agreeing.
    """
    try:
        widths = Counter(len(row) for row in _csv_reader("\n".join(lines), delimiter))
    except csv.Error:
        return 0.0
    return max((count for width, count in widths.items() if width > 1), default=0) / widths.total()
