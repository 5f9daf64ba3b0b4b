"""The arithmetic of the iterative route, which multiplies vectors by X and never forms XX'.

A Krylov space is spanned by Y, KY, K²Y, ..., where K = XX'. Each "pass" over X extends it.

`space.py` holds the Krylov space of one fold, and `ritz.py` solves in it. `growth.py` grows the
spaces of all folds of all training sets together, in the rounds of `rounds.py`. In a round,
`passes.py` gathers their vectors into passes over X, `products.py` does the multiplications, and
`lanczos.py` extends the spaces with the results. `kernel.py` stands for the XX' of a space.
"""

from pcovr_gpu.solver.iterate.growth import Growth, NotConvergedError, grow_together
from pcovr_gpu.solver.iterate.kernel import Kernel
from pcovr_gpu.solver.iterate.products import CentredX
from pcovr_gpu.solver.iterate.ritz import RitzPairs
from pcovr_gpu.solver.iterate.space import KrylovSpace, KrylovSpan, alike_spaces, stacked_ritz_pairs
