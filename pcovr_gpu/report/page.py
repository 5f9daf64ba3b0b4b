"""The report as a list of sections: its page, its tables and its summary."""

import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from pcovr_gpu._version import __version__
from pcovr_gpu.archive import StrPath
from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.estimators.methods import shown
from pcovr_gpu.report.analysis import MAX_SHOWN_OUTCOMES, Analysis
from pcovr_gpu.report.cohort import CohortMethods, CohortOverview, NewCohort
from pcovr_gpu.report.pictures import Picture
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
# The sections of a report that validates a stored model in a new cohort.
COHORT_SECTIONS: tuple[type[Section], ...] = (
    CohortOverview, Accuracy, NewCohort, Permutations, CohortMethods,
)  # fmt: skip
# The name of every CSV file that a section can give, without its extension.
TABLES = (*(name for section in SECTIONS for name in section.tables), *NewCohort.tables)

_CONTENTS_MARK = "<!-- contents -->"  # The template leaves this where the list of contents goes.
_MAX_NAME_LENGTH = 60  # A figure's description is cut to this many characters in its file name.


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
    Path(path).write_text(_page(analysis, Picture.for_page), encoding="utf-8")


def write_figures(analysis: Analysis, folder: StrPath, file_format: str = "pdf") -> list[Path]:
    """Write each picture of the report as a file for a manuscript, one journal column wide.

    The files are 89 mm wide and are numbered as in the report, such as
    ``figure-01-held-out-predictions-for-age.pdf``. ``figure-captions.txt`` has their captions.

    Parameters
    ----------
    analysis : Analysis
        A fitted model with its data, and any inference on it.
    folder : str or path
        The folder to write into. It is made if need be, and files of these names are replaced.
    file_format : "pdf", "svg" or "png", default "pdf"
        In a PDF or SVG file, the text can be edited. A PNG file has 600 dots an inch.

    Returns
    -------
    list of pathlib.Path
        The files that were written.

    Examples
    --------
    >>> import tempfile
    >>> import pandas as pd
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.io import Dataset
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 5, vaf=0.9)
    >>> ids, features = [f"sub-{i}" for i in range(100)], [f"item {j}" for j in range(25)]
    >>> data = Dataset(study.X, pd.DataFrame(study.Y), ids, features)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_figures(Analysis(data, pc.PCovR(2).fit(data.X, data.Y)), folder, "svg")[0].name
    'figure-01-distances-of-subjects.svg'
    """
    parameters.one_of("file_format", file_format, ("pdf", "svg", "png"))
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths, captions = [], []
    for number, picture in enumerate(_pictures_of(analysis), start=1):
        # A description holds the user's names, so only its plain letters go into a file's name.
        words = "-".join(re.findall(r"[a-z0-9]+", picture.description.lower()))[:_MAX_NAME_LENGTH]
        paths.append(Path(folder, f"figure-{number:02}-{words}.{file_format}"))
        paths[-1].write_bytes(picture.for_print(file_format))
        captions.append(f"Figure {number}. {picture.description}. {picture.caption}\n")
    paths.append(Path(folder, "figure-captions.txt"))
    paths[-1].write_text("\n".join(captions), encoding="utf-8")
    return paths


def _pictures_of(analysis: Analysis) -> list[Picture]:
    """List the report's pictures in its order, which the template decides. None is drawn."""
    pictures: list[Picture] = []

    def collect(picture: Picture) -> str:
        pictures.append(picture)
        return ""

    _page(analysis, collect)
    return pictures


def _page(analysis: Analysis, source_of: Callable[[Picture], str]) -> str:
    """Return the report's HTML. `source_of` is called for the URL of each picture in turn."""
    # Several sections show which components relate to an outcome, so that is worked out once.
    if analysis.validation is None:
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
        source_of=source_of,
        next_figure_number=itertools.count(1).__next__,
        version=__version__,
    )
    return _with_contents(page)


def _with_contents(page: str) -> str:
    """Give each heading after the summary an anchor, and list them all under the summary."""
    opening, body = page.split(_CONTENTS_MARK)
    links: list[str] = []

    def with_anchor(heading: re.Match[str]) -> str:
        anchor = f"section-{len(links) + 1}"
        links.append(f'<li><a href="#{anchor}">{heading[1]}</a></li>')  # It is escaped already.
        return f'<a id="{anchor}"></a>{heading[0]}'

    body = re.sub(r"<h2>(.*?)</h2>", with_anchor, body, flags=re.DOTALL)
    contents = f"<nav><h2>Contents</h2><ol>{''.join(links)}</ol></nav>"
    return opening + contents + body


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
