"""Check what a user passes, and turn it into the parameters, data and folds of a fit."""

from pcovr_gpu.estimators.checks.blocks import Blocks, check_blocks, check_columns
from pcovr_gpu.estimators.checks.class_labels import (
    check_class_labels,
    check_classified_data,
    check_positive,
    in_spelling_of,
    indicator_names,
    looks_like_controls,
    outcome_name,
)
from pcovr_gpu.estimators.checks.class_scores import predicted_classes
from pcovr_gpu.estimators.checks.confounds import Coding, confounds_of_new_rows
from pcovr_gpu.estimators.checks.connectivity import (
    EDGE_ORDERS,
    LARGEST_CORRELATION,
    WHO_WRITES,
    edge_pairs,
    edges_among_diagonal,
    has_unit_diagonal,
    nodes_of_edges,
    orders_with_diagonal,
    warn_of_variances,
    why_not_connectivity,
)
from pcovr_gpu.estimators.checks.folds import check_labels, make_folds, require_movable_folds
from pcovr_gpu.estimators.checks.frames import (
    as_dense,
    as_pandas,
    column_names,
    in_order_of,
    is_counting,
    label_of,
    labelled_as_pandas,
    level_key,
    loaded_frame,
    places_by_name,
    row_labels,
    warn_if_misaligned,
)
from pcovr_gpu.estimators.checks.inputs import (
    check_matrix,
    check_outcomes,
    check_predictors,
    check_training_data,
    check_weights,
    copied_to_host,
    rounding_of,
)
from pcovr_gpu.estimators.checks.names import (
    NamedEdges,
    edges_in_names,
    match_names,
    numbers_in,
    side_of,
)
from pcovr_gpu.estimators.checks.parameters import integer, refuse
from pcovr_gpu.estimators.checks.screening import (
    already_screened,
    constant_outcomes,
    is_screened,
    screen,
    warn_of_constant_folds,
)
from pcovr_gpu.estimators.checks.training_data import Outcomes, TrainingData, class_codes
