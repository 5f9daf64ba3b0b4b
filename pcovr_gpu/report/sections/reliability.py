"""How well two halves of the subjects agree."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import pandas as pd

from pcovr_gpu.report.relevance import related_outcomes, verdicts_of
from pcovr_gpu.report.section import Section


class SplitHalves(Section):
    """The section on whether models of two separate halves find the same patterns and loadings."""

    tables = ("reliability",)
    headings: Mapping[str, str] = {
        "kind": "Of", "name": "Name", "reliability": "Mean", "least": "Least", "most": "Most",
    }  # fmt: skip

    def reliability(self) -> pd.DataFrame | None:
        """Tabulate how well the halves agree on each outcome's pattern, and on each component.

        A pattern holds every predictor's covariance with the prediction. Patterns are compared by
        Pearson's r, and the components' loadings by Tucker's congruence.
        """
        result = self.analysis.reliability
        if result is None:
            return None
        table = replace(result, targets=self.analysis.targets).summary
        component_sets = self.analysis.component_sets
        if component_sets[0].block and result.components.size:
            # A stack's components are named after their block of predictors, as in "rest: 1".
            table.loc[table["kind"] == "component", "name"] = [
                name.replace(": component ", ": ")
                for component_set in component_sets
                for name in component_set.names
            ]
        return table

    def page_table(self) -> pd.DataFrame:
        """Make the table for the page, which also names the outcomes that components relate to."""
        table = self.reliability()
        assert table is not None
        verdicts = verdicts_of(self.analysis)
        if verdicts.empty or not (table["kind"] == "component").any():
            return table
        related: list[str] = []
        for k, component_set in enumerate(self.analysis.component_sets):
            judged = related_outcomes(verdicts[verdicts["set"] == k], self.analysis.targets)
            related += judged + ["not judged"] * (len(component_set.names) - len(judged))
        n_pattern_rows = len(table) - len(related)
        return table.assign(**{"Relates to": [""] * n_pattern_rows + related})

    @property
    def repeated_splits_clause(self) -> str:
        """The words that follow the number of splits if some of them are the same, or else ""."""
        result = self.analysis.reliability
        if result is None or result.n_distinct in (None, len(result.patterns)):
            return ""
        return f", of which only {result.n_distinct} differ"

    def sentences(self) -> Iterator[str]:
        if (result := self.analysis.reliability) is not None:
            yield (
                "To measure reliability, we fitted the model to two halves of the sample, and "
                f"averaged the halves' agreement over {len(result.patterns):,} random "
                f"splits{self.repeated_splits_clause}."
            )
