"""Say in one sentence what a scheme of permutations really does to a study's rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pcovr_gpu.estimators.checks import column_names
from pcovr_gpu.inference.design.scheme import Scheme

# Strata are sets of rows that exchange outcomes only with each other. These are the names of the
# two kinds that pair the scans of different persons.
SESSIONS, NUMBER_OF_SCANS = "their sessions", "their number of scans"
# If this many permutations move no row out of its group or block, the scheme is taken never to.
_N_TRIAL_ORDERS = 30


def name_of(labels: Any, default: str) -> str:
    """Return the name of a series of labels, such as "site", or `default` if it has none."""
    names = column_names(labels)
    return names[0] if names and isinstance(names[0], str) and names[0] else default


def describe(
    scheme: Scheme, n_rows: int, levels: Mapping[str, np.ndarray | None], names: Mapping[str, str]
) -> str:
    """Write the sentence. `levels` and `names` have the codes and names of "groups" and "blocks".

    A move that the scheme allows but these data do not, such as swapping sites that all differ in
    size, is left out.
    """
    row_numbers = np.arange(n_rows, dtype=float)[:, None]
    has_repeats = scheme.scans is not None and len(scheme.scans.rows) < n_rows
    units = "whole persons" if has_repeats else "subjects"

    def can_move(step: Scheme, exchange: str) -> bool:
        is_allowed = step.exchange in (exchange, "both")
        alone = replace(step, exchange=exchange, outer_scheme=None)
        return is_allowed and bool(alone.can_change(row_numbers).any())

    moves = []
    if can_move(scheme, "within"):
        place = f" within each {names[scheme.level]}" if scheme.level else ""
        moves.append(f"exchanged {units}{place}")
    for step in (scheme, scheme.outer_scheme):
        if step is not None and step.level and can_move(step, "whole"):
            moves.append(f"swapped each {names[step.level]} as a whole with any other of its size")
    sentence = f"Permutations {' and '.join(moves)}"

    for kind, codes in levels.items():
        if codes is not None and kind != scheme.level and _keeps_to(scheme, codes):
            sentence += f", never moving anyone to another {names[kind]}"
    strata = [name for name in scheme.strata_names if has_repeats or name != NUMBER_OF_SCANS]
    if strata:
        sentence += f", and paired only those who agreed in {' and '.join(strata)}"
    if has_repeats and not {SESSIONS, NUMBER_OF_SCANS} & set(strata):
        sentence += ", whatever their number of scans"
    if n_stuck := int(np.sum(~scheme.can_change(row_numbers))):
        rows = "scans" if has_repeats else "subjects"
        sentence += f"; {n_stuck:,} of the {n_rows:,} {rows} had no partner, and stayed in place"
    return f"{sentence}."


def _keeps_to(scheme: Scheme, codes: np.ndarray) -> bool:
    """Say whether every row takes its outcomes from a row with the same code (N,)."""
    return all(np.array_equal(codes[scheme.order(b)], codes) for b in range(_N_TRIAL_ORDERS))
