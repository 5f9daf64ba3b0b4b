"""The model as a regression equation."""

import numpy as np
import pandas as pd

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.report.section import Section, labelled


class Coefficients(Section):
    tables = ("coefficients", "confound_coefficients")

    def coefficients(self) -> pd.DataFrame:
        return labelled("feature", self.data.features, self.analysis.coef.T, self.analysis.targets)

    def confound_coefficients(self) -> pd.DataFrame | None:
        """What each confound adds to the intercept and the coefficients' sum, from its mean."""
        tables = []
        for (targets, _), part in zip(self.analysis.parts, self.analysis.fit.parts, strict=True):
            if (removed := part.confounds) is None:
                return None
            mean = to_numpy(removed.confound_mean)
            net = np.zeros((len(targets), len(mean)))
            if removed.y_confound_coef is not None:
                net += to_numpy(removed.y_confound_coef)
            if removed.x_confound_coef is not None:
                net -= np.atleast_2d(to_numpy(part.coef)) @ to_numpy(removed.x_confound_coef)
            for name, values in zip(targets, self.analysis.sign * net, strict=True):
                columns = {"confound": removed.coding.labels, "mean": mean, "coefficient": values}
                tables.append(pd.DataFrame({"outcome": name} | columns))
        return pd.concat(tables, ignore_index=True)

    def strongest(self, q: int) -> pd.DataFrame:
        analysis, parts = self.analysis, self.analysis.fit.parts
        part, own = (parts[q], 0) if len(parts) > 1 else (parts[0], q)
        y_scale = 1 if analysis.is_classifier else to_numpy(part.y_scale)[own]
        standardised = analysis.coef[q] * to_numpy(part.x_deviation) / y_scale
        columns = {"Standardised": standardised, "Coefficient": analysis.coef[q]}
        return self.ranked(q, columns, "coef")
