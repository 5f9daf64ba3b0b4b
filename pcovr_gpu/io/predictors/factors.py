"""Ordered factors, such as never < sometimes < always, become their ranks as predictors."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.tables import Table, is_number, name_key
from pcovr_gpu.solver.data import listed


def levels_among(
    table: Table, columns: Iterable[int], model_levels: Mapping[str, Sequence[str]]
) -> dict[int, Sequence[str]]:
    """The levels, lowest first, of each of these columns that is to be ranked.

    A stored model's levels take precedence, since new subjects' files may lack some levels, or
    hold plain text.
    """
    model_levels_by_key = {name_key(name): levels for name, levels in model_levels.items()}
    levels_by_column: dict[int, Sequence[str]] = {}
    for j in columns:
        levels = model_levels_by_key.get(name_key(table.names[j])) if model_levels_by_key else None
        if levels is None:
            levels = table.ranked_levels(j)
        elif _holds_ranks_already(table, j, levels):
            continue
        if levels is not None:
            levels_by_column[j] = levels
    return levels_by_column


def _holds_ranks_already(table: Table, j: int, levels: Sequence[str]) -> bool:
    """Whether column `j` holds the ranks of the `levels` in place of their names.

    A column of numbers does, unless some levels are numbers too, as in "0" < "1" < "2 or more".
    """
    if any(map(is_number, levels)):
        return False
    return all(is_number(label) for label in table.labels(j) if label is not None)


def ranks_of(table: Table, j: int, levels: Sequence[str]) -> np.ndarray:
    """The rank of each cell among the `levels`, from 1 on, with NaN for a missing value."""
    rank_by_key = {name_key(level): k + 1 for k, level in enumerate(levels)}
    rank_by_spelling = {level: k + 1 for k, level in enumerate(levels)}
    # A user may give a level's rank as a missing-value code, though the cells hold its name.
    ranks_in_no_cell = set(map(str, rank_by_key.values())) - set(table.ids(j))
    if codes := [code for code in table.own_codes(j) if code in ranks_in_no_cell]:
        warn_user(
            f"{table.names[j]!r} is an ordered factor, so the code {codes[0]} (--missing) matches "
            f"none of its cells. Give the name of the level, {levels[int(codes[0]) - 1]!r}."
        )
    values = np.full(len(table), np.nan)
    for i, label in enumerate(table.labels(j)):
        if label is None:
            continue
        rank = rank_by_spelling.get(label) or rank_by_key.get(name_key(label))
        if rank is None:
            raise ValueError(
                f"{table.cell_place(i, j)}: {label!r} is none of the model's levels, "
                f"{' < '.join(levels)}. Correct it, or declare it a missing code (--missing)."
            )
        values[i] = rank
    return values


def note_of_ranks(levels: Mapping[str, Sequence[str]]) -> str:
    """Write the note that names the ordered factors, with the first one's ranks as an example."""
    name, answers = next(iter(levels.items()))
    ranks = ", ".join(f"{answer} = {k + 1}" for k, answer in enumerate(answers))
    factors = listed("ordered factor", list(levels))
    return f"Ranks stand for the levels of the {factors}. In {name}: {ranks}."
