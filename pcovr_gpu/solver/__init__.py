"""The mathematics, as pure functions on arrays of any Array API library.

The four functions of `steps.py` are public. The subpackages serve the estimators. Start reading at
`models/published.py`, which calls on the other subpackages in the order of a fit.
"""

from pcovr_gpu.solver.embedding import Logarithms, matrix_logarithms
from pcovr_gpu.solver.primitives import column_slices, reciprocal_or_zero, slices
from pcovr_gpu.solver.steps import GramRoot, Spectrum, gram_sqrt, joint_svd, ols, soft_threshold

__all__ = ["GramRoot", "Spectrum", "gram_sqrt", "joint_svd", "ols", "soft_threshold"]
