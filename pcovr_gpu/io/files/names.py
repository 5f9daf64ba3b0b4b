"""Recognise the names that people give to IDs and row numbers."""

import re

_ID_NAME = re.compile(
    r"(src)?(sub|subj|subject|participant|patient|respondent|response|record|case|person|file|scan|study)"
    r"(id|no|nr|num|number|code|key|name)s?|ids?|[ep]id|ppn(r)?|sub|subjs?|subjects?|participants?|respondent"
)


_INDEX_NAME = re.compile(r"|unnamed\d+|index|row|rownames?|rowid|level0")


def _letters_and_digits(name: str) -> str:
    """Reduce a name to its letters and digits, in lower case."""
    return re.sub(r"[\W_]+", "", name.casefold())


def is_id_name(name: str) -> bool:
    """Whether a column's name is a usual one for subjects' IDs, such as "participant_id"."""
    return bool(_ID_NAME.fullmatch(_letters_and_digits(name)))


def is_index_name(name: str) -> bool:
    """Whether a column's name is one that programs give to row numbers, or is empty."""
    return bool(_INDEX_NAME.fullmatch(_letters_and_digits(name)))
