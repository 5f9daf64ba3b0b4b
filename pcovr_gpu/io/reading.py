"""Apply the options of a study, and those of each source, as the sources are opened and read."""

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
from pcovr_gpu.io.sources import Listed, SourceRecord, with_listed_ids
from pcovr_gpu.io.tables import Columns, Table, require_coded_columns, unknown_items

# With one of these options of its own, a source reads the table of subjects anew.
_OPTIONS_OF_A_NEW_READING = ("sheet", "variable", "header", "encoding", "decimal")


def open_sources(
    listed: Sequence[Listed],
    table: Table,
    paths: list[Path],
    settings: ReadOptions,
    x_ids: StrPath | None,
) -> tuple[Table, list[OpenSource]]:
    """The rows that the study picks from the `table` of subjects, and each source.

    `paths` are the files of that table, and `settings` are those of the whole study.
    """
    for each in listed if len(paths) > 1 else ():
        if each.files is not None and is_among(each.files, paths) and not each.wishes.patterns:
            raise ValueError(
                f"{each.files} is also a table of subjects. Name its predictors (--predictors)."
            )
    # None stands for a source whose columns are in the table of subjects.
    apart = [None if _shares_table(each, paths, settings) else each.open(paths) for each in listed]
    apart = with_listed_ids(apart, x_ids, settings)
    other_tables = [each.side.table for each in apart if each and each.side.table is not None]
    require_coded_columns(settings, [table, *other_tables])
    # A condition on a column that only a table of predictors has is for that table alone.
    conditions = {
        name: value
        for name, value in (settings.where or {}).items()
        if table.has(name) or not any(other.has(name) for other in other_tables)
    }
    table = table.where(conditions)
    opened = [
        source or _open_within(table, each) for source, each in zip(apart, listed, strict=True)
    ]
    for each in listed:
        if each.has_own("missing"):
            require_coded_columns(each.settings, _tables_named(each.record.name, listed, opened))
    return table, opened


def is_among(source: Source, paths: list[Path]) -> bool:
    file = single_file(source)
    return file is not None and any(path.exists() and file.samefile(path) for path in paths)


def _shares_table(source: Listed, paths: list[Path], study: ReadOptions) -> bool:
    """Whether the source is columns of the table of subjects, as the study reads that table."""
    if source.files is None:
        return True
    if not is_among(source.files, paths):
        return False
    own = source.settings
    reads_otherwise = any(getattr(own, n) != getattr(study, n) for n in _OPTIONS_OF_A_NEW_READING)
    # Such as predictors from the first visit, and outcomes from the second.
    picks_other_rows = any((own.where or {})[k] != v for k, v in (study.where or {}).items())
    return not (reads_otherwise or picks_other_rows)


def _open_within(table: Table, source: Listed) -> OpenSource:
    conditions = source.settings.where or {}
    table.where({name: conditions[name] for name in source.own_conditions})  # It checks them.
    if source.has_own("missing"):
        table = table.with_codes(source.settings)
    opened = open_columns(table, source.settings, replace(source.wishes, x_id_column=None))
    usable = opened.usable_options - {"x_id_column", "average_runs"}
    return replace(opened, usable_options=usable, is_subjects_table=True)


def _tables_named(name: str, listed: Sequence[Listed], opened: Sequence[OpenSource]) -> list[Table]:
    pairs = zip(listed, opened, strict=True)
    tables = [source.side.table for each, source in pairs if each.record.name == name]
    return [table for table in tables if table is not None]


def choose_in_sources(
    listed: Sequence[Listed], opened: Sequence[OpenSource], read: Sequence[Predictors]
) -> list[Predictors]:
    """Apply `predictors` to the sources that are no tables, and `exclude` to all.

    Tables chose their columns before they were read. Where a study has any, the `predictors` of
    the whole study are meant for them.
    """
    tables = [source.side.table for source in opened if source.side.table is not None]
    headers = [*(table.header for table in tables), *map(header_of, read)]
    shared_patterns = [each.wishes.patterns for each in listed if not each.has_own("predictors")]
    if not tables and shared_patterns:
        _require_predictors(shared_patterns[0] or (), headers)
    _require_excluded(listed, opened, read)
    chosen = []
    for each, source, found in zip(listed, opened, read, strict=True):
        patterns, table = each.wishes.patterns, source.side.table
        if table is not None:
            patterns = None
        elif each.has_own("predictors"):
            _require_predictors(patterns or (), [header_of(found)])
        elif patterns and tables:
            patterns, found = None, _with_note_of_whole_use(found, each.record)
        found = choose_predictors(found, patterns, each.wishes.exclude)
        is_embedded = found.pack is not None and found.pack.embedding is not None
        if table is None and not is_embedded and not each.settings.timeseries:
            warn_of_erased_edges(found.values, found.column_names, each.settings.codes)
        chosen.append(found)
    return chosen


def _require_excluded(
    listed: Sequence[Listed], opened: Sequence[OpenSource], read: Sequence[Predictors]
) -> None:
    """Raise if an item of `exclude` is in none of the sources that it was given for."""
    # Each source has the items in the same order, less its own name where one starts with that.
    is_matched: dict[str, list[bool]] = {}  # By a source's name, or by "" for the whole study.
    items_of: dict[str, Sequence[str]] = {}
    for each, source, found in zip(listed, opened, read, strict=True):
        items, table = each.wishes.exclude, source.side.table
        if not items:
            continue
        unknown = unknown_items(
            items, [header_of(found), *([] if table is None else [table.header])]
        )
        here = [item not in unknown or bool(edges_of_nodes(found, [item])) for item in items]
        key = each.record.name if each.has_own("exclude") else ""
        is_matched[key] = [a or b for a, b in zip(here, is_matched.get(key, here), strict=True)]
        items_of[key] = items
    for key, matches in is_matched.items():
        if not all(matches):
            raise ValueError(
                f"--exclude {items_of[key][matches.index(False)]!r} matches no predictor and no "
                f"node. The predictors have names such as {read[0].column_names[0]!r}, and * "
                "stands for any part of a name."
            )


def _require_predictors(items: Sequence[str], headers: Sequence[Columns]) -> None:
    if unknown := unknown_items(items, headers):
        raise ValueError(
            f"--predictors {unknown[0]!r} matches nothing in --x, whose predictors have names such "
            f"as {', '.join(map(repr, headers[-1].names[:3]))}. If it means columns of the table "
            "of subjects, give that table as a further --x."
        )


def _with_note_of_whole_use(found: Predictors, record: SourceRecord) -> Predictors:
    note = (
        f"--predictors chooses among the columns of tables, so it does not apply to "
        f"{record.title}. To leave out some of its predictors, use --exclude."
    )
    return replace(found, notes=[*found.notes, note])


def records_of(
    listed: Sequence[Listed], opened: Sequence[OpenSource], read: Sequence[Predictors]
) -> list[SourceRecord]:
    """What to remember of each source. Several tables of one name have one record."""
    records: dict[str, SourceRecord] = {}
    for each, source, found in zip(listed, opened, read, strict=True):
        record = records.get(each.record.name, replace(each.record, diagonals=found.diagonals))
        table = source.side.table
        usable = source.usable_options | options_for_result(found, each.settings)
        if (
            each.wishes.x_id_column is None
        ):  # The option of the whole study serves the first source.
            usable -= {"x_id_column"}
        if not (source.is_subjects_table or each.wishes.skips_rows):
            usable -= {"skip_rows"}
        records[each.record.name] = replace(
            record,
            usable_options=record.usable_options | usable,
            levels={**(record.levels or {}), **found.levels} or None,
            is_subjects_table=source.is_subjects_table,
            table_columns=[*record.table_columns, *([] if table is None else [table.names])],
        )
    return list(records.values())
