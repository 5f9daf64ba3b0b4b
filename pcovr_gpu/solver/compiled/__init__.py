"""Products with a large X on a CPU, compiled by Numba if the extra `fast` is installed.

BLAS is slow for a few vectors, and needs a centred and converted copy of X. The compiled routines
here, called kernels, read X where it lies, in float16, float32 or float64, and transform each value
in a register.

`reading.py` says what is done to each value, and `sweep.py` is what the rest of the solver calls.
Below it, `loops.py` walks over X in the pieces of `blocking.py`, `tiles.py` holds the innermost
loops, and `registers.py` writes their vector instructions. Loops, tiles and registers need Numba,
so they are imported only when used. `caching.py` and `checking.py` also serve the kernels of
`solver/eigen`.
"""

from pcovr_gpu.solver.compiled.caching import compiled, repair_cache
from pcovr_gpu.solver.compiled.checking import checked_or_none
from pcovr_gpu.solver.compiled.reading import Reading
from pcovr_gpu.solver.compiled.sweep import Sweep, widened_float16
