"""The iterative route, which multiplies vectors by X and never forms or factorises XX'.

`lanczos.py` grows a Krylov space for each fold. `passes.py` gathers the vectors of all folds into
one pass over X, and `products.py` does the arithmetic of that pass.
"""

from pcovr_gpu.solver.iterate.lanczos import (
    KrylovSpace,
    KrylovSpan,
    NotConvergedError,
    Stepper,
)
from pcovr_gpu.solver.iterate.passes import Kernel
from pcovr_gpu.solver.iterate.products import Stack, stacked_products
