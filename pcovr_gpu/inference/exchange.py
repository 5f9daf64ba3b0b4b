"""Which rows may trade outcomes under the null hypothesis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators import parameters
from pcovr_gpu.estimators.folds import check_labels
from pcovr_gpu.inference.study import Study


def generator_for(seed: int, number: int) -> np.random.Generator:
    """Each resample has its own stream, so it is the same wherever it is drawn."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))


@dataclass(frozen=True, eq=False)
class Scheme:
    """Permutations, either `given` (B, N) or drawn. Each of `tables` lists blocks of one size."""

    count: int
    seed: int
    exchange: str
    tables: tuple[np.ndarray, ...] = ()
    given: np.ndarray | None = None

    def order(self, number: int) -> np.ndarray:
        """Permutation `number`: row i takes the outcomes of row ``order[i]``."""
        if self.given is not None:
            return np.asarray(self.given[number])
        rng = generator_for(self.seed, number)
        order = np.empty(sum(table.size for table in self.tables), dtype=int)
        for table in self.tables:
            moved = table if self.exchange == "within" else rng.permutation(table)
            order[table] = moved if self.exchange == "whole" else rng.permuted(moved, axis=1)
        return order

    def changes(self, Y: np.ndarray) -> np.ndarray:
        """(Q,): whether any allowed permutation changes each outcome."""
        if self.given is not None:
            return np.any([(Y[order] != Y).any(axis=0) for order in self.given], axis=0)
        axes: Any = {"within": 1, "whole": 0, "both": (0, 1)}[self.exchange]
        spreads = [np.ptp(Y[table], axis=axes).reshape(-1, Y.shape[1]) for table in self.tables]
        return np.asarray(np.vstack(spreads).any(axis=0))


def make_scheme(study: Study, count: int, blocks: Any, exchange: str | None, given: Any) -> Scheme:
    n_rows = len(study.Y)
    if given is not None:
        if blocks is not None or exchange is not None:
            raise ValueError("Pass either permutations, or blocks and exchange, but not both.")
        orders = to_numpy(given)
        is_table = orders.ndim == 2 and orders.dtype.kind in "iu" and orders.shape[1] == n_rows
        if not (is_table and len(orders) and np.all(np.sort(orders, axis=1) == np.arange(n_rows))):
            allowed = f"an array (B, {n_rows}) in which each row holds 0 to {n_rows - 1} once"
            parameters.refuse("permutations", allowed, given)
        scheme = Scheme(len(orders), study.seed, "given", given=orders)
    else:
        labels = study.groups if blocks is None else check_labels(blocks, n_rows, "blocks")
        if exchange is None:
            exchange = "both" if blocks is None and labels is not None else "within"
        scheme = Scheme(
            parameters.integer("n_permutations", count),
            study.seed,
            parameters.one_of("exchange", exchange, ("within", "whole", "both")),
            _blocks_by_size(np.zeros(n_rows, dtype=int) if labels is None else labels),
        )
    fixed = [
        name
        for name, moves in zip(study.targets, scheme.changes(study.Y), strict=True)
        if not moves
    ]
    if fixed:
        raise ValueError(
            f"With exchange={scheme.exchange!r}, no permutation changes {fixed[0]!r}. Exchanging "
            "'within' needs blocks in which the outcome varies; 'whole' needs blocks of equal size."
        )
    return scheme


def _blocks_by_size(labels: np.ndarray) -> tuple[np.ndarray, ...]:
    rows = np.argsort(labels, kind="stable")
    size_of_block = np.bincount(labels)[labels[rows]]
    return tuple(rows[size_of_block == size].reshape(-1, size) for size in np.unique(size_of_block))
