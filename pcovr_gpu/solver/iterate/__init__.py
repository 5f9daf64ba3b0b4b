"""The arithmetic of the iterative route, which multiplies vectors by X and never forms XX'.

`lanczos.py` holds the Krylov space of one fold. `growth.py` grows the spaces of all folds of all
training sets together. `passes.py` gathers their vectors into one pass over X, and `products.py`
does the multiplications of that pass.
"""

from pcovr_gpu.solver.iterate.growth import Growth, NotConvergedError, grow_together
from pcovr_gpu.solver.iterate.lanczos import KrylovSpace, KrylovSpan
from pcovr_gpu.solver.iterate.passes import Kernel
from pcovr_gpu.solver.iterate.products import Stack, stacked_products
