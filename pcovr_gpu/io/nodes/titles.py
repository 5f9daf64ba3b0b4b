"""Recognise the titles of the columns in an atlas's table."""

import re

# The words that title a column of the nodes' names, of their networks, and of anything else.
NAME_WORDS = {"name", "node", "label", "region", "roi", "parcel"}
NETWORK_WORDS = {"network", "net", "subnetwork", "system", "community", "module", "yeo", "rsn"}
_TITLE_WORDS = NAME_WORDS | NETWORK_WORDS | {"index", "id", "anatomy", "structure", "abbreviation"}
_TITLE_WORDS |= {"hemisphere", "hemi", "lobe", "colour", "color", "description", "area"}
# These words may be part of a title, as in "Brain region", but are no title by themselves.
FILLER_WORDS = {"brain", "atlas", "full", "long", "short", "of", "suggested", "functional"}


def title_words(title: str) -> list[str]:
    """Split a title into lower-case, singular words: "ROI Names" and "roiName" give roi, name."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold())
    return [word.removesuffix("s") if word[:-1] in _TITLE_WORDS else word for word in words]


def is_title(cell: str) -> bool:
    """Whether a cell has only words that title a column, unlike "Frontal Lobe" or "Area 17"."""
    words = set(title_words(cell))
    has_digit = re.search(r"\d", cell)
    return bool(words & _TITLE_WORDS) and words <= _TITLE_WORDS | FILLER_WORDS and not has_digit


def has_title(row: list[str]) -> bool:
    """Whether some cell of the row is a column's title, or three of them are x, y and z."""
    has_axes = {"x", "y", "z"} <= {cell.casefold() for cell in row}
    return has_axes or any(map(is_title, row))
