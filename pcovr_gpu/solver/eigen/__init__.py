"""Faster replacements for a full `eigh`, for the matrices that a fit meets.

- `krylov`: a few leading (largest) eigenpairs of any positive semi-definite matrix.
- `ritz`: a few leading eigenpairs of a diagonal matrix plus a low-rank one.
- `secular`: all eigenpairs of such a sum. Its inner loops are in `roots`, with compiled versions in
  `host_kernel` and secular.cu, among which `kernels` chooses.
"""

from pcovr_gpu.solver.eigen.kernels import kernel_for
from pcovr_gpu.solver.eigen.krylov import Wanted, leading_eigenpairs
from pcovr_gpu.solver.eigen.ritz import leading_of_update
from pcovr_gpu.solver.eigen.secular import describe_choices, low_rank_update, secular_pays
