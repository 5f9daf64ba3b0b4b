"""Lists of columns, as users write them: names, patterns, ranges and exclusions."""

from collections import defaultdict
from collections.abc import Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import cached_property

from pcovr_gpu.comma_lists import split_list

_EXCLUDING = ("!", "-")


class NoColumnError(ValueError):
    pass


def name_key(name: str) -> str:
    """Names match whatever their letter case and spacing."""
    return " ".join(name.casefold().split())


class Columns:
    """The `names` of the columns of something that messages call `title`."""

    def __init__(self, names: Sequence[str], title: str) -> None:
        self.names, self.title = names, title

    @cached_property
    def _by_key(self) -> dict[str, list[int]]:
        places = defaultdict(list)
        for j, name in enumerate(self.names):
            places[name_key(name)].append(j)
        return dict(places)

    def has(self, name: str) -> bool:
        return name_key(name) in self._by_key

    def find(self, name: str) -> int:
        alike = self._by_key.get(name_key(name), [])
        found = [j for j in alike if self.names[j] == name] or alike
        if len(found) > 1:
            raise ValueError(f"{self.title} has {len(found)} columns named {name!r}. Rename one.")
        if not found:
            shown = get_close_matches(name, self.names, 3) or self.names[:12]
            raise NoColumnError(
                f"{self.title} has no column {name!r}. It has {', '.join(map(repr, shown))}."
            )
        return found[0]

    @cached_property
    def _by_pieces(self) -> dict[tuple[str, ...], str]:
        """The names that a comma-separated list would cut up or alter, under their pieces."""
        awkward = (name for name in self.names if set(name) & set(',"\n\r'))
        return {tuple(map(name_key, split_list(name))): name for name in awkward}

    def rejoined(self, items: Sequence[str]) -> list[str]:
        """`items`, with the pieces of a name such as ``Weight, kg`` put together again.

        Pieces that are all columns themselves stay apart.
        """
        most_pieces = max(map(len, self._by_pieces), default=0)
        joined, start = [], 0
        while start < len(items):
            item, stop = items[start], start + 1
            for end in range(min(len(items), start + most_pieces), start, -1):
                if (whole := self._name_of_pieces(items[start:end])) is not None:
                    item, stop = whole, end
                    break
            joined.append(item)
            start = stop
        return joined

    def _name_of_pieces(self, pieces: Sequence[str]) -> str | None:
        """The name that these are the pieces of, with any sign of exclusion before it."""
        for sign in ("", *_EXCLUDING):
            bare = [pieces[0].removeprefix(sign), *pieces[1:]]
            name = self._by_pieces.get(tuple(map(name_key, bare)))
            if name is not None and not all(map(self.has, bare)):
                return sign + name
        return None

    def knows(self, item: str) -> bool:
        """Whether a name, pattern, range or exclusion refers to any column here."""
        try:
            self.select([item], starts_with_all=True)
        except NoColumnError:
            return False
        return True

    def select_known(self, items: Sequence[str]) -> list[int]:
        """Like `select`, for a list of which some items may be meant for other tables."""
        items = self.rejoined(items)
        known = [item for item in items if self.knows(item)]
        if items and all(map(self.is_exclusion, items)):
            return self.select(known, starts_with_all=True) if known else [*range(len(self.names))]
        return [] if all(map(self.is_exclusion, known)) else self.select(known)

    def is_exclusion(self, item: str) -> bool:
        return item.startswith(_EXCLUDING) and not self.has(item) and not self._matching(item)

    def select(self, items: Sequence[str], *, starts_with_all: bool = False) -> list[int]:
        """The columns of names, patterns (``q_*``) and ranges (``q1:q20``), less any (``!q7``).

        With `starts_with_all`, a list of nothing but exclusions is taken from all columns.
        """
        items = self.rejoined(items)
        excluded = {j for item in items if self.is_exclusion(item) for j in self._of(item[1:])}
        wanted = [item for item in items if not self.is_exclusion(item)]
        if excluded and not wanted and not starts_with_all:
            raise ValueError(f"{items[0]!r} leaves a column out, but none was chosen.")
        chosen = [j for item in wanted for j in self._of(item)]
        everything = range(len(self.names) if excluded and not wanted else 0)
        return [j for j in dict.fromkeys(chosen or everything) if j not in excluded]

    def _of(self, item: str) -> Sequence[int]:
        """A column's own name wins, whatever signs it holds."""
        if self.has(item):
            return [self.find(item)]
        if found := self._matching(item) or self._range(item):
            return found
        if _is_pattern(item):
            raise NoColumnError(f"No column of {self.title} matches {item!r}.")
        return [self.find(item)]

    def _matching(self, item: str) -> list[int]:
        """Brackets are first taken as they stand, as in ``Q1[*]``, and then as a set of signs."""
        if not _is_pattern(item):
            return []
        as_set = name_key(item)
        for pattern in dict.fromkeys([as_set.replace("[", "[[]"), as_set]):
            keys = [key for key in self._by_key if fnmatchcase(key, pattern)]
            if keys:
                return sorted(j for key in keys for j in self._by_key[key])
        return []

    def _range(self, item: str) -> Sequence[int]:
        cuts = [(item[:k], item[k + 1 :]) for k, sign in enumerate(item) if sign == ":"]
        usable = [cut for cut in cuts if all(map(self.has, cut))]
        if len(usable) > 1:
            raise ValueError(f"The range {item!r} can be read as {usable[0]} and as {usable[1]}.")
        # Where only one end is a column, the error is about the other.
        for cut in usable or [cut for cut in cuts if any(map(self.has, filter(None, cut)))]:
            start, end = (self.find(name.strip()) for name in cut)
            if end < start:
                raise ValueError(f"In {self.title}, {cut[1]!r} comes before {cut[0]!r}. Swap them.")
            return range(start, end + 1)
        return ()


def unknown_items(items: Sequence[str], headers: Sequence[Columns]) -> list[str]:
    """The items of a list that refer to no column in any of the `headers`."""
    for header in headers:
        items = header.rejoined(items)
    return [item for item in items if not any(header.knows(item) for header in headers)]


def _is_pattern(item: str) -> bool:
    return bool(set(item) & set("*?["))
