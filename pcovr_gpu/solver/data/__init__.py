"""Read X a block at a time, standardise X and Y for each fold, and find unusual rows.

In shapes, N counts all rows, n a fold's training rows and m its held-out rows. P counts the
predictors, Q the outcomes, C the columns of the coded confounds, and B the folds.
"""

from pcovr_gpu.solver.data.blockwise import (
    LEAST_FOR_THREADS,
    Matrix,
    fits_float32,
    is_float16,
    listed,
    raise_if_not_finite,
    storage_bytes,
)
from pcovr_gpu.solver.data.chunkwise import chunkwise
from pcovr_gpu.solver.data.confounds import Confounds, Removal, removed_rank, without_confounds
from pcovr_gpu.solver.data.extremes import FAR_IN_X, FAR_IN_Y, extreme_cells, extremes_of_x, few_of
from pcovr_gpu.solver.data.likeness import similar_rows
from pcovr_gpu.solver.data.moments import FLOAT64_ROUNDING, Scaling, ScalingRule, block_membership
from pcovr_gpu.solver.data.outcomes import (
    Fold,
    HeldOutOutcomes,
    invert_deviation,
    observed_patterns,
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
from pcovr_gpu.solver.data.splines import bends, knots_of
from pcovr_gpu.solver.data.survey_weights import extended_ridges
