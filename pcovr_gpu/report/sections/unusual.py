"""The subjects who carry the result, or who lie far from the others."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from pcovr_gpu.inference.structure import MOST_COMPONENTS
from pcovr_gpu.report.pictures import HALF, Picture, picture
from pcovr_gpu.report.plots import plot_distances
from pcovr_gpu.report.section import Section


class UnusualSubjects(Section):
    tables = ("distances",)
    headings: Mapping[str, str] = {
        "outcome": "Outcome", "r2": "R²", "r2_without": "R² of the others", "rows": "Subjects",
    }  # fmt: skip
    most_components = MOST_COMPONENTS

    def distances(self) -> pd.DataFrame | None:
        return self.analysis.distances

    def distance_picture(self) -> Picture | None:
        if (table := self.distances()) is None:
            return None
        return picture(partial(plot_distances, table), "Distances of subjects", HALF)

    def influence(self) -> pd.DataFrame | None:
        """Only for outcomes that are predicted better than by the mean: others have no result."""
        result, ids = self.analysis.evaluation, self.data.ids
        if result is None or self.analysis.is_classifier or not np.any(result.r2 > 0):
            return None
        table = result.influence.query("r2 > 0")
        return table.assign(rows=[", ".join(ids[i] for i in rows) for rows in table["rows"]])
