"""How well each block of a `StackedBlocks` predicts alone, and what it adds to the others.

A block is here a set of predictors, such as one imaging modality, that has a model of its own.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pcovr_gpu.inference.accuracy.intervals import error_and_quantile

if TYPE_CHECKING:
    from pcovr_gpu.inference.accuracy.regression_result import Evaluation

_FIGURES = ("alone", "alone_lower", "alone_upper", "added", "added_lower", "added_upper")


@dataclass(frozen=True, eq=False)
class HeldOutBlocks:
    """The outer folds' results for the K blocks of a stack."""

    names: list[str]
    weights: np.ndarray  # (folds of all repeats, Q, K): each block's weight in the stack
    alone: np.ndarray  # (K, repeats, N, Q): each block's predictions, or what the AUC ranks
    without: np.ndarray  # the same from the stack without that block, with new weights


def block_table(stack: "Evaluation", blocks: HeldOutBlocks, confidence: float) -> pd.DataFrame:
    """Build the table of `Evaluation.by_block`, with a row for each outcome and block."""
    weights = blocks.weights.mean(axis=0)
    if len(weights) != len(stack.targets):  # A classifier has weights for each class.
        weights = weights.mean(axis=0, keepdims=True)
    rows = []
    for k, name in enumerate(blocks.names):
        # The first column of the intervals is the outcome's name.
        alone = stack._with_predictions(blocks.alone[k]).interval(confidence).to_numpy()[:, 1:]
        without = stack._with_predictions(blocks.without[k])
        for q, outcome in enumerate(stack.targets):
            added = _accuracy_difference(stack, without, q, confidence)
            rows.append((q, outcome, name, weights[q, k], *alone[q], *added))
    table = pd.DataFrame(rows, columns=["q", "outcome", "block", "weight", *_FIGURES])
    return table.sort_values("q", kind="stable", ignore_index=True).drop(columns="q")


def _accuracy_difference(
    first: "Evaluation", second: "Evaluation", q: int, confidence: float
) -> tuple[float, float, float]:
    """Return the first R² or AUC of outcome `q` minus the second, with lower and upper limits.

    Both were measured on the same rows, so much of their sampling error cancels.
    """
    first_accuracy, first_influence, second_order_error = first._linearised_accuracy(q)
    second_accuracy, second_influence, _ = second._linearised_accuracy(q)
    is_observed = ~pd.isna(first.observed[0, :, q])
    groups = None if first.groups is None else first.groups[is_observed]
    n_folds = first.fold_of.max() + 1
    error, quantile = error_and_quantile(
        first_influence - second_influence, groups, n_folds, confidence
    )
    difference = first_accuracy - second_accuracy
    half_width = quantile * np.hypot(error, second_order_error)
    return difference, difference - half_width, difference + half_width
