"""Lists as users type them in one piece of text: ``age,iq``, or ``"Weight, kg",iq``."""

import csv
import io
from collections.abc import Iterable


def split_list(texts: str | Iterable[str] | None) -> list[str]:
    """Split one text, or several, into the items that commas or line breaks separate.

    An item that has a comma of its own stands in double quotes.

    >>> split_list(['age, iq', '"Weight, kg"'])
    ['age', 'iq', 'Weight, kg']
    """
    if isinstance(texts, str):
        texts = [texts]
    items: list[str] = []
    for text in texts or ():
        try:
            rows = list(csv.reader(io.StringIO(text, newline=""), skipinitialspace=True))
        except csv.Error:  # The reader limits the length of an item.
            raise ValueError(f"The name that starts {text[:40]!r} is far too long.") from None
        items += [item.strip() for row in rows for item in row if item.strip()]
    return items


def quoted_item(item: str, separators: str = ",") -> str:
    """Put `item` in double quotes if it holds any of the characters in `separators`."""
    if any(separator in item for separator in separators):
        return '"' + item.replace('"', '""') + '"'
    return item


def split_pair(text: str) -> tuple[str, str] | None:
    """Split ``NAME=VALUE`` into its two sides, or return None if there is no ``=``.

    A name that holds ``=`` stands in double quotes.

    >>> split_pair("visit=a=b"), split_pair('"1=yes"=1')
    (('visit', 'a=b'), ('1=yes', '1'))
    """
    if text.startswith('"'):
        quoted_name, _, value = text[1:].rpartition('"=')
        if "=" in quoted_name:
            return quoted_name.replace('""', '"'), value
    name, equals_sign, value = text.partition("=")
    return (name, value) if equals_sign else None
