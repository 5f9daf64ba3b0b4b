"""What each block of a `StackedBlocks` predicts alone, and what the others predict without it.

A block is here a set of predictors, such as one imaging modality, that has a model of its own.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class HeldOutBlocks:
    """The outer folds' results for the K blocks of a stack."""

    names: list[str]
    weights: np.ndarray  # (folds of all repeats, Q, K): each block's weight in the stack
    alone: np.ndarray  # (K, repeats, N, Q): each block's predictions, or what the AUC ranks
    without: np.ndarray  # the same from the stack without that block, with new weights
