"""From standardised folds to their factorisations, within a memory budget."""

from pcovr_gpu.solver.factorise.basis import Basis
from pcovr_gpu.solver.factorise.interface import (
    Components,
    Factorisation,
    Projection,
    Setting,
    projection_of,
    ridge_strength,
    weights_from,
)
from pcovr_gpu.solver.factorise.kept import KeptFactoriser
from pcovr_gpu.solver.factorise.memory import (
    Job,
    MemoryPlan,
    block_size,
    plan_memory,
    retry_when_out_of_memory,
    usable_memory,
)
from pcovr_gpu.solver.factorise.routes import Factoriser, Intent
from pcovr_gpu.solver.factorise.span import Span, fixed_directions, in_x
