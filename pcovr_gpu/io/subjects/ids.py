"""Match subjects by ID, however each file spells it."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

Key = tuple[str, ...]
Labels = Sequence[str | None]

_PREFIXES = {"sub", "subj", "subject", "participant"}


def id_key(label: str) -> Key:
    """Letter case, punctuation, leading zeros and a leading "sub" do not tell subjects apart.

    >>> id_key("sub-01") == id_key("1.0"), id_key("Pitt_0050003")
    (True, ('pitt', '50003'))
    """
    label = re.sub(r"^(\d+)[.,]0+$", r"\1", label.strip())
    tokens = [t.lstrip("0") or "0" for t in re.findall(r"\d+|[^\W\d_]+", label.casefold())]
    return tuple(tokens[1:] if len(tokens) > 1 and tokens[0] in _PREFIXES else tokens)


@dataclass(frozen=True)
class Matching:
    """`pairs` maps a position among the predictors' labels to one among the table's."""

    pairs: dict[int, int]
    duplicates: tuple[str, ...] = ()

    def contradicts(self, other: "Matching") -> bool:
        return any(other.pairs.get(i, j) != j for i, j in self.pairs.items())


def match_labels(ours: Labels, theirs: Labels) -> Matching:
    """Match whole IDs if any agree. Otherwise match one side's IDs to a part of the other's."""
    own_keys, their_keys = ([id_key(label or "") for label in side] for side in (ours, theirs))
    whole = _match_keys(own_keys, their_keys, ours, theirs)
    if whole.pairs:
        return whole
    # Never parts against parts: "patient_01" is not "control_01".
    tried = [_match_keys(part, their_keys, ours, theirs) for part in _parts(own_keys)]
    tried += [_match_keys(own_keys, part, ours, theirs) for part in _parts(their_keys)]
    return best_matching(tried, ours, theirs)


def best_matching(tried: Sequence[Matching], ours: Labels, theirs: Labels) -> Matching:
    """The matching of the most subjects, unless another sound one pairs them differently."""
    best = max(tried, key=lambda m: (len(set(m.pairs.values())), not m.duplicates))
    for other in tried:
        if not other.duplicates and other.contradicts(best):
            i = next(i for i, j in other.pairs.items() if best.pairs.get(i, j) != j)
            raise ValueError(
                f"The ID in {ours[i]!r} is ambiguous: it could be {theirs[best.pairs[i]]!r} or "
                f"{theirs[other.pairs[i]]!r}. Name the ID column (--id), or spell the IDs alike."
            )
    return best


def repeated_labels(labels: Labels) -> tuple[str, ...]:
    keys = [id_key(label or "") for label in labels]
    return _match_keys(keys, keys, labels, labels).duplicates


def _match_keys(own: list[Key], their: list[Key], ours: Labels, theirs: Labels) -> Matching:
    own_places, their_places = _places(own), _places(their)
    pairs: dict[int, int] = {}
    duplicates = []
    for key, places in own_places.items():
        if key in their_places:
            pairs |= dict.fromkeys(places, their_places[key][0])
            for side, found in ((ours, places), (theirs, their_places[key])):
                if len(found) > 1:
                    duplicates.append(" and ".join(repr(side[i]) for i in found[:3]))
    return Matching(pairs, tuple(duplicates))


def _places(keys: list[Key]) -> dict[Key, list[int]]:
    places = defaultdict(list)
    for i, key in enumerate(keys):
        if key:
            places[key].append(i)
    return places


def _parts(keys: list[Key]) -> Iterator[list[Key]]:
    """Ways to cut an ID out of longer labels. Each is applied to all of them alike."""
    filled = [key for key in keys if key]
    shortest = min(map(len, filled), default=0)
    varying = [k for k in range(shortest) if len({key[k] for key in filled}) > 1]
    from_end = [k for k in range(shortest) if len({key[-1 - k] for key in filled}) > 1]
    numbers = [[token for token in key if token.isdigit()] for key in keys]
    yield [(max(found, key=len),) if found else () for found in numbers]
    # Drop what all labels share at either end, a token at a time.
    for front in range(min(varying, default=shortest - 1) + 1):
        for back in range(min(from_end, default=shortest - 1) + 1):
            yield [key[front : len(key) - back] for key in keys]
    for length in range(1, shortest):  # a folder named for the subject, with any files in it
        yield [key[:length] for key in keys]
    for k in range(max(map(len, numbers), default=0)):
        yield [tuple(found[k : k + 1]) for found in numbers]
