"""Score the candidate models on factorised folds, and choose among them."""

from pcovr_gpu.solver.tune.candidates import (
    ADAPTIVE_GRID,
    RIDGE_GRID,
    Alphas,
    CountSearch,
    PenaltySearch,
    Search,
)
from pcovr_gpu.solver.tune.compact import (
    COMPACT_RIDGES,
    EXTRA_COMPONENTS,
    USUAL_MOST_COMPONENTS,
    CompactSearch,
    Splits,
)
from pcovr_gpu.solver.tune.crossvalidation import Tuned, WholeSample, tune, tune_compact
from pcovr_gpu.solver.tune.paths import PenaltyPath
from pcovr_gpu.solver.tune.reuse import ReusableCompact, ReusableSearch, bytes_to_reuse
from pcovr_gpu.solver.tune.ridge import as_batches, as_columns, held_out_sets
from pcovr_gpu.solver.tune.rules import FoldWeights
