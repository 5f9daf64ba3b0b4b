"""How the predictors were read, which a model file keeps so that `pcovr predict` can repeat it.

The metadata has two kinds of option. Those under "reading" decide what the predictors' values are,
and always apply. Those under "preferred" describe the fit's own files, such as their worksheet, so
they apply unless the new subjects' files cannot be read with them.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcovr_gpu.cli.options import PredictorOptions
from pcovr_gpu.cli.translate.dataset import own_options, reading_options, sources_of
from pcovr_gpu.comma_lists import quoted_item, split_list, split_pair
from pcovr_gpu.io import DECISIVE, Dataset, NamedSource, Preferred, prefix_of
from pcovr_gpu.io.tables import Columns, name_key

_OF_TABLES = ("missing", "average_runs")
_OF_EDGES = (
    "timeseries", "connectivity", "nodes", "node_labels", "network_column", "match_nodes",
    "asymmetric", "edge_order",
)  # fmt: skip
# A file can show that these two do not fit it, and then it is believed.
_YIELDING = ("decimal", "encoding")
# The other preferred options are given up only if the new files cannot be read with them.
CAN_BE_GIVEN_UP = ("where", "sheet", "variable", "header", "skip_rows", "x_id_column", "id_column")


def remembered(data: Dataset, files: PredictorOptions | None) -> dict[str, Any]:
    """A model's metadata. Several sources each have a reading of their own."""

    def given(name: str | None) -> dict[str, Any]:
        options = {} if files is None else reading_options(files, name)
        if "missing" in options:
            options["missing"] = _without_ranges(options["missing"], data)
        return options

    extra = {} if files is None else _preferred_and_levels(data, files)
    readings = [_of_source(data, k, given(name)) for k, name in enumerate(data.source_names)]
    if len(readings) == 1:
        return {"reading": readings[0], **extra}
    for name, reading in zip(data.source_names, readings, strict=True):
        if files is not None and (conditions := own_options(files, name).get("where")):
            reading["where"] = dict(filter(None, map(split_pair, conditions)))
    sources = [
        {"name": own.name, "is_named": not own.file, "has_edges": k in data.layouts, "reading": r}
        for k, (own, r) in enumerate(zip(data.sources, readings, strict=True))
    ]
    return {
        "reading": {k: v for k, v in given(None).items() if k in _OF_TABLES},
        "sources": sources,
        **extra,
    }


def _without_ranges(missing: Sequence[Any], data: Dataset) -> list[Any]:
    """The items of `--missing`, with a range of columns spelt out as the names that it meant.

    New subjects' files may lack an end of the range, or have their columns in another order.
    """
    tables = [data.table_columns, *(names for each in data.sources for names in each.table_columns)]

    def spelt_out(columns: str) -> str:
        if ":" not in columns:
            return columns
        items = split_list(columns)
        names = [own[j] for own in tables for j in Columns(own, "").select_known(items)]
        return ",".join(quoted_item(name, ',"\n') for name in dict.fromkeys(names))

    return [
        {spelt_out(columns): codes for columns, codes in item.items()}
        if isinstance(item, Mapping)
        else item
        for item in missing
    ]


def _preferred_and_levels(data: Dataset, files: PredictorOptions) -> dict[str, Any]:
    """The options that describe the fit's files, and the levels of its ordered factors."""
    study, names = reading_options(files), (*_YIELDING, *CAN_BE_GIVEN_UP)
    of_table = {name: study[name] for name in names if name in study and name != "header"}
    if files.id_column:
        of_table["id_column"] = files.id_column
    of_sources = []
    levels: dict[str, list[str]] = {}
    for k, record in enumerate(data.sources):
        own = own_options(files, record.name)
        options = reading_options(files, record.name)
        options["where"] = study.get("where", {}) | options.get("where", {})
        options["x_id_column"] = own.get("x_id_column", None if k else files.x_id_column)
        if k in data.packs:
            options = dict(data.packs[k].file_options or {}) | options
        if not record.is_subjects_table:
            options.pop("skip_rows", None)
        of_sources.append({n: options[n] for n in names if options.get(n) not in (None, {})})
        prefix = prefix_of(record.name, len(data.sources))
        levels |= {prefix + name: list(answers) for name, answers in (record.levels or {}).items()}
    found: dict[str, Any] = {"levels": levels} if levels else {}
    if of_table or any(of_sources):
        found["preferred"] = {"table": of_table, "sources": of_sources}
    return found


def _of_source(data: Dataset, k: int, reading: dict[str, Any]) -> dict[str, Any]:
    """The options that decide the values of the source with the number `k`."""
    layout, is_alone = data.layouts.get(k), data.source_of is None
    names = DECISIVE if layout or is_alone else _OF_TABLES
    kept = {name: reading[name] for name in names if name in reading}
    if (pack := data.packs.get(k)) is not None:
        codes = _without_ranges(pack.reading.get("missing", ()), data)
        codes += [code for code in kept.get("missing", ()) if code not in codes]
        kept = kept | dict(pack.reading) | ({"missing": codes} if codes else {})
    prefix = "" if is_alone else f"{data.source_names[k]}: "
    features = [data.features[j].removeprefix(prefix) for j in np.flatnonzero(data.columns_of(k))]
    if layout is not None and features == layout.names:
        kept |= {"nodes": len(layout.nodes), "match_nodes": reading.get("match_nodes", "name")}
        has_table = "node_labels" in reading or any(n.startswith("Nodes from") for n in data.notes)
        if layout.file_labels:  # These say which row is which node, however the names were given.
            kept["match_nodes"] = "name"
            kept["node_labels"] = {"label in the files": layout.file_labels, "name": layout.nodes}
        elif has_table and (is_alone or "node_labels" in reading or pack is not None):
            kept["node_labels"] = layout.nodes
    return kept


@dataclass(frozen=True)
class NewReading:
    """How to read new subjects: the fit's options, under any that were given now."""

    sources: list[Any]
    options: dict[str, Any]  # For all sources, as keywords of `load_predictors`.
    table_options: dict[str, Any]  # For the table of confounds, as keywords of `load_confounds`.
    from_the_fit: dict[str, Any]  # The preferred options that are in use.


def as_for_the_fit(
    metadata: dict[str, Any],
    files: PredictorOptions,
    *,
    has_table: bool,
    given_up: Collection[str] = (),
) -> NewReading:
    """`has_table` says whether there is a `--y`. Preferred options can be `given_up`."""
    sources, given = sources_of(files), reading_options(files)
    given |= {n: v for n in ("id_column", "x_id_column") if (v := getattr(files, n)) is not None}
    stored_sources = metadata.get("sources", [])
    preferred = metadata.get(
        "preferred", {"table": {}, "sources": [{}] * (len(stored_sources) or 1)}
    )
    of_table = _in_use(preferred["table"], {*given_up, *given})
    of_sources = [_in_use(own, {*given_up, *given}) for own in preferred["sources"]]
    ids = {n: v for n, v in (of_table | given).items() if n == "id_column"}
    from_the_fit = dict(of_table) if has_table else {}
    for own in of_sources:
        conditions = from_the_fit.get("where", {}) | own.get("where", {})
        from_the_fit |= own | {"where": conditions}

    def flags_for(k: int) -> dict[str, Any]:
        """`--skip-rows` is for the table of subjects, which a source may be too."""
        is_subjects_table = "skip_rows" in preferred["sources"][k]
        if is_subjects_table or not (has_table or stored_sources):
            return given
        return {name: value for name, value in given.items() if name != "skip_rows"}

    of_all_tables = {n: v for n, v in metadata.get("reading", {}).items() if n in _OF_TABLES}
    table_options = of_all_tables | of_table | given
    table_options = {n: v for n, v in table_options.items() if n not in (*_OF_EDGES, "x_id_column")}
    if not stored_sources:
        options = _merged(of_sources[0] | metadata.get("reading", {}), flags_for(0))
        return NewReading(sources, ids | options, table_options, from_the_fit)
    stored = {each["name"]: each for each in stored_sources}
    named: list[NamedSource] = []
    for source in _named(sources, stored):
        k, own = list(stored).index(source.name), stored[source.name]
        # `where` may be about the table of subjects, so it is among the options for all sources.
        flags = {n: v for n, v in flags_for(k).items() if n not in ("where", "id_column")}
        flags = {n: v for n, v in flags.items() if own["has_edges"] or n not in _OF_EDGES}
        if named:  # `--x-id` serves the source that was given first.
            flags.pop("x_id_column", None)
        reading = of_sources[k] | own["reading"]
        # As in a study file, a flag replaces the source's own condition on the same column.
        flagged = set(map(name_key, given.get("where", {})))
        conditions = own["reading"].get("where", {}).items()
        own_conditions = {c: value for c, value in conditions if name_key(c) not in flagged}
        reading["where"] = of_sources[k].get("where", {}) | own_conditions
        from_the_fit["where"] = from_the_fit.get("where", {}) | own_conditions
        named.append(replace(source, options=_merged(reading, flags | dict(source.options))))
    shared = {n: v for n, v in given.items() if n not in (*_OF_EDGES, "skip_rows", "x_id_column")}
    named.sort(key=lambda source: list(stored).index(source.name))
    return NewReading(named, metadata["reading"] | ids | shared, table_options, from_the_fit)


def _in_use(preferred: Mapping[str, Any], left_out: Collection[str]) -> dict[str, Any]:
    return {
        name: Preferred(value) if name in _YIELDING else value
        for name, value in preferred.items()
        if name not in left_out
    }


def _named(sources: list[Any], stored: dict[str, Any]) -> list[Any]:
    """Give each source its name. Only those that had no name in the fit go by their order."""
    names = {source.name for source in sources if isinstance(source, NamedSource)}
    free = iter(name for name, own in stored.items() if not own["is_named"] and name not in names)
    found = [
        s if isinstance(s, NamedSource) else NamedSource(next(free, "none"), s) for s in sources
    ]
    if {source.name for source in found} != stored.keys():
        flags = (
            f"--x {name}=PATH" if own["is_named"] else "--x PATH" for name, own in stored.items()
        )
        raise ValueError(f"The model has the sources {', '.join(stored)}. Give {' '.join(flags)}.")
    return found


def _merged(stored: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The `stored` options, under those that are `given`.

    A model that does not say how it matched nodes named them by position, rightly or not. Its
    predictions are right only if new subjects are read in the same way.
    """
    reading = {"match_nodes": "position"} if "nodes" in stored else {}
    reading |= stored | given
    if not reading.get("timeseries"):
        reading.pop("connectivity", None)
    elif "connectivity" not in reading:  # A pack of another kind is then refused.
        reading["connectivity"] = "correlation"
    return reading
