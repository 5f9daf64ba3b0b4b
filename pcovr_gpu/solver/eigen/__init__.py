"""Stand-ins for a full `eigh`: a few leading pairs, or a low-rank update of a diagonal."""

from pcovr_gpu.solver.eigen.kernels import kernel_for
from pcovr_gpu.solver.eigen.krylov import Wanted, leading_eigenpairs
from pcovr_gpu.solver.eigen.ritz import leading_of_update
from pcovr_gpu.solver.eigen.secular import describe_choices, low_rank_update, secular_pays
