"""Bind a method to rows of X, fit it, and apply the result."""

from pcovr_gpu.estimators.engine.applying import (
    NewRows,
    as_in_training,
    backend_for,
    centred_product,
    check_new_rows,
    outcome_offset,
)
from pcovr_gpu.estimators.engine.fitting import Fitted, run_fit
from pcovr_gpu.estimators.engine.preparation import (
    Setup,
    all_rows,
    budget_of,
    problem_of,
    screen_in_place,
    set_up,
    uploaded_once,
)
