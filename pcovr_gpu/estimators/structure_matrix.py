"""The structure matrix: each predictor's correlation with each component.

It follows from the stored components, so it costs a fit nothing, and every stored model has it.

In formulas, X is the standardised predictors, W the components' weights, and T = XW their scores. A
`Part` is one fitted linear model, with P predictors and R components.
"""

import numpy as np

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.engine import Part
from pcovr_gpu.solver.models import PenaltyPath


def structure_matrix(part: Part, n_components: int | None = None) -> np.ndarray:
    """Return the correlations (P, R) in the training rows, or those of the first `n_components`.

    They are NaN for a predictor that the component was not made from, such as a constant one.
    """
    structure = part.structure
    assert structure is not None
    rotation = to_numpy(structure.rotation).astype(np.float64)
    wanted = rotation[:, :n_components]
    # Before the rotation, the loadings were X'T times each component's shrinkage factor.
    to_products = rotation.T @ (wanted / _shrinkage_factors(part)[:, None])
    products = to_numpy(structure.x_loadings) @ to_products  # X'T
    weights = to_numpy(structure.x_weights)[:, :n_components]
    score_squares = np.sum(weights * products, axis=0)  # T'T is W'X'T.
    n_rows = part.n_weighted or part.n_samples  # Models from old files lack `n_weighted`.
    x_squares = (n_rows - 1) * (to_numpy(part.x_deviation) / to_numpy(part.x_scale)) ** 2
    lengths = np.sqrt(np.outer(x_squares, np.maximum(score_squares, 0)))
    is_known = (lengths > 0) & ((products != 0) | (weights != 0))
    correlations = np.divide(products, lengths, out=np.full(lengths.shape, np.nan), where=is_known)
    return np.clip(correlations, -1, 1)


def _shrinkage_factors(part: Part) -> np.ndarray:
    """Return what the penalty has multiplied each component's loadings by (R,)."""
    if part.choice.lam is None:
        return np.ones(part.n_formed)
    path = PenaltyPath(np.atleast_1d(part.setting("lam")), part.setting("adaptive"))
    sigma = to_numpy(part.singular_values)[: part.n_formed].astype(np.float64)
    # If each outcome has its own penalty, the loadings of X were shrunk by the smallest penalty,
    # which gives the largest factor.
    return np.asarray(path.factors(sigma).max(axis=1))
