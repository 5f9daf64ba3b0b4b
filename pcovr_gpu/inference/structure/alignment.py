"""Match the components of a resample to those of the model of all rows."""

from dataclasses import dataclass

import numpy as np

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.engine import Part
from pcovr_gpu.solver.solution import nearest_orthogonal

# A ratio between neighbouring singular values that is a clear gap. Noise leaves smaller ones.
_CLEAR_GAP_RATIO = 1.25


@dataclass(frozen=True, eq=False)
class Alignment:
    """The components of all rows, as the target to which each resample's components are matched.

    The first `n_rotated` components get a Procrustes rotation, and the others only change sign.
    Those others are noise: arbitrary directions among many of nearly equal strength. Rotating
    them too would make any such direction look stable.
    """

    loadings: np.ndarray  # (P, R), before the model's own rotation
    rotation: np.ndarray  # (R, R): the model's own rotation, such as varimax
    n_rotated: int

    @classmethod
    def to(cls, part: Part, *, is_rotated: bool) -> "Alignment":
        """Make the alignment to a fitted model. `is_rotated` says if the user had it rotated."""
        structure = part.structure
        assert structure is not None
        loadings = to_numpy(structure.x_loadings).astype(float)
        rotation = to_numpy(structure.rotation).astype(float)
        n_rotated = len(rotation)
        if not is_rotated:  # If it is, the rotation itself says which directions are meant.
            n_rotated = min(n_rotated, _n_distinct_components(part))
        return cls(loadings @ rotation.T, rotation, n_rotated)

    @property
    def is_weak(self) -> np.ndarray:
        """A mask (R,) of the components that do not stand out from noise, and only change sign."""
        return np.arange(len(self.rotation)) >= self.n_rotated

    def matrix_for(self, resampled: Part) -> np.ndarray:
        """Return the matrix (R', R) that aligns the loadings of a resample with R' components."""
        assert resampled.structure is not None
        loadings = to_numpy(resampled.structure.x_loadings).astype(np.float64, copy=False)
        products = loadings.T @ self.loadings
        k = self.n_rotated
        matrix = np.eye(*products.shape) * np.sign(products)
        matrix[:k, :k] = nearest_orthogonal(products[:k, :k])
        return np.asarray(matrix @ np.linalg.inv(self.rotation).T)


def _n_distinct_components(part: Part) -> int:
    """Count the components before the last clear gap in the singular values.

    If no gap is clear, the widest is used. Only about the first third of the values is searched.
    """
    max_count = max(3, min(part.n_samples, part.n_features_in) // 3)
    sigma = to_numpy(part.singular_values)[: max_count + 1]
    if len(sigma) < 2:
        return len(sigma)
    ratios = sigma[:-1] / sigma[1:]
    return int(np.flatnonzero(ratios >= min(_CLEAR_GAP_RATIO, ratios.max()))[-1]) + 1
