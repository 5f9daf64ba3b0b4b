"""What a section of the report is, and the small tables that several sections make."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pcovr_gpu.report.analysis import Analysis

_N_RANKED = 10  # The length of a ranked list on the page. The CSV files hold every row.


class Section:
    """One part of the report, with its HTML, its CSV tables and its sentences of the methods.

    A section reads the analysis. Its Jinja template calls its methods by name.
    Each name in `tables` is a method that returns the table for the CSV file of that name, or None
    if this analysis has no such table. Shapes use Q for outcomes and P for predictors.
    """

    tables: ClassVar[tuple[str, ...]] = ()
    template: ClassVar[str] = ""
    headings: Mapping[str, str] = {}  # The heading on the page for each column name of a table.

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.data = analysis.data

    @property
    def template_name(self) -> str:
        """The file name of the section's template, which by default is named after its module."""
        return self.template or f"{type(self).__module__.rpartition('.')[2]}.html.jinja"

    def sentences(self) -> Iterator[str]:
        """Yield the sentences that this section adds to the methods paragraph."""
        return iter(())

    def summary(self) -> dict[str, Any]:
        """Return the entries that this section adds to summary.json."""
        return {}

    def by_feature(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        """Make a table with a row for each outcome and predictor, from named arrays (Q, P)."""
        levels = [self.analysis.targets, self.data.features]
        index = pd.MultiIndex.from_product(levels, names=["outcome", "feature"])
        flat_columns = {name: values.ravel() for name, values in columns.items()}
        return pd.DataFrame(flat_columns, index=index).reset_index()

    def top_predictors(
        self, q: int, columns: dict[str, np.ndarray], bootstrap_field: str
    ) -> pd.DataFrame:
        """Make a table of the predictors with the largest nonzero values for outcome `q`.

        `columns` holds named arrays (P,), of which the first sets the order. `bootstrap_field`
        ("coef" or "patterns") names the same quantity in a bootstrap. If one was run, the table
        also gives the share of resamples that agree on each sign.
        """
        values = next(iter(columns.values()))
        top = [j for j in positions_of_largest(values) if values[j] != 0]
        table = pd.DataFrame({"Predictor": self.data.features} | columns).iloc[top]
        bootstrap = self.analysis.bootstrap
        if bootstrap is None:
            return table
        shares = np.atleast_2d(getattr(bootstrap, bootstrap_field).sign_agreement)[q, top]
        if np.isnan(shares).any():
            return table
        return table.assign(**{"Same sign": [f"{share:.0%}" for share in shares]})


def positions_of_largest(values: np.ndarray) -> list[int]:
    """Return the positions of the `_N_RANKED` values that lie farthest from 0, farthest first."""
    return list(np.argsort(-np.abs(values), kind="stable")[:_N_RANKED])


def interval_texts(limits: np.ndarray, digits: int) -> list[str]:
    """Write each row of lower and upper limits as a text such as "−0.10 to 0.25"."""
    return [" to ".join(f"{end:.{digits}f}".replace("-", "−") for end in row) for row in limits]


def labelled(title: str, labels: list[str], values: np.ndarray, columns: list[str]) -> pd.DataFrame:
    """Make a table of a matrix, with a first column headed `title` that labels its rows."""
    table = pd.DataFrame(values, columns=columns)
    table.insert(0, title, labels, allow_duplicates=True)
    return table
