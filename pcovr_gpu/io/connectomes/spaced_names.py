"""Keep nodes' names whole in a subject's text file whose columns are separated by spaces.

Such a file may have names like ``Left Frontal Pole`` without quotes. Where its layout shows where
the names end, it is rewritten with tabs. Where it does not, the file is refused.
"""

import csv
import re
from pathlib import Path

from pcovr_gpu.io.tables import is_number

_MAX_NAME_WORDS = 24  # Only so many cells at the start of a line are searched for names.
_MIN_MATRIX_COLUMNS = 3  # With fewer numbers in a line, the file can only list edges.
# These words can stand among numbers, so they are no part of a name.
_VALUE_WORD = re.compile(r"(?i)[-+]?(nan|n/?a|inf|infinity|null|none|true|false|\.)")


def with_names_kept_whole(path: Path, text: str) -> str:
    """Return `text` with tabs between its cells if spaces would cut names, and else unchanged."""
    if _has_commas_only_in_quotes(text):
        quoted_rows = csv.reader(
            map(str.strip, text.split("\n")), delimiter=" ", skipinitialspace=True
        )
        return "\n".join("\t".join(row) for row in quoted_rows)
    if not _ends_with_spaced_numbers(text):
        return text
    lines = [line.rstrip() for line in text.split("\n") if line.strip()]
    comments = []
    while len(lines) > 1 and lines[0].startswith("#"):
        comments.append(lines.pop(0))
    if len(lines) < 3:
        return text
    n_values = min(_count_final_values(line) for line in lines[1:])
    if n_values < _MIN_MATRIX_COLUMNS:
        has_header = _count_final_values(lines[0]) == 0
    else:  # The last name of a header may end in a number.
        has_header = _count_final_values(lines[0]) < n_values - 1
    header = lines.pop(0) if has_header else None
    if n_values == 0 or any("\t" in line or '"' in line for line in lines):
        rows = None
    elif n_values < _MIN_MATRIX_COLUMNS:
        rows = _rows_of_edge_list(path, header, lines, n_values)
    elif header is None and comments and "\t" in comments[-1]:
        # NumPy's savetxt puts a header behind "#", and spaces between the numbers.
        names = comments[-1].lstrip("# ").split("\t")
        is_header = {len(line.split()) for line in lines} == {len(names)}
        rows = [names, *(line.split() for line in lines)] if is_header else None
    else:
        rows = _rows_of_matrix(path, header, lines, n_values)
    return text if rows is None else "".join("\t".join(row) + "\n" for row in rows)


def _has_commas_only_in_quotes(text: str) -> bool:
    """Whether the commas of names such as "Insula, left" might be taken for the delimiter."""
    if '" ' not in text or "," not in text or text.startswith("#"):
        return False
    return not re.search(r'[,;|\t"]', re.sub(r'"[^"\n\t]*"', "", text))


def _ends_with_spaced_numbers(text: str) -> bool:
    """Whether spaces, and no other delimiter, seem to separate the cells of the last line."""
    line = text.rstrip().rpartition("\n")[2]
    words = line.split()
    if len(words) < 2 or re.search(r'[\t;|"]', line) or words[-2].endswith(","):
        return False
    if "," in words[-1]:  # That may be a decimal comma, or the delimiter as in "Area 17,5".
        return _count_final_values(line) >= _MIN_MATRIX_COLUMNS
    return _is_value(words[-1])


def _is_value(word: str) -> bool:
    return is_number(word) or bool(_VALUE_WORD.fullmatch(word))


def _count_final_values(line: str) -> int:
    """Count the cells of a line that follow its last word of text."""
    words = line.split()
    for position in reversed(range(min(len(words), _MAX_NAME_WORDS))):
        if not _is_value(words[position]):
            return len(words) - position - 1
    if len(words) > _MAX_NAME_WORDS and not _is_value(words[-1]):
        return 0
    return len(words)


def _rows_of_matrix(
    path: Path, header: str | None, lines: list[str], n_values: int
) -> list[list[str]] | None:
    """Split a matrix or time series into cells. Return None if no name has a space."""
    words = [line.split() for line in lines]
    if _number_ends_every_name(words, n_values):
        n_values -= 1
    labels = [" ".join(row[:-n_values]) for row in words]
    has_labels = any(labels)
    if has_labels and not _are_names(labels):
        return None  # The table's reader points out the line with a stray or a missing cell.
    has_spaces = any(" " in label for label in labels)
    rows = [row[-n_values:] for row in words]
    if has_labels:
        rows = [[label, *row] for label, row in zip(labels, rows, strict=True)]
    if header is None:
        return rows if has_spaces else None
    header_cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^\s"]+', header)]
    if header_cells[0] == "#":
        header_cells.pop(0)
    if len(header_cells) <= len(rows[0]) and not has_spaces:
        return None
    # The column of labels, or of row numbers, may have no title.
    are_counted = [row[0] for row in rows[:2]] in (["0", "1"], ["1", "2"])
    min_names = len(rows[0]) - 1 if has_labels or are_counted else len(rows[0])
    for names in (
        header.split("\t"),
        _names_as_in_rows(header, labels),
        header_cells,
        re.split(r"\s{2,}", header.strip()),
        _cut_where_numbers_end(header, lines, n_values),
        _numbered_names(header),
        header.split(","),
    ):
        if min_names <= len(names) <= len(rows[0]):
            return [[""] * (len(rows[0]) - len(names)) + [name.strip() for name in names], *rows]
    raise _unclear_names_error(
        path, f"its first line has {len(header_cells)} words above {n_values} columns of numbers"
    )


def _number_ends_every_name(rows: list[list[str]], n_values: int) -> bool:
    """Whether only the whole number that follows tells the rows' names apart, as in "Area 17"."""
    names_without_number = {tuple(row[:-n_values]) for row in rows}
    names_with_number = {tuple(row[: len(row) - n_values + 1]) for row in rows}
    return (
        () not in names_without_number
        and all(row[-n_values].isdecimal() for row in rows)
        and 2 * len(names_without_number) <= len(names_with_number) == len(rows)
    )


def _are_names(labels: list[str]) -> bool:
    """Whether the `labels` that start the lines are names, and hold no values of the matrix.

    If one line lacks a cell, too few cells are taken for values, and every other line's label then
    ends in a value.
    """
    words = [label.split() for label in labels]
    if not all(row and not _is_value(row[0]) for row in words):
        return False
    if any(_is_value(word) and not word.isdecimal() for row in words for word in row):
        return False
    return sum(row[-1].isdecimal() for row in words) != len(labels) - 1


def _names_as_in_rows(header: str, labels: list[str]) -> list[str]:
    """Return the rows' `labels` if the header spells them out, as that of a matrix does."""
    return labels if any(labels) and " ".join(header.split()).endswith(" ".join(labels)) else []


def _numbered_names(header: str) -> list[str]:
    """Return the names in a header such as "Area 1 Area 2", where each ends in its only number."""
    names = re.findall(r"\D+ \d+", header)
    return names if "".join(names) == header else []


def _cut_where_numbers_end(header: str, lines: list[str], n_values: int) -> list[str]:
    """Cut a header whose names are aligned to the right with the numbers, as pandas prints them."""
    ends_of_lines = {
        tuple(word.end() for word in re.finditer(r"\S+", line))[-n_values:] for line in lines
    }
    ends = ends_of_lines.pop()
    if ends_of_lines or ends[-1] != len(header):
        return []
    if any(header[end : end + 1].strip() for end in ends):
        return []
    return [header[start:end] for start, end in zip((0, *ends), ends, strict=False)]


def _rows_of_edge_list(
    path: Path, header: str | None, lines: list[str], n_values: int
) -> list[list[str]] | None:
    """Split lines of two nodes and a weight into cells. Return None if no name has a space."""
    titles = [] if header is None else [header.split()]
    words = [line.split() for line in lines]
    max_words = max(map(len, words))
    are_all_named = not any(_is_value(row[0]) or row[0].startswith("#") for row in words)
    has_two_words = max_words - n_values <= 2
    if not are_all_named or has_two_words or (titles and max_words <= len(titles[0])):
        return None
    aligned = [re.split(r"\s{2,}", line.strip()) for line in lines]
    if all(len(row) == 3 for row in aligned):
        return [*titles, *aligned]
    # If all lines are equally long, every name has the same number of words.
    half = max_words // 2
    halved = [[" ".join(row[:half]), " ".join(row[half:-1]), row[-1]] for row in words]
    nodes_recur = {row[0] for row in halved} & {row[1] for row in halved}
    if nodes_recur and all(len(row) == 2 * half + 1 for row in words):
        return [*titles, *halved]
    longest = next(" ".join(row) for row in words if len(row) == max_words)
    raise _unclear_names_error(path, f"the line {longest!r} has more than two words of names")


def _unclear_names_error(path: Path, finding: str) -> ValueError:
    return ValueError(
        f"The columns of {path} are separated by spaces, and {finding}. If the nodes' names "
        "contain spaces, separate the columns with tabs or commas, or put each name in double "
        "quotes."
    )
