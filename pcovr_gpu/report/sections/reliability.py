"""How well two halves of the subjects agree."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import pandas as pd

from pcovr_gpu.report.relevance import related_outcomes
from pcovr_gpu.report.section import Section


class SplitHalves(Section):
    tables = ("reliability",)
    headings: Mapping[str, str] = {
        "kind": "Of", "name": "Name", "reliability": "Mean", "least": "Least", "most": "Most",
    }  # fmt: skip

    def reliability(self) -> pd.DataFrame | None:
        if (result := self.analysis.reliability) is None:
            return None
        return replace(result, targets=self.analysis.targets).summary

    def with_outcomes(self) -> pd.DataFrame:
        """The table on the page, which says what each component relates to."""
        table, related = self.reliability(), related_outcomes(self.analysis, 0)
        assert table is not None
        if related is None:
            return table
        return table.assign(**{"Relates to": [""] * (len(table) - len(related)) + related})

    @property
    def repeats(self) -> str:
        result = self.analysis.reliability
        if result is None or result.n_distinct in (None, len(result.patterns)):
            return ""
        return f", of which only {result.n_distinct} differ"

    def sentences(self) -> Iterator[str]:
        if (result := self.analysis.reliability) is not None:
            count = len(result.patterns)
            yield f"Reliability is the mean over {count:,} splits into halves{self.repeats}."
