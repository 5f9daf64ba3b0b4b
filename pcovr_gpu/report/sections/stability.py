"""Intervals of the model's parameters, from resamples."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.inference import Stability
from pcovr_gpu.report.analysis import MAX_SHOWN_OUTCOMES
from pcovr_gpu.report.pictures import HALF_WIDTH, Picture
from pcovr_gpu.report.plots import plot_intervals
from pcovr_gpu.report.section import Section

# The fields of a `Stability` that become columns of the CSV files.
_STATISTICS = ("estimate", "standard_error", "lower", "upper", "sign_agreement")
# What the methods paragraph calls the intervals of each way of resampling.
_INTERVAL_NAMES = {
    "bootstrap": "symmetric intervals from the resamples' SD",
    "subsample": "the delete-d jackknife",
}


class Intervals(Section):
    """The section on how much the coefficients, patterns and loadings vary between resamples.

    A pattern is a predictor's covariance with the prediction.
    """

    tables = ("bootstrap", "bootstrap_loadings")

    def bootstrap(self) -> pd.DataFrame | None:
        """Tabulate the intervals of each coefficient and pattern."""
        if (result := self.analysis.bootstrap) is None:
            return None
        return self.by_feature(
            _statistic_columns(self._toward_positive_class(result.coef), "coef_")
            | _statistic_columns(self._toward_positive_class(result.patterns), "pattern_")
        )

    def bootstrap_loadings(self) -> pd.DataFrame | None:
        """Tabulate the interval of each predictor's loading on each component."""
        result = self.analysis.bootstrap
        if result is None or result.x_loadings is None:
            return None
        loadings, component_sets = result.x_loadings, self.analysis.component_sets
        components: Sequence[str | int]
        # A stack has a model for each block of predictors, so a number alone would be ambiguous.
        if component_sets[0].block:
            components = [name for component_set in component_sets for name in component_set.names]
        else:
            components = range(1, loadings.estimate.shape[1] + 1)
        levels = [self.data.features, components]
        index = pd.MultiIndex.from_product(levels, names=["feature", "component"])
        return pd.DataFrame(_statistic_columns(loadings), index=index).reset_index()

    def pictures(self) -> list[Picture]:
        """Draw the intervals of the patterns that lie the most standard errors from 0."""
        assert self.analysis.bootstrap is not None
        draw = partial(
            plot_intervals,
            self._toward_positive_class(self.analysis.bootstrap.patterns),
            self.data.features,
            label="Covariance with the prediction",
        )
        return [
            Picture(partial(draw, q), f"Intervals for {name}", HALF_WIDTH, name)
            for q, name in enumerate(self.analysis.targets[:MAX_SHOWN_OUTCOMES])
        ]

    def sentences(self) -> Iterator[str]:
        if (result := self.analysis.bootstrap) is not None:
            settings = ", at the settings chosen on all subjects" if self.analysis.is_tuned else ""
            yield (
                "Confidence intervals of the coefficients, patterns and any loadings came from "
                f"{result.n_resamples:,} "
                f"{self.resample_description} ({_INTERVAL_NAMES[result.method]}){settings}."
            )

    @property
    def resample_description(self) -> str:
        """The words that follow the number of resamples, and say how they were drawn.

        A result that was saved by an earlier release has an empty `drawn`, and gets a default.
        """
        result = self.analysis.bootstrap
        assert result is not None
        if result.method == "bootstrap":
            return f"bootstrap resamples {result.drawn}".strip()
        return result.drawn or "subsamples that each leave out a tenth"

    def _toward_positive_class(self, stability: Stability) -> Stability:
        """Negate estimates and their intervals if the model points away from the positive class."""
        if self.analysis.sign > 0:
            return stability
        return replace(
            stability,
            estimate=-stability.estimate,
            mean=-stability.mean,
            lower=-stability.upper,
            upper=-stability.lower,
        )

    def summary(self) -> dict[str, Any]:
        result = self.analysis.bootstrap
        return {} if result is None else {"interval_method": result.method}


def _statistic_columns(stability: Stability, prefix: str = "") -> dict[str, np.ndarray]:
    """Flatten each of the `_STATISTICS` into a column of a table, with `prefix` before its name."""
    return {prefix + name: getattr(stability, name).ravel() for name in _STATISTICS}
