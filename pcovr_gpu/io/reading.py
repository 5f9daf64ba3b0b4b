"""Apply the options of a study, and those of each source, as the sources are opened and read.

A source is one set of predictors, such as the connectomes. The study's options apply to all
sources, and a source's own options override them for that source.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from pcovr_gpu.archive import StrPath
from pcovr_gpu.io.codes import warn_of_erased_edges
from pcovr_gpu.io.files import Source, single_file
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.predictors import (
    OpenSource,
    Predictors,
    choose_predictors,
    edges_of_nodes,
    header_of,
    open_columns,
    options_for_result,
)
from pcovr_gpu.io.sources import SourceEntry, SourceRecord, with_listed_ids
from pcovr_gpu.io.tables import Columns, Table, require_coded_columns, unknown_items

# If a source differs from the study in one of these options, it cannot share the table of subjects
# that is already open, and reads that file again.
_OPTIONS_THAT_REREAD_TABLE = ("sheet", "variable", "header", "encoding", "decimal")


def open_sources(
    entries: Sequence[SourceEntry],
    table: Table,
    paths: list[Path],
    settings: ReadOptions,
    x_ids: StrPath | None,
) -> tuple[Table, list[OpenSource]]:
    """Open every source. Return the rows of `table` that `where` picks, and the opened sources.

    `paths` are the files of the `table` of subjects, and `settings` are those of the whole study.
    """
    if len(paths) > 1:
        _require_named_predictors(entries, paths)
    # None stands for a source whose columns are in the table of subjects. It is opened below.
    separate = [
        None if _shares_table(entry, paths, settings) else entry.open(paths) for entry in entries
    ]
    separate = with_listed_ids(separate, x_ids, settings)
    other_tables = [
        source.side.table
        for source in separate
        if source is not None and source.side.table is not None
    ]
    require_coded_columns(settings, [table, *other_tables])
    # A condition on a column that only a table of predictors has is for that table alone.
    conditions = {
        name: value
        for name, value in (settings.where or {}).items()
        if table.has(name) or not any(other.has(name) for other in other_tables)
    }
    table = table.where(conditions)
    opened = [
        source or _open_in_subjects_table(table, entry)
        for source, entry in zip(separate, entries, strict=True)
    ]
    for entry in entries:
        if entry.has_own("missing"):
            require_coded_columns(entry.settings, _tables_named(entry.record.name, entries, opened))
    return table, opened


def _require_named_predictors(entries: Sequence[SourceEntry], paths: list[Path]) -> None:
    """Raise if a source is one of the tables of subjects, but its predictors were not named."""
    for entry in entries:
        if entry.files is not None and is_among(entry.files, paths) and not entry.request.patterns:
            raise ValueError(
                f"{entry.files} is also a table of subjects. Name its predictors (--predictors)."
            )


def is_among(source: Source, paths: list[Path]) -> bool:
    """Whether `source` is a single file that is also one of `paths`."""
    file = single_file(source)
    return file is not None and any(path.exists() and file.samefile(path) for path in paths)


def _shares_table(source: SourceEntry, paths: list[Path], study_settings: ReadOptions) -> bool:
    """Whether the source is columns of the table of subjects, as the study reads that table."""
    if source.files is None:
        return True
    if not is_among(source.files, paths):
        return False
    settings = source.settings
    reads_otherwise = any(
        getattr(settings, name) != getattr(study_settings, name)
        for name in _OPTIONS_THAT_REREAD_TABLE
    )
    # For example, the predictors may come from the first visit, and the outcomes from the second.
    conditions = settings.where or {}
    picks_other_rows = any(
        conditions[name] != value for name, value in (study_settings.where or {}).items()
    )
    return not (reads_otherwise or picks_other_rows)


def _open_in_subjects_table(table: Table, source: SourceEntry) -> OpenSource:
    """Open a source whose predictors are columns of the `table` of subjects."""
    conditions = source.settings.where or {}
    # The result is not needed: the call only raises if the source's own conditions are invalid.
    table.where({name: conditions[name] for name in source.own_conditions})
    if source.has_own("missing"):
        table = table.with_codes(source.settings)
    opened = open_columns(table, source.settings, replace(source.request, x_id_column=None))
    usable = opened.usable_options - {"x_id_column", "average_runs"}
    return replace(opened, usable_options=usable, is_subjects_table=True)


def _tables_named(
    name: str, entries: Sequence[SourceEntry], opened: Sequence[OpenSource]
) -> list[Table]:
    """List the tables of the sources that have this `name`."""
    pairs = zip(entries, opened, strict=True)
    tables = [source.side.table for entry, source in pairs if entry.record.name == name]
    return [table for table in tables if table is not None]


def choose_in_sources(
    entries: Sequence[SourceEntry],
    opened: Sequence[OpenSource],
    predictors_of_entries: Sequence[Predictors],
) -> list[Predictors]:
    """Apply the option `predictors` to the sources that are not tables, and `exclude` to all.

    The columns of a table were already chosen before it was read. If any source is a table, the
    study's option `predictors` applies only to the tables.
    """
    tables = [source.side.table for source in opened if source.side.table is not None]
    headers = [*(table.header for table in tables), *map(header_of, predictors_of_entries)]
    shared_patterns = [
        entry.request.patterns for entry in entries if not entry.has_own("predictors")
    ]
    if not tables and shared_patterns:
        _require_predictors(shared_patterns[0] or (), headers)
    _require_excluded(entries, opened, predictors_of_entries)
    chosen = []
    for entry, source, predictors in zip(entries, opened, predictors_of_entries, strict=True):
        patterns, table = entry.request.patterns, source.side.table
        if table is not None:
            patterns = None
        elif entry.has_own("predictors"):
            _require_predictors(patterns or (), [header_of(predictors)])
        elif patterns and tables:
            patterns, predictors = None, _with_note_of_whole_use(predictors, entry.record)
        predictors = choose_predictors(predictors, patterns, entry.request.exclude)
        is_embedded = predictors.pack is not None and predictors.pack.embedding is not None
        if table is None and not is_embedded and not entry.settings.timeseries:
            warn_of_erased_edges(predictors.values, predictors.column_names, entry.settings.codes)
        chosen.append(predictors)
    return chosen


def _require_excluded(
    entries: Sequence[SourceEntry],
    opened: Sequence[OpenSource],
    predictors_of_entries: Sequence[Predictors],
) -> None:
    """Raise if an item of `exclude` is in none of the sources that it was given for."""
    # Both dicts are keyed by the name of a source with its own `exclude`, or by "" for the study's.
    # Sources that share an `exclude` have its items in the same order, so their matches are
    # combined by position.
    is_matched: dict[str, list[bool]] = {}
    items_of: dict[str, Sequence[str]] = {}
    for entry, source, predictors in zip(entries, opened, predictors_of_entries, strict=True):
        items, table = entry.request.exclude, source.side.table
        if not items:
            continue
        headers = [header_of(predictors)]
        if table is not None:
            headers.append(table.header)
        unknown = unknown_items(items, headers)
        matches = [
            item not in unknown or bool(edges_of_nodes(predictors, [item])) for item in items
        ]
        key = entry.record.name if entry.has_own("exclude") else ""
        if key in is_matched:
            matches = [now or before for now, before in zip(matches, is_matched[key], strict=True)]
        is_matched[key] = matches
        items_of[key] = items
    for key, matches in is_matched.items():
        if not all(matches):
            example = predictors_of_entries[0].column_names[0]
            raise ValueError(
                f"--exclude {items_of[key][matches.index(False)]!r} matches no predictor and no "
                f"node. The predictors have names such as {example!r}, and * stands for any part "
                "of a name."
            )


def _require_predictors(items: Sequence[str], headers: Sequence[Columns]) -> None:
    """Raise if an item of `predictors` matches a name in none of the `headers`."""
    if unknown := unknown_items(items, headers):
        raise ValueError(
            f"--predictors {unknown[0]!r} matches nothing in --x, whose predictors have names such "
            f"as {', '.join(map(repr, headers[-1].names[:3]))}. If it means columns of the table "
            "of subjects, give that table as a further --x."
        )


def _with_note_of_whole_use(predictors: Predictors, record: SourceRecord) -> Predictors:
    """Add a note that the study's `predictors` did not apply, so the whole source is used."""
    note = (
        f"--predictors chooses among the columns of tables, so it does not apply to "
        f"{record.title}. To leave out some of its predictors, use --exclude."
    )
    return replace(predictors, notes=[*predictors.notes, note])


def records_of(
    entries: Sequence[SourceEntry],
    opened: Sequence[OpenSource],
    predictors_of_entries: Sequence[Predictors],
) -> list[SourceRecord]:
    """Make the record that a data set keeps of each source. Tables of one name share a record."""
    records: dict[str, SourceRecord] = {}
    for entry, source, predictors in zip(entries, opened, predictors_of_entries, strict=True):
        record = records.get(
            entry.record.name, replace(entry.record, diagonals=predictors.diagonals)
        )
        table = source.side.table
        usable = source.usable_options | options_for_result(predictors, entry.settings)
        # The study's `x_id_column` applies only to the first source.
        if entry.request.x_id_column is None:
            usable -= {"x_id_column"}
        if not (source.is_subjects_table or entry.request.skips_rows):
            usable -= {"skip_rows"}
        records[entry.record.name] = replace(
            record,
            usable_options=record.usable_options | usable,
            levels={**(record.levels or {}), **predictors.levels} or None,
            is_subjects_table=source.is_subjects_table,
            table_columns=[*record.table_columns, *([] if table is None else [table.names])],
        )
    return list(records.values())
