"""Numbered permutations of the rows, which are the same wherever they are drawn."""

from dataclasses import dataclass
from typing import Any

import numpy as np

TIE = 1e-10  # a null value this close to the observed one is the same value, rounded otherwise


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
    then: "Scheme | None" = None  # whole blocks trade places too, after the groups inside them
    own: tuple[tuple[np.ndarray, "Scheme"], ...] = ()  # of outcomes that have different gaps
    has_two_levels: bool = False  # whether both the groups and the blocks shaped it

    def by_outcomes(self, n_outcomes: int) -> tuple[tuple[np.ndarray, "Scheme"], ...]:
        """Columns of Y, each with the scheme that they would have without the others."""
        return self.own or ((np.arange(n_outcomes), self),)

    def order(self, number: int) -> np.ndarray:
        """Permutation `number`: row i takes the outcomes of row ``order[i]``."""
        if self.given is not None:
            return np.asarray(self.given[number])
        return self._draw(generator_for(self.seed, number))

    def _draw(self, rng: np.random.Generator) -> np.ndarray:
        order = np.empty(sum(table.size for table in self.tables), dtype=int)
        for table in self.tables:
            moved = table if self.exchange == "within" else rng.permutation(table)
            order[table] = moved if self.exchange == "whole" else self._shuffled(moved, rng)
        return order if self.then is None else order[self.then._draw(rng)]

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
        return moves if self.then is None else moves | self.then.moves(Y)
