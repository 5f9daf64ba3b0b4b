"""Lists as users type them in one piece of text: ``age,iq``, or ``"Weight, kg",iq``."""

import csv
import io
from collections.abc import Iterable


def split_list(texts: str | Iterable[str] | None) -> list[str]:
    """The items of one list or of several, which commas or line breaks separate.

    An item that has a comma of its own stands in double quotes.

    >>> split_list(['age, iq', '"Weight, kg"'])
    ['age', 'iq', 'Weight, kg']
    """
    items: list[str] = []
    for text in [texts] if isinstance(texts, str) else texts or ():
        try:
            rows = list(csv.reader(io.StringIO(text, newline=""), skipinitialspace=True))
        except csv.Error:
            raise ValueError(f"The name that starts {text[:40]!r} is far too long.") from None
        items += [item.strip() for row in rows for item in row if item.strip()]
    return items


def quoted_item(item: str, signs: str = ",") -> str:
    """`item` in double quotes if it holds one of these `signs`, which would otherwise split it."""
    if any(sign in item for sign in signs):
        return '"' + item.replace('"', '""') + '"'
    return item


def split_pair(text: str) -> tuple[str, str] | None:
    """The two sides of ``NAME=VALUE``, or None. A name that holds ``=`` stands in double quotes.

    >>> split_pair("visit=a=b"), split_pair('"1=yes"=1')
    (('visit', 'a=b'), ('1=yes', '1'))
    """
    if text.startswith('"') and "=" in (name := text[1:].rpartition('"=')[0]):
        return name.replace('""', '"'), text[len(name) + 3 :]
    name, sign, value = text.partition("=")
    return (name, value) if sign else None
