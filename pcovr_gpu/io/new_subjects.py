"""Read the predictors of new subjects in the order that a fitted model expects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.archive import StrPath
from pcovr_gpu.io.dataset import side_by_side
from pcovr_gpu.io.files import Source, collect
from pcovr_gpu.io.missing import warn_of_codes
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.predictors import Predictors, read_predictors, with_id_file
from pcovr_gpu.io.subjects import (
    category_labels,
    finite_numbers,
    match_labels,
    pair_rows,
    repeated_labels,
    require_sound,
)
from pcovr_gpu.io.tables import name_key, open_table
from pcovr_gpu.solver.data import listed


def load_predictors(
    sources: Sequence[Source],
    features: Sequence[str] | None,
    *,
    id_column: str | None = None,
    x_ids: StrPath | None = None,
    **options: Any,
) -> Predictors:
    """The columns named in `features`, in their order.

    If `features` is None, the model knew its predictors only by position.
    """
    settings = ReadOptions(**options)
    found = [
        read_predictors(
            source,
            settings,
            patterns=None,
            id_column=id_column,
            exclude=[],
            wanted=_own(features, k, len(sources)),
        )
        for k, source in enumerate(sources)
    ]
    found[0] = with_id_file(found[0], x_ids, settings)
    if twice := repeated_labels(found[0].ids or ()):
        raise ValueError(f"Duplicate ID: {twice[0]} are the same subject.")
    X, names = side_by_side(found, [_rows_like(source, found[0]) for source in found])
    if features is not None and list(features) != names:
        order = _positions(features, names)
        X = collect((row[order] for row in X), (len(X), len(order)), X.dtype)
    warn_of_codes(X, features or names)
    return replace(found[0], values=X)


def subject_names(predictors: Predictors) -> list[str]:
    ids = predictors.ids or [None] * len(predictors.values)
    return [name or f"row {i + 1}" for i, name in enumerate(ids)]


def load_confounds(
    predictors: Predictors,
    path: Path | None,
    is_categorical: Mapping[str, bool],
    *,
    id_column: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """These confounds for each row of `predictors`: from the table at `path`, or from their own."""
    table, rows = predictors.table, np.arange(len(predictors.values))
    if path is not None:
        table = open_table(path, replace(ReadOptions(**options), header=None))
        places = pair_rows(predictors, table, id_column).rows
        rows = np.full(len(rows), -1)
        rows[places[places >= 0]] = np.flatnonzero(places >= 0)
    elif table is None or not all(map(table.has, is_categorical)):
        raise ValueError(
            f"The model was fitted with {', '.join(is_categorical)} removed. Give the table that "
            "holds them for the new subjects (--y)."
        )
    readers: dict[bool, Any] = {True: category_labels, False: finite_numbers}
    columns = {
        name: readers[kind](table, table.find(name)) for name, kind in is_categorical.items()
    }
    found = pd.DataFrame(columns).reindex(rows).reset_index(drop=True)
    if (lacking := found.isna().any(axis=1)).any():
        names = np.array(subject_names(predictors))[lacking]
        raise ValueError(
            f"{table.path} lacks {', '.join(found.columns[found.isna().any()])} for "
            f"{listed('subject', names)}. Fill that in, or leave them out."
        )
    numbers = found.select_dtypes("number")
    warn_of_codes(numbers.to_numpy(dtype=np.float64), list(numbers))
    return found


def _own(features: Sequence[str] | None, k: int, n_sources: int) -> set[str] | None:
    """The names that the model expects of source `k`."""
    prefix = f"x{k + 1}: " if n_sources > 1 else ""
    return (
        None
        if features is None
        else {name_key(n.removeprefix(prefix)) for n in features if n.startswith(prefix)}
    )


def _rows_like(source: Predictors, first: Predictors) -> np.ndarray:
    rows = range(len(first.values))
    if source is not first and source.ids and first.ids:
        matching = match_labels(first.ids, source.ids)
        require_sound(matching, first.ids, source.ids, source.description)
        if absent := [first.ids[i] for i in rows if i not in matching.pairs]:
            raise ValueError(f"{absent[:5]} are not in {source.description}.")
        return np.array([matching.pairs[i] for i in rows])
    if len(source.values) != len(rows):
        raise ValueError(
            "The sources of predictors differ in their numbers of rows, and have no IDs."
        )
    return np.array(rows)


def _positions(features: Sequence[str], names: list[str]) -> np.ndarray:
    place = {name_key(name): j for j, name in enumerate(names)}
    for name, j in list(place.items()):  # an edge is the same from either end
        source, colon, edge = name.rpartition(": ") if name[:1] == "x" else ("", "", name)
        place.setdefault(source + colon + " -- ".join(edge.split(" -- ")[::-1]), j)
    exact = {name: j for j, name in enumerate(names)}
    absent = [name for name in features if name_key(name) not in place]
    if absent:
        raise ValueError(
            f"{len(absent)} of the model's {len(features)} predictors are not in the new "
            "data, such "
            f"as {absent[:3]}. The new data have {names[:3]}."
        )
    return np.array([exact.get(name, place[name_key(name)]) for name in features])
