"""Match two lists of names, however each spells them."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np

# The spellings of the two hemispheres.
_HEMISPHERES = {"l": "l", "lh": "l", "left": "l", "r": "r", "rh": "r", "right": "r"}
# R puts an X before a column name that starts with a digit.
R_PREFIX = re.compile(r"^X(?=\d)")


def match_names(given: Sequence[str], known: Sequence[str]) -> np.ndarray:
    """Find the position in `known` of each name in `given`, or -1 if it has no match.

    Case, punctuation, leading zeros and the spelling of a hemisphere do not count, unless only they
    tell two names apart. A repeated name matches only where both lists have the same order.

    >>> match_names(["Left-Insula", "pre.r", "Cuneus"], ["PreR", "Insula_L"]).tolist()
    [1, 0, -1]
    """
    if list(given) == list(known):
        return np.arange(len(given))
    places = np.full(len(given), -1)
    # The strictest comparison comes first. Each later one sees only the names still unmatched.
    spellings: list[Callable[[str], str]] = [str, _plain_spelling, loosest_spelling]
    for spell in spellings:
        unmatched_known = sorted(set(range(len(known))) - set(places.tolist()))
        unmatched_given = np.flatnonzero(places < 0).tolist()
        known_positions = _positions_of_unique({j: spell(known[j]) for j in unmatched_known})
        given_positions = _positions_of_unique({i: spell(given[i]) for i in unmatched_given})
        for spelling, i in given_positions.items():
            places[i] = known_positions.get(spelling, -1)
    if len(given) == len(known) and np.all((places < 0) | (places == np.arange(len(given)))):
        # The lists are in the same order, so a repeated name can match by its position.
        for i in np.flatnonzero(places < 0).tolist():
            if _plain_spelling(given[i]) == _plain_spelling(known[i]):
                places[i] = i
    return places


def _positions_of_unique(spellings: dict[int, str]) -> dict[str, int]:
    """Invert a dict from positions to spellings, without those that are empty or repeated."""
    counts = Counter(spellings.values())
    return {text: position for position, text in spellings.items() if text and counts[text] == 1}


def _words(name: str) -> list[str]:
    """Split a name into its runs of digits and of letters, in lower case."""
    return re.findall(r"\d+|[^\W\d_]+", R_PREFIX.sub("", name).casefold())


def _join_words(words: Iterable[str]) -> str:
    """Join words into one text. Numbers lose leading zeros, and brackets tell 1, 2 from 12."""
    return "".join(f"({int(word)})" if word.isdecimal() else word for word in words)


def _plain_spelling(name: str) -> str:
    """Spell a name without its case, punctuation and leading zeros."""
    return _join_words(_words(name))


def loosest_spelling(name: str) -> str:
    """Spell a name as `_plain_spelling` does, and with any hemisphere last, as "l" or "r"."""
    # The sort is stable, so it moves the hemisphere to the end and keeps the other words' order.
    words = sorted(_words(name), key=lambda word: word in _HEMISPHERES)
    return _join_words(_HEMISPHERES.get(word, word) for word in words)


def side_of(name: str) -> str | None:
    """Return the hemisphere, "l" or "r", if the name has exactly one."""
    sides = {_HEMISPHERES[word] for word in _words(name) if word in _HEMISPHERES}
    return sides.pop() if len(sides) == 1 else None


def numbers_in(names: Sequence[str]) -> np.ndarray | None:
    """Return the numbers in names that only number their items, as 7, #7, V7 and ROI_007 do.

    The result is None unless all names have the same prefix and distinct numbers.
    """
    matches = [re.fullmatch(r"(\D*)(\d{1,15})(?:\.0)?", name) for name in names]
    parts = [match.groups() for match in matches if match]
    if len(parts) < len(names) or len({prefix for prefix, _ in parts}) != 1:
        return None
    numbers = np.array([int(digits) for _, digits in parts])
    return numbers if len(np.unique(numbers)) == len(numbers) else None
