"""The report as a list of sections: its page, its tables and its summary."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from pcovr_gpu.archive import StrPath
from pcovr_gpu.estimators.methods import shown
from pcovr_gpu.report.analysis import MOST_OUTCOMES, Analysis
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

SECTIONS: tuple[type[Section], ...] = (
    Overview, Accuracy, Sources, Permutations, Patterns, SplitHalves, UnusualSubjects,
    ChosenComponents, Coefficients, Intervals, Methods,
)  # fmt: skip
TABLES = tuple(name for section in SECTIONS for name in section.tables)


def write_report(analysis: Analysis, path: StrPath) -> None:
    """Write one HTML file that loads nothing from elsewhere and holds no script.

    It shows what the analysis holds, and fits nothing.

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
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pcovr_gpu.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": _cell, "shown": shown}
    page = environment.get_template("report.html.jinja").render(
        analysis=analysis,
        data=analysis.data,
        first=analysis.fit.parts[0],
        most_outcomes=MOST_OUTCOMES,
        sections=[section(analysis) for section in SECTIONS],
    )
    Path(path).write_text(page, encoding="utf-8")


def result_tables(analysis: Analysis) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each of `TABLES` that this run has."""
    for section in (kind(analysis) for kind in SECTIONS):
        tables = ((name, getattr(section, name)()) for name in section.tables)
        yield from ((name, table) for name, table in tables if table is not None)


def summary(analysis: Analysis) -> dict[str, Any]:
    return {key: value for kind in SECTIONS for key, value in kind(analysis).summary().items()}


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        text = f"{value:.3f}" if 0.01 <= abs(float(value)) < 1000 or value == 0 else f"{value:.3g}"
        return "–" if np.isnan(value) else text.replace("-", "−")
    return str(value)
