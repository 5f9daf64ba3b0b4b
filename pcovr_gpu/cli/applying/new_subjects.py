"""Read the new subjects of `predict` and `validate` as the fit read its own, and say how.

The model's metadata has "preferred" options, such as the fit's worksheet. They describe the fit's
own files, and are given up if the new files cannot be read with them.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from pcovr_gpu.cli.applying.remembered import CAN_BE_GIVEN_UP, NewReading, plan_new_reading
from pcovr_gpu.cli.options import PredictorOptions
from pcovr_gpu.cli.terminal import tell
from pcovr_gpu.cli.translate import (
    check_sources,
    flag_of,
    options_for_subjects,
    options_of_source,
    parse_conditions,
    reading_options,
    warn_of_idle,
)
from pcovr_gpu.exceptions import deferred_warnings, warn_user
from pcovr_gpu.io import NewSubjects, ReadOptions, TableOfNewSubjects, join_table, load_predictors
from pcovr_gpu.io.nodes import NODE_NOTE
from pcovr_gpu.io.subjects import by_session_if_needed
from pcovr_gpu.io.tables import Table, unknown_items

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class _Attempt(Generic[T]):
    """The result of one successful attempt to read the new subjects, with the options it used."""

    reading: NewReading
    new: NewSubjects
    from_table: T  # This is what the caller has read from the table of subjects.
    tables: list[Table]  # Every table that was read, of predictors or of subjects.


def read_new_subjects(
    metadata: dict[str, Any],
    files: PredictorOptions,
    tables: Sequence[Path],
    features: Sequence[str] | None,
    measures: Sequence[str],
    read_table: Callable[[NewSubjects, TableOfNewSubjects | None], T],
) -> tuple[NewSubjects, T]:
    """Read new subjects' predictors, and whatever `read_table` takes from the `tables` of `--y`.

    `features` names the model's predictors, and `measures` the columns that will be read.
    """

    def attempt_with(reading: NewReading, by_session: bool) -> _Attempt[T]:
        levels = metadata.get("levels", {})
        new = load_predictors(
            reading.sources,
            features,
            x_ids=files.x_ids,
            levels=levels,
            by_session=by_session,
            **reading.options,
        )
        joined = join_table(
            new, tables or None, measures, by_session=by_session, **reading.table_options
        )
        all_tables = [*new.tables, *([] if joined is None else [joined.table])]
        return _Attempt(reading, new, read_table(new, joined), all_tables)

    def attempt(given_up: Sequence[str]) -> _Attempt[T]:
        """Read all the files, without the fit's options that are `given_up`."""
        reading = plan_new_reading(metadata, files, has_table=bool(tables), given_up=given_up)
        is_asked = "session" in reading.table_options or "averages_within_sessions" in metadata
        return by_session_if_needed(partial(attempt_with, reading), is_asked=is_asked)

    try:
        result = _first_that_works(attempt, _options_to_give_up(metadata))
    except ValueError as error:
        fit_had_timeseries = metadata.get("reading", {}).get("timeseries")
        is_inherited = fit_had_timeseries and files.timeseries is None
        if not is_inherited or "--timeseries" not in str(error):
            raise
        raise ValueError(
            f"{error} The fit had --timeseries, which --matrices turns off."
        ) from error
    for note in result.new.notes:
        # Where the nodes' names came from is no news, unless a node table is given now.
        if files.node_labels or not note.startswith(NODE_NOTE):
            tell(note)
    _tell_of_the_fits_options(result, metadata, files)
    check_sources(files, result.new.records, {"missing", *options_for_subjects(tables)})
    _warn_of_unknown_columns(files, result)
    return result.new, result.from_table


def _options_to_give_up(metadata: dict[str, Any]) -> list[str]:
    """Name the fit's preferred options that could be given up, in the order to try that."""
    preferred = metadata.get("preferred", {"table": {}, "sources": []})
    stored = {name for options in (preferred["table"], *preferred["sources"]) for name in options}
    return [name for name in CAN_BE_GIVEN_UP if name in stored]


def _first_that_works(
    attempt: Callable[[Sequence[str]], _Attempt[T]], preferred: Sequence[str]
) -> _Attempt[T]:
    """Read with all the fit's `preferred` options, or else give up as few as possible.

    Each attempt reads the files again, so not every combination is tried. A further option is given
    up only after an attempt that led to a new error, which shows that it got past an earlier one.
    If no option is to blame, the files are thus read once, and once more for each option.
    """
    errors: list[ValueError] = []  # Each distinct error. The first arose with all options in use.
    led_to_new_error: list[set[str]] = []  # The options that were given up, for each error.
    for count in range(len(preferred) + 1):
        for given_up in itertools.combinations(preferred, count):
            if given_up and not any(set(given_up) - {n} in led_to_new_error for n in given_up):
                continue
            warnings: list[Warning] = []  # Only those of the successful attempt are shown.
            try:
                with deferred_warnings(warnings):
                    result = attempt(given_up)
            except ValueError as error:
                if str(error) not in map(str, errors):
                    errors.append(error)
                    led_to_new_error.append(set(given_up))
                continue
            if given_up:
                flags = " and ".join(map(flag_of, given_up))
                warn_user(
                    f"The new files were read without the fit's {flags}. With that: {errors[0]}"
                )
            for warning in warnings:
                warn_user(warning)
            return result
    raise errors[0]


def _tell_of_the_fits_options(
    result: _Attempt, metadata: dict[str, Any], files: PredictorOptions
) -> None:
    """Say which of the fit's options leave out rows now, and which a flag has replaced."""
    in_use = result.reading.from_the_fit
    for column, value in in_use.get("where", {}).items():
        if any(table.has(column) for table in result.tables):
            tell(
                f"As in the fit, only the rows with {column}={value} are used. For all rows, give "
                f"--where '{column}=*'."
            )
        elif not result.tables:
            tell(
                f"The fit used only the rows with {column}={value}. There is no table to pick rows "
                "from now, so all new subjects are used."
            )
        else:
            warn_user(
                f"The fit used only the rows with {column}={value}, but no new table has that "
                "column. So all new subjects are used, whether or not they meet that condition."
            )
    if in_use.get("skip_rows") and result.tables:
        tell(
            f"As in the fit, {in_use['skip_rows']} rows below the header are skipped (--skip-rows)."
        )
    flags, stored_readings = reading_options(files), _stored_readings(metadata)
    if "missing" in flags:
        codes = [code for reading in stored_readings for code in reading.get("missing", ())]
        lost_codes = dict.fromkeys(str(code) for code in codes if code not in flags["missing"])
        if lost_codes:
            listing = ", ".join(lost_codes)
            tell(f"--missing replaces the fit's codes, so these count no more: {listing}")
    if "where" in flags:
        stored_conditions = {
            pair for reading in stored_readings for pair in reading.get("where", {}).items()
        }
        still_applied = {*flags["where"].items(), *in_use.get("where", {}).items()}
        for column, value in sorted(stored_conditions - still_applied):
            tell(f"--where replaces the fit's condition {column}={value}.")


def _stored_readings(metadata: dict[str, Any]) -> list[dict[str, Any]]:
    """List every dict of reading options in a model's metadata, shared or of one source."""
    preferred = metadata.get("preferred", {})
    return [
        metadata.get("reading", {}),
        *(source["reading"] for source in metadata.get("sources", ())),
        preferred.get("table", {}),
        *preferred.get("sources", ()),
    ]


def _warn_of_unknown_columns(files: PredictorOptions, result: _Attempt) -> None:
    """Warn if a `--where` or `--missing` that is given now names a column that no table has.

    The fit's own options are not checked, since the new files need not have all of its columns.
    """
    headers = [table.header for table in result.tables]
    for source in (None, *(record.name for record in result.new.records)):
        given = vars(files) if source is None else options_of_source(files, source)
        for column in parse_conditions(given.get("where") or ()):
            if headers and not any(header.has(column) for header in headers):
                warn_of_idle("where", f"no table has the column {column!r}", source)
    for columns, _ in ReadOptions(missing=reading_options(files).get("missing", ())).column_codes:
        for item in unknown_items(columns, headers):
            warn_of_idle("missing", f"no table has the column {item!r}")
