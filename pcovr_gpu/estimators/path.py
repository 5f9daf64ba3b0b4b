"""A fitted model at other values of lam, without refitting."""

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcovr_gpu.backend import Array, namespace, resolve_backend, to_numpy
from pcovr_gpu.estimators.engine import centred_product, check_new_rows, outcome_offset
from pcovr_gpu.solver.tune import PenaltyPath


@dataclass(frozen=True, eq=False)
class FittedPath:
    """The model at each of L values of lam. For a 1-D y, the axis of Q outcomes is left out."""

    lams: np.ndarray  # (L,)
    n_components: np.ndarray  # (L,)
    coef: Array  # (L, Q, P)
    intercept: Array  # (L, Q)
    model: Any = field(repr=False)

    def predict(self, X: Any, *, confounds: Any = None) -> Array:
        """Outcomes (L, N, Q)."""
        flat = namespace(self.coef).reshape(self.coef, (-1, self.coef.shape[-1]))
        new = check_new_rows(self.model, X, confounds)
        offset = np.tile(to_numpy(outcome_offset(self.model, new)), len(self.lams))
        predicted = centred_product(self.model, new, flat.mT, scaled=False, offset=offset)
        xp = namespace(predicted)
        return xp.moveaxis(xp.reshape(predicted, (-1, *self.coef.shape[:-1])), 0, 1)


def fitted_path(model: Any, lams: np.ndarray) -> FittedPath:
    if lams.min() < model.path_floor_:
        raise ValueError(
            f"This model kept the components for lam >= {model.path_floor_:.6g} only, to save "
            "memory. Fit it with keep='path' to reach smaller values."
        )
    backend = resolve_backend(model.coef_)
    xp = backend.xp
    with backend.scope():
        weights = backend.asarray(model.path_weights_) / backend.asarray(model.x_scale_)[:, None]
        loadings = (
            backend.asarray(model.path_y_loadings_) * backend.asarray(model.y_scale_)[:, None]
        )
        sigma = backend.asarray(model.singular_values_)[: weights.shape[1]]
        factors = PenaltyPath(lams, model.adaptive_).factors(sigma)
        coef = (factors.mT[:, None, :] * loadings) @ weights.mT
        intercept = backend.asarray(model.y_mean_) - coef @ backend.asarray(model.x_mean_)
        if model.coef_.ndim == 1:
            coef, intercept = coef[:, 0, :], intercept[:, 0]
        counts = to_numpy(xp.count_nonzero(factors, axis=0))
    snapshot = copy.copy(model)._adopt(model._fitted())  # a later refit must not change this path
    return FittedPath(lams, counts, coef, intercept, snapshot)
