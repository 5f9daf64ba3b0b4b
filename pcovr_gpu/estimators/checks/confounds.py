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

# A spline can bend only if it has a knot between its two outer ones.
_MIN_KNOTS = 3


@dataclass(frozen=True, eq=False)
class Coding:
    """The recipe that turns a table of confounds into columns of numbers.

    It holds each confound's name, its levels if it is categorical, and its knots if it is a spline.
    """

    names: list[str]
    levels: list[list[str] | None]  # None for a numeric confound
    table: Any = None  # the confounds as a data frame, before they were coded
    knots: dict[str, list[float]] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, slice]:
        """Where each confound lies among the coded columns."""
        ends = np.cumsum(list(map(len, self._labels_by_confound))).tolist()
        return dict(zip(self.names, map(slice, [0, *ends], ends), strict=False))

    @property
    def labels(self) -> list[str]:
        """A name for each coded column."""
        return [label for labels in self._labels_by_confound for label in labels]

    @property
    def numeric(self) -> list[str]:
        """The names of the confounds that are not categorical."""
        return [name for name, levels in zip(self.names, self.levels, strict=True) if not levels]

    @property
    def _labels_by_confound(self) -> Iterator[list[str]]:
        """The names of the coded columns, in one list for each confound."""
        for name, levels in zip(self.names, self.levels, strict=True):
            if levels:
                yield [f"{name}: {level}" for level in levels]
            else:
                inner_knots = self.knots.get(name, [])[1:-1]
                yield [name, *(f"{name}: bend at {knot:.6g}" for knot in inner_knots)]

    def curved(self, names: Sequence[str]) -> "Coding":
        """Return a coding in which these confounds are splines, with knots chosen from `table`."""
        knots = {n: knots_of(self.table[n].to_numpy(float)) for n in names if n in self.numeric}
        if unfit := [name for name in names if len(knots.get(name, [])) < _MIN_KNOTS]:
            raise ValueError(
                f"Only a numeric confound with three values or more can be curved, and "
                f"{unfit[0]!r} is none. Leave it out of --curved."
            )
        return replace(self, knots=knots)

    def encode(self, table: pd.DataFrame, deconfound: str) -> Confounds:
        """Code a table of confounds. `deconfound` says where to remove them: "x", "y" or "both"."""
        parts = []
        for name, levels in zip(self.names, self.levels, strict=True):
            parts.append(_encode_column(name, table[name], levels))
            if name in self.knots:
                parts.append(bends(parts[-1][:, 0], self.knots[name]))
        categories = {
            name: columns for name, columns in self.columns.items() if name not in self.numeric
        }
        return Confounds(np.hstack(parts), categories, deconfound != "y", deconfound != "x")


def check_confounds(
    confounds: Any, n_rows: int, deconfound: str
) -> tuple[Coding, Confounds] | tuple[None, None]:
    """Check the confounds of a fit, and return their coding and their coded values.

    Text and pandas categories are categorical. Numbers are not, even if they are codes of sites.
    """
    parameters.one_of("deconfound", deconfound, ("both", "x", "y"))
    if confounds is None:
        return None, None
    table = _as_table(confounds, n_rows)
    coding = Coding(list(table), [_levels_of(name, table[name]) for name in table], table)
    return coding, coding.encode(table, deconfound)


def confounds_of_new_rows(
    confounds: Any, n_rows: int, coding: Coding, mean: np.ndarray, deconfound: str
) -> Confounds:
    """Code the confounds of new rows as those of a fit were, and warn of levels that it lacked.

    `mean` (C,) holds the means of the C coded columns in the fit. The new confounds are matched to
    those of the fit by name if both have names, and else by position.
    """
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
    unseen_levels = {
        name: sorted(set(map(str, table[name][rows])))
        for name, rows in coded.unseen(mean).items()
        if any(rows)
    }
    if unseen_levels:
        warn_user(
            f"The model was not fitted to these levels of the confounds: {unseen_levels}. They get "
            "the training average, so their own effect stays in the results."
        )
    return coded


def _as_table(confounds: Any, n_rows: int) -> pd.DataFrame:
    """Convert confounds in any container to a data frame of `n_rows` with distinct text names."""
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
    """Make a column dense, and turn every marker of a missing value among objects into NaN."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    return column.where(column.notna(), np.nan) if column.dtype == object else column


def _levels_of(name: str, column: pd.Series) -> list[str] | None:
    """List a categorical confound's levels in order of appearance, or return None for any other."""
    # Dates and durations are no categories either. `_encode_column` refuses them.
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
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


def _encode_column(name: str, column: pd.Series, levels: list[str] | None) -> np.ndarray:
    """Code one confound as indicators (N, levels), or if it has no `levels` as numbers (N, 1).

    A row whose value is none of the `levels` gets only zeros.
    """
    if levels is not None:
        codes, distinct = pd.factorize(column)
        _refuse_missing(name, codes < 0)
        places = places_of_levels(list(map(label_of, distinct)), levels)[codes]
        return np.asarray(places[:, None] == np.arange(len(levels)), dtype=np.float64)
    if column.dtype.kind not in "biuf":
        _refuse_missing(name, column.isna().to_numpy())
        raise ValueError(f"confounds: {name!r} must hold real numbers, not {column.dtype}.")
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    _refuse_missing(name, ~np.isfinite(values))
    return np.asarray(values[:, None])


def _refuse_missing(name: str, missing: np.ndarray) -> None:
    """Raise an error if the confound `name` is `missing` (N,) in any row."""
    if missing.any():
        raise ValueError(
            f"confounds: {name!r} is missing or infinite in {missing.sum()} rows, first in row "
            f"{int(np.argmax(missing))} (counted from 0). Drop those rows, or fill the values in."
        )
