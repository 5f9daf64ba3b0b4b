"""Match the components of a resample to those of all rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.solver.model import nearest_orthogonal

_CLEAR_GAP = 1.25  # between neighbouring singular values; noise leaves narrower ones


@dataclass(frozen=True, eq=False)
class Alignment:
    """The first `n_turned` components are turned freely, and the others only change sign.

    Components of noise are arbitrary directions among many of nearly equal strength. Turning
    them too would make any such direction look stable.
    """

    loadings: np.ndarray  # (P, R) before any rotation
    rotation: np.ndarray  # (R, R)
    n_turned: int

    @classmethod
    def to(cls, model: Any) -> "Alignment":
        loadings, rotation = (
            to_numpy(a).astype(float) for a in (model.x_loadings_, model.rotation_)
        )
        count = len(rotation)
        if model.rotation is None:  # a rotation itself says which direction is meant
            count = min(count, _distinct_components(model))
        return cls(loadings @ rotation.T, rotation, count)

    @property
    def turns_all(self) -> bool:
        return self.n_turned == len(self.rotation)

    def turn(self, loadings: np.ndarray) -> np.ndarray:
        """What to multiply a resample's leading `loadings` (P, at most R) by."""
        products, k = loadings.T @ self.loadings, self.n_turned
        turn = np.eye(*products.shape) * np.sign(products)
        turn[:k, :k] = nearest_orthogonal(products[:k, :k])
        return np.asarray(turn @ np.linalg.inv(self.rotation).T)


def _distinct_components(model: Any) -> int:
    """Up to the last clear gap, or else the widest, in the first third of the spectrum."""
    most = max(3, min(model.n_samples_, model.n_features_in_) // 3)
    sigma = to_numpy(model.singular_values_)[: most + 1]
    if len(sigma) < 2:
        return len(sigma)
    gaps = sigma[:-1] / sigma[1:]
    return int(np.flatnonzero(gaps >= min(_CLEAR_GAP, gaps.max()))[-1]) + 1
