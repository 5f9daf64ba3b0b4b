"""Paths of models on the same components: each model shrinks every component by a factor."""

from dataclasses import dataclass

import numpy as np

from pcovr_gpu.backend import Array, namespace
from pcovr_gpu.solver.eigen import Wanted
from pcovr_gpu.solver.primitives import constant, keep_where, positions
from pcovr_gpu.solver.steps import soft_threshold


@dataclass(frozen=True, eq=False)
class PenaltyPath:
    """PcovRnnp at each lam in `values` (..., L)."""

    values: np.ndarray
    adaptive: float = 0.0
    max_components: int | None = None

    @property
    def wanted(self) -> Wanted:
        return Wanted(float(self.values.min()), self.max_components)

    def factors(self, sigma: Array) -> Array:
        """(..., R, L)."""
        if self.max_components is not None:
            sigma = keep_where(positions(sigma.shape[-1], sigma) < self.max_components, sigma)
        return soft_threshold(sigma, self.values, self.adaptive)


@dataclass(frozen=True, eq=False)
class CountPath:
    """Classical PCovR with each number of components in `values` (..., L)."""

    values: np.ndarray

    @property
    def wanted(self) -> Wanted:
        return Wanted(count=int(self.values.max()))

    def factors(self, sigma: Array) -> Array:
        """(..., R, L)."""
        leading = (
            positions(sigma.shape[-1], sigma)[:, None] < constant(self.values, sigma)[..., None, :]
        )
        return namespace(sigma).astype(leading & (sigma[..., None] > 0), sigma.dtype)


Path = PenaltyPath | CountPath
