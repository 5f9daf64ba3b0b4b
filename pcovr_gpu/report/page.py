"""The report as a list of sections: its page, its tables and its summary."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from pcovr_gpu.archive import StrPath
from pcovr_gpu.estimators.methods import shown
from pcovr_gpu.report.analysis import MAX_SHOWN_OUTCOMES, Analysis
from pcovr_gpu.report.cohort import CohortMethods, CohortOverview, NewCohort
from pcovr_gpu.report.relevance import verdicts_of
from pcovr_gpu.report.section import Section
from pcovr_gpu.report.sections import (
    Accuracy,
    ChosenComponents,
    Coefficients,
    Intervals,
    Methods,
    Overview,
    Patterns,
    Permutations,
    Sources,
    SplitHalves,
    UnusualSubjects,
)

# The sections, in the order in which the page shows them.
SECTIONS: tuple[type[Section], ...] = (
    Overview, Accuracy, Sources, Permutations, Patterns, SplitHalves, UnusualSubjects,
    ChosenComponents, Coefficients, Intervals, Methods,
)  # fmt: skip
# Those of a stored model's validation in a new cohort.
COHORT_SECTIONS: tuple[type[Section], ...] = (
    CohortOverview, Accuracy, NewCohort, Permutations, CohortMethods,
)  # fmt: skip
# The name of every CSV file that a section can give, without its extension.
TABLES = (*(name for section in SECTIONS for name in section.tables), *NewCohort.tables)


def write_report(analysis: Analysis, path: StrPath) -> None:
    """Write one HTML file that loads nothing from elsewhere and holds no script.

    It shows what the analysis holds. To judge the components in held-out subjects, it refits the
    model in a few of the evaluation's folds, at the settings that were already chosen.

    Parameters
    ----------
    analysis : Analysis
        A fitted model with its data, and any inference on it.
    path : str or path
        The file to write.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 5, vaf=0.9)
    >>> import pandas as pd
    >>> from pcovr_gpu.io import Dataset
    >>> from pcovr_gpu.report import Analysis
    >>> ids, features = [f"sub-{i}" for i in range(100)], [f"item {j}" for j in range(25)]
    >>> data = Dataset(study.X, pd.DataFrame(study.Y), ids, features)
    >>> import tempfile
    >>> analysis = Analysis(data, pc.PCovR(2).fit(data.X, data.Y))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(analysis, f"{folder}/report.html")
    """
    if analysis.validation is None:  # Two sections show the verdicts, so they are made once here.
        analysis = replace(analysis, held_out_components=verdicts_of(analysis))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pcovr_gpu.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": _format_cell, "shown": shown}
    page = environment.get_template("report.html.jinja").render(
        analysis=analysis,
        data=analysis.data,
        first_part=analysis.fit.parts[0],
        max_shown_outcomes=MAX_SHOWN_OUTCOMES,
        sections=_sections_of(analysis),
    )
    Path(path).write_text(page, encoding="utf-8")


def result_tables(analysis: Analysis) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the name and the contents of each table in `TABLES` that this analysis has."""
    for section in _sections_of(analysis):
        for name in section.tables:
            table = getattr(section, name)()
            if table is not None:
                yield name, table


def summary(analysis: Analysis) -> dict[str, Any]:
    """Collect the entries of summary.json from all the sections."""
    entries: dict[str, Any] = {}
    for section in _sections_of(analysis):
        entries |= section.summary()
    return entries


def _sections_of(analysis: Analysis) -> list[Section]:
    return [
        kind(analysis) for kind in (SECTIONS if analysis.validation is None else COHORT_SECTIONS)
    ]


def _format_cell(value: Any) -> str:
    """Write a value as the text of a table's cell, with a dash for a missing number."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return "–"
        # Very small and very large numbers get three significant digits instead of three decimals.
        is_moderate = 0.01 <= abs(float(value)) < 1000 or value == 0
        text = f"{value:.3f}" if is_moderate else f"{value:.3g}"
        return text.replace("-", "−")
    return str(value)
