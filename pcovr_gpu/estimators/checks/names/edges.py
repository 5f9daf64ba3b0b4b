"""Read the two nodes of each edge of a connectome from its name, such as "Insula -- Cuneus"."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pcovr_gpu.estimators.checks.names.spelling import R_PREFIX, loosest_spelling, numbers_in

# This library writes an edge's name as "node -- node". The others are common elsewhere.
_LIBRARY_SEPARATOR = " -- "
_USUAL_SEPARATORS = (_LIBRARY_SEPARATOR, "--", " - ", "__", "-", ".", "_", " ")
# Any other separator is punctuation, possibly around a joining word, as in "A_to_B".
_ANY_SEPARATOR = re.compile(r"[\W_]+(?:to|x|and|vs|with)[\W_]+|[\W_]+", re.IGNORECASE)
# At most this many lengths are tried for the names' common prefix, and for their common suffix.
_MAX_AFFIX_LENGTHS = 4
# Names look like edges only if there is one for every 20 cells of their nodes' matrix, or more.
_MAX_CELLS_PER_EDGE = 20


@dataclass(frozen=True, eq=False)
class NamedEdges:
    """The nodes that a list of edges' names mentions, and the two that each name joins.

    Name k joins ``nodes[first[k]]`` and ``nodes[second[k]]``, in the order that it has them.
    """

    nodes: list[str]
    first: np.ndarray
    second: np.ndarray

    @classmethod
    def of(cls, pairs: Sequence[tuple[str, str]]) -> "NamedEdges":
        """Build it from the names of each edge's two nodes."""
        nodes = _in_matrix_order(pairs)
        place = {node: i for i, node in enumerate(nodes)}
        return cls(nodes, *np.array([[place[a], place[b]] for a, b in pairs]).T)

    @property
    def n_pairs(self) -> int:
        """The number of distinct pairs of different nodes, whichever way round they are named."""
        low, high = np.sort([self.first, self.second], axis=0)
        return len(np.unique((low * len(self.nodes) + high)[low < high]))

    @property
    def has_all_pairs(self) -> bool:
        """Whether every pair of nodes is named at least once."""
        return self.n_pairs == math.comb(len(self.nodes), 2)

    @property
    def is_triangle(self) -> bool:
        """Whether every edge is there once, and nothing else."""
        return self.has_all_pairs and len(self.first) == self.n_pairs


def edges_in_names(
    names: Sequence[str], known: Iterable[str] = (), *, are_edges: bool = False
) -> NamedEdges | None:
    """Split each name into its two nodes, or return None if these are not names of edges.

    Names count as edges if they hold all pairs of their nodes, in any order and with any separator.
    If they `are_edges` for sure, some pairs are enough, and any `known` nodes help to split them.

    >>> edges_in_names(["Pre.L.Pre.R", "Pre.L.Ins.L", "Pre.R.Ins.L"]).nodes
    ['Pre.L', 'Pre.R', 'Ins.L']
    """
    min_names = 1 if are_edges else 3  # Three nodes are the fewest that show a pattern.
    if len(names) < min_names or len(set(names)) < len(names):
        return None
    known_spellings = set(map(loosest_spelling, known))
    incomplete: list[tuple[bool, NamedEdges]] = []
    for stripped in _without_affixes(list(names)):
        for separator in _possible_separators(stripped):
            edges = NamedEdges.of(_split_names(stripped, separator, known_spellings))
            if edges.has_all_pairs and len(edges.nodes) > 2:
                return edges
            if not are_edges:
                continue
            are_known = known_spellings.issuperset(map(loosest_spelling, edges.nodes))
            if are_known or separator == _LIBRARY_SEPARATOR or _looks_like_network(edges):
                incomplete.append((are_known, edges))
    if not incomplete:
        return None
    # A reading whose nodes are all known wins, then the one with fewest nodes, then the earliest.
    with_known_nodes = [edges for are_known, edges in incomplete if are_known]
    readings = with_known_nodes if with_known_nodes else [edges for _, edges in incomplete]
    return min(readings, key=lambda edges: len(edges.nodes))


def _looks_like_network(edges: NamedEdges) -> bool:
    """Whether the nodes recur as those of edges do, and not as the parts of item_1, item_2 do."""
    both_ends_vary = np.ptp(edges.first) > 0 and np.ptp(edges.second) > 0
    ends_share_nodes = len(np.intersect1d(edges.first, edges.second)) > 0
    is_dense = len(edges.nodes) ** 2 <= _MAX_CELLS_PER_EDGE * len(edges.first)
    return bool(both_ends_vary and ends_share_nodes and is_dense)


def _without_affixes(names: list[str]) -> Iterator[list[str]]:
    """Yield the names as they are, and then without what was put around the nodes.

    That is the X which R puts before a leading digit, as in X1.2, or a prefix or suffix that all
    names share, as in fc_A_B. The shortest cuts come first.
    """
    yield names
    if any(map(R_PREFIX.match, names)):
        yield [R_PREFIX.sub("", name) for name in names]
    prefix_lengths = _affix_lengths(_common_prefix(names))
    suffix_lengths = _affix_lengths(_common_prefix([name[::-1] for name in names]))
    # The first combination cuts nothing, and was yielded above.
    for front, back in sorted(itertools.product(prefix_lengths, suffix_lengths), key=sum)[1:]:
        yield [name[front : len(name) - back] for name in names]


def _affix_lengths(shared_text: str) -> list[int]:
    """List how much may be cut from the text that all names start with: 0, or whole words."""
    word_ends = [word.end() for word in re.finditer(r"[^\W_]*[\W_]+|\D+$", shared_text)]
    return [0, *word_ends][:_MAX_AFFIX_LENGTHS]


def _common_prefix(names: list[str]) -> str:
    """Return the text that all names start with. The first and last in sorted order decide it."""
    letters = zip(min(names), max(names), strict=False)
    return "".join(a for a, _ in itertools.takewhile(lambda pair: pair[0] == pair[1], letters))


def _possible_separators(names: list[str]) -> list[str]:
    """List the separators that occur inside every name: this library's, then the longest first."""
    candidates = dict.fromkeys([*_USUAL_SEPARATORS, *_ANY_SEPARATOR.findall(names[0])])
    usable = [text for text in candidates if all(text in name[1:-1] for name in names)]
    return sorted(usable, key=lambda text: (text != _LIBRARY_SEPARATOR, -len(text)))


def _split_names(
    names: list[str], separator: str, known_spellings: set[str]
) -> list[tuple[str, str]]:
    """Cut each name into two nodes at the `separator`.

    A node's name may hold the separator too. The best cut is then one into two known nodes, or
    else the one whose rarer part recurs most among the other names.
    """
    pattern = re.compile(f"(?<=.)(?={re.escape(separator)}.)", re.DOTALL)
    cuts_by_name = []
    for name in names:
        starts = [match.start() for match in pattern.finditer(name)]
        cuts_by_name.append([(name[:start], name[start + len(separator) :]) for start in starts])
    likely_cuts = list(itertools.chain.from_iterable(cuts_by_name))
    if len(likely_cuts) == len(names):
        return likely_cuts
    parts = set(itertools.chain.from_iterable(likely_cuts)) if known_spellings else set()
    known_parts = {part for part in parts if loosest_spelling(part) in known_spellings}
    # The first round counts the parts of all cuts, and the second only those of the best ones.
    for _ in range(2):
        counts = Counter(itertools.chain.from_iterable(likely_cuts))
        likely_cuts = [_best_cut(cuts, known_parts, counts) for cuts in cuts_by_name]
    return likely_cuts


def _best_cut(
    cuts: list[tuple[str, str]], known_parts: set[str], counts: Counter[str]
) -> tuple[str, str]:
    """Choose a cut into two known parts, or else the one whose rarer part has the highest count."""
    return max(
        cuts,
        key=lambda cut: (known_parts.issuperset(cut), min(counts[cut[0]], counts[cut[1]]), cut),
    )


def _in_matrix_order(pairs: Sequence[tuple[str, str]]) -> list[str]:
    """List the nodes in the order that their matrix most likely had, for either triangle."""
    nodes = list(dict.fromkeys(itertools.chain.from_iterable(pairs)))
    if (numbers := numbers_in(nodes)) is not None:
        return [nodes[i] for i in np.argsort(numbers)]
    # A lower triangle starts with (B, A), (C, A), so its second nodes come first in the matrix.
    is_lower = len(pairs) > 1 and pairs[0][1] == pairs[1][1] and pairs[0][0] != pairs[1][0]
    if is_lower:
        return list(dict.fromkeys(node for first, second in pairs for node in (second, first)))
    return nodes
