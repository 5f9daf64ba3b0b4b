"""The accuracy within sites, families and persons, to stand beside the pooled one.

The pooled accuracy is that of all rows together. A label is one site, family or person. Shapes use
N for the rows and Q for the outcomes.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.estimators.checks import check_labels
from pcovr_gpu.inference import Evaluation, PermutationTest
from pcovr_gpu.inference.accuracy import CHANCE_AUC

MIN_ROWS_PER_SITE = 10  # A label needs this many rows, on average, for an accuracy of its own.
# Each label's mean uses up one row. With fewer rows left, the accuracy within is mostly noise.
_MIN_FREE_ROWS = 15
_MAX_NULL_OFFSET = 0.05  # Permutations whose mean is further from chance need a remark.
# A pooled accuracy that beats chance by less than this is too small to attribute to the sites.
_MIN_POOLED_GAIN = {"r2": 0.02, "auc": 0.05}


@dataclass(frozen=True, eq=False)
class Level:
    """A way to sort the rows into labels, such as the site, with the accuracy within those."""

    name: str
    labels: Any  # (N,)
    table: pd.DataFrame  # from `Evaluation.within`, with a row for each outcome
    n_labels: int

    @property
    def metric(self) -> str:
        return "auc" if "auc" in self.table else "r2"

    @property
    def are_sites(self) -> bool:
        """Whether the labels are large enough for each to have an accuracy of its own."""
        return len(self.labels) >= MIN_ROWS_PER_SITE * self.n_labels

    @property
    def is_measured(self) -> np.ndarray:
        """A mask (Q,) of the outcomes that vary within enough labels for a figure to mean much."""
        n_free = self.table["n"] - self.table["n_labels"]
        return np.asarray((n_free >= _MIN_FREE_ROWS) & self.table[self.metric].notna())

    @property
    def is_mostly_between(self) -> np.ndarray:
        """A mask (Q,) of the outcomes whose pooled figure comes mostly from between the labels."""
        chance = CHANCE_AUC if self.metric == "auc" else 0
        gain = self.table[f"pooled_{self.metric}"] - chance
        # An outcome that each whole site shares, such as its diagnosis, can only differ between.
        is_shared = (self.table["n_labels"] == 0) & self.are_sites
        is_mostly = self.is_measured & (self.table["share_between"] > 0.5)
        if not self.are_sites:
            # The means of small families hold much of any variance. So for them, the accuracy
            # within must also have lost more than half of the pooled gain over chance.
            is_mostly &= self.table[self.metric] - chance < gain / 2
        is_mostly |= is_shared
        return np.asarray(is_mostly & (gain >= _MIN_POOLED_GAIN[self.metric]))


def levels_of(evaluation: Evaluation, candidates: Mapping[str, Any]) -> Iterator[Level]:
    """Yield a level for each of the named labels (N,) that sorts the rows in a new way."""
    seen = set()
    for name, labels in candidates.items():
        codes = check_labels(labels, evaluation.fold_of.shape[1], "labels")
        if codes is None:
            continue
        partition, n_labels = pd.factorize(codes)[0].tobytes(), codes.max() + 1
        if 1 < n_labels < len(codes) and partition not in seen:
            seen.add(partition)
            yield Level(name, labels, evaluation.within(codes), n_labels)


def headline_levels(levels: list[Level], q: int) -> Iterator[tuple[Level, pd.Series]]:
    """Yield each level that is worth reporting for outcome `q`, with its row of figures."""
    for level in levels:
        if level.is_measured[q] or level.is_mostly_between[q]:
            yield level, level.table.iloc[q]


def is_null_off_centre(test: PermutationTest) -> np.ndarray:
    """Return a mask (Q,) of the outcomes whose permutations clearly do not score at chance."""
    offsets = test.null.mean(axis=0) - (CHANCE_AUC if test.metric == "auc" else 0)
    if test.metric == "r2":  # Fitting noise always costs some held-out R².
        offsets = np.maximum(offsets, 0)
    error = test.null.std(axis=0) / np.sqrt(len(test.null))
    return np.asarray(np.abs(offsets) > _MAX_NULL_OFFSET + 2 * error)
