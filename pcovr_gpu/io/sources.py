"""Several sources of predictors: their names, their own options, and their columns side by side.

A source is one set of predictors, such as the connectomes or a table of cortical thickness. The
study's options apply to all sources, and a source's own options override them.
"""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu.archive import StrPath
from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.io.files import Source, collect, float_type, for_arithmetic
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.predictors import OpenSource, Predictors, SourceRequest, open_source
from pcovr_gpu.io.subjects import share_subjects, with_id_file
from pcovr_gpu.io.tables import name_key

# A source's name is words, with any spaces, dots, plus signs or hyphens between them.
_VALID_SOURCE_NAME = re.compile(r"\w([\w .+-]*\w)?")


@dataclass(frozen=True)
class NamedSource:
    """A source of predictors for `load_dataset`, with a name and with options of its own.

    Parameters
    ----------
    name : str
        The source's name. If there are several sources, it is put before its predictors' names.
        Tables with the same name are joined by ID into one source.
    files : path-like or list of path-like
        In any form that the `x` of `load_dataset` takes.
    options : dict, optional
        For this source alone: `predictors`, `exclude`, `x_id_column`, `x_ids`, and any of
        `ReadOptions`.

    Examples
    --------
    >>> NamedSource("rest", "matrices", {"node_labels": "atlas.tsv"}).name
    'rest'
    """

    name: str
    files: Source
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and _VALID_SOURCE_NAME.fullmatch(self.name)):
            allowed = "letters and digits, with any spaces, dots or hyphens between them"
            parameters.refuse("A source's name", allowed, self.name)


@dataclass(frozen=True, eq=False)
class SourceRecord:
    """What a data set remembers of one source."""

    name: str
    file: str = ""  # Messages name this file if the user gave the source no name.
    diagonals: np.ndarray | None = None
    usable_options: frozenset[str] = frozenset()  # These reading options apply to it.
    # This maps each of its ordered factors to the levels, or is None if it has no such factor.
    levels: Mapping[str, Sequence[str]] | None = None
    is_subjects_table: bool = False
    # This lists the column names of each of its tables.
    table_columns: Sequence[Sequence[str]] = ()

    @property
    def title(self) -> str:
        """What messages call the source: its name, with its file if the user gave it no name."""
        return f"{self.name} ({self.file})" if self.file else self.name


@dataclass(frozen=True, eq=False)
class SourceEntry:
    """One source before it is opened, with all the options that apply to it."""

    record: SourceRecord
    files: Source | None  # It is None if the predictors are in the table of subjects.
    settings: ReadOptions
    request: SourceRequest
    x_ids: StrPath | None  # This file lists the IDs of its rows.
    own_conditions: Sequence[str]  # The `where` of this source alone names these columns.
    own_options: frozenset[str] = frozenset()  # These options were given for this source alone.

    def has_own(self, option: str) -> bool:
        """Whether this option was given for this source alone, and not for the whole study."""
        return option in self.own_options

    def open(self, other_files: Sequence[Path] = ()) -> OpenSource:
        """Open the source, skipping any `other_files` that lie among the subjects' files."""
        assert self.files is not None
        opened = open_source(self.files, self.settings, self.request, other_files)
        for name in self.own_conditions:
            if opened.side.table is None or not opened.side.table.has(name):
                raise ValueError(f"{opened.side.title} has no column {name!r} to pick rows by.")
        return opened if self.x_ids is None else _with_ids(opened, self.x_ids, self.settings)


def _with_ids(source: OpenSource, x_ids: StrPath, settings: ReadOptions) -> OpenSource:
    """`source` with the IDs that the file `x_ids` lists."""
    side = with_id_file(source.side, x_ids, settings.encoding)
    return replace(source, side=side, usable_options=source.usable_options | {"x_ids", "encoding"})


def with_listed_ids(opened: list[Any], x_ids: StrPath | None, settings: ReadOptions) -> list[Any]:
    """Give the IDs that the file `x_ids` lists to one of the `opened` sources, and return them all.

    The IDs go to the first source. But if the first source already has these IDs, and exactly one
    other source has no IDs, they go to that other source.
    """
    if x_ids is None:
        return opened
    first, target = opened[0], 0
    without_ids = [
        k for k, source in enumerate(opened) if source is not None and not source.side.places
    ]
    if len(without_ids) == 1 and first is not None and first.side.places:
        with suppress(ValueError):  # This is raised if the number of IDs does not fit that source.
            candidate = _with_ids(opened[without_ids[0]], x_ids, settings)
            if share_subjects(candidate.side, first.side):
                target = without_ids[0]
    sources = list(opened)
    if sources[target] is not None:
        sources[target] = _with_ids(sources[target], x_ids, settings)
    return sources


def list_sources(
    sources: Sequence[Source | NamedSource | None],
    settings: ReadOptions,
    request: SourceRequest,
) -> list[SourceEntry]:
    """Give each source its name, and its own options on top of the study's.

    The `x_id_column` of `request` is that of the first source.
    """
    # These lists collect the opened tables to which one option `predictors` applies. The key is ""
    # for the study's option, and a source's name for that source's own option.
    tables_by_owner: dict[str, list[Any]] = defaultdict(list)
    records, entries = _records(sources), []
    are_several = len({record.name for record in records}) > 1
    for k, (source, record) in enumerate(zip(sources, records, strict=True)):
        # Whatever is not popped from `overrides` below is a field of `ReadOptions`.
        overrides = dict(source.options) if isinstance(source, NamedSource) else {}
        own_options = frozenset(overrides)
        has_connectome_options = bool(own_options & {"nodes", "node_labels", "timeseries"})
        source_request = replace(
            request,
            tables_sharing_patterns=tables_by_owner[
                record.name if "predictors" in own_options else ""
            ],
            stated_options=request.stated_options | own_options,
            patterns=parameters.names(overrides.pop("predictors", request.patterns)),
            exclude=[
                without_prefix(item, record.name) if are_several else item
                for item in parameters.names(overrides.pop("exclude", request.exclude)) or ()
            ],
            x_id_column=overrides.pop("x_id_column", request.x_id_column if k == 0 else None),
            may_be_plain=are_several and not has_connectome_options,
        )
        x_ids = overrides.pop("x_ids", None)
        files = source.files if isinstance(source, NamedSource) else source
        own_where = overrides.get("where") or {}
        overrides["where"] = {**(settings.where or {}), **own_where} or None
        if overrides.get("timeseries") is False:
            # The study's `connectivity` would be refused for a source that has no time series.
            overrides.setdefault("connectivity", "correlation")
        source_settings = replace(settings, **overrides)
        entries.append(
            SourceEntry(
                record, files, source_settings, source_request, x_ids, list(own_where), own_options
            )
        )
    return entries


def _records(sources: Sequence[Source | NamedSource | None]) -> list[SourceRecord]:
    """A record for each source. One without a name is called x1, x2 and so on."""
    given_names = {source.name for source in sources if isinstance(source, NamedSource)}
    records: list[SourceRecord] = []
    for source in sources:
        if isinstance(source, NamedSource):
            records.append(SourceRecord(source.name))
            continue
        if (name := f"x{len({record.name for record in records}) + 1}") in given_names:
            raise ValueError(f"A source without a name is called {name}, so no other can be.")
        records.append(SourceRecord(name, _file_name(source)))
    return records


def _file_name(source: Source | None) -> str:
    """The words by which messages refer to a source without a name."""
    if source is None:
        return "the table of subjects"
    if isinstance(source, str | os.PathLike):
        return Path(os.path.abspath(source)).name
    return f"{len(source)} files"


def group_by_name(
    entries: Sequence[SourceEntry], predictors_of_entries: Sequence[Predictors]
) -> dict[str, Predictors]:
    """Map each source's name to its predictors. Tables that share a name are joined."""
    parts_by_name: dict[str, list[Predictors]] = {}
    for entry, predictors in zip(entries, predictors_of_entries, strict=True):
        parts_by_name.setdefault(entry.record.name, []).append(predictors)
    return {
        name: parts[0] if len(parts) == 1 else _join_tables(name, parts)
        for name, parts in parts_by_name.items()
    }


def _join_tables(source: str, tables: list[Predictors]) -> Predictors:
    """Join the tables of one source side by side.

    A column that is in several tables, as the brain's volume is in FreeSurfer's, is kept once.
    """
    columns: dict[str, tuple[str, np.ndarray]] = {}
    for table in tables:
        if table.names is None or table.layout is not None:
            raise ValueError(
                f"Only tables with named columns can share the name {source!r}, and "
                f"{table.description} is none. Give it a name of its own."
            )
        for name, values in zip(table.names, table.values.T, strict=True):
            first_spelling, earlier_values = columns.get(name_key(name), (name, values))
            if np.any(np.abs(for_arithmetic(earlier_values) - values) > 0):
                raise ValueError(
                    f"Two tables of {source!r} have a column {name!r}, with other values in "
                    f"{table.description}. Rename the columns, or give each table its own name."
                )
            # The two columns agree where both have a value, so `fmax` only fills in the gaps.
            columns[name_key(name)] = first_spelling, np.fmax(earlier_values, values)
    names, arrays = zip(*columns.values(), strict=True)
    description = " and ".join(table.description for table in tables)
    return Predictors(description, np.column_stack(arrays), list(names))


def prefix_of(name: str, n_sources: int) -> str:
    """What stands before the names of a source's predictors, if there are several sources."""
    return f"{name}: " if n_sources > 1 else ""


def without_prefix(item: str, source: str) -> str:
    """Remove a leading "NAME:" from a predictor's name or pattern, where NAME is the `source`."""
    start, colon, rest = item.partition(":")
    return rest.strip() if colon and name_key(start) == name_key(source) else item


def side_by_side(sources: Mapping[str, Predictors]) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Return the sources as one matrix, its columns' names, and each column's source number."""
    names = [
        prefix_of(name, len(sources)) + column
        for name, source in sources.items()
        for column in source.column_names
    ]
    arrays = [source.values for source in sources.values()]
    source_of = np.repeat(np.arange(len(arrays)), [array.shape[1] for array in arrays])
    if len(arrays) == 1:
        return arrays[0], names, source_of
    joined_rows = map(np.concatenate, zip(*arrays, strict=True))
    return collect(joined_rows, (len(arrays[0]), len(names)), float_type(*arrays)), names, source_of
