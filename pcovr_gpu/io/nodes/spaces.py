"""Split the lines of an atlas's file in which spaces may separate columns, or the words of a name.

Words that follow each other stay together unless something shows that they are columns, since a
name that is too long loses nothing and one that is cut short does.
"""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from pcovr_gpu.io.nodes.titles import FILLER_WORDS, NAME_WORDS, has_title, is_title, title_words
from pcovr_gpu.io.tables import is_number

Rows = list[list[str]]

# These title a column, and are seldom part of a region's name as "lobe" and "network" are.
_SURE_TITLES = {"name", "label", "index", "id", "roi", "node"}
# Before "name" or "label", one of these words belongs to the same title, as in "Region name".
_NAMED_THINGS = (NAME_WORDS - {"name"}) | {"area", "structure", "network"}
_ENDS_A_NAME = re.compile(
    r"(?i)gyrus|cortex|pole|lobe|lobule|nucleus|sulcus|area|network|[lr]h?|left|right"
)
# How the names of the usual functional networks start, and their abbreviations.
KNOWN_NETWORK = re.compile(
    r"(?i)vis|som|sensor|motor|dors\w*att|vent\w*att|att|sal|limbic|cont|fronto|default|aud|lang"
    r"|subcort|cingulo|exec|(dm|fp|sm|da|va|co|s|v)n$"
)
_NUMBER_IN_NAME = re.compile(r"\d{1,3}")  # A longer number is a label's code, such as AAL's 2001.
_LOOKS_LIKE_CODE = re.compile(r".*([_.\d]|[a-z][A-Z]).*")  # It matches PreCG.L, not Frontal.


def split_at_spaces(path: Path, lines: list[str]) -> Rows:
    """Return the cells of each line. Words in double quotes are always one cell."""
    rows = [[word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)] for line in lines]
    if len(rows) == 1:
        return rows
    are_keys = all(len(row) == 5 and all_numbers(row) for row in rows[1::2])
    if len(rows) % 2 == 0 and are_keys and not all_numbers(rows[0]):
        # Connectome Workbench puts each label's key and colour on the line below its name.
        return [[key[0], name] for name, key in zip(lines[::2], rows[1::2], strict=True)]
    if all('"' in line for line in lines[1:]) and len(set(map(len, rows[1:]))) == 1:
        return rows
    if _is_header(rows):
        return _split_below_header(path, lines, rows)
    if len(set(map(len, rows))) == 1 and _are_columns(rows):
        return rows
    aligned = _split_at_wide_gaps(lines)
    if aligned and not any(holds_several_columns(cell) for cell in aligned[-1]):
        return aligned
    return _with_one_name(rows)


def all_numbers(cells: Sequence[str]) -> bool:
    return all(map(is_number, cells))


def _count_first_numbers(cells: Sequence[str]) -> int:
    """Count the numbers that come before the first cell of text."""
    return next((j for j, cell in enumerate(cells) if not is_number(cell)), len(cells))


def holds_several_columns(cell: str) -> bool:
    """Whether spaces separate columns inside `cell`, as in "Insula -35 6" or "1 Insula"."""
    words = cell.split()
    return len(words) > 1 and (is_number(words[0]) or all_numbers(words[-2:]))


def _split_at_wide_gaps(lines: list[str]) -> Rows | None:
    """Split at tabs and runs of spaces, if all lines then have equally many cells, at least two."""
    rows = [[cell.strip('"') for cell in re.split(r"\s{2,}|\t", line)] for line in lines]
    return rows if len(set(map(len, rows))) == 1 and len(rows[0]) > 1 else None


def _is_header(rows: Rows) -> bool:
    """Whether the first line titles the columns.

    A name such as "Left Frontal Lobe" is no header, although "lobe" can be a title.
    """
    first, body = rows[0], rows[1:]
    if any(map(is_number, first)):
        return False
    if all(is_number(row[0]) for row in body):
        return True
    if all(_count_first_numbers(row[::-1]) >= 2 for row in body):
        return True
    words_below = {word for row in body for word in row}
    words_only_in_first = [word for word in first if word not in words_below]
    is_sure = any(
        is_title(word) and set(title_words(word)) & _SURE_TITLES for word in words_only_in_first
    )
    is_sure |= first[0] in words_only_in_first and first[0].casefold() in NAME_WORDS
    has_numbers_below = all(any(map(is_number, row)) for row in body)
    return (
        is_sure
        or (has_numbers_below and has_title(words_only_in_first))
        or (is_title(" ".join(first)) and first[0] != body[0][0])
    )


def _split_below_header(path: Path, lines: list[str], rows: Rows) -> Rows:
    """Split the lines into as many cells as the header has titles."""
    words, body = rows[0], rows[1:]
    titles = _with_titles_joined(words)
    is_regular = len(set(map(len, body))) == 1
    is_as_wide = is_regular and len(body[0]) == len(words)
    if is_as_wide and (titles == words or _has_word_in_each_column(words, body)):
        return rows
    if (aligned := _split_at_wide_gaps(lines)) and len(aligned[0]) >= len(titles):
        return aligned
    if is_regular and len(body[0]) == len(words) + 1 and _have_row_names(titles, body):
        return rows
    with_one_name = _with_one_name(body)
    if len(titles) == len(with_one_name[0]) and not _has_numbers_as_names(titles, with_one_name):
        return [titles, *with_one_name]
    with_runs_joined = [_with_words_joined(row) for row in body]
    for header, cells in itertools.product((titles, words), (with_one_name, with_runs_joined)):
        fits_header = {len(row) for row in cells} == {len(header)} and any(map(is_number, cells[0]))
        if fits_header and not _has_numbers_as_names(header, cells):
            return [header, *cells]
    if len(titles) < len(with_one_name[0]):
        return [titles, *with_one_name]
    longest = max(body, key=len)
    raise ValueError(
        f"The columns of {path} are separated by spaces, and its header has {len(titles)} titles, "
        f"but the line {' '.join(longest)!r} has {len(longest)} words. If names "
        "contain spaces, separate the columns with tabs or commas, or put each name in double "
        "quotes."
    )


def _with_titles_joined(words: list[str]) -> list[str]:
    """Join the words of a title such as "Region name", "Brain region" or "Name of region"."""
    titles = [words[0]]
    for before, word in itertools.pairwise(words):
        earlier, current = " ".join(title_words(before)), " ".join(title_words(word))
        is_name_of_thing = earlier in _NAMED_THINGS and current in ("name", "label")
        if is_name_of_thing or earlier in FILLER_WORDS or current == "of":
            titles[-1] += f" {word}"
        else:
            titles.append(word)
    return titles


def _has_word_in_each_column(header: list[str], body: Rows) -> bool:
    """Whether a header such as "label name", which may be one title or two, is two.

    It is two above "1 Insula" or "L_V1 Visual_1", and one above "Left Insula" or "Area 17".
    """
    texts = [column for column in zip(*body, strict=True) if not all_numbers(column)]
    if not texts:
        return True
    if title_words(header[0]) == ["network"] and len(texts) > 1:
        return len(set(texts[0])) < len(set(texts[1])) == len(body)
    if len(set(texts[0])) < len(body):
        return False
    return len(texts) == 1 or any(
        2 * sum(bool(_LOOKS_LIKE_CODE.fullmatch(word)) for word in column) > len(body)
        for column in texts
    )


def _has_numbers_as_names(titles: list[str], body: Rows) -> bool:
    """Whether row numbers have slipped under the title "name", and the names under the next."""
    return len(titles) > 1 and titles[0].casefold() == "name" and is_number(body[0][0])


def _have_row_names(titles: list[str], body: Rows) -> bool:
    """Whether the first word of each line is a row name, above which R writes no title."""
    first_words = [row[0] for row in body]
    if len(set(first_words)) < len(body):
        return False
    if all(word.isdecimal() for word in first_words):
        # In "index name" or "label region", the first title is that of the numbers.
        starts_with_names = bool(set(title_words(titles[0])) & NAME_WORDS)
        names_follow = any(set(title_words(title)) & NAME_WORDS for title in titles[1:])
        has_own_title = not starts_with_names or names_follow
        return len(titles) == len(body[0]) - 1 and not has_own_title
    are_codes = all(map(_LOOKS_LIKE_CODE.fullmatch, first_words)) and not all_numbers(first_words)
    return len(titles) > 1 and are_codes


def _with_words_joined(row: list[str]) -> list[str]:
    """Make one cell of each run of words, and one of each number."""
    cells: list[str] = []
    for are_numbers, run in itertools.groupby(row, is_number):
        words = list(run)
        cells += words if are_numbers else [" ".join(words)]
    return cells


def _with_one_name(rows: Rows) -> Rows:
    """Make one cell of all that lies between the numbers that start and end the lines."""
    n_before = min(map(_count_first_numbers, rows))
    n_after = min(_count_first_numbers(row[n_before + 1 :][::-1]) for row in rows)
    if n_before == 0 and n_after < 2:  # As in "Area 17", the number belongs to the name.
        return [[" ".join(row)] for row in rows]
    if _number_ends_every_name(rows, n_before, n_after):
        n_after -= 1
    return [
        [*row[:n_before], " ".join(row[n_before : len(row) - n_after]), *row[len(row) - n_after :]]
        for row in rows
    ]


def _number_ends_every_name(rows: Rows, n_before: int, n_after: int) -> bool:
    """Whether the first of the `n_after` numbers that end each line is part of its name.

    It is if the names are distinct only with that number, and if the numbers after it are none at
    all, the four of a colour, or three coordinates.
    """
    if n_after == 0 or not all(_NUMBER_IN_NAME.fullmatch(row[-n_after]) for row in rows):
        return False
    names_without_number = {tuple(row[n_before:-n_after]) for row in rows}
    names_with_number = {tuple(row[n_before : len(row) - n_after + 1]) for row in rows}
    are_coordinates = n_after == 4 and not all(c.isdecimal() for row in rows for c in row[-3:])
    is_rest_usual = n_after in (1, 5) or are_coordinates
    return is_rest_usual and len(names_without_number) < len(names_with_number) == len(rows)


def _are_columns(rows: Rows) -> bool:
    """Whether each word of a line is a cell, unlike those of "Frontal Pole" and "Area 17"."""
    texts = [cells for cells in zip(*rows, strict=True) if not all_numbers(cells[1:])]
    if len(texts) < 2:
        if not texts or len(set(texts[0])) == len(rows):
            return True
        n_before = _count_first_numbers(rows[-1])
        n_after = len(rows[0]) - n_before - 1
        return n_before > 0 and not _number_ends_every_name(rows, n_before, n_after)
    if len(texts) == len(rows[0]) or len(set(texts[0])) < len(rows):
        return False
    names, second_words = texts[:2]
    if all("_" in word for word in second_words):
        return True
    if 2 * len(set(second_words)) > len(rows) or any(map(_ENDS_A_NAME.fullmatch, second_words)):
        return False
    # The second words recur, so they may be networks. But the second word of a name such as
    # "Superior Frontal" recurs too, so names that look like codes, or a known network, must confirm
    # it.
    return any(map(_LOOKS_LIKE_CODE.fullmatch, names)) or any(
        map(KNOWN_NETWORK.match, second_words)
    )
