"""Numbered permutations of the rows, which are the same in whichever process they are drawn."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcovr_gpu.inference.design.persons import Scans

# A permuted statistic this close to the observed one counts as a tie: only rounding separates them.
TIE = 1e-10

# The axes of a table (blocks, rows in a block) along which each kind of exchange moves rows.
_EXCHANGED_AXES: dict[str, Any] = {"within": 1, "whole": 0, "both": (0, 1)}


def generator_for(seed: int, number: int) -> np.random.Generator:
    """Return the random generator of one resample or permutation, independent of all others."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))


@dataclass(frozen=True, eq=False)
class Scheme:
    """The permutations of a test: either the user's own, or a rule by which to draw them.

    A block is a set of exchangeable rows, such as a site or a family. A stratum is a set of rows
    that are alike in some further way, such as sex. No row ever moves out of its stratum.

    Attributes
    ----------
    count
        The number of permutations, B.
    seed
        The seed from which they are drawn.
    exchange
        "within" shuffles the rows in each block, "whole" swaps whole blocks, and "both" does both.
        It is "given" for the user's own permutations.
    tables
        Arrays (blocks, rows in a block) of row numbers. The blocks of one table can be swapped:
        they have the same size, and the same strata in the same order.
    user_orders
        The user's own permutations (B, N), if any.
    strata
        Each row's stratum (N,), or None if the strata forbid nothing that the blocks allow.
    strata_names
        What defines the strata, in words.
    outer_scheme
        A second step that swaps the user's blocks whole. It is needed if `tables` holds the groups,
        which this scheme moves only inside their block.
    outcome_schemes
        If outcomes are missing in different rows: pairs of the columns of Y that are missing in
        the same rows, and the scheme for those columns.
    has_two_levels
        Whether both the user's groups and the user's blocks shaped this scheme.
    level
        Whether the blocks of `tables` are the user's "groups" or "blocks". It is empty if all rows
        form one block.
    scans
        With repeated scans, the rows of each person. The tables and the strata are then those of
        persons, and not of rows.
    description
        What the permutations do to these data, in one sentence.
    sites
        The codes (N,) of each variable, such as the site or the session, whose levels are larger
        than families and are never mixed by the permutations. The keys are the variables' names.
    """

    count: int
    seed: int
    exchange: str
    tables: tuple[np.ndarray, ...] = ()
    user_orders: np.ndarray | None = None
    strata: np.ndarray | None = None
    strata_names: tuple[str, ...] = ()
    outer_scheme: "Scheme | None" = None
    outcome_schemes: tuple[tuple[np.ndarray, "Scheme"], ...] = ()
    has_two_levels: bool = False
    level: str = ""
    scans: Scans | None = None
    description: str = ""
    sites: Mapping[str, np.ndarray] = field(default_factory=dict)

    def by_outcomes(self, n_outcomes: int) -> tuple[tuple[np.ndarray, "Scheme"], ...]:
        """Pair each set of Y's columns that are missing in the same rows with its own scheme."""
        if self.outcome_schemes:
            return self.outcome_schemes
        return ((np.arange(n_outcomes), self),)

    def order(self, number: int) -> np.ndarray:
        """Return one permutation (N,), in which row i takes the outcomes of row ``order[i]``."""
        if self.user_orders is not None:
            return np.asarray(self.user_orders[number])
        order = self._draw(generator_for(self.seed, number))
        return order if self.scans is None else self.scans.order(order)

    def orders(self, batch: slice, n_rows: int) -> np.ndarray:
        """Return a batch of row orders (batch, N), out of those numbered 0 to `count`.

        Number 0 leaves the rows as they are, and number b is ``order(b - 1)``.
        """
        numbers = range(batch.start, batch.stop)
        return np.array([np.arange(n_rows) if b == 0 else self.order(b - 1) for b in numbers])

    def _draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one allowed permutation (N,)."""
        order = np.empty(sum(table.size for table in self.tables), dtype=int)
        for table in self.tables:
            moved = table
            if self.exchange != "within":
                moved = rng.permutation(moved)
            if self.exchange != "whole":
                moved = self._shuffle_within_blocks(moved, rng)
            order[table] = moved
        if self.outer_scheme is None:
            return order
        return order[self.outer_scheme._draw(rng)]

    def _shuffle_within_blocks(self, table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shuffled = rng.permuted(table, axis=1)
        if self.strata is None:
            return shuffled
        # Each block was sorted by stratum. A stable sort restores that, and keeps the shuffle
        # inside each stratum.
        by_stratum = np.argsort(self.strata[shuffled], axis=1, kind="stable")
        return np.take_along_axis(shuffled, by_stratum, axis=1)

    def can_change(self, Y: np.ndarray) -> np.ndarray:
        """Return a mask (N, Q) of the values of Y that some allowed permutation changes."""
        Y = np.nan_to_num(Y)
        if self.user_orders is not None:
            return np.any([Y[order] != Y for order in self.user_orders], axis=0)
        if self.scans is None:
            return self._can_change_in_tables(Y)
        by_person = Y[self.scans.rows]  # (persons, slots, Q)
        changes = self._can_change_in_tables(by_person.reshape(len(by_person), -1))
        return np.asarray(
            changes.reshape(by_person.shape)[self.scans.person_of, self.scans.slot_of]
        )

    def _can_change_in_tables(self, Y: np.ndarray) -> np.ndarray:
        """Do as `can_change`, for values that have a row for each number in `tables`."""
        changes = np.zeros(Y.shape, dtype=bool)
        axes = _EXCHANGED_AXES[self.exchange]
        for table in self.tables:
            strata = np.zeros(table.shape[1]) if self.strata is None else self.strata[table[0]]
            for stratum in np.unique(strata):
                rows = table[:, strata == stratum]
                changes[rows] = np.ptp(Y[rows], axis=axes, keepdims=True) > 0
        if self.outer_scheme is None:
            return changes
        return changes | self.outer_scheme._can_change_in_tables(Y)
