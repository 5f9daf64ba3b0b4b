"""Which predictors carry the prediction."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from pcovr_gpu.inference.structure import count_significant
from pcovr_gpu.report.pictures import edge_pictures
from pcovr_gpu.report.plots import TOP_EDGES, can_draw_brain
from pcovr_gpu.report.section import Section, positions_of_largest


class Patterns(Section):
    """The section on Haufe patterns, which say how each predictor varies with the prediction."""

    tables = ("patterns", "network_patterns")
    headings: Mapping[str, str] = {
        "pattern": "Pattern", "corrected_p_value": "p, corrected", "set": "Networks",
        "n_features": "Edges", "correlation": "r",
    }  # fmt: skip
    top_edges = TOP_EDGES

    def patterns(self) -> pd.DataFrame:
        """Tabulate the pattern of every predictor for every outcome, with any p-values."""
        columns = {"pattern": self.analysis.patterns}
        if (test := self.analysis.pattern_test) is not None:
            columns["correlation"] = self.analysis.sign * test.correlations
            columns["p_value"] = test.p_values
            columns["corrected_p_value"] = test.corrected_p_values
        return self.by_feature(columns)

    def network_patterns(self) -> pd.DataFrame | None:
        """Tabulate the mean pattern of the edges between each pair of networks."""
        return self.analysis.set_patterns

    @property
    def lacks_nilearn(self) -> bool:
        """Whether some edges would be drawn on a brain if only nilearn were installed."""
        return any(
            layout.coordinates is not None and not can_draw_brain(layout)
            for layout in self.data.layouts.values()
        )

    def template_values(self, q: int) -> dict[str, Any]:
        """Collect the tables, pictures and counts that the page shows for outcome `q`."""
        analysis = self.analysis
        name, test = analysis.targets[q], analysis.pattern_test
        columns = {"pattern": analysis.patterns[q]}
        n_significant = None
        if test is not None:
            columns["correlation"] = analysis.sign * test.correlations[q]
            columns["corrected_p_value"] = test.corrected_p_values[q]
            n_significant = int(count_significant(test, analysis.level)[q])
        network_pairs = analysis.set_patterns
        if network_pairs is not None:
            network_pairs = network_pairs[network_pairs["outcome"] == name]
            network_pairs = network_pairs.filter(["set", "n_features", *columns])
            strongest = positions_of_largest(network_pairs["pattern"].to_numpy())
            network_pairs = network_pairs.iloc[strongest]
        return {
            "name": name,
            "patterns": self.top_predictors(q, columns, "patterns"),
            "network_pairs": network_pairs,
            "pictures": edge_pictures(self.data, analysis.patterns[q], name, "Pattern"),
            "level": analysis.level,
            "n_significant": n_significant,
            "is_undecided": test is not None and analysis.cannot_decide(test.n_permutations),
        }

    def sentences(self) -> Iterator[str]:
        yield (
            "To interpret the model, we computed each predictor's pattern, which is its covariance "
            "with the prediction (Haufe et al. 2014)."
        )
        if (test := self.analysis.pattern_test) is not None:
            statistic = "partial correlation" if self.analysis.confounds else "correlation"
            networks_clause = ""
            if test.by_set is not None:
                networks_clause = ", and so was the mean of each pair of networks"
            yield (
                f"Each pattern was tested through the predictor's {statistic} with the outcome, "
                f"against the largest such statistic in each of {test.n_permutations:,} "
                f"permutations (Westfall and Young 1993){networks_clause}. "
                "Each statistic was divided by its own standard error (studentised), to allow for "
                "some subjects being noisier than others."
            )
            if test.scheme != getattr(self.analysis.permutation, "scheme", ""):
                yield test.scheme
