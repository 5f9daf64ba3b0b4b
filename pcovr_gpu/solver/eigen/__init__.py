"""Stand-ins for a full `eigh`: a few leading pairs, or a low-rank update of a diagonal."""

from pcovr_gpu.solver.eigen.krylov import Wanted, leading_eigenpairs
from pcovr_gpu.solver.eigen.ritz import leading_of_update
from pcovr_gpu.solver.eigen.secular import low_rank_update, secular_pays

__all__ = ["Wanted", "leading_eigenpairs", "leading_of_update", "low_rank_update", "secular_pays"]
