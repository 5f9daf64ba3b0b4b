"""X in blocks, and each fold's standardised view of X and Y."""

from pcovr_gpu.solver.data.blockwise import Matrix, raise_if_not_finite, storage_bytes
from pcovr_gpu.solver.data.moments import (
    FLOAT64_ROUNDING,
    ScalingRule,
    block_membership,
    exact_moments,
)
from pcovr_gpu.solver.data.outcomes import (
    Fold,
    HeldOutOutcomes,
    invert_deviation,
    outcome_moments,
    split_outcomes,
)
from pcovr_gpu.solver.data.problem import (
    FoldSummary,
    Problem,
    ScaledFold,
    make_problem,
    scale_folds,
    scale_whole,
    summarise,
)
from pcovr_gpu.solver.data.products import Standardised

__all__ = [
    "FLOAT64_ROUNDING",
    "Fold",
    "FoldSummary",
    "HeldOutOutcomes",
    "Matrix",
    "Problem",
    "ScaledFold",
    "ScalingRule",
    "Standardised",
    "block_membership",
    "exact_moments",
    "invert_deviation",
    "make_problem",
    "outcome_moments",
    "raise_if_not_finite",
    "scale_folds",
    "scale_whole",
    "split_outcomes",
    "storage_bytes",
    "summarise",
]
