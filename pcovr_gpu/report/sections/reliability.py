"""How well two halves of the subjects agree."""

from collections.abc import Iterator, Mapping

import pandas as pd

from pcovr_gpu.report.section import Section


class SplitHalves(Section):
    tables = ("reliability",)
    headings: Mapping[str, str] = {
        "kind": "Of", "name": "Name", "reliability": "Mean", "least": "Least", "most": "Most",
    }  # fmt: skip

    def reliability(self) -> pd.DataFrame | None:
        return self.analysis.reliability and self.analysis.reliability.summary

    def sentences(self) -> Iterator[str]:
        if (result := self.analysis.reliability) is not None:
            yield f"Reliability is the mean over {len(result.patterns):,} splits into halves."
