"""The matrix XX' of one training set or fold, which the iterative route knows only by its products.

That matrix is the "kernel". X has N rows and P columns, and a "pass" is one reading of it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcovr_gpu.backend import Array, to_numpy
from pcovr_gpu.solver.data import Problem, Scaling, fits_float32

# How far the mean of X may lie from the point that X is centred on, in SDs, before products in each
# precision lose digits.
_MAX_FLOAT32_SHIFT, _MAX_FLOAT64_SHIFT = 4.0, 100.0
_FLOAT64_EPS_BOUND = 1e-10  # lies between the rounding units of float64 and float32


@dataclass(frozen=True, eq=False)
class Kernel:
    """The matrix XX' of all rows of `problem` under one `scaling`, which is never formed.

    A `Pass` applies it to vectors. Each fold then removes its own mean from the product.
    """

    problem: Problem
    scaling: Scaling
    removed: np.ndarray | None = None  # (N, c) orthonormal directions that all folds remove

    @property
    def is_float64(self) -> bool:
        """Whether the products with X are taken in float64, and not in float32."""
        return self.problem.backend.eps < _FLOAT64_EPS_BOUND

    @cached_property
    def squared_multipliers(self) -> Array:
        """The squares (P,) of the factors that scale the columns of X."""
        return self.problem.backend.asarray(self.scaling.multiplier**2, self.problem.backend.dtype)

    @cached_property
    def centre(self) -> Array:
        """The column means (P,), in float32 only if both X and the products have that type."""
        backend = self.problem.backend
        if fits_float32(self.problem.X.data):
            return backend.asarray(self.scaling.mean, backend.dtype)
        return backend.asarray(self.scaling.mean)

    @cached_property
    def rows(self) -> np.ndarray:
        """The numbers (N,) of the problem's rows in the array that holds X, which may have more."""
        X = self.problem.X
        return np.arange(X.shape[0]) if X.rows is None else X.rows

    @cached_property
    def _host_mean_and_scale(self) -> tuple[np.ndarray, np.ndarray]:
        """The column means (P,) on the host, and factors (P,) that convert a shift of them to SDs.

        Multiplied by the factors, a shift has length 1 if it is as long as a typical centred row.
        """
        scaling, xp = self.scaling, self.problem.backend.xp
        # The tiny term prevents a division by zero if every column is constant.
        scale = scaling.multiplier / xp.sqrt(scaling.total_variance + 1e-300)
        mean, scale = to_numpy(xp.stack([scaling.mean, scale]))
        return mean, scale

    def is_accurate_around(self, other: "Kernel | None") -> bool:
        """Whether products keep their digits if X is centred on the mean of `other`.

        With None, the question is whether X can be left uncentred.
        """
        shift, scale = self._host_mean_and_scale
        if other is not None:
            other_mean, _ = other._host_mean_and_scale
            shift = shift - other_mean
        max_shift = _MAX_FLOAT64_SHIFT if self.is_float64 else _MAX_FLOAT32_SHIFT
        # A dot product would wake the threads of BLAS, which would then spin beside the pass.
        return bool(np.sum((shift * scale) ** 2) <= max_shift**2)

    def can_share_pass_with(self, other: "Kernel") -> bool:
        """Whether a pass that reads and centres X for `other` can serve this kernel too."""
        ours, theirs = self.problem, other.problem
        return (
            ours.X.data is theirs.X.data
            and ours.backend.dtype == theirs.backend.dtype
            and ours.rule.impute == theirs.rule.impute
            and self.is_accurate_around(other)
        )
