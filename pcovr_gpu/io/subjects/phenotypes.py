"""The outcomes, confounds and labels in the subjects' table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.io.reasons import LACKS, LACKS_LABEL
from pcovr_gpu.io.subjects.roles import choose_measures
from pcovr_gpu.io.tables import Table, name_key


@dataclass(frozen=True, eq=False)
class Phenotypes:
    """The columns of the subjects' table that have a role, each with a row for each subject."""

    outcomes: pd.DataFrame
    labels: pd.DataFrame  # Columns that sort the subjects into groups, such as family or site.
    confounds: pd.DataFrame
    weights: pd.DataFrame  # It has one column, or none.
    columns: set[int]  # The positions of all these in the table. They cannot be predictors.

    def take(self, rows: np.ndarray) -> "Phenotypes":
        """Return the values of these `rows`, which may repeat."""
        frames = self.outcomes, self.labels, self.confounds, self.weights
        outcomes, labels, confounds, weights = (f.iloc[rows].reset_index(drop=True) for f in frames)
        return Phenotypes(outcomes, labels, confounds, weights, self.columns)

    def reasons_to_drop(self, *, partial_outcomes: bool = False) -> dict[int, str]:
        """Map each row that lacks a needed value to a phrase that names the first such value.

        With `partial_outcomes`, a row needs only one of several outcomes.
        """
        needed = [
            (self.confounds, LACKS, "the confound "),
            (self.labels, LACKS_LABEL, ""),
            (self.weights, LACKS, "the weight "),
        ]
        reasons: dict[int, str] = {}
        if partial_outcomes and self.outcomes.shape[1] > 1:
            rows = np.flatnonzero(self.outcomes.isna().all(axis=1)).tolist()
            reasons = dict.fromkeys(rows, LACKS.text("every outcome"))
        else:
            needed.insert(0, (self.outcomes, LACKS, "the outcome "))
        for frame, reason, role in needed:
            for name, column in frame.items():
                for row in np.flatnonzero(column.isna()):
                    reasons.setdefault(int(row), reason.text(f"{role}{name}"))
        return reasons


def read_phenotypes(
    table: Table,
    targets: Sequence[str] | None,
    ids: set[int],
    labels: Sequence[str],
    confounds: Sequence[str],
    categorical: Sequence[str],
    weights: str | None,
    classify: bool = False,
) -> Phenotypes:
    """Take the outcomes, labels, confounds and weights out of the subjects' table.

    `ids` holds the positions of the ID columns, and the other arguments name columns. Without
    `targets`, the outcomes are the numeric columns that have no other role.
    """
    label_columns = {name: table.find(name) for name in parameters.names(labels) or ()}
    as_categories = table.select(parameters.names(categorical) or ())
    confound_columns = table.select(parameters.names(confounds) or ())
    if not_confounds := [j for j in as_categories if j not in confound_columns]:
        raise ValueError(
            f"{table.names[not_confounds[0]]!r} is declared categorical, but is not among the "
            "confounds."
        )
    weight_columns = {weights: table.find(weights)} if weights else {}
    covariates = {*label_columns.values(), *confound_columns, *weight_columns.values()}
    taken = {*ids, *covariates}
    outcome_columns = choose_measures(table, parameters.names(targets), taken, "outcomes")

    class_columns = [j for j in outcome_columns if classify or table.is_only_text(j)]
    if class_columns and len(outcome_columns) > 1:
        raise ValueError(
            f"{table.path}: {table.names[class_columns[0]]!r} is taken as classes, which are "
            "predicted one outcome at a time. Name it alone (--targets)."
        )

    def frame(columns: dict[str, int], category_columns: Sequence[int]) -> pd.DataFrame:
        values = {
            name: category_labels(table, j) if j in category_columns else finite_numbers(table, j)
            for name, j in columns.items()
        }
        return pd.DataFrame(values, index=range(len(table)))

    category_columns = as_categories + [j for j in confound_columns if table.is_text(j)]
    return Phenotypes(
        frame({table.names[j]: j for j in outcome_columns}, class_columns),
        frame(label_columns, list(label_columns.values())),
        frame({table.names[j]: j for j in confound_columns}, category_columns),
        frame(weight_columns, ()),
        {*outcome_columns, *covariates},
    )


def finite_numbers(table: Table, j: int) -> np.ndarray:
    """Read a column as numbers, with NaN for missing values, and refuse infinite ones."""
    values = table.numbers(j)
    if np.isinf(values).any():
        place = table.cell_place(int(np.argmax(np.isinf(values))), j)
        raise ValueError(f"{place}: the value is infinite.")
    return values


def category_labels(table: Table, j: int) -> pd.Series:
    """Read a column as categories.

    Labels that differ only in letter case or spacing are one category, spelled as it first appears.
    """
    first_spelling: dict[str, str] = {}
    labels = [
        first_spelling.setdefault(name_key(label), label) if label else label
        for label in table.labels(j)
    ]
    return pd.Series(labels, dtype=object)
