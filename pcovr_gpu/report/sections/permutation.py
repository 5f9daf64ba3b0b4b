"""The permutation test of the held-out accuracy."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from pcovr_gpu.report.pictures import Picture, outcome_pictures
from pcovr_gpu.report.plots import plot_null
from pcovr_gpu.report.section import Section


class Permutations(Section):
    tables = ("permutation", "null")

    def permutation(self) -> pd.DataFrame | None:
        return self.analysis.permutation and self.analysis.permutation.summary

    def null(self) -> pd.DataFrame | None:
        test = self.analysis.permutation
        return test and pd.DataFrame(test.null, columns=test.targets)

    def pictures(self) -> list[Picture]:
        return outcome_pictures(plot_null, self.analysis.permutation, "Permutation null")

    def summary(self) -> dict[str, Any]:
        if (test := self.analysis.permutation) is None:
            return {}
        return {
            "p_values": test.p_values.tolist(),
            "corrected_p_values": test.corrected_p_values.tolist(),
            "statistic": test.statistic,
            "omnibus_p_value": test.omnibus_p_value,
        }

    def sentences(self) -> Iterator[str]:
        analysis = self.analysis
        if (test := analysis.permutation) is None:
            return
        is_adjusted = bool(analysis.confounds) and not analysis.is_classifier
        yield (
            f"P-values come from {len(test.null):,} permutations"
            f"{' of what the confounds leave (Freedman-Lane)' * is_adjusted}"
            f"{(' within ' + ' and '.join(test.strata)) * bool(test.strata)}"
            f"{', each tuned anew' * analysis.is_tuned}. The statistic was the {test.statistic}."
        )
        if len(test.targets) > 1:
            models = "joint model" if len(analysis.parts) == 1 else "models"
            yield (
                "Corrected p-values use its largest value over the outcomes. The omnibus test uses "
                f"the mean held-out R² of the {models}."
            )
