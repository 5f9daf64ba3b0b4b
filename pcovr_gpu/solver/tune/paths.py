"""Paths of models on the same components: each model shrinks every component by a factor."""

from dataclasses import dataclass

import numpy as np

from pcovr_gpu.backend import Array, namespace
from pcovr_gpu.solver.eigen import Wanted
from pcovr_gpu.solver.primitives import constant, keep_where, positions
from pcovr_gpu.solver.steps import soft_threshold


@dataclass(frozen=True, eq=False)
class PenaltyPath:
    """The models of PcovRnnp at each penalty lam in `values` (..., L)."""

    values: np.ndarray
    adaptive: float = 0.0
    max_components: int | None = None

    @property
    def wanted(self) -> Wanted:
        """The components that some model on this path keeps."""
        return Wanted(float(self.values.min()), self.max_components)

    def factors(self, sigma: Array) -> Array:
        """The soft threshold's factors (..., R, L) for the singular values `sigma` (..., R)."""
        if self.max_components is not None:
            sigma = keep_where(positions(sigma.shape[-1], sigma) < self.max_components, sigma)
        return soft_threshold(sigma, self.values, self.adaptive)


@dataclass(frozen=True, eq=False)
class CountPath:
    """The models of classical PCovR with each number of components in `values` (..., L)."""

    values: np.ndarray

    @property
    def wanted(self) -> Wanted:
        """The components that some model on this path keeps."""
        return Wanted(count=int(self.values.max()))

    def factors(self, sigma: Array) -> Array:
        """The factors (..., R, L): 1 for each component that a model keeps, and otherwise 0."""
        leading = (
            positions(sigma.shape[-1], sigma)[:, None] < constant(self.values, sigma)[..., None, :]
        )
        return namespace(sigma).astype(leading & (sigma[..., None] > 0), sigma.dtype)


Path = PenaltyPath | CountPath
