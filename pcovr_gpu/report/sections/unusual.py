"""The subjects who carry the result, or who lie far from the others."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from pcovr_gpu.inference.structure import MOST_COMPONENTS
from pcovr_gpu.report.pictures import HALF_WIDTH, Picture
from pcovr_gpu.report.plots import plot_distances
from pcovr_gpu.report.section import Section


class UnusualSubjects(Section):
    """The section that names the subjects whose data are most worth checking."""

    tables = ("distances",)
    headings: Mapping[str, str] = {
        "outcome": "Outcome", "r2": "R²", "r2_without": "R² without them", "rows": "Subjects",
    }  # fmt: skip
    max_components = MOST_COMPONENTS  # The distances use only the first components, up to this.

    def distances(self) -> pd.DataFrame | None:
        """Tabulate each subject's distance along the first components, and away from them."""
        return self.analysis.distances

    def distance_picture(self) -> Picture | None:
        if (table := self.distances()) is None:
            return None
        return Picture(partial(plot_distances, table), "Distances of subjects", HALF_WIDTH)

    def influence(self) -> pd.DataFrame | None:
        """Tabulate the subjects whose predictions beat the mean by most, and R² without them.

        An outcome whose R² is not above 0 is left out, since it has no accuracy to attribute.
        """
        result, ids = self.analysis.evaluation, self.data.ids
        if result is None or self.analysis.is_classifier or not np.any(result.r2 > 0):
            return None
        table = result.influence.query("r2 > 0")
        return table.assign(rows=[", ".join(ids[i] for i in rows) for rows in table["rows"]])
