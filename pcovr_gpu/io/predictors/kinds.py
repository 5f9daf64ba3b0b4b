"""A source of predictors before and after its values are read, and what is asked of it.

A source is one set of predictors, such as the connectomes. A pack is a folder that holds a source's
values as one array. Runs are several rows or files of one subject. A `Place` is a column, a vector
or a list of file names that may hold the rows' IDs.
"""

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
from pcovr_gpu.io.subjects import Labels, Place, Side, warn_of_averaged_sessions, with_sessions
from pcovr_gpu.io.tables import Table

# This lists each subject's rows in a source. Several rows of one subject are averaged.
RowsBySubject = Sequence[list[int]]


@dataclass(frozen=True, eq=False)
class Predictors:
    """The values of one source, once they have been read."""

    description: str
    values: np.ndarray  # (N, P)
    names: list[str] | None
    layout: EdgeLayout | None = None  # None unless the columns are edges.
    notes: Sequence[str] = ()
    # These are the diagonals of the first subjects' matrices, of shape (up to 5, nodes).
    diagonals: np.ndarray | None = None
    pack: Pack | None = None  # It is None unless the source is a pack.
    has_node_order: bool = True  # It is False for lists of edges, which give the nodes no order.
    # This maps each ordered factor to its levels. `values` holds the ranks of those levels.
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # For connectomes, this records brain regions without signal, and time points that were erased.
    flaws: Flaws | None = None

    @property
    def column_names(self) -> list[str]:
        """The name of each column, or "column 1" and so on if the source has no names."""
        return self.names or [f"column {j + 1}" for j in range(self.values.shape[1])]

    def of_subjects(self, rows_by_subject: RowsBySubject) -> "Predictors":
        """Return a row for each subject, which is the average of the subject's rows."""
        has_several_runs = any(len(rows) > 1 for rows in rows_by_subject)
        pack = self.pack
        if pack is not None:
            pack = pack.take(None if has_several_runs else np.concatenate(rows_by_subject))
        if has_several_runs and pack is not None and pack.embedding:
            raise ValueError(
                f"Runs are averaged before the logarithm, but {pack.folder} holds a logarithm for "
                "each. Pack the files again without --embedding, and give that option here."
            )
        if pack is None or pack.rows is None:
            values = averaged(self.values, rows_by_subject)
        else:
            values = pack.open()
        description = self.description
        if has_several_runs:
            description += "; each subject's runs averaged"
        flaws = flaws_of_subjects(self.flaws, rows_by_subject) if self.flaws else None
        return replace(self, description=description, values=values, pack=pack, flaws=flaws)

    def with_flaws_reported(self, ids: Sequence[str] | None, source: str) -> "Predictors":
        """Warn of brain regions of zeros and of few usable time points, and note lesser flaws."""
        if self.flaws is None or self.layout is None:
            return self
        nodes_in_use = {*self.layout.first.tolist(), *self.layout.second.tolist()}
        flaws = flaws_of_nodes(self.flaws, nodes_in_use)
        notes = report_flaws(flaws, ids, self.layout.nodes, source)
        return replace(self, notes=[*self.notes, *notes])

    def with_columns(self, columns: Sequence[int]) -> "Predictors":
        """Return the predictors with only these columns, which keep their names."""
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
            pack=None if self.pack is None else self.pack.take_columns(kept),
        )


@dataclass(frozen=True, eq=False)
class OpenSource:
    """A source whose rows are known, and whose values are not read until subjects are chosen."""

    side: Side  # This describes the rows, and where their IDs may be.
    # `read(rows_by_subject, taken_columns)` reads the values. The `taken_columns` of a table have
    # another role, such as IDs or outcomes, and so they are no predictors.
    read: Callable[[RowsBySubject, set[int]], Predictors]
    usable_options: frozenset[str] = frozenset()  # These reading options apply to its kind of file.
    averages_runs: bool = False  # It is True for a pack that was made with `average_runs`.
    is_subjects_table: bool = False  # It is True if the outcomes are in the same table.

    def read_subjects(self, rows_by_subject: RowsBySubject, taken_columns: set[int]) -> Predictors:
        """Do as `read`, with a warning if that averages a subject's different sessions."""
        advice = (
            "To average only within each session, name the table's column of visits with "
            "--session. If there is no such column, give --session session."
        )
        warn_of_averaged_sessions(self.side, rows_by_subject, advice)
        return self.read(rows_by_subject, taken_columns)

    def with_sessions(self, column: str | None, known: Labels | None = None) -> "OpenSource":
        """Return the source with any sessions that its rows have, as `with_sessions` finds them."""
        side = with_sessions(self.side, column, known)
        if side.sessions is None:
            return self
        return replace(self, side=side, usable_options=self.usable_options | {"session"})

    def key_columns(self, ids: Place | None) -> set[int]:
        """Return the columns of its table that hold these `ids` or the sessions."""
        sessions = self.side.session_column
        return columns_of(ids) | (set() if sessions is None else {sessions})


@dataclass(frozen=True)
class SourceRequest:
    """What the user, or a stored model, asks of one source of predictors."""

    patterns: Sequence[str] | None = None  # These names or patterns choose the predictors.
    id_column: str | None = None  # The IDs are in this column, if the source has it.
    x_id_column: str | None = None  # The IDs are in this column, which the source must have.
    subjects_table_columns: Sequence[str] = ()
    # These are the names of a stored model's predictors, each normalised by `name_key`.
    model_name_keys: set[str] | None = None
    # If True, the options for connectomes may be meant for another source, so a source that does
    # not fit them is read as plain columns.
    may_be_plain: bool = False
    stated_options: frozenset[str] = frozenset()  # The user gave these reading options.
    # All sources with the same `patterns` share this list, and add their table when it is opened.
    tables_sharing_patterns: list[Table] = field(default_factory=list)
    exclude: Sequence[str] = ()  # These columns are left out. Some may be another source's.
    # These are the levels of a stored model's ordered factors, so that new rows are ranked alike.
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    skips_rows: bool = False  # It is True if `skip_rows` applies to this source's table too.


def columns_of(place: Place | None) -> set[int]:
    """Return the column that `place` gives for the IDs, as a set that is empty if it has none."""
    return set() if place is None or place.column is None else {place.column}
