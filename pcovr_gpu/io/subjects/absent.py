"""Who is not in every source and in the table. Each subject counts once."""

from collections.abc import Sequence

from pcovr_gpu.io.subjects.ids import matchings
from pcovr_gpu.io.subjects.pairing import Pairing, own_subjects
from pcovr_gpu.io.subjects.places import Side


def without_predictors(titles: Sequence[str], pairings: Sequence[Pairing]) -> dict[int, str]:
    """The reason for each row of the table that some source lacks."""
    reasons = {}
    for i, members in enumerate(zip(*(pairing.members for pairing in pairings), strict=True)):
        if not any(members):
            reasons[i] = "in the table, but has no predictors"
        elif not all(members):
            lacking = [title for title, rows in zip(titles, members, strict=True) if not rows]
            reasons[i] = f"in the table, but not in {_either(lacking)}"
    return reasons


def not_in_table(
    titles: Sequence[str], sides: Sequence[Side], pairings: Sequence[Pairing]
) -> list[tuple[str, str]]:
    """(ID, reason) for those who have predictors only, however each source spells their ID."""
    names: list[str] = []
    found_in: list[set[int]] = []
    for k, (side, pairing) in enumerate(zip(sides, pairings, strict=True)):
        own = _unpaired_subjects(side, pairing)
        readings = (each.pairs for each in matchings(own, names)) if own and names else ()
        known = max(readings, key=len, default={})
        for i, name in enumerate(own):
            if i not in known:
                names.append(name)
                found_in.append(set())
            found_in[known.get(i, -1)].add(k)
    lacking = ([t for k, t in enumerate(titles) if k not in own] for own in found_in)
    reasons = (f"has predictors, but is not in {_either(['the table', *own])}" for own in lacking)
    return list(zip(names, reasons, strict=True))


def _unpaired_subjects(side: Side, pairing: Pairing) -> list[str]:
    """The names of the rows that have no partner. A subject's runs count once if averaged."""
    unpaired = set(range(side.n_rows)).difference(*pairing.members)
    names = side.row_names(pairing.ours)
    if not (pairing.averages_runs and pairing.ours and unpaired):
        return list(dict.fromkeys(names[i] for i in sorted(unpaired)))
    firsts = (rows[0] for rows in own_subjects(side, pairing.ours, average_runs=True))
    return list(dict.fromkeys(pairing.ours.labels[i] or names[i] for i in firsts if i in unpaired))


def _either(titles: list[str]) -> str:
    return " or ".join(dict.fromkeys(titles))
