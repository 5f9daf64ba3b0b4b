"""Which rows may trade outcomes under the null hypothesis."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import check_labels, parameters
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.design.scheme import Scheme
from pcovr_gpu.inference.design.study import Study
from pcovr_gpu.solver.data import observed_patterns

Strata = dict[str, np.ndarray]  # what rows must share in order to trade places, and its codes (N,)

_EXCHANGES = ("within", "whole", "both")
_LEAST_FREEDOM = 0.5  # of the rows that could move without a further stratum


def make_scheme(
    study: Study, count: int, blocks: Any, exchange: str | None, given: Any = None
) -> Scheme:
    if given is None:
        blocks = check_labels(blocks, len(study.Y), "blocks")
        if exchange is None:
            exchange = "both" if blocks is None and study.data.groups is not None else "within"
        parameters.one_of("exchange", exchange, _EXCHANGES)
        empty = Scheme(parameters.integer("n_permutations", count), study.seed, exchange)
        scheme = _drawn(study, partial(_of_units, empty, study.data.groups, blocks, len(study.Y)))
    elif blocks is None and exchange is None:
        scheme = _given(study, given)
    else:
        raise ValueError("Pass either permutations, or blocks and exchange, but not both.")
    for columns, own in scheme.by_outcomes(study.Y.shape[1]):
        if not (changes := own.moves(study.Y[:, columns]).any(axis=0)).all():
            raise ValueError(
                f"With exchange={exchange or 'given'!r}, no permutation changes "
                f"{study.output_names[columns[np.argmin(changes)]]!r}. Exchanging 'within' needs "
                "blocks in which the outcome varies; 'whole' needs blocks of equal size; and a "
                "group trades places only with another of its size."
            )
    return scheme


def _given(study: Study, given: Any) -> Scheme:
    orders, n_rows, missing = to_numpy(given), len(study.Y), np.isnan(study.Y)
    is_table = orders.ndim == 2 and orders.dtype.kind in "iu" and orders.shape[1] == n_rows
    if not (is_table and len(orders) and np.all(np.sort(orders, axis=1) == np.arange(n_rows))):
        allowed = f"an array (B, {n_rows}) in which each row holds 0 to {n_rows - 1} once"
        parameters.refuse("permutations", allowed, given)
    if missing.any() and any(np.any(missing[order] != missing) for order in orders):
        raise ValueError("permutations must exchange only rows that lack the same outcomes.")
    return Scheme(len(orders), study.seed, "given", given=orders)


def _drawn(study: Study, make: Callable[[Strata], Scheme]) -> Scheme:
    """Within the categorical confounds too, since their levels may differ in variance."""
    levels, own, crossed = study.data.categorical_confounds(), [], []
    for columns, _ in observed_patterns(study.Y):
        Y = study.Y[:, columns]
        scheme = make(strata := _gaps(Y))
        free = scheme.moves(Y).mean(axis=0)
        for name, codes in levels.items():
            stricter = make(strata | {name: codes})
            if np.all(stricter.moves(Y).mean(axis=0) >= _LEAST_FREEDOM * free):
                scheme, strata = stricter, strata | {name: codes}
            elif name not in crossed:
                crossed.append(name)
        own.append((columns, scheme))
    if crossed:
        warn_user(
            f"Too few rows could trade places within the levels of the confounds {crossed}, so "
            "the permutations cross them. If those levels differ in variance, p-values may be too "
            "small: pass blocks (--exchange-blocks) within which rows are alike."
        )
    if len(own) == 1:
        return own[0][1]
    kept = {name: codes for name, codes in levels.items() if name not in crossed}
    return replace(make(_gaps(study.Y) | kept), own=tuple(own))


def _gaps(Y: np.ndarray) -> Strata:
    """Gaps stay in their rows, since who lacks an outcome often follows site or diagnosis."""
    return {"the pattern of missing outcomes": _codes(np.isnan(Y))} if np.isnan(Y).any() else {}


def _of_units(
    empty: Scheme, groups: np.ndarray | None, blocks: np.ndarray | None, n_rows: int, strata: Strata
) -> Scheme:
    """The blocks trade as `empty` says, and no permutation takes a group apart."""
    empty, codes = replace(empty, within=tuple(strata)), _codes(np.zeros(n_rows), *strata.values())
    if blocks is None:
        return _restricted(empty, np.zeros(n_rows, int) if groups is None else groups, codes)
    if groups is None or groups.max() == n_rows - 1:
        return _restricted(empty, blocks, codes)
    in_groups, in_blocks = _is_nested(blocks, groups), _is_nested(groups, blocks)
    if in_groups and (in_blocks or empty.exchange == "within"):
        return _restricted(empty, blocks, codes)
    empty = replace(empty, has_two_levels=True)
    if in_groups:
        return _restricted(empty, blocks, _codes(codes, groups))
    inside = _restricted(replace(empty, exchange="both"), groups, _codes(codes, blocks))
    if empty.exchange == "within":
        return inside
    if not in_blocks:
        raise ValueError(
            f"With exchange={empty.exchange!r} whole blocks trade places, which would split the "
            "groups that lie in several blocks. Use exchange='within'."
        )
    seats = _codes(codes, *_seats(groups, blocks, codes))
    whole = _restricted(replace(empty, exchange="whole"), blocks, seats)
    return whole if empty.exchange == "whole" else replace(inside, then=whole)


def _seats(groups: np.ndarray, blocks: np.ndarray, codes: np.ndarray) -> list[np.ndarray]:
    """Each row's kind of group, and that group's number among those of its kind in its block."""
    table = pd.DataFrame({"group": groups, "block": blocks, "code": codes})
    kinds = table.groupby("group")["code"].agg(lambda own: tuple(sorted(own)))
    table["kind"] = pd.factorize(kinds)[0][groups]
    return [
        table["kind"].to_numpy(),
        table.groupby(["block", "kind"])["group"].rank("dense").to_numpy(),
    ]


def _codes(*columns: np.ndarray) -> np.ndarray:
    """One number for each distinct row of these `columns`."""
    return np.asarray(np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1]).ravel()


def _is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    return bool(_codes(inner, outer).max() == inner.max())


def _restricted(scheme: Scheme, labels: np.ndarray, codes: np.ndarray) -> Scheme:
    """With the blocks `labels`, of which rows trade only with those that have their code."""
    if not codes.any() or (scheme.exchange == "within" and _is_nested(labels, codes)):
        return replace(scheme, tables=_blocks_by_size(labels))
    rows, alike = np.lexsort([codes, labels]), defaultdict(list)
    for block in np.split(rows, np.flatnonzero(np.diff(labels[rows])) + 1):
        alike[codes[block].tobytes()].append(block)
    return replace(scheme, tables=tuple(map(np.array, alike.values())), strata=codes)


def _blocks_by_size(labels: np.ndarray) -> tuple[np.ndarray, ...]:
    rows = np.argsort(labels, kind="stable")
    size_of_block = np.bincount(labels)[labels[rows]]
    return tuple(rows[size_of_block == size].reshape(-1, size) for size in np.unique(size_of_block))
