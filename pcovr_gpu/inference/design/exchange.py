"""Which rows may trade outcomes under the null hypothesis."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import check_labels, parameters
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.design.study import Study

TIE = 1e-10  # a null value this close to the observed one is the same value, rounded otherwise
_EXCHANGES = ("within", "whole", "both")
_LEAST_FREEDOM = 0.5  # of the rows that could move without a further stratum


def generator_for(seed: int, number: int) -> np.random.Generator:
    """Each resample has its own stream, so it is the same wherever it is drawn."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))


@dataclass(frozen=True, eq=False)
class Scheme:
    """Permutations, either `given` (B, N) or drawn. Each of `tables` lists blocks of one kind.

    Rows trade only within their stratum. A table's blocks have the same `strata`, in one order.
    """

    count: int
    seed: int
    exchange: str
    tables: tuple[np.ndarray, ...] = ()
    given: np.ndarray | None = None
    strata: np.ndarray | None = None  # (N,), if they restrict what the blocks allow
    within: tuple[str, ...] = ()  # what the strata are, in words

    def order(self, number: int) -> np.ndarray:
        """Permutation `number`: row i takes the outcomes of row ``order[i]``."""
        if self.given is not None:
            return np.asarray(self.given[number])
        rng = generator_for(self.seed, number)
        order = np.empty(sum(table.size for table in self.tables), dtype=int)
        for table in self.tables:
            moved = table if self.exchange == "within" else rng.permutation(table)
            order[table] = moved if self.exchange == "whole" else self._shuffled(moved, rng)
        return order

    def orders(self, run: slice, n_rows: int) -> np.ndarray:
        """(B, N) for a run of the numbers 0 to `count`, of which 0 is the data as they are."""
        numbers = range(run.start, run.stop)
        return np.array([self.order(b - 1) if b else np.arange(n_rows) for b in numbers])

    def _shuffled(self, table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shuffled = rng.permuted(table, axis=1)
        if self.strata is None:
            return shuffled
        by_stratum = np.argsort(self.strata[shuffled], axis=1, kind="stable")
        return np.take_along_axis(shuffled, by_stratum, axis=1)

    def moves(self, Y: np.ndarray) -> np.ndarray:
        """(N, Q): whether some allowed permutation gives a row another value of each outcome."""
        Y = np.nan_to_num(Y)
        if self.given is not None:
            return np.any([Y[order] != Y for order in self.given], axis=0)
        moves = np.zeros(Y.shape, dtype=bool)
        axes: Any = {"within": 1, "whole": 0, "both": (0, 1)}[self.exchange]
        for table in self.tables:
            strata = np.zeros(table.shape[1]) if self.strata is None else self.strata[table[0]]
            for rows in (table[:, strata == stratum] for stratum in np.unique(strata)):
                moves[rows] = np.ptp(Y[rows], axis=axes, keepdims=True) > 0
        return moves


def make_scheme(
    study: Study, count: int, blocks: Any, exchange: str | None, given: Any = None
) -> Scheme:
    if given is None:
        scheme = _drawn(study, parameters.integer("n_permutations", count), blocks, exchange)
    elif blocks is None and exchange is None:
        scheme = _given(study, given)
    else:
        raise ValueError("Pass either permutations, or blocks and exchange, but not both.")
    if not (changes := scheme.moves(study.Y).any(axis=0)).all():
        raise ValueError(
            f"With exchange={scheme.exchange!r}, no permutation changes "
            f"{study.output_names[np.argmin(changes)]!r}. Exchanging 'within' needs blocks in "
            "which the outcome varies; 'whole' needs blocks of equal size."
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


def _drawn(study: Study, count: int, blocks: Any, exchange: str | None) -> Scheme:
    """Within the categorical confounds too, since their levels may differ in variance."""
    n_rows = len(study.Y)
    labels = study.data.groups if blocks is None else check_labels(blocks, n_rows, "blocks")
    if exchange is None:
        exchange = "both" if blocks is None and labels is not None else "within"
    empty = Scheme(count, study.seed, parameters.one_of("exchange", exchange, _EXCHANGES))
    strata = {}
    if np.isnan(study.Y).any():  # who lacks an outcome often follows site or diagnosis
        strata["the pattern of missing outcomes"] = _codes(np.isnan(study.Y))
    scheme, crossed = _restricted(empty, labels, strata, n_rows), []
    free = _moving_share(scheme, study)
    for name, codes in _categorical_confounds(study).items():
        stricter = _restricted(empty, labels, strata | {name: codes}, n_rows)
        if np.all(_moving_share(stricter, study) >= _LEAST_FREEDOM * free):
            scheme, strata = stricter, strata | {name: codes}
        else:
            crossed.append(name)
    if crossed:
        warn_user(
            f"Too few rows could trade places within the levels of the confounds {crossed}, so "
            "the permutations cross them. If those levels differ in variance, p-values may be too "
            "small: pass blocks (--exchange-blocks) within which rows are alike."
        )
    return scheme


def _moving_share(scheme: Scheme, study: Study) -> np.ndarray:
    return np.asarray(scheme.moves(study.Y).mean(axis=0))


def _categorical_confounds(study: Study) -> dict[str, np.ndarray]:
    """The codes of each, those with most levels first. A number with two values is one too."""
    if study.data.confounds is None or study.data.coding is None:
        return {}
    values, declared = study.data.confounds.values, study.data.confounds.categories
    codes = {name: _codes(values[:, at]) for name, at in study.data.coding.columns.items()}
    names = [name for name in codes if name in declared or codes[name].max() == 1]
    return {name: codes[name] for name in sorted(names, key=lambda name: -codes[name].max())}


def _codes(table: np.ndarray) -> np.ndarray:
    """One number for each distinct row of `table`."""
    return np.asarray(np.unique(table, axis=0, return_inverse=True)[1]).ravel()


def _restricted(
    scheme: Scheme, labels: np.ndarray | None, strata: dict[str, np.ndarray], n_rows: int
) -> Scheme:
    codes = _codes(np.column_stack([np.zeros(n_rows), *strata.values()]))
    labels = np.zeros(n_rows, dtype=int) if labels is None else labels
    scheme = replace(scheme, within=tuple(strata))
    is_nested = _codes(np.column_stack([labels, codes])).max() == labels.max()
    if not codes.any() or (is_nested and scheme.exchange == "within"):
        return replace(scheme, tables=_blocks_by_size(labels))
    rows, alike = np.lexsort([codes, labels]), defaultdict(list)
    for block in np.split(rows, np.flatnonzero(np.diff(labels[rows])) + 1):
        alike[codes[block].tobytes()].append(block)
    return replace(scheme, tables=tuple(map(np.array, alike.values())), strata=codes)


def _blocks_by_size(labels: np.ndarray) -> tuple[np.ndarray, ...]:
    rows = np.argsort(labels, kind="stable")
    size_of_block = np.bincount(labels)[labels[rows]]
    return tuple(rows[size_of_block == size].reshape(-1, size) for size in np.unique(size_of_block))
