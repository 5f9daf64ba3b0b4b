"""The mathematics, as pure functions on arrays of any Array API library.

The four steps of the method are public. The subpackages serve the estimators. Start reading at
`models/published.py`, which takes X through the others.
"""

from pcovr_gpu.solver.embedding import Logarithms, matrix_logarithms
from pcovr_gpu.solver.primitives import column_slices, reciprocal_or_zero, slices
from pcovr_gpu.solver.steps import GramRoot, Spectrum, gram_sqrt, joint_svd, ols, soft_threshold

__all__ = ["GramRoot", "Spectrum", "gram_sqrt", "joint_svd", "ols", "soft_threshold"]
