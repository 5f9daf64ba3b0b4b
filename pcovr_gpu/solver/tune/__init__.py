"""Score the candidate models on factorised folds, and choose among them."""

from pcovr_gpu.solver.tune.candidates import (
    ADAPTIVE_GRID,
    RIDGE_GRID,
    Alphas,
    CountSearch,
    PenaltySearch,
    Search,
)
from pcovr_gpu.solver.tune.crossvalidation import Tuned, WholeSample, tune
from pcovr_gpu.solver.tune.paths import PenaltyPath
from pcovr_gpu.solver.tune.reuse import ReusableSearch, bytes_to_reuse
from pcovr_gpu.solver.tune.rules import FoldWeights

__all__ = [
    "ADAPTIVE_GRID",
    "RIDGE_GRID",
    "Alphas",
    "CountSearch",
    "FoldWeights",
    "PenaltyPath",
    "PenaltySearch",
    "ReusableSearch",
    "Search",
    "Tuned",
    "WholeSample",
    "bytes_to_reuse",
    "tune",
]
