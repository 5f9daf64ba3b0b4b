"""Turn a table of confounds into numbers, in the same way when fitting and when predicting."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import is_foreign_array, to_numpy
from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.estimators.checks.frames import (
    as_dense,
    as_pandas,
    label_of,
    level_key,
    places_of_levels,
)
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.solver.data import Confounds, bends, knots_of


@dataclass(frozen=True, eq=False)
class Coding:
    """Each confound's name; its levels if it is categorical; and its knots if it is curved."""

    names: list[str]
    levels: list[list[str] | None]
    table: Any = None  # the data frame that was coded, for a model that is to code it itself
    knots: dict[str, list[float]] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, slice]:
        """Where each confound lies among the coded columns."""
        ends = np.cumsum(list(map(len, self._labels))).tolist()
        return dict(zip(self.names, map(slice, [0, *ends], ends), strict=False))

    @property
    def labels(self) -> list[str]:
        """A name for each coded column."""
        return [label for own in self._labels for label in own]

    @property
    def numeric(self) -> list[str]:
        return [name for name, levels in zip(self.names, self.levels, strict=True) if not levels]

    @property
    def _labels(self) -> Iterator[list[str]]:
        for name, levels in zip(self.names, self.levels, strict=True):
            curve = [f"{name}: bend at {knot:.6g}" for knot in self.knots.get(name, [])[1:-1]]
            yield [f"{name}: {level}" for level in levels] if levels else [name, *curve]

    def curved(self, names: Sequence[str]) -> "Coding":
        """With these confounds as splines, whose knots follow the values in `table`."""
        knots = {n: knots_of(self.table[n].to_numpy(float)) for n in names if n in self.numeric}
        if unfit := [name for name in names if len(knots.get(name, [])) < 3]:
            raise ValueError(
                f"Only a numeric confound with three values or more can be curved, and "
                f"{unfit[0]!r} is none. Leave it out of --curved."
            )
        return replace(self, knots=knots)

    def encode(self, table: pd.DataFrame, deconfound: str) -> Confounds:
        parts = []
        for name, levels in zip(self.names, self.levels, strict=True):
            parts.append(_encode(name, table[name], levels))
            if name in self.knots:
                parts.append(bends(parts[-1][:, 0], self.knots[name]))
        categories = {name: at for name, at in self.columns.items() if name not in self.numeric}
        return Confounds(np.hstack(parts), categories, deconfound != "y", deconfound != "x")


def check_confounds(
    confounds: Any, n_rows: int, deconfound: str
) -> tuple[Coding, Confounds] | tuple[None, None]:
    """Text and pandas categories are categorical; numbers, site codes included, are not."""
    parameters.one_of("deconfound", deconfound, ("both", "x", "y"))
    if confounds is None:
        return None, None
    table = _as_table(confounds, n_rows)
    coding = Coding(list(table), [_levels(name, table[name]) for name in table], table)
    return coding, coding.encode(table, deconfound)


def confounds_of_new_rows(
    confounds: Any, n_rows: int, coding: Coding, mean: np.ndarray, deconfound: str
) -> Confounds:
    """Coded as in a fit whose rows had this `mean`: by name if both have names, else in order."""
    if confounds is None:
        raise ValueError(
            f"This model was fitted with the confounds {coding.names} removed. Pass their values "
            "for these rows too, as confounds=."
        )
    table = _as_table(confounds, n_rows)
    unnamed = [str(j) for j in range(len(coding.names))]
    if unnamed in (coding.names, list(table)) and table.shape[1] == len(unnamed):
        table = table.set_axis(coding.names, axis=1)
    elif coding.names == unnamed or not set(coding.names) <= set(table):
        raise ValueError(
            f"confounds has the columns {list(table)}; the model needs {coding.names}."
        )
    coded = coding.encode(table, deconfound)
    unseen = coded.unseen(mean)
    if found := {
        n: sorted(set(map(str, table[n][rows]))) for n, rows in unseen.items() if any(rows)
    }:
        warn_user(
            f"The model was not fitted to these levels of the confounds: {found}. They get the "
            "training average, so their own effect stays in the results."
        )
    return coded


def _as_table(confounds: Any, n_rows: int) -> pd.DataFrame:
    confounds = as_dense(confounds)
    table = pd.DataFrame(
        to_numpy(confounds) if is_foreign_array(confounds) else as_pandas(confounds)
    )
    if len(table) != n_rows or table.shape[1] == 0:
        raise ValueError(
            f"confounds must have a row for each of the {n_rows} samples and at least one column; "
            f"got shape {table.shape}."
        )
    # A missing marker must not make a column of numbers look categorical.
    table = table.rename(columns=str).apply(_dense_with_nan).infer_objects()
    if table.columns.has_duplicates:
        raise ValueError(
            f"confounds repeats the name {table.columns[table.columns.duplicated()][0]!r}."
        )
    return table


def _dense_with_nan(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    return column.where(column.notna(), np.nan) if column.dtype == object else column


def _levels(name: str, column: pd.Series) -> list[str] | None:
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":  # dates are refused
        return None
    first_spellings: dict[str, str] = {}
    for label in map(label_of, pd.factorize(column)[1]):
        first_spellings.setdefault(level_key(label), label)
    levels = list(first_spellings.values())
    if len(levels) > len(column) / 2:
        raise ValueError(
            f"confounds: {name!r} is not numeric, so it counts as categorical, but it has "
            f"{len(levels)} levels in {len(column)} rows. Convert it to numbers, or leave it out."
        )
    return levels


def _encode(name: str, column: pd.Series, levels: list[str] | None) -> np.ndarray:
    if levels is not None:
        codes, found = pd.factorize(column)
        _refuse_missing(name, codes < 0)
        places = places_of_levels(list(map(label_of, found)), levels)[codes]
        return np.asarray(places[:, None] == np.arange(len(levels)), dtype=np.float64)
    if column.dtype.kind not in "biuf":
        _refuse_missing(name, column.isna().to_numpy())
        raise ValueError(f"confounds: {name!r} must hold real numbers, not {column.dtype}.")
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    _refuse_missing(name, ~np.isfinite(values))
    return np.asarray(values[:, None])


def _refuse_missing(name: str, missing: np.ndarray) -> None:
    if missing.any():
        raise ValueError(
            f"confounds: {name!r} is missing or infinite in {missing.sum()} rows, first in row "
            f"{int(np.argmax(missing))} (counted from 0). Drop those rows, or fill the values in."
        )
