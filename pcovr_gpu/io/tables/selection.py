"""Lists of columns, as users write them: names, patterns, ranges and exclusions."""

from collections import defaultdict
from collections.abc import Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import cached_property

from pcovr_gpu.comma_lists import split_list

_EXCLUSION_SIGNS = ("!", "-")  # Either sign before an item leaves its columns out.


class NoColumnError(ValueError):
    """A name, pattern or range refers to no column."""


def name_key(name: str) -> str:
    """Normalise a name for comparison, so that letter case and spacing do not matter."""
    return " ".join(name.casefold().split())


class Columns:
    """The names of a table's columns, in which users' names, patterns and ranges are looked up.

    `title` is what error messages call the table.
    """

    def __init__(self, names: Sequence[str], title: str) -> None:
        self.names, self.title = names, title

    @cached_property
    def _positions_by_key(self) -> dict[str, list[int]]:
        """The positions of the columns under the `name_key` of their names."""
        positions = defaultdict(list)
        for j, name in enumerate(self.names):
            positions[name_key(name)].append(j)
        return dict(positions)

    def has(self, name: str) -> bool:
        return name_key(name) in self._positions_by_key

    def find(self, name: str) -> int:
        """Return the position of the one column with this name. An exact spelling wins."""
        alike = self._positions_by_key.get(name_key(name), [])
        matches = [j for j in alike if self.names[j] == name] or alike
        if len(matches) > 1:
            raise ValueError(f"{self.title} has {len(matches)} columns named {name!r}. Rename one.")
        if not matches:
            suggestions = get_close_matches(name, self.names, 3) or self.names[:12]
            raise NoColumnError(
                f"{self.title} has no column {name!r}. It has {', '.join(map(repr, suggestions))}."
            )
        return matches[0]

    @cached_property
    def _names_by_pieces(self) -> dict[tuple[str, ...], str]:
        """Map the pieces of each name, as a comma-separated list would cut it, to the whole name.

        Only names with a comma, a quote or a line break are included.
        """
        awkward = (name for name in self.names if set(name) & set(',"\n\r'))
        return {tuple(map(name_key, split_list(name))): name for name in awkward}

    def rejoined(self, items: Sequence[str]) -> list[str]:
        """Put the pieces of a name such as ``Weight, kg`` together again in a list of items.

        Pieces that are all columns themselves stay apart.
        """
        max_pieces = max(map(len, self._names_by_pieces), default=0)
        joined, start = [], 0
        while start < len(items):
            item, stop = items[start], start + 1
            for end in range(min(len(items), start + max_pieces), start, -1):
                if (whole := self._name_of_pieces(items[start:end])) is not None:
                    item, stop = whole, end
                    break
            joined.append(item)
            start = stop
        return joined

    def _name_of_pieces(self, pieces: Sequence[str]) -> str | None:
        """The name that these are the pieces of, with any sign of exclusion before it."""
        for sign in ("", *_EXCLUSION_SIGNS):
            bare = [pieces[0].removeprefix(sign), *pieces[1:]]
            name = self._names_by_pieces.get(tuple(map(name_key, bare)))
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
        """Select columns as `select` does, but pass over items that are meant for other tables."""
        items = self.rejoined(items)
        items_here = [item for item in items if self.knows(item)]
        if items and all(map(self.is_exclusion, items)):
            if not items_here:
                return [*range(len(self.names))]
            return self.select(items_here, starts_with_all=True)
        if all(map(self.is_exclusion, items_here)):
            return []
        return self.select(items_here)

    def is_exclusion(self, item: str) -> bool:
        """Whether an item starts with a sign of exclusion that is not part of a column's name."""
        return (
            item.startswith(_EXCLUSION_SIGNS)
            and not self.has(item)
            and not self._columns_of_pattern(item)
        )

    def select(self, items: Sequence[str], *, starts_with_all: bool = False) -> list[int]:
        """Return the positions of the columns that a list of items selects, in its order.

        An item is a name, a pattern (``q_*``), a range (``q1:q20``) or an exclusion (``!q7``). With
        `starts_with_all`, a list of nothing but exclusions is taken from all columns.
        """
        items = self.rejoined(items)
        excluded = {
            j for item in items if self.is_exclusion(item) for j in self._columns_of_item(item[1:])
        }
        wanted = [item for item in items if not self.is_exclusion(item)]
        if excluded and not wanted and not starts_with_all:
            raise ValueError(f"{items[0]!r} leaves a column out, but none was chosen.")
        chosen = [j for item in wanted for j in self._columns_of_item(item)]
        if excluded and not wanted:
            chosen = list(range(len(self.names)))
        return [j for j in dict.fromkeys(chosen) if j not in excluded]

    def _columns_of_item(self, item: str) -> Sequence[int]:
        """Look up one name, pattern or range.

        A column's exact name wins, whatever signs it holds.
        """
        if self.has(item):
            return [self.find(item)]
        if positions := self._columns_of_pattern(item) or self._columns_of_range(item):
            return positions
        if _is_pattern(item):
            raise NoColumnError(f"No column of {self.title} matches {item!r}.")
        return [self.find(item)]  # This raises the error that suggests similar names.

    def _columns_of_pattern(self, item: str) -> list[int]:
        """Return the positions of the columns that match a wildcard pattern, if the item is one.

        Brackets are first taken literally, as in ``Q1[*]``, and then as a set of characters.
        """
        if not _is_pattern(item):
            return []
        item_key = name_key(item)
        for pattern in dict.fromkeys([item_key.replace("[", "[[]"), item_key]):
            keys = [key for key in self._positions_by_key if fnmatchcase(key, pattern)]
            if keys:
                return sorted(j for key in keys for j in self._positions_by_key[key])
        return []

    def _columns_of_range(self, item: str) -> Sequence[int]:
        """Return the positions from one column to another, if the item is such as ``q1:q20``.

        Names may hold colons too, so the item is cut at each colon in turn.
        """
        cuts = [(item[:k], item[k + 1 :]) for k, sign in enumerate(item) if sign == ":"]
        usable = [cut for cut in cuts if all(map(self.has, cut))]
        if len(usable) > 1:
            raise ValueError(f"The range {item!r} can be read as {usable[0]} and as {usable[1]}.")
        # If only one end of the range is a column, `find` raises an error about the other end.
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
