"""Lay out the exchanges that groups, blocks and strata allow, however they lie inside each other.

A group, such as a family, is never taken apart. A block, such as a site, is a set of rows whose
outcomes may be exchanged. A stratum, such as one sex, is a set that no row may leave. With repeated
scans, the "rows" of this file are persons.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from pcovr_gpu.inference.design.scheme import Scheme


def nested_scheme(
    template: Scheme,
    groups: np.ndarray | None,
    blocks: np.ndarray | None,
    stratum_of: np.ndarray,
) -> Scheme:
    """Build a scheme that exchanges the blocks as `template` says, and takes no group apart.

    `template` is a scheme of permutations that still lacks its tables of blocks. The other
    arguments are codes (N,), which number each row's group, block and stratum from 0.
    """
    n_rows = len(stratum_of)
    if blocks is None:
        if groups is None:  # All rows form one block.
            return _with_blocks(template, np.zeros(n_rows, int), stratum_of)
        return _with_blocks(replace(template, level="groups"), groups, stratum_of)
    template = replace(template, level="blocks")
    if groups is None or groups.max() == n_rows - 1:  # No group has more than one row.
        return _with_blocks(template, blocks, stratum_of)

    blocks_in_groups = is_nested(blocks, groups)
    groups_in_blocks = is_nested(groups, blocks)
    if blocks_in_groups and (groups_in_blocks or template.exchange == "within"):
        return _with_blocks(template, blocks, stratum_of)
    template = replace(template, has_two_levels=True)
    if blocks_in_groups:  # Blocks are swapped only inside their group.
        return _with_blocks(template, blocks, joint_codes(stratum_of, groups))

    # Groups are swapped and shuffled, and every row stays inside its block.
    within_blocks = _with_blocks(
        replace(template, exchange="both", level="groups"), groups, joint_codes(stratum_of, blocks)
    )
    if template.exchange == "within":
        return within_blocks
    if not groups_in_blocks:
        raise ValueError(
            f"With exchange={template.exchange!r} whole blocks trade places, which would split the "
            "groups that lie in several blocks. Use exchange='within'."
        )
    positions = joint_codes(stratum_of, *_group_positions(groups, blocks, stratum_of))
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


def joint_codes(*columns: np.ndarray) -> np.ndarray:
    """Return codes (N,) that number the distinct combinations of values in the columns from 0."""
    _, codes = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    return np.asarray(codes).ravel()


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Say whether rows with the same `inner` code always have the same `outer` code."""
    return bool(joint_codes(inner, outer).max() == inner.max())


def _with_blocks(template: Scheme, block_of: np.ndarray, stratum_of: np.ndarray) -> Scheme:
    """Complete a scheme with its tables of blocks, from each row's block and stratum (N,)."""
    has_one_stratum = not stratum_of.any()
    if has_one_stratum or (template.exchange == "within" and is_nested(block_of, stratum_of)):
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
