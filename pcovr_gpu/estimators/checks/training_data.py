"""The checked data of a fit, and the views of them that folds, blocks and resamples use.

A "study" is the whole data set, of N rows, of which a fit uses n. A "block" is a named set of
columns of X. "Persons" are known if several rows are scans of the same subject. In shapes, Q counts
the outcomes and K the classes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import (
    Array,
)
from pcovr_gpu.estimators.checks.blocks import columns_of
from pcovr_gpu.estimators.checks.confounds import Coding
from pcovr_gpu.solver.data import (
    Confounds,
    Removal,
    observed_patterns,
)

# Groups count as families if they average at most this many subjects. Larger ones are like sites.
_LARGEST_FAMILY = 6


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The checked outcomes of all N rows, with what is needed to name them and to shape results."""

    values: np.ndarray  # (N, Q) float64, with NaN only if the model allows missing outcomes
    is_vector: bool  # whether y had one dimension
    names: np.ndarray | None  # (Q,)
    rounding: float  # an outcome whose SD is at most this times its mean is constant
    numbers: np.ndarray  # (Q,) the positions of these columns in the y that the user passed
    classes: np.ndarray | None = None  # (K,), if the values are their indicators
    is_pandas: bool = False  # whether y was a series or a data frame

    @property
    def row_classes(self) -> np.ndarray | None:
        """Each row's class (N,), or None if the outcomes are not classes."""
        return None if self.classes is None else self.classes[class_codes(self.values)]

    def label(self, column: int) -> str:
        """Name an outcome for a message: by its quoted name, or else as in "column 2"."""
        return f"column {self.numbers[column]}" if self.names is None else repr(self.names[column])

    def take(self, columns: np.ndarray) -> "Outcomes":
        """Select some of the outcomes."""
        names = None if self.names is None else self.names[columns]
        values, numbers = self.values[:, columns], self.numbers[columns]
        return replace(self, values=values, names=names, numbers=numbers)


def class_codes(indicators: np.ndarray) -> np.ndarray:
    """Return the number (N,) of each row's class, from indicators (N, K), or (N, 1) for two."""
    return indicators.argmax(axis=1) if indicators.shape[1] > 1 else indicators[:, 0].astype(int)


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The checked data of all N rows of a study, and which of those rows a fit is to use.

    Folds and resamples are made by changing `rows` and `weights`, so they never copy X.
    """

    X: Array  # as the user holds it
    feature_names: np.ndarray | None
    y: Outcomes
    rows: np.ndarray  # (n,) the rows that are used: those with a positive weight and some outcome
    weights: np.ndarray  # (n,) of those rows
    coding: Coding | None = None  # how the table of confounds became numbers
    confounds: Confounds | None = None  # of all N rows
    feature_labels: list[str] | None = None  # column names that are not text
    groups: np.ndarray | None = None  # (N,) as numbers. No fold splits one.
    persons: np.ndarray | None = None  # (N,) whose scan each row is. Each lies within one group.
    uploaded: Array | None = None  # X on the device, if several fits share it there
    given: Any = None  # X before any check, to pass to other libraries' estimators
    train: np.ndarray | None = None  # the rows of an outer fold or a resample, in its own order
    seed: int | None = None  # the study's seed, for models whose random_state is None
    # Pairs of training and test rows that replace `cv`, so that all blocks get the same folds.
    tuning_folds: list[tuple[np.ndarray, np.ndarray]] | None = None
    block: str = ""  # the name of this block of predictors, if X was cut from a wider one
    cuts: dict[Any, Any] = field(default_factory=dict)  # `of_block`'s cache, shared by all folds

    @property
    def source(self) -> Array:
        """The array to read X from: its copy on the device if there is one, and else X itself."""
        return self.X if self.uploaded is None else self.uploaded

    @property
    def row_weights(self) -> np.ndarray:
        """The weights (N,) of all rows, with 0 for those that are not used."""
        return np.bincount(self.rows, self.weights, len(self.y.values))

    def weighted(self, weights: np.ndarray) -> "TrainingData":
        """Return the same data under other `weights` (N,). Rows with no outcome are left out."""
        has_outcome = ~np.isnan(self.y.values).all(axis=1)
        rows = np.flatnonzero((weights != 0) & has_outcome)
        return replace(self, rows=rows, weights=weights[rows].astype(np.float64))

    def within(self, train: np.ndarray) -> "TrainingData":
        """Restrict the data to the rows `train`. One that is listed twice counts twice."""
        counts = np.bincount(train, minlength=len(self.y.values))
        return replace(self, train=train).weighted(counts * self.row_weights)

    def of_rows(self, rows: np.ndarray, X: Array, names: np.ndarray | None) -> "TrainingData":
        """Make a new study of only these `rows`, each of weight 1, with other predictors.

        `X` has one row for each of `rows`, and `names` names its columns.
        """
        coding = self.coding
        if coding is not None and coding.table is not None:
            coding = replace(coding, table=coding.table.iloc[rows])
        return TrainingData(
            X=X,
            feature_names=names,
            y=replace(self.y, values=self.y.values[rows]),
            rows=np.arange(len(rows)),
            weights=np.ones(len(rows)),
            coding=coding,
            confounds=None if self.confounds is None else self.confounds.take(rows),
            groups=None if self.groups is None else self.groups[rows],
            persons=None if self.persons is None else self.persons[rows],
            given=X if names is None else pd.DataFrame(X, columns=names, copy=False),
            seed=self.seed,
        )

    def of_block(self, name: str, columns: np.ndarray, most_in_memory: float) -> "TrainingData":
        """Restrict X to one block of predictors, which has this `name` and these `columns`.

        If the columns have to be copied, a copy of more than `most_in_memory` bytes is on disk.
        """

        def cached_columns(X: Array) -> Array:
            key = id(X), columns.tobytes()
            if key not in self.cuts:
                # The cache holds X too, so that no other array can get its id.
                self.cuts[key] = X, columns_of(X, columns, most_in_memory)
            return self.cuts[key][1]

        names, labels = self.feature_names, self.feature_labels
        return replace(
            self,
            X=cached_columns(self.X),
            uploaded=None if self.uploaded is None else cached_columns(self.uploaded),
            feature_names=None if names is None else names[columns],
            feature_labels=[labels[j] for j in columns] if labels else labels,
            given=None,
            block=name,
        )

    def with_curves(self, names: Sequence[str]) -> "TrainingData":
        """Return the same data, with the confounds of these `names` removed as splines."""
        if not names or self.coding is None or self.confounds is None:
            return self
        coding = self.coding.curved(names)
        return replace(
            self, coding=coding, confounds=coding.encode(coding.table, self.confounds.side)
        )

    def with_outcomes(self, Y: np.ndarray) -> "TrainingData":
        """Replace the outcomes' values by `Y` (N, Q), which must be missing in the same places."""
        return replace(self, y=replace(self.y, values=Y))

    def complete_parts(self) -> list[tuple[np.ndarray, "TrainingData"]]:
        """Split the data into parts that have no missing outcomes in the rows that they use.

        Outcomes that are observed in the same rows form a part. Each item of the result holds the
        column numbers of those outcomes, and the data restricted to them.
        """
        return [
            (columns, replace(self, y=self.y.take(columns)).weighted(self.row_weights))
            for columns, _ in observed_patterns(self.y.values)
        ]

    def of_outcome(self, q: int) -> "TrainingData":
        """Restrict the data to outcome `q`, as a vector, and to the rows that have it."""
        y = replace(self.y.take(np.array([q])), is_vector=True)
        return replace(self, y=y).weighted(self.row_weights)

    def effect(self, Y: np.ndarray) -> np.ndarray:
        """Estimate what the confounds add to `Y` (..., N, Q), from the rows that are used."""
        if self.confounds is None:
            return np.zeros(Y.shape)
        return self.confounds.effect(Y, self.rows if self.train is None else self.train)

    def without_confounds(self, Y: np.ndarray) -> np.ndarray:
        """Subtract the confounds' effects from `Y` (..., N, Q), if they are removed from y."""
        if self.confounds is None or not self.confounds.in_y:
            return Y
        return Y - self.effect(Y)

    def units(self) -> np.ndarray:
        """Number the independent observation (N,) to which each row belongs.

        That is its group if groups are as small as families, and then `groups` itself is returned.
        Otherwise each person, or else each row, stands alone.
        """
        if self.groups is not None and not self.are_sites(self.groups):
            return self.groups
        return np.arange(len(self.y.values)) if self.persons is None else self.persons

    def are_sites(self, labels: np.ndarray) -> bool:
        """Say whether these `labels` (N,) each have more subjects, on average, than a family."""
        n_subjects = len(labels) if self.persons is None else len(np.unique(self.persons))
        return n_subjects > _LARGEST_FAMILY * len(np.unique(labels))

    def categorical_confounds(self) -> dict[str, np.ndarray]:
        """Number each row's level (N,) in every categorical confound.

        The confound with the most levels comes first. A numeric confound that has only two values
        counts as categorical too.
        """
        if self.confounds is None or self.coding is None:
            return {}
        codes = {
            name: np.unique(self.confounds.values[:, span], axis=0, return_inverse=True)[1].ravel()
            for name, span in self.coding.columns.items()
        }
        names = [n for n in codes if n in self.confounds.categories or codes[n].max() == 1]
        return {name: codes[name] for name in sorted(names, key=lambda name: -codes[name].max())}

    def removal(self) -> Removal | None:
        """Prepare the regression on any confounds, for arrays that hold only the n used rows."""
        if self.confounds is None:
            return None
        return self.confounds.take(self.rows).removal(np.arange(len(self.rows)), self.weights)
