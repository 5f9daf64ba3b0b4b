"""Every way in which two lists of IDs could be the same subjects, however each spells them."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

Key = tuple[str, ...]
Labels = Sequence[str | None]

EXACT, RESPELLED, PART = 3, 2, 1

_PREFIXES = {"sub", "subj", "subject", "participant"}


@dataclass(frozen=True)
class Matching:
    """`pairs` maps a position among our labels to one among theirs."""

    pairs: dict[int, int]
    closeness: int
    our_repeats: tuple[list[int], ...] = ()  # positions that stand for one subject
    their_repeats: tuple[list[int], ...] = ()

    @cached_property
    def n_subjects(self) -> int:
        return len(set(self.pairs.values()))

    def conflict(self, other: "Matching") -> int | None:
        """One of our positions that `other` pairs differently, or whose partner it gives away."""
        taken = set(other.pairs.values())
        for i, j in self.pairs.items():
            if other.pairs.get(i, j) != j or (
                i not in other.pairs and j in taken and not self.our_repeats
            ):
                return i
        return None


def matchings(ours: Labels, theirs: Labels) -> list[Matching]:
    """Those that pair anyone: of whole IDs, and of one side's IDs with a part of the other's.

    Never parts against parts: "patient_01" is not "control_01".
    """
    exact = _match(list(ours), list(theirs), EXACT)
    if exact.n_subjects == min(len(ours), len(theirs)):
        return [exact]
    own, their = ([tokens(label or "") for label in side] for side in (ours, theirs))
    found = [exact, *_respelled(own, their, RESPELLED)]
    if max(each.n_subjects for each in found) < min(len(ours), len(theirs)):
        found += [m for part in _parts(own) for m in _respelled(part, their, PART)]
        found += [m for part in _parts(their) for m in _respelled(own, part, PART)]
    return [each for each in found if each.pairs]


def tokens(label: str) -> Key:
    """Letter case, punctuation and a leading "sub" do not tell subjects apart.

    >>> tokens("sub-Pitt_0050003"), tokens("7.0")
    (('pitt', '0050003'), ('7',))
    """
    label = re.sub(r"^(\d+)[.,]0$", r"\1", label.strip())
    found = re.findall(r"\d+|[^\W\d_]+", label.casefold())
    return tuple(found[1:] if len(found) > 1 and found[0] in _PREFIXES else found)


def same_subjects(labels: Labels) -> list[list[int]]:
    """The positions of each subject, in order. A row without an ID is a subject of its own."""
    places = defaultdict(list)
    for i, label in enumerate(labels):
        places[_without_zeros(tokens(label or "")) or i].append(i)
    return list(places.values())


def _without_zeros(key: Key) -> Key:
    return tuple(token.lstrip("0") or "0" for token in key)


def _joined(key: Key) -> Key:
    """BIDS allows no punctuation in a label, so NDAR_INV1 becomes NDARINV1, and 10-001 10001."""
    return ("".join(key),) if key else ()


def _respelled(own: list[Key], their: list[Key], closeness: int) -> list[Matching]:
    found = _match(list(map(_without_zeros, own)), list(map(_without_zeros, their)), closeness)
    joined = _match(list(map(_joined, own)), list(map(_joined, their)), closeness)
    adds_nothing = joined.pairs.items() <= found.pairs.items() and not found.their_repeats
    return [found] if adds_nothing else [found, joined]


def _match(own: list[Any], their: list[Any], closeness: int) -> Matching:
    own_places, their_places = _places(own), _places(their)
    shared = [
        (places, their_places[key]) for key, places in own_places.items() if key in their_places
    ]
    pairs = {i: theirs[0] for ours, theirs in shared for i in ours}
    repeats = (tuple(pair[side] for pair in shared if len(pair[side]) > 1) for side in (0, 1))
    return Matching(pairs, closeness, *repeats)


def _places(keys: list[Any]) -> dict[Key, list[int]]:
    places = defaultdict(list)
    for i, key in enumerate(keys):
        if key:
            places[key].append(i)
    return places


def _parts(keys: list[Key]) -> Iterator[list[Key]]:
    """Ways to cut an ID out of longer labels. Each is applied to all of them alike."""
    longest = max(map(len, keys), default=0)
    if longest < 2:
        return
    numbers = [[token for token in key if token.isdigit()] for key in keys]
    yield [(max(found, key=len),) if found else () for found in numbers]
    # Drop what most labels share at either end, a token at a time. A stray file shares neither.
    head, tail = _common_start(keys), _common_start([key[::-1] for key in keys])[::-1]
    for front, back in itertools.product(range(len(head) + 1), range(len(tail) + 1)):
        ends = head[:front], tail[len(tail) - back :]
        yield [
            key[front : len(key) - back] if (key[:front], key[len(key) - back :]) == ends else ()
            for key in keys
        ]
    for length in range(1, longest):  # a folder named for the subject, with any files in it
        yield [key[:length] for key in keys]
    for k in range(max(map(len, numbers))):
        yield [tuple(found[k : k + 1]) for found in numbers]


def _common_start(keys: list[Key]) -> Key:
    start: Key = ()
    filled = sum(map(bool, keys))
    while longer := Counter(key[: len(start) + 1] for key in keys if len(key) > len(start) + 1):
        candidate, count = longer.most_common(1)[0]
        if 2 * count <= filled:
            break
        start = candidate
    return start
