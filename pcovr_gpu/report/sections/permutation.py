"""The permutation test of the held-out accuracy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.report.pictures import Picture, outcome_pictures
from pcovr_gpu.report.plots import plot_null
from pcovr_gpu.report.section import Section


class Permutations(Section):
    """The section that compares the held-out accuracy with that of shuffled outcomes."""

    tables = ("permutation", "null")

    def permutation(self) -> pd.DataFrame | None:
        """Tabulate each outcome's observed accuracy and p-values."""
        test = self.analysis.permutation
        return None if test is None else test.summary

    def null(self) -> pd.DataFrame | None:
        """Tabulate the null distribution, with a row for each permutation."""
        test = self.analysis.permutation
        return None if test is None else pd.DataFrame(test.null, columns=test.targets)

    def pictures(self) -> list[Picture]:
        """Draw each outcome's null distribution, with its observed accuracy marked."""
        return outcome_pictures(plot_null, self.analysis.permutation, "Permutation null")

    def summary(self) -> dict[str, Any]:
        if (test := self.analysis.permutation) is None:
            return {}
        omnibus = (
            {} if np.isnan(test.omnibus_p_value) else {"omnibus_p_value": test.omnibus_p_value}
        )
        return omnibus | {
            "p_values": test.p_values.tolist(),
            "corrected_p_values": test.corrected_p_values.tolist(),
            "statistic": test.statistic,
            "permutation_scheme": test.scheme,
        }

    def sentences(self) -> Iterator[str]:
        analysis = self.analysis
        if (test := analysis.permutation) is None:
            return
        sentence = f"P-values came from {len(test.null):,} permutations"
        has_confounds = analysis.confounds or "confounds" in test.statistic
        if has_confounds and not analysis.is_classifier:
            sentence += " of the outcomes' residuals after the confounds (Freedman-Lane)"
        if self.is_retuned:
            sentence += ", each tuned anew"
        yield f"{sentence}. The statistic was the {test.statistic}."
        if test.scheme:
            yield test.scheme
        if len(test.targets) > 1:
            yield (
                "To correct for testing several outcomes, we compared each outcome's real accuracy "
                "with the highest accuracy of any outcome in each permutation."
            )
        if len(test.targets) > 1 and test.omnibus_null is not None:
            models = "joint model" if len(analysis.parts) == 1 else "models"
            yield (
                "All outcomes were also tested together (an omnibus test), through the held-out R² "
                f"of the {models}, averaged over the outcomes."
            )

    @property
    def is_retuned(self) -> bool:
        """Whether every permutation repeated the model's tuning."""
        return self.analysis.is_tuned and self.analysis.validation is None
