"""How the predictors were read, which a model file keeps so that `pcovr predict` can repeat it.

The metadata has two kinds of option. Those under "reading" decide what the predictors' values are,
and always apply. Those under "preferred" describe the fit's own files, such as their worksheet, so
they apply unless the new subjects' files cannot be read with them.

A source is one set of predictors, as `--x` gives it. A pack is a source that `pcovr pack` has
stored. "The table" is the table of subjects, from `--y`.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcovr_gpu.cli.options import PredictorOptions
from pcovr_gpu.cli.translate import options_of_source, reading_options, sources_of
from pcovr_gpu.comma_lists import quoted_item, split_list, split_pair
from pcovr_gpu.io import DECISIVE, Dataset, NamedSource, Preferred, prefix_of
from pcovr_gpu.io.nodes import NODE_NOTE
from pcovr_gpu.io.tables import Columns, name_key

# These options decide the values of any table. Among several sources, one without edges remembers
# only these.
_TABLE_VALUE_OPTIONS = ("missing", "average_runs")
# These options apply only to connectomes.
_EDGE_OPTIONS = (
    "timeseries", "connectivity", "nodes", "node_labels", "network_column", "match_nodes",
    "asymmetric", "edge_order",
)  # fmt: skip
# These two preferred options give way to a file that plainly has another decimal mark or encoding.
_DETECTABLE_OPTIONS = ("decimal", "encoding")
# The other preferred options are given up only if the new files cannot be read with them.
CAN_BE_GIVEN_UP = (
    "where",
    "sheet",
    "variable",
    "header",
    "skip_rows",
    "x_id_column",
    "id_column",
    "session",
)


def reading_metadata(data: Dataset, files: PredictorOptions | None) -> dict[str, Any]:
    """Describe how the predictors were read, as metadata for the model file.

    With several sources, each has a "reading" of its own under "sources". `files` is None if the
    data were simulated.
    """

    def given_options(source_name: str | None) -> dict[str, Any]:
        """Return the reading options that were given for this source, or for all if None."""
        options = {} if files is None else reading_options(files, source_name)
        if "missing" in options:
            options["missing"] = _with_ranges_spelt_out(options["missing"], data)
        return options

    further = {} if files is None else _preferred_and_levels(data, files)
    readings = [
        _decisive_options(data, k, given_options(name)) for k, name in enumerate(data.source_names)
    ]
    if data.persons is not None and any(reading.get("average_runs") for reading in readings):
        # Without a table of visits, nothing else would keep a new person's sessions apart.
        further["averages_within_sessions"] = True
    if len(readings) == 1:
        return {"reading": readings[0], **further}
    for name, reading in zip(data.source_names, readings, strict=True):
        if files is not None and (conditions := options_of_source(files, name).get("where")):
            reading["where"] = dict(filter(None, map(split_pair, conditions)))
    sources = [
        {
            "name": record.name,
            "is_named": not record.file,  # A record has a file only in place of a name.
            "has_edges": k in data.layouts,
            "reading": reading,
        }
        for k, (record, reading) in enumerate(zip(data.sources, readings, strict=True))
    ]
    shared_reading = _only(given_options(None), _TABLE_VALUE_OPTIONS)
    return {"reading": shared_reading, "sources": sources, **further}


def _with_ranges_spelt_out(missing: Sequence[Any], data: Dataset) -> list[Any]:
    """Return the items of `--missing`, with a range of columns such as q1:q9 replaced by its names.

    New subjects' files may lack an end of the range, or have their columns in another order.
    """
    headers = [data.table_columns]  # The column names of every table that was read.
    for record in data.sources:
        headers += record.table_columns

    def spelt_out(columns: str) -> str:
        if ":" not in columns:
            return columns
        items = split_list(columns)
        names = [header[j] for header in headers for j in Columns(header, "").select_known(items)]
        return ",".join(quoted_item(name, ',"\n') for name in dict.fromkeys(names))

    return [
        {spelt_out(columns): codes for columns, codes in item.items()}
        if isinstance(item, Mapping)
        else item
        for item in missing
    ]


def _preferred_and_levels(data: Dataset, files: PredictorOptions) -> dict[str, Any]:
    """Collect the metadata's "preferred" options, and the "levels" of the ordered factors.

    A key is left out if it would hold nothing.
    """
    study_options, names = reading_options(files), (*_DETECTABLE_OPTIONS, *CAN_BE_GIVEN_UP)
    table_preferred = {
        name: study_options[name]
        for name in names
        if name in study_options and name != "header"  # --header is for --x alone.
    }
    if files.id_column:
        table_preferred["id_column"] = files.id_column
    preferred_by_source = []
    levels: dict[str, list[str]] = {}
    for k, record in enumerate(data.sources):
        options = reading_options(files, record.name)
        options["where"] = study_options.get("where", {}) | options.get("where", {})
        flagged_id = files.x_id_column if k == 0 else None  # --x-id serves the first source only.
        options["x_id_column"] = options_of_source(files, record.name).get(
            "x_id_column", flagged_id
        )
        if k in data.packs:
            options = dict(data.packs[k].file_options or {}) | options
        if not record.is_subjects_table:
            options.pop("skip_rows", None)
        preferred_by_source.append(
            {name: options[name] for name in names if options.get(name) not in (None, {})}
        )
        prefix = prefix_of(record.name, len(data.sources))
        for column, column_levels in (record.levels or {}).items():
            levels[prefix + column] = list(column_levels)
    metadata: dict[str, Any] = {"levels": levels} if levels else {}
    if table_preferred or any(preferred_by_source):
        metadata["preferred"] = {"table": table_preferred, "sources": preferred_by_source}
    return metadata


def _decisive_options(data: Dataset, k: int, given: dict[str, Any]) -> dict[str, Any]:
    """Collect the options that decide the values of source number `k`, and the names of its nodes.

    They come from those `given` for this run, and from the source's pack if it is one.
    """
    layout, pack = data.layouts.get(k), data.packs.get(k)
    is_only_source = data.source_of is None
    names = DECISIVE if layout or is_only_source else _TABLE_VALUE_OPTIONS
    decisive = {name: given[name] for name in names if name in given}
    if pack is not None:
        codes = _with_ranges_spelt_out(pack.reading.get("missing", ()), data)
        codes += [code for code in decisive.get("missing", ()) if code not in codes]
        decisive |= pack.reading
        if codes:
            decisive["missing"] = codes
    prefix = "" if is_only_source else f"{data.source_names[k]}: "
    features = [data.features[j].removeprefix(prefix) for j in np.flatnonzero(data.columns_of(k))]
    if layout is None or features != layout.names:  # The predictors are not named after nodes.
        return decisive
    decisive |= {"nodes": len(layout.nodes), "match_nodes": given.get("match_nodes", "name")}
    # A note in the data says where the nodes' names came from, but not for which source. So among
    # several sources, it counts only for a pack.
    has_node_note = any(note.startswith(NODE_NOTE) for note in data.notes)
    if layout.file_labels:  # These say which row is which node, however the names were given.
        decisive["match_nodes"] = "name"
        decisive["node_labels"] = {"label in the files": layout.file_labels, "name": layout.nodes}
    elif "node_labels" in given or (has_node_note and (is_only_source or pack is not None)):
        decisive["node_labels"] = layout.nodes
    return decisive


@dataclass(frozen=True)
class NewReading:
    """How to read new subjects: with the fit's options, except where a flag now replaces one."""

    sources: list[Any]
    options: dict[str, Any]  # For all sources, as keywords of `load_predictors`.
    table_options: dict[str, Any]  # For the table of subjects, as keywords of `join_table`.
    from_the_fit: dict[str, Any]  # The fit's preferred options that are in use, to tell the user.


def plan_new_reading(
    metadata: dict[str, Any],
    files: PredictorOptions,
    *,
    has_table: bool,
    given_up: Collection[str] = (),
) -> NewReading:
    """Combine the options in a model's `metadata` with the flags that are given now, in `files`.

    `has_table` says whether there is a `--y`. The preferred options `given_up` are left out.
    """
    sources, flags = sources_of(files), reading_options(files)
    for name in ("id_column", "x_id_column"):
        if getattr(files, name) is not None:
            flags[name] = getattr(files, name)
    stored_sources = metadata.get("sources", [])  # A model of one source lists none.
    n_sources = max(1, len(stored_sources))
    preferred = metadata.get("preferred", {"table": {}, "sources": [{}] * n_sources})
    left_out = {*given_up, *flags}
    table_preferred = _preferred_in_use(preferred["table"], left_out)
    preferred_by_source = [_preferred_in_use(options, left_out) for options in preferred["sources"]]
    id_option = _only(table_preferred | flags, ["id_column"])

    from_the_fit = dict(table_preferred) if has_table else {}
    for source_preferred in preferred_by_source:
        conditions = from_the_fit.get("where", {}) | source_preferred.get("where", {})
        from_the_fit |= source_preferred | {"where": conditions}

    def flags_for_source(k: int) -> dict[str, Any]:
        """Return the flags for source `k`, without `--skip-rows` if that is meant for another file.

        `--skip-rows` is for the table of subjects, which a source may be too.
        """
        is_subjects_table = "skip_rows" in preferred["sources"][k]
        is_only_input = not has_table and not stored_sources
        return flags if is_subjects_table or is_only_input else _without(flags, ["skip_rows"])

    stored_reading = metadata.get("reading", {})
    table_options = _only(stored_reading, _TABLE_VALUE_OPTIONS) | table_preferred | flags
    table_options = _without(table_options, [*_EDGE_OPTIONS, "x_id_column"])
    if not stored_sources:
        options = _overlaid(preferred_by_source[0] | stored_reading, flags_for_source(0))
        return NewReading(sources, id_option | options, table_options, from_the_fit)

    stored_by_name = {stored["name"]: stored for stored in stored_sources}
    names_in_order = list(stored_by_name)
    flagged_columns = set(map(name_key, flags.get("where", {})))
    named_sources: list[NamedSource] = []
    for source in _with_names(sources, stored_by_name):
        k, stored = names_in_order.index(source.name), stored_by_name[source.name]
        # --where and --id may be meant for the table, so they go with the options for all sources.
        source_flags = _without(flags_for_source(k), ["where", "id_column"])
        if not stored["has_edges"]:
            source_flags = _without(source_flags, _EDGE_OPTIONS)
        if named_sources:  # `--x-id` serves only the source that was given first.
            source_flags.pop("x_id_column", None)
        # As in a study file, a flag replaces the source's own condition on the same column.
        kept_conditions = {
            column: value
            for column, value in stored["reading"].get("where", {}).items()
            if name_key(column) not in flagged_columns
        }
        reading = preferred_by_source[k] | stored["reading"]
        reading["where"] = preferred_by_source[k].get("where", {}) | kept_conditions
        from_the_fit["where"] = from_the_fit.get("where", {}) | kept_conditions
        options = _overlaid(reading, source_flags | dict(source.options))
        named_sources.append(replace(source, options=options))
    named_sources.sort(key=lambda source: names_in_order.index(source.name))
    shared_flags = _without(flags, [*_EDGE_OPTIONS, "skip_rows", "x_id_column"])
    shared_options = stored_reading | id_option | shared_flags
    return NewReading(named_sources, shared_options, table_options, from_the_fit)


def _only(options: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Return those of the `options` that have one of these `names`."""
    return {name: value for name, value in options.items() if name in names}


def _without(options: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Return the `options` without those that have one of these `names`."""
    return {name: value for name, value in options.items() if name not in names}


def _preferred_in_use(preferred: Mapping[str, Any], left_out: Collection[str]) -> dict[str, Any]:
    """Return the `preferred` options that are not `left_out`.

    Those that a file can overrule, such as the encoding, are wrapped in `Preferred`.
    """
    return {
        name: Preferred(value) if name in _DETECTABLE_OPTIONS else value
        for name, value in _without(preferred, left_out).items()
    }


def _with_names(sources: list[Any], stored_by_name: dict[str, Any]) -> list[NamedSource]:
    """Give each new source the name of its counterpart in the fit, or raise an error.

    Sources without a name are paired, in order, with those that had no name in the fit.
    """
    taken_names = {source.name for source in sources if isinstance(source, NamedSource)}
    free_names = (
        name
        for name, stored in stored_by_name.items()
        if not stored["is_named"] and name not in taken_names
    )
    # A source too many gets the stand-in name "none", which fails the check below.
    named_sources = [
        source if isinstance(source, NamedSource) else NamedSource(next(free_names, "none"), source)
        for source in sources
    ]
    if {source.name for source in named_sources} != stored_by_name.keys():
        flags = " ".join(
            f"--x {name}=PATH" if stored["is_named"] else "--x PATH"
            for name, stored in stored_by_name.items()
        )
        raise ValueError(f"The model has the sources {', '.join(stored_by_name)}. Give {flags}.")
    return named_sources


def _overlaid(stored: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """Let the `flags` override the `stored` options, and fill in the defaults that follow."""
    # A model that does not say how it matched nodes named them by position, rightly or not. Its
    # predictions are right only if new subjects are read in the same way.
    reading = {"match_nodes": "position"} if "nodes" in stored else {}
    reading |= stored | flags
    if not reading.get("timeseries"):
        reading.pop("connectivity", None)
    elif "connectivity" not in reading:  # State the default, so a pack of another kind is refused.
        reading["connectivity"] = "correlation"
    return reading
