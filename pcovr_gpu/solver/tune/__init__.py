"""What the models share in tuning: training sets, candidates, held-out losses and rules."""

from pcovr_gpu.solver.tune.alpha import ML_NEEDS_ALL_AXES, is_saturated, scree_count, scree_limit
from pcovr_gpu.solver.tune.count_losses import losses_by_count
from pcovr_gpu.solver.tune.crossvalidation import (
    cross_validate,
    intent_of,
    predict_from_paths,
    whole_request,
)
from pcovr_gpu.solver.tune.losses import Candidate
from pcovr_gpu.solver.tune.paths import CountPath
from pcovr_gpu.solver.tune.prepared_set import (
    BatchPredictions,
    Estimate,
    FittedOutcomes,
    PreparedSet,
)
from pcovr_gpu.solver.tune.rules import (
    FoldWeights,
    first_minima,
    first_minimum,
    first_within_paired_error,
    minimum_and_one_se,
)
from pcovr_gpu.solver.tune.searches import Alphas, GridInputs, has_choices
from pcovr_gpu.solver.tune.tuned import Pick, Tuned
