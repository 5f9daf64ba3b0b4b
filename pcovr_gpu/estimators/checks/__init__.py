"""From what a user passes to checked parameters, data and folds."""

from pcovr_gpu.estimators.checks.blocks import Blocks, check_blocks
from pcovr_gpu.estimators.checks.class_labels import (
    check_class_labels,
    check_classified_data,
    check_positive,
    indicator_names,
    looks_like_controls,
    outcome_name,
)
from pcovr_gpu.estimators.checks.confounds import Coding, confounds_of_new_rows
from pcovr_gpu.estimators.checks.folds import check_labels, make_folds, require_movable_folds
from pcovr_gpu.estimators.checks.frames import (
    as_pandas,
    check_same_names,
    column_names,
    label_of,
    warn_if_misaligned,
)
from pcovr_gpu.estimators.checks.parameters import integer, refuse
from pcovr_gpu.estimators.checks.screening import (
    already_screened,
    constant_outcomes,
    is_screened,
    screen,
    warn_of_constant_folds,
)
from pcovr_gpu.estimators.checks.training_data import (
    Outcomes,
    TrainingData,
    check_matrix,
    check_outcomes,
    check_predictors,
    check_training_data,
    check_weights,
    class_codes,
    rounding_of,
)
