"""Several sources of predictors: their names, their own options, and their columns side by side."""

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
from pcovr_gpu.io.files import Source, collect, float_type
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.predictors import OpenSource, Predictors, Wishes, open_source
from pcovr_gpu.io.subjects import share_subjects, with_id_file
from pcovr_gpu.io.tables import name_key

_NAME = re.compile(r"\w([\w .+-]*\w)?")


@dataclass(frozen=True)
class NamedSource:
    """A source of predictors for `load_dataset`, with a name and with options of its own.

    Parameters
    ----------
    name : str
        It starts the names of the predictors, if there are other sources. Tables with the same
        name are joined by ID into one source.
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
        if not (isinstance(self.name, str) and _NAME.fullmatch(self.name)):
            allowed = "letters and digits, with any spaces, dots or hyphens between them"
            parameters.refuse("A source's name", allowed, self.name)


@dataclass(frozen=True, eq=False)
class SourceRecord:
    """What a data set remembers of one source."""

    name: str
    file: str = ""  # if it has no name but its number
    diagonals: np.ndarray | None = None
    usable_options: frozenset[str] = frozenset()  # The reading options that apply to it.
    levels: Mapping[str, Sequence[str]] | None = None  # Of its ordered factors, if it has any.
    is_subjects_table: bool = False
    table_columns: Sequence[Sequence[str]] = ()  # All names in each of its tables.

    @property
    def title(self) -> str:
        return f"{self.name} ({self.file})" if self.file else self.name


@dataclass(frozen=True, eq=False)
class Listed:
    """One source before it is opened, with all the options that apply to it."""

    record: SourceRecord
    files: Source | None
    settings: ReadOptions
    wishes: Wishes
    x_ids: StrPath | None
    own_conditions: Sequence[str]  # The columns by which this source alone picks rows.
    own_options: frozenset[str] = frozenset()  # The names of all that were given for it alone.

    def has_own(self, option: str) -> bool:
        return option in self.own_options

    def open(self, other_files: Sequence[Path] = ()) -> OpenSource:
        """Find out who its rows are. The `other_files` in its folder are no subjects' files."""
        assert self.files is not None
        found = open_source(self.files, self.settings, self.wishes, other_files)
        for name in self.own_conditions:
            if found.side.table is None or not found.side.table.has(name):
                raise ValueError(f"{found.side.title} has no column {name!r} to pick rows by.")
        return found if self.x_ids is None else _with_ids(found, self.x_ids, self.settings)


def _with_ids(source: OpenSource, x_ids: StrPath, settings: ReadOptions) -> OpenSource:
    """`source` with the IDs that the file `x_ids` lists."""
    side = with_id_file(source.side, x_ids, settings.encoding)
    return replace(source, side=side, usable_options=source.usable_options | {"x_ids", "encoding"})


def with_listed_ids(opened: list[Any], x_ids: StrPath | None, settings: ReadOptions) -> list[Any]:
    """The `opened` sources, one of which gets the IDs that the file `x_ids` lists.

    That is the first source, unless it has these IDs already and just one other has none.
    """
    if x_ids is None:
        return opened
    bare, k = [k for k, each in enumerate(opened) if each and not each.side.places], 0
    if len(bare) == 1 and opened[0] and opened[0].side.places:
        with suppress(ValueError):  # the list has another length
            listed = _with_ids(opened[bare[0]], x_ids, settings).side
            k = bare[0] if share_subjects(listed, opened[0].side) else 0
    return [_with_ids(s, x_ids, settings) if j == k and s else s for j, s in enumerate(opened)]


def list_sources(
    sources: Sequence[Source | NamedSource | None],
    settings: ReadOptions,
    wishes: Wishes,
) -> list[Listed]:
    """Give each source its name, and its own options on top of the study's.

    The `x_id_column` of `wishes` is that of the first source.
    """
    tables: dict[str, list[Any]] = defaultdict(list)
    records, found = _records(sources), []
    are_several = len({record.name for record in records}) > 1
    for k, (source, record) in enumerate(zip(sources, records, strict=True)):
        own = dict(source.options) if isinstance(source, NamedSource) else {}
        own_options = frozenset(own)
        wanted = replace(
            wishes,
            tables=tables[record.name if "predictors" in own else ""],
            stated=wishes.stated | own.keys(),
            patterns=parameters.names(own.pop("predictors", wishes.patterns)),
            exclude=[
                without_prefix(item, record.name) if are_several else item
                for item in parameters.names(own.pop("exclude", wishes.exclude)) or ()
            ],
            x_id_column=own.pop("x_id_column", None if k else wishes.x_id_column),
            may_be_plain=are_several and not {"nodes", "node_labels", "timeseries"} & own.keys(),
        )
        ids = own.pop("x_ids", None)
        files = source.files if isinstance(source, NamedSource) else source
        conditions = list(own.get("where") or ())
        own["where"] = {**(settings.where or {}), **(own.get("where") or {})} or None
        if own.get("timeseries") is False:
            own.setdefault("connectivity", "correlation")
        found.append(
            Listed(record, files, replace(settings, **own), wanted, ids, conditions, own_options)
        )
    return found


def _records(sources: Sequence[Source | NamedSource | None]) -> list[SourceRecord]:
    """A record for each source. One without a name is called x1, x2 and so on."""
    given = {source.name for source in sources if isinstance(source, NamedSource)}
    records: list[SourceRecord] = []
    for source in sources:
        if isinstance(source, NamedSource):
            records.append(SourceRecord(source.name))
            continue
        if (name := f"x{len({record.name for record in records}) + 1}") in given:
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


def by_name(listed: Sequence[Listed], read: Sequence[Predictors]) -> dict[str, Predictors]:
    """Each source's predictors, for the same subjects in the same order."""
    parts: dict[str, list[Predictors]] = {}
    for each, found in zip(listed, read, strict=True):
        parts.setdefault(each.record.name, []).append(found)
    return {name: own[0] if len(own) == 1 else _as_one(name, own) for name, own in parts.items()}


def _as_one(source: str, tables: list[Predictors]) -> Predictors:
    """Join the tables of one source side by side.

    A column that they repeat, as FreeSurfer's do with the brain's volume, stays once.
    """
    columns: dict[str, tuple[str, np.ndarray]] = {}
    for table in tables:
        if table.names is None or table.layout is not None:
            raise ValueError(
                f"Only tables with named columns can share the name {source!r}, and "
                f"{table.description} is none. Give it a name of its own."
            )
        for name, values in zip(table.names, table.values.T, strict=True):
            first, known = columns.get(name_key(name), (name, values))
            if np.any(np.abs(known - values) > 0):
                raise ValueError(
                    f"Two tables of {source!r} have a column {name!r}, with other values in "
                    f"{table.description}. Rename the columns, or give each table its own name."
                )
            columns[name_key(name)] = first, np.fmax(known, values)
    names, arrays = zip(*columns.values(), strict=True)
    description = " and ".join(table.description for table in tables)
    return Predictors(description, np.column_stack(arrays), list(names))


def prefix_of(name: str, n_sources: int) -> str:
    """What stands before the names of a source's predictors, if there are several sources."""
    return f"{name}: " if n_sources > 1 else ""


def without_prefix(item: str, source: str) -> str:
    """A name or a pattern as its `source` knows it. Results put the source's name before it."""
    start, colon, rest = item.partition(":")
    return rest.strip() if colon and name_key(start) == name_key(source) else item


def side_by_side(sources: Mapping[str, Predictors]) -> tuple[np.ndarray, list[str], np.ndarray]:
    """The sources as one matrix, the names of its columns, and the number of each one's source."""
    names = [
        prefix_of(name, len(sources)) + column
        for name, source in sources.items()
        for column in source.column_names
    ]
    arrays = [source.values for source in sources.values()]
    numbers = np.repeat(np.arange(len(arrays)), [array.shape[1] for array in arrays])
    if len(arrays) == 1:
        return arrays[0], names, numbers
    joined = map(np.concatenate, zip(*arrays, strict=True))
    return collect(joined, (len(arrays[0]), len(names)), float_type(*arrays)), names, numbers
