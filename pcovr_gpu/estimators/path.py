"""A fitted model at other values of lam, without refitting.

lam is the penalty of `PcovRnnp`. A larger lam keeps fewer components, and shrinks them more.
"""

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcovr_gpu.backend import Array, namespace, resolve_backend, to_numpy
from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.estimators.component_model import structure_of
from pcovr_gpu.estimators.engine import Fit, Part, centred_product, check_new_rows, outcome_offset
from pcovr_gpu.solver.models import PenaltyPath


@dataclass(frozen=True, eq=False)
class FittedPath:
    """A penalised model at each of L values of lam, as its `path` method gives it.

    For a 1-D y, the axis of Q outcomes is left out.

    Parameters
    ----------
    lams : array (L,)
        The penalties.
    n_components : array (L,)
        How many components each keeps.
    coef : array (L, Q, P)
        The coefficients, in the original units.
    intercept : array (L, Q)
        The intercepts.
    model : estimator
        A copy of the model that the path came from.

    Examples
    --------
    >>> from pcovr_gpu import PcovRnnp
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 5, vaf=0.9)
    >>> path = PcovRnnp().fit(study.X, study.Y).path([1, 0.15])
    >>> path.n_components, path.predict(study.X[:3]).shape
    (array([0, 4]), (2, 3, 5))
    """

    lams: np.ndarray
    n_components: np.ndarray
    coef: Array = field(repr=False)
    intercept: Array = field(repr=False)
    model: Any = field(repr=False)

    def predict(self, X: Any, *, confounds: Any = None) -> Array:
        """Predict the outcomes at every penalty.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        confounds : array or data frame (N, C), optional
            These rows' confounds, if the model was fitted with some.

        Returns
        -------
        array (L, N, Q)
            In y's own units.
        """
        # One product serves all penalties, as if there were L * Q outcomes.
        stacked_coef = namespace(self.coef).reshape(self.coef, (-1, self.coef.shape[-1]))
        part, new_rows = check_new_rows(self.model, X, confounds)
        offset = np.tile(to_numpy(outcome_offset(part, new_rows)), len(self.lams))
        predicted = centred_product(part, new_rows, stacked_coef.mT, scaled=False, offset=offset)
        xp = namespace(predicted)
        return xp.moveaxis(xp.reshape(predicted, (-1, *self.coef.shape[:-1])), 0, 1)


def fitted_path(model: Any, lams: Any) -> FittedPath:
    """Rebuild the fitted penalised `model` at each of `lams`, from its stored components."""
    part = Part.of(model)
    structure_of(part)  # This raises an error if the model kept no components.
    stored, lams = part.path, parameters.numbers("lams", lams, "one or more numbers >= 0")
    assert stored is not None
    if lams.min() < stored.path_floor and part.routes == ["iterative"]:
        raise ValueError(
            f"This model's last fit iterated, and has the components for lam >= "
            f"{stored.path_floor:.6g} only. For a smaller lam, fit PcovRnnp at that lam."
        )
    if lams.min() < stored.path_floor:
        raise ValueError(
            f"This model kept the components for lam >= {stored.path_floor:.6g} only, to save "
            "memory. Fit it with keep='path' to reach smaller values."
        )
    backend = resolve_backend(part.coef)
    with backend.scope():
        # Undo the scaling of the weights (P, components) and the loadings (Q, components).
        weights = backend.asarray(stored.path_weights) / backend.asarray(part.x_scale)[:, None]
        loadings = backend.asarray(stored.path_y_loadings) * backend.asarray(part.y_scale)[:, None]
        singular_values = backend.asarray(part.singular_values)[: weights.shape[1]]
        # How much of each component is left at each penalty (components, L). Zero drops it.
        factors = PenaltyPath(lams, part.setting("adaptive")).factors(singular_values)
        coef = (factors.mT[:, None, :] * loadings) @ weights.mT
        intercept = backend.asarray(part.y_mean) - coef @ backend.asarray(part.x_mean)
        if part.coef.ndim == 1:
            coef, intercept = coef[:, 0, :], intercept[:, 0]
        n_components = to_numpy(backend.xp.count_nonzero(factors, axis=0))
    snapshot = copy.copy(model)._adopt(Fit((part,)))  # A later refit must not change this path.
    return FittedPath(lams, n_components, coef, intercept, snapshot)
