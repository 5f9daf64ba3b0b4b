"""Every way in which two lists of IDs could be the same subjects, however each spells them."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

Key = tuple[str, ...]  # An ID cut into runs of letters and runs of digits. See `tokens`.
Labels = Sequence[str | None]  # The ID of each row as it is written, or None if it has none.

# How closely two lists of IDs match, where higher is closer: letter for letter, apart from
# spelling (case, punctuation and leading zeros), or only in a part of one side's labels.
EXACT, RESPELLED, PART = 3, 2, 1

_PREFIXES = {"sub", "subj", "subject", "participant"}  # These are ignored at the start of an ID.


@dataclass(frozen=True)
class Matching:
    """One way in which two lists of IDs, called ours and theirs, refer to the same subjects."""

    pairs: dict[int, int]  # From a position among our labels to one among theirs.
    closeness: int  # EXACT, RESPELLED or PART.
    # For each matched subject who appears several times on a side, the positions on that side.
    our_repeats: tuple[list[int], ...] = ()
    their_repeats: tuple[list[int], ...] = ()

    @cached_property
    def n_subjects(self) -> int:
        return len(set(self.pairs.values()))

    def conflict(self, other: "Matching") -> int | None:
        """Find one of our positions on which two matchings disagree, or return None.

        They disagree if `other` gives the position another partner, or gives its partner to another
        position.
        """
        taken = set(other.pairs.values())
        for i, j in self.pairs.items():
            if other.pairs.get(i, j) != j or (
                i not in other.pairs and j in taken and not self.our_repeats
            ):
                return i
        return None


def matchings(ours: Labels, theirs: Labels) -> list[Matching]:
    """List the ways of matching two lists of IDs that pair at least one subject.

    Whole IDs are tried first, and then one side's IDs against a part of the other's. Parts are
    never matched with parts, because "patient_01" is not "control_01".
    """
    exact = _match(list(ours), list(theirs), EXACT)
    if exact.n_subjects == min(len(ours), len(theirs)):
        return [exact]
    our_keys, their_keys = ([tokens(label or "") for label in side] for side in (ours, theirs))
    results = [exact, *_respelled(our_keys, their_keys, RESPELLED)]
    if max(matching.n_subjects for matching in results) < min(len(ours), len(theirs)):
        results += [m for part in _parts(our_keys) for m in _respelled(part, their_keys, PART)]
        results += [m for part in _parts(their_keys) for m in _respelled(our_keys, part, PART)]
    return [matching for matching in results if matching.pairs]


def tokens(label: str) -> Key:
    """Cut an ID into its runs of letters and of digits.

    Letter case, punctuation and a leading "sub" are dropped: they do not tell subjects apart.

    >>> tokens("sub-Pitt_0050003"), tokens("7.0")
    (('pitt', '0050003'), ('7',))
    """
    label = re.sub(r"^(\d+)[.,]0$", r"\1", label.strip())
    runs = re.findall(r"\d+|[^\W\d_]+", label.casefold())
    return tuple(runs[1:] if len(runs) > 1 and runs[0] in _PREFIXES else runs)


def same_subjects(labels: Labels) -> list[list[int]]:
    """Group the positions of the labels by subject. A row without an ID is a subject of its own."""
    positions = defaultdict(list)
    for i, label in enumerate(labels):
        positions[without_zeros(tokens(label or "")) or i].append(i)
    return list(positions.values())


def without_zeros(key: Key) -> Key:
    """Strip the leading zeros of each token, so that 007 matches 7."""
    return tuple(token.lstrip("0") or "0" for token in key)


def _joined(key: Key) -> Key:
    """Join the tokens of an ID into one.

    BIDS allows no punctuation in a label, so NDAR_INV1 becomes NDARINV1, and 10-001 becomes 10001.
    """
    return ("".join(key),) if key else ()


def _respelled(our_keys: list[Key], their_keys: list[Key], closeness: int) -> list[Matching]:
    """Match IDs without their leading zeros, and also with their tokens joined if that differs."""
    unpadded = _match(
        list(map(without_zeros, our_keys)), list(map(without_zeros, their_keys)), closeness
    )
    joined = _match(list(map(_joined, our_keys)), list(map(_joined, their_keys)), closeness)
    adds_nothing = joined.pairs.items() <= unpadded.pairs.items() and not unpadded.their_repeats
    return [unpadded] if adds_nothing else [unpadded, joined]


def _match(our_keys: list[Any], their_keys: list[Any], closeness: int) -> Matching:
    """Pair each of our keys with the first of their keys that equals it."""
    our_positions, their_positions = _positions_by_key(our_keys), _positions_by_key(their_keys)
    shared = [
        (ours, their_positions[key])
        for key, ours in our_positions.items()
        if key in their_positions
    ]
    pairs = {i: theirs[0] for ours, theirs in shared for i in ours}
    our_repeats = tuple(ours for ours, _ in shared if len(ours) > 1)
    their_repeats = tuple(theirs for _, theirs in shared if len(theirs) > 1)
    return Matching(pairs, closeness, our_repeats, their_repeats)


def _positions_by_key(keys: list[Any]) -> dict[Key, list[int]]:
    """Map each key that is not empty to the positions where it occurs."""
    positions = defaultdict(list)
    for i, key in enumerate(keys):
        if key:
            positions[key].append(i)
    return positions


def _parts(keys: list[Key]) -> Iterator[list[Key]]:
    """Yield the keys cut down in each way that might leave just the ID of a longer label.

    Each way is applied to all the keys alike. A key that it does not fit becomes empty.
    """
    longest = max(map(len, keys), default=0)
    if longest < 2:
        return
    numbers = [[token for token in key if token.isdigit()] for key in keys]
    # Keep the longest number.
    yield [(max(digit_runs, key=len),) if digit_runs else () for digit_runs in numbers]
    # Drop the tokens that most labels share at the start or the end, trying every number of them. A
    # label without those tokens, such as a stray file's, becomes empty.
    head, tail = _common_start(keys), _common_start([key[::-1] for key in keys])[::-1]
    for front, back in itertools.product(range(len(head) + 1), range(len(tail) + 1)):
        ends = head[:front], tail[len(tail) - back :]
        yield [
            key[front : len(key) - back] if (key[:front], key[len(key) - back :]) == ends else ()
            for key in keys
        ]
    # Keep the first tokens, which may be a folder named for the subject, with any files in it.
    for length in range(1, longest):
        yield [key[:length] for key in keys]
    # Keep the first number, then the second, and so on.
    for k in range(max(map(len, numbers))):
        yield [tuple(digit_runs[k : k + 1]) for digit_runs in numbers]


def _common_start(keys: list[Key]) -> Key:
    """Return the longest run of leading tokens that most keys share, short of a whole key."""
    start: Key = ()
    n_filled = sum(map(bool, keys))
    while longer_starts := Counter(
        key[: len(start) + 1] for key in keys if len(key) > len(start) + 1
    ):
        candidate, count = longer_starts.most_common(1)[0]
        if 2 * count <= n_filled:
            break
        start = candidate
    return start
