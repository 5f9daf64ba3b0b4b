"""The model as a regression equation."""

import numpy as np
import pandas as pd

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.report.section import Section, labelled


class Coefficients(Section):
    """The section on the regression coefficients of the model that was fitted to all subjects."""

    tables = ("coefficients", "confound_coefficients")

    def coefficients(self) -> pd.DataFrame:
        """Tabulate the coefficients, with a row for each predictor and a column for each target."""
        return labelled("feature", self.data.features, self.analysis.coef.T, self.analysis.targets)

    def confound_coefficients(self) -> pd.DataFrame | None:
        """Tabulate each confound's mean and its coefficient in the prediction of each outcome.

        A prediction is the intercept, plus the predictors times their coefficients, plus each
        confound's distance from its mean times the coefficient given here.
        """
        tables = []
        for (targets, _), part in zip(self.analysis.parts, self.analysis.fit.parts, strict=True):
            removed = part.confounds
            if removed is None:
                return None
            mean = to_numpy(removed.confound_mean)
            # A confound acts twice: its effect on the outcomes is added back to the prediction,
            # and its effect on the predictors is subtracted before the coefficients apply.
            net_coef = np.zeros((len(targets), len(mean)))
            if removed.y_confound_coef is not None:
                net_coef += to_numpy(removed.y_confound_coef)
            if removed.x_confound_coef is not None:
                net_coef -= np.atleast_2d(to_numpy(part.coef)) @ to_numpy(removed.x_confound_coef)
            for name, values in zip(targets, self.analysis.sign * net_coef, strict=True):
                columns = {"confound": removed.coding.labels, "mean": mean, "coefficient": values}
                tables.append(pd.DataFrame({"outcome": name} | columns))
        return pd.concat(tables, ignore_index=True)

    def strongest(self, q: int) -> pd.DataFrame:
        """Tabulate the predictors with the largest standardised coefficients for outcome `q`."""
        analysis, parts = self.analysis, self.analysis.fit.parts
        if len(parts) > 1:  # Each outcome has its own model.
            part, position_in_part = parts[q], 0
        else:
            part, position_in_part = parts[0], q
        # A classifier's coefficients stay in log-odds.
        y_scale = 1 if analysis.is_classifier else to_numpy(part.y_scale)[position_in_part]
        standardised = analysis.coef[q] * to_numpy(part.x_deviation) / y_scale
        columns = {"Standardised": standardised, "Coefficient": analysis.coef[q]}
        return self.top_predictors(q, columns, "coef")
