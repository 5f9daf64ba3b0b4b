"""A source of predictors in its two stages, and what the user wants of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pcovr_gpu.io.connectomes import (
    Flaws,
    averaged,
    flaws_of_nodes,
    flaws_of_subjects,
    report_flaws,
)
from pcovr_gpu.io.edges import EdgeLayout
from pcovr_gpu.io.files import collect
from pcovr_gpu.io.pack import Pack
from pcovr_gpu.io.subjects import Place, Side
from pcovr_gpu.io.tables import Table

Members = Sequence[list[int]]  # For each subject, its rows in the source. Several are averaged.


@dataclass(frozen=True, eq=False)
class Predictors:
    """The values of one source, once they have been read."""

    description: str
    values: np.ndarray  # (N, P)
    names: list[str] | None
    layout: EdgeLayout | None = None  # None unless the columns are edges.
    notes: Sequence[str] = ()
    diagonals: np.ndarray | None = None  # (up to 5, nodes), of the first subjects' matrices.
    pack: Pack | None = None
    has_node_order: bool = True
    # The levels of each ordered factor, whose ranks are among the values.
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    flaws: Flaws | None = None  # Of connectomes: regions of zeros, and censored volumes.

    @property
    def column_names(self) -> list[str]:
        return self.names or [f"column {j + 1}" for j in range(self.values.shape[1])]

    def of(self, members: Members) -> "Predictors":
        """A row for each list of rows."""
        are_runs = any(len(rows) > 1 for rows in members)
        pack = self.pack and self.pack.take(None if are_runs else np.concatenate(members))
        if are_runs and pack and pack.embedding:
            raise ValueError(
                f"Runs are averaged before the logarithm, but {pack.folder} holds a logarithm for "
                "each. Pack the files again without --embedding, and give that option here."
            )
        if pack is None or pack.rows is None:
            values = averaged(self.values, members)
        else:
            values = pack.open()
        description = self.description
        if are_runs:
            description += "; each subject's runs averaged"
        flaws = self.flaws and flaws_of_subjects(self.flaws, members)
        return replace(self, description=description, values=values, pack=pack, flaws=flaws)

    def with_flaws_reported(self, ids: Sequence[str] | None, source: str) -> "Predictors":
        """Warn of regions of zeros and of few volumes, and add the notes on lesser flaws."""
        if self.flaws is None or self.layout is None:
            return self
        flaws = flaws_of_nodes(
            self.flaws, {*self.layout.first.tolist(), *self.layout.second.tolist()}
        )
        notes = report_flaws(flaws, ids, self.layout.nodes, source)
        return replace(self, notes=[*self.notes, *notes])

    def with_columns(self, columns: Sequence[int]) -> "Predictors":
        """Only these columns, which keep their names."""
        if list(columns) == list(range(self.values.shape[1])):
            return self
        if self.pack is not None and self.pack.embedding_name == "log":
            raise ValueError(
                f"{self.pack.folder} holds matrix logarithms, in which every edge depends on all "
                "others. To leave out edges, pack the files again without --embedding, and give "
                "that option here."
            )
        kept, names = np.array(columns), self.column_names
        shape = len(self.values), len(kept)
        return replace(
            self,
            description=f"{self.description}; {len(kept):,} of its {len(names):,} predictors",
            values=collect((row[kept] for row in self.values), shape, self.values.dtype),
            names=[names[j] for j in columns],
            layout=None if self.layout is None else self.layout.select(kept),
            pack=self.pack and self.pack.take_columns(kept),
        )


@dataclass(frozen=True, eq=False)
class OpenSource:
    """A source whose rows are known, and whose values are not read until subjects are chosen."""

    side: Side
    # It takes each subject's rows, and the table's columns that have another role.
    read: Callable[[Members, set[int]], Predictors]
    usable_options: frozenset[str] = frozenset()  # Those that its kind of file can take.
    averages_runs: bool = False  # Whether it was packed with `average_runs`.
    is_subjects_table: bool = False  # Whether its columns stand beside the outcomes.


@dataclass(frozen=True)
class Wishes:
    """What the user, or a stored model, says about a source."""

    patterns: Sequence[str] | None = None  # The predictors to choose.
    id_column: str | None = None  # It is used if the source has it.
    x_id_column: str | None = None  # The source must have this one.
    other_names: Sequence[str] = ()  # The columns of the subjects' table.
    wanted: set[str] | None = None  # The keys of the only names that matter.
    may_be_plain: bool = False  # Whether options for connectomes may be meant for another source.
    stated: frozenset[str] = frozenset()  # The names of the reading options that were given.
    tables: list[Table] = field(default_factory=list)  # Those that share `patterns`, once opened.
    exclude: Sequence[str] = ()  # Columns to leave out. Some may be another source's.
    # The levels of a stored model's categorical predictors, so that new rows are coded alike.
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    skips_rows: bool = False  # Whether `skip_rows` is meant for this source's table too.


def columns_of(place: Place | None) -> set[int]:
    """The column of a table in which these IDs stand, as a set that may be empty."""
    return set() if place is None or place.column is None else {place.column}
