"""Paths of models: L models on the same R components, each with its own factors to shrink them.

The models of a path differ either in how many of the strongest components they keep, or in lam,
the published method's penalty, which shrinks all components and removes the weak ones.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pcovr_gpu.backend import Array, namespace
from pcovr_gpu.solver.eigen import Wanted
from pcovr_gpu.solver.primitives import constant, positions


class Path(Protocol):
    """L models on the same components: a `CountPath`, or the published method's `PenaltyPath`."""

    @property
    def values(self) -> np.ndarray:
        """The lam, or the number of components, of each model (..., L)."""

    @property
    def wanted(self) -> Wanted:
        """The components that some model on this path keeps."""

    def factors(self, sigma: Array) -> Array:
        """Return each model's factors (..., R, L), for the singular values `sigma` (..., R)."""

    def at(self, values: np.ndarray) -> "Path":
        """Return the same kind of path, at other `values`."""


@dataclass(frozen=True, eq=False)
class CountPath:
    """The models that keep each number of leading components in `values` (..., L), unshrunk."""

    values: np.ndarray

    @property
    def wanted(self) -> Wanted:
        return Wanted(count=int(self.values.max()))

    def factors(self, sigma: Array) -> Array:
        """Return the factors (..., R, L): 1 for each component that a model keeps, and else 0."""
        counts = constant(self.values, sigma)[..., None, :]
        is_leading = positions(sigma.shape[-1], sigma)[:, None] < counts
        return namespace(sigma).astype(is_leading & (sigma[..., None] > 0), sigma.dtype)

    def at(self, values: np.ndarray) -> "CountPath":
        return CountPath(values)
