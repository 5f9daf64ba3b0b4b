"""What each source of a stack predicts alone, and what it adds to the others.

A stack is a weighted sum of models, one for each block of predictors. The page calls such a block
a source.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.report.analysis import MAX_SHOWN_OUTCOMES
from pcovr_gpu.report.pictures import HALF_WIDTH, Picture
from pcovr_gpu.report.plots import plot_blocks
from pcovr_gpu.report.section import Section, interval_texts


class Sources(Section):
    """The section on the weight and the held-out accuracy of each block of a stack."""

    tables = ("accuracy_by_block", "block_weights")
    headings: Mapping[str, str] = {
        "outcome": "Outcome", "block": "Source", "alone": "Alone", "added": "Adds",
        "alone_limits": "Interval", "added_limits": "Interval", "weight": "Weight",
        "n_features": "Predictors",
    }  # fmt: skip

    def accuracy_by_block(self) -> pd.DataFrame | None:
        return self.analysis.accuracy_by_block

    def block_weights(self) -> pd.DataFrame | None:
        """Tabulate each block's size and weight in the stack that was fitted to all subjects."""
        stacking = self.analysis.fit.parts[0].stacking
        if stacking is None:
            return None
        levels = [self.analysis.targets, stacking.names]
        index = pd.MultiIndex.from_product(levels, names=["outcome", "block"])
        block_sizes = np.bincount(stacking.of_column)
        weights = to_numpy(stacking.weights)  # (outcomes, blocks)
        columns = {"n_features": np.tile(block_sizes, len(weights)), "weight": weights.ravel()}
        return pd.DataFrame(columns, index).reset_index()

    def page_table(self) -> pd.DataFrame:
        """Make the table for the page: the blocks' weights, and their accuracy if measured."""
        accuracy = self.accuracy_by_block()
        if accuracy is None:
            table = self.block_weights()
            assert table is not None
        else:
            table = accuracy[["outcome", "block"]].copy()
            for column in ("alone", "added"):
                limits = accuracy[[f"{column}_lower", f"{column}_upper"]].to_numpy()
                table[column] = accuracy[column]
                table[f"{column}_limits"] = interval_texts(limits, digits=3)
            table["weight"] = accuracy["weight"]
        return table.replace({"block": self.analysis.block_titles})

    def pictures(self) -> list[Picture]:
        """Draw for each outcome what the blocks predict alone, and what they add."""
        analysis, result = self.analysis, self.analysis.evaluation
        if result is None or result.blocks is None:
            return []
        names = [analysis.block_titles.get(name, name) for name in result.blocks.names]
        draw = partial(plot_blocks, result, confidence=analysis.confidence, names=names)
        size = HALF_WIDTH[0], 1.5 + 0.4 * len(names)  # The height grows with each block.
        return [
            Picture(partial(draw, q), f"Each source alone and added, for {name}", size)
            for q, name in enumerate(result.targets[:MAX_SHOWN_OUTCOMES])
        ]

    def sentences(self) -> Iterator[str]:
        if self.analysis.accuracy_by_block is not None:
            yield (
                "We measured what each source adds as the fall in held-out accuracy when the other "
                "sources were stacked without it, in the same folds."
            )

    def summary(self) -> dict[str, Any]:
        if (stacking := self.analysis.fit.parts[0].stacking) is None:
            return {}
        return {"blocks": stacking.names, "block_weights": to_numpy(stacking.weights).tolist()}
