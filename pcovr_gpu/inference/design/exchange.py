"""Work out between which rows a permutation test may shuffle the outcomes.

Three things restrict that. The user's blocks are sets of exchangeable rows, such as sites. The
user's groups, such as families, are never taken apart. Strata are sets of rows with the same
missing outcomes and the same categorical confounds, and no row leaves its stratum.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.estimators.checks import check_labels, parameters
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.design.scheme import Scheme
from pcovr_gpu.inference.design.study import Study
from pcovr_gpu.solver.data import observed_patterns

Strata = dict[str, np.ndarray]  # the name of each variable that rows must share, and its codes (N,)

_EXCHANGES = ("within", "whole", "both")
# A confound defines strata only if this share of the rows that could change outcome still can.
_MIN_SHARE_STILL_MOVABLE = 0.5


def make_scheme(
    study: Study, count: int, blocks: Any, exchange: str | None, permutations: Any = None
) -> Scheme:
    """Build the permutation scheme from a user's arguments, and refuse one that changes nothing."""
    if permutations is None:
        groups, n_rows = study.data.groups, len(study.Y)
        blocks = check_labels(blocks, n_rows, "blocks")
        if exchange is None:
            exchange = "both" if blocks is None and groups is not None else "within"
        parameters.one_of("exchange", exchange, _EXCHANGES)
        template = Scheme(parameters.integer("n_permutations", count), study.seed, exchange)
        scheme = _stratified_scheme(
            study, partial(_nested_scheme, template, groups, blocks, n_rows)
        )
    elif blocks is None and exchange is None:
        scheme = _scheme_from_permutations(study, permutations)
    else:
        raise ValueError("Pass either permutations, or blocks and exchange, but not both.")
    for columns, outcome_scheme in scheme.by_outcomes(study.Y.shape[1]):
        changes = outcome_scheme.can_change(study.Y[:, columns]).any(axis=0)
        if not changes.all():
            raise ValueError(
                f"With exchange={exchange or 'given'!r}, no permutation changes "
                f"{study.output_names[columns[np.argmin(changes)]]!r}. Exchanging 'within' needs "
                "blocks in which the outcome varies; 'whole' needs blocks of equal size; and a "
                "group trades places only with another of its size."
            )
    return scheme


def _scheme_from_permutations(study: Study, permutations: Any) -> Scheme:
    """Check the user's own permutations (B, N), and wrap them in a scheme."""
    orders = np.asarray(parameters.on_host(permutations))
    n_rows = len(study.Y)
    is_table = orders.ndim == 2 and orders.dtype.kind in "iu" and orders.shape[1] == n_rows
    if not (is_table and len(orders) and np.all(np.sort(orders, axis=1) == np.arange(n_rows))):
        allowed = f"an array (B, {n_rows}) in which each row holds 0 to {n_rows - 1} once"
        parameters.refuse("permutations", allowed, permutations)
    missing = np.isnan(study.Y)
    if missing.any() and any(np.any(missing[order] != missing) for order in orders):
        raise ValueError("permutations must exchange only rows that lack the same outcomes.")
    return Scheme(len(orders), study.seed, "given", user_orders=orders)


def _stratified_scheme(study: Study, scheme_for: Callable[[Strata], Scheme]) -> Scheme:
    """Choose the strata for each set of outcomes, and build the scheme that respects them.

    The levels of a categorical confound may differ in variance, so rows stay within their level,
    unless that leaves too few of them free to move.
    """
    confounds = study.data.categorical_confounds()
    outcome_schemes = []
    crossed = []  # the confounds whose levels the permutations have to cross
    for columns, _ in observed_patterns(study.Y):
        Y = study.Y[:, columns]
        strata = _missingness_strata(Y)
        scheme = scheme_for(strata)
        min_movable = _MIN_SHARE_STILL_MOVABLE * scheme.can_change(Y).mean(axis=0)
        for name, codes in confounds.items():
            stricter = scheme_for(strata | {name: codes})
            if np.all(stricter.can_change(Y).mean(axis=0) >= min_movable):
                scheme = stricter
                strata = strata | {name: codes}
            elif name not in crossed:
                crossed.append(name)
        outcome_schemes.append((columns, scheme))
    if crossed:
        warn_user(
            f"Too few rows could trade places within the levels of the confounds {crossed}, so "
            "the permutations cross them. If those levels differ in variance, p-values may be too "
            "small: pass blocks (--exchange-blocks) within which rows are alike."
        )
    if len(outcome_schemes) == 1:
        return outcome_schemes[0][1]
    respected = {name: codes for name, codes in confounds.items() if name not in crossed}
    joint_scheme = scheme_for(_missingness_strata(study.Y) | respected)
    return replace(joint_scheme, outcome_schemes=tuple(outcome_schemes))


def _missingness_strata(Y: np.ndarray) -> Strata:
    """Return strata that keep missing outcomes in their rows.

    Who lacks an outcome often depends on site or diagnosis, so it must not be shuffled.
    """
    missing = np.isnan(Y)
    if not missing.any():
        return {}
    return {"the pattern of missing outcomes": _joint_codes(missing)}


def _nested_scheme(
    template: Scheme,
    groups: np.ndarray | None,
    blocks: np.ndarray | None,
    n_rows: int,
    strata: Strata,
) -> Scheme:
    """Build a scheme that exchanges the blocks as `template` says, and takes no group apart.

    `template` holds only the count, the seed and the kind of exchange. `groups` and `blocks` are
    codes (N,).
    """
    template = replace(template, strata_names=tuple(strata))
    stratum_of = _joint_codes(np.zeros(n_rows), *strata.values())
    if blocks is None:
        # The groups serve as blocks. Without groups, all rows form one block.
        blocks = np.zeros(n_rows, int) if groups is None else groups
        return _with_blocks(template, blocks, stratum_of)
    if groups is None or groups.max() == n_rows - 1:  # No group has more than one row.
        return _with_blocks(template, blocks, stratum_of)

    blocks_in_groups = _is_nested(blocks, groups)
    groups_in_blocks = _is_nested(groups, blocks)
    if blocks_in_groups and (groups_in_blocks or template.exchange == "within"):
        return _with_blocks(template, blocks, stratum_of)
    template = replace(template, has_two_levels=True)
    if blocks_in_groups:  # Blocks are swapped only inside their group.
        return _with_blocks(template, blocks, _joint_codes(stratum_of, groups))

    # Groups are swapped and shuffled, and every row stays inside its block.
    within_blocks = _with_blocks(
        replace(template, exchange="both"), groups, _joint_codes(stratum_of, blocks)
    )
    if template.exchange == "within":
        return within_blocks
    if not groups_in_blocks:
        raise ValueError(
            f"With exchange={template.exchange!r} whole blocks trade places, which would split the "
            "groups that lie in several blocks. Use exchange='within'."
        )
    positions = _joint_codes(stratum_of, *_group_positions(groups, blocks, stratum_of))
    whole_blocks = _with_blocks(replace(template, exchange="whole"), blocks, positions)
    if template.exchange == "whole":
        return whole_blocks
    return replace(within_blocks, outer_scheme=whole_blocks)


def _group_positions(
    groups: np.ndarray, blocks: np.ndarray, stratum_of: np.ndarray
) -> list[np.ndarray]:
    """Label the groups in each block so that swapping two blocks maps groups onto like groups.

    The result is two arrays (N,). The first is the composition of each row's group, as a code for
    its rows' strata. The second is that group's rank among those of its composition in its block.
    """
    table = pd.DataFrame({"group": groups, "block": blocks, "stratum": stratum_of})
    compositions = table.groupby("group")["stratum"].agg(lambda strata: tuple(sorted(strata)))
    table["composition"] = pd.factorize(compositions)[0][groups]
    ranks = table.groupby(["block", "composition"])["group"].rank("dense")
    return [table["composition"].to_numpy(), ranks.to_numpy()]


def _joint_codes(*columns: np.ndarray) -> np.ndarray:
    """Return codes (N,) that number the distinct combinations of values in the columns from 0."""
    _, codes = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    return np.asarray(codes).ravel()


def _is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Say whether rows with the same `inner` code always have the same `outer` code."""
    return bool(_joint_codes(inner, outer).max() == inner.max())


def _with_blocks(template: Scheme, block_of: np.ndarray, stratum_of: np.ndarray) -> Scheme:
    """Complete a scheme with its tables of blocks, from each row's block and stratum (N,)."""
    has_one_stratum = not stratum_of.any()
    if has_one_stratum or (template.exchange == "within" and _is_nested(block_of, stratum_of)):
        return replace(template, tables=_blocks_by_size(block_of))
    rows = np.lexsort([stratum_of, block_of])
    block_starts = np.flatnonzero(np.diff(block_of[rows])) + 1
    blocks_by_strata = defaultdict(list)
    for block in np.split(rows, block_starts):
        blocks_by_strata[stratum_of[block].tobytes()].append(block)
    tables = tuple(map(np.array, blocks_by_strata.values()))
    return replace(template, tables=tables, strata=stratum_of)


def _blocks_by_size(block_of: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return a table (blocks, size) of row numbers for each size that the blocks have."""
    rows = np.argsort(block_of, kind="stable")
    size_of_block = np.bincount(block_of)[block_of[rows]]
    return tuple(rows[size_of_block == size].reshape(-1, size) for size in np.unique(size_of_block))
