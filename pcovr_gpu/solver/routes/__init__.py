"""The two routes that do a model's work on X, and the plan that chooses between them.

`protocol.py` says what a model can ask of a route. `Factorised` answers exactly, from
eigendecompositions or SVDs. `Iterative` answers from Krylov spaces, and serves all training sets
of a list by the same passes over X. `planning.py` fits either into the memory budget.
"""

from pcovr_gpu.solver.routes.krylov_counts import N_PROBES
from pcovr_gpu.solver.routes.planning import Needs, Plan, Planner, notice_of_iterating
from pcovr_gpu.solver.routes.protocol import (
    Approximation,
    BasesRequest,
    ChosenModel,
    ComponentCount,
    FoldsRequest,
    LastFitRequest,
    Losses,
    PreparedX,
    RidgeRequest,
    Route,
    Splits,
    WholeRequest,
)
from pcovr_gpu.solver.routes.rows_basis import RowsBasis
