"""What stands between an estimator and the solver: training sets, plans and results.

A fit goes through these files in order. `contract.py` defines a `Method`, which fits a list of
`TrainingSet`s. For a component model, `components.py` plans each set (`planned.py`), `solving/`
runs the model on the planned route, and `assembly.py` converts the result to the user's units.
`applying.py` then predicts new rows.

A "component model" is one of this library's three forms of PCovR: published, classical or compact.
A "route" is the way in which a fit is computed: by factorising X, or by iterating.
"""

from pcovr_gpu.estimators.engine.applying import (
    NewRows,
    as_in_training,
    backend_for,
    centred_product,
    check_new_rows,
    coefficients_of,
    held_out_values,
    outcome_offset,
    predict_parts,
)
from pcovr_gpu.estimators.engine.components import ComponentMethod
from pcovr_gpu.estimators.engine.contract import Core, Method, OutcomeModels, Traits, Wrapper
from pcovr_gpu.estimators.engine.joining import joined
from pcovr_gpu.estimators.engine.options import Options, folds_within
from pcovr_gpu.estimators.engine.placement import (
    budget_of,
    bytes_of,
    can_factorise,
    one_pass_problem,
    screen_in_place,
    standardised_rows,
    uploaded_once,
)
from pcovr_gpu.estimators.engine.planned import PlannedFit, job_of, needs_of_paths
from pcovr_gpu.estimators.engine.results import (
    ByBlock,
    Calibration,
    Choice,
    Fit,
    Part,
    Predicted,
    Stacking,
    scored_values,
)
from pcovr_gpu.estimators.engine.training_set import TrainingSet, Workspace
