"""The three component models, one in each file: how it is tuned, and how it is fitted.

Each has a function that takes a route and a list of training sets. The route does all work on X,
so the same lines serve the factorised and the iterative route, on every backend. `refits.py`
fits any of them to many resamples at once, at settings that are already chosen.
"""

from pcovr_gpu.solver.models.classical import CountSearch, fit_classical
from pcovr_gpu.solver.models.compact import (
    COMPACT_RIDGES,
    CompactSearch,
    CompactTuning,
    fit_compact,
    predict_compact,
)
from pcovr_gpu.solver.models.published import (
    ADAPTIVE_GRID,
    RIDGE_GRID,
    PenaltyPath,
    PenaltySearch,
    fit_published,
)
from pcovr_gpu.solver.models.refits import FixedModel, refit
