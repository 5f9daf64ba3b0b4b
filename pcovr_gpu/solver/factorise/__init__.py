"""Factorise the standardised X of each fold, within a memory budget.

`Factoriser` is the entry point. It tries the fastest route first, and falls back on a slower one
where accuracy demands it:

- "direct" (`direct.py`): one eigendecomposition, for X of full rank and a single setting.
- "gram" (`basis.py`): X = U S V' from the eigendecomposition of XX' or X'X, for any settings.
- "svd" (`basis.py`): the same factors from the SVD of X itself, if X is ill-conditioned.

X has N rows and P columns, and is "wide" if N <= P and "tall" otherwise. Y has Q columns. A fold
trains on n rows and holds out m. Folds of equal size are stacked on leading batch axes, which
shapes show as "...". Under sample weights, each row is multiplied by the square root of its weight.
A "setting" is one choice of alpha (the weight of X against Y) and of the ridge penalty.
"""

from pcovr_gpu.solver.factorise.basis import Basis
from pcovr_gpu.solver.factorise.factoriser import Factoriser, Intent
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
    usable_memory,
)
from pcovr_gpu.solver.factorise.resampled import ResampleProducts
from pcovr_gpu.solver.factorise.span import Span, fixed_directions, in_x
